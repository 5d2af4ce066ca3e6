//! Keeps a client's reads from shards in order with its own writes.
//!
//! Only the primary gets a client's requests in the order submitted. So an object never has a write and a read from
//! its shards in flight at once: a read behind a write goes to the primary, and a write takes earlier reads with it.

use std::collections::{BTreeMap, BTreeSet};

use spirula_ops::{Errno, ObjectRequest, OpKind, Reply, Tid};
use spirula_osdmap::{ObjectId, PoolId};

/// How many objects with a cancelled write are remembered.
pub(crate) const MAX_CANCELLED: usize = 4096;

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
    /// A cancelled write may still be on its way, until the primary has run a later request on its object.
    /// Objects with the same hash have separate queues there, so this needs the whole name.
    cancelled: BTreeMap<(PoolId, ObjectId), Tid>,
    /// The pools with a cancelled write that there was no room to remember. Any of their objects may have one.
    overflowed: BTreeSet<PoolId>,
}

fn on(requests: &BTreeSet<(ObjectKey, Tid)>, object: ObjectKey) -> impl Iterator<Item = Tid> {
    requests.range((object, Tid(0))..=(object, Tid(u64::MAX))).map(|(_, tid)| *tid)
}

impl Order {
    pub(crate) fn is_being_written(&self, pool: PoolId, request: &ObjectRequest) -> bool {
        on(&self.writes, ObjectKey::of(pool, request)).next().is_some()
            || self.overflowed.contains(&pool)
            || self.cancelled.contains_key(&(pool, request.object.clone()))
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

    pub(crate) fn answered(&mut self, pool: PoolId, request: &ObjectRequest, tid: Tid, reply: &Reply) {
        self.writes.remove(&(ObjectKey::of(pool, request), tid));
        // Any other error may be a refusal that never waited in the object's queue.
        let has_run = reply.error.as_ref().is_none_or(|error| error.errno == Errno::ENOENT);
        let object = (pool, request.object.clone());
        if has_run && self.cancelled.get(&object).is_some_and(|cancelled| *cancelled < tid) {
            self.cancelled.remove(&object);
        }
    }

    pub(crate) fn cancelled(&mut self, pool: PoolId, request: &ObjectRequest, tid: Tid, was_sent: bool) {
        let was_write = self.writes.remove(&(ObjectKey::of(pool, request), tid));
        if !was_write || !was_sent || self.overflowed.contains(&pool) {
            return;
        }
        let newest = self.cancelled.entry((pool, request.object.clone())).or_insert(tid);
        *newest = tid.max(*newest);
        if self.cancelled.len() > MAX_CANCELLED {
            self.overflowed.insert(pool);
            self.cancelled.retain(|(other, _), _| *other != pool);
        }
    }
}
