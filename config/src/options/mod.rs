//! Every option, in a file for each reader. A doc comment is the option's help.

use crate::{Error, Spec, canonical_key};

macro_rules! options {
    ($($(#[doc = $doc:literal])+ $constant:ident: $type:ty = $kind:ident $arguments:tt;)*) => {
        $(
            $(#[doc = $doc])+
            pub const $constant: $crate::Opt<$type> = $crate::option::$kind $arguments.with_help(concat!($($doc),+));
        )*
        pub const ALL: &[$crate::Spec] = &[$($constant.spec),*];
    };
}

pub mod client;
pub mod global;
pub mod mgr;
pub mod mon;
pub mod osd;

pub fn all() -> impl Iterator<Item = &'static Spec> {
    [global::ALL, mon::ALL, mgr::ALL, osd::ALL, client::ALL].into_iter().flatten()
}

/// Whether clients read an option. The others are for daemons alone.
pub fn is_for_clients(spec: &Spec) -> bool {
    global::ALL.iter().chain(client::ALL).any(|known| known.name == spec.name)
}

/// Looks an option up by any spelling of its name.
pub fn find(name: &str) -> Result<&'static Spec, Error> {
    let key = canonical_key(name);
    all().find(|spec| spec.name == key).ok_or_else(|| {
        let name: String = key.chars().take(80).collect();
        Error::UnknownOption { nearest: nearest(&name, all().map(|spec| spec.name)), name }
    })
}

/// The canonical name and value of a setting, if it is a valid one.
pub fn validate(name: &str, value: &str) -> Result<(&'static str, String), Error> {
    let spec = find(name)?;
    Ok((spec.name, spec.canonical(value)?))
}

/// The known word that a misspelt one most likely meant, unless none is close.
pub fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let scored = known.into_iter().map(|known| (strsim::normalized_damerau_levenshtein(word, known), known));
    scored.filter(|(score, _)| *score >= 0.4).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, known)| known)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_default_is_valid_and_every_name_is_its_own() {
        for spec in all() {
            spec.canonical(spec.default).unwrap();
            assert_eq!(canonical_key(spec.name), spec.name);
            assert_eq!(all().filter(|other| other.name == spec.name).count(), 1, "{}", spec.name);
        }
    }

    #[test]
    fn a_misspelt_name_is_answered_with_the_nearest() {
        let error = validate("osd max backfils", "2").unwrap_err().to_string();
        assert!(error.contains("the nearest is osd_max_backfills"), "{error}");
    }

    #[test]
    fn values_out_of_range_are_refused() {
        assert!(validate("osd_max_backfills", "-1").is_err());
        assert!(validate("osd_heartbeat_grace", "0").is_err());
        assert!(validate("mon_osd_nearfull_ratio", "NaN").is_err());
        assert!(validate("host", "two\nlines").is_err());
    }
}
