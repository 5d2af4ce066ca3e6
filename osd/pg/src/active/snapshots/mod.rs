//! Snapshot trimming: it finds the clones that no snapshot needs any more, and owns the cursor of that search.
//!
//! `Active` calls [`SnapTrimmer::step`] with the other background work, which queues [`Work::TrimClones`] for a batch
//! of objects. When an object's turn comes, the scheduler logs the record that [`without_unneeded_clones`] gives.
//! Clones are made by the write that follows a snapshot, in `exec/proposal.rs`, and listed by snapshot in
//! `shard/snap_index.rs`.

use bytes::Bytes;
use spirula_osdmap::{ObjectId, Pool, Release, SnapId};
use spirula_store::StoreError;

use super::client_io::ClientIo;
use super::members::Members;
use super::pace::Pace;
use super::queue::{Work, WorkQueue};
use super::recovery::Unfound;
use crate::context::Context;
use crate::object_info::ObjectInfo;
use crate::overlay::successor;
use crate::shard::{Section, object_in, parse_snap_key, snap_key};

/// A running search, with the key that it goes on from.
enum Pass {
    /// Over the objects of the snapshots that have been removed.
    Removed(Bytes),
    /// Over all the objects that have clones, on a shard with no index by snapshot. Once the map allows it, this makes
    /// the index, which is complete if the pass began by then and has read every record.
    Cloned { from: Bytes, completes_index: bool },
}

/// It keeps no cursor on disk. A new interval, and each removal of a snapshot, starts a pass.
#[derive(Default)]
pub(super) struct SnapTrimmer {
    /// How many snapshots the pool had removed when the last pass began.
    removed: u64,
    /// Whether the index has been found complete, or a pass has set out to make it, in this interval.
    has_checked_index: bool,
    pass: Option<Pass>,
    /// The objects whose trims are queued or uncommitted. The next batch waits for them.
    batch: Vec<ObjectId>,
    pace: Pace,
}

impl SnapTrimmer {
    pub fn is_trimming(&self, pool: &Pool) -> bool {
        self.pass.is_some() || !self.batch.is_empty() || self.removed != pool.snaps.removed_count()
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
        let Some(pass) = self.pass.take().or_else(|| self.next_pass(cx)) else { return Ok(()) };
        self.pace.begin_batch(cx);
        self.pass = match pass {
            Pass::Removed(from) => self.visit_removed(cx, queue, &from)?,
            Pass::Cloned { from, completes_index } => self.visit_cloned(cx, queue, &from, completes_index)?,
        };
        cx.own.stored.disk.flush()
    }

    fn next_pass(&mut self, cx: &Context) -> Option<Pass> {
        let (removed, may_index) = (cx.pool.snaps.removed_count(), cx.env.map().requires(Release::V2));
        let has_removed = std::mem::replace(&mut self.removed, removed) != removed;
        let checks_index = may_index && !std::mem::replace(&mut self.has_checked_index, true);
        if !has_removed && !checks_index {
            None
        } else if cx.own.stored.disk.has_snap_index() {
            has_removed.then(|| Pass::Removed(Bytes::new()))
        } else {
            Some(Pass::Cloned { from: Bytes::new(), completes_index: may_index })
        }
    }

    fn visit_removed(
        &mut self,
        cx: &mut Context,
        queue: &mut WorkQueue,
        from: &[u8],
    ) -> Result<Option<Pass>, StoreError> {
        let (snaps, mut from) = (&cx.pool.clone().snaps, Bytes::copy_from_slice(from));
        for _ in 0..cx.env.options.scan_objects.max(1) {
            let Some(key) = cx.own.stored.disk.keys_in(Section::Snapshots, &from, 1)?.pop() else {
                return Ok(None);
            };
            let (snap, object) = parse_snap_key(&key)?;
            if !snaps.is_removed(snap) {
                let mut later = (snap.0..=snaps.seq.0).map(SnapId);
                let Some(next) = later.find(|snap| snaps.is_removed(*snap)) else { return Ok(None) };
                from = snap_key(next, &[]).into();
                continue;
            }
            from = successor(&key);
            cx.env.count("snap_index_visited");
            if queue_trim_if_needed(cx, queue, &object) {
                self.batch.push(object);
            } else {
                // A live snapshot still reads the clone, and its row will lead here when it is removed in turn.
                cx.env.count("snap_index_pruned");
                cx.own.stored.disk.unlist_from_snapshot(snap, &object);
            }
        }
        Ok(Some(Pass::Removed(from)))
    }

    fn visit_cloned(
        &mut self,
        cx: &mut Context,
        queue: &mut WorkQueue,
        from: &[u8],
        mut completes_index: bool,
    ) -> Result<Option<Pass>, StoreError> {
        let limit = cx.env.options.scan_objects.max(1);
        let keys = cx.own.stored.disk.keys_in(Section::Cloned, from, limit)?;
        for key in &keys {
            let (object, disk) = (object_in(key)?, &mut cx.own.stored.disk);
            match disk.record(&object) {
                Ok(Some(info)) if completes_index => {
                    cx.env.count("snap_index_built");
                    let snaps = info.clones.iter().flat_map(|clone| &clone.snaps);
                    snaps.for_each(|snap| disk.list_in_snapshot(*snap, &object));
                }
                Ok(_) => {}
                Err(_) => completes_index = false,
            }
            if queue_trim_if_needed(cx, queue, &object) {
                self.batch.push(object);
            }
        }
        let next = keys.last().filter(|_| keys.len() == limit).map(|key| successor(key));
        if next.is_none() && completes_index {
            cx.own.stored.disk.complete_snap_index();
        }
        Ok(next.map(|from| Pass::Cloned { from, completes_index }))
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
