//! Coding against plain byte vectors.

use std::convert::Infallible;

use super::*;
use crate::change::Edit;

struct Object {
    codec: Codec,
    bytes: Vec<u8>,
    shards: Vec<Vec<u8>>,
    /// What the last write read.
    reads: Vec<ShardRange>,
}

impl Object {
    fn new(k: u8, m: u8, stripe_unit: u32) -> Self {
        let codec = Codec::new(Layout::Erasure { k, m, stripe_unit });
        Self { codec, bytes: Vec::new(), shards: vec![vec![0; 1024]; usize::from(k + m)], reads: Vec::new() }
    }

    fn range(&self, (shard, range): &ShardRange) -> Bytes {
        Bytes::copy_from_slice(&self.shards[usize::from(shard.0)][range.start as usize..range.end as usize])
    }

    fn write(&mut self, pieces: &[(u64, Piece)], allow_delta: bool) -> Vec<Vec<Edit>> {
        let (layout, mut extents) = (self.codec.layout, Extents::default());
        let lens = shards(layout)
            .take(layout.k())
            .map(|shard| shard_len(layout, self.bytes.len() as u64, shard))
            .collect();
        for (offset, piece) in pieces {
            extents.insert(*offset, piece.clone());
            let range = *offset as usize..(offset + piece.len()) as usize;
            self.bytes.resize(self.bytes.len().max(range.end), 0);
            match piece {
                Piece::Data(data) => self.bytes[range].copy_from_slice(data),
                Piece::Zeros(_) => self.bytes[range].fill(0),
            }
        }
        let mut reads = Vec::new();
        let Ok(edits) = encode(&self.codec, &Base { lens, allow_delta }, &extents, |wanted| {
            reads = wanted.to_vec();
            Ok::<_, Infallible>(wanted.iter().map(|range| self.range(range)).collect())
        });
        self.reads = reads;
        for (shard, edit) in
            edits.iter().enumerate().flat_map(|(shard, edits)| edits.iter().map(move |edit| (shard, edit)))
        {
            let target = &mut self.shards[shard][edit.range().start as usize..edit.range().end as usize];
            match edit {
                Edit::Put(_, bytes) => target.copy_from_slice(bytes),
                Edit::Xor(_, delta) => target.iter_mut().zip(delta).for_each(|(byte, delta)| *byte ^= delta),
                Edit::Zero(_) => target.fill(0),
            }
        }
        edits
    }

    fn decode_from(&self, chosen: &[Shard]) -> Vec<u8> {
        let known: Vec<_> = chosen.iter().map(|shard| (*shard, self.range(&(*shard, 0..1024)))).collect();
        let data: Vec<_> = shards(self.codec.layout)
            .take(chosen.len())
            .map(|shard| self.codec.decode(shard, &known).unwrap())
            .collect();
        let chunks = chunks(self.codec.layout, 0..self.bytes.len() as u64);
        chunks
            .flat_map(|(shard, range)| {
                data[usize::from(shard.0)].slice(range.start as usize..range.end as usize)
            })
            .collect()
    }
}

fn data(len: usize) -> Piece {
    Piece::Data(vec![7; len].into())
}

fn written_at_random(rng: &mut fastrand::Rng, k: u8, m: u8) -> Object {
    let mut object = Object::new(k, m, 16);
    for _ in 0..12 {
        let piece = |_| {
            let len = if rng.bool() { rng.usize(1..8) } else { rng.usize(1..200) };
            let piece = if rng.u8(..4) == 0 {
                Piece::Zeros(len as u64)
            } else {
                Piece::Data((0..len).map(|_| rng.u8(..)).collect())
            };
            (rng.u64(..600), piece)
        };
        let pieces: Vec<_> = (0..3).map(piece).collect();
        object.write(&pieces, rng.u8(..4) > 0);
    }
    object
}

#[test]
fn after_random_writes_every_choice_of_k_shards_decodes_to_the_same_bytes() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (k, m) in [(2, 1), (2, 2), (3, 2), (4, 2), (5, 3), (2, 4)].repeat(8) {
        let object = written_at_random(&mut rng, k, m);
        for choice in (0..1u32 << (k + m)).filter(|choice| choice.count_ones() == u32::from(k)) {
            let chosen: Vec<_> = (0..k + m).filter(|shard| choice >> shard & 1 == 1).map(Shard).collect();
            assert_eq!(object.decode_from(&chosen), object.bytes, "{k}+{m} from {chosen:?}");
        }
    }
}

#[test]
fn every_layout_survives_the_loss_of_m_data_shards() {
    let mut rng = fastrand::Rng::with_seed(2);
    for (k, m) in (2..=16).flat_map(|k| (1..=4).map(move |m| (k, m))) {
        let object = written_at_random(&mut rng, k, m);
        assert_eq!(object.decode_from(&Vec::from_iter((m..k + m).map(Shard))), object.bytes, "{k}+{m}");
    }
}

#[test]
fn a_small_overwrite_reads_one_shard_and_sends_parity_a_delta() {
    for (k, m) in [(4, 2), (8, 3)] {
        let mut object = Object::new(k, m, 16);
        object.write(&[(0, data(512))], true);
        let edits = object.write(&[(20, data(4))], true);
        assert_eq!(object.reads, [(Shard(1), 4..8)]);
        assert_eq!(edits.iter().filter(|edits| !edits.is_empty()).count(), 1 + usize::from(m));
        assert!(edits[usize::from(k)..].iter().all(|edits| matches!(edits[..], [Edit::Xor(4, _)])));
    }
}

#[test]
fn whole_stripes_and_appends_read_nothing() {
    let mut object = Object::new(4, 2, 16);
    for (offset, len) in [(0, 100), (100, 9), (109, 147), (64, 128)] {
        object.write(&[(offset, data(len))], true);
        assert_eq!(object.reads, []);
    }
}

#[test]
fn a_request_that_truncates_sends_no_delta() {
    let mut object = Object::new(4, 2, 16);
    object.write(&[(0, data(64))], true);
    let edits = object.write(&[(60, Piece::Zeros(4))], false);
    assert!(!edits.iter().flatten().any(|edit| matches!(edit, Edit::Xor(..))));
}

/// Stored parity depends on these, so a new version of the coding crate must not change them.
#[test]
fn the_code_is_pinned() {
    assert_eq!(
        Codec::new(Layout::Erasure { k: 4, m: 2, stripe_unit: 16 }).factors,
        [[27, 28, 18, 20], [28, 27, 20, 18]]
    );
}
