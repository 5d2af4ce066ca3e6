//! A pool: how its objects are coded, what requests may do, and its snapshots.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::{Epoch, Level, ObjectId, PgId, PoolId, Quota, RateLimit, Shard, SnapId, Timestamp};

/// How a pool guards its objects against the loss of OSDs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Layout {
    /// Each object has `size` whole copies.
    Replicated { size: u8 },
    /// Objects are dealt over `k` data shards in chunks of `stripe_unit` bytes, and have `m` shards of parity.
    Erasure { k: u8, m: u8, stripe_unit: u32 },
}

impl Layout {
    pub const DEFAULT_STRIPE_UNIT: u32 = 16 << 10;

    /// How many shards it takes to read an object.
    pub fn k(self) -> usize {
        match self {
            Self::Replicated { .. } => 1,
            Self::Erasure { k, .. } => k.into(),
        }
    }

    /// How many shards or copies an object has.
    pub fn size(self) -> usize {
        match self {
            Self::Replicated { size } => size.into(),
            Self::Erasure { k, m, .. } => usize::from(k) + usize::from(m),
        }
    }

    pub fn is_erasure(self) -> bool {
        matches!(self, Self::Erasure { .. })
    }

    pub fn default_min_size(self) -> u8 {
        match self {
            Self::Replicated { size } => size - size / 2,
            Self::Erasure { k, m, .. } => k + u8::from(m >= 2),
        }
    }

    /// The shard that the OSD at this position of an up or acting set holds.
    pub fn shard_at(self, position: usize) -> Shard {
        Shard(if self.is_erasure() { position as u8 } else { 0 })
    }

    /// Shard 0 and the parity shards hold metadata, omap and the whole log. Any k shards include one.
    pub fn is_primary_capable(self, shard: Shard) -> bool {
        shard.0 == 0 || usize::from(shard.0) >= self.k()
    }
}

/// What requests may do. A replicated pool has all three.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PoolFlags {
    pub overwrites: bool,
    pub optimizations: bool,
    pub omap: bool,
}

impl PoolFlags {
    pub const ALL: Self = Self { overwrites: true, optimizations: true, omap: true };
    pub const APPEND_ONLY: Self = Self { overwrites: false, optimizations: false, omap: false };
}

/// Who names a pool's snapshots. A pool whose pool snapshots are all removed can go over to self-managed ones, and
/// none goes back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum SnapMode {
    #[default]
    Undecided,
    /// Snapshots cover the whole pool, and OSDs take the snap context from the map.
    Pool,
    /// Each write brings its own snap context.
    SelfManaged,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snap {
    /// For a self-managed snapshot, whatever label its taker gave.
    pub name: String,
    pub taken: Timestamp,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snaps {
    pub mode: SnapMode,
    /// The last id handed out.
    pub seq: SnapId,
    pub live: BTreeMap<SnapId, Snap>,
}

impl Snaps {
    /// Whether a snapshot has been removed. An id above `seq` comes from a newer map, and so does not count as removed.
    pub fn is_removed(&self, snap: SnapId) -> bool {
        snap <= self.seq && !self.live.contains_key(&snap)
    }

    /// Grows whenever a snapshot is removed.
    pub fn removed_count(&self) -> u64 {
        self.seq.0.saturating_sub(self.live.len() as u64)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pool {
    pub id: PoolId,
    pub name: String,
    pub created: Epoch,
    pub layout: Layout,
    /// The erasure-code profile that the layout came from.
    pub profile: Option<String>,
    pub failure_domain: Level,
    pub pg_num: u32,
    pub min_size: u8,
    pub flags: PoolFlags,
    /// While this is set, the pool cannot be deleted.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub nodelete: bool,
    /// The pool's priority in recovery, from -10 to 10.
    pub recovery_priority: i8,
    pub quota: Quota,
    /// The limit for all clients together. There is none until the map requires release 2.
    #[serde(default, skip_serializing_if = "RateLimit::is_unlimited")]
    pub qos: RateLimit,
    pub snaps: Snaps,
    /// Tags and their metadata, which only clients interpret.
    pub applications: BTreeMap<String, BTreeMap<String, String>>,
}

impl Pool {
    pub fn new(id: PoolId, name: &str, created: Epoch, layout: Layout, pg_num: u32) -> Self {
        Self {
            id,
            name: name.to_owned(),
            created,
            layout,
            profile: None,
            failure_domain: Level::Host,
            pg_num,
            min_size: layout.default_min_size(),
            flags: PoolFlags::ALL,
            nodelete: false,
            recovery_priority: 0,
            quota: Quota::default(),
            qos: RateLimit::default(),
            snaps: Snaps::default(),
            applications: BTreeMap::new(),
        }
    }

    pub fn pgs(&self) -> impl Iterator<Item = PgId> + use<> {
        let pool = self.id;
        (0..self.pg_num).map(move |seed| PgId { pool, seed })
    }

    /// A PG owns the hashes that end in its seed. Where `pg_num` is no power of two, some own twice as many.
    pub fn pg_of(&self, object: &ObjectId) -> PgId {
        let mask = self.pg_num.next_power_of_two() - 1;
        let seed = object.hash() & mask;
        PgId { pool: self.id, seed: if seed < self.pg_num { seed } else { seed & (mask >> 1) } }
    }

    /// The bit-reversed hashes of a PG's objects.
    pub fn span_of(&self, pg: PgId) -> RangeInclusive<u32> {
        let slots = self.pg_num.next_power_of_two();
        let has_twin = pg.seed < slots / 2 && pg.seed + slots / 2 >= self.pg_num;
        let bits = slots.trailing_zeros() - u32::from(has_twin);
        let first = pg.seed.reverse_bits();
        first..=first | u32::MAX.checked_shr(bits).unwrap_or(0)
    }
}
