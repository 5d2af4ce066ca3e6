//! Keeps a client's reads from shards in order with its own writes.
//!
//! Only the primary gets a client's requests in the order submitted. So an object never has a write and a read from
//! its shards in flight at once: a read behind a write goes to the primary, and a write takes earlier reads with it.

use std::collections::{BTreeMap, BTreeSet};

use spirula_ops::{ObjectRequest, OpKind, Tid};
use spirula_osdmap::PoolId;

/// How many objects with a cancelled write are remembered.
const MAX_CANCELLED: usize = 4096;

/// Stands for an object. Objects with the same hash count as one, which only sends more reads to the primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ObjectKey(PoolId, u32);

impl ObjectKey {
    pub(crate) fn of(pool: PoolId, request: &ObjectRequest) -> Self {
        Self(pool, request.object.hash())
    }
}

/// Only the OSD knows whether a class method writes.
pub(crate) fn may_write(request: &ObjectRequest) -> bool {
    request.steps.iter().any(|step| step.op.writes() || matches!(step.op.kind(), OpKind::Call { .. }))
}

#[derive(Debug, Default)]
pub(crate) struct Order {
    writes: BTreeSet<(ObjectKey, Tid)>,
    reads: BTreeSet<(ObjectKey, Tid)>,
    /// A cancelled write may still be on its way, until the primary has answered a later request on its object.
    cancelled: BTreeMap<ObjectKey, Tid>,
}

fn on(requests: &BTreeSet<(ObjectKey, Tid)>, object: ObjectKey) -> impl Iterator<Item = Tid> {
    requests.range((object, Tid(0))..=(object, Tid(u64::MAX))).map(|(_, tid)| *tid)
}

impl Order {
    pub(crate) fn is_being_written(&self, object: ObjectKey) -> bool {
        on(&self.writes, object).next().is_some() || self.cancelled.contains_key(&object)
    }

    /// Returns the reads that must go to the primary ahead of the write.
    pub(crate) fn begin_write(&mut self, object: ObjectKey, tid: Tid) -> Vec<Tid> {
        self.writes.insert((object, tid));
        on(&self.reads, object).collect()
    }

    pub(crate) fn begin_read(&mut self, object: ObjectKey, tid: Tid) {
        self.reads.insert((object, tid));
    }

    pub(crate) fn end_read(&mut self, object: ObjectKey, tid: Tid) {
        self.reads.remove(&(object, tid));
    }

    /// The reads that are with their shards.
    pub(crate) fn reads(&self) -> impl ExactSizeIterator<Item = Tid> {
        self.reads.iter().map(|(_, tid)| *tid)
    }

    pub(crate) fn answered(&mut self, object: ObjectKey, tid: Tid) {
        self.writes.remove(&(object, tid));
        if self.cancelled.get(&object).is_some_and(|cancelled| *cancelled < tid) {
            self.cancelled.remove(&object);
        }
    }

    pub(crate) fn cancelled(&mut self, object: ObjectKey, tid: Tid, was_sent: bool) {
        if self.writes.remove(&(object, tid)) && was_sent {
            if self.cancelled.len() >= MAX_CANCELLED {
                self.cancelled.pop_first();
            }
            let newest = self.cancelled.entry(object).or_insert(tid);
            *newest = tid.max(*newest);
        }
    }
}
