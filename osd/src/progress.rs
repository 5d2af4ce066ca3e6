//! Counts a worker's reads and writes as progress while it starts or takes in a map.
//!
//! Those jobs grow with the number of PGs, and a boot repeats them. If their length made the OSD look stuck, it would
//! be marked down after every boot. Other jobs are short, and must end within the timeout.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use spirula_store::{Batch, Column, KeyVisitor, Store, StoreError, Visitor};

/// The store as one worker sees it: during a long job, each use of it resets the worker's watchdog.
pub struct WatchedStore {
    store: Arc<dyn Store>,
    reset_watchdog: Box<dyn Fn() + Send + Sync>,
    is_job_long: AtomicBool,
}

impl WatchedStore {
    pub fn new(store: Arc<dyn Store>, reset_watchdog: impl Fn() + Send + Sync + 'static) -> Self {
        Self { store, reset_watchdog: Box::new(reset_watchdog), is_job_long: AtomicBool::new(false) }
    }

    pub fn long_job<T>(&self, job: impl FnOnce() -> T) -> T {
        (self.reset_watchdog)();
        self.is_job_long.store(true, Relaxed);
        let outcome = job();
        self.is_job_long.store(false, Relaxed);
        outcome
    }

    fn note_progress(&self) {
        if self.is_job_long.load(Relaxed) {
            (self.reset_watchdog)();
        }
    }
}

impl Store for WatchedStore {
    fn get(&self, column: Column, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.note_progress();
        self.store.get(column, key)
    }

    fn peek(&self, column: Column, key: &[u8], visit: &mut dyn FnMut(&[u8])) -> Result<(), StoreError> {
        self.note_progress();
        self.store.peek(column, key, visit)
    }

    fn peek_part(
        &self,
        key: &[u8],
        span: Range<usize>,
        visit: &mut dyn FnMut(&[u8]),
    ) -> Result<(), StoreError> {
        self.note_progress();
        self.store.peek_part(key, span, visit)
    }

    fn scan_keys(
        &self,
        column: Column,
        range: Range<&[u8]>,
        visit: &mut KeyVisitor,
    ) -> Result<(), StoreError> {
        self.note_progress();
        self.store.scan_keys(column, range, visit)
    }

    fn scan(&self, column: Column, range: Range<&[u8]>, visit: &mut Visitor) -> Result<(), StoreError> {
        self.note_progress();
        self.store.scan(column, range, visit)
    }

    fn write(&self, batch: Batch) -> Result<(), StoreError> {
        self.note_progress();
        self.store.write(batch)
    }

    fn sync(&self) -> Result<(), StoreError> {
        self.store.sync()
    }

    fn spare_bytes(&self) -> u64 {
        self.store.spare_bytes()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicU32;

    use spirula_store::MemoryStore;

    use super::*;

    #[test]
    fn using_the_store_is_progress_only_in_a_long_job() {
        let resets = Arc::new(AtomicU32::new(0));
        let counter = resets.clone();
        let store =
            WatchedStore::new(Arc::new(MemoryStore::default()), move || _ = counter.fetch_add(1, Relaxed));
        let job = || {
            let before = resets.load(Relaxed);
            store.get(Column::Log, b"key").unwrap();
            store.write(Batch::new()).unwrap();
            resets.load(Relaxed) - before
        };
        assert_eq!([job(), store.long_job(job), job()], [0, 2, 0]);
    }
}
