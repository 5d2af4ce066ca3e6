//! Random batches with bulk, moves and patches, and the comparison of a store with one in memory.

use std::ops::{ControlFlow, Range};

use bytes::Bytes;
use spirula_store::{Batch, Change, Column, Store, StoreError};

type Rows = Vec<(Vec<u8>, Vec<u8>)>;

pub const OBJECTS: u8 = 6;
pub const BLOCKS: u8 = 48;
pub const BLOCK: usize = 16 << 10;
pub const EVERYTHING: Range<&[u8]> = &[0]..&[0xff];

/// A key as a PG makes it: a pool, a shard, a hash, three strings, and then whatever the PG likes.
pub fn key(object: u8, block: u8) -> Vec<u8> {
    [&[0, 0, 0, 1, 0, 7, 0, 0, object][..], b"\0\0name\0", &[0, block]].concat()
}

/// Bytes that differ at every offset and for every call, without the cost of making each one at random.
pub fn noise(random: &mut fastrand::Rng, len: usize) -> Bytes {
    static POOL: std::sync::LazyLock<Bytes> = std::sync::LazyLock::new(|| {
        let mut pool = vec![0; 1 << 20];
        fastrand::Rng::with_seed(0).fill(&mut pool);
        pool.into()
    });
    let start = random.usize(..POOL.len() - len);
    POOL.slice(start..start + len)
}

pub fn puts(random: &mut fastrand::Rng, object: u8, blocks: Range<u8>) -> Batch {
    blocks.map(|block| (Column::Data, Change::Put(key(object, block), noise(random, BLOCK)))).collect()
}

pub fn random_batch(random: &mut fastrand::Rng, is_raised: bool) -> Batch {
    let mut batch = Batch::new();
    for _ in 0..random.usize(1..5) {
        let (object, block) = (random.u8(..OBJECTS), random.u8(..BLOCKS));
        let (at, other) = (key(object, block), key(object, random.u8(..BLOCKS)));
        let (column, len) = (Column::ALL[random.usize(..4)], random.usize(..5000));
        match random.u8(..if is_raised { 40 } else { 20 }) {
            0 => batch.push((column, Change::DeleteRange(at..other))),
            1 => batch
                .push((column, Change::DeleteRange(at..key(object + 1, 3)[..random.usize(8..19)].into()))),
            2..6 => batch.push((column, Change::Delete(at))),
            6..9 => batch.extend(puts(random, object, block / 2..block / 2 + 20)),
            9..20 => batch.push((column, Change::Put(at, noise(random, len)))),
            20..28 => batch.push((Column::Data, Change::Move { from: at, to: other })),
            _ => {
                let (offset, bytes) = (random.u32(..(BLOCK - len) as u32), noise(random, len));
                let key = key(object, block % 8);
                batch.push((Column::Data, Change::Patch { key, offset, bytes, xor: random.bool() }));
            }
        }
    }
    batch
}

pub fn rows(store: &dyn Store, column: Column, range: Range<&[u8]>) -> Result<Rows, StoreError> {
    let mut rows = Vec::new();
    let mut visit = |key: &[u8], value: &[u8]| {
        rows.push((key.to_vec(), value.to_vec()));
        ControlFlow::Continue(())
    };
    store.scan(column, range, &mut visit).map(|()| rows)
}

pub fn keys(store: &dyn Store, range: Range<&[u8]>) -> Vec<Vec<u8>> {
    let mut keys = Vec::new();
    let mut visit = |key: &[u8]| {
        keys.push(key.to_vec());
        ControlFlow::Continue(())
    };
    store.scan_keys(Column::Data, range, &mut visit).unwrap();
    keys
}

pub fn assert_same(store: &dyn Store, model: &dyn Store) {
    for column in Column::ALL {
        let same = rows(store, column, EVERYTHING).unwrap() == rows(model, column, EVERYTHING).unwrap();
        assert!(same, "{column:?} differs");
    }
}

/// Compares one read of each kind.
pub fn assert_same_somewhere(store: &dyn Store, model: &dyn Store, random: &mut fastrand::Rng) {
    let (object, block, column) = (random.u8(..OBJECTS), random.u8(..BLOCKS), Column::ALL[random.usize(..4)]);
    let (at, end) = (key(object, block), key(object, block + random.u8(..20)));
    assert!(store.get(column, &at) == model.get(column, &at));
    assert!(rows(store, column, &at..&end) == rows(model, column, &at..&end));
    assert_eq!(keys(store, &at..&end), keys(model, &at..&end));
    let start = random.usize(..BLOCK);
    let span = start..start + random.usize(..3000);
    let part = |store: &dyn Store| {
        let mut part = None;
        store
            .peek_part(&key(object, block % 8), span.clone(), &mut |bytes| part = Some(bytes.to_vec()))
            .unwrap();
        part
    };
    assert!(part(store) == part(model));
}
