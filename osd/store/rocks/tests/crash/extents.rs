//! Extents: what reads see, how space comes back, and what damage costs.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use spirula_rocks::{OpenError, RocksStore, Step};
use spirula_store::{Batch, Change, Column, MemoryStore, Store};
use tempfile::tempdir;

use crate::model::{
    BLOCK, EVERYTHING, assert_same, assert_same_somewhere, key, keys, noise, puts, random_batch,
};
use crate::{bytes_in, copy, edit, files_named, open, wait_for};

/// A store, and one in memory that gets the same batches.
struct Pair {
    store: RocksStore,
    model: MemoryStore,
}

impl Pair {
    fn raised(folder: &Path) -> Self {
        let store = open(folder).unwrap();
        store.raise_format().unwrap();
        Self { store, model: MemoryStore::new() }
    }

    fn write(&self, batch: Batch) {
        self.model.write(batch.clone()).unwrap();
        self.store.write(batch).unwrap();
    }

    fn commit(&self, batch: Batch) {
        self.write(batch);
        self.store.sync().unwrap();
    }

    fn reopen(self, folder: &Path, meanwhile: impl FnOnce()) -> Self {
        drop(self.store);
        meanwhile();
        Self { store: open(folder).unwrap(), model: self.model }
    }

    /// Panics at a wrong value.
    fn unreadable(&self) -> Vec<Vec<u8>> {
        let mut keys = keys(&self.store, EVERYTHING);
        assert_eq!(keys, self::keys(&self.model, EVERYTHING));
        keys.retain(|key| {
            let read = self.store.get(Column::Data, key);
            assert!(read.is_err() || read == self.model.get(Column::Data, key));
            read.is_err()
        });
        keys
    }
}

fn tables(folder: &Path) -> Vec<std::path::PathBuf> {
    wait_for("every file is ingested", || files_named(folder, ".staged").is_empty());
    files_named(&folder.join("extents"), ".sst")
}

fn deletes(object: u8, blocks: impl Iterator<Item = u8>) -> Batch {
    blocks.map(|block| (Column::Data, Change::Delete(key(object, block)))).collect()
}

fn patch(key: Vec<u8>, offset: u32, bytes: Bytes) -> (Column, Change) {
    (Column::Data, Change::Patch { key, offset, bytes, xor: false })
}

#[test]
fn reads_match_a_store_in_memory_whether_batches_wait_are_synced_or_are_compacted() {
    let (folder, mut random) = (tempdir().unwrap(), fastrand::Rng::with_seed(2));
    let mut pair = Pair { store: open(folder.path()).unwrap(), model: MemoryStore::new() };
    for round in 0..6 {
        if round == 1 {
            pair.store.raise_format().unwrap();
        }
        for _ in 0..400 {
            pair.write(random_batch(&mut random, round > 0));
            assert_same_somewhere(&pair.store, &pair.model, &mut random);
            if random.u8(..12) == 0 {
                pair.store.sync().unwrap();
            }
        }
        match round % 3 {
            0 => pair.store.compact().unwrap(),
            1 => pair = pair.reopen(folder.path(), || {}),
            _ => {}
        }
        assert_same(&pair.store, &pair.model);
    }
}

#[test]
fn syncs_and_rewrites_on_other_threads_never_change_what_a_read_sees() {
    let (folder, mut random) = (tempdir().unwrap(), fastrand::Rng::with_seed(3));
    let pair = Pair { store: open(folder.path()).unwrap(), model: MemoryStore::new() };
    (0..100).for_each(|_| pair.write(random_batch(&mut random, false)));
    pair.store.raise_format().unwrap();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for _ in 0..4000 {
                pair.write(random_batch(&mut random, true));
                assert_same_somewhere(&pair.store, &pair.model, &mut random);
            }
        });
        let is_done = Arc::new(AtomicBool::new(false));
        let (store, syncs_end) = (&pair.store, is_done.clone());
        scope.spawn(move || {
            while !syncs_end.load(SeqCst) {
                store.sync().unwrap();
                std::thread::sleep(std::time::Duration::from_millis(2));
            }
        });
        let mut outcome = Ok(());
        while outcome.is_ok() && !writer.is_finished() {
            outcome = pair.store.compact();
        }
        is_done.store(true, SeqCst);
        outcome.unwrap();
    });
    assert_same(&pair.store, &pair.model);
}

#[test]
fn a_store_of_format_1_gains_nothing_that_release_1_does_not_know() {
    let folder = tempdir().unwrap();
    let store = open(folder.path()).unwrap();
    store.write(puts(&mut fastrand::Rng::with_seed(1), 0, 0..64)).and_then(|()| store.compact()).unwrap();
    assert!(store.write(vec![patch(key(0, 0), 0, "new".into())]).is_err());
    let families = rocksdb::DB::list_cf(&Default::default(), folder.path().join("db")).unwrap();
    assert_eq!(families, ["default", "objects", "data", "tables", "log"]);
    assert!(!folder.path().join("extents").exists());
}

#[test]
fn bulk_is_not_logged_and_an_overwritten_file_is_dropped_with_no_copying() {
    let (folder, mut random) = (tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let pair = Pair::raised(folder.path());
    pair.commit(puts(&mut random, 1, 0..32));
    pair.commit(puts(&mut random, 0, 0..32));
    pair.commit(puts(&mut random, 2, 0..32));
    let before = tables(folder.path());
    let moves = (0..32).map(|at| (Column::Data, Change::Move { from: key(1, at), to: key(1, 100 + at) }));
    pair.commit(moves.chain([patch(key(1, 100), 9, "small".into())]).collect());
    pair.commit(puts(&mut random, 0, 0..32));
    pair.commit(vec![(Column::Data, Change::DeleteRange(key(2, 0)..key(2, 32)))]);
    assert!(bytes_in(&folder.path().join("wal"), ".log") < 2 * BLOCK);
    wait_for("the dead files are dropped", || tables(folder.path()).len() == 2);
    assert_eq!(tables(folder.path())[0], before[0]);
    assert_same(&pair.store, &pair.model);
}

#[test]
fn a_quiet_store_rewrites_the_emptiest_files_and_leaves_the_full_ones() {
    let (folder, mut random) = (tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let pair = Pair::raised(folder.path());
    (0..4).for_each(|object| pair.commit(puts(&mut random, object, 0..64)));
    let before = tables(folder.path());
    pair.commit([deletes(0, 0..1), deletes(2, 4..64), deletes(3, 4..64)].concat());
    wait_for("the emptiest files are gone", || !before[2].exists() && !before[3].exists());
    assert!(before[0].exists() && before[1].exists());
    assert_same(&pair.store, &pair.model);
}

#[test]
fn a_writer_that_never_syncs_cannot_make_the_queue_grow() {
    let (folder, mut random) = (tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let pair = Pair::raised(folder.path());
    (0..16).for_each(|object| pair.write(puts(&mut random, object, 0..64)));
    assert!(tables(folder.path()).len() >= 3);
}

#[test]
fn a_file_with_an_index_in_parts_is_read_like_any_other() {
    let (folder, mut random) = (tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let pair = Pair::raised(folder.path());
    pair.commit((0..4).flat_map(|object| puts(&mut random, object, 0..200)).collect());
    assert_eq!(tables(folder.path()).len(), 1);
    let pair = pair.reopen(folder.path(), || {});
    assert_same(&pair.store, &pair.model);
    assert!(pair.unreadable().is_empty());
}

#[test]
fn a_read_that_has_begun_keeps_its_file() {
    let (folder, mut random) = (tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let (pair, steps) = (Pair::raised(folder.path()), Arc::new(Mutex::new(BTreeSet::new())));
    let seen = steps.clone();
    pair.store.after_each_step(move |step| _ = seen.lock().unwrap().insert(step));
    (0..2).for_each(|object| pair.commit(puts(&mut random, object, 0..32)));
    let mut visited = 0;
    let mut visit = |_: &[u8], _: &[u8]| {
        if visited == 0 {
            let delete = || pair.commit([deletes(0, 0..32), deletes(1, 0..32)].concat());
            std::thread::scope(|scope| drop(scope.spawn(delete)));
            wait_for("the files are due", || steps.lock().unwrap().contains(&Step::RowsDeleted));
            std::thread::sleep(std::time::Duration::from_millis(200));
        }
        visited += 1;
        std::ops::ControlFlow::Continue(())
    };
    pair.store.scan(Column::Data, EVERYTHING, &mut visit).unwrap();
    assert_eq!(visited, 64);
    wait_for("the files are dropped", || tables(folder.path()).is_empty());
}

#[test]
fn a_damaged_extent_costs_only_its_block_and_keeps_its_file_until_that_is_written_again() {
    let (folder, mut random) = (tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let pair = Pair::raised(folder.path());
    pair.commit(puts(&mut random, 0, 0..32));
    let file = tables(folder.path()).remove(0);
    let flip = |bytes: &mut Vec<u8>| [3, 5].into_iter().for_each(|block| bytes[block * BLOCK + 1000] ^= 1);
    let pair = pair.reopen(folder.path(), || edit(&file, flip));
    let moved = (Column::Data, Change::Move { from: key(0, 3), to: key(0, 99) });
    pair.commit(vec![
        moved,
        patch(key(0, 99), 10, "new".into()),
        patch(key(0, 5), 0, noise(&mut random, BLOCK)),
    ]);
    assert_eq!(pair.unreadable(), [key(0, 99)]);
    pair.store.peek_part(&key(0, 99), 11..13, &mut |part| assert_eq!(part, b"ew")).unwrap();

    pair.commit(deletes(0, 16..32));
    pair.store.compact().unwrap();
    assert_eq!(BTreeSet::from_iter(pair.store.take_suspects()), [key(0, 99)].into());
    assert!(file.exists() && pair.unreadable() == [key(0, 99)]);
    pair.commit(puts(&mut random, 0, 99..100));
    wait_for("the damaged file is dropped", || !file.exists());
    assert_same(&pair.store, &pair.model);
}

#[test]
fn a_file_whose_end_is_lost_costs_only_its_own_blocks() {
    let (folder, mut random) = (tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let pair = Pair::raised(folder.path());
    (0..3).for_each(|object| pair.commit(puts(&mut random, object, 0..32)));
    let file = tables(folder.path()).remove(1);
    let pair = pair.reopen(folder.path(), || edit(&file, |bytes| bytes.truncate(100_000)));
    pair.commit(puts(&mut random, 3, 0..32));
    assert_eq!(pair.unreadable(), Vec::from_iter((0..32).map(|block| key(1, block))));
    pair.commit(puts(&mut random, 1, 0..32));
    wait_for("the damaged file is dropped", || !file.exists());
    assert_same(&pair.store, &pair.model);
}

#[test]
fn an_extent_database_that_lacks_a_file_is_refused_at_every_start() {
    let (folder, mut random) = (tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let pair = Pair::raised(folder.path());
    pair.commit(puts(&mut random, 0, 0..32));
    let manifest = |folder: &Path| files_named(&folder.join("extents"), "MANIFEST").pop().unwrap();
    assert_eq!(tables(folder.path()).len(), 1);
    let earlier = fs::read(manifest(folder.path())).unwrap();
    pair.commit(puts(&mut random, 1, 0..32));
    drop(pair.store);
    let losses: [&dyn Fn(&Path); 4] = [
        &|folder| fs::remove_dir_all(folder.join("extents")).unwrap(),
        &|folder| fs::remove_file(&tables(folder)[1]).unwrap(),
        &|folder| fs::write(manifest(folder), &earlier).unwrap(),
        &|folder| edit(&manifest(folder), |bytes| bytes[earlier.len() + 10] ^= 1),
    ];
    for (index, lose) in losses.into_iter().enumerate() {
        let folder = copy(folder.path());
        lose(folder.path());
        let contents = || {
            let files = [tables(folder.path()), vec![manifest(folder.path())]].concat();
            Vec::from_iter(files.into_iter().map(|file| fs::read(file).unwrap()))
        };
        let before = (index > 0).then(contents);
        (0..2).for_each(|_| assert!(matches!(open(folder.path()), Err(OpenError::Damaged { .. }))));
        if let Some(before) = before {
            assert!(contents() == before, "a start that was refused has changed the files");
            fs::write(folder.path().join("durable"), "unchecked").unwrap();
            let waived = Pair { store: open(folder.path()).unwrap(), model: pair.model.snapshot() };
            assert_eq!(waived.reopen(folder.path(), || {}).unreadable().len(), 32);
        }
    }
}

#[test]
fn a_start_ingests_what_a_crash_left_and_a_file_that_is_cut_short_costs_only_its_blocks() {
    let (folder, mut random) = (tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let pair = Pair::raised(folder.path());
    let manifest = |folder: &Path| files_named(&folder.join("extents"), "MANIFEST").pop().unwrap();
    pair.commit(puts(&mut random, 1, 0..32));
    assert_eq!(tables(folder.path()).len(), 1);
    let earlier = fs::read(manifest(folder.path())).unwrap();
    pair.commit(puts(&mut random, 0, 0..32));
    drop(pair.store);
    // Within an ingest the file has both names.
    let crash = || {
        let folder = copy(folder.path());
        let (table, staged) = (tables(folder.path()).remove(1), folder.path().join("extents/2.staged"));
        fs::hard_link(&table, &staged).unwrap();
        (folder, table, staged)
    };
    let unrecorded = |folder: &Path| fs::write(manifest(folder), &earlier).unwrap();
    for state in ["unrecorded", "recorded", "recorded with a hole", "recorded and unlinked"] {
        let (folder, table, staged) = crash();
        match state {
            "unrecorded" => unrecorded(folder.path()),
            "recorded with a hole" => edit(&manifest(folder.path()), |bytes| {
                bytes.iter_mut().rev().skip(10).take(30).for_each(|it| *it = 0)
            }),
            "recorded and unlinked" => fs::remove_file(table).unwrap(),
            _ => {}
        }
        (0..2).for_each(|_| assert_same(&open(folder.path()).unwrap(), &pair.model));
        assert!(!staged.exists() && tables(folder.path()).len() == 2, "{state}");
    }

    let (folder, _, staged) = crash();
    unrecorded(folder.path());
    edit(&staged, |bytes| bytes.truncate(100_000));
    let pair = Pair { store: open(folder.path()).unwrap(), model: pair.model }.reopen(folder.path(), || {});
    assert_eq!(pair.unreadable(), Vec::from_iter((0..32).map(|block| key(0, block))));
    wait_for("its blocks are named", || pair.store.take_suspects().contains(&key(0, 0)));
    pair.commit(puts(&mut random, 0, 0..32));
    wait_for("the damaged file is dropped", || !staged.exists());
    assert_same(&pair.store, &pair.model);
}

#[test]
fn blob_files_drain_by_themselves_but_for_damaged_blocks_which_are_named() {
    let (folder, mut random) = (tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let pair = Pair { store: open(folder.path()).unwrap(), model: MemoryStore::new() };
    pair.write(vec![(Column::Data, Change::Put(key(5, 0), "small".into()))]);
    for object in 0..3 {
        pair.write(puts(&mut random, object, 0..32));
        pair.store.compact().unwrap();
    }
    let blobs = files_named(folder.path(), ".blob");
    let flip = |bytes: &mut Vec<u8>| [0, 7, 8].into_iter().for_each(|block| bytes[block * BLOCK + 1000] ^= 1);
    let pair = pair.reopen(folder.path(), || edit(&blobs[1], flip));
    pair.store.raise_format().unwrap();
    let moved = (Column::Data, Change::Move { from: key(1, 7), to: key(1, 99) });
    pair.commit(vec![patch(key(1, 7), 5, "new".into()), moved, patch(key(1, 8), 5, "new".into())]);
    assert_eq!(pair.unreadable(), [0, 8, 99].map(|block| key(1, block)));
    wait_for("the sound files have drained", || !blobs[0].exists() && !blobs[2].exists());
    assert_eq!(pair.unreadable(), [0, 8, 99].map(|block| key(1, block)));
    let mut suspects = BTreeSet::new();
    wait_for("the damaged blocks are named", || {
        suspects.extend(pair.store.take_suspects());
        suspects.contains(&key(1, 0)) && suspects.contains(&key(1, 8))
    });

    pair.commit([0, 8, 99].into_iter().flat_map(|block| puts(&mut random, 1, block..block + 1)).collect());
    pair.store.compact().unwrap();
    wait_for("no blob file is left", || files_named(folder.path(), ".blob").is_empty());
    assert_same(&pair.store, &pair.model);
}
