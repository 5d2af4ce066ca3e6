//! Garbage collection, among damaged blocks and beside a writer.

use std::collections::BTreeSet;
use std::path::Path;

use bytes::Bytes;
use spirula_rocks::RocksStore;
use spirula_store::{Change, Column, Store};
use tempfile::tempdir;

use crate::{bytes_in, edit, files_named, hostile, open, wait_for};

const BLOCKS: u32 = 256;
const BLOCK: usize = 16 << 10;

fn key(number: u32) -> Vec<u8> {
    number.to_be_bytes().into()
}

/// A block that is full of blob records which claim another value for the first block.
fn block(number: u32) -> Bytes {
    let mut block = hostile::blob_record(&key(0), &key(number)).repeat(BLOCK / 40 + 1);
    block.truncate(BLOCK);
    block.into()
}

fn put(store: &RocksStore, number: u32, value: Bytes) {
    store.write(vec![(Column::Data, Change::Put(key(number), value))]).unwrap();
}

fn blob_bytes(folder: &Path) -> usize {
    bytes_in(&folder.join("db"), ".blob")
}

#[test]
fn damaged_blocks_are_named_and_keep_only_their_own_file_until_they_are_written_again() {
    let folder = tempdir().unwrap();
    let store = open(folder.path()).unwrap();
    for number in 0..BLOCKS {
        put(&store, number, block(number));
        if number % 64 == 63 {
            store.compact().unwrap();
        }
    }
    drop(store);
    // In the oldest file: a value that stays, one that will be deleted, and the header of one that stays.
    let record = |number: usize| 30 + number * (32 + 4 + BLOCK);
    edit(&files_named(folder.path(), ".blob")[0], |bytes| {
        [record(8) + 500, record(9) + 500, record(20) + 9].into_iter().for_each(|at| bytes[at] ^= 1)
    });

    let store = open(folder.path()).unwrap();
    let deleted = (0..BLOCKS).filter(|number| number % 4 != 0);
    store.write(deleted.map(|number| (Column::Data, Change::Delete(key(number)))).collect()).unwrap();
    let live = BLOCKS as usize / 4 * BLOCK;
    wait_for("the sound files are freed", || blob_bytes(folder.path()) < live + 66 * BLOCK);
    store.check().unwrap();
    for number in (0..BLOCKS).step_by(4) {
        let expected = (number != 8 && number != 20).then(|| Some(block(number)));
        assert!(store.get(Column::Data, &key(number)).ok() == expected, "block {number}");
    }
    let suspects = BTreeSet::from_iter(store.take_suspects());
    assert!(suspects.contains(&key(8)) && suspects.contains(&key(19)), "{suspects:?}");

    [8, 20].into_iter().for_each(|number| put(&store, number, block(number)));
    store.compact().unwrap();
    wait_for("the damaged file is freed", || blob_bytes(folder.path()) < live + 2 * BLOCK);
}

#[test]
fn moving_a_block_never_brings_back_a_value_that_was_replaced_meanwhile() {
    let folder = tempdir().unwrap();
    // With a damaged block in the oldest file, the store moves the others itself.
    let store = open(folder.path()).unwrap();
    put(&store, 1000, block(0));
    store.compact().unwrap();
    edit(&files_named(folder.path(), ".blob")[0], |bytes| bytes[500] ^= 1);
    let value = |round: u32| Bytes::from(key(round).repeat(600));
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let (mut random, mut last) = (fastrand::Rng::with_seed(1), [None; 128]);
            for round in 0..10_000 {
                let number = random.usize(..last.len());
                assert!(store.get(Column::Data, &key(number as u32)).unwrap() == last[number].map(value));
                put(&store, number as u32, value(round));
                last[number] = Some(round);
            }
        });
        while !writer.is_finished() {
            store.compact().unwrap();
        }
    });
}
