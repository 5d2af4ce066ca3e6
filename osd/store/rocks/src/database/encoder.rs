//! Turns changes into one of RocksDB's batches, for the format that the store has.

use std::cell::OnceCell;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rocksdb::{BoundColumnFamily, WriteBatch};
use spirula_store::{Column, StoreError};

use super::Database;
use super::changes::Op;
use crate::extents::rows::{self, Marks};
use crate::family::Family;
use crate::value::{Base, Value};

/// What the log puts before each batch.
const RECORD_HEADER: u64 = 7;

/// Its user holds [`Database::writers`] from its making to its end.
pub struct Encoder<'a> {
    database: &'a Database,
    handles: [OnceCell<Arc<BoundColumnFamily<'a>>>; Family::ALL.len()],
    batch: WriteBatch,
    marks: Marks,
    scratch: Vec<u8>,
}

impl<'a> Encoder<'a> {
    pub fn new(database: &'a Database, capacity: usize) -> Self {
        let (handles, marks, scratch) = Default::default();
        Self { database, handles, batch: WriteBatch::with_capacity_bytes(capacity), marks, scratch }
    }

    fn parts(&mut self, family: Family) -> (&mut WriteBatch, &Arc<BoundColumnFamily<'a>>) {
        (&mut self.batch, self.handles[family as usize].get_or_init(|| self.database.family(family)))
    }

    pub fn put(&mut self, family: Family, key: &[u8], value: &[u8]) {
        self.database.churn[family as usize].puts.fetch_add(1, Relaxed);
        let (batch, handle) = self.parts(family);
        batch.put_cf(handle, key, value);
    }

    pub fn delete(&mut self, family: Family, key: &[u8]) {
        self.database.churn[family as usize].deletes.fetch_add(1, Relaxed);
        let (batch, handle) = self.parts(family);
        batch.delete_cf(handle, key);
    }

    fn delete_range_in(&mut self, family: Family, range: &Range<Vec<u8>>) {
        self.database.churn[family as usize].range_deletes.fetch_add(1, Relaxed);
        let (batch, handle) = self.parts(family);
        batch.delete_range_cf(handle, &range.start, &range.end);
    }

    pub fn apply(&mut self, column: Column, op: &Op) {
        match op {
            Op::Set(key, value) => self.set(column, key, value.as_ref()),
            Op::DeleteRange(range) => self.delete_range(column, range),
        }
    }

    pub fn delete_range(&mut self, column: Column, range: &Range<Vec<u8>>) {
        if self.database.is_tagged(column) {
            self.delete_range_in(Family::Blocks, range);
            self.mark(|marks| marks.add_range(range));
        }
        if self.database.has_plain(column) {
            self.delete_range_in(Family::of(column), range);
        }
    }

    pub fn set(&mut self, column: Column, key: &[u8], value: Option<&Value>) {
        match (self.database.is_tagged(column), value) {
            (false, None) => self.delete(Family::of(column), key),
            (false, Some(Value { base: Base::Inline(bytes), .. })) => {
                self.put(Family::of(column), key, bytes)
            }
            (false, Some(_)) => unreachable!("only a block of format 2 is moved or patched"),
            (true, None) => {
                self.delete(Family::Blocks, key);
                self.forget_old_block(key);
            }
            (true, Some(value)) => {
                let mut encoded = std::mem::take(&mut self.scratch);
                encoded.clear();
                value.encode(&mut encoded);
                self.database.logged_block_bytes.fetch_add(value.held_bytes() as u64, Relaxed);
                if value.base == Base::Below {
                    let (batch, handle) = self.parts(Family::Blocks);
                    batch.merge_cf(handle, key, &encoded);
                } else {
                    self.put(Family::Blocks, key, &encoded);
                    self.forget_old_block(key);
                }
                self.scratch = encoded;
            }
        }
    }

    /// The key may have held a pointer, or a block of format 1. Finding out would take a read.
    fn forget_old_block(&mut self, key: &[u8]) {
        self.mark(|marks| marks.add_key(key));
        if self.database.has_plain(Column::Data) {
            self.delete(Family::Data, key);
        }
    }

    /// Has some owners' pointers counted again. With no extent file, nothing can be a pointer.
    pub fn mark(&mut self, add: impl FnOnce(&mut Marks)) {
        if self.database.extents.get().is_some_and(|extents| extents.has_files()) {
            add(&mut self.marks);
        }
    }

    pub fn write(mut self) -> Result<(), StoreError> {
        if let Some(extents) = self.database.extents.get().filter(|_| !self.marks.is_empty()) {
            let marks = std::mem::take(&mut self.marks);
            self.put(
                Family::Extents,
                &rows::marks_key(extents.next_marks.fetch_add(1, Relaxed)),
                marks.as_bytes(),
            );
        }
        if self.batch.is_empty() {
            return Ok(());
        }
        self.database.unsynced_bytes.fetch_add(RECORD_HEADER + self.batch.size_in_bytes() as u64, Relaxed);
        self.database.mutate(|db| db.write_opt(self.batch, &self.database.write_options))
    }
}
