//! The checks that several handlers make of their arguments: finding pools and OSDs in the map, names, and
//! confirmation flags.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::sync::Arc;

use spirula_commands::{Deferred, OneOrMore, PoolRef};
use spirula_ops::{Errno, Error};
use spirula_osdmap::{OsdId, OsdMap, Pool};

const MAX_NAME: usize = 128;
const MAX_LABEL: usize = 255;
const MAX_POOL_NAME: usize = 1024;

/// Refuses a command that cannot be undone, unless it has `--yes-i-really-mean-it`.
pub(crate) fn confirm(flag: &Deferred<bool>, consequence: impl Display) -> Result<(), Error> {
    if !flag.is_set()? {
        refuse!(EPERM, "{consequence}; if you are sure, add --yes-i-really-mean-it");
    }
    Ok(())
}

pub fn find_pool(map: &OsdMap, pool: &PoolRef) -> Result<Arc<Pool>, Error> {
    match pool {
        PoolRef::Name(name) => pool_named(map, name),
        PoolRef::Id(id) => match map.pool(*id) {
            Some(pool) => Ok(pool.clone()),
            None => refuse!(ENOENT, "pool {} does not exist; see `spirula osd pool ls detail`", id.0),
        },
    }
}

/// The OSDs that the words name, or all of them for the one word `all`.
pub(crate) fn find_osds(map: &OsdMap, OneOrMore(words): &OneOrMore) -> Result<BTreeSet<OsdId>, Error> {
    match words.as_slice() {
        [word] if ["all", "any", "*"].contains(&word.as_str()) => Ok(map.osds.keys().copied().collect()),
        _ => words.iter().map(|word| osd_named(map, word)).collect(),
    }
}

pub(crate) fn invalid(cause: impl Display) -> Error {
    Error::new(Errno::EINVAL, cause.to_string())
}

pub(crate) fn pool_named(map: &OsdMap, name: &str) -> Result<Arc<Pool>, Error> {
    match map.pool_named(name) {
        Some(pool) => Ok(pool.clone()),
        None => refuse!(ENOENT, "pool {name:?} does not exist; `spirula osd pool ls` lists those that do"),
    }
}

pub(crate) fn osd_named(map: &OsdMap, word: &str) -> Result<OsdId, Error> {
    let id = word.parse().map_err(invalid)?;
    if map.osd(id).is_none() {
        refuse!(ENOENT, "{id} does not exist; `spirula osd ls` lists those that do");
    }
    Ok(id)
}

/// Checks the name of a bucket, a profile or a daemon. Few characters are allowed, because such names end up in file
/// names and in the labels of metrics.
pub fn check_name(what: &str, name: &str) -> Result<(), Error> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    if !(1..=MAX_NAME).contains(&name.len()) || !name.bytes().all(is_plain) {
        let name: String = name.chars().take(MAX_NAME).collect();
        refuse!(
            EINVAL,
            "{name:?} cannot name a {what}; use 1 to {MAX_NAME} letters, digits, '-', '_' and '.'"
        );
    }
    Ok(())
}

/// Checks the name of a snapshot, a tag or a key, which may be any printable text.
pub(crate) fn check_label(what: &str, label: &str) -> Result<(), Error> {
    check_printable(what, label, MAX_LABEL)
}

pub(crate) fn check_pool_name(name: &str) -> Result<(), Error> {
    check_printable("a pool", name, MAX_POOL_NAME)
}

fn check_printable(what: &str, label: &str, limit: usize) -> Result<(), Error> {
    if !(1..=limit).contains(&label.len()) || label.chars().any(char::is_control) {
        refuse!(EINVAL, "the name of {what} must have 1 to {limit} bytes, and no control characters");
    }
    Ok(())
}
