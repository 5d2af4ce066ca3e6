//! A store that random batches have filled, and what it must hold after any prefix of them.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::path::PathBuf;

use bytes::Bytes;
use spirula_osdmap::OsdId;
use spirula_rocks::RocksStore;
use spirula_store::{Batch, Change, Column, Store};
use tempfile::{TempDir, tempdir};
use uuid::Uuid;

use crate::{files_named, hostile, open};

/// Every batch writes how many there have been under this key.
const COUNT: (Column, &[u8]) = (Column::Log, b"count");
const KEYS: u32 = 100;

pub struct History {
    pub folder: TempDir,
    batches: Vec<Batch>,
    synced: usize,
    /// The newest log, within the folder, and how much of it was synced.
    pub log: (PathBuf, usize),
}

fn random_change(random: &mut fastrand::Rng) -> (Column, Change) {
    let (column, key) = (Column::ALL[random.usize(..4)], random.u32(..KEYS));
    let change = match random.u8(..20) {
        0 => Change::DeleteRange(key.to_be_bytes().into()..(key + 3).to_be_bytes().into()),
        1..4 => Change::Delete(key.to_be_bytes().into()),
        _ => {
            let len = random.usize(..if column == Column::Data { 16 << 10 } else { 1500 });
            Change::Put(key.to_be_bytes().into(), hostile::value(random, len).into())
        }
    };
    (column, change)
}

impl History {
    /// Leaves data in compacted tables, in new ones, in blob files with garbage, and in the log, whose end is unsynced.
    pub fn make(random: &mut fastrand::Rng) -> Self {
        let (folder, mut batches) = (tempdir().unwrap(), Vec::new());
        let mut write = |store: &RocksStore, count: usize| {
            for _ in 0..count {
                let mut batch = Vec::from_iter((0..random.usize(1..6)).map(|_| random_change(random)));
                let total = Bytes::from((batches.len() + 1).to_string());
                batch.push((COUNT.0, Change::Put(COUNT.1.into(), total)));
                store.write(batch.clone()).unwrap();
                batches.push(batch);
            }
            batches.len()
        };
        let store = open(folder.path()).unwrap();
        store.claim(Uuid::nil(), OsdId(0)).unwrap();
        write(&store, 80);
        store.compact().unwrap();
        write(&store, 40);
        drop(store);

        let store = open(folder.path()).unwrap();
        let synced = write(&store, 30);
        store.sync().unwrap();
        let synced_lens = files_named(folder.path(), ".log").into_iter().map(|log| (log.metadata(), log));
        let synced_lens = Vec::from_iter(synced_lens.filter_map(|(file, log)| Some((log, file.ok()?.len()))));
        write(&store, 20);
        drop(store);
        let log = files_named(folder.path(), ".log").pop().unwrap();
        let len = synced_lens.iter().find(|(synced, _)| *synced == log).map_or(0, |(_, len)| *len as usize);
        let log = (log.strip_prefix(folder.path()).unwrap().to_owned(), len);
        Self { folder, batches, synced, log }
    }

    fn contents_after(&self, batches: usize) -> BTreeMap<(Column, Vec<u8>), Bytes> {
        let mut contents = BTreeMap::new();
        for (column, change) in self.batches[..batches].iter().flatten().cloned() {
            match change {
                Change::Put(key, value) => drop(contents.insert((column, key), value)),
                Change::Delete(key) => drop(contents.remove(&(column, key))),
                Change::DeleteRange(range) => {
                    contents.retain(|(of, key), _| *of != column || !range.contains(key))
                }
                Change::Move { .. } | Change::Patch { .. } => unreachable!("the history has none"),
            }
        }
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
                let expected = contents.get(&(column, key.to_vec()));
                assert!(expected.is_some_and(|expected| expected == value), "{column:?} has a wrong {key:?}");
                ControlFlow::Continue(())
            };
            failures += usize::from(store.scan(column, &[0][..]..&[0xff][..], &mut visit).is_err());
            for key in (0..KEYS).map(|key| key.to_be_bytes().to_vec()) {
                match store.get(column, &key) {
                    Ok(value) => {
                        assert!(value.as_ref() == contents.get(&(column, key)), "{column:?} reads wrong")
                    }
                    Err(_) => failures += 1,
                }
            }
        }
        failures
    }
}
