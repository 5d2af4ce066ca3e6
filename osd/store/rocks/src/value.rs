//! A block as format 2 stores it: its bytes, or a pointer to them, and the patches that came later.
//!
//! A value is a tag, what the tag calls for, and then patches. A merge operand is a value with the tag [`BELOW`].

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};
use rocksdb::MergeOperands;
use spirula_store::{apply_patch, stored_part};

use crate::pointer::{FileId, Pointer};

/// No patch reaches past this offset.
pub const MAX_PATCHED: usize = 16 << 10;

const BELOW: u8 = 0;
const INLINE: u8 = 1;
const EXTENT: u8 = 2;
const LOST: u8 = 3;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Base {
    /// What the key held before. If the family `blocks` has nothing older, that is in the family `data`, or is empty.
    Below,
    Inline(Bytes),
    Extent(Pointer),
    /// Bytes that could not be read when they had to be copied. Reads fail until the block is written again.
    Lost,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Patch {
    pub offset: usize,
    pub bytes: Bytes,
    pub xor: bool,
}

impl Patch {
    fn span(&self) -> Range<usize> {
        self.offset..self.offset + self.bytes.len()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Value {
    pub base: Base,
    /// Oldest first.
    pub patches: Vec<Patch>,
}

impl From<Base> for Value {
    fn from(base: Base) -> Self {
        Self { base, patches: Vec::new() }
    }
}

impl Value {
    pub fn inline(bytes: Bytes) -> Self {
        Base::Inline(bytes).into()
    }

    pub fn patch(patch: Patch) -> Self {
        // An empty patch only makes the block longer, and so does a zero that is XORed into its last byte.
        let patch = match patch.offset.checked_sub(1) {
            Some(offset) if patch.bytes.is_empty() => {
                Patch { offset, bytes: Bytes::from_static(&[0]), xor: true }
            }
            _ => patch,
        };
        Self { base: Base::Below, patches: vec![patch] }
    }

    /// What a key holds once this value follows `older`.
    pub fn over(self, older: Option<Self>) -> Self {
        if self.base != Base::Below {
            return self;
        }
        let mut value = older.unwrap_or_else(|| Self::inline(Bytes::new()));
        value.patches.extend(self.patches);
        value
    }

    fn base_len(&self) -> usize {
        match &self.base {
            Base::Inline(bytes) => bytes.len(),
            Base::Extent(pointer) => pointer.len as usize,
            Base::Below | Base::Lost => 0,
        }
    }

    pub fn len(&self) -> usize {
        self.patches.iter().map(|patch| patch.span().end).fold(self.base_len(), usize::max)
    }

    /// The block's bytes that the value itself holds.
    pub fn held_bytes(&self) -> usize {
        let base = if let Base::Inline(bytes) = &self.base { bytes.len() } else { 0 };
        base + self.patches.iter().map(|patch| patch.bytes.len()).sum::<usize>()
    }

    /// Whether a span can be read without the base.
    pub fn covers(&self, span: &Range<usize>) -> bool {
        let end = span.end.min(self.base_len());
        let covers = |patch: &Patch| !patch.xor && patch.offset <= span.start && end <= patch.span().end;
        span.start >= end || self.patches.iter().any(covers)
    }

    /// Shows the stored part of a span, given the base's bytes. Those may be left out if the patches cover the span.
    pub fn show(&self, base: &[u8], span: &Range<usize>, visit: &mut dyn FnMut(&[u8])) {
        let end = span.end.min(self.len());
        let (start, base) = (span.start.min(end), stored_part(base, span));
        let overlaps = |patch: &&Patch| patch.offset < end && start < patch.span().end;
        let mut patches = self.patches.iter().filter(overlaps).peekable();
        if patches.peek().is_none() && base.len() == end - start {
            return visit(base);
        }
        let mut part = Vec::with_capacity(end - start);
        part.extend_from_slice(base);
        part.resize(end - start, 0);
        for patch in patches {
            let from = patch.offset.max(start);
            let bytes = stored_part(&patch.bytes, &(from - patch.offset..end - patch.offset));
            apply_patch(&mut part, from - start, bytes, patch.xor);
        }
        visit(&part);
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        match &self.base {
            Base::Below => out.push(BELOW),
            Base::Inline(bytes) => {
                out.push(INLINE);
                return self.show(bytes, &(0..usize::MAX), &mut |block| out.extend_from_slice(block));
            }
            Base::Extent(Pointer { file, index, len }) => {
                out.push(EXTENT);
                out.put_u64(file.0);
                out.put_u32(*index);
                out.put_u32(*len);
            }
            Base::Lost => return out.push(LOST),
        }
        for patch in disjoint(&self.patches) {
            out.push(patch.xor.into());
            out.put_u16(patch.offset as u16);
            out.put_u16(patch.bytes.len() as u16);
            out.extend_from_slice(&patch.bytes);
        }
    }

    /// Bytes that are not a value stand for a block that is lost.
    pub fn decode(bytes: &[u8]) -> Self {
        Self::try_decode(bytes).unwrap_or(Base::Lost.into())
    }

    fn try_decode(mut bytes: &[u8]) -> Option<Self> {
        let mut value = Self::from(match bytes.try_get_u8().ok()? {
            BELOW => Base::Below,
            INLINE => return Some(Self::inline(Bytes::copy_from_slice(bytes))),
            EXTENT => Base::Extent(take_pointer(&mut bytes)?),
            _ => return None,
        });
        while let Ok(xor) = bytes.try_get_u8() {
            let (offset, len) = (bytes.try_get_u16().ok()?.into(), bytes.try_get_u16().ok()?.into());
            let bytes = Bytes::copy_from_slice(bytes.split_off(..len)?);
            let patch = Patch { offset, bytes, xor: xor != 0 };
            value.patches.push((patch.span().end <= MAX_PATCHED).then_some(patch)?);
        }
        Some(value)
    }
}

/// The extent that an encoded value points to.
pub fn pointer_in(encoded: &[u8]) -> Option<Pointer> {
    take_pointer(&mut encoded.strip_prefix(&[EXTENT])?)
}

fn take_pointer(bytes: &mut &[u8]) -> Option<Pointer> {
    let file = FileId(bytes.try_get_u64().ok()?);
    Some(Pointer { file, index: bytes.try_get_u32().ok()?, len: bytes.try_get_u32().ok()? })
}

/// Patches with the same effect that hold no byte of the block twice, so that a value cannot grow without end.
fn disjoint(patches: &[Patch]) -> Vec<Patch> {
    if patches.len() < 2 {
        return patches.to_vec();
    }
    // Applied to zeros, the patches give the final byte wherever one has overwritten, and the whole XOR elsewhere.
    let mut sum = Vec::with_capacity(MAX_PATCHED);
    patches.iter().for_each(|patch| apply_patch(&mut sum, patch.offset, &patch.bytes, patch.xor));
    let (sum, mut disjoint) = (Bytes::from(sum), Vec::new());
    let mut add = |span: Range<usize>, xor| {
        disjoint.extend((!span.is_empty()).then(|| Patch {
            offset: span.start,
            bytes: sum.slice(span),
            xor,
        }));
    };
    let mut overwritten = union(patches.iter().filter(|patch| !patch.xor)).into_iter().peekable();
    for mut touched in union(patches.iter()) {
        while let Some(span) = overwritten.next_if(|span| span.end <= touched.end) {
            add(touched.start..span.start, true);
            touched.start = span.end;
            add(span, false);
        }
        add(touched, true);
    }
    disjoint
}

/// The spans that patches touch, in order and with gaps between them.
fn union<'a>(patches: impl Iterator<Item = &'a Patch>) -> Vec<Range<usize>> {
    let mut spans = Vec::from_iter(patches.map(Patch::span));
    spans.sort_unstable_by_key(|span| span.start);
    spans.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        kept.end = if touches { kept.end.max(next.end) } else { kept.end };
        touches
    });
    spans
}

/// RocksDB's merge operator. It never fails, since that would stop the database. It never drops a pointer either, even
/// one that patches cover, since nothing would then count that extent as dead.
pub fn merge(_key: &[u8], existing: Option<&[u8]>, operands: &MergeOperands) -> Option<Vec<u8>> {
    let values = existing.into_iter().chain(operands).map(Value::decode);
    let merged = values.reduce(|older, newer| newer.over(Some(older))).unwrap_or(Base::Below.into());
    let mut encoded = Vec::with_capacity(merged.held_bytes().min(MAX_PATCHED) + 64);
    merged.encode(&mut encoded);
    Some(encoded)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patches_that_were_combined_give_what_they_gave_one_by_one() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let base = Vec::from_iter((0..random.usize(..40)).map(|_| random.u8(..)));
            let pointer = Pointer { file: FileId(1), index: 2, len: base.len() as u32 };
            let (mut value, mut block) = (Value::from(Base::Extent(pointer)), base.clone());
            for _ in 0..random.usize(..8) {
                let bytes = Bytes::from_iter((0..random.usize(..12)).map(|_| random.u8(..)));
                let patch = Patch { offset: random.usize(..50), bytes, xor: random.bool() };
                apply_patch(&mut block, patch.offset, &patch.bytes, patch.xor);
                value = Value::patch(patch).over(Some(value));
                if random.bool() {
                    let mut encoded = Vec::new();
                    value.encode(&mut encoded);
                    value = Value::decode(&encoded);
                    assert!(value.held_bytes() <= block.len() && pointer_in(&encoded) == Some(pointer));
                }
                let span = random.usize(..70)..random.usize(..70);
                let mut shown = None;
                value.show(if value.covers(&span) { &[] } else { &base }, &span, &mut |part| {
                    shown = Some(part.to_vec())
                });
                assert_eq!(shown.unwrap(), stored_part(&block, &span));
            }
        }
    }

    #[test]
    fn bytes_that_are_no_value_are_a_lost_block() {
        for bytes in [&[][..], &[9], &[EXTENT, 1], &[BELOW, 0, 0, 0, 0, 2, 7], &[BELOW, 0, 255, 0, 0, 1, 7]] {
            assert_eq!(Value::decode(bytes).base, Base::Lost);
        }
    }
}
