//! A shard's side of a salvage: it lists all that it knows, and then takes the new history.

use std::collections::BTreeMap;
use std::ops::Bound;

use spirula_osdmap::{Epoch, ObjectId};
use spirula_store::{Column, StoreError};

use super::{LastBackfill, Section, StoredShard, object_in, under};
use crate::format::Format;
use crate::holding::{Holding, Holdings, NewHistory, ObjectAt, Shortfall};
use crate::log::Tail;
use crate::object_info::ObjectSummary;
use crate::version::Version;

impl StoredShard {
    pub fn note_degraded_writes(&mut self, writes: &[(ObjectId, ObjectAt)]) -> Result<(), StoreError> {
        for (object, state) in writes {
            self.disk.put(Section::DegradedWrites, object.as_bytes(), state);
        }
        self.disk.flush()
    }

    pub fn forget_degraded_writes(&mut self) {
        self.disk.clear(Column::Log, under(&self.disk.keys.in_section(Section::DegradedWrites, &[])));
    }

    /// Keeps what the shard knows of absent objects, when its log is about to be replaced for a backfill. `valid` is
    /// its last entry that the PG's history is taken to have too. It only adds to the batch.
    pub(super) fn note_complete_as_of(&mut self, valid: Version, tail: &Tail) {
        // An entry that is too old to check may be a removal that was never committed. To trust it could cost the
        // last copy of a live object.
        let is_certain = valid == self.settled() && tail.eras.contains_key(&valid.epoch);
        if self.disk.format < Format::V2 || !self.disk.is_primary_capable() || !is_certain {
            return self.forget_complete_as_of();
        }
        if self.state.last_backfill == LastBackfill::Complete {
            self.state.complete_as_of = valid;
        }
        // The missing set goes with the log, and the objects in it must not be taken for removed ones.
        for (object, need) in self.missing.iter().filter(|_| self.state.complete_as_of != Version::ZERO) {
            let known = ObjectAt { as_of: valid, summary: *need };
            self.disk.put(Section::DegradedWrites, object.as_bytes(), &known);
        }
    }

    pub fn forget_complete_as_of(&mut self) {
        if std::mem::take(&mut self.state.complete_as_of) != Version::ZERO {
            self.forget_degraded_writes();
        }
    }

    pub fn holdings(&self, after: Option<&ObjectId>, limit: usize) -> Result<Holdings, StoreError> {
        // Each source gives more objects than the page takes, so none is left out before the page's end.
        let limit = limit.max(1);
        let mut objects: BTreeMap<ObjectId, Holding> = BTreeMap::new();
        for (object, object_info) in self.disk.records_after(after, limit.saturating_add(1))? {
            objects.entry(object).or_default().record = Some(object_info.into());
        }
        let from = after.map_or(&[][..], |after| after.as_bytes());
        for (key, state) in self.disk.section(Section::DegradedWrites, from, limit.saturating_add(2))? {
            objects.entry(object_in(&key)?).or_default().committed = state;
        }
        let missing = self.missing.range((after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
        for (object, _) in missing.take(limit.saturating_add(1)) {
            objects.entry(object.clone()).or_default().is_missing = true;
        }
        for entry in self.log.after(Version::ZERO).filter(|entry| entry.changes_object()) {
            let holding = objects.entry(entry.object.clone()).or_default();
            if entry.version > self.state.committed_to {
                holding.uncommitted.push(entry.for_shard(false));
            } else if entry.version > holding.committed.as_of {
                holding.committed = ObjectAt::after(entry);
            }
        }

        let mut objects = Vec::from_iter(objects.into_iter().filter(|(object, _)| Some(object) > after));
        let end = (objects.len() > limit).then(|| objects[limit - 1].0.clone());
        objects.truncate(limit);
        for (object, holding) in &mut objects {
            let earlier = holding.uncommitted.iter().filter_map(|entry| self.journal.before(entry.version));
            holding.earlier = earlier.collect();
            holding.committed = self.committed_state(object, holding);
        }
        Ok(Holdings { objects, end })
    }

    fn committed_state(&self, object: &ObjectId, holding: &Holding) -> ObjectAt {
        let mut known = (holding.uncommitted.iter().map(|entry| entry.before))
            .chain(self.missing.get(object).copied())
            .chain(holding.records().map(|object_info| object_info.summary()));
        if self.disk.is_primary_capable() && self.state.last_backfill.covers(object) {
            return ObjectAt { as_of: self.settled(), summary: known.next().unwrap_or_default() };
        }
        // Later writes may not have touched this shard, so it knows an object's state only as of that state's own
        // version.
        let vouch = |summary: ObjectSummary| ObjectAt { as_of: summary.version, summary };
        let committed = known.map(vouch).filter(|state| state.as_of <= self.state.committed_to);
        committed.chain([holding.committed]).max_by_key(|state| state.as_of).unwrap_or_default()
    }

    /// Returns how many entries it undid. Afterwards the shard needs no backfill, and lacks only its missing set.
    pub fn take_history(&mut self, history: NewHistory, interval: Epoch) -> Result<u64, StoreError> {
        let NewHistory { tail, dups, missing } = history;
        let mut undone = 0;
        for Shortfall { object, keep, .. } in &missing {
            undone += self.undo_object(object, *keep)?;
        }
        // No backfill follows, so a copy whose record cannot be read just now must not be taken for a broken one.
        self.missing.retain(|object, _| self.disk.record(object).is_ok());
        // The entries that are left roll forward only after the switch. A crash before it must find them
        // uncommitted, so that the next salvage has the same choice.
        self.replace_history(tail, dups);
        self.forget_complete_as_of();
        (self.state.last_backfill, self.state.started) = (LastBackfill::Complete, interval);
        // Only a damaged record names a later interval. No shard could reach that, so the PG would salvage for ever.
        self.state.pg_started = self.state.pg_started.min(interval);
        for Shortfall { object, need, .. } in missing {
            self.mark_missing(&object, need);
        }
        self.save()?;
        self.retry_lingering()?;
        Ok(undone)
    }

    /// Undoes the changes to the shard's copy, and leaves the entries in the log. The copy then differs from the log,
    /// so the object is missing.
    fn undo_object(&mut self, object: &ObjectId, keep: Version) -> Result<u64, StoreError> {
        let later = self.log.after(keep.max(self.settled())).filter(|entry| entry.object == *object);
        let later = Vec::from_iter(later.map(|entry| (entry.version, entry.after)));
        let Some(&(_, newest)) = later.last() else { return Ok(0) };
        let mut undone = 0;
        for (version, _) in later.into_iter().rev() {
            match self.undo(version) {
                Ok(restored) => undone += u64::from(restored),
                Err(error) => {
                    tracing::warn!(shard = %self.id(), %object, %error, "cannot undo a write, so the copy is dropped");
                    self.erase(object);
                }
            }
            self.mark_missing(object, newest);
            self.disk.flush()?;
        }
        Ok(undone)
    }
}
