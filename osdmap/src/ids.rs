//! The named numbers that the rest of the system is built from.

use std::fmt;
use std::num::ParseIntError;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

macro_rules! number {
    ($(#[$doc:meta])* $name:ident($inner:ty), $format:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, $format, self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }
    };
}

number!(
    /// A version of the cluster's map, which every change raises by one. The first is 1, so 0 means "never".
    Epoch(u32), "{}"
);
number!(OsdId(u32), "osd.{}");
number!(
    /// A pool's number. It is never reused, so data of a deleted pool cannot be taken for a new pool's.
    PoolId(u32), "{}"
);
number!(
    /// A position in an erasure-coded PG. Every copy in a replicated PG is shard 0.
    Shard(u8), "{}"
);
number!(
    /// A snapshot's number. Those of a pool count from 1, in the order that they were taken.
    SnapId(u64), "{}"
);
number!(
    /// One connection of a program to the cluster. This is what the blocklist fences.
    ClientId(u64), "client.{}"
);
number!(
    /// The generation of a daemon's software. The map's `required_release` says which formats may be used.
    Release(u16), "{}"
);
number!(
    /// Tells a map from those that other histories of the same cluster have for its epoch.
    MapHash(u64), "{:016x}"
);
number!(
    /// Wall-clock time, in nanoseconds since 1970. It converts from and to a [`std::time::SystemTime`].
    Timestamp(u64), "{}"
);

impl Epoch {
    #[doc(hidden)]
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

impl Release {
    /// The first release that keeps omap in erasure-coded pools.
    pub const OMAP: Self = Self(1);
    /// Whatever release 1 would misread is neither stored nor sent until the map [requires](crate::OsdMap::requires) this.
    pub const V2: Self = Self(2);
    pub const CURRENT: Self = Self::V2;
}

/// A placement group, written `POOL.SEED` with the seed in hexadecimal.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PgId {
    pub pool: PoolId,
    pub seed: u32,
}

impl fmt::Display for PgId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:x}", self.pool, self.seed)
    }
}

impl fmt::Debug for PgId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for PgId {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (pool, seed) = text.split_once('.').unwrap_or((text, ""));
        Ok(Self { pool: PoolId(pool.parse()?), seed: u32::from_str_radix(seed, 16)? })
    }
}

/// One shard of one PG, wherever it is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShardId {
    pub pg: PgId,
    pub shard: Shard,
}

impl fmt::Display for ShardId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}s{}", self.pg, self.shard)
    }
}

/// A member of a PG: a shard on an OSD. One OSD can hold two shards of the same PG.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PgShard {
    pub osd: OsdId,
    pub shard: Shard,
}

impl fmt::Display for PgShard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}({})", self.osd, self.shard)
    }
}

impl fmt::Debug for PgShard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
