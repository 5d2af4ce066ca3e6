//! Updates to a table that are not stored yet, and reads that see through them.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};

use bytes::Bytes;
use spirula_ops::OmapPage;

/// Changes to a table. The removed ranges apply first, and then the entries.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Overlay {
    /// Each range's start and its exclusive end. No two overlap or touch.
    pub removed: BTreeMap<Bytes, Bytes>,
    /// A key with no value is removed.
    pub entries: BTreeMap<Bytes, Option<Bytes>>,
}

impl Overlay {
    pub fn is_empty(&self) -> bool {
        self.removed.is_empty() && self.entries.is_empty()
    }

    pub fn len(&self) -> usize {
        self.removed.len() + self.entries.len()
    }

    pub fn remove_range(&mut self, Range { mut start, mut end }: Range<Bytes>) {
        if start >= end {
            return;
        }
        self.entries.extract_if(start.clone()..end.clone(), |_, _| true).for_each(drop);
        if let Some((earlier, _)) = self.range_at(&start).filter(|(_, until)| **until >= start) {
            start = earlier.clone();
        }
        for (_, until) in self.removed.extract_if(start.clone()..=end.clone(), |_, _| true) {
            end = end.max(until);
        }
        self.removed.insert(start, end);
    }

    /// The last range that starts at or before a key.
    fn range_at(&self, key: &[u8]) -> Option<(&Bytes, &Bytes)> {
        self.removed.range::<[u8], _>((Bound::Unbounded, Bound::Included(key))).next_back()
    }

    /// `None` if the overlay does not change the key, and `Some(None)` if it removes it.
    pub fn get(&self, key: &[u8]) -> Option<Option<&Bytes>> {
        let removed = || self.range_at(key).is_some_and(|(_, end)| *end > key);
        self.entries.get(key).map(Option::as_ref).or_else(|| removed().then_some(None))
    }
}

/// Asks for the first keys from `from` on.
#[derive(Clone, Debug)]
pub(crate) struct PageQuery {
    pub from: Bytes,
    pub prefix: Bytes,
    pub max_entries: usize,
    /// The page ends once it holds this much.
    pub max_bytes: usize,
    pub with_values: bool,
}

impl PageQuery {
    pub fn everything() -> Self {
        Self {
            from: Bytes::new(),
            prefix: Bytes::new(),
            max_entries: usize::MAX,
            max_bytes: usize::MAX,
            with_values: true,
        }
    }

    /// The least key that can match.
    pub fn start(&self) -> &Bytes {
        (&self.from).max(&self.prefix)
    }
}

/// The keys from `start` on, up to an exclusive end if there is one.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct KeySpan {
    pub start: Bytes,
    pub end: Option<Bytes>,
}

impl KeySpan {
    pub fn all() -> Self {
        Self::default()
    }

    pub fn single(key: Bytes) -> Self {
        Self { end: Some(successor(&key)), start: key }
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        self.start <= key && self.end.as_ref().is_none_or(|end| *end > key)
    }
}

/// The least key after this one.
pub(crate) fn successor(key: &[u8]) -> Bytes {
    [key, &[0]].concat().into()
}

/// Where the page after this one starts, if there is one.
pub(crate) fn next_start(page: &OmapPage) -> Option<Bytes> {
    page.entries.last().filter(|_| page.more).map(|(key, _)| successor(key))
}

/// Fills a page from entries that are offered in order.
pub(crate) struct PageBuilder<'a> {
    query: &'a PageQuery,
    bytes: usize,
    pub page: OmapPage,
}

impl<'a> PageBuilder<'a> {
    pub fn new(query: &'a PageQuery) -> Self {
        Self { query, bytes: 0, page: OmapPage::default() }
    }

    /// Returns false if the page was already full. The entry is then left out, and shows that there is another page.
    pub fn offer(&mut self, entry: impl FnOnce(bool) -> (Bytes, Bytes)) -> bool {
        self.page.more =
            self.page.entries.len() >= self.query.max_entries || self.bytes >= self.query.max_bytes;
        if !self.page.more {
            let (key, value) = entry(self.query.with_values);
            self.bytes += key.len() + value.len();
            self.page.entries.push((key, value));
        }
        !self.page.more
    }
}

/// Overlays, newest first.
pub(crate) struct Layers<'a>(pub Vec<&'a Overlay>);

impl Layers<'_> {
    pub fn get(&self, key: &[u8]) -> Option<Option<&Bytes>> {
        self.0.iter().find_map(|layer| layer.get(key))
    }

    /// A page of the table as it will be. `below` reads pages of it as it is.
    pub fn page<E>(
        &self,
        query: &PageQuery,
        mut below: impl FnMut(&PageQuery) -> Result<OmapPage, E>,
    ) -> Result<OmapPage, E> {
        if self.0.iter().all(|layer| layer.is_empty()) {
            return below(query);
        }
        let wanted = query.max_entries.saturating_add(1);
        let mut step = PageQuery { max_entries: wanted, ..query.clone() };
        let mut builder = PageBuilder::new(query);
        loop {
            let stored = below(&step)?;
            let next = next_start(&stored);
            let mut merged: BTreeMap<_, _> =
                stored.entries.into_iter().filter(|(key, _)| self.get(key).is_none()).collect();
            for layer in &self.0 {
                let keys = layer.entries.range(step.start().clone()..).map(|(key, _)| key);
                let keys = keys.take_while(|key| {
                    key.starts_with(&query.prefix) && next.as_ref().is_none_or(|next| *key < next)
                });
                merged
                    .extend(keys.filter_map(|key| Some((key.clone(), self.get(key)??.clone()))).take(wanted));
            }
            let mut entries = merged.into_iter();
            let free_space = entries
                .all(|(key, value)| builder.offer(|values| (key, if values { value } else { Bytes::new() })));
            match next {
                Some(next) if free_space => {
                    step = PageQuery { from: next, max_entries: step.max_entries.saturating_mul(2), ..step }
                }
                _ => return Ok(builder.page),
            }
        }
    }
}
