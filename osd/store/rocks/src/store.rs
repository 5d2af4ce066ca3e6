//! Reads, writes and syncs.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use spirula_osdmap::{Epoch, OsdId};
use spirula_store::{Batch, Column, KeyVisitor, Store, StoreError, Visitor};
use uuid::Uuid;

use crate::database::Database;
use crate::database::file_rows::ingest_staged;
use crate::database::raise::raise;
use crate::database::read::{Reader, WHOLE};
use crate::database::write::write;
use crate::error::read_error;
use crate::folder::Folder;
use crate::reclaim::Reclaimer;
use crate::{Budget, DiskUsage, Identity, OpenError, Step};

const SEEN_EPOCH: &[u8] = b"seen_epoch";

pub struct RocksStore {
    reclaimer: Reclaimer,
    database: Arc<Database>,
}

impl RocksStore {
    /// Opens the store in a folder, or creates one in an empty or absent folder.
    pub fn open(folder: &Path, budget: Budget) -> Result<Self, OpenError> {
        let database = Arc::new(Database::open(Folder::lock(folder)?, budget)?);
        let reclaimer = Reclaimer::start(database.clone()).map_err(OpenError::io(folder))?;
        Ok(Self { reclaimer, database })
    }

    /// Checks that the store belongs to this OSD. A new store gets that identity, which is synced before this returns.
    pub fn claim(&self, fsid: Uuid, osd: OsdId) -> Result<Identity, OpenError> {
        let Database { db, folder, .. } = &*self.database;
        let folder = folder.path().to_owned();
        let stored = db.get(Identity::KEY).map_err(OpenError::rocks(&folder))?;
        match stored.as_deref().and_then(Identity::decode) {
            Some(found) if found.fsid != fsid => {
                Err(OpenError::OtherCluster { folder, found: found.fsid, wanted: fsid })
            }
            Some(found) if found.osd != osd => {
                Err(OpenError::OtherOsd { folder, found: found.osd, wanted: osd })
            }
            Some(found) => Ok(found),
            None if db.latest_sequence_number() > 0 => {
                Err(OpenError::Damaged { folder, cause: "it holds data but no identity".into() })
            }
            None => {
                let identity = Identity { fsid, osd, uuid: Uuid::new_v4() };
                let stored = self.database.mutate(|db| db.put(Identity::KEY, identity.encode()));
                match stored.and_then(|()| self.sync()) {
                    Ok(()) => Ok(identity),
                    Err(error) => Err(OpenError::of_system(&folder, error.to_string())),
                }
            }
        }
    }

    /// Call it before storing anything that release 1 would misread. That release then refuses the store, and bulk
    /// data goes into extents.
    pub fn raise_format(&self) -> Result<(), OpenError> {
        raise(&self.database, false)
    }

    pub fn usage(&self) -> Result<DiskUsage, StoreError> {
        self.database.usage().map_err(|error| StoreError::Read(error.to_string()))
    }

    /// Tells the store whether the OSD is full. It then reclaims even a little space, whatever that costs.
    pub fn set_full(&self, is_full: bool) {
        self.database.is_full.store(is_full, Relaxed);
    }

    /// Fails if RocksDB has met something in the background that it cannot go on from.
    pub fn check(&self) -> Result<(), StoreError> {
        self.database.check()
    }

    /// Whether the store has failed in a way that opening it again gets past: for lack of space or of something else
    /// that can be freed, or at a damaged table that the next start will not compact.
    pub fn is_cured_by_restart(&self) -> bool {
        self.database.is_cured_by_restart()
    }

    /// The damage for which a column is no longer compacted. Only a new store cures it.
    pub fn table_damage(&self) -> Option<String> {
        self.database.damaged.cause()
    }

    /// Keys of [`Column::Data`] at or near which garbage collection has found damage since the last call.
    pub fn take_suspects(&self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.database.suspects.lock())
    }

    pub fn set_budget(&self, budget: Budget) -> Result<(), StoreError> {
        self.database.set_budget(budget).map_err(|error| StoreError::Write(error.into_string()))
    }

    /// The newest epoch that was noted. The OSD sends it at boot, so that monitors which have lost later maps can be
    /// detected.
    pub fn seen_epoch(&self) -> Result<Epoch, StoreError> {
        let bytes = self.database.db.get(SEEN_EPOCH).map_err(read_error)?;
        Ok(Epoch(bytes.and_then(|bytes| bytes.try_into().ok()).map_or(0, u32::from_be_bytes)))
    }

    /// Stores the epoch for [`Self::seen_epoch`]. Like any write, it is durable after the next sync.
    pub fn note_epoch(&self, epoch: Epoch) -> Result<(), StoreError> {
        self.database.mutate(|db| db.put(SEEN_EPOCH, epoch.0.to_be_bytes()))
    }

    /// Ends all background work, so that the process can exit while others still hold the store.
    pub fn halt(&self) {
        self.reclaimer.stop();
    }

    /// For the crash test: has the thread that ends a step call the hook before it goes on. A store keeps its first hook.
    #[doc(hidden)]
    pub fn after_each_step(&self, hook: impl Fn(Step) + Send + Sync + 'static) {
        self.database.step_hook.get_or_init(|| Box::new(hook));
    }

    /// Counts a client's read.
    fn reader(&self) -> Reader<'_> {
        self.database.count_read();
        Reader::new(&self.database)
    }

    /// Gives back all the space that deleted and overwritten data holds. It returns when that is done.
    pub fn compact(&self) -> Result<(), StoreError> {
        self.reclaimer.compact()
    }
}

impl Drop for RocksStore {
    /// Closing keeps the batches that were not synced, as it does those in RocksDB's own buffer.
    fn drop(&mut self) {
        let _ = self.database.queue.drain(&self.database).and_then(|()| ingest_staged(&self.database));
    }
}

impl Store for RocksStore {
    fn get(&self, column: Column, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        let mut copy = None;
        self.peek(column, key, &mut |value| copy = Some(Bytes::copy_from_slice(value))).map(|()| copy)
    }

    fn peek(&self, column: Column, key: &[u8], visit: &mut dyn FnMut(&[u8])) -> Result<(), StoreError> {
        self.reader().peek(column, key, &WHOLE, visit)
    }

    fn peek_part(
        &self,
        key: &[u8],
        span: Range<usize>,
        visit: &mut dyn FnMut(&[u8]),
    ) -> Result<(), StoreError> {
        self.reader().peek(Column::Data, key, &span, visit)
    }

    fn scan(&self, column: Column, range: Range<&[u8]>, visit: &mut Visitor) -> Result<(), StoreError> {
        self.reader().scan(column, range, visit)
    }

    fn scan_keys(
        &self,
        column: Column,
        range: Range<&[u8]>,
        visit: &mut KeyVisitor,
    ) -> Result<(), StoreError> {
        self.reader().scan_keys(column, range, visit)
    }

    fn write(&self, batch: Batch) -> Result<(), StoreError> {
        write(&self.database, batch)
    }

    fn sync(&self) -> Result<(), StoreError> {
        self.database.sync()
    }

    fn spare_bytes(&self) -> u64 {
        self.database.usage().map_or(0, |usage| usage.spare)
    }
}
