//! What a primary reports about its PG.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spirula_osdmap::{Epoch, Mapping, OsdId, PgId, PgShard};

use crate::{Inconsistency, ScrubStats};

/// One word of a PG's state. They sort in the order that Ceph prints them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PgState {
    Unknown,
    Active,
    Activating,
    Clean,
    RecoveryWait,
    RecoveryToofull,
    RecoveryUnfound,
    Recovering,
    ForcedRecovery,
    Down,
    Undersized,
    Degraded,
    Remapped,
    Scrubbing,
    Deep,
    Inconsistent,
    Peering,
    Repair,
    BackfillWait,
    Backfilling,
    ForcedBackfill,
    BackfillToofull,
    Incomplete,
    /// It has k shards but fewer than `min_size`, so it recovers but serves nothing.
    Peered,
    Snaptrim,
    /// It waits for the leases of earlier primaries to run out.
    Wait,
    /// Its own lease has run out, so reads wait.
    Laggy,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// Objects that exist now.
    pub objects: u64,
    pub clones: u64,
    /// The sizes of objects and clones, holes included.
    pub bytes: u64,
}

/// Counted since this primary's interval began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct IoTotals {
    pub reads: u64,
    pub read_bytes: u64,
    pub writes: u64,
    pub write_bytes: u64,
    pub recovered_objects: u64,
    pub recovered_bytes: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PgStats {
    pub pg: PgId,
    /// The primary's map when it reported.
    pub epoch: Epoch,
    /// The first epoch of the interval. The report is stale once a later one begins.
    pub interval_start: Epoch,
    pub state: BTreeSet<PgState>,
    pub mapping: Mapping,
    /// Acting shards that lack no object.
    pub whole: Vec<PgShard>,
    pub blocked_by: Vec<OsdId>,
    /// The PG will never need an older map. Zero until it has been clean in this interval.
    pub last_epoch_clean: Epoch,
    pub last_epoch_started: Epoch,
    /// Unknown until the PG has peered.
    pub usage: Option<Usage>,
    pub log_entries: u64,
    /// Shards of objects that exist nowhere, that are in the wrong place, and objects beyond rebuilding.
    pub degraded: u64,
    pub misplaced: u64,
    pub unfound: u64,
    pub large_omap_objects: u64,
    pub io: IoTotals,
    pub scrub: ScrubStats,
    /// How long the oldest unanswered request has waited.
    pub oldest_request: Duration,
}

/// The answer to `pg PGID query`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PgQuery {
    pub stats: PgStats,
    /// What the PG is doing or waiting for, and what an operator can do, in plain words.
    pub explanation: String,
    /// A line on each shard that has answered the primary.
    pub peers: Vec<(PgShard, String)>,
    /// The first few unfound objects.
    pub unfound: Vec<String>,
    pub inconsistent: Vec<Inconsistency>,
}
