//! Stores as release 1 leaves them when it is killed. It recycles its logs, so they end in users' old bytes.

use std::fs;
use std::path::Path;

use rocksdb::{DB, DBRecoveryMode, Options};
use spirula_store::{Column, Store};
use tempfile::tempdir;

use crate::hostile::{FOREIGN_KEY, log_record};
use crate::{copy, files_named, open};

const END_OF_VALUE: &[u8] = b"the end of an acknowledged value";

fn open_as_release_1(folder: &Path) -> DB {
    let mut options = Options::default().get_options_from_string("track_and_verify_wals=true").unwrap();
    options.set_wal_dir(folder.join("wal"));
    options.set_manual_wal_flush(true);
    options.set_recycle_log_file_num(2);
    options.set_wal_recovery_mode(DBRecoveryMode::PointInTime);
    options.set_atomic_flush(true);
    DB::open_cf(&options, folder.join("db"), ["objects", "data", "tables", "log"]).unwrap()
}

/// Fills the logs with a record, and then writes until the newest ends exactly where an old copy of it starts.
/// Returns false if that log was not the one that the record names.
fn crash_before(record: &[u8], log_number: Option<u32>) -> bool {
    let folder = tempdir().unwrap();
    drop(open(folder.path()).unwrap());
    let db = open_as_release_1(folder.path());
    let tables = db.cf_handle("tables").unwrap();
    for _ in 0..3 {
        db.put_cf(tables, "backup", record.repeat(700)).unwrap();
        db.flush_wal(true).unwrap();
        db.flush_cf(tables).unwrap();
    }
    let log = files_named(folder.path(), ".log").pop().unwrap();
    if log_number.is_some_and(|number| !log.ends_with(format!("{number:06}.log"))) {
        return false;
    }
    let value = |key: u8| [&vec![0; usize::from(key % 7)], END_OF_VALUE].concat();
    let ends_before_record = |key: &u8| {
        db.put_cf(tables, [*key], value(*key)).unwrap();
        db.flush_wal(true).unwrap();
        let bytes = fs::read(&log).unwrap();
        let last = bytes.windows(END_OF_VALUE.len()).rposition(|bytes| bytes == END_OF_VALUE).unwrap();
        bytes[last + END_OF_VALUE.len()..].starts_with(record)
    };
    let last = (0..u8::MAX).find(ends_before_record).unwrap();
    let durable = db.latest_sequence_number();
    fs::write(folder.path().join("durable"), [durable, !durable].map(u64::to_le_bytes).concat().repeat(8))
        .unwrap();

    let killed = copy(folder.path());
    for _ in 0..2 {
        let store = open(killed.path()).unwrap();
        assert_eq!(store.get(Column::Objects, FOREIGN_KEY).unwrap(), None);
        (0..=last)
            .for_each(|key| assert_eq!(store.get(Column::Tables, &[key]).unwrap().unwrap(), value(key)));
    }
    // Release 1 can still open the store afterwards.
    let db = open_as_release_1(killed.path());
    assert_eq!(db.get_cf(db.cf_handle("tables").unwrap(), [last]).unwrap(), Some(value(last)));
    true
}

#[test]
fn a_record_of_another_database_in_the_old_part_of_a_log_is_not_replayed() {
    // RocksDB would replay a record with the first sequence number, and refuse to start at one with the second.
    for sequence in [1 << 40, 1] {
        assert!(crash_before(&log_record(sequence, None), None));
    }
}

#[test]
fn nor_is_one_that_has_guessed_the_number_of_the_log() {
    assert!((15..40).any(|number| crash_before(&log_record(1 << 40, Some(number)), Some(number))));
}

#[test]
fn a_store_recycles_no_log() {
    let folder = tempdir().unwrap();
    let store = open(folder.path()).unwrap();
    for _ in 0..4 {
        let put = spirula_store::Change::Put(vec![1], log_record(1, None).repeat(700).into());
        store.write(vec![(Column::Tables, put)]).and_then(|()| store.compact()).unwrap();
    }
    assert_eq!(files_named(folder.path(), ".log").pop().unwrap().metadata().unwrap().len(), 0);
}
