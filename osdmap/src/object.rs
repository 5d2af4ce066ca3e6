//! An object's name within its pool, in the order that stores and listings use.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The longest name, namespace or locator, in bytes.
pub const MAX_NAME: usize = 2048;

/// Why some bytes cannot identify an object.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BadName {
    #[error("the object's {part} is {length} bytes long; the limit is {MAX_NAME}")]
    TooLong { part: &'static str, length: usize },
    #[error("the object's {part} holds a NUL byte")]
    Nul { part: &'static str },
    #[error("the object's name is empty")]
    Empty,
    #[error("the bytes are not an encoded object name")]
    Malformed,
}

/// What identifies an object within its pool: a namespace, a locator and a name.
///
/// Ids sort in the order of listings, which follows their hashes and not their names. A clone is cheap.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectId(Arc<[u8]>);

impl ObjectId {
    /// The name must not be empty. No part may hold a NUL or be longer than 2,048 bytes.
    pub fn new(namespace: &[u8], name: &[u8]) -> Result<Self, BadName> {
        Self::with_locator(namespace, b"", name)
    }

    /// A locator is hashed in place of the name, so objects that share one share a PG.
    pub fn with_locator(namespace: &[u8], locator: &[u8], name: &[u8]) -> Result<Self, BadName> {
        for (part, bytes) in [("namespace", namespace), ("locator", locator), ("name", name)] {
            if bytes.len() > MAX_NAME {
                return Err(BadName::TooLong { part, length: bytes.len() });
            }
            if bytes.contains(&0) {
                return Err(BadName::Nul { part });
            }
        }
        if name.is_empty() {
            return Err(BadName::Empty);
        }
        let locator = if locator == name { b"" } else { locator };
        let hashed = if locator.is_empty() { name } else { locator };
        let hash = xxh3_64_with_seed(hashed, xxh3_64_with_seed(namespace, 0)) as u32;
        let order = hash.reverse_bits().to_be_bytes();
        Ok(Self([&order, namespace, b"\0", locator, b"\0", name, b"\0"].concat().into()))
    }

    /// The inverse of [`Self::as_bytes`].
    #[doc(hidden)]
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, BadName> {
        let mut parts = bytes.get(4..).unwrap_or_default().split(|byte| *byte == 0);
        let mut next = || parts.next().ok_or(BadName::Malformed);
        let id = Self::with_locator(next()?, next()?, next()?)?;
        if id.as_bytes() == bytes { Ok(id) } else { Err(BadName::Malformed) }
    }

    /// The bit-reversed hash, then the namespace, the locator and the name, each ended by a NUL.
    ///
    /// Sorted as bytes, a PG's objects are one range, and no id is a prefix of another.
    #[doc(hidden)]
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The hash that decides the object's PG. It covers the namespace, and the locator or else the name.
    pub fn hash(&self) -> u32 {
        u32::from_be_bytes([self.0[0], self.0[1], self.0[2], self.0[3]]).reverse_bits()
    }

    /// Empty for the default namespace.
    pub fn namespace(&self) -> &[u8] {
        self.part(0)
    }

    /// Empty if the object has none, or one that equals its name.
    pub fn locator(&self) -> &[u8] {
        self.part(1)
    }

    /// The object's name. It can have any bytes but NUL, so it need not be UTF-8.
    pub fn name(&self) -> &[u8] {
        self.part(2)
    }

    fn part(&self, index: usize) -> &[u8] {
        self.0[4..].split(|byte| *byte == 0).nth(index).unwrap_or_default()
    }
}

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.namespace().is_empty() {
            write!(f, "{}/", String::from_utf8_lossy(self.namespace()).escape_debug())?;
        }
        write!(f, "{}", String::from_utf8_lossy(self.name()).escape_debug())
    }
}

impl fmt::Debug for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Only the bytes are serialized. The type has a name so that the test which traces formats can substitute a valid id.
#[derive(Serialize, Deserialize)]
#[serde(rename = "ObjectId")]
struct Encoded<T>(T);

impl Serialize for ObjectId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        struct Raw<'a>(&'a [u8]);
        impl Serialize for Raw<'_> {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_bytes(self.0)
            }
        }
        Encoded(Raw(&self.0)).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for ObjectId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_bytes(&Encoded::<bytes::Bytes>::deserialize(deserializer)?.0)
            .map_err(serde::de::Error::custom)
    }
}
