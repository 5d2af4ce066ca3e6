//! The bytes that a request has written so far.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Piece {
    Data(Bytes),
    Zeros(u64),
}

impl Piece {
    pub fn len(&self) -> u64 {
        match self {
            Self::Data(bytes) => bytes.len() as u64,
            Self::Zeros(len) => *len,
        }
    }

    pub fn slice(&self, range: Range<u64>) -> Self {
        match self {
            Self::Data(bytes) => Self::Data(bytes.slice(range.start as usize..range.end as usize)),
            Self::Zeros(_) => Self::Zeros(range.end - range.start),
        }
    }
}

/// Pieces by offset. None is empty, and no two overlap.
#[derive(Clone, Debug, Default)]
pub(crate) struct Extents(BTreeMap<u64, Piece>);

impl Extents {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (u64, &Piece)> {
        self.0.iter().map(|(offset, piece)| (*offset, piece))
    }

    pub fn insert(&mut self, offset: u64, piece: Piece) {
        let end = offset + piece.len();
        if end > offset {
            self.cut_at(offset);
            self.cut_at(end);
            self.0.extract_if(offset..end, |_, _| true).for_each(drop);
            self.0.insert(offset, piece);
        }
    }

    fn cut_at(&mut self, offset: u64) {
        if let Some((start, piece)) = self.0.range_mut(..offset).next_back()
            && start + piece.len() > offset
        {
            let rest = piece.slice(offset - start..piece.len());
            *piece = piece.slice(0..offset - start);
            self.0.insert(offset, rest);
        }
    }

    /// The pieces within a range, cut to it.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = (u64, Piece)> {
        let first = self.0.range(..=range.start).next_back().map_or(range.start, |(start, _)| *start);
        self.0.range(first..range.end).filter_map(move |(start, piece)| {
            let (from, to) = (range.start.max(*start), range.end.min(start + piece.len()));
            (from < to).then(|| (from, piece.slice(from - start..to - start)))
        })
    }
}
