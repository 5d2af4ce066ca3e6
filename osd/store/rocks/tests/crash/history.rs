//! A store that random batches have filled, and what it must hold after any prefix of them.

use std::ops::ControlFlow;
use std::path::PathBuf;

use bytes::Bytes;
use spirula_osdmap::OsdId;
use spirula_rocks::RocksStore;
use spirula_store::{Batch, Change, Column, MemoryStore, Store};
use tempfile::{TempDir, tempdir};
use uuid::Uuid;

use crate::{files_named, hostile, model, open};

/// Every batch writes how many there have been under this key.
const COUNT: (Column, &[u8]) = (Column::Log, b"count");
const KEYS: u8 = 100;

pub struct History {
    pub folder: TempDir,
    batches: Vec<Batch>,
    synced: usize,
    /// The newest log, within the folder, and how much of it was synced.
    pub log: (PathBuf, usize),
}

fn key(number: u8) -> Vec<u8> {
    model::key(number / 25, number % 25)
}

fn random_change(random: &mut fastrand::Rng, is_raised: bool) -> (Column, Change) {
    let (column, number) = (Column::ALL[random.usize(..4)], random.u8(..KEYS));
    let change = match random.u8(..20) {
        0 => Change::DeleteRange(key(number)..key(number + 3)),
        1..4 => Change::Delete(key(number)),
        4..6 if is_raised && column == Column::Data => {
            Change::Move { from: key(number), to: key(number / 5 * 5) }
        }
        6..9 if is_raised && column == Column::Data => {
            let bytes = hostile::value(random, 500).into();
            Change::Patch { key: key(number), offset: random.u32(..9000), bytes, xor: random.bool() }
        }
        _ => {
            let len = random.usize(..if column == Column::Data { 16 << 10 } else { 1500 });
            Change::Put(key(number), hostile::value(random, len).into())
        }
    };
    (column, change)
}

impl History {
    /// Leaves data in compacted tables, in new ones, in blob files or extent files with garbage, and in the log,
    /// whose end is unsynced.
    pub fn make(random: &mut fastrand::Rng, is_raised: bool) -> Self {
        let (folder, mut batches) = (tempdir().unwrap(), Vec::new());
        let mut write = |store: &RocksStore, count: usize| {
            for _ in 0..count {
                let mut batch =
                    Vec::from_iter((0..random.usize(1..6)).map(|_| random_change(random, is_raised)));
                let total = Bytes::from((batches.len() + 1).to_string());
                batch.push((COUNT.0, Change::Put(COUNT.1.into(), total)));
                store.write(batch.clone()).unwrap();
                batches.push(batch);
            }
            batches.len()
        };
        let store = open(folder.path()).unwrap();
        store.claim(Uuid::nil(), OsdId(0)).unwrap();
        if is_raised {
            store.raise_format().unwrap();
        }
        write(&store, 80);
        store.compact().unwrap();
        write(&store, 40);
        drop(store);

        let store = open(folder.path()).unwrap();
        let synced = write(&store, 30);
        store.sync().unwrap();
        let synced_lens =
            files_named(&folder.path().join("wal"), ".log").into_iter().map(|log| (log.metadata(), log));
        let synced_lens = Vec::from_iter(synced_lens.filter_map(|(file, log)| Some((log, file.ok()?.len()))));
        write(&store, 20);
        drop(store);
        let log = files_named(&folder.path().join("wal"), ".log").pop().unwrap();
        let len = synced_lens.iter().find(|(synced, _)| *synced == log).map_or(0, |(_, len)| *len as usize);
        let log = (log.strip_prefix(folder.path()).unwrap().to_owned(), len);
        Self { folder, batches, synced, log }
    }

    fn contents_after(&self, batches: usize) -> MemoryStore {
        let contents = MemoryStore::new();
        self.batches[..batches].iter().for_each(|batch| contents.write(batch.clone()).unwrap());
        contents
    }

    /// Panics if the store gives anything wrong. Returns how many reads failed.
    pub fn check(&self, store: &RocksStore) -> usize {
        // The count is in the newest table or in the log. If that is damaged, the log was whole.
        let count = store
            .get(COUNT.0, COUNT.1)
            .map(|count| str::from_utf8(&count.unwrap()).unwrap().parse().unwrap());
        let count = count.unwrap_or(self.batches.len());
        assert!(count >= self.synced, "{count} batches are left of {} that were synced", self.synced);
        let (contents, mut failures) = (self.contents_after(count), 0);
        for column in Column::ALL {
            let mut visit = |key: &[u8], value: &[u8]| {
                let expected = contents.get(column, key).unwrap();
                assert!(expected.is_some_and(|expected| expected == value), "{column:?} has a wrong {key:?}");
                ControlFlow::Continue(())
            };
            failures += usize::from(store.scan(column, &[0][..]..&[0xff][..], &mut visit).is_err());
            for key in (0..KEYS).map(key) {
                match store.get(column, &key) {
                    Ok(value) => {
                        assert!(value == contents.get(column, &key).unwrap(), "{column:?} reads wrong")
                    }
                    Err(_) => failures += 1,
                }
            }
        }
        failures
    }
}
