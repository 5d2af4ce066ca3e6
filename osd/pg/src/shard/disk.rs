//! A shard's part of the store: its records, data and tables, and the batch that is being put together.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use spirula_ops::OmapPage;
use spirula_ops::limits::MAX_OBJECT_SIZE;
use spirula_osdmap::{Layout, ObjectId, Pool, ShardId};
use spirula_store::{Batch, Change, Column, Store, StoreError};

use super::blocks::Blocks;
use super::keys::{Keys, OBJECT_AT, Section, under};
use crate::change::TableChange;
use crate::code::shard_len;
use crate::format::{self, Format, Record, encode};
use crate::object_info::{ObjectInfo, Table};
use crate::overlay::{PageBuilder, PageQuery, next_start};
use crate::version::{Generation, Version};

const CACHED_RECORDS: usize = 256;
/// A page of a table is gathered in buffers of this size, and not in one for each key.
const PAGE_BUFFER: usize = 32 << 10;
const COPIED_KEYS: usize = 4096;
const COPIED_BYTES: usize = 1 << 20;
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
    records: BTreeMap<ObjectId, Option<Arc<ObjectInfo>>>,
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
            records: BTreeMap::new(),
        }
    }

    pub fn is_primary_capable(&self) -> bool {
        self.layout.is_primary_capable(self.keys.id.shard)
    }

    pub fn flush(&mut self) -> Result<(), StoreError> {
        if self.records.len() > CACHED_RECORDS {
            self.records.clear();
        }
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
        if let Some(record) = self.records.get(object) {
            return Ok(record.clone());
        }
        let stored = self.store.get(Column::Objects, &self.keys.object(object))?;
        let record = stored.map(|bytes| decode(&bytes).map(Arc::new)).transpose()?;
        if self.batch.is_empty() && self.records.len() > CACHED_RECORDS {
            self.records.clear();
        }
        self.records.insert(object.clone(), record.clone());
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
        self.records.insert(object.clone(), record);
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

    /// A generation of data, of an object of at most `size` bytes.
    pub fn blocks<'a>(
        &self,
        store: &'a dyn Store,
        object: &ObjectId,
        generation: Generation,
        size: u64,
    ) -> Blocks<'a> {
        let len = shard_len(self.layout, size.min(MAX_OBJECT_SIZE), self.keys.id.shard);
        Blocks { store, prefix: self.keys.data(object, generation), len }
    }

    pub fn value(&self, object: &ObjectId, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        if table.generation == Generation::EMPTY {
            return Ok(None);
        }
        let mut full = self.keys.table(object, table);
        full.extend_from_slice(key);
        self.store.get(Column::Tables, &full)
    }

    pub fn page(&self, object: &ObjectId, table: Table, query: &PageQuery) -> Result<OmapPage, StoreError> {
        let mut builder = PageBuilder::new(query);
        if table.generation != Generation::EMPTY {
            let base = self.keys.table(object, table);
            let range = [&base[..], query.start()].concat()..under(&[&base[..], &query.prefix].concat()).end;
            let mut buffer = BytesMut::new();
            self.scan(Column::Tables, &range, |key, value| {
                Ok(builder.offer(|with_values| {
                    let (key, value) = (&key[base.len()..], if with_values { value } else { &[] });
                    let len = key.len() + value.len();
                    if buffer.capacity() < len {
                        buffer = BytesMut::with_capacity(
                            len.saturating_mul(query.max_entries).min(PAGE_BUFFER).max(len),
                        );
                    }
                    let mut keep = |bytes| {
                        buffer.extend_from_slice(bytes);
                        buffer.split().freeze()
                    };
                    (keep(key), keep(value))
                }))
            })?;
        }
        Ok(builder.page)
    }

    pub fn put_value(&mut self, table: &[u8], key: &[u8], value: Option<Bytes>) {
        let key = [table, key].concat();
        self.batch.push((
            Column::Tables,
            match value {
                Some(value) => Change::Put(key, value),
                None => Change::Delete(key),
            },
        ));
    }

    /// A change from another generation must have been through [`Self::copy_table`].
    pub fn apply_table(&mut self, object: &ObjectId, change: TableChange) {
        let base = self.keys.table(object, change.table);
        if change.source == change.table.generation {
            for (start, end) in &change.updates.removed {
                self.clear(Column::Tables, [&base[..], start].concat()..[&base[..], end].concat());
            }
        }
        for (key, value) in change.updates.entries {
            self.put_value(&base, &key, value);
        }
    }

    /// The most that [`Self::copy_table`] would write. A read error is ignored here, because the copy will report it.
    pub fn copy_bytes(&self, object: &ObjectId, change: &TableChange) -> u64 {
        let source = self.keys.table(object, Table { generation: change.source, ..change.table });
        let mut bytes = 0;
        let _ = self.scan(Column::Tables, &under(&source), |key, value| {
            bytes += (key.len() + value.len()) as u64;
            Ok(true)
        });
        bytes
    }

    /// Copies a table to a new generation, with a batch for each page. That is safe, because nothing reads the copy
    /// until the entry has rolled forward, and after a crash it is made again.
    pub fn copy_table(&self, object: &ObjectId, change: &TableChange) -> Result<(), StoreError> {
        let (base, source) =
            (self.keys.table(object, change.table), Table { generation: change.source, ..change.table });
        let mut query =
            PageQuery { max_entries: COPIED_KEYS, max_bytes: COPIED_BYTES, ..PageQuery::everything() };
        loop {
            let page = self.page(object, source, &query)?;
            if page.entries.is_empty() {
                return Ok(());
            }
            let next = next_start(&page);
            let kept = page.entries.into_iter().filter(|(key, _)| change.updates.get(key).is_none());
            self.store.write(
                kept.map(|(key, value)| (Column::Tables, Change::Put([&base[..], &key].concat(), value)))
                    .collect(),
            )?;
            let Some(next) = next else { return Ok(()) };
            query.from = next;
        }
    }

    /// Deletes a range, also one that can no longer be read.
    pub fn clear(&mut self, column: Column, range: Range<Vec<u8>>) {
        let mut keys = Vec::new();
        let scanned = self.scan(column, &range, |key, _| {
            keys.push(key.to_vec());
            Ok(keys.len() <= MAX_POINT_DELETES)
        });
        if scanned.is_ok() && keys.len() <= MAX_POINT_DELETES {
            self.batch.extend(keys.into_iter().map(|key| (column, Change::Delete(key))));
        } else {
            self.batch.push((column, Change::DeleteRange(range)));
        }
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
