//! Snapshot trimming: it finds the clones that no snapshot needs any more, and owns the cursor of that search.
//!
//! `Active` calls [`SnapTrimmer::step`] with the other background work, which queues [`Work::TrimClones`] for a batch
//! of objects. When an object's turn comes, the scheduler logs the record that [`without_unneeded_clones`] gives.
//! Clones are made by the write that follows a snapshot, in `exec/proposal.rs`.

use bytes::Bytes;
use spirula_osdmap::{ObjectId, Pool};
use spirula_store::StoreError;

use super::client_io::ClientIo;
use super::members::Members;
use super::pace::Pace;
use super::queue::{Work, WorkQueue};
use super::recovery::Unfound;
use crate::context::Context;
use crate::object_info::ObjectInfo;
use crate::overlay::successor;
use crate::shard::{Section, object_in};

/// It keeps nothing on disk. A new interval, and each removal of a snapshot, starts a pass over all the objects that
/// have clones.
#[derive(Default)]
pub(super) struct SnapTrimmer {
    /// How many snapshots the pool had removed when the last pass began.
    removed: u64,
    /// The key that a running pass goes on from.
    cursor: Option<Bytes>,
    /// The objects whose trims are queued or uncommitted. The next batch waits for them.
    batch: Vec<ObjectId>,
    pace: Pace,
}

impl SnapTrimmer {
    pub fn is_trimming(&self, pool: &Pool) -> bool {
        self.cursor.is_some() || !self.batch.is_empty() || self.removed != pool.snaps.removed_count()
    }

    pub fn step(
        &mut self,
        cx: &mut Context,
        members: &Members,
        unfound: &Unfound,
        client_io: &ClientIo,
        queue: &mut WorkQueue,
    ) -> Result<(), StoreError> {
        self.batch.retain(|object| {
            queue.contains(object, &Work::TrimClones) && !unfound.contains(object)
                || client_io.has_uncommitted(object)
        });
        // Trimming a missing object would rebuild it without a recovery slot, so trimming waits for recovery.
        let mut missing = members.acting().flat_map(|(_, member)| member.missing.keys());
        let is_recovered = missing.all(|object| unfound.contains(object));
        if !self.batch.is_empty() || !is_recovered || !self.pace.allows_batch(cx) {
            return Ok(());
        }
        let removed = cx.pool.snaps.removed_count();
        if self.cursor.is_none() && std::mem::replace(&mut self.removed, removed) != removed {
            self.cursor = Some(Bytes::new());
        }
        let Some(from) = self.cursor.take() else { return Ok(()) };
        let limit = cx.env.options.scan_objects.max(1);
        let keys = cx.own.stored.disk.keys_in(Section::Cloned, &from, limit)?;
        self.cursor = keys.last().filter(|_| keys.len() == limit).map(|key| successor(key));
        self.pace.begin_batch(cx);
        for key in keys {
            let object = object_in(&key)?;
            if queue_trim_if_needed(cx, queue, &object) {
                self.batch.push(object);
            }
        }
        Ok(())
    }
}

/// Queues a trim if an object has a clone that no snapshot needs, and says whether it has.
///
/// The scheduler calls this too, after a write or a rebuild. A pass may have gone by the object while that write
/// was suspended, or while the primary was missing the object.
pub(super) fn queue_trim_if_needed(cx: &mut Context, queue: &mut WorkQueue, object: &ObjectId) -> bool {
    let has_unneeded = |info: &ObjectInfo| info.clones.iter().any(|clone| !clone.is_needed(&cx.pool.snaps));
    // An unreadable record counts as needing a trim, because starting the trim will have the record repaired.
    let is_needed =
        cx.own.stored.disk.record(object).map_or(true, |info| info.as_deref().is_some_and(has_unneeded));
    if is_needed {
        queue.push_back_once(object.clone(), Work::TrimClones);
    }
    is_needed
}

/// The record with only the clones that a snapshot needs, or `None` if it has no others.
pub(super) fn without_unneeded_clones(cx: &Context, info: &ObjectInfo) -> Option<ObjectInfo> {
    let mut trimmed = info.clone();
    trimmed.clones.retain(|clone| clone.is_needed(&cx.pool.snaps));
    (trimmed.clones.len() < info.clones.len()).then_some(trimmed)
}
