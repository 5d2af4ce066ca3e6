//! An object as a request has changed it so far: a stored body, with the request's writes laid over it.

use std::ops::Range;

use bytes::Bytes;
use spirula_ops::OmapPage;

use super::{Shards, Unavailable};
use crate::code::{Extents, Piece};
use crate::object_info::{Body, TableKind, Tally};
use crate::overlay::{Layers, Overlay, PageQuery, next_start};
use crate::version::View;

/// How many keys a range removal is assumed to remove, when deciding whether to count an omap again.
const KEYS_IN_A_RANGE: usize = 16_384;

#[derive(Clone, Debug, Default)]
pub(super) struct Draft {
    /// Its views are the stored ones that the draft starts from. Its other fields include the request's writes.
    pub body: Body,
    /// The stored data is zeros from here on.
    pub stored_size: u64,
    pub extents: Extents,
    /// Indexed by [`TableKind`].
    pub updates: [Overlay; 3],
    pub truncated: bool,
}

impl Draft {
    pub fn of(body: Body) -> Self {
        let stored_size = if body.data == View::EMPTY { 0 } else { body.size };
        Self { body, stored_size, ..Self::default() }
    }

    pub fn put(&mut self, offset: u64, piece: Piece) {
        if piece.len() == 0 {
            return;
        }
        // Nothing of the old data survives, so there is nothing to read or to keep for undoing.
        if offset == 0 && piece.len() >= self.body.size {
            self.truncate(0);
        }
        self.body.size = self.body.size.max(offset + piece.len());
        self.extents.insert(offset, piece);
    }

    pub fn truncate(&mut self, size: u64) {
        if size == 0 {
            (self.body.data, self.stored_size, self.extents) = (View::EMPTY, 0, Extents::default());
        } else if size < self.body.size {
            self.extents.insert(size, Piece::Zeros(self.body.size - size));
            self.truncated = true;
        }
        self.body.size = size;
    }

    /// The range must lie within the object.
    pub fn read(&self, shards: &mut Shards, range: Range<u64>) -> Result<Bytes, Unavailable> {
        let len = range.end.saturating_sub(range.start) as usize;
        if len == 0 {
            return Ok(Bytes::new());
        }
        let pieces: Vec<(u64, Piece)> = self.extents.within(range.clone()).collect();
        let covered = pieces.iter().map(|(_, piece)| piece.len()).sum::<u64>() == len as u64;
        let stored = range.start..range.end.min(self.stored_size);
        let stored = if covered || stored.is_empty() {
            Bytes::new()
        } else {
            shards.object_bytes(self.body.data, stored)?
        };
        if pieces.is_empty() && stored.len() == len {
            return Ok(stored);
        }
        let mut bytes = Vec::from(stored);
        bytes.resize(len, 0);
        for (offset, piece) in pieces {
            let target = &mut bytes[(offset - range.start) as usize..][..piece.len() as usize];
            match piece {
                Piece::Data(data) => target.copy_from_slice(&data),
                Piece::Zeros(_) => target.fill(0),
            }
        }
        Ok(bytes.into())
    }

    pub fn set(&mut self, kind: TableKind, key: Bytes, value: Option<Bytes>) {
        let entries = &mut self.updates[kind as usize].entries;
        if value.is_none() && self.body.tables[kind as usize] == View::EMPTY {
            entries.remove(&key);
        } else {
            entries.insert(key, value);
        }
    }

    pub fn remove_range(&mut self, kind: TableKind, range: Range<Bytes>) {
        let updates = &mut self.updates[kind as usize];
        updates.remove_range(range);
        if self.body.tables[kind as usize] == View::EMPTY {
            updates.removed.clear();
        }
    }

    pub fn clear(&mut self, kind: TableKind) {
        self.body.tables[kind as usize] = View::EMPTY;
        self.updates[kind as usize] = Overlay::default();
        if kind == TableKind::Omap {
            self.body.omap_tally = Tally::default();
        }
    }

    /// Counts the omap's keys again, if the updates since the last count may have taken it across the threshold.
    pub fn tally_omap(&mut self, shards: &mut Shards, threshold: u64) -> Result<(), Unavailable> {
        let (updates, tally) = (&self.updates[TableKind::Omap as usize], &mut self.body.omap_tally);
        let changes = updates.entries.values().filter(|value| value.is_none() == tally.is_large).count();
        let changes =
            (changes + if tally.is_large { updates.removed.len() * KEYS_IN_A_RANGE } else { 0 }) as u64;
        tally.changes = tally.changes.saturating_add(changes);
        // The slack keeps an omap that hovers at the threshold from being counted on every write.
        if tally.changes <= tally.counted / 16
            || !tally.is_large && tally.counted.saturating_add(tally.changes) <= threshold
        {
            return Ok(());
        }
        let mut query =
            PageQuery { max_entries: KEYS_IN_A_RANGE, with_values: false, ..PageQuery::everything() };
        let mut counted = 0;
        while counted <= threshold {
            let page = self.page(shards, TableKind::Omap, &query)?;
            counted += page.entries.len() as u64;
            let Some(next) = next_start(&page) else { break };
            query.from = next;
        }
        self.body.omap_tally = Tally { counted, is_large: counted > threshold, changes: 0 };
        Ok(())
    }

    pub fn page(
        &self,
        shards: &mut Shards,
        kind: TableKind,
        query: &PageQuery,
    ) -> Result<OmapPage, Unavailable> {
        Layers(vec![&self.updates[kind as usize]])
            .page(query, |query| shards.page(self.body.table(kind), query))
    }

    /// Those of the keys that exist, sorted. `more` is set if their values are too large to return.
    pub fn values(
        &self,
        shards: &mut Shards,
        kind: TableKind,
        mut keys: Vec<Bytes>,
    ) -> Result<OmapPage, Unavailable> {
        keys.sort_unstable();
        keys.dedup();
        let updates = &self.updates[kind as usize];
        let (updated, stored): (Vec<_>, Vec<_>) =
            keys.into_iter().partition(|key| updates.get(key).is_some());
        let mut page = shards.values(self.body.table(kind), stored)?;
        page.entries
            .extend(updated.into_iter().filter_map(|key| Some((key.clone(), updates.get(&key)??.clone()))));
        page.entries.sort();
        Ok(page)
    }

    pub fn value(
        &self,
        shards: &mut Shards,
        kind: TableKind,
        key: &Bytes,
    ) -> Result<Option<Bytes>, Unavailable> {
        Ok(self.values(shards, kind, vec![key.clone()])?.entries.pop().map(|(_, value)| value))
    }
}
