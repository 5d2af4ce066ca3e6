//! The entries that a shard has applied but not yet rolled forward.
//!
//! Their updates to omap and xattrs are only here and in the log, so undoing them costs nothing. Reads lay
//! them over the stored tables.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use spirula_ops::OmapPage;
use spirula_osdmap::ObjectId;
use spirula_store::{Column, StoreError};

use super::disk::{Disk, decode};
use super::keys::{Section, under};
use crate::change::{ShardChange, TableChange};
use crate::format::{JournalHead, JournalRow};
use crate::object_info::{ObjectInfo, Table};
use crate::overlay::{Layers, PageQuery};
use crate::version::{Generation, Version};

/// A store with this much to spare copies a table without measuring it first.
const AMPLE_BYTES: u64 = 16 << 30;

/// What an entry changed. Its stored row also has the edits that restore the overwritten bytes.
#[derive(Clone, Debug)]
pub(crate) struct Pending {
    pub object: ObjectId,
    pub before: Option<Arc<ObjectInfo>>,
    pub after: Option<Arc<ObjectInfo>>,
    pub tables: Vec<TableChange>,
}

fn generations(record: &Option<Arc<ObjectInfo>>) -> BTreeMap<Generation, u64> {
    record.as_deref().map(ObjectInfo::data_generations).unwrap_or_default()
}

fn has_clones(record: &Option<Arc<ObjectInfo>>) -> bool {
    record.as_ref().is_some_and(|object_info| !object_info.clones.is_empty())
}

fn head_data(record: &Option<Arc<ObjectInfo>>) -> Generation {
    record.as_ref().and_then(|object_info| object_info.head).map_or(Generation::EMPTY, |head| head.data)
}

impl Pending {
    fn dropped_tables(&self) -> Vec<Table> {
        let tables =
            |record: &Option<Arc<ObjectInfo>>| record.as_deref().map(ObjectInfo::tables).unwrap_or_default();
        tables(&self.before).difference(&tables(&self.after)).copied().collect()
    }
}

/// Destroys the data that `from` points to and `to` does not.
fn drop_data(
    disk: &mut Disk,
    object: &ObjectId,
    from: &Option<Arc<ObjectInfo>>,
    to: &Option<Arc<ObjectInfo>>,
) {
    let (store, kept) = (disk.store.clone(), generations(to));
    for (generation, size) in
        generations(from).into_iter().filter(|(generation, _)| !kept.contains_key(generation))
    {
        disk.blocks(&*store, object, generation, size).destroy(&mut disk.batch);
    }
}

/// A log entry that is not yet committed and is not in the journal is *bare*: the shard has logged it without its
/// data.
#[derive(Default)]
pub(crate) struct Journal {
    /// By the entry's counter.
    pending: BTreeMap<u64, Pending>,
    /// Objects that failed to roll forward, which the primary has yet to be told of.
    pub stalled: Vec<ObjectId>,
    /// Objects whose entries wait only because the disk has no space to copy a table, each with the size of that
    /// copy.
    pub waiting_for_space: BTreeMap<ObjectId, u64>,
}

impl Journal {
    pub fn load(disk: &Disk) -> Result<Self, StoreError> {
        let rows = disk.section::<JournalHead>(Section::Pending, &[], usize::MAX)?;
        Ok(Self {
            pending: rows.into_iter().map(|(_, row)| (row.counter, row.pending)).collect(),
            ..Self::default()
        })
    }

    /// Adds a change to the batch, with all it takes to undo it. On an error it has added nothing.
    pub fn apply(
        &mut self,
        disk: &mut Disk,
        version: Version,
        object: &ObjectId,
        change: ShardChange,
    ) -> Result<(), StoreError> {
        let before = disk.record(object)?;
        let target = head_data(&change.object_info);
        let mut undo = Vec::new();
        if target != Generation::EMPTY && (target != change.source || !change.edits.is_empty()) {
            let (store, held) = (disk.store.clone(), generations(&before));
            let size_of = |generation| held.get(&generation).copied().unwrap_or(0);
            let source = disk.blocks(&*store, object, change.source, size_of(change.source));
            let mut edited = source.edit(&change.edits, held.contains_key(&target).then_some(&mut undo))?;
            if target != change.source {
                source.fill_in(&mut edited)?;
            }
            disk.blocks(&*store, object, target, size_of(target)).save(edited, &mut disk.batch);
        }
        disk.set_record(object, has_clones(&before), change.object_info.clone());
        let pending =
            Pending { object: object.clone(), before, after: change.object_info, tables: change.tables };
        let row = JournalRow { counter: version.counter, pending: Cow::Borrowed(&pending), undo };
        disk.put(Section::Pending, &version.counter.to_be_bytes(), &row);
        self.pending.insert(version.counter, pending);
        Ok(())
    }

    pub fn can_undo(&self, version: Version) -> bool {
        self.pending.contains_key(&version.counter)
    }

    /// Undoes the newest entry. It returns false if the entry is bare, and an error if the old bytes cannot be
    /// restored.
    pub fn undo(&mut self, disk: &mut Disk, version: Version) -> Result<bool, StoreError> {
        let Some(Pending { object, before, after, .. }) = self.pending.get(&version.counter) else {
            return Ok(false);
        };
        let (store, key) = (disk.store.clone(), version.counter.to_be_bytes());
        let stored = store.get(Column::Log, &disk.keys.in_section(Section::Pending, &key))?;
        let gone = || StoreError::Damaged(format!("the undo data of {version:?} is gone"));
        let JournalRow { undo, .. } = decode(&stored.ok_or_else(gone)?)?;
        let target = head_data(after);
        let size =
            [before, after].iter().filter_map(|record| generations(record).get(&target).copied()).max();
        let blocks = disk.blocks(&*store, object, target, size.unwrap_or(0));
        blocks.save(blocks.edit(&undo, None)?, &mut disk.batch);
        drop_data(disk, object, after, before);
        disk.set_record(object, has_clones(after), before.clone());
        disk.delete(Section::Pending, &key);
        self.pending.remove(&version.counter);
        Ok(true)
    }

    /// The record that undoing an entry would bring back.
    pub fn before(&self, version: Version) -> Option<Arc<ObjectInfo>> {
        self.pending.get(&version.counter)?.before.clone()
    }

    /// Whether rolling an entry forward reads tables, and so needs earlier entries flushed.
    pub fn reads_tables(&self, version: Version) -> bool {
        let scans = |change: &TableChange| match change.source {
            Generation::EMPTY => false,
            source => source != change.table.generation || !change.updates.removed.is_empty(),
        };
        let pending = self.pending.get(&version.counter);
        pending
            .is_some_and(|pending| pending.tables.iter().any(scans) || !pending.dropped_tables().is_empty())
    }

    /// Makes a committed entry final: its table updates are stored, and what it set aside is destroyed.
    ///
    /// If a table that it must copy cannot be read, the entry *lingers* in the journal, and so do the later entries
    /// of its object. They are not dropped, because this may be the only copy and the error may pass. An entry also
    /// lingers while the disk has no space for the copy.
    pub fn roll_forward(&mut self, disk: &mut Disk, counter: u64) -> Result<(), StoreError> {
        let Some(Pending { object, tables, .. }) = self.pending.get(&counter) else { return Ok(()) };
        if self.pending.range(..counter).any(|(_, earlier)| earlier.object == *object) {
            return Ok(());
        }
        let mut copies = tables.iter().filter(|change| change.source != change.table.generation);
        let stored = copies.clone().filter(|change| change.source != Generation::EMPTY);
        let spare = stored.clone().next().map_or(u64::MAX, |_| disk.store.spare_bytes());
        if spare < AMPLE_BYTES {
            let measure = || stored.map(|change| disk.copy_bytes(object, change)).sum();
            let bytes = self.waiting_for_space.get(object).copied().unwrap_or_else(measure);
            // Half of the spare space is left for compacting the copy, and for other writes meanwhile.
            if bytes > spare / 2 {
                if self.waiting_for_space.insert(object.clone(), bytes).is_none() {
                    tracing::warn!(shard = %disk.keys.id, %object, bytes, "no space yet to copy an omap for a snapshot");
                }
                return Ok(());
            }
        }
        self.waiting_for_space.remove(object);
        match copies.try_for_each(|change| disk.copy_table(object, change)) {
            Err(error @ (StoreError::Read(_) | StoreError::Damaged(_))) => {
                tracing::warn!(shard = %disk.keys.id, %object, %error, "cannot copy an omap or xattrs");
                self.stalled.push(object.clone());
                return Ok(());
            }
            copied => copied?,
        }
        let Some(pending) = self.pending.remove(&counter) else { return Ok(()) };
        let dropped = if disk.is_primary_capable() { pending.dropped_tables() } else { Vec::new() };
        for change in pending.tables {
            disk.apply_table(&pending.object, change);
        }
        for table in dropped {
            disk.clear(Column::Tables, under(&disk.keys.table(&pending.object, table)));
        }
        drop_data(disk, &pending.object, &pending.before, &pending.after);
        disk.delete(Section::Pending, &counter.to_be_bytes());
        Ok(())
    }

    /// Drops the table updates of objects that wait for space and have been removed since, clones and all. Otherwise
    /// the removal, which would make space, would wait behind a copy that nobody will read.
    pub fn skip_copies_of_removed(&mut self, settled: Version) {
        let mut removed = BTreeSet::new();
        for (_, pending) in self.pending.range_mut(..=settled.counter).rev() {
            if pending.after.is_none() && self.waiting_for_space.contains_key(&pending.object) {
                removed.insert(pending.object.clone());
            }
            if removed.contains(&pending.object) {
                pending.tables.clear();
            }
        }
    }

    /// The counters and objects of the entries that are committed, and have not rolled forward yet.
    pub fn lingering(&self, settled: Version) -> impl Iterator<Item = (u64, &ObjectId)> {
        self.pending.range(..=settled.counter).map(|(counter, pending)| (*counter, &pending.object))
    }

    /// Makes an object's entries bare, because the copy that they apply to is going.
    pub fn forget(&mut self, disk: &mut Disk, object: &ObjectId) {
        self.waiting_for_space.remove(object);
        for (counter, _) in self.pending.extract_if(.., |_, pending| pending.object == *object) {
            disk.delete(Section::Pending, &counter.to_be_bytes());
        }
    }

    /// The updates that a table has not stored yet, and the stored table that they go on.
    fn layers(&self, object: &ObjectId, mut table: Table) -> (Layers<'_>, Table) {
        let mut layers = Vec::new();
        for pending in self.pending.values().rev().filter(|pending| pending.object == *object) {
            if let Some(change) = pending.tables.iter().find(|change| change.table == table) {
                layers.push(&change.updates);
                table.generation = change.source;
            }
        }
        (Layers(layers), table)
    }

    pub fn page(
        &self,
        disk: &Disk,
        object: &ObjectId,
        table: Table,
        query: &PageQuery,
    ) -> Result<OmapPage, StoreError> {
        let (layers, stored) = self.layers(object, table);
        layers.page(query, |query| disk.page(object, stored, query))
    }

    /// Those of the keys that exist, with their values. It stops early once it has more than `max_bytes`.
    pub fn values(
        &self,
        disk: &Disk,
        object: &ObjectId,
        table: Table,
        keys: Vec<Bytes>,
        max_bytes: usize,
    ) -> Result<OmapPage, StoreError> {
        let (layers, stored) = self.layers(object, table);
        let (mut page, mut bytes) = (OmapPage::default(), 0);
        for key in keys {
            let value = match layers.get(&key) {
                Some(value) => value.cloned(),
                None => disk.value(object, stored, &key)?,
            };
            bytes += value.as_ref().map_or(0, Bytes::len);
            if bytes > max_bytes {
                page.more = true;
                break;
            }
            page.entries.extend(value.map(|value| (key, value)));
        }
        Ok(page)
    }
}
