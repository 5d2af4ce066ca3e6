//! The blocks and keys that a write changed, so that a shard which missed it is sent nothing else.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use spirula_osdmap::{Layout, ObjectId, Shard};

use super::Log;
use crate::format::EncodedChanged;
use crate::object_info::Subject;
use crate::overlay::{KeySpan, successor};
use crate::version::{Generation, Version};

/// An entry names at most this many ranges of blocks, and this many keys and bytes of keys in each table.
const MAX_RANGES: usize = 16;
const MAX_KEYS: usize = 32;
const MAX_KEY_BYTES: usize = 1024;
/// More keys than that become this many spans, whose bounds are cut short to fit.
const MERGED_SPANS: usize = 4;
const MAX_BOUND: usize = MAX_KEY_BYTES / MERGED_SPANS / 2;

/// What a write changed in one generation. It may name more than that, and never less.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct ChangedPart {
    pub subject: Subject,
    pub generation: Generation,
    /// The indexes of the blocks that changed on any shard.
    pub blocks: Vec<Range<u64>>,
    pub keys: Vec<Bytes>,
    pub spans: Vec<KeySpan>,
}

/// A generation that the write began is left out, since a shard that missed the write has none of it.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Changed {
    pub parts: Vec<ChangedPart>,
    /// The stamps that the write replaced, on the shards that are not primary-capable. With these the log shows that
    /// such a shard missed no earlier write, though its stamp may be far older than the log.
    pub stamps: Vec<(Shard, Version)>,
}

impl Changed {
    pub fn new(version: Version, mut parts: Vec<ChangedPart>, stamps: Vec<(Shard, Version)>) -> Self {
        parts.retain(|part| part.generation != Generation(version));
        for part in &mut parts {
            part.limit_blocks();
            part.limit_keys();
        }
        Self { parts, stamps }
    }
}

impl ChangedPart {
    pub fn of_blocks(generation: Generation, mut blocks: Vec<Range<u64>>) -> Self {
        blocks.sort_unstable_by_key(|range| range.start);
        join(&mut blocks, 0);
        Self { generation, blocks, ..Self::default() }
    }

    pub fn key_spans(&self) -> impl Iterator<Item = KeySpan> {
        self.keys.iter().cloned().map(KeySpan::single).chain(self.spans.iter().cloned())
    }

    /// Closes the smallest gaps.
    fn limit_blocks(&mut self) {
        if self.blocks.len() > MAX_RANGES {
            let mut gaps = Vec::from_iter(self.blocks.windows(2).map(|pair| pair[1].start - pair[0].end));
            gaps.sort_unstable();
            let widest = gaps[gaps.len() - MAX_RANGES];
            join(&mut self.blocks, widest);
        }
    }

    fn limit_keys(&mut self) {
        let bounds = self.spans.iter().flat_map(|span| span.end.iter().chain([&span.start]));
        let bytes: usize = self.keys.iter().chain(bounds).map(Bytes::len).sum();
        if self.keys.len() + self.spans.len() <= MAX_KEYS && bytes <= MAX_KEY_BYTES {
            return;
        }
        let (keys, spans) = (std::mem::take(&mut self.keys), std::mem::take(&mut self.spans));
        let groups = keys.chunks(keys.len().div_ceil(MERGED_SPANS).max(1));
        let groups = groups.filter_map(|keys| {
            Some(KeySpan { start: keys.iter().min()?.clone(), end: Some(successor(keys.iter().max()?)) })
        });
        let mut spans = Vec::from_iter(groups.chain(spans));
        spans.sort_by(|left, right| left.start.cmp(&right.start));
        self.spans = spans.chunks(spans.len().div_ceil(MERGED_SPANS)).map(covering).collect();
    }
}

/// Joins sorted ranges that are at most `gap` apart.
fn join(ranges: &mut Vec<Range<u64>>, gap: u64) {
    ranges.dedup_by(|next, last| {
        let is_near = next.start <= last.end + gap;
        if is_near {
            last.end = last.end.max(next.end);
        }
        is_near
    });
}

/// A span with short bounds that covers some which are sorted by their starts.
fn covering(spans: &[KeySpan]) -> KeySpan {
    let start = spans[0].start.slice(..spans[0].start.len().min(MAX_BOUND));
    let ends = spans.iter().map(|span| span.end.clone()).collect::<Option<Vec<_>>>();
    let end = ends.and_then(|ends| ends.into_iter().max()).and_then(|end| {
        if end.len() <= MAX_BOUND {
            return Some(end);
        }
        let last = end[..MAX_BOUND].iter().rposition(|byte| *byte < u8::MAX)?;
        Some([&end[..last], &[end[last] + 1]].concat().into())
    });
    KeySpan { start, end }
}

/// The latest writes to one object, each with the version that it replaced.
#[derive(Default)]
pub(crate) struct ObjectWrites(BTreeMap<Version, (Version, EncodedChanged)>);

impl Log {
    /// The writes that led to `version` of an object, back to `oldest` or as far as the entries name their changes.
    pub fn writes_to(&self, object: &ObjectId, mut version: Version, oldest: Version) -> ObjectWrites {
        let mut writes = ObjectWrites::default();
        while version > oldest
            && let Some(entry) = self.count_up_to(version).checked_sub(1).map(|at| &self.entries[at])
            && (entry.version, &entry.object, entry.after.version) == (version, object, version)
            && entry.before.version < version
            && let Some(changed) = &entry.changed
        {
            writes.0.insert(version, (entry.before.version, changed.clone()));
            version = entry.before.version;
        }
        writes
    }
}

impl ObjectWrites {
    /// What changed on a shard between the stamps `has` and `stamp`. There is an answer only if every step from one to
    /// the other is known, so never for the stamp of a write that was undone, or from before a deletion.
    pub fn between(
        &self,
        layout: Layout,
        shard: Shard,
        has: Version,
        mut stamp: Version,
    ) -> Option<Vec<ChangedPart>> {
        let mut parts = Vec::new();
        while stamp > has {
            let (before, changed) = self.0.get(&stamp)?;
            let changed = changed.decode().ok()?;
            let replaced = match layout.is_primary_capable(shard) {
                true => *before,
                false => changed.stamps.iter().find(|(touched, _)| *touched == shard)?.1,
            };
            stamp = Some(replaced).filter(|replaced| *replaced < stamp)?;
            parts.extend(changed.parts);
        }
        (stamp == has && has != Version::ZERO).then_some(parts)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn logged(part: ChangedPart) -> ChangedPart {
        Changed::new(Version::MAX, vec![part], Vec::new()).parts.remove(0)
    }

    #[test]
    fn too_many_ranges_of_blocks_are_joined_across_the_smallest_gaps() {
        let blocks = (0..=MAX_RANGES as u64).map(|index| index * index * 2..index * index * 2 + 1);
        let part = logged(ChangedPart::of_blocks(Generation::EMPTY, blocks.clone().rev().collect()));
        assert_eq!(part.blocks[0], 0..3);
        assert_eq!(part.blocks[1..], Vec::from_iter(blocks.skip(2)));
    }

    #[test]
    fn keys_past_the_limits_become_a_few_short_spans_that_cover_them() {
        for (count, prefix) in [(1000, vec![]), (3, vec![b'k'; 600]), (40, vec![u8::MAX; 600])] {
            let key = |index: u16| Bytes::from([&prefix[..], &index.to_be_bytes()].concat());
            let keys = Vec::from_iter((0..count).map(|index| key(index * 3 + 10)));
            let spans = vec![KeySpan { start: key(2), end: Some(key(5)) }];
            let part = logged(ChangedPart { keys: keys.clone(), spans, ..ChangedPart::default() });
            let bounds = part.key_spans().flat_map(|span| span.end.into_iter().chain([span.start]));
            assert!(bounds.map(|bound| bound.len()).sum::<usize>() <= MAX_KEY_BYTES);
            for key in keys.into_iter().chain([key(2), key(4)]) {
                assert!(part.key_spans().any(|span| span.contains(&key)), "{key:?}");
            }
        }
    }
}
