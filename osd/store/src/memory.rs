//! A store in memory that can crash and fail reads, for the simulator and for unit tests.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::{Bound, Range};
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;

use crate::{Batch, Change, Column, KeyVisitor, Store, StoreError, Visitor, apply_patch};

/// What had been written when a sync began.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SyncPoint {
    batches: u64,
    crashes: u64,
}

/// The bytes that have passed through a store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// The keys and values of all batches.
    pub written: usize,
    /// The blocks that were read, each counted whole.
    pub data_read: usize,
}

fn logged_bytes(change: &Change) -> usize {
    match change {
        Change::Put(key, bytes) | Change::Patch { key, bytes, .. } => key.len() + bytes.len(),
        Change::Delete(key) => key.len(),
        Change::DeleteRange(Range { start: from, end: to }) | Change::Move { from, to } => {
            from.len() + to.len()
        }
    }
}

/// The values that one batch replaced, in the order that it did.
type Replaced = Vec<(Column, Vec<u8>, Option<Bytes>)>;

#[derive(Default)]
struct Disk {
    columns: [BTreeMap<Vec<u8>, Bytes>; Column::ALL.len()],
    synced_batches: u64,
    unsynced: VecDeque<Replaced>,
    crashes: u64,
    traffic: Traffic,
    reads_to_fail: usize,
    fails_key_scans: bool,
    spare_bytes: Option<u64>,
    bad_keys: [BTreeSet<Vec<u8>>; Column::ALL.len()],
}

impl Disk {
    fn set(&mut self, column: Column, key: Vec<u8>, value: Option<Bytes>) -> Option<Bytes> {
        self.bad_keys[column as usize].remove(&key);
        match value {
            Some(value) => self.columns[column as usize].insert(key, value),
            None => self.columns[column as usize].remove(&key),
        }
    }

    fn range(&self, column: Column, range: Range<&[u8]>) -> impl Iterator<Item = (&Vec<u8>, &Bytes)> {
        let bounds = (Bound::Included(range.start), Bound::Excluded(range.end.max(range.start)));
        self.columns[column as usize].range::<[u8], _>(bounds)
    }
}

#[derive(Default)]
pub struct MemoryStore(Mutex<Disk>);

impl MemoryStore {
    pub fn new() -> Self {
        Self::default()
    }

    /// The first half of a sync that takes time. Later batches are not covered by it.
    pub fn begin_sync(&self) -> SyncPoint {
        let disk = self.disk();
        SyncPoint { batches: disk.synced_batches + disk.unsynced.len() as u64, crashes: disk.crashes }
    }

    /// Does nothing if the store crashed after the sync began.
    pub fn finish_sync(&self, point: SyncPoint) {
        let mut disk = self.disk();
        if point.crashes == disk.crashes && point.batches > disk.synced_batches {
            let covered = (point.batches - disk.synced_batches) as usize;
            disk.unsynced.drain(..covered);
            disk.synced_batches = point.batches;
        }
    }

    pub fn unsynced_batches(&self) -> usize {
        self.disk().unsynced.len()
    }

    /// Keeps everything synced and the first `keep` later batches, and loses the rest.
    pub fn crash(&self, keep: usize) {
        let mut disk = self.disk();
        let unsynced = std::mem::take(&mut disk.unsynced);
        for (column, key, old) in unsynced.into_iter().skip(keep).flatten().rev() {
            disk.set(column, key, old);
        }
        disk.crashes += 1;
    }

    /// The next `count` point reads of [`Column::Data`] fail.
    pub fn fail_data_reads(&self, count: usize) {
        self.disk().reads_to_fail = count;
    }

    /// Reads of this key, and scans that come to it, fail until it is written again or deleted.
    pub fn spoil(&self, column: Column, key: &[u8]) {
        self.disk().bad_keys[column as usize].insert(key.to_vec());
    }

    /// Scans of the keys of [`Column::Data`] fail, as they do in a damaged table.
    pub fn fail_key_scans(&self) {
        self.disk().fails_key_scans = true;
    }

    /// Ends every kind of read error.
    pub fn heal(&self) {
        let mut disk = self.disk();
        disk.reads_to_fail = 0;
        disk.fails_key_scans = false;
        disk.bad_keys = Default::default();
    }

    /// What [`Store::spare_bytes`] answers from now on. Writes still succeed.
    pub fn set_spare_bytes(&self, bytes: u64) {
        self.disk().spare_bytes = Some(bytes);
    }

    /// The traffic since the last call.
    pub fn take_traffic(&self) -> Traffic {
        std::mem::take(&mut self.disk().traffic)
    }

    pub fn keys(&self, column: Column) -> Vec<Vec<u8>> {
        self.disk().columns[column as usize].keys().cloned().collect()
    }

    /// Another store with the same contents, all of them synced and readable.
    pub fn snapshot(&self) -> Self {
        Self(Mutex::new(Disk { columns: self.disk().columns.clone(), ..Disk::default() }))
    }

    /// The size of every key and value.
    pub fn bytes(&self) -> usize {
        self.disk().columns.iter().flatten().map(|(key, value)| key.len() + value.len()).sum()
    }

    fn disk(&self) -> MutexGuard<'_, Disk> {
        // Poisoning is ignored, since only a visitor can panic under the lock, and it changes nothing.
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn injected() -> StoreError {
    StoreError::Read("an injected I/O error".into())
}

impl Store for MemoryStore {
    fn spare_bytes(&self) -> u64 {
        self.disk().spare_bytes.unwrap_or(u64::MAX)
    }

    fn get(&self, column: Column, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        let mut disk = self.disk();
        if column == Column::Data && disk.reads_to_fail > 0 || disk.bad_keys[column as usize].contains(key) {
            disk.reads_to_fail = disk.reads_to_fail.saturating_sub(1);
            return Err(injected());
        }
        let value = disk.columns[column as usize].get(key).cloned();
        disk.traffic.data_read += value.as_ref().filter(|_| column == Column::Data).map_or(0, Bytes::len);
        Ok(value)
    }

    fn scan(&self, column: Column, range: Range<&[u8]>, visit: &mut Visitor) -> Result<(), StoreError> {
        let (mut disk, mut read) = (self.disk(), 0);
        for (key, value) in disk.range(column, range) {
            if disk.bad_keys[column as usize].contains(key) {
                return Err(injected());
            }
            read += if column == Column::Data { value.len() } else { 0 };
            if visit(key, value).is_break() {
                break;
            }
        }
        disk.traffic.data_read += read;
        Ok(())
    }

    fn scan_keys(
        &self,
        column: Column,
        range: Range<&[u8]>,
        visit: &mut KeyVisitor,
    ) -> Result<(), StoreError> {
        if column != Column::Data {
            return self.scan(column, range, &mut |key, _| visit(key));
        }
        if self.disk().fails_key_scans {
            return Err(injected());
        }
        let _ = self.disk().range(column, range).try_for_each(|(key, _)| visit(key));
        Ok(())
    }

    fn write(&self, batch: Batch) -> Result<(), StoreError> {
        let mut disk = self.disk();
        let mut replaced = Replaced::with_capacity(batch.len());
        for (column, change) in batch {
            disk.traffic.written += logged_bytes(&change);
            let mut set = |disk: &mut Disk, key: Vec<u8>, value| {
                replaced.push((column, key.clone(), disk.set(column, key, value)));
            };
            match change {
                Change::Put(key, value) => set(&mut disk, key, Some(value)),
                Change::Delete(key) => set(&mut disk, key, None),
                Change::DeleteRange(range) => {
                    let keys = disk.range(column, &range.start..&range.end).map(|(key, _)| key.clone());
                    for key in keys.collect::<Vec<_>>() {
                        set(&mut disk, key, None);
                    }
                }
                Change::Move { from, to } => {
                    assert_eq!(column, Column::Data, "only blocks move");
                    let value = disk.columns[column as usize].get(&from).cloned();
                    let bad = disk.bad_keys[column as usize].contains(&from).then(|| to.clone());
                    set(&mut disk, from, None);
                    set(&mut disk, to, value);
                    disk.bad_keys[column as usize].extend(bad);
                }
                Change::Patch { key, offset, bytes, xor } => {
                    assert_eq!(column, Column::Data, "only blocks are patched");
                    let mut block =
                        disk.columns[column as usize].get(&key).map_or(Vec::new(), |old| old.to_vec());
                    apply_patch(&mut block, offset as usize, &bytes, xor);
                    let bad = disk.bad_keys[column as usize].take(&key);
                    set(&mut disk, key, Some(block.into()));
                    disk.bad_keys[column as usize].extend(bad);
                }
            }
        }
        disk.unsynced.push_back(replaced);
        Ok(())
    }

    fn sync(&self) -> Result<(), StoreError> {
        self.finish_sync(self.begin_sync());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn put(store: &MemoryStore, key: &str, value: &'static str) {
        store.write(vec![(Column::Data, Change::Put(key.into(), value.into()))]).unwrap();
    }

    fn get(store: &MemoryStore, key: &str) -> Option<Bytes> {
        store.get(Column::Data, key.as_bytes()).unwrap()
    }

    #[test]
    fn a_crash_keeps_what_was_synced_and_a_prefix_of_the_rest() {
        let store = MemoryStore::new();
        put(&store, "a", "synced");
        store.sync().unwrap();
        put(&store, "b", "kept");
        put(&store, "b", "lost");
        store.write(vec![(Column::Data, Change::DeleteRange("a".into().."z".into()))]).unwrap();
        put(&store, "c", "lost");
        store.crash(1);
        assert_eq!(
            ["a", "b", "c"].map(|key| get(&store, key)),
            [Some("synced".into()), Some("kept".into()), None]
        );
    }

    #[test]
    fn a_sync_covers_only_what_was_written_before_it_began() {
        let store = MemoryStore::new();
        put(&store, "a", "before");
        let point = store.begin_sync();
        put(&store, "a", "during");
        store.finish_sync(point);
        store.crash(0);
        assert_eq!(get(&store, "a"), Some("before".into()));
    }

    #[test]
    fn a_sync_that_a_crash_interrupted_covers_nothing() {
        let store = MemoryStore::new();
        put(&store, "a", "lost");
        let point = store.begin_sync();
        store.crash(0);
        put(&store, "a", "unsynced");
        store.finish_sync(point);
        assert_eq!(store.unsynced_batches(), 1);
    }

    #[test]
    fn a_damaged_block_stays_damaged_when_it_is_patched_and_moved() {
        let store = MemoryStore::new();
        put(&store, "a", "old");
        store.sync().unwrap();
        store.spoil(Column::Data, b"a");
        let patch = Change::Patch { key: "a".into(), offset: 4, bytes: "new".into(), xor: true };
        let moved = Change::Move { from: "a".into(), to: "b".into() };
        store.write(vec![(Column::Data, patch), (Column::Data, moved)]).unwrap();
        assert!(store.get(Column::Data, b"b").is_err());
        assert_eq!(get(&store, "a"), None);
        store.heal();
        assert_eq!(get(&store, "b"), Some("old\0new".into()));
        store.crash(0);
        assert_eq!(["a", "b"].map(|key| get(&store, key)), [Some("old".into()), None]);
    }

    #[test]
    fn read_errors_end_when_they_are_used_up_or_the_block_is_written() {
        let store = MemoryStore::new();
        store.fail_data_reads(1);
        assert_eq!(store.get(Column::Log, b"a"), Ok(None));
        assert!(store.get(Column::Data, b"a").is_err());
        assert_eq!(get(&store, "a"), None);
        store.spoil(Column::Data, b"a");
        assert!(store.get(Column::Data, b"a").is_err() && store.get(Column::Data, b"a").is_err());
        put(&store, "a", "new");
        assert_eq!(get(&store, "a"), Some("new".into()));
    }
}
