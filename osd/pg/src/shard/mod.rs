//! One shard of a PG on this OSD: its log, its missing set, and the rules for changing them.

mod blocks;
mod damage;
mod disk;
mod history;
mod journal;
mod keys;
mod overwrite;
mod patch;
mod record_cache;
mod replica;
mod salvage;
mod serve;
mod snap_index;
mod state;
mod tables;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::sync::Arc;

use spirula_osdmap::{ClientId, ObjectId, Pool, ShardId};
use spirula_store::{Change, Column, Store, StoreError};

pub(crate) use blocks::BLOCK;
pub(crate) use damage::{Damage, Pass, ScrubRecord};
pub(crate) use disk::object_in;
pub(crate) use journal::Pending;
pub(crate) use keys::{Section, block_name, block_named, under};
pub(crate) use overwrite::SetAside;
pub(crate) use replica::Replica;
pub(crate) use snap_index::{parse_snap_key, snap_key};
pub(crate) use state::{LastBackfill, State};

use self::disk::{Disk, decode};
use self::journal::Journal;
use self::keys::{Keys, STATES};
use crate::Options;
use crate::change::ShardChange;
use crate::format::{ClientRow, Format, ShardRow, encode};
use crate::holding::ObjectAt;
use crate::log::{DupOps, Entry, Log, Tail};
use crate::object_info::ObjectSummary;
use crate::version::Version;

/// Every shard in a store.
pub(crate) fn list(store: &dyn Store) -> Result<Vec<ShardId>, StoreError> {
    let (range, mut ids) = (under(STATES), Vec::new());
    store.scan(Column::Log, &range.start[..]..&range.end[..], &mut |key, _| {
        ids.extend(Keys::parse_state(key));
        ControlFlow::Continue(())
    })?;
    Ok(ids)
}

/// Deletes a shard of a deleted pool. The map no longer says which hashes belong to the PG, so this deletes the
/// objects of that pool and shard with any hash.
pub(crate) fn destroy_orphan(store: &dyn Store, id: ShardId) -> Result<(), StoreError> {
    disk::destroy(store, &Keys { id, span: 0..=u32::MAX })
}

/// A shard as it is stored. Most methods only add to the disk's batch, and [`Self::save`] writes that.
pub(crate) struct StoredShard {
    pub disk: Disk,
    pub journal: Journal,
    /// Whether the store has this shard. It is false until the first save.
    pub exists: bool,
    pub state: State,
    pub log: Log,
    /// Objects that the log has and the shard does not, with what each should be.
    pub missing: BTreeMap<ObjectId, ObjectSummary>,
}

impl StoredShard {
    pub fn absent(store: Arc<dyn Store>, pool: &Pool, id: ShardId, format: Format) -> Self {
        let disk = Disk::new(store, pool, id, format);
        Self {
            disk,
            journal: Journal::default(),
            exists: false,
            state: State::default(),
            log: Log::default(),
            missing: BTreeMap::new(),
        }
    }

    pub fn load(store: Arc<dyn Store>, pool: &Pool, id: ShardId, format: Format) -> Result<Self, StoreError> {
        let mut shard = Self::absent(store, pool, id, format);
        let Some(stored) = shard.disk.store.get(Column::Log, &shard.disk.keys.state())? else {
            return Ok(shard);
        };
        let ShardRow { state, tail } = decode(&stored)?;
        let (state, tail) = (state.into_owned(), tail.into_owned());
        let clients = shard.disk.section::<ClientRow>(Section::DupOps, &[], usize::MAX)?;
        let clients = clients.into_iter().map(|(_, row)| (row.client, row.replies.into_owned())).collect();
        let mut log = Log::new(tail, DupOps { clients });
        for (_, entry) in shard.disk.section::<Entry>(Section::Entries, &[], usize::MAX)? {
            if entry.version <= log.head() {
                let (version, head) = (entry.version, log.head());
                return Err(StoreError::Damaged(format!("the log of {id} has {version:?} after {head:?}")));
            }
            log.push(entry);
        }
        for (key, need) in shard.disk.section(Section::Missing, &[], usize::MAX)? {
            shard.missing.insert(object_in(&key)?, need);
        }
        shard.disk.load_suspects()?;
        Ok(Self { journal: Journal::load(&shard.disk)?, exists: true, state, log, ..shard })
    }

    pub fn id(&self) -> ShardId {
        self.disk.keys.id
    }

    pub fn save(&mut self) -> Result<(), StoreError> {
        self.exists = true;
        let row = ShardRow { state: Cow::Borrowed(&self.state), tail: Cow::Borrowed(&self.log.tail) };
        let state = Change::Put(self.disk.keys.state(), encode(self.disk.format, &row));
        self.disk.batch.push((Column::Log, state));
        self.disk.flush()
    }

    pub fn destroy(&self) -> Result<(), StoreError> {
        if self.exists { disk::destroy(&*self.disk.store, &self.disk.keys) } else { Ok(()) }
    }

    /// The newest entry that can no longer be undone.
    pub fn settled(&self) -> Version {
        self.log.last_up_to(self.state.committed_to)
    }

    /// What an object should be, according to the log. Only a primary-capable shard that is fully backfilled can
    /// tell.
    pub fn summary(&mut self, object: &ObjectId) -> Result<ObjectSummary, StoreError> {
        match self.missing.get(object) {
            Some(need) => Ok(*need),
            None => {
                Ok(self.disk.record(object)?.map(|object_info| object_info.summary()).unwrap_or_default())
            }
        }
    }

    /// Adds an object to the missing set, unless it is beyond the backfill cursor. The backfill will find that one.
    pub fn mark_missing(&mut self, object: &ObjectId, need: ObjectSummary) {
        if self.state.last_backfill.covers(object) {
            self.disk.put(Section::Missing, object.as_bytes(), &need);
            self.missing.insert(object.clone(), need);
        }
    }

    pub fn mark_found(&mut self, object: &ObjectId) {
        if self.missing.remove(object).is_some() {
            self.disk.delete(Section::Missing, object.as_bytes());
        }
    }

    /// Throws away this shard's copy of an object.
    pub fn discard(&mut self, object: &ObjectId, need: ObjectSummary) {
        self.erase(object);
        self.mark_missing(object, need);
        if self.state.complete_as_of != Version::ZERO && !self.state.last_backfill.covers(object) {
            // This row says nothing, but without one a salvage would take the object for removed.
            self.disk.put(Section::DegradedWrites, object.as_bytes(), &ObjectAt::default());
        }
    }

    fn erase(&mut self, object: &ObjectId) {
        self.journal.forget(&mut self.disk, object);
        self.disk.wipe(object);
    }

    /// Whether the shard's copy of an object is as its log says.
    fn has_object(&self, object: &ObjectId) -> bool {
        self.state.last_backfill.covers(object) && !self.missing.contains_key(object)
    }

    /// Appends an entry, with its change if the shard has the object. An error leaves everything as it was.
    pub fn append(&mut self, entry: &Entry, change: Option<ShardChange>) -> Result<(), StoreError> {
        match change {
            Some(change) if self.has_object(&entry.object) => {
                self.journal.apply(&mut self.disk, entry.version, &entry.object, change)?
            }
            _ if entry.changes_object() => self.mark_missing(&entry.object, entry.after),
            _ => {}
        }
        assert!(
            !entry.changes_object()
                || !self.has_object(&entry.object)
                || self.journal.can_undo(entry.version),
            "{:?} changes a copy, and nothing can undo it",
            entry.version
        );
        self.disk.put(Section::Entries, &entry.version.counter.to_be_bytes(), entry);
        self.log.push(entry.clone());
        Ok(())
    }

    /// Undoes every entry after `base`, newest first, and returns how many were undone and how many of those
    /// left their object missing. Each is a batch of its own: they were never acknowledged, so a crash
    /// between two is harmless.
    pub fn undo_after(&mut self, base: Version) -> Result<(u64, u64), StoreError> {
        let (base, mut undone, mut bare) = (base.max(self.settled()), 0, 0);
        while let Some(entry) = self.log.pop_after(base) {
            let restored = self.undo(entry.version).unwrap_or_else(|error| {
                tracing::warn!(shard = %self.id(), object = %entry.object, %error, "cannot undo a write, so the object will be rebuilt");
                self.discard(&entry.object, entry.before);
                false
            });
            if entry.changes_object() && (!restored || self.missing.contains_key(&entry.object)) {
                self.mark_missing(&entry.object, entry.before);
                bare += 1;
            }
            self.disk.delete(Section::Entries, &entry.version.counter.to_be_bytes());
            self.disk.flush()?;
            undone += 1;
        }
        Ok((undone, bare))
    }

    /// Undoes one entry's change to the shard's copy, and leaves the log as it is.
    fn undo(&mut self, version: Version) -> Result<bool, StoreError> {
        let committed_to = self.state.committed_to;
        assert!(version > committed_to, "{version:?} is undone, though {committed_to:?} is committed");
        self.journal.undo(&mut self.disk, version)
    }

    /// Rolling forward destroys an entry's undo data, so it must never reach an entry that may still be undone.
    fn roll_entry_forward(&mut self, counter: u64) -> Result<(), StoreError> {
        let settled = self.settled();
        assert!(
            counter <= settled.counter,
            "entry {counter} rolls forward, and only {settled:?} is committed"
        );
        self.journal.roll_forward(&mut self.disk, counter)
    }

    /// Counts the entries up to a version as committed, and rolls them forward.
    pub fn roll_forward(&mut self, to: Version) -> Result<(), StoreError> {
        let entries = self.log.after(self.state.committed_to).map(|entry| entry.version);
        for version in entries.take_while(|version| *version <= to).collect::<Vec<_>>() {
            if self.disk.is_primary_capable()
                && self.journal.reads_tables(version)
                && self.disk.batch.iter().any(|(column, _)| *column == Column::Tables)
            {
                self.save()?;
            }
            self.state.committed_to = version;
            self.roll_entry_forward(version.counter)?;
        }
        self.state.committed_to = self.state.committed_to.max(to);
        Ok(())
    }

    /// The objects that have committed entries which could not roll forward, because a table cannot be read.
    pub fn lingering(&self) -> BTreeSet<ObjectId> {
        let objects = self.journal.lingering(self.settled()).map(|(_, object)| object);
        objects.filter(|object| !self.journal.waiting_for_space.contains_key(*object)).cloned().collect()
    }

    pub fn retry_lingering(&mut self) -> Result<(), StoreError> {
        self.journal.skip_copies_of_removed(self.settled());
        for counter in Vec::from_iter(self.journal.lingering(self.settled()).map(|(counter, _)| counter)) {
            self.roll_entry_forward(counter)?;
            self.disk.flush()?;
        }
        Ok(())
    }

    /// Trims the log up to a version, but never past `committed_to`. A shard that can never be the primary has no use
    /// for committed entries, and drops them all.
    pub fn trim(&mut self, to: Version, options: &Options) {
        let committed = self.state.committed_to;
        let to = if self.disk.is_primary_capable() { to.min(committed) } else { committed };
        let mut logged_replies = Vec::new();
        while let Some(entry) = self.log.trim_one(to) {
            assert!(entry.version <= committed, "{:?} is trimmed before it is committed", entry.version);
            self.disk.delete(Section::Entries, &entry.version.counter.to_be_bytes());
            logged_replies.extend(entry.logged_reply.map(|logged_reply| (entry.version, logged_reply)));
        }
        for client in self.log.dups.absorb(logged_replies, options, &mut self.log.tail.forgotten) {
            self.save_remembered(client);
        }
    }

    fn save_remembered(&mut self, client: ClientId) {
        match self.log.dups.clients.get(&client) {
            Some(replies) => self.disk.put(
                Section::DupOps,
                &client.0.to_be_bytes(),
                &ClientRow { client, replies: Cow::Borrowed(replies) },
            ),
            None => self.disk.delete(Section::DupOps, &client.0.to_be_bytes()),
        }
    }

    /// Replaces the shard's history with the PG's, so that it can be backfilled. Its objects stay, because many may
    /// still be right.
    pub fn restart_from(&mut self, valid: Version, tail: Tail, dups: DupOps) -> Result<(), StoreError> {
        self.undo_after(valid)?;
        self.roll_forward(valid)?;
        if self.exists {
            self.save()?;
        }
        self.note_complete_as_of(valid, &tail);
        self.replace_history(tail, dups);
        Ok(())
    }

    /// Only adds to the batch. Entries that are still in the journal stay there, and count as committed from now on.
    fn replace_history(&mut self, tail: Tail, dups: DupOps) {
        // The new history will use the counters after its tail, so the journal must not keep an entry with one of
        // them. There is such an entry only if an operator gave up the history that it was committed in.
        let clashing = self.journal.lingering(self.settled()).filter(|(at, _)| *at > tail.version.counter);
        for object in BTreeSet::from_iter(clashing.map(|(_, object)| object.clone())) {
            self.erase(&object);
        }
        for object in std::mem::take(&mut self.missing).into_keys() {
            // A missing object with no record may have blocks from a push that was cut short. Backfill scans only
            // records, so it would never remove them.
            if !matches!(self.disk.record(&object), Ok(Some(_))) {
                self.erase(&object);
            }
        }
        for section in [Section::Entries, Section::Missing, Section::DupOps] {
            self.disk.clear(Column::Log, under(&self.disk.keys.in_section(section, &[])));
        }
        self.state.last_backfill = LastBackfill::UpTo(None);
        self.state.committed_to = tail.version;
        self.log = Log::new(tail, dups);
        for client in self.log.dups.clients.keys().copied().collect::<Vec<_>>() {
            self.save_remembered(client);
        }
    }
}
