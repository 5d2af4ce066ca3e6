//! The types that arguments have, and how each is read from JSON and written to it.
//!
//! | Type | Accepts |
//! |---|---|
//! | `String`, [`UpTo`] | Text, a number or a boolean, as text |
//! | [`Text<T>`] | The same, for the handler to parse as a `T` |
//! | `bool` | `true`, `"yes"`, `0` and the like. It is false if absent |
//! | `Option<T>` | A `T`, `null` or nothing |
//! | `Vec<String>`, [`OneOrMore`] | A list of text, or one value for a list of one |
//! | [`PoolRef`] | `pool` with a name, or `pool_id` |
//! | `PgId` | Text such as `1.2f` |
//! | [`Deferred<T>`], [`Json<T>`] | Anything, until the handler uses it |

use std::fmt::Display;
use std::marker::PhantomData;
use std::ops::{Deref, RangeInclusive};
use std::str::FromStr;

use serde::Serialize;
use serde::de::{DeserializeOwned, Error as _};
use serde_json::{Value, json};
use spirula_ops::{Errno, Error};
use spirula_osdmap::{PgId, PoolId};

/// The longest text, unless the argument is an [`UpTo`].
const MAX_TEXT: usize = 4096;

pub(crate) fn invalid(cause: impl Display) -> Error {
    Error::new(Errno::EINVAL, cause.to_string())
}

pub(crate) fn missing(prefix: &str, argument: &str) -> Error {
    Error::new(Errno::EINVAL, format!("`{prefix}` needs the argument {argument}"))
}

/// The JSON key of a field, which for `r#type` is `type`.
pub(crate) fn key_of(field: &str) -> &str {
    field.trim_start_matches("r#")
}

/// A command's JSON, from which its arguments are read.
pub(crate) struct Source<'a> {
    /// As the caller spelled it, for messages.
    pub prefix: &'a str,
    json: &'a Value,
}

impl<'a> Source<'a> {
    pub fn new(json: &'a Value) -> Self {
        Self { prefix: json["prefix"].as_str().unwrap_or_default(), json }
    }

    pub fn read<T: Argument>(&self, field: &str) -> Result<T, Error> {
        T::read(key_of(field), self)
    }

    fn text(&self, key: &str, limit: usize) -> Result<String, Error> {
        match &self.json[key] {
            Value::Null => Err(missing(self.prefix, key)),
            value => self.scalar(key, value, limit),
        }
    }

    fn scalar(&self, key: &str, value: &Value, limit: usize) -> Result<String, Error> {
        match value {
            Value::String(text) if text.len() > limit => {
                Err(Error::new(Errno::E2BIG, format!("{key} may be up to {limit} bytes long")))
            }
            Value::String(text) => Ok(text.clone()),
            Value::Number(_) | Value::Bool(_) => Ok(value.to_string()),
            _ => Err(invalid(format!("`{}` takes text or a number as {key}", self.prefix))),
        }
    }
}

/// A type that a command's field can have.
pub(crate) trait Argument {
    fn read(key: &str, source: &Source) -> Result<Self, Error>
    where
        Self: Sized;

    /// Adds the argument to a command, in a form that daemons of every release read.
    fn write(&self, key: &str, command: &mut Value);

    fn is_given(key: &str, source: &Source) -> bool
    where
        Self: Sized,
    {
        !source.json[key].is_null()
    }
}

impl Argument for String {
    fn read(key: &str, source: &Source) -> Result<Self, Error> {
        source.text(key, MAX_TEXT)
    }

    fn write(&self, key: &str, command: &mut Value) {
        command[key] = json!(self);
    }
}

impl Argument for bool {
    fn read(key: &str, source: &Source) -> Result<Self, Error> {
        source.read::<Option<String>>(key)?.map_or(Ok(false), |text| parse_bool(key, &text))
    }

    fn write(&self, key: &str, command: &mut Value) {
        if *self {
            command[key] = true.into();
        }
    }
}

impl<T: Argument> Argument for Option<T> {
    fn read(key: &str, source: &Source) -> Result<Self, Error> {
        T::is_given(key, source).then(|| T::read(key, source)).transpose()
    }

    fn write(&self, key: &str, command: &mut Value) {
        if let Some(value) = self {
            value.write(key, command);
        }
    }
}

impl Argument for Vec<String> {
    fn read(key: &str, source: &Source) -> Result<Self, Error> {
        match &source.json[key] {
            Value::Array(items) => items.iter().map(|item| source.scalar(key, item, MAX_TEXT)).collect(),
            _ => Ok(source.read::<Option<String>>(key)?.into_iter().collect()),
        }
    }

    fn write(&self, key: &str, command: &mut Value) {
        command[key] = json!(self);
    }
}

/// A list of text that is refused if it arrives empty.
#[derive(Clone, Debug, Default)]
pub struct OneOrMore(pub Vec<String>);

impl<T: Display, const N: usize> From<[T; N]> for OneOrMore {
    fn from(items: [T; N]) -> Self {
        Self(items.iter().map(T::to_string).collect())
    }
}

impl Argument for OneOrMore {
    fn read(key: &str, source: &Source) -> Result<Self, Error> {
        let items: Vec<String> = source.read(key)?;
        if items.is_empty() { Err(missing(source.prefix, key)) } else { Ok(Self(items)) }
    }

    fn write(&self, key: &str, command: &mut Value) {
        self.0.write(key, command);
    }
}

/// Text with a limit of its own, in bytes.
#[derive(Clone, Debug, Default)]
pub struct UpTo<const MAX: usize>(pub String);

impl<const MAX: usize> From<&str> for UpTo<MAX> {
    fn from(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl<const MAX: usize> Deref for UpTo<MAX> {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl<const MAX: usize> Argument for UpTo<MAX> {
    fn read(key: &str, source: &Source) -> Result<Self, Error> {
        source.text(key, MAX).map(Self)
    }

    fn write(&self, key: &str, command: &mut Value) {
        self.0.write(key, command);
    }
}

/// Text that should spell a `T`. The handler parses it, because the handler knows the range that is allowed, and
/// whether to report a missing pool or OSD first.
#[derive(Clone, Debug)]
pub struct Text<T>(String, PhantomData<T>);

impl<T> Text<T> {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn parse(&self) -> Result<T, Error>
    where
        T: FromStr<Err: Display>,
    {
        self.0.parse().map_err(invalid)
    }

    /// Parses a number. The error calls it `name`.
    pub fn within(&self, name: &str, range: RangeInclusive<T>) -> Result<T, Error>
    where
        T: FromStr + PartialOrd + Display,
    {
        parse_number(name, &self.0, range)
    }
}

impl<T> Default for Text<T> {
    fn default() -> Self {
        Self(String::new(), PhantomData)
    }
}

impl<T: Display> From<T> for Text<T> {
    fn from(value: T) -> Self {
        Self(value.to_string(), PhantomData)
    }
}

impl<T> Argument for Text<T> {
    fn read(key: &str, source: &Source) -> Result<Self, Error> {
        Ok(Self(source.read(key)?, PhantomData))
    }

    fn write(&self, key: &str, command: &mut Value) {
        self.0.write(key, command);
    }
}

/// An argument whose error is reported only if the handler uses it. A confirmation flag is one: whatever its value,
/// it does not fail a command that needs no confirming.
#[derive(Clone, Debug)]
pub struct Deferred<T>(Result<T, Error>);

impl<T> Deferred<T> {
    pub fn get(&self) -> Result<&T, Error> {
        self.0.as_ref().map_err(Error::clone)
    }
}

impl Deferred<bool> {
    pub fn is_set(&self) -> Result<bool, Error> {
        self.get().copied()
    }
}

impl<T: Default> Default for Deferred<T> {
    fn default() -> Self {
        T::default().into()
    }
}

impl<T> From<T> for Deferred<T> {
    fn from(value: T) -> Self {
        Self(Ok(value))
    }
}

impl<T: Argument> Argument for Deferred<T> {
    fn read(key: &str, source: &Source) -> Result<Self, Error> {
        Ok(Self(T::read(key, source)))
    }

    fn write(&self, key: &str, command: &mut Value) {
        if let Ok(value) = &self.0 {
            value.write(key, command);
        }
    }
}

/// JSON that should be a `T`, kept as it came. Managers and OSDs have never converted between text and other types as
/// monitors do, and their errors quote the JSON that they were given.
#[derive(Clone, Debug)]
pub struct Json<T>(Value, PhantomData<T>);

impl<T: DeserializeOwned> Json<T> {
    /// `null` if the argument is absent.
    pub fn raw(&self) -> &Value {
        &self.0
    }

    /// Takes a value of another type for an absent one.
    pub fn or_default(&self) -> T
    where
        T: Default,
    {
        T::deserialize(&self.0).unwrap_or_default()
    }

    /// Refuses a value of another type.
    pub fn optional(&self) -> serde_json::Result<Option<T>> {
        serde::Deserialize::deserialize(&self.0)
    }

    /// Also refuses an absent value, which the error calls `name`.
    pub fn required(&self, name: &'static str) -> serde_json::Result<T> {
        self.optional()?.ok_or_else(|| serde_json::Error::missing_field(name))
    }
}

impl<T> Default for Json<T> {
    fn default() -> Self {
        Self(Value::Null, PhantomData)
    }
}

impl<T: Serialize> From<T> for Json<T> {
    fn from(value: T) -> Self {
        Self(json!(value), PhantomData)
    }
}

impl From<&str> for Json<String> {
    fn from(text: &str) -> Self {
        text.to_owned().into()
    }
}

impl<T> Argument for Json<T> {
    fn read(key: &str, source: &Source) -> Result<Self, Error> {
        Ok(Self(source.json[key].clone(), PhantomData))
    }

    fn write(&self, key: &str, command: &mut Value) {
        if !self.0.is_null() {
            command[key] = self.0.clone();
        }
    }
}

/// A pool, by its name or by its id. Programs give the id, which a rename does not change.
#[derive(Clone, Debug)]
pub enum PoolRef {
    Name(String),
    Id(PoolId),
}

impl Default for PoolRef {
    fn default() -> Self {
        Self::Name(String::new())
    }
}

impl Argument for PoolRef {
    fn read(key: &str, source: &Source) -> Result<Self, Error> {
        Ok(match source.read::<Option<Text<u32>>>("pool_id")? {
            Some(id) => Self::Id(PoolId(id.within("pool_id", 0..=u32::MAX)?)),
            None => Self::Name(source.read(key)?),
        })
    }

    fn write(&self, key: &str, command: &mut Value) {
        match self {
            Self::Name(name) => name.write(key, command),
            Self::Id(id) => command["pool_id"] = id.0.into(),
        }
    }

    fn is_given(key: &str, source: &Source) -> bool {
        String::is_given(key, source) || String::is_given("pool_id", source)
    }
}

impl Argument for PgId {
    fn read(key: &str, source: &Source) -> Result<Self, Error> {
        parse_pg(&source.json[key])
            .map_err(|_| invalid(format!("{} needs a {key}, such as 1.2f", source.prefix)))
    }

    fn write(&self, key: &str, command: &mut Value) {
        command[key] = self.to_string().into();
    }
}

pub fn parse_pg(given: &Value) -> Result<PgId, Error> {
    let parsed = given.as_str().and_then(|text| text.parse().ok());
    parsed
        .ok_or_else(|| invalid(format!("name a PG as POOL.SEED, as in `pg 1.2f query`; {given} is not one")))
}

pub fn parse_number<T: FromStr + PartialOrd + Display>(
    name: &str,
    text: &str,
    range: RangeInclusive<T>,
) -> Result<T, Error> {
    let (least, most) = (range.start(), range.end());
    match text.parse() {
        Ok(value) if range.contains(&value) => Ok(value),
        _ => Err(invalid(format!("{name} must be a number from {least} to {most}, not {text:?}"))),
    }
}

pub fn parse_bool(name: &str, text: &str) -> Result<bool, Error> {
    spirula_config::parse_bool(text)
        .map_err(|_| invalid(format!("{name} must be true or false, not {text:?}")))
}
