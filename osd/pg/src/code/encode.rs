//! Turns the extents that a request wrote into edits for each shard, reading as little as it can.

use std::ops::Range;

use bytes::Bytes;
use spirula_osdmap::Shard;

use super::{Codec, Extents, Piece, ShardRange, chunks, shard_ranges, shards};
use crate::change::Edit;

/// The data that the extents go on top of.
pub(crate) struct Base {
    /// For each data shard, the offset from which it is known to be zeros.
    pub lens: Vec<u64>,
    pub allow_delta: bool,
}

/// A range of shard offsets in which each data shard is either wholly written or not at all.
struct Band {
    range: Range<u64>,
    written: Vec<(Shard, Piece)>,
    /// A delta needs the old bytes of the written shards, and new parity needs those of the others. Shards that are
    /// known to be zeros are not read.
    to_read: Vec<Shard>,
    delta: bool,
}

/// Returns the edits of each shard, in shard order. `read` gets the old bytes, in one round.
pub(crate) fn encode<E>(
    codec: &Codec,
    base: &Base,
    extents: &Extents,
    read: impl FnOnce(&[ShardRange]) -> Result<Vec<Bytes>, E>,
) -> Result<Vec<Vec<Edit>>, E> {
    let layout = codec.layout;
    let mut edits: Vec<Vec<Edit>> = shards(layout).map(|_| Vec::new()).collect();
    for (offset, piece) in extents.iter() {
        let range = offset..offset + piece.len();
        match piece {
            Piece::Data(bytes) => {
                let mut rest = bytes.clone();
                for (shard, part) in chunks(layout, range) {
                    edits[usize::from(shard.0)]
                        .push(Edit::Put(part.start, rest.split_to((part.end - part.start) as usize)));
                }
            }
            Piece::Zeros(_) => {
                for (shard, part) in shard_ranges(layout, range) {
                    let part = part.start..part.end.min(base.lens[usize::from(shard.0)]);
                    edits[usize::from(shard.0)].extend((!part.is_empty()).then_some(Edit::Zero(part)));
                }
            }
        }
    }
    if layout.is_erasure() {
        let (data, parity) = edits.split_at_mut(layout.k());
        let bands = bands(data, base);
        let wanted: Vec<ShardRange> = bands
            .iter()
            .flat_map(|band| band.to_read.iter().map(|shard| (*shard, band.range.clone())))
            .collect();
        let mut old = if wanted.is_empty() { Vec::new() } else { read(&wanted)? }.into_iter();
        for band in bands {
            let old: Vec<(Shard, Bytes)> = band.to_read.iter().copied().zip(&mut old).collect();
            add_parity(codec, &band, &old, parity);
        }
    }
    Ok(edits)
}

fn bands(data: &[Vec<Edit>], base: &Base) -> Vec<Band> {
    let ends = data.iter().flatten().map(Edit::range).flat_map(|range| [range.start, range.end]);
    let mut cuts: Vec<u64> = ends.chain(base.lens.iter().copied()).collect();
    cuts.sort_unstable();
    cuts.dedup();
    let band = |range: Range<u64>| {
        let (mut written, mut stored_written, mut stored_others) = (Vec::new(), Vec::new(), Vec::new());
        for (shard, (edits, len)) in (0..).map(Shard).zip(data.iter().zip(&base.lens)) {
            let at = edits.partition_point(|edit| edit.range().end <= range.start);
            let edit = edits.get(at).filter(|edit| edit.range().start <= range.start);
            if range.start < *len {
                if edit.is_some() { &mut stored_written } else { &mut stored_others }.push(shard);
            }
            written.extend(edit.map(|edit| match edit {
                Edit::Put(at, bytes) => {
                    (shard, Piece::Data(bytes.slice((range.start - at) as usize..(range.end - at) as usize)))
                }
                Edit::Xor(..) | Edit::Zero(_) => (shard, Piece::Zeros(range.end - range.start)),
            }));
        }
        let delta = base.allow_delta && stored_written.len() < stored_others.len();
        let to_read = if delta { stored_written } else { stored_others };
        (!written.is_empty()).then_some(Band { range, written, to_read, delta })
    };
    cuts.windows(2).filter_map(|cut| band(cut[0]..cut[1])).collect()
}

/// The code is linear and adding is XOR. So the parity of the new bytes with the other shards is the new
/// parity, and the parity of the new bytes with the ones that they replace is the delta.
fn add_parity(codec: &Codec, band: &Band, old: &[(Shard, Bytes)], parity: &mut [Vec<Edit>]) {
    let new = band.written.iter().filter_map(|(shard, piece)| match piece {
        Piece::Data(bytes) => Some((*shard, &bytes[..])),
        Piece::Zeros(_) => None,
    });
    let terms: Vec<(Shard, &[u8])> =
        new.chain(old.iter().map(|(shard, bytes)| (*shard, &bytes[..]))).collect();
    if terms.is_empty() {
        return parity.iter_mut().for_each(|edits| edits.push(Edit::Zero(band.range.clone())));
    }
    let edit = if band.delta { Edit::Xor } else { Edit::Put };
    for (edits, bytes) in
        parity.iter_mut().zip(codec.parity((band.range.end - band.range.start) as usize, &terms))
    {
        edits.push(edit(band.range.start, bytes));
    }
}
