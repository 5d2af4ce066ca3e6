//! Finds the clones that no snapshot needs any more.

use bytes::Bytes;
use spirula_osdmap::ObjectId;
use spirula_store::StoreError;

use super::queues::Work;
use super::recovery::Pace;
use super::scheduler::Scheduler;
use crate::context::Context;
use crate::overlay::successor;
use crate::shard::{Section, object_in};

/// It keeps nothing on disk. Each interval, and each removal, starts a pass over the objects that have clones.
#[derive(Default)]
pub(crate) struct Trimmer {
    /// The removals that the last pass began with.
    removed: u64,
    /// The key that a running pass goes on from.
    cursor: Option<Bytes>,
    batch: Vec<ObjectId>,
    pace: Pace,
}

impl Trimmer {
    pub fn is_trimming(&self, removed: u64) -> bool {
        self.cursor.is_some() || !self.batch.is_empty() || self.removed != removed
    }

    pub fn step(&mut self, cx: &mut Context, scheduler: &mut Scheduler) -> Result<(), StoreError> {
        let Some(service) = &scheduler.service else { return Ok(()) };
        let is_trim = |work: &Work| matches!(work, Work::Trim);
        self.batch.retain(|object| {
            let queued = scheduler.has_queued(object, is_trim) && !scheduler.unfound.contains(object);
            queued || service.pipeline.last_on(object) > service.pipeline.committed_to()
        });
        // Recovery comes first, and a trim would set it off without a reservation.
        let whole = scheduler
            .members
            .acting()
            .flat_map(|(_, member)| member.missing.keys())
            .all(|object| scheduler.unfound.contains(object));
        if !self.batch.is_empty() || !whole || !self.pace.allows_batch(cx) {
            return Ok(());
        }
        let removed = cx.pool.snaps.removed_count();
        if self.cursor.is_none() && std::mem::replace(&mut self.removed, removed) != removed {
            self.cursor = Some(Bytes::new());
        }
        let Some(from) = self.cursor.take() else { return Ok(()) };
        let limit = cx.env.options.scan_objects.max(1);
        let rows = cx.own.stored.disk.section::<()>(Section::Cloned, &from, limit)?;
        self.cursor = rows.last().filter(|_| rows.len() == limit).map(|(key, ())| successor(key));
        self.pace.begin_batch(cx);
        for (key, ()) in rows {
            let object = object_in(&key)?;
            if scheduler.trim_if_needed(cx, &object)? {
                self.batch.push(object);
            }
        }
        Ok(())
    }
}
