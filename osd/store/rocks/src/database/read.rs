//! Reads, which see the batches that wait, then the family `blocks`, and then the column's plain family.

use std::ops::{ControlFlow, Range};

use bytes::Bytes;
use parking_lot::RwLockReadGuard;
use rocksdb::{DBPinnableSlice, ReadOptions};
use spirula_store::{Column, KeyVisitor, StoreError, Visitor, stored_part};

use super::Database;
use super::changes::{Changes, after};
use super::cursor::{Cursor, Snapshot, Source};
use crate::error::read_error;
use crate::extents::{ExtentReader, Extents};
use crate::family::Family;
use crate::value::{Base, Value};

pub const WHOLE: Range<usize> = 0..usize::MAX;

pub struct Reader<'a> {
    database: &'a Database,
}

/// Where a column's values are, for the length of one read.
struct Places<'a> {
    is_tagged: bool,
    has_plain: bool,
    /// Keeps the format from being raised, after which blocks would leave the plain family.
    _format: Option<RwLockReadGuard<'a, ()>>,
}

/// What a scan has found under one key.
struct Found<'a> {
    queued: Option<Option<Value>>,
    tagged: Option<&'a Cursor<'a>>,
    plain: Option<&'a Cursor<'a>>,
}

impl Found<'_> {
    fn value(self) -> Result<Option<Value>, StoreError> {
        let plain = || Ok(self.plain.map(Cursor::value).transpose()?.map(copy));
        after(self.queued, || {
            let tagged = self.tagged.map(Cursor::value).transpose()?;
            after(tagged.map(|tagged| Some(Value::decode(tagged))), plain)
        })
    }
}

fn copy(plain: &[u8]) -> Value {
    Value::inline(Bytes::copy_from_slice(plain))
}

/// Shows the stored part of a span of a value that is not only patches.
pub fn show(
    value: &Value,
    span: &Range<usize>,
    extents: Option<&mut ExtentReader>,
    visit: &mut dyn FnMut(&[u8]),
) -> Result<(), StoreError> {
    match (&value.base, extents) {
        (Base::Inline(bytes), _) => value.show(bytes, span, visit),
        (Base::Extent(_), _) if value.covers(span) => value.show(&[], span, visit),
        (Base::Extent(pointer), Some(extents)) => {
            extents.read(*pointer, |base| value.show(base, span, visit))?
        }
        (Base::Extent(_) | Base::Below | Base::Lost, _) => {
            return Err(StoreError::Damaged("a block's bytes have been lost".into()));
        }
    }
    Ok(())
}

impl<'a> Reader<'a> {
    pub fn new(database: &'a Database) -> Self {
        Self { database }
    }

    fn places(&self, column: Column) -> Places<'a> {
        let database = self.database;
        let may_be_raised = column == Column::Data && !database.is_tagged(column);
        let format = may_be_raised.then(|| database.format.read());
        Places {
            is_tagged: database.is_tagged(column),
            has_plain: database.has_plain(column),
            _format: format,
        }
    }

    /// It must be made before any pointer is read, so that the pointer's file stays.
    fn extents(&self, places: &Places) -> Option<ExtentReader<'a>> {
        self.database.extents.get().filter(|_| places.is_tagged).map(Extents::reader)
    }

    fn get(
        &self,
        family: Family,
        key: &[u8],
        snapshot: Option<&Snapshot>,
    ) -> Result<Option<DBPinnableSlice<'a>>, StoreError> {
        let Database { db, read_options, .. } = self.database;
        let at_snapshot = snapshot.map(|snapshot| {
            let mut options = ReadOptions::default();
            options.set_snapshot(snapshot);
            options
        });
        let options = at_snapshot.as_ref().unwrap_or(read_options);
        db.get_pinned_cf_opt(&self.database.family(family), key, options).map_err(read_error)
    }

    /// A block of a store of format 2. Its base is never [`Base::Below`].
    pub fn value(&self, key: &[u8]) -> Result<Option<Value>, StoreError> {
        let has_plain = self.database.has_plain(Column::Data);
        let layers = self.database.queue.layers();
        let queued = layers.as_ref().and_then(|layers| layers.get(Column::Data, key));
        // An answer that is made of several parts needs all of them from one moment.
        let is_patched = matches!(queued, Some(Some(Value { base: Base::Below, .. })));
        let snapshot = (is_patched || has_plain).then(|| self.database.db.snapshot());
        drop(layers);
        let get = |family| self.get(family, key, snapshot.as_ref());
        let plain = || if has_plain { Ok(get(Family::Data)?.as_deref().map(copy)) } else { Ok(None) };
        after(queued, || after(get(Family::Blocks)?.map(|tagged| Some(Value::decode(&tagged))), plain))
    }

    pub fn peek(
        &self,
        column: Column,
        key: &[u8],
        span: &Range<usize>,
        visit: &mut dyn FnMut(&[u8]),
    ) -> Result<(), StoreError> {
        let places = self.places(column);
        let mut extents = self.extents(&places);
        let value = if places.is_tagged {
            self.value(key)?
        } else if let Some(queued) = self.database.queue.layers().and_then(|layers| layers.get(column, key)) {
            queued
        } else {
            self.get(Family::of(column), key, None)?.iter().for_each(|plain| visit(stored_part(plain, span)));
            None
        };
        value.map_or(Ok(()), |value| show(&value, span, extents.as_mut(), visit))
    }

    pub fn scan(&self, column: Column, range: Range<&[u8]>, visit: &mut Visitor) -> Result<(), StoreError> {
        let places = self.places(column);
        let mut extents = self.extents(&places);
        self.walk(column, &places, range, false, &mut |key, found| {
            if let Found { queued: None, tagged: None, plain: Some(plain) } = found {
                return Ok(visit(key, plain.value()?));
            }
            let mut flow = ControlFlow::Continue(());
            if let Some(value) = found.value()? {
                show(&value, &WHOLE, extents.as_mut(), &mut |bytes| flow = visit(key, bytes))?;
            }
            Ok(flow)
        })
    }

    pub fn scan_keys(
        &self,
        column: Column,
        range: Range<&[u8]>,
        visit: &mut KeyVisitor,
    ) -> Result<(), StoreError> {
        self.walk(column, &self.places(column), range, true, &mut |key, _| Ok(visit(key)))
    }

    /// Visits the keys that exist, in order.
    fn walk(
        &self,
        column: Column,
        places: &Places,
        range: Range<&[u8]>,
        only_keys: bool,
        visit: &mut impl FnMut(&[u8], Found) -> Result<ControlFlow<()>, StoreError>,
    ) -> Result<(), StoreError> {
        if range.is_empty() {
            return Ok(());
        }
        let database = self.database;
        let layers = database.queue.layers();
        let changes = layers.as_ref().map_or_else(Changes::default, |layers| layers.part(column, &range));
        let has_parts = !changes.is_empty() || places.is_tagged && places.has_plain;
        let snapshot = has_parts.then(|| database.db.snapshot());
        drop(layers);

        let fills_cache = column != Column::Log;
        let source = |family| Source { database, family, snapshot: snapshot.as_ref(), fills_cache };
        let tagged = places.is_tagged.then(|| source(Family::Blocks).cursor(range.clone())).transpose()?;
        // A damaged blob must not fail a scan that has no use for it.
        let plain = places.has_plain.then(|| match column {
            Column::Data if only_keys || !changes.is_empty() => source(Family::Data).tolerant_cursor(range),
            _ => source(Family::of(column)).cursor(range),
        });
        let mut cursors = [tagged, plain.transpose()?];
        let (mut queued, mut key) = (changes.entries.iter().peekable(), Vec::new());
        loop {
            let stored = cursors.iter().flatten().filter_map(Cursor::key);
            let Some(least) = stored.chain(queued.peek().map(|(key, _)| &key[..])).min() else {
                return Ok(());
            };
            least.clone_into(&mut key);
            let entry = queued.next_if(|(next, _)| **next == key).map(|(_, value)| value.clone());
            if let (None, Some(deleted)) = (&entry, changes.range_over(&key)) {
                for cursor in cursors.iter_mut().flatten() {
                    if cursor.key().is_some_and(|key| *key < *deleted.end) {
                        cursor.seek(&deleted.end)?;
                    }
                }
                continue;
            }
            let [tagged, plain] =
                cursors.each_ref().map(|it| it.as_ref().filter(|it| it.key() == Some(&key)));
            if entry != Some(None) && visit(&key, Found { queued: entry, tagged, plain })?.is_break() {
                return Ok(());
            }
            cursors.iter_mut().flatten().filter(|it| it.key() == Some(&key)).try_for_each(Cursor::next)?;
        }
    }
}
