//! What only the crate itself can bring about: many column families, a wrong count, and damage at an exact moment.

use rocksdb::Options;
use spirula_store::{Change, Column};

use super::count::Counter;
use super::*;
use crate::Budget;
use crate::database::file_rows::ingest_staged;
use crate::database::raise::raise;
use crate::database::read::{Reader, WHOLE};
use crate::database::write::write;
use crate::extents::{FileId, FileUse, Stream};
use crate::family::Db;
use crate::folder::Folder;

fn open(folder: &std::path::Path) -> Database {
    let budget = Budget { memory: 32 << 20, capacity: None };
    let database = Database::open(Folder::lock(folder).unwrap(), budget).unwrap();
    raise(&database, false).unwrap();
    database
}

fn key(object: u8, block: u8) -> Vec<u8> {
    [&[object; 9][..], b"\0\0name\0", &[block]].concat()
}

fn stage_object(database: &Database, object: u8) {
    let put = |block| (Column::Data, Change::Put(key(object, block), vec![object; 16 << 10].into()));
    write(database, (0..32).map(put).collect()).and_then(|()| database.sync()).unwrap();
}

fn put_object(database: &Database, object: u8) {
    stage_object(database, object);
    ingest_staged(database).unwrap();
}

fn assert_holds(database: &Database, object: u8) {
    let mut block = Vec::new();
    Reader::new(database).peek(Column::Data, &key(object, 9), &WHOLE, &mut |it| block = it.into()).unwrap();
    assert!(block == [object; 16 << 10]);
}

#[test]
fn a_full_family_is_followed_by_another_and_dropped_once_its_files_are_merged() {
    let folder = tempfile::tempdir().unwrap();
    let families = |database: &Database| Db::list_cf(&Options::default(), database.folder.extents()).unwrap();
    let database = open(folder.path());
    (1..9).for_each(|object| put_object(&database, object));
    assert_eq!(families(&database), ["default", "0", "2", "4"]);
    ExtentReclaimer::new().compact(&database, &AtomicBool::new(false)).unwrap();
    assert_eq!(families(&database), ["default", "4", "1"]);
    assert_eq!(database.extents.get().unwrap().files.lock().len(), 1);
    drop(database);
    let database = open(folder.path());
    put_object(&database, 9);
    (1..10).for_each(|object| assert_holds(&database, object));
}

#[test]
fn a_file_that_is_wrongly_counted_as_dead_is_kept() {
    let folder = tempfile::tempdir().unwrap();
    let database = open(folder.path());
    put_object(&database, 1);
    let extents = database.extents.get().unwrap();
    let (id, usage) = (FileId(1), extents.files.lock().total());
    extents.change_files(|files| files.set(id, FileUse { live: 0, ..usage }));
    Counter { database: &database, extents, stopping: &AtomicBool::new(false) }.drop_dead().unwrap();
    assert_eq!(extents.files.lock().get(id), Some(usage));
    assert_holds(&database, 1);
}

fn compact(database: &Database) -> Outcome {
    ExtentReclaimer::new().compact(database, &AtomicBool::new(false))
}

fn has_file(database: &Database, id: u64) -> bool {
    database.extents.get().unwrap().files.lock().get(FileId(id)).is_some()
}

fn flip(file: &std::path::Path, at: usize) {
    let mut bytes = std::fs::read(file).unwrap();
    bytes[at] ^= 1;
    std::fs::write(file, bytes).unwrap();
}

#[test]
fn pointers_in_a_damaged_table_keep_only_their_own_file() {
    let folder = tempfile::tempdir().unwrap();
    let put_and_keep = |database: &Database, object, kept| {
        put_object(database, object);
        let deletes = (kept..32).map(|block| (Column::Data, Change::Delete(key(object, block))));
        write(database, deletes.collect()).and_then(|()| database.sync()).unwrap();
        let (extents, stopping) = (database.extents.get().unwrap(), &AtomicBool::new(false));
        Counter { database, extents, stopping }.count_marked(&mut 0).unwrap();
    };
    let database = open(folder.path());
    put_and_keep(&database, 1, 2);
    database.sweep(&[Family::Blocks]).unwrap();
    let tables = database.db.live_files().unwrap();
    drop(database);
    let table = tables.iter().find(|table| table.column_family_name == "blocks").unwrap();
    flip(&folder.path().join(format!("db/{}", table.name)), 10);
    let database = open(folder.path());
    put_and_keep(&database, 2, 16);
    let load = Load { is_full: true, is_eager: true, is_idle: false };
    let mut reclaimer = ExtentReclaimer::new();
    (0..2).for_each(|_| reclaimer.tick(&database, &AtomicBool::new(false), load).unwrap());
    assert!(!database.suspects.lock().is_empty());
    assert!(has_file(&database, 1) && !has_file(&database, 2));
    assert_holds(&database, 2);
}

#[test]
fn a_small_file_that_is_full_of_keys_is_not_merged_again() {
    let folder = tempfile::tempdir().unwrap();
    let database = open(folder.path());
    for object in 1..4 {
        let long = |block| [key(object, block), vec![1; 500]].concat();
        let put = |block| (Column::Data, Change::Put(long(block), vec![object; 10 << 10].into()));
        write(&database, (0..32).map(put).collect()).and_then(|()| database.sync()).unwrap();
    }
    let small = || Vec::from_iter(database.extents.get().unwrap().files.lock().small());
    assert_eq!(small().len(), 3);
    compact(&database).unwrap();
    assert_eq!(small(), [FileId(3)]);
}

#[test]
fn a_staged_file_that_cannot_be_ingested_costs_only_its_damaged_block() {
    let folder = tempfile::tempdir().unwrap();
    let database = open(folder.path());
    (1..4).for_each(|object| stage_object(&database, object));
    let staged = |id: u8| folder.path().join(format!("extents/{id}.staged"));
    flip(&staged(2), 1000);
    ingest_staged(&database).unwrap();
    assert_eq!([1, 2, 3].map(|id| staged(id).exists()), [false, true, false]);
    (1..4).for_each(|object| assert_holds(&database, object));
    compact(&database).unwrap();
    assert!(database.suspects.lock().contains(&key(2, 0)));
    drop(database);

    let database = open(folder.path());
    (1..4).for_each(|object| assert_holds(&database, object));
    assert!(Reader::new(&database).peek(Column::Data, &key(2, 0), &WHOLE, &mut |_| {}).is_err());
    write(&database, vec![(Column::Data, Change::Put(key(2, 0), "repaired".into()))]).unwrap();
    compact(&database).unwrap();
    assert!(!staged(2).exists());
}

#[test]
fn the_id_of_a_file_with_no_row_is_never_used_again() {
    for is_ingested in [false, true] {
        let folder = tempfile::tempdir().unwrap();
        let database = open(folder.path());
        let extents = database.extents.get().unwrap();
        let mut draft = extents.begin(Stream::Fresh).unwrap();
        draft.add(&key(1, 0), "unacknowledged".into()).unwrap();
        draft.finish().and_then(|()| extents.stage(&mut draft)).unwrap();
        if is_ingested {
            ingest_staged(&database).unwrap();
        }
        drop(database);
        drop(open(folder.path()));
        let database = open(folder.path());
        put_object(&database, 2);
        assert!(!has_file(&database, 1) && has_file(&database, 2));
    }
}
