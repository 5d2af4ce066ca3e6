//! Reads a command's arguments. Numbers and switches may come as JSON values or as text.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::sync::Arc;

use serde_json::Value;
use spirula_ops::{Errno, Error};
use spirula_osdmap::{OsdId, OsdMap, Pool, PoolId};

/// The longest argument, unless a command says otherwise.
const MAX_TEXT: usize = 4096;
const MAX_PREFIX: usize = 80;
const MAX_NAME: usize = 128;
const MAX_LABEL: usize = 255;
const MAX_POOL_NAME: usize = 1024;

pub struct Args<'a> {
    prefix: &'a str,
    values: &'a Value,
}

impl<'a> Args<'a> {
    pub fn new(command: &'a Value) -> Result<Self, Error> {
        match command["prefix"].as_str() {
            Some(prefix) if prefix.len() <= MAX_PREFIX => Ok(Self { prefix, values: command }),
            _ => refuse!(EINVAL, "a command is a JSON object whose \"prefix\" names it"),
        }
    }

    pub fn prefix(&self) -> &'a str {
        self.prefix
    }

    fn scalar(&self, name: &str, value: &'a Value, limit: usize) -> Result<Cow<'a, str>, Error> {
        match value {
            Value::String(text) if text.len() > limit => {
                refuse!(E2BIG, "{name} may be up to {limit} bytes long")
            }
            Value::String(text) => Ok(text.into()),
            Value::Number(_) | Value::Bool(_) => Ok(value.to_string().into()),
            _ => refuse!(EINVAL, "`{}` takes text or a number as {name}", self.prefix),
        }
    }

    pub(crate) fn long_text(&self, name: &str, limit: usize) -> Result<Option<Cow<'a, str>>, Error> {
        let value = self.values.get(name).filter(|value| !value.is_null());
        value.map(|value| self.scalar(name, value, limit)).transpose()
    }

    pub(crate) fn optional(&self, name: &str) -> Result<Option<Cow<'a, str>>, Error> {
        self.long_text(name, MAX_TEXT)
    }

    pub fn text(&self, name: &str) -> Result<Cow<'a, str>, Error> {
        self.optional(name)?.ok_or_else(|| self.lacks(name))
    }

    pub(crate) fn lacks(&self, name: &str) -> Error {
        Error::new(Errno::EINVAL, format!("`{}` needs the argument {name}", self.prefix))
    }

    /// A lone value counts as a list of one, and none as an empty list.
    pub(crate) fn list(&self, name: &str) -> Result<Vec<Cow<'a, str>>, Error> {
        match &self.values[name] {
            Value::Array(items) => items.iter().map(|item| self.scalar(name, item, MAX_TEXT)).collect(),
            _ => Ok(self.optional(name)?.into_iter().collect()),
        }
    }

    pub(crate) fn switch(&self, name: &str) -> Result<bool, Error> {
        self.optional(name)?.map_or(Ok(false), |text| boolean(name, &text))
    }

    /// Refuses a command that gives up data, unless it has the flag.
    pub(crate) fn confirm(&self, flag: &str, consequence: impl Display) -> Result<(), Error> {
        if !self.switch(flag)? {
            refuse!(EPERM, "{consequence}; if you are sure, add --{}", flag.replace('_', "-"));
        }
        Ok(())
    }

    /// The pool that `pool` names or `pool_id` numbers.
    pub fn pool(&self, map: &OsdMap) -> Result<Arc<Pool>, Error> {
        let Some(id) = self.optional("pool_id")? else { return pool_named(map, &self.text("pool")?) };
        match map.pool(PoolId(number("pool_id", &id, 0..=u32::MAX)?)) {
            Some(pool) => Ok(pool.clone()),
            None => refuse!(ENOENT, "pool {id} does not exist; see `spirula osd pool ls detail`"),
        }
    }

    pub(crate) fn osd(&self, name: &str, map: &OsdMap) -> Result<OsdId, Error> {
        osd_named(map, &self.text(name)?)
    }

    pub(crate) fn osds(&self, name: &str, map: &OsdMap) -> Result<BTreeSet<OsdId>, Error> {
        let words = self.list(name)?;
        match words.as_slice() {
            [] => Err(self.lacks(name)),
            [word] if ["all", "any", "*"].contains(&word.as_ref()) => Ok(map.osds.keys().copied().collect()),
            _ => words.iter().map(|word| osd_named(map, word)).collect(),
        }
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

pub(crate) fn number<T: FromStr + PartialOrd + Display>(
    name: &str,
    text: &str,
    range: RangeInclusive<T>,
) -> Result<T, Error> {
    match text.parse() {
        Ok(value) if range.contains(&value) => Ok(value),
        _ => {
            refuse!(EINVAL, "{name} must be a number from {} to {}, not {text:?}", range.start(), range.end())
        }
    }
}

pub(crate) fn boolean(name: &str, text: &str) -> Result<bool, Error> {
    spirula_config::parse_bool(text)
        .map_err(|_| invalid(format!("{name} must be true or false, not {text:?}")))
}

/// For the names of buckets, profiles and daemons, which end up in file names and labels.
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

/// For the names of snapshots and tags, which may be any printable text.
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
