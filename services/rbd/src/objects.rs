//! How an image's bytes fall into objects, and sets of those objects.

use std::collections::BTreeMap;
use std::ops::Range;

use spirula_rbd_class::header::{OBJECT_SIZE, WORD, Word};

/// The part of a range that lies in one object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Piece {
    pub object: u64,
    /// The offset within the object.
    pub offset: u64,
    pub length: u64,
}

impl Piece {
    /// `None` if the range has no byte in the object.
    pub fn of(object: u64, range: &Range<u64>) -> Option<Self> {
        let base = object.checked_mul(OBJECT_SIZE)?;
        let (start, end) = (range.start.max(base), range.end.min(base.saturating_add(OBJECT_SIZE)));
        (start < end).then(|| Self { object, offset: start - base, length: end - start })
    }

    pub fn whole(object: u64) -> Self {
        Self { object, offset: 0, length: OBJECT_SIZE }
    }

    /// Its place in the image.
    pub fn range(self) -> Range<u64> {
        let start = self.object * OBJECT_SIZE + self.offset;
        start..start + self.length
    }

    /// The part of it before an offset in the image.
    pub fn below(self, limit: u64) -> Option<Self> {
        let Range { start, end } = self.range();
        Self::of(self.object, &(start..end.min(limit)))
    }
}

pub(crate) fn objects_in(range: &Range<u64>) -> Range<u64> {
    if range.is_empty() { 0..0 } else { range.start / OBJECT_SIZE..range.end.div_ceil(OBJECT_SIZE) }
}

pub(crate) fn pieces(range: Range<u64>) -> impl Iterator<Item = Piece> {
    objects_in(&range).filter_map(move |object| Piece::of(object, &range))
}

/// A sparse bitmap of object numbers, in the words of the header's object map.
#[derive(Clone, Debug, Default)]
pub(crate) struct ObjectSet(BTreeMap<u64, u64>);

/// The bits of a word that stand for objects in a range.
pub(crate) fn word_of(index: u64, objects: &Range<u64>) -> Word {
    let below = |object: u64| {
        let count = object.saturating_sub(index.saturating_mul(WORD)).min(WORD);
        ((1u128 << count) - 1) as u64
    };
    Word { index, bits: below(objects.end) & !below(objects.start) }
}

impl ObjectSet {
    pub fn contains(&self, object: u64) -> bool {
        self.0.get(&(object / WORD)).is_some_and(|bits| bits >> (object % WORD) & 1 == 1)
    }

    pub fn insert(&mut self, object: u64) {
        self.add(Word { index: object / WORD, bits: 1 << (object % WORD) });
    }

    pub fn add(&mut self, word: Word) {
        *self.0.entry(word.index).or_default() |= word.bits;
    }

    pub fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|(&index, &bits)| self.add(Word { index, bits }));
    }

    pub fn count(&self) -> u64 {
        self.0.values().map(|bits| u64::from(bits.count_ones())).sum()
    }

    /// The objects' numbers, in rising order.
    pub fn into_objects(self) -> impl Iterator<Item = u64> + Send {
        self.0.into_iter().flat_map(|(index, bits)| {
            (0..WORD).filter(move |bit| bits >> bit & 1 == 1).map(move |bit| index * WORD + bit)
        })
    }
}

impl From<Range<u64>> for ObjectSet {
    fn from(objects: Range<u64>) -> Self {
        let mut set = Self::default();
        objects.for_each(|object| set.insert(object));
        set
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_tile_a_range() {
        let split: Vec<_> = pieces(OBJECT_SIZE - 1..2 * OBJECT_SIZE + 5).collect();
        let first = Piece { object: 0, offset: OBJECT_SIZE - 1, length: 1 };
        assert_eq!(split, [first, Piece::whole(1), Piece { object: 2, offset: 0, length: 5 }]);
        assert_eq!(pieces(7..7).count(), 0);
        assert_eq!(Piece::whole(1).below(OBJECT_SIZE), None);
        assert_eq!(Piece::whole(1).below(OBJECT_SIZE + 3).map(|piece| piece.length), Some(3));
    }

    #[test]
    fn words_cover_exactly_their_range() {
        for objects in [0..0, 3..5, 60..64, 63..130, 64..128] {
            let mut set = ObjectSet::default();
            (0..4).for_each(|index| set.add(word_of(index, &objects)));
            assert_eq!(set.count(), objects.end - objects.start);
            assert!(set.into_objects().eq(objects));
        }
    }
}
