//! The hierarchy of failure domains above the OSDs.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{Flag, OsdId, OsdMap};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Osd,
    Host,
    Rack,
    Zone,
    Root,
}

impl Level {
    /// Lowest first.
    pub const ALL: [Self; 5] = [Self::Osd, Self::Host, Self::Rack, Self::Zone, Self::Root];
}

/// Something that can fail as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Domain<'a> {
    Osd(OsdId),
    Bucket(&'a str),
}

/// A fixed-point number with 16 bits of fraction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Weight(pub u32);

impl Weight {
    pub const ZERO: Self = Self(0);
    pub const ONE: Self = Self(1 << 16);

    /// `None` unless it is from 0 to 65,535. A positive number never rounds to zero.
    pub fn from_f64(value: f64) -> Option<Self> {
        let scaled = (value * f64::from(Self::ONE.0)).round() as u32;
        (0.0..=65_535.0).contains(&value).then_some(Self(scaled.max(u32::from(value > 0.0))))
    }

    pub fn as_f64(self) -> f64 {
        f64::from(self.0) / f64::from(Self::ONE.0)
    }

    /// The customary weight of a disk, its size in TiB, but never zero.
    pub fn of_capacity(bytes: u64) -> Self {
        Self(u32::try_from(bytes >> 24).unwrap_or(u32::MAX).max(1))
    }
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
    /// The name of the one root.
    pub const ROOT: &str = "default";

    /// A bucket and those above it, nearest first.
    pub fn ancestry<'a>(&'a self, name: &str) -> impl Iterator<Item = (&'a String, &'a Bucket)> + use<'a> {
        let parent = |(_, bucket): &(_, &'a Bucket)| self.buckets.get_key_value(bucket.parent.as_ref()?);
        std::iter::successors(self.buckets.get_key_value(name), parent).take(Level::Root as usize)
    }
}

impl OsdMap {
    /// What holds an OSD at a level. `None` if nothing does, and then pools of that level do not use it.
    pub fn failure_domain(&self, id: OsdId, level: Level) -> Option<Domain<'_>> {
        let host = &self.osd(id)?.host;
        match level {
            Level::Osd => Some(Domain::Osd(id)),
            Level::Host => Some(Domain::Bucket(host)),
            _ => {
                let found = self.tree.ancestry(host).find(|(_, bucket)| bucket.level == level);
                found.map(|(name, _)| Domain::Bucket(name))
            }
        }
    }

    /// The domains of a level that can take data: those with an OSD that is in and has weight.
    pub fn usable_domains(&self, level: Level) -> BTreeSet<Domain<'_>> {
        let usable = self.osds.iter().filter(|(_, osd)| osd.is_in() && osd.crush_weight > Weight::ZERO);
        usable.filter_map(|(id, _)| self.failure_domain(*id, level)).collect()
    }

    /// The OSDs anywhere below a bucket.
    pub fn osds_under<'a>(&'a self, bucket: &'a str) -> impl Iterator<Item = OsdId> + use<'a> {
        let is_below = move |host: &str| self.tree.ancestry(host).any(|(name, _)| name == bucket);
        self.osds.iter().filter(move |(_, osd)| is_below(&osd.host)).map(|(id, _)| *id)
    }

    /// Whether a flag is set on the cluster, on this OSD or on a bucket above it.
    pub fn flag_covers(&self, flag: Flag, id: OsdId) -> bool {
        self.flags.contains(&flag)
            || self.osd(id).is_some_and(|osd| {
                osd.flags.contains(&flag)
                    || self.tree.ancestry(&osd.host).any(|(_, bucket)| bucket.flags.contains(&flag))
            })
    }
}
