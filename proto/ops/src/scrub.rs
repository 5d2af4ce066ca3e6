//! What scrubbing finds.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use spirula_osdmap::{ObjectId, PgShard, Timestamp};

/// One way in which a shard's copy of an object is wrong. The names are Ceph's, where it has one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ScrubError {
    Missing,
    /// It is of another version.
    Stale,
    /// The shard should have no copy.
    Unexpected,
    /// It fails its checksum, or the disk fails to read it.
    ReadError,
    SizeMismatch,
    /// Its clones differ.
    SnapsetInconsistency,
    /// Its record differs in another way.
    ObjectInfoInconsistency,
    AttrValueMismatch,
    OmapDigestMismatch,
    /// Its bytes do not fit the other shards' data and parity.
    DataDigestMismatch,
}

/// What is still wrong with an object.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inconsistency {
    pub object: ObjectId,
    pub version: u64,
    /// What the shards disagree on, with nothing to show which is right.
    pub disputes: BTreeSet<ScrubError>,
    /// Every shard that was compared, with what is certainly wrong with it.
    pub shards: Vec<(PgShard, BTreeSet<ScrubError>)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubStats {
    /// When the last scrub of either kind ended, and the last deep one. Before any, when the PG first served.
    pub stamp: Timestamp,
    pub deep_stamp: Timestamp,
    /// A scrub is running, or waits for its turn.
    pub is_pending: bool,
    /// Objects that are still inconsistent.
    pub errors: u64,
    /// Shards whose stores could not list their objects.
    pub unlistable: Vec<PgShard>,
}
