//! How an object's bytes become shards, and back.

mod encode;
mod extents;
#[cfg(test)]
mod tests;

use std::ops::Range;

use bytes::Bytes;
use reed_solomon_erasure::galois_8::{self, ReedSolomon};
use spirula_osdmap::{Layout, Shard};

pub(crate) use encode::{Base, encode};
pub(crate) use extents::{Extents, Piece};
pub(crate) use spirula_ops::shard_len;

/// Bytes of one shard.
pub(crate) type ShardRange = (Shard, Range<u64>);

/// Data shards come first. A replicated pool has only shard 0, which is the object.
pub(crate) fn shards(layout: Layout) -> impl Iterator<Item = Shard> {
    (0..if layout.is_erasure() { layout.size() as u8 } else { 1 }).map(Shard)
}

/// The part of each data shard that holds a range of the object.
pub(crate) fn shard_ranges(layout: Layout, range: Range<u64>) -> impl Iterator<Item = ShardRange> {
    let part =
        move |shard| (shard, shard_len(layout, range.start, shard)..shard_len(layout, range.end, shard));
    shards(layout).take(layout.k()).map(part).filter(|(_, part)| !part.is_empty())
}

/// A range of the object, cut where it moves to another shard.
pub(crate) fn chunks(layout: Layout, range: Range<u64>) -> impl Iterator<Item = ShardRange> {
    let unit = match layout {
        Layout::Replicated { .. } => u64::MAX,
        Layout::Erasure { stripe_unit, .. } => stripe_unit.into(),
    };
    let (k, mut at) = (layout.k() as u64, range.start);
    std::iter::from_fn(move || {
        let (chunk, within) = (at / unit, at % unit);
        let len = (unit - within).min(range.end.saturating_sub(at));
        let start = chunk / k * unit + within;
        at += len;
        (len > 0).then_some((Shard((chunk % k) as u8), start..start + len))
    })
}

pub(crate) fn is_zero(bytes: &[u8]) -> bool {
    const ZEROS: [u8; 4096] = [0; 4096];
    bytes.chunks(ZEROS.len()).all(|chunk| chunk == &ZEROS[..chunk.len()])
}

/// The sum of slices of one length, each times its factor.
fn combine<'a>(len: usize, terms: impl Iterator<Item = (u8, &'a [u8])>) -> Bytes {
    let mut sum = vec![0; len];
    terms.for_each(|(factor, bytes)| galois_8::mul_slice_xor(factor, bytes, &mut sum));
    sum.into()
}

/// Reed-Solomon over GF(256). It works on each byte offset of the shards by itself.
pub(crate) struct Codec {
    pub layout: Layout,
    code: Option<ReedSolomon>,
    /// The factor of each data shard in each parity shard.
    factors: Vec<Vec<u8>>,
}

impl Codec {
    pub fn new(layout: Layout) -> Self {
        let k = layout.k();
        let code = layout
            .is_erasure()
            .then(|| ReedSolomon::new(k, layout.size() - k).expect("maps hold valid layouts"));
        let mut factors = Vec::new();
        if let Some(code) = &code {
            // The parity of the identity matrix is the matrix of factors.
            let mut rows: Vec<Vec<u8>> =
                (0..layout.size()).map(|row| (0..k).map(|at| u8::from(at == row)).collect()).collect();
            code.encode(&mut rows).expect("the rows are equally long");
            factors = rows.split_off(k);
        }
        Self { layout, code, factors }
    }

    /// What these data shards contribute to each parity shard. All are `len` long.
    fn parity(&self, len: usize, data: &[(Shard, &[u8])]) -> impl Iterator<Item = Bytes> {
        self.factors.iter().map(move |factors| {
            combine(len, data.iter().map(|(shard, bytes)| (factors[usize::from(shard.0)], *bytes)))
        })
    }

    /// Rebuilds a range of one shard from the same range of k others.
    pub fn decode(&self, wanted: Shard, known: &[(Shard, Bytes)]) -> Option<Bytes> {
        let (code, len) = (self.code.as_ref()?, known.first()?.1.len());
        if known.iter().any(|(_, bytes)| bytes.len() != len) {
            return None;
        }
        // Decoding the identity matrix gives the factor of each known shard, with no copy of their bytes.
        let mut shards: Vec<Option<Vec<u8>>> = vec![None; self.layout.size()];
        for (row, (shard, _)) in known.iter().enumerate() {
            *shards.get_mut(usize::from(shard.0))? =
                Some((0..known.len()).map(|at| u8::from(at == row)).collect());
        }
        let wanted = usize::from(wanted.0);
        if wanted < self.layout.k() {
            code.reconstruct_data(&mut shards)
        } else {
            code.reconstruct(&mut shards)
        }
        .ok()?;
        let factors = shards.get_mut(wanted)?.take()?;
        Some(combine(len, factors.into_iter().zip(known.iter().map(|(_, bytes)| &bytes[..]))))
    }
}
