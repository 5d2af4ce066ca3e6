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
use spirula_store::{Batch, Column, StoreError};

use super::disk::{Disk, decode};
use super::history::{Dropped, dropped};
use super::keys::Section;
use super::overwrite::{Overwrite, SetAside};
use crate::change::{Edit, ShardChange, TableChange};
use crate::format::{Format, JournalHead, JournalRow};
use crate::message::ChangePage;
use crate::object_info::{ObjectInfo, Subject, Table, TableKind};
use crate::overlay::{KeySpan, Layers, PageQuery, next_start};
use crate::version::{Generation, Version, View};

/// A store with this much to spare copies a table without measuring it first.
const AMPLE_BYTES: u64 = 16 << 30;
/// The most history rows that one read lists, besides the rest of its last name's.
const MAX_CHANGES: usize = 16_384;

/// What an entry changed. Its stored row also has the edits that restore the overwritten bytes.
#[derive(Clone, Debug)]
pub(crate) struct Pending {
    pub object: ObjectId,
    pub before: Option<Arc<ObjectInfo>>,
    pub after: Option<Arc<ObjectInfo>>,
    pub tables: Vec<TableChange>,
    pub set_aside: SetAside,
}

fn has_clones(record: &Option<Arc<ObjectInfo>>) -> bool {
    record.as_ref().is_some_and(|object_info| !object_info.clones.is_empty())
}

fn head_data(record: &Option<Arc<ObjectInfo>>) -> View {
    record.as_ref().and_then(|object_info| object_info.head).map_or(View::EMPTY, |head| head.data)
}

fn size_in(record: &Option<Arc<ObjectInfo>>, view: View) -> u64 {
    record.as_ref().filter(|_| view != View::EMPTY).map_or(0, |object_info| object_info.size_in(view))
}

impl Pending {
    /// It is zero if the entry leaves the shard no copy, and then the entry wrote nothing there.
    fn version(&self) -> Version {
        self.after.as_ref().map_or(Version::ZERO, |after| after.version)
    }

    fn point(&self, subject: Subject, view: View) -> Option<Version> {
        self.after.as_ref()?.last_point(subject, view.generation)
    }

    fn change_to(&self, table: Table) -> Option<&TableChange> {
        let live = Table { view: View::live(table.view.generation), ..table };
        self.tables.iter().find(|change| change.table == live)
    }

    fn table_point(&self, change: &TableChange) -> Option<Version> {
        self.point(Some(change.table.kind), change.table.view)
    }

    /// Whether storing a change first copies its table, or keeps old values for clones.
    fn copies(&self, change: &TableChange) -> bool {
        change.source != View::EMPTY && (!change.is_in_place() || self.table_point(change).is_some())
    }

    fn dropped(&self, subjects: impl Iterator<Item = Subject>) -> Vec<Dropped> {
        subjects.flat_map(|subject| dropped(subject, self.before.as_deref(), self.after.as_deref())).collect()
    }

    /// Adds the entry's edits to the batch, and returns those that undo them.
    fn edit(&mut self, disk: &mut Disk, source: View, edits: &[Edit]) -> Result<Vec<Edit>, StoreError> {
        let (target, mut undo) = (head_data(&self.after), Vec::new());
        if target == View::EMPTY || target == source && edits.is_empty() {
            return Ok(undo);
        }
        let store = disk.store.clone();
        let blocks = disk.blocks(&*store, &self.object, source, size_in(&self.before, source));
        if target != source {
            let mut edited = blocks.edit(edits, None)?;
            blocks.fill_in(&mut edited)?;
            disk.blocks(&*store, &self.object, target, 0).save(edited, &mut disk.batch);
        } else if disk.format == Format::V1 {
            // Release 1 can undo only from the old bytes.
            blocks.save(blocks.edit(edits, Some(&mut undo))?, &mut disk.batch);
        } else {
            let overwrite = Overwrite { blocks, version: self.version(), point: self.point(None, target) };
            let mut done = overwrite.apply(edits, disk.shard_len(size_in(&self.after, target)))?;
            disk.batch.append(&mut done.batch);
            (self.set_aside, undo) = (done.set_aside, done.undo);
        }
        Ok(undo)
    }

    /// The most that rolling forward would copy. A read error is ignored here, because the copy will report it.
    fn copied_bytes(&self, disk: &Disk) -> u64 {
        let mut bytes = 0;
        for change in &self.tables {
            let _ = disk.prepare_table(&self.object, change, self.table_point(change), &mut |key, value| {
                bytes += (key.len() + value.len()) as u64;
                Ok(())
            });
        }
        bytes
    }

    /// Does all the reading that rolling forward takes. Returns the changes that go before the entry's own updates to
    /// tables, and those that go after them.
    fn prepare(&self, disk: &Disk) -> Result<(Batch, Batch), StoreError> {
        let mut copies = Batch::new();
        for change in self.tables.iter().filter(|change| self.copies(change)) {
            copies.extend(disk.store_prepared(&self.object, change, self.table_point(change))?);
        }
        Ok((copies, disk.deletions(&self.object, &self.dropped(disk.subjects()), self.version())?))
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
        let ShardChange { object_info: after, source, edits, tables } = change;
        let (before, set_aside) = (disk.record(object)?, SetAside::default());
        let mut pending = Pending { object: object.clone(), before, after, tables, set_aside };
        let undo = pending.edit(disk, source, &edits)?;
        disk.set_record(object, has_clones(&pending.before), pending.after.clone());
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
        let Some(pending) = self.pending.get(&version.counter) else { return Ok(false) };
        let Pending { object, before, after, set_aside, .. } = pending;
        let (store, key) = (disk.store.clone(), version.counter.to_be_bytes());
        let stored = store.get(Column::Log, &disk.keys.in_section(Section::Pending, &key))?;
        let gone = || StoreError::Damaged(format!("the undo data of {version:?} is gone"));
        let JournalRow { undo, .. } = decode(&stored.ok_or_else(gone)?)?;
        let target = head_data(after);
        let mut begun = dropped(None, after.as_deref(), before.as_deref());
        begun.retain(Dropped::is_whole);
        let mut deletions = disk.deletions(object, &begun, version)?;
        let blocks =
            disk.blocks(&*store, object, target, size_in(before, target).max(size_in(after, target)));
        let overwrite = Overwrite { blocks, version, point: pending.point(None, target) };
        overwrite.undo(set_aside, &undo, &mut disk.batch)?;
        disk.batch.append(&mut deletions);
        disk.paths.extend((!set_aside.for_undo.is_empty()).then_some("block_moved_back"));
        disk.paths.extend((!set_aside.for_clones.is_empty()).then_some("block_taken_from_history"));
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
        self.pending.get(&version.counter).is_some_and(|pending| {
            let scans = |change: &TableChange| {
                pending.copies(change) || change.source != View::EMPTY && !change.updates.removed.is_empty()
            };
            pending.tables.iter().any(scans)
                || !pending.dropped(TableKind::ALL.into_iter().map(Some)).is_empty()
        })
    }

    /// Makes a committed entry final: its table updates are stored, and what it set aside is destroyed.
    ///
    /// If a table that it must copy cannot be read, the entry *lingers* in the journal, and so do the later entries
    /// of its object. They are not dropped, because this may be the only copy and the error may pass. An entry also
    /// lingers while the disk has no space for the copy.
    pub fn roll_forward(&mut self, disk: &mut Disk, counter: u64) -> Result<(), StoreError> {
        let Some(pending @ Pending { object, .. }) = self.pending.get(&counter) else { return Ok(()) };
        if self.pending.range(..counter).any(|(_, earlier)| earlier.object == *object) {
            return Ok(());
        }
        let copies = pending.tables.iter().any(|change| pending.copies(change));
        let spare = if copies { disk.store.spare_bytes() } else { u64::MAX };
        if spare < AMPLE_BYTES {
            let bytes =
                self.waiting_for_space.get(object).copied().unwrap_or_else(|| pending.copied_bytes(disk));
            // Half of the spare space is left for compacting the copy, and for other writes meanwhile.
            if bytes > spare / 2 {
                if self.waiting_for_space.insert(object.clone(), bytes).is_none() {
                    tracing::warn!(shard = %disk.keys.id, %object, bytes, "no space yet to copy an omap for a snapshot");
                }
                return Ok(());
            }
        }
        self.waiting_for_space.remove(object);
        let (mut copies, mut deletions) = match pending.prepare(disk) {
            Err(error @ (StoreError::Read(_) | StoreError::Damaged(_))) => {
                tracing::warn!(shard = %disk.keys.id, %object, %error, "cannot read what a snapshot shares");
                self.stalled.push(object.clone());
                return Ok(());
            }
            prepared => prepared?,
        };
        let Some(pending) = self.pending.remove(&counter) else { return Ok(()) };
        if !pending.set_aside.for_undo.is_empty() {
            let store = disk.store.clone();
            let blocks = disk.blocks(&*store, &pending.object, head_data(&pending.after), 0);
            pending.set_aside.release(&blocks, pending.version(), &mut disk.batch);
        }
        disk.batch.append(&mut copies);
        for change in pending.tables {
            disk.apply_table(&pending.object, change);
        }
        disk.batch.append(&mut deletions);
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
            let Some(change) = pending.change_to(table) else { continue };
            if table.view.is_live() || pending.version() < table.view.until {
                layers.push(&change.updates);
                table.view = if change.is_in_place() { table.view } else { change.source };
            }
        }
        (Layers(layers), table)
    }

    /// The blocks or keys of a span that have history rows, or will have once the journal has rolled forward.
    pub fn changes(
        &self,
        disk: &Disk,
        object: &ObjectId,
        (subject, generation): (Subject, Generation),
        span: KeySpan,
        limit: usize,
    ) -> Result<ChangePage, StoreError> {
        let limit = limit.clamp(1, MAX_CHANGES);
        let mut page = disk.changes(&disk.keys.rows(object, subject, generation), span, limit)?;
        let Some(kind) = subject else { return Ok(page.finish()) };
        for pending in self.pending.values().filter(|pending| pending.object == *object) {
            let Some(change) = pending.change_to(Table { kind, view: View::live(generation) }) else {
                continue;
            };
            let Some(until) = pending.table_point(change) else { continue };
            let mut keys =
                change.updates.entries.range(page.span.start.clone()..).map(|(key, _)| key.clone());
            keys.by_ref().take(limit).for_each(|key| page.add(key, until));
            keys.take(1).for_each(|key| page.cut_at(key));
            for (start, end) in &change.updates.removed {
                let from = start.max(&page.span.start).clone();
                if from >= end || !page.span.contains(&from) {
                    continue;
                }
                let query =
                    PageQuery { from, max_entries: limit, with_values: false, ..PageQuery::everything() };
                let held =
                    self.page(disk, object, Table { kind, view: View { generation, until } }, &query)?;
                next_start(&held).into_iter().filter(|next| next < end).for_each(|next| page.cut_at(next));
                held.entries
                    .into_iter()
                    .filter(|(key, _)| key < end)
                    .for_each(|(key, _)| page.add(key, until));
            }
        }
        Ok(page.finish())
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
