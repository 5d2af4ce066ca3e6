//! A shard's part of the store: its records, and the batch that is being put together.

use std::collections::BTreeSet;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use bytes::Bytes;
use spirula_ops::limits::MAX_OBJECT_SIZE;
use spirula_osdmap::{Layout, ObjectId, Pool, ShardId};
use spirula_store::{Batch, Change, Column, Store, StoreError};

use super::blocks::Blocks;
use super::keys::{Keys, OBJECT_AT, Section, under};
use super::record_cache::RecordCache;
use crate::code::shard_len;
use crate::format::{self, Format, Record, encode};
use crate::object_info::{ObjectInfo, SUBJECTS, Subject};
use crate::version::{Version, View};

/// A range with more keys than this gets a range delete. Smaller ones do not, because that slows later reads.
const MAX_POINT_DELETES: usize = 1024;

pub(crate) fn decode<R: Record>(stored: &[u8]) -> Result<R, StoreError> {
    format::decode(stored)
        .map_err(|error| StoreError::Damaged(format!("a stored {} is unreadable: {error}", R::NAME)))
}

pub(crate) fn object_in(key: &[u8]) -> Result<ObjectId, StoreError> {
    ObjectId::from_bytes(key).map_err(|error| StoreError::Damaged(format!("a key is unreadable: {error}")))
}

/// Reads do not see the batch until it is flushed. Reads of objects' records do, through the cache.
pub(crate) struct Disk {
    pub layout: Layout,
    /// The version in which records are written. It follows the map.
    pub format: Format,
    pub keys: Keys,
    pub store: Arc<dyn Store>,
    pub batch: Batch,
    /// Copies that a write failed to read. The primary must look at each before it is written again.
    pub suspects: BTreeSet<ObjectId>,
    /// The rare paths that the shard has taken, until they are counted.
    pub paths: BTreeSet<&'static str>,
    records: RecordCache,
}

impl Disk {
    pub fn new(store: Arc<dyn Store>, pool: &Pool, id: ShardId, format: Format) -> Self {
        let keys = Keys { id, span: pool.span_of(id.pg) };
        Self {
            layout: pool.layout,
            format,
            keys,
            store,
            batch: Batch::new(),
            suspects: BTreeSet::new(),
            paths: BTreeSet::new(),
            records: RecordCache::default(),
        }
    }

    pub fn is_primary_capable(&self) -> bool {
        self.layout.is_primary_capable(self.keys.id.shard)
    }

    pub fn flush(&mut self) -> Result<(), StoreError> {
        self.records.shrink();
        if self.batch.is_empty() { Ok(()) } else { self.store.write(std::mem::take(&mut self.batch)) }
    }

    /// Visits keys for as long as the visitor returns true.
    pub fn scan(
        &self,
        column: Column,
        range: &Range<Vec<u8>>,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool, StoreError>,
    ) -> Result<(), StoreError> {
        let mut outcome = Ok(true);
        if range.start < range.end {
            self.store.scan(column, &range.start[..]..&range.end[..], &mut |key, value| {
                outcome = visit(key, value);
                if outcome == Ok(true) { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            })?;
        }
        outcome.map(drop)
    }

    /// As [`Self::scan`], but it reads no blocks.
    pub fn scan_keys(
        &self,
        column: Column,
        range: &Range<Vec<u8>>,
        mut visit: impl FnMut(&[u8]) -> Result<bool, StoreError>,
    ) -> Result<(), StoreError> {
        let mut outcome = Ok(true);
        if range.start < range.end {
            self.store.scan_keys(column, &range.start[..]..&range.end[..], &mut |key| {
                outcome = visit(key);
                if outcome == Ok(true) { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            })?;
        }
        outcome.map(drop)
    }

    pub fn has_any(&self, column: Column, range: &Range<Vec<u8>>) -> Result<bool, StoreError> {
        let mut found = false;
        self.scan_keys(column, range, |_| {
            found = true;
            Ok(false)
        })?;
        Ok(found)
    }

    pub fn put(&mut self, section: Section, key: &[u8], record: &impl Record) {
        let value = encode(self.format, record);
        self.batch.push((Column::Log, Change::Put(self.keys.in_section(section, key), value)));
    }

    /// Adds an object to a section that only lists objects.
    pub fn list_in(&mut self, section: Section, object: &ObjectId) {
        let key = self.keys.in_section(section, object.as_bytes());
        self.batch.push((Column::Log, Change::Put(key, Bytes::new())));
    }

    pub fn delete(&mut self, section: Section, key: &[u8]) {
        self.batch.push((Column::Log, Change::Delete(self.keys.in_section(section, key))));
    }

    /// Up to `limit` of a section's keys and records, from the key `from` on.
    pub fn section<R: Record>(
        &self,
        section: Section,
        from: &[u8],
        limit: usize,
    ) -> Result<Vec<(Vec<u8>, R)>, StoreError> {
        self.rows(section, from, limit, |key, value| Ok((key.to_vec(), decode(value)?)))
    }

    /// As [`Self::section`], for a section that only lists objects.
    pub fn keys_in(&self, section: Section, from: &[u8], limit: usize) -> Result<Vec<Vec<u8>>, StoreError> {
        self.rows(section, from, limit, |key, _| Ok(key.to_vec()))
    }

    fn rows<T>(
        &self,
        section: Section,
        from: &[u8],
        limit: usize,
        read: impl Fn(&[u8], &[u8]) -> Result<T, StoreError>,
    ) -> Result<Vec<T>, StoreError> {
        let all = under(&self.keys.in_section(section, &[]));
        let mut rows = Vec::new();
        self.scan(Column::Log, &(self.keys.in_section(section, from)..all.end), |key, value| {
            rows.push(read(&key[all.start.len()..], value)?);
            Ok(rows.len() < limit)
        })?;
        Ok(rows)
    }

    pub fn record(&mut self, object: &ObjectId) -> Result<Option<Arc<ObjectInfo>>, StoreError> {
        if self.batch.is_empty() {
            self.records.shrink();
        }
        if let Some(record) = self.records.get(object) {
            return Ok(record);
        }
        let stored = self.store.get(Column::Objects, &self.keys.object(object))?;
        let record = stored.map(|bytes| decode(&bytes).map(Arc::new)).transpose()?;
        self.records.insert(object, record.clone());
        Ok(record)
    }

    /// Reads the record from the store, and not from the cache. The copy stops being a suspect, because the primary
    /// is now scrubbing it.
    pub fn probe(&mut self, object: &ObjectId) -> Result<Option<Arc<ObjectInfo>>, StoreError> {
        self.clear_suspect(object);
        self.flush()?;
        self.records.remove(object);
        self.record(object)
    }

    pub fn stamp_of(&self, record: Option<&ObjectInfo>) -> Version {
        record.map_or(Version::ZERO, |object_info| object_info.stamp(self.layout, self.keys.id.shard))
    }

    pub fn set_record(&mut self, object: &ObjectId, had_clones: bool, record: Option<Arc<ObjectInfo>>) {
        self.index_clones(object, had_clones, record.as_deref());
        let key = self.keys.object(object);
        self.batch.push((
            Column::Objects,
            match &record {
                Some(object_info) => Change::Put(key, encode(self.format, &**object_info)),
                None => Change::Delete(key),
            },
        ));
        match (had_clones, record.as_ref().is_some_and(|object_info| !object_info.clones.is_empty())) {
            _ if !self.is_primary_capable() => {}
            (false, true) => self.list_in(Section::Cloned, object),
            (true, false) => self.delete(Section::Cloned, object.as_bytes()),
            _ => {}
        }
        self.records.insert(object, record);
    }

    pub fn records_after(
        &self,
        after: Option<&ObjectId>,
        limit: usize,
    ) -> Result<Vec<(ObjectId, ObjectInfo)>, StoreError> {
        let mut records = Vec::new();
        self.scan(Column::Objects, &self.keys.objects_after(after), |key, value| {
            records.push((object_in(&key[OBJECT_AT..])?, decode(value)?));
            Ok(records.len() < limit)
        })?;
        Ok(records)
    }

    /// A view of the data of an object of at most `size` bytes.
    pub fn blocks<'a>(&self, store: &'a dyn Store, object: &ObjectId, view: View, size: u64) -> Blocks<'a> {
        let rows = self.keys.rows(object, None, view.generation);
        Blocks { store, rows, until: view.until, len: self.shard_len(size) }
    }

    pub fn shard_len(&self, size: u64) -> u64 {
        shard_len(self.layout, size.min(MAX_OBJECT_SIZE), self.keys.id.shard)
    }

    /// What this shard stores generations of.
    pub fn subjects(&self) -> impl Iterator<Item = Subject> + use<> {
        SUBJECTS.into_iter().take(if self.is_primary_capable() { SUBJECTS.len() } else { 1 })
    }

    /// The changes that delete a range, also one that can no longer be read.
    pub fn clearing(&self, column: Column, range: Range<Vec<u8>>) -> Batch {
        let mut batch = Batch::new();
        let scanned = self.scan_keys(column, &range, |key| {
            batch.push((column, Change::Delete(key.to_vec())));
            Ok(batch.len() <= MAX_POINT_DELETES)
        });
        if scanned.is_ok() && batch.len() <= MAX_POINT_DELETES {
            batch
        } else {
            vec![(column, Change::DeleteRange(range))]
        }
    }

    pub fn clear(&mut self, column: Column, range: Range<Vec<u8>>) {
        self.batch.append(&mut self.clearing(column, range));
    }

    /// Deletes every trace of an object, whatever its record says.
    pub fn wipe(&mut self, object: &ObjectId) {
        self.set_record(object, true, None);
        self.clear_suspect(object);
        for column in [Column::Data, Column::Tables] {
            self.clear(column, under(&self.keys.object(object)));
        }
    }
}

/// Deletes a whole shard in one batch, so that no crash leaves a part of it looking whole.
pub(crate) fn destroy(store: &dyn Store, keys: &Keys) -> Result<(), StoreError> {
    let objects = [Column::Objects, Column::Data, Column::Tables]
        .map(|column| (column, Change::DeleteRange(keys.objects_after(None))));
    let log = [Change::Delete(keys.state()), Change::DeleteRange(keys.sections())]
        .map(|change| (Column::Log, change));
    store.write(log.into_iter().chain(objects).collect())
}
