//! A shard's stored omaps and xattrs: reading them through a view, and storing updates.

use bytes::{Bytes, BytesMut};
use spirula_ops::OmapPage;
use spirula_osdmap::ObjectId;
use spirula_store::{Batch, Change, Column, StoreError};

use super::disk::Disk;
use super::keys::{Rows, under};
use crate::change::TableChange;
use crate::object_info::Table;
use crate::overlay::{KeySpan, PageBuilder, PageQuery, next_start};
use crate::version::{Version, View};

/// A page of a table is gathered in buffers of this size, and not in one for each key.
const PAGE_BUFFER: usize = 32 << 10;
const COPIED_KEYS: usize = 4096;
const COPIED_BYTES: usize = 1 << 20;

/// A history row begins with one of these, since an empty value differs from none.
const ABSENT: u8 = b'-';
const PRESENT: u8 = b'+';

fn older_row(value: Option<&[u8]>) -> Bytes {
    value.map_or(Bytes::from_static(&[ABSENT]), |value| [&[PRESENT], value].concat().into())
}

fn older_value(row: &[u8]) -> Result<Option<&[u8]>, StoreError> {
    match row {
        [ABSENT] => Ok(None),
        [PRESENT, value @ ..] => Ok(Some(value)),
        _ => Err(StoreError::Damaged("an older value of an omap or xattr is unreadable".into())),
    }
}

/// Keys with their values at a point, and the key at which the list was cut short, if it was.
type Older = (Vec<(Bytes, Option<Bytes>)>, Option<Bytes>);

/// Takes the key and value of a row that is to be stored.
pub(super) type Sink<'a> = dyn FnMut(Vec<u8>, Bytes) -> Result<(), StoreError> + 'a;

impl Disk {
    fn rows_of(&self, object: &ObjectId, table: Table) -> Rows {
        self.keys.rows(object, Some(table.kind), table.view.generation)
    }

    pub fn value(&self, object: &ObjectId, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        if table.view == View::EMPTY {
            return Ok(None);
        }
        let rows = self.rows_of(object, table);
        if !table.view.is_live() {
            let mut found = None;
            self.scan(Column::Tables, &rows.older_from(key, table.view.until), |_, row| {
                found = Some(older_value(row)?.map(Bytes::copy_from_slice));
                Ok(false)
            })?;
            if let Some(value) = found {
                return Ok(value);
            }
        }
        self.store.get(Column::Tables, &rows.live(key))
    }

    pub fn page(&self, object: &ObjectId, table: Table, query: &PageQuery) -> Result<OmapPage, StoreError> {
        if table.view == View::EMPTY {
            return Ok(OmapPage::default());
        }
        let rows = self.rows_of(object, table);
        if table.view.is_live() {
            return self.live_page(&rows, query, None);
        }
        let mut builder = PageBuilder::new(query);
        let mut step = PageQuery { max_entries: query.max_entries.saturating_add(1), ..query.clone() };
        step.max_bytes = step.max_bytes.max(1);
        loop {
            let mut live = self.live_page(&rows, &step, None)?;
            let live_end = next_start(&live);
            let span = KeySpan { start: step.start().clone(), end: live_end.clone() };
            let (older, cut) = self.older(&rows, table.view.until, &span, &step)?;
            let next = cut.or(live_end);
            live.entries.retain(|(key, _)| {
                next.as_ref().is_none_or(|next| key < next)
                    && older.binary_search_by(|(held, _)| held.cmp(key)).is_err()
            });
            live.entries.extend(older.into_iter().filter_map(|(key, value)| Some((key, value?))));
            live.entries.sort();
            let has_space = live.entries.into_iter().all(|entry| builder.offer(|_| entry));
            match next {
                Some(next) if has_space => {
                    (step.from, step.max_entries) = (next, step.max_entries.saturating_mul(2))
                }
                _ => return Ok(builder.page),
            }
        }
    }

    fn live_page(&self, rows: &Rows, query: &PageQuery, end: Option<&[u8]>) -> Result<OmapPage, StoreError> {
        let (mut builder, mut buffer) = (PageBuilder::new(query), BytesMut::new());
        let end = end.map_or_else(|| under(&rows.live(&query.prefix)).end, |end| rows.live(end));
        self.scan(Column::Tables, &(rows.live(query.start())..end), |key, value| {
            Ok(builder.offer(|with_values| {
                let (key, value) = (rows.name_in_live(key), if with_values { value } else { &[] });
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
        Ok(builder.page)
    }

    /// The keys of a span that have changed since a point, within the prefix and the limits of a query.
    fn older(
        &self,
        rows: &Rows,
        point: Version,
        span: &KeySpan,
        query: &PageQuery,
    ) -> Result<Older, StoreError> {
        let ((mut older, mut cut), mut bytes): (Older, usize) = Default::default();
        self.scan(Column::Tables, &rows.older_in(span), |key, row| {
            let (name, at) = rows.parse_older(key)?;
            if !name.starts_with(&query.prefix) {
                return Ok(false);
            }
            if at < point || older.last().is_some_and(|(last, _)| *last == name) {
                return Ok(true);
            }
            if older.len() >= query.max_entries || bytes >= query.max_bytes {
                cut = Some(name);
                return Ok(false);
            }
            let value = older_value(row)?.map(|value| if query.with_values { value } else { &[] });
            bytes += name.len() + value.map_or(0, <[u8]>::len);
            older.push((name, value.map(Bytes::copy_from_slice)));
            Ok(true)
        })?;
        Ok((older, cut))
    }

    /// Stores values in a table. Those of a frozen view become history rows.
    pub fn put_values(
        &mut self,
        object: &ObjectId,
        table: Table,
        entries: impl IntoIterator<Item = (Bytes, Option<Bytes>)>,
    ) {
        let rows = self.rows_of(object, table);
        let change = |(key, value): (Bytes, Option<Bytes>)| match value {
            _ if !table.view.is_live() => {
                Change::Put(rows.older(&key, table.view.until), older_row(value.as_deref()))
            }
            Some(value) => Change::Put(rows.live(&key), value),
            None => Change::Delete(rows.live(&key)),
        };
        self.batch.extend(entries.into_iter().map(|entry| (Column::Tables, change(entry))));
    }

    /// The rows of [`Self::prepare_table`] must be stored first.
    pub fn apply_table(&mut self, object: &ObjectId, change: TableChange) {
        if change.is_in_place() {
            for (start, end) in change.updates.removed {
                let span = KeySpan { start, end: Some(end) };
                self.clear(Column::Tables, self.rows_of(object, change.table).live_in(&span));
            }
        }
        self.put_values(object, change.table, change.updates.entries);
    }

    /// Gives the rows that a change needs besides its own: a copy of its source if it begins a generation, and
    /// otherwise the old values of its keys, if clones read those from `point`. Storing any of them early is harmless,
    /// because no view then reads anything else than it did.
    pub(super) fn prepare_table(
        &self,
        object: &ObjectId,
        change: &TableChange,
        point: Option<Version>,
        sink: &mut Sink,
    ) -> Result<(), StoreError> {
        let rows = self.rows_of(object, change.table);
        let first =
            PageQuery { max_entries: COPIED_KEYS, max_bytes: COPIED_BYTES, ..PageQuery::everything() };
        if !change.is_in_place() {
            let mut from = Some(Bytes::new());
            while let Some(start) = from {
                let query = PageQuery { from: start, ..first.clone() };
                let page = self.page(object, Table { view: change.source, ..change.table }, &query)?;
                from = next_start(&page);
                let mut kept = page.entries.into_iter().filter(|(key, _)| change.updates.get(key).is_none());
                kept.try_for_each(|(key, value)| sink(rows.live(&key), value))?;
            }
            return Ok(());
        }
        let Some(point) = point else { return Ok(()) };
        for (start, end) in &change.updates.removed {
            let mut from = Some(start.clone());
            while let Some(start) = from {
                let page =
                    self.live_page(&rows, &PageQuery { from: start.clone(), ..first.clone() }, Some(end))?;
                let next = next_start(&page);
                let span = KeySpan { start, end: Some(next.clone().unwrap_or(end.clone())) };
                let (kept, cut) =
                    self.older(&rows, point, &span, &PageQuery { with_values: false, ..first.clone() })?;
                from = cut.or(next);
                for (key, value) in page.entries {
                    if from.as_ref().is_none_or(|from| key < from)
                        && kept.binary_search_by(|(held, _)| held.cmp(&key)).is_err()
                    {
                        sink(rows.older(&key, point), older_row(Some(&value)))?;
                    }
                }
            }
        }
        for (key, new) in &change.updates.entries {
            let old = self.store.get(Column::Tables, &rows.live(key))?;
            if old != *new && !self.has_any(Column::Tables, &rows.older_from(key, point))? {
                sink(rows.older(key, point), older_row(old.as_deref()))?;
            }
        }
        Ok(())
    }

    /// Stores the rows of [`Self::prepare_table`] a page at a time, and returns the last page for the caller's batch.
    pub(super) fn store_prepared(
        &self,
        object: &ObjectId,
        change: &TableChange,
        point: Option<Version>,
    ) -> Result<Batch, StoreError> {
        let (mut page, mut bytes) = (Batch::new(), 0);
        self.prepare_table(object, change, point, &mut |key, value| {
            bytes += key.len() + value.len();
            page.push((Column::Tables, Change::Put(key, value)));
            if bytes >= COPIED_BYTES {
                bytes = 0;
                self.store.write(std::mem::take(&mut page))?;
            }
            Ok(())
        })?;
        Ok(page)
    }
}
