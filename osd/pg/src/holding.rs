//! What a shard knows and holds of an object, which is all that a salvage has to go by.

use std::sync::Arc;

use spirula_osdmap::ObjectId;

use crate::log::{DupOps, Entry, Tail};
use crate::object_info::{ObjectInfo, ObjectSummary};
use crate::version::Version;

/// What an object was at one point of the PG's history. The default says that it did not exist when the PG began,
/// which is true of every object.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct ObjectAt {
    pub as_of: Version,
    pub summary: ObjectSummary,
}

impl ObjectAt {
    pub fn after(entry: &Entry) -> Self {
        Self { as_of: entry.version, summary: entry.after }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Holding {
    /// The latest state that the shard knows to be committed.
    pub committed: ObjectAt,
    /// The later entries that change the object, oldest first.
    pub uncommitted: Vec<Entry>,
    /// The record of the shard's copy.
    pub record: Option<Arc<ObjectInfo>>,
    /// The records of the copies that it would have after undoing entries.
    pub earlier: Vec<Arc<ObjectInfo>>,
    pub is_missing: bool,
}

impl Holding {
    pub fn records(&self) -> impl Iterator<Item = &Arc<ObjectInfo>> {
        self.record.iter().chain(&self.earlier)
    }
}

/// A page of the objects that a shard knows of.
#[derive(Clone, Debug)]
pub(crate) struct Holdings {
    pub objects: Vec<(ObjectId, Holding)>,
    /// The last object that the page covers. It is absent if the page reaches the end of the PG.
    pub end: Option<ObjectId>,
}

/// The result of a salvage for one shard. It replaces the shard's log, and leaves its objects in place.
#[derive(Clone, Debug)]
pub(crate) struct NewHistory {
    pub tail: Tail,
    pub dups: DupOps,
    pub missing: Vec<Shortfall>,
}

/// An object of which a shard does not have the right copy.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Shortfall {
    pub object: ObjectId,
    pub need: ObjectSummary,
    /// The shard undoes its entries on the object that are later than this, which may give it the right copy.
    pub keep: Version,
}
