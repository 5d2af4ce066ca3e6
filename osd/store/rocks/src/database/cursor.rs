//! Walks a range of one column family, and can step over a block of format 1 whose blob is damaged.

use std::ops::Range;

use rocksdb::{DBRawIteratorWithThreadMode, ReadOptions, SnapshotWithThreadMode};
use spirula_store::StoreError;

use super::Database;
use crate::error::read_error;
use crate::family::{Db, Family};

pub type Snapshot<'a> = SnapshotWithThreadMode<'a, Db>;

/// No key reaches this one, since each starts with a letter or a pool's id.
pub const END: &[u8] = &[u8::MAX; 16];
/// Longer than any key of a block.
const MAX_KEY: usize = 16 << 10;

/// Where cursors read.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub database: &'a Database,
    pub family: Family,
    pub snapshot: Option<&'a Snapshot<'a>>,
    pub fills_cache: bool,
}

impl<'a> Source<'a> {
    /// For background work, which leaves the cache to clients.
    pub fn background(database: &'a Database, family: Family, snapshot: Option<&'a Snapshot<'a>>) -> Self {
        Self { database, family, snapshot, fills_cache: false }
    }

    fn raw(self, range: Range<&[u8]>) -> DBRawIteratorWithThreadMode<'a, Db> {
        let mut options = ReadOptions::default();
        options.set_iterate_lower_bound(range.start);
        options.set_iterate_upper_bound(range.end);
        options.fill_cache(self.fills_cache);
        self.snapshot.iter().for_each(|snapshot| options.set_snapshot(snapshot));
        let mut raw = self.database.db.raw_iterator_cf_opt(&self.database.family(self.family), options);
        raw.seek(range.start);
        raw
    }

    /// The cursor fails when it comes to anything that it cannot read.
    pub fn cursor(self, range: Range<&[u8]>) -> Result<Cursor<'a>, StoreError> {
        let raw = self.raw(range);
        raw.status().map_err(read_error).map(|()| Cursor { raw, search: None })
    }

    /// The cursor stops at a key whose blob it cannot read as at any other. Only taking that value fails.
    pub fn tolerant_cursor(self, range: Range<&[u8]>) -> Result<Cursor<'a>, StoreError> {
        let search = Search { source: self, rest: range.start.to_vec()..range.end.to_vec(), damaged: None };
        let mut cursor = Cursor { raw: self.raw(range), search: Some(search) };
        cursor.settle().map(|()| cursor)
    }
}

struct Search<'a> {
    source: Source<'a>,
    /// The keys that the cursor has not passed.
    rest: Range<Vec<u8>>,
    damaged: Option<Vec<u8>>,
}

impl Search<'_> {
    /// The first key of the rest. RocksDB does not name a key whose blob it cannot read, but it reads no blob outside
    /// an iterator's bounds, so the key is found by bisection. `None` if a table is at fault, and not a blob.
    fn first_key(&self) -> Option<Vec<u8>> {
        let is_before = |bound: &[u8]| {
            *self.rest.start < *bound && {
                let raw = self.source.raw(&self.rest.start..bound);
                raw.valid() || raw.status().is_err()
            }
        };
        let bytes = Vec::from_iter(1..=u8::MAX);
        let mut key = Vec::new();
        while !is_before(&successor(&key)) && key.len() < MAX_KEY {
            let next = bytes.partition_point(|byte| !is_before(&[&key[..], &[*byte]].concat()));
            key.push(next as u8);
        }
        // A damaged table fails every bound, and the search then ends at the start of the rest. Unlike a damaged blob,
        // it also fails the range just after that.
        let after = successor(&key);
        let is_passable = self.source.raw(&after..&successor(&after)).status().is_ok();
        (self.rest.contains(&key) && is_passable).then_some(key)
    }
}

/// The least key after this one.
pub fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

pub struct Cursor<'a> {
    raw: DBRawIteratorWithThreadMode<'a, Db>,
    search: Option<Search<'a>>,
}

impl Cursor<'_> {
    /// `None` at the end.
    pub fn key(&self) -> Option<&[u8]> {
        self.raw.key().or_else(|| self.search.as_ref()?.damaged.as_deref())
    }

    pub fn value(&self) -> Result<&[u8], StoreError> {
        self.raw.value().map_or_else(|| self.raw.status().map(|()| &[][..]).map_err(read_error), Ok)
    }

    pub fn next(&mut self) -> Result<(), StoreError> {
        let Some(search) = &mut self.search else {
            self.raw.next();
            return self.settle();
        };
        if let Some(damaged) = search.damaged.take() {
            return self.seek(&successor(&damaged));
        }
        search.rest.start = successor(self.raw.key().unwrap_or(END));
        self.raw.next();
        self.settle()
    }

    /// Moves forward to a key.
    pub fn seek(&mut self, key: &[u8]) -> Result<(), StoreError> {
        match &mut self.search {
            Some(search) => {
                (search.rest.start, search.damaged) = (key.min(&search.rest.end).to_vec(), None);
                self.raw = search.source.raw(&search.rest.start..&search.rest.end);
            }
            None => self.raw.seek(key),
        }
        self.settle()
    }

    fn settle(&mut self) -> Result<(), StoreError> {
        if self.raw.valid() {
            return Ok(());
        }
        self.raw.status().or_else(|error| match &mut self.search {
            Some(search) => {
                search.damaged = search.first_key();
                search.damaged.as_ref().map(drop).ok_or_else(|| read_error(error))
            }
            None => Err(read_error(error)),
        })
    }
}
