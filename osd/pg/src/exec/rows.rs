//! Reads a part of a generation as the rows that a shard would store for it: the newest view as the live rows, and
//! a history row wherever an older view differs.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use spirula_osdmap::Shard;

use super::views::{ChangeQuery, Differences, KEYS_IN_A_READ, answered, block_span};
use super::{PushLimits, Shards, Unavailable};
use crate::code::{ShardRange, is_zero, shard_len};
use crate::object_info::{Readers, Table, TableKind};
use crate::overlay::{KeySpan, PageQuery, next_start};
use crate::shard::BLOCK;
use crate::version::{Generation, Version, View};

/// Some blocks of one view, for the shard at this place among those that were asked for.
pub(super) type Blocks = (usize, View, u64, Bytes);

/// Reads a window of the `targets`, with its history back to the point `from`.
pub(super) fn read_window(
    shards: &mut Shards,
    (generation, readers): (Generation, &Readers),
    (window, from): (Range<u64>, Version),
    (targets, limits): (&[Shard], PushLimits),
    mut take: impl FnMut(&mut Shards, Vec<Blocks>) -> Result<(), Unavailable>,
) -> Result<(), Unavailable> {
    let layout = shards.layout();
    let read = |shards: &mut Shards, view: View, ranges: &[Range<u64>]| {
        let parts = targets.iter().enumerate().flat_map(|(place, shard)| {
            let len = shard_len(layout, readers.size, *shard);
            ranges.iter().map(move |range| (place, (*shard, range.start..range.end.min(len))))
        });
        let (places, wanted): (Vec<usize>, Vec<ShardRange>) =
            parts.filter(|(_, (_, range))| !range.is_empty()).unzip();
        let parts = places.into_iter().zip(&wanted).zip(shards.data(view, &wanted)?);
        Ok(Vec::from_iter(parts.map(|((place, (_, range)), bytes)| (place, view, range.start, bytes))))
    };
    let mut base = read(shards, readers.base(generation), std::slice::from_ref(&window))?;
    let mut query = ChangeQuery::new(None, generation, readers, block_span(&window), limits.keys);
    let (mut differences, mut newer) = (Differences::default(), BTreeMap::new());
    while let Some(part) = query.part().filter(|_| !base.is_empty()) {
        query.advance(differences.add(readers, shards.block_changes(&part, targets)?));
    }
    for (place, view, offset, bytes) in &mut base {
        *view = View::live(generation);
        for at in (0..bytes.len()).step_by(BLOCK as usize) {
            newer
                .insert((*place, *offset + at as u64), bytes.slice(at..bytes.len().min(at + BLOCK as usize)));
        }
    }
    base.retain(|(.., bytes)| !is_zero(bytes));
    take(shards, base)?;
    for (view, ranges) in differences.blocks(generation, readers, from, window) {
        let mut older = read(shards, view, &ranges)?;
        older.retain(|(place, _, offset, bytes)| {
            newer.insert((*place, *offset), bytes.clone()).as_ref() != Some(bytes)
        });
        older.iter_mut().filter(|(.., bytes)| is_zero(bytes)).for_each(|(.., bytes)| *bytes = Bytes::new());
        take(shards, older)?;
    }
    Ok(())
}

/// The first keys of a span of a table.
pub(super) struct KeyPage {
    /// The keys that the page covers.
    pub span: KeySpan,
    /// Where the rest of the span that was asked for starts.
    pub next: Option<Bytes>,
    live: Table,
    entries: Vec<(Bytes, Bytes)>,
    differences: Differences,
}

impl KeyPage {
    pub fn read(
        shards: &mut Shards,
        (kind, generation, readers): (TableKind, Generation, &Readers),
        mut span: KeySpan,
        limits: PushLimits,
    ) -> Result<Self, Unavailable> {
        let (base, from) = (Table { kind, view: readers.base(generation) }, span.start.clone());
        let mut page = match span == KeySpan::single(from.clone()) {
            true => shards.values(base, vec![from])?,
            false => shards.page(base, &PageQuery { from, ..limits.first_page() })?,
        };
        let mut next = next_start(&page).filter(|next| span.contains(next));
        span.end = next.clone().or(span.end);
        let mut differences = Differences::default();
        if let Some(part) =
            ChangeQuery::new(Some(kind), generation, readers, span.clone(), limits.keys).part()
        {
            let cut = differences.add(readers, vec![shards.table_changes(part)?]);
            if cut.as_ref().is_some_and(|cut| *cut <= span.start || !span.contains(cut)) {
                return Err(Unavailable);
            }
            (next, span.end) = (cut.clone().or(next), cut.or(span.end));
        }
        page.entries.retain(|(key, _)| span.contains(key));
        let live = Table { kind, view: View::live(generation) };
        Ok(Self { span, next, live, entries: page.entries, differences })
    }

    /// Gives the page's rows, with its history back to the point `from`. A key has no value where a frozen view lacks it.
    pub fn rows(
        self,
        shards: &mut Shards,
        readers: &Readers,
        from: Version,
        mut take: impl FnMut(&mut Shards, Table, Vec<(Bytes, Option<Bytes>)>) -> Result<(), Unavailable>,
    ) -> Result<(), Unavailable> {
        take(shards, self.live, self.entries.into_iter().map(|(key, value)| (key, Some(value))).collect())?;
        for (view, keys) in self.differences.keys(self.live.view.generation, readers, from) {
            let (table, mut keys) = (Table { view, ..self.live }, &keys[..]);
            while !keys.is_empty() {
                let page = shards.values(table, keys.iter().take(KEYS_IN_A_READ).cloned().collect())?;
                take(shards, table, answered(&mut keys, page))?;
            }
        }
        Ok(())
    }
}
