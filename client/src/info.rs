//! What a program may know about a pool.

use std::collections::BTreeMap;

use spirula_osdmap::{Layout, SnapMode};

use crate::{PoolId, SnapId, Timestamp};

/// A pool's settings at one epoch.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PoolInfo {
    /// The pool's id, which is never used again, even once the pool is deleted.
    pub id: PoolId,
    /// The name that commands know the pool by.
    pub name: String,
    /// How many placement groups it has.
    pub pg_num: u32,
    /// The bytes of data in a full stripe, or `None` if the pool is replicated.
    pub stripe_width: Option<u64>,
    /// Whether data can be overwritten. If not, it can only be appended or replaced whole.
    pub supports_overwrites: bool,
    /// Whether objects have omap. If not, ops on omap fail with `EOPNOTSUPP`.
    pub supports_omap: bool,
    /// The snapshots that have not been removed.
    pub snaps: BTreeMap<SnapId, Snap>,
    /// Whether the pool's snapshots are self-managed, and not snapshots of the whole pool.
    pub has_self_managed_snaps: bool,
    /// Tags and their metadata, which only clients interpret.
    pub applications: BTreeMap<String, BTreeMap<String, String>>,
}

/// A snapshot in a pool.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Snap {
    /// For a self-managed snapshot, whatever label its taker gave.
    pub name: String,
    /// When it was taken, by the monitors' clock.
    pub taken: Timestamp,
}

impl PoolInfo {
    pub(crate) fn of(pool: &spirula_osdmap::Pool) -> Self {
        let snaps = pool.snaps.live.iter();
        Self {
            id: pool.id,
            name: pool.name.clone(),
            pg_num: pool.pg_num,
            stripe_width: match pool.layout {
                Layout::Replicated { .. } => None,
                Layout::Erasure { k, stripe_unit, .. } => Some(u64::from(k) * u64::from(stripe_unit)),
            },
            supports_overwrites: pool.flags.overwrites,
            supports_omap: pool.flags.omap,
            snaps: snaps
                .map(|(id, snap)| (*id, Snap { name: snap.name.clone(), taken: snap.taken }))
                .collect(),
            has_self_managed_snaps: pool.snaps.mode == SnapMode::SelfManaged,
            applications: pool.applications.clone(),
        }
    }
}
