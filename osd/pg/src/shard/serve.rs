//! A shard's answers to reads, and what it does with the objects that recovery pushes to it.

use bytes::Bytes;
use spirula_ops::limits::{MAX_OBJECT_SIZE, MAX_REQUEST_DATA};
use spirula_osdmap::ObjectId;
use spirula_store::StoreError;

use super::{BLOCK, StoredShard};
use crate::message::{Part, Push, PushEnd, Read, Returned};
use crate::version::Version;

impl StoredShard {
    /// Only a copy with the expected stamp is read, so a decode never mixes versions.
    pub fn read(&mut self, Read { object, stamp, part }: Read) -> Result<Returned, StoreError> {
        if matches!(part, Part::Probe) {
            if self.lingering().contains(&object) {
                return Err(StoreError::Read("a damaged omap or xattr has not been copied".into()));
            }
            let is_suspect = self.disk.suspects.contains(&object);
            return Ok(Returned::Probed { record: self.disk.probe(&object)?, is_suspect });
        }
        let record = self.disk.record(&object)?;
        let Some(object_info) = record.filter(|object_info| self.disk.stamp_of(Some(object_info)) == stamp)
        else {
            return Ok(Returned::Stale);
        };
        Ok(match part {
            Part::Record | Part::Probe => Returned::Record(object_info),
            Part::Data { view, ranges } => {
                let total = ranges
                    .iter()
                    .fold(0, |total: u64, range| total.saturating_add(range.end.saturating_sub(range.start)));
                if total > MAX_REQUEST_DATA || ranges.iter().any(|range| range.end > MAX_OBJECT_SIZE) {
                    return Ok(Returned::Failed);
                }
                let blocks = self.disk.blocks(&*self.disk.store, &object, view, object_info.size_in(view));
                Returned::Data(
                    ranges.into_iter().map(|range| blocks.read(range)).collect::<Result<Vec<Bytes>, _>>()?,
                )
            }
            Part::Page { table, query } => {
                Returned::Page(self.journal.page(&self.disk, &object, table, &query)?)
            }
            Part::Changes { subject, generation, span, limit } => Returned::Changes(self.journal.changes(
                &self.disk,
                &object,
                (subject, generation),
                span,
                limit,
            )?),
            Part::Values { table, keys } => Returned::Page(self.journal.values(
                &self.disk,
                &object,
                table,
                keys,
                MAX_REQUEST_DATA as usize,
            )?),
        })
    }

    /// A primary that asks a stray for an older stamp than the stray's log has shows that the later entries were
    /// undone. Returns the last version to keep in that case.
    pub fn divergence(&self, object: &ObjectId, stamp: Version) -> Option<Version> {
        let mut kept = self.settled();
        for entry in self.log.after(kept) {
            if entry.object == *object && entry.changes_object() && entry.version > stamp {
                return Some(kept);
            }
            kept = entry.version;
        }
        None
    }

    pub fn accept(&mut self, push: Push) -> Result<(), StoreError> {
        let (object, store) = (&push.object, self.disk.store.clone());
        if let Some(need) = push.begin {
            self.discard(object, need);
        }
        // A missing object has no old blocks. Only a copy that is being repaired in place can have blocks where the
        // new bytes are zeros, and those must be deleted.
        let is_repair = !self.missing.contains_key(object);
        let size = if is_repair { MAX_OBJECT_SIZE } else { 0 };
        for clear in &push.clears {
            self.disk.clear_span(object, clear)?;
        }
        for (view, offset, bytes) in &push.data {
            let blocks = self.disk.blocks(&*store, object, *view, size);
            if view.is_live() {
                blocks.overwrite(*offset, bytes, &mut self.disk.batch);
                continue;
            }
            let record = if is_repair { self.disk.record(object).unwrap_or_default() } else { None };
            let readers = record.and_then(|record| record.generations(None).remove(&view.generation));
            blocks.overwrite_frozen(offset / BLOCK, bytes, readers.as_ref(), &mut self.disk.batch);
            self.disk.paths.insert(if is_repair { "history_repaired" } else { "history_pushed" });
        }
        for (table, entries) in push.tables {
            self.disk.put_values(object, table, entries.into_iter().map(|(key, value)| (key, Some(value))));
        }
        for (table, keys) in push.absent {
            self.disk.put_values(object, table, keys.into_iter().map(|key| (key, None)));
        }
        match push.end {
            PushEnd::More => {}
            PushEnd::Keep => self.mark_found(object),
            PushEnd::Record(object_info) => {
                self.disk.set_record(object, false, Some(object_info));
                self.mark_found(object);
            }
        }
        self.disk.flush()
    }

    /// Each missing object, with the stamp of the copy that the shard has instead. An unreadable copy counts as none.
    pub fn missing_stamps(&mut self) -> Vec<(ObjectId, Version)> {
        let mut stamps = Vec::new();
        for object in self.missing.keys() {
            let record = self.disk.record(object).unwrap_or_default();
            stamps.push((object.clone(), self.disk.stamp_of(record.as_deref())));
        }
        stamps
    }

    pub fn stamps_after(
        &self,
        after: Option<&ObjectId>,
        limit: usize,
    ) -> Result<Vec<(ObjectId, Version)>, StoreError> {
        let records = self.disk.records_after(after, limit)?;
        Ok(records
            .into_iter()
            .map(|(object, object_info)| (object, self.disk.stamp_of(Some(&object_info))))
            .collect())
    }
}
