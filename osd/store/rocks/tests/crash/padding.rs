//! The zeros ahead of the log's end.

use std::fs;

use spirula_rocks::{OpenError, RocksStore};
use spirula_store::{Change, Column, Store};
use tempfile::tempdir;

use crate::{copy_at_one_moment, files_named, open};

fn put(store: &RocksStore, number: u32) {
    store
        .write(vec![(Column::Tables, Change::Put(number.to_be_bytes().into(), vec![1; 500].into()))])
        .unwrap();
}

#[track_caller]
fn assert_holds(store: &RocksStore, count: u32) {
    let has = |number: &u32| store.get(Column::Tables, &number.to_be_bytes()).unwrap().is_some();
    assert_eq!((0..count).find(|number| !has(number)), None);
}

#[test]
fn zeros_never_replace_a_record_whatever_is_written_meanwhile() {
    let folder = tempdir().unwrap();
    let store = open(folder.path()).unwrap();
    store.raise_format().unwrap();
    // The second thread fills RocksDB's buffer, which writes it out, and its memtables, which begins new logs.
    std::thread::scope(|scope| {
        scope.spawn(|| (600..20_000).for_each(|number| put(&store, number)));
        for number in 0..600 {
            put(&store, number);
            store.sync().unwrap();
        }
    });
    store.sync().unwrap();
    assert_holds(&open(copy_at_one_moment(folder.path()).path()).unwrap(), 20_000);
}

#[test]
fn small_syncs_get_padding_only_in_format_2_and_a_lost_page_is_still_noticed() {
    for is_raised in [false, true] {
        let folder = tempdir().unwrap();
        let store = open(folder.path()).unwrap();
        if is_raised {
            store.raise_format().unwrap();
        }
        for number in 0..200 {
            put(&store, number);
            store.sync().unwrap();
        }
        let (whole, holed) = (copy_at_one_moment(folder.path()), copy_at_one_moment(folder.path()));
        let log = files_named(&holed.path().join("wal"), ".log").pop().unwrap();
        let mut bytes = fs::read(&log).unwrap();
        assert_eq!(bytes.ends_with(&[0; 4096]), is_raised);
        assert_holds(&open(whole.path()).unwrap(), 200);

        bytes[32 << 10..64 << 10].fill(0);
        fs::write(log, bytes).unwrap();
        assert!(matches!(open(holed.path()), Err(OpenError::RolledBack { .. })));
    }
}
