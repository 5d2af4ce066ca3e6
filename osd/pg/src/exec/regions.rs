//! A set of blocks and keys in an object's generations, such as those that a copy has yet to send.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use spirula_ops::limits::MAX_OBJECT_SIZE;

use crate::log::ChangedPart;
use crate::object_info::Subject;
use crate::overlay::KeySpan;
use crate::shard::BLOCK;
use crate::version::Generation;

/// A span of one generation. For data its keys are the indexes of blocks, big-endian.
pub(super) struct Region {
    pub subject: Subject,
    pub generation: Generation,
    pub span: KeySpan,
}

impl Region {
    pub fn of_blocks(generation: Generation, blocks: Range<u64>) -> Self {
        let key = |index: u64| Bytes::copy_from_slice(&index.min(MAX_OBJECT_SIZE / BLOCK).to_be_bytes());
        let span = KeySpan { start: key(blocks.start), end: Some(key(blocks.end)) };
        Self { subject: None, generation, span }
    }

    /// The indexes of the blocks in a region of data.
    pub fn blocks(&self) -> Range<u64> {
        let index = |key: &Bytes| key.first_chunk().map_or(0, |index| u64::from_be_bytes(*index));
        index(&self.span.start)..self.span.end.as_ref().map_or(0, index)
    }
}

type Start = (Subject, Generation, Bytes);

/// The end of each region, by its start. No two overlap or touch.
#[derive(Default)]
pub(super) struct Regions(BTreeMap<Start, Option<Bytes>>);

impl Regions {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, part: &ChangedPart) {
        let ChangedPart { subject, generation, .. } = *part;
        match subject {
            None => part.blocks.iter().for_each(|it| self.insert(Region::of_blocks(generation, it.clone()))),
            Some(_) => part.key_spans().for_each(|span| self.insert(Region { subject, generation, span })),
        }
    }

    /// The region that a start lies in, or at the end of.
    fn reaching(&self, at: &Start) -> Option<(&Start, &Option<Bytes>)> {
        self.0.range(..=at).next_back().filter(|((subject, generation, _), end)| {
            (*subject, *generation) == (at.0, at.1) && end.as_ref().is_none_or(|end| *end >= at.2)
        })
    }

    pub fn insert(&mut self, Region { subject, generation, span: KeySpan { start, mut end } }: Region) {
        if end.as_ref().is_some_and(|end| *end <= start) {
            return;
        }
        let start = (subject, generation, start);
        let start = self.reaching(&start).map_or(start, |(earlier, _)| earlier.clone());
        while let Some((next, _)) = self.0.range(&start..).next()
            && (next.0, next.1) == (subject, generation)
            && end.as_ref().is_none_or(|end| *end >= next.2)
        {
            let until = self.0.remove(&next.clone()).flatten();
            end = end.zip(until).map(|(end, until)| end.max(until));
        }
        self.0.insert(start, end);
    }

    pub fn covers(&self, Region { subject, generation, span }: &Region) -> bool {
        self.reaching(&(*subject, *generation, span.start.clone()))
            .is_some_and(|(_, end)| end.is_none() || span.end.is_some() && span.end <= *end)
    }

    pub fn pop_first(&mut self) -> Option<Region> {
        let ((subject, generation, start), end) = self.0.pop_first()?;
        Some(Region { subject, generation, span: KeySpan { start, end } })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn regions_that_touch_are_joined_within_a_generation_and_never_across_two() {
        let (mut regions, [old, new]) = (Regions::default(), [Generation::EMPTY, Generation::NEW]);
        for (generation, blocks) in [(old, 5..6), (new, 0..3), (old, 1..2), (old, 8..9), (old, 2..7)] {
            regions.insert(Region::of_blocks(generation, blocks));
        }
        let covered = [3..7, 3..8, 0..2].map(|blocks| regions.covers(&Region::of_blocks(old, blocks)));
        assert_eq!(covered, [true, false, false]);
        let all = std::iter::from_fn(|| regions.pop_first()).map(|it| (it.generation, it.blocks()));
        assert_eq!(Vec::from_iter(all), [(old, 1..7), (old, 8..9), (new, 0..3)]);
    }
}
