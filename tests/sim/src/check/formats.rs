//! Nothing that release 1 cannot read is stored or sent while an OSD of that release could still meet it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use spirula_osdmap::{OsdId, OsdMap, Release};
use spirula_pg::inspect::{check_message_for_release_1, check_row_for_release_1};
use spirula_pg::link::Run;
use spirula_store::{Batch, Change, Column, KeyVisitor, Store, StoreError, Visitor};

use crate::cluster::World;

/// Stands for the file `format` in an OSD's folder. Until that says 2, release 1 would open the store.
#[derive(Clone, Default)]
pub struct FormatFile {
    is_raised: Arc<AtomicBool>,
}

impl FormatFile {
    /// The daemon does this before it gives a map to its workers.
    pub fn follow(&self, map: &OsdMap) {
        self.is_raised.fetch_or(map.requires(Release::V2), Ordering::Relaxed);
    }

    /// Wraps a store, so that it panics at a row which release 1 cannot read for as long as the file says 1.
    pub fn guard(&self, osd: OsdId, store: Arc<dyn Store>) -> Arc<dyn Store> {
        Arc::new(GuardedStore { osd, store, file: self.clone() })
    }
}

struct GuardedStore {
    osd: OsdId,
    store: Arc<dyn Store>,
    file: FormatFile,
}

impl Store for GuardedStore {
    fn write(&self, batch: Batch) -> Result<(), StoreError> {
        if !self.file.is_raised.load(Ordering::Relaxed) {
            for (column, change) in &batch {
                let is_new = matches!(change, Change::Move { .. } | Change::Patch { .. });
                assert!(!is_new, "formats: {} moves or patches a block too early", self.osd);
                if let Change::Put(key, value) = change
                    && let Err(why) = check_row_for_release_1(*column, key, value)
                {
                    panic!("formats: {} stores {column:?} {} too early: {why}", self.osd, key.escape_ascii());
                }
            }
        }
        self.store.write(batch)
    }

    fn get(&self, column: Column, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.store.get(column, key)
    }

    fn peek(&self, column: Column, key: &[u8], visit: &mut dyn FnMut(&[u8])) -> Result<(), StoreError> {
        self.store.peek(column, key, visit)
    }

    fn peek_part(
        &self,
        key: &[u8],
        span: Range<usize>,
        visit: &mut dyn FnMut(&[u8]),
    ) -> Result<(), StoreError> {
        self.store.peek_part(key, span, visit)
    }

    fn scan_keys(
        &self,
        column: Column,
        range: Range<&[u8]>,
        visit: &mut KeyVisitor,
    ) -> Result<(), StoreError> {
        self.store.scan_keys(column, range, visit)
    }

    fn scan(&self, column: Column, range: Range<&[u8]>, visit: &mut Visitor) -> Result<(), StoreError> {
        self.store.scan(column, range, visit)
    }

    fn sync(&self) -> Result<(), StoreError> {
        self.store.sync()
    }

    fn spare_bytes(&self) -> u64 {
        self.store.spare_bytes()
    }
}

/// Checks the header of a message, if the run that it is for is of release 1 or the cluster still admits that release.
pub fn check_message(world: &World, from: OsdId, to: Run, header: &[u8]) {
    let is_old = world.map(to.up_from).osd(to.osd).is_some_and(|osd| osd.release < Release::V2);
    if (is_old || !world.latest().requires(Release::V2))
        && let Err(why) = check_message_for_release_1(header)
    {
        panic!("formats: {from} sends {} a message too early: {why}", to.osd);
    }
}
