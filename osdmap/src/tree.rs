//! The hierarchy of failure domains above the OSDs.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::Flag;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Osd,
    Host,
    Rack,
    Zone,
    Root,
}

/// A fixed-point number with 16 bits of fraction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Weight(pub u32);

impl Weight {
    pub const ZERO: Self = Self(0);
    pub const ONE: Self = Self(1 << 16);
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bucket {
    /// Negative, as in Ceph, and never reused.
    pub id: i32,
    pub level: Level,
    pub parent: Option<String>,
    pub flags: BTreeSet<Flag>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tree {
    pub buckets: BTreeMap<String, Bucket>,
}

impl Tree {
    /// A bucket and those above it, nearest first.
    pub fn ancestry<'a>(&'a self, name: &str) -> impl Iterator<Item = (&'a String, &'a Bucket)> + use<'a> {
        let parent = |(_, bucket): &(_, &'a Bucket)| self.buckets.get_key_value(bucket.parent.as_ref()?);
        std::iter::successors(self.buckets.get_key_value(name), parent).take(Level::Root as usize)
    }
}
