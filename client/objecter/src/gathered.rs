//! The bytes of a read as its shards sent them, and how they make up the object's.

use std::ops::Range;

use bytes::Bytes;
use spirula_ops::{Output, Reply, shard_len};
use spirula_osdmap::{Layout, Shard};

static ZEROS: [u8; 4096] = [0; 4096];

/// The result of a read across shards. It is left in parts so that the caller can copy it once, to where it is wanted.
#[derive(Debug, PartialEq, Eq)]
pub struct Gathered {
    pub version: u64,
    pub(crate) layout: Layout,
    /// Within the object, and cut at its end.
    pub(crate) range: Range<u64>,
    /// Each data shard's bytes from where the range begins on it. What a part lacks at its end is zeros.
    pub(crate) parts: Vec<Bytes>,
}

impl Gathered {
    pub fn len(&self) -> usize {
        (self.range.end - self.range.start) as usize
    }

    pub fn is_empty(&self) -> bool {
        self.range.is_empty()
    }

    /// The object's bytes, in order.
    pub fn slices(&self) -> impl Iterator<Item = &[u8]> {
        self.chunks().flat_map(|(part, wanted)| {
            let stored = &part[wanted.start.min(part.len())..wanted.end.min(part.len())];
            let hole = wanted.len() - stored.len();
            let zeros = (0..hole).step_by(ZEROS.len()).map(move |at| &ZEROS[..ZEROS.len().min(hole - at)]);
            std::iter::once(stored).chain(zeros)
        })
    }

    /// Each piece of the range that lies in one chunk, as a part and the piece's place in that part.
    fn chunks(&self) -> impl Iterator<Item = (&Bytes, Range<usize>)> {
        let unit = match self.layout {
            Layout::Replicated { .. } => u64::MAX,
            Layout::Erasure { stripe_unit, .. } => stripe_unit.into(),
        };
        let (k, mut at) = (self.parts.len() as u64, self.range.start);
        std::iter::from_fn(move || {
            let (len, shard) = ((unit - at % unit).min(self.range.end - at), Shard((at / unit % k) as u8));
            let start = shard_len(self.layout, at, shard) - shard_len(self.layout, self.range.start, shard);
            at += len;
            (len > 0).then(|| (&self.parts[usize::from(shard.0)], start as usize..(start + len) as usize))
        })
    }

    fn joined(&self) -> Bytes {
        if let Some((part, first)) = self.chunks().next()
            && first.len() == self.len()
            && first.end <= part.len()
        {
            return part.slice(first);
        }
        let mut bytes = Vec::with_capacity(self.len());
        self.slices().for_each(|slice| bytes.extend_from_slice(slice));
        bytes.into()
    }
}

impl From<Gathered> for Reply {
    fn from(read: Gathered) -> Self {
        Self { version: read.version, outputs: vec![Output::Data(read.joined())], error: None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn joined(range: Range<u64>, parts: [&'static str; 3]) -> Bytes {
        let layout = Layout::Erasure { k: 3, m: 1, stripe_unit: 2 };
        Gathered { version: 1, layout, range, parts: parts.map(Bytes::from).into() }.joined()
    }

    #[test]
    fn parts_are_interleaved_from_any_offset() {
        assert_eq!(joined(0..11, ["abgh", "cdij", "efk"]), "abcdefghijk");
        assert_eq!(joined(3..9, ["gh", "di", "ef"]), "defghi");
        assert_eq!(joined(4..6, ["", "", "ef"]), "ef");
        assert_eq!(joined(4..4, ["", "", "ef"]), "");
    }

    #[test]
    fn a_short_part_ends_in_zeros_and_a_long_one_is_cut() {
        assert_eq!(joined(0..9, ["abg", "", "efkl"]), "ab\0\0efg\0\0");
        assert_eq!(joined(2..4, ["", "c", ""]), "c\0");
    }
}
