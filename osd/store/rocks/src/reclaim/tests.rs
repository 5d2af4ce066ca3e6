//! What only the crate itself can bring about: many column families, and a wrong count.

use rocksdb::Options;
use spirula_store::{Change, Column};

use super::count::Counter;
use super::*;
use crate::Budget;
use crate::database::file_rows::ingest_staged;
use crate::database::raise::raise;
use crate::database::read::{Reader, WHOLE};
use crate::database::write::write;
use crate::extents::{FileId, FileUse};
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

fn put_object(database: &Database, object: u8) {
    let put = |block| (Column::Data, Change::Put(key(object, block), vec![object; 16 << 10].into()));
    write(database, (0..32).map(put).collect()).and_then(|()| database.sync()).unwrap();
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
