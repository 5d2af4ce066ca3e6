//! A crash after each step of raising the format, ingesting, draining, merging and reclaiming.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use spirula_rocks::{RocksStore, Step};
use spirula_store::{Batch, Change, Column, MemoryStore, Store};
use tempfile::{TempDir, tempdir};

use crate::model::{EVERYTHING, assert_same, keys, random_batch, rows};
use crate::{bytes_in, copy_at_one_moment, open, wait_for};

const COUNT: &[u8] = b"count";
/// The crashes after one kind of step in one phase.
const MAX_REPEATS: usize = 3;

struct Crash {
    step: Step,
    synced: usize,
    folder: TempDir,
}

#[derive(Default)]
struct Crashes {
    all: Vec<Crash>,
    in_phase: BTreeMap<Step, usize>,
}

struct Run {
    store: RocksStore,
    batches: Vec<Batch>,
    synced: Arc<AtomicUsize>,
    crashes: Arc<Mutex<Crashes>>,
}

impl Run {
    fn start(folder: &Path) -> Self {
        let (synced, crashes) = Default::default();
        let run = Self { store: open(folder).unwrap(), batches: Vec::new(), synced, crashes };
        let (folder, synced, crashes) = (folder.to_owned(), run.synced.clone(), run.crashes.clone());
        run.store.after_each_step(move |step| {
            let mut crashes = crashes.lock().unwrap();
            let repeats = crashes.in_phase.entry(step).or_default();
            *repeats += 1;
            if *repeats <= MAX_REPEATS {
                let synced = synced.load(SeqCst);
                crashes.all.push(Crash { step, synced, folder: copy_at_one_moment(&folder) });
            }
        });
        run
    }

    fn write(&mut self, mut batch: Batch) {
        batch.push((Column::Log, Change::Put(COUNT.into(), (self.batches.len() + 1).to_string().into())));
        self.batches.push(batch.clone());
        self.store.write(batch).unwrap();
    }

    fn write_some(&mut self, random: &mut fastrand::Rng, is_raised: bool) {
        for _ in 0..8 {
            (0..6).for_each(|_| self.write(random_batch(random, is_raised)));
            self.store.sync().unwrap();
            self.synced.store(self.batches.len(), SeqCst);
        }
    }

    fn next_phase(&self) {
        self.crashes.lock().unwrap().in_phase.clear();
    }
}

fn delete_each_block(store: &RocksStore) -> Batch {
    keys(store, EVERYTHING).into_iter().map(|key| (Column::Data, Change::Delete(key))).collect()
}

fn extent_bytes(folder: &Path) -> usize {
    [".staged", ".sst"].into_iter().map(|kind| bytes_in(&folder.join("extents"), kind)).sum()
}

/// Opens what a crash left, and checks that it holds a prefix with every synced batch.
fn recover(crash: &Crash, batches: &[Batch]) -> RocksStore {
    println!("after {:?}, with {} batches synced", crash.step, crash.synced);
    let (store, model) = (open(crash.folder.path()).unwrap(), MemoryStore::new());
    let count = store.get(Column::Log, COUNT).unwrap().unwrap();
    let count: usize = str::from_utf8(&count).unwrap().parse().unwrap();
    assert!(count >= crash.synced, "{count} batches are left");
    batches[..count].iter().for_each(|batch| model.write(batch.clone()).unwrap());
    assert_same(&store, &model);
    store
}

#[test]
fn a_crash_after_any_step_keeps_a_prefix_and_leaks_no_extent() {
    let (folder, mut random) = (tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let mut run = Run::start(folder.path());
    run.write_some(&mut random, false);
    run.store.compact().unwrap();
    run.store.raise_format().unwrap();
    // In the first round the blob files drain. In both, logged blocks move to extents, and files are merged.
    for _ in 0..2 {
        run.write_some(&mut random, true);
        run.next_phase();
        run.store.compact().unwrap();
        run.next_phase();
    }
    // Nothing syncs these deletes but the thread that drops the files.
    run.write(delete_each_block(&run.store));
    wait_for("every file is dropped", || extent_bytes(folder.path()) == 0);
    drop(run.store);

    let crashes = std::mem::take(&mut run.crashes.lock().unwrap().all);
    let steps = BTreeSet::from_iter(crashes.iter().map(|crash| crash.step));
    assert_eq!(steps.len(), Step::FilesDropped as usize + 1, "{steps:?}");
    for crashes in crashes.chunks(24) {
        // Each store finds its dead files by itself, which takes a second. They wait together.
        let emptied = Vec::from_iter(crashes.iter().map(|crash| {
            let folder = copy_at_one_moment(crash.folder.path());
            let store = recover(crash, &run.batches);
            store.compact().unwrap();
            let blocks = rows(&store, Column::Data, EVERYTHING).unwrap();
            let most: usize = blocks.iter().map(|(_, block)| block.len() + 100).sum();
            assert!(extent_bytes(crash.folder.path()) <= most + 4096);
            assert_eq!(bytes_in(crash.folder.path(), ".draft"), 0);
            drop(store);
            drop(recover(crash, &run.batches));

            let store = open(folder.path()).unwrap();
            store.write(delete_each_block(&store)).unwrap();
            (store, folder)
        }));
        for (_, folder) in &emptied {
            wait_for("no extent is left", || extent_bytes(folder.path()) == 0);
        }
    }
}
