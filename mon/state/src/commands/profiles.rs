//! Erasure-code profiles: named choices of k, m, stripe unit and failure domain.

use serde_json::{Value, json};
use spirula_commands::{OsdProfileGet, OsdProfileRm, OsdProfileSet, parse_number};
use spirula_ops::Error;
use spirula_osdmap::{Layout, Level, Tree};

use super::args::{check_name, invalid};
use super::{Done, View, list};
use crate::draft::Draft;
use crate::state::{Profile, Records};

const MAX_PROFILES: usize = 256;

pub(super) fn named(records: &Records, name: &str) -> Result<Profile, Error> {
    match records.profiles.get(name) {
        Some(profile) => Ok(*profile),
        None => refuse!(
            ENOENT,
            "profile {name:?} does not exist; create it with `spirula osd erasure-code-profile set`"
        ),
    }
}

pub(super) fn failure_domain(text: &str) -> Result<Level, Error> {
    match text.parse().map_err(invalid)? {
        Level::Root => {
            refuse!(EINVAL, "there is only one root; use osd, host, rack or zone as the failure domain")
        }
        level => Ok(level),
    }
}

fn parse(settings: &[String], alignment: u32) -> Result<Profile, Error> {
    let mut profile = Profile::DEFAULT;
    for pair in settings {
        let Some((key, value)) = pair.split_once('=') else {
            refuse!(EINVAL, "{pair:?} is not a setting; write it as k=4");
        };
        match (key.replace('_', "-").as_str(), value) {
            ("k", _) => profile.k = parse_number("k", value, Layout::K)?,
            ("m", _) => profile.m = parse_number("m", value, Layout::M)?,
            ("stripe-unit", _) => profile.stripe_unit = stripe_unit(value, alignment)?,
            ("crush-failure-domain", _) => profile.failure_domain = failure_domain(value)?,
            // Ceph's profiles often have these settings, and they describe what every pool does anyway.
            ("plugin", "jerasure" | "isa") | ("technique", "reed_sol_van") | ("crush-root", Tree::ROOT) => {}
            ("plugin" | "technique" | "crush-root" | "crush-device-class", _) => {
                refuse!(
                    EOPNOTSUPP,
                    "{pair:?} is not supported: every pool uses Reed-Solomon over the whole tree"
                )
            }
            _ => refuse!(EINVAL, "a profile has k, m, stripe_unit and crush-failure-domain, but no {key:?}"),
        }
    }
    Ok(profile)
}

fn stripe_unit(text: &str, alignment: u32) -> Result<u32, Error> {
    match spirula_config::parse_size(text).ok().and_then(|bytes| u32::try_from(bytes).ok()) {
        Some(bytes @ 1..=Layout::MAX_STRIPE_UNIT) if bytes.is_multiple_of(alignment) => Ok(bytes),
        _ => refuse!(EINVAL, "stripe_unit must be a multiple of {alignment}, up to 4M, not {text:?}"),
    }
}

fn require_unused(draft: &Draft, name: &str) -> Result<(), Error> {
    let users = draft.map.pools.values().filter(|pool| pool.profile.as_deref() == Some(name));
    let users: Vec<_> = users.map(|pool| &pool.name).collect();
    if !users.is_empty() {
        refuse!(EBUSY, "profile {name} is in use by pool {}; make a new profile for new pools", list(users));
    }
    Ok(())
}

pub(super) fn set(draft: &mut Draft, args: &OsdProfileSet) -> Result<Done, Error> {
    let (name, profile) = (&args.name, parse(&args.profile, draft.options.stripe_alignment)?);
    check_name("profile", name)?;
    match draft.records.profiles.get(name) {
        Some(old) if *old == profile => {}
        Some(_) => {
            require_unused(draft, name)?;
            if !args.force.is_set()? {
                refuse!(EPERM, "profile {name} exists with other settings; if you are sure, add --force");
            }
        }
        None if draft.records.profiles.len() >= MAX_PROFILES => {
            refuse!(ERANGE, "the limit is {MAX_PROFILES} profiles; remove one")
        }
        None => {}
    }
    draft.records_mut().profiles.insert(name.to_string(), profile);
    Ok(Done::saying(format!("profile {name} is {}+{} by {}", profile.k, profile.m, profile.failure_domain)))
}

pub(super) fn remove(draft: &mut Draft, args: &OsdProfileRm) -> Result<Done, Error> {
    let name = &args.name;
    require_unused(draft, name)?;
    Ok(Done::saying(match draft.records_mut().profiles.remove(name) {
        Some(_) => format!("removed profile {name}"),
        None => format!("profile {name:?} does not exist"),
    }))
}

/// Shows a profile with every value as text, as Ceph does.
pub(super) fn describe(profile: Profile) -> Value {
    json!({
        "crush-failure-domain": profile.failure_domain,
        "crush-root": Tree::ROOT,
        "k": profile.k.to_string(),
        "m": profile.m.to_string(),
        "stripe_unit": profile.stripe_unit.to_string(),
        "technique": "reed_sol_van",
    })
}

pub(super) fn names(view: &View) -> Value {
    json!(Vec::from_iter(view.state.records.profiles.keys()))
}

pub(super) fn get(view: &View, args: &OsdProfileGet) -> Result<Value, Error> {
    named(&view.state.records, &args.name).map(describe)
}
