//! Finds where the views of one generation differ, so that what they share is read only once.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;
use spirula_ops::OmapPage;

use crate::message::{ChangePage, Part};
use crate::object_info::{Readers, Subject};
use crate::overlay::KeySpan;
use crate::shard::{BLOCK, block_name, block_named};
use crate::version::{Generation, Version, View};

/// The most keys whose values one read asks for.
pub(super) const KEYS_IN_A_READ: usize = 256;

/// The names of the blocks that a range of a shard crosses.
pub(super) fn block_span(range: &Range<u64>) -> KeySpan {
    let name = |index: u64| Bytes::copy_from_slice(&block_name(index.min(u32::MAX.into())));
    KeySpan { start: name(range.start / BLOCK), end: Some(name(range.end.div_ceil(BLOCK))) }
}

/// For each point, the blocks or keys that may differ from those of the next view.
#[derive(Default)]
pub(super) struct Differences(BTreeMap<Version, BTreeSet<Bytes>>);

impl Differences {
    /// Adds what several shards answered to one [`Part::Changes`]. Returns where the next one starts, if any is needed.
    pub fn add(&mut self, readers: &Readers, pages: Vec<ChangePage>) -> Option<Bytes> {
        let next = pages.iter().filter_map(|page| page.next.clone()).min();
        for (name, rows) in pages.into_iter().flat_map(|page| page.changes) {
            if next.as_ref().is_none_or(|next| name < next) {
                for point in rows.into_iter().filter_map(|row| readers.point_of(row)) {
                    self.0.entry(point).or_default().insert(name.clone());
                }
            }
        }
        next
    }

    /// The views before the base, from the newest back to the point `from`.
    pub fn keys(
        self,
        generation: Generation,
        readers: &Readers,
        from: Version,
    ) -> impl Iterator<Item = (View, Vec<Bytes>)> + use<> {
        let base = readers.base(generation);
        let views = self.0.into_iter().rev().map(move |(until, names)| (View { generation, until }, names));
        views
            .filter(move |(view, _)| *view != base && view.until >= from)
            .map(|(view, names)| (view, Vec::from_iter(names)))
    }

    /// As [`Self::keys`], with each block as the part of `within` that it holds.
    pub fn blocks(
        self,
        generation: Generation,
        readers: &Readers,
        from: Version,
        within: Range<u64>,
    ) -> impl Iterator<Item = (View, Vec<Range<u64>>)> + use<> {
        self.keys(generation, readers, from).map(move |(view, names)| {
            let starts = names.iter().filter_map(|name| block_named(name)).map(|index| index * BLOCK);
            let starts = starts.filter(|start| within.contains(start));
            (view, starts.map(|start| start..within.end.min(start + BLOCK)).collect())
        })
    }
}

/// Goes through the pages of [`Part::Changes`] for a span.
pub(super) struct ChangeQuery {
    subject: Subject,
    generation: Generation,
    limit: usize,
    /// What is left to ask for.
    span: Option<KeySpan>,
}

impl ChangeQuery {
    /// A generation with a single view has nothing to ask about. So release 1, which has no other, is never asked.
    pub fn new(
        subject: Subject,
        generation: Generation,
        readers: &Readers,
        span: KeySpan,
        limit: usize,
    ) -> Self {
        let views = readers.points.len() + usize::from(readers.is_live);
        Self { subject, generation, limit, span: (views > 1).then_some(span) }
    }

    pub fn part(&self) -> Option<Part> {
        let &Self { subject, generation, limit, .. } = self;
        Some(Part::Changes { subject, generation, span: self.span.clone()?, limit })
    }

    /// A faulty shard must not keep the query from ending, so a page that makes no progress is the last.
    pub fn advance(&mut self, next: Option<Bytes>) {
        let rest = self.span.take().zip(next).filter(|(span, next)| span.start < next);
        self.span = rest.map(|(span, start)| KeySpan { start, ..span });
    }
}

/// Pairs the first keys of a read with their values, as far as the answer goes, and removes them from `keys`.
pub(super) fn answered(keys: &mut &[Bytes], page: OmapPage) -> Vec<(Bytes, Option<Bytes>)> {
    let asked = &keys[..keys.len().min(KEYS_IN_A_READ)];
    let count = match page.entries.last().filter(|_| page.more) {
        Some((last, _)) => asked.partition_point(|key| key <= last).max(1),
        None => asked.len(),
    };
    let mut values = BTreeMap::from_iter(page.entries);
    let pairs = asked[..count].iter().map(|key| (key.clone(), values.remove(key))).collect();
    *keys = &keys[count..];
    pairs
}
