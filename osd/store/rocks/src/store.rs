//! Reads, writes and syncs.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use rocksdb::{ErrorKind, ReadOptions, WriteBatch, WriteOptions};
use spirula_osdmap::{Epoch, OsdId};
use spirula_store::{Batch, Change, Column, KeyVisitor, Store, StoreError, Visitor, apply_patch};
use uuid::Uuid;

use crate::database::Database;
use crate::folder::Folder;
use crate::reclaim::Reclaimer;
use crate::{Budget, DiskUsage, Identity, OpenError};

const SEEN_EPOCH: &[u8] = b"seen_epoch";

pub struct RocksStore {
    reclaimer: Reclaimer,
    database: Arc<Database>,
    /// The options are kept, since making them for each call costs an allocation.
    read_options: ReadOptions,
    write_options: WriteOptions,
}

impl RocksStore {
    /// Opens the store in a folder, or creates one in an empty or absent folder.
    pub fn open(folder: &Path, budget: Budget) -> Result<Self, OpenError> {
        let database = Arc::new(Database::open(Folder::lock(folder)?, budget)?);
        let reclaimer = Reclaimer::start(database.clone()).map_err(OpenError::io(folder))?;
        Ok(Self {
            reclaimer,
            database,
            read_options: ReadOptions::default(),
            write_options: WriteOptions::new(),
        })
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

    /// Call it before storing anything that release 1 would misread. That release then refuses the store.
    pub fn raise_format(&self) -> Result<(), OpenError> {
        self.database.folder.raise_format()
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

    /// Replaces moves and patches with puts and deletes.
    fn with_whole_blocks(&self, batch: Batch) -> Result<Batch, StoreError> {
        let mut plain = Batch::with_capacity(batch.len());
        let current = |earlier: &Batch, key: &Vec<u8>| {
            let mut changes = earlier.iter().rev().filter(|(column, _)| *column == Column::Data);
            let found = changes.find_map(|(_, change)| match change {
                Change::Put(at, value) if at == key => Some(Some(value.clone())),
                Change::Delete(at) if at == key => Some(None),
                Change::DeleteRange(range) if range.contains(key) => Some(None),
                _ => None,
            });
            found.map_or_else(|| self.get(Column::Data, key), Ok)
        };
        for (column, change) in batch {
            let change = match change {
                Change::Move { from, to } => {
                    let value = current(&plain, &from)?;
                    plain.push((column, Change::Delete(from)));
                    match value {
                        Some(value) => Change::Put(to, value),
                        None => Change::Delete(to),
                    }
                }
                Change::Patch { key, offset, bytes, xor } => {
                    let mut block = Vec::from(current(&plain, &key)?.unwrap_or_default());
                    apply_patch(&mut block, offset as usize, &bytes, xor);
                    Change::Put(key, block.into())
                }
                other => other,
            };
            plain.push((column, change));
        }
        Ok(plain)
    }

    /// Gives back all the space that deleted and overwritten data holds. It returns when that is done.
    pub fn compact(&self) -> Result<(), StoreError> {
        self.reclaimer.compact()
    }
}

fn read_error(error: rocksdb::Error) -> StoreError {
    match error.kind() {
        ErrorKind::Corruption => StoreError::Damaged(error.into_string()),
        _ => StoreError::Read(error.into_string()),
    }
}

/// An upper bound on a batch's encoded size, so that building it never reallocates.
fn encoded_len(batch: &Batch) -> usize {
    const HEADER: usize = 16;
    let len = |change: &Change| match change {
        Change::Put(key, value) => key.len() + value.len(),
        Change::Delete(key) => key.len(),
        Change::DeleteRange(range) => range.start.len() + range.end.len(),
        Change::Move { .. } | Change::Patch { .. } => 0,
    };
    HEADER + batch.iter().map(|(_, change)| HEADER + len(change)).sum::<usize>()
}

impl Store for RocksStore {
    fn get(&self, column: Column, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        let mut copy = None;
        self.peek(column, key, &mut |value| copy = Some(Bytes::copy_from_slice(value))).map(|()| copy)
    }

    fn peek(&self, column: Column, key: &[u8], visit: &mut dyn FnMut(&[u8])) -> Result<(), StoreError> {
        self.database.count_read();
        let value = self.database.db.get_pinned_cf_opt(self.database.family(column), key, &self.read_options);
        value.map_err(read_error).map(|value| value.iter().for_each(|value| visit(value)))
    }

    fn scan(&self, column: Column, range: Range<&[u8]>, visit: &mut Visitor) -> Result<(), StoreError> {
        if range.is_empty() {
            return Ok(());
        }
        self.database.count_read();
        let mut options = ReadOptions::default();
        options.set_iterate_lower_bound(range.start);
        options.set_iterate_upper_bound(range.end);
        options.fill_cache(column != Column::Log);
        let mut cursor = self.database.db.raw_iterator_cf_opt(self.database.family(column), options);
        cursor.seek(range.start);
        while cursor.item().is_some_and(|(key, value)| visit(key, value).is_continue()) {
            cursor.next();
        }
        cursor.status().map_err(read_error)
    }

    fn scan_keys(
        &self,
        column: Column,
        range: Range<&[u8]>,
        visit: &mut KeyVisitor,
    ) -> Result<(), StoreError> {
        self.scan(column, range, &mut |key, _| visit(key))
    }

    fn write(&self, batch: Batch) -> Result<(), StoreError> {
        let batch = self.with_whole_blocks(batch)?;
        let families = Column::ALL.map(|column| self.database.family(column));
        let mut encoded = WriteBatch::with_capacity_bytes(encoded_len(&batch));
        for (column, change) in &batch {
            let (family, churn) = (families[*column as usize], &self.database.churn[*column as usize]);
            let count = match change {
                Change::Put(key, value) => {
                    encoded.put_cf(family, key, value);
                    &churn.puts
                }
                Change::Delete(key) => {
                    encoded.delete_cf(family, key);
                    &churn.deletes
                }
                // An empty or backward range is skipped, since RocksDB would refuse a backward one only after it has
                // logged the batch.
                Change::DeleteRange(range) if range.is_empty() => continue,
                Change::DeleteRange(range) => {
                    encoded.delete_range_cf(family, &range.start, &range.end);
                    &churn.range_deletes
                }
                Change::Move { .. } | Change::Patch { .. } => unreachable!("they have been replaced"),
            };
            count.fetch_add(1, Relaxed);
        }
        if encoded.is_empty() {
            return Ok(());
        }
        self.database.count_written(encoded.size_in_bytes());
        let _shared = self.database.writers.read();
        self.database.mutate(|db| db.write_opt(encoded, &self.write_options))
    }

    fn sync(&self) -> Result<(), StoreError> {
        self.database.sync()
    }

    fn spare_bytes(&self) -> u64 {
        self.database.usage().map_or(0, |usage| usage.spare)
    }
}
