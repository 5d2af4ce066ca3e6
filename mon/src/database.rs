//! A monitor's data folder: one RocksDB, which says whose it is and in what format.

use std::fs::{self, File, TryLockError};
use std::path::Path;
use std::sync::Arc;

use rocksdb::{DB, DBRecoveryMode, Options, WriteBatch, WriteOptions};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use spirula_osdmap::Release;
use spirula_proto::packed::{pack, unpack};
use uuid::Uuid;

use crate::MonError;
use crate::gate::Gate;
use crate::raft::StoreId;

const FORMAT_1: &[u8] = b"1";
/// In format 2, the log or the snapshot may hold fields that release 1 would drop.
const FORMAT_2: &[u8] = b"2";
const FORMAT_KEY: &[u8] = b"format";
const IDENTITY_KEY: &[u8] = b"identity";
const LOCK_FILE: &str = "mon.lock";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub fsid: Uuid,
    pub name: String,
    pub store: StoreId,
}

/// Clones share the database.
#[derive(Clone)]
pub(crate) struct Database(Arc<Open>);

struct Open {
    db: DB,
    gate: Gate,
    /// The lock on the folder. It is the last field, so that it is released only after the database has closed.
    _lock: File,
}

impl Database {
    /// Opens a monitor's data folder, and sets it up first if it is empty or absent.
    pub fn open(path: &Path, fsid: Uuid, name: &str) -> Result<(Self, Identity), MonError> {
        let _lock = lock(path)?;
        check_logs(&path.join("db"))?;
        let mut options = Options::default();
        options.create_if_missing(true);
        options.set_write_buffer_size(4 << 20);
        options.set_keep_log_file_num(2);
        options.set_max_file_opening_threads(1);
        // The default mode would drop all that follows a damaged record, and with it votes and entries that this
        // monitor has acknowledged.
        options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
        let db = DB::open(&options, path.join("db")).map_err(MonError::database)?;
        let database = Self(Arc::new(Open { db, gate: Gate::default(), _lock }));

        let path = path.to_owned();
        match database.raw().get(FORMAT_KEY).map_err(MonError::database)? {
            None => database.format(&path, fsid, name)?,
            Some(found) if found == FORMAT_1 => {}
            Some(found) if found == FORMAT_2 => database.gate().raise(Release::V2),
            Some(found) => {
                return Err(MonError::UnknownFormat { path, found: String::from_utf8_lossy(&found).into() });
            }
        }
        match database.get::<Identity>(IDENTITY_KEY)? {
            None => Err(MonError::database("it does not say whose it is")),
            Some(found) if found.fsid != fsid => {
                Err(MonError::OtherCluster { path, theirs: found.fsid, ours: fsid })
            }
            Some(found) if found.name != name => Err(MonError::OtherMonitor { path, owner: found.name }),
            Some(found) => Ok((database, found)),
        }
    }

    fn format(&self, path: &Path, fsid: Uuid, name: &str) -> Result<(), MonError> {
        let (high, low) = Uuid::new_v4().as_u64_pair();
        let mut batch = WriteBatch::default();
        batch.put(FORMAT_KEY, FORMAT_1);
        batch.put(IDENTITY_KEY, pack(&Identity { fsid, name: name.to_owned(), store: high ^ low }));
        self.commit_here(batch)?;
        // RocksDB syncs its own folder, but not the ones that lead to it.
        for folder in path.ancestors().take(2).filter(|folder| !folder.as_os_str().is_empty()) {
            let synced = File::open(folder).and_then(|folder| folder.sync_all());
            synced.map_err(|cause| MonError::Folder { path: path.to_owned(), cause })?;
        }
        Ok(())
    }

    pub fn gate(&self) -> &Gate {
        &self.0.gate
    }

    /// Call this for a batch whose records need `release`. It raises the store's format in the same batch, so that an
    /// older monitor never opens a store that has such records.
    pub fn require(&self, release: Release, batch: &mut WriteBatch) {
        if release >= Release::V2 {
            self.gate().raise(Release::V2);
            batch.put(FORMAT_KEY, FORMAT_2);
        }
    }

    pub fn raw(&self) -> &DB {
        &self.0.db
    }

    pub fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>, MonError> {
        self.raw().get_pinned(key).map_err(MonError::database)?.map(|bytes| decode(&bytes)).transpose()
    }

    /// Stores one value, and returns once it is synced.
    pub async fn put(&self, key: &[u8], value: &impl Serialize) -> Result<(), MonError> {
        let mut batch = WriteBatch::default();
        batch.put(key, pack(value));
        self.commit(batch).await
    }

    /// Writes a batch, and returns once it is synced.
    pub async fn commit(&self, batch: WriteBatch) -> Result<(), MonError> {
        let database = self.clone();
        tokio::task::spawn_blocking(move || database.commit_here(batch)).await.map_err(MonError::database)?
    }

    fn commit_here(&self, batch: WriteBatch) -> Result<(), MonError> {
        let mut options = WriteOptions::new();
        options.set_sync(true);
        self.raw().write_opt(batch, &options).map_err(MonError::database)
    }
}

/// Fails if the write-ahead log or the manifest is damaged. RocksDB mistakes some damage for the end of a log, and
/// would forget the votes and entries that follow it.
fn check_logs(database: &Path) -> Result<(), MonError> {
    let failed = |cause| MonError::Folder { path: database.to_owned(), cause };
    let logs = spirula_wal::check_logs(database).map_err(failed)?;
    let manifest = spirula_wal::check_manifest(database).map_err(failed)?;
    logs.iter()
        .chain(&manifest)
        .find_map(|log| log.damage())
        .map_or(Ok(()), |cause| Err(MonError::database(cause)))
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, MonError> {
    unpack(bytes).map_err(|status| MonError::database(status.message()))
}

fn lock(path: &Path) -> Result<File, MonError> {
    let failed = |cause| MonError::Folder { path: path.to_owned(), cause };
    fs::create_dir_all(path).map_err(failed)?;
    let mut entries = fs::read_dir(path).map_err(failed)?.flatten();
    if !path.join(LOCK_FILE).exists() && entries.any(|entry| entry.file_name() != "lost+found") {
        return Err(MonError::NotOurFolder(path.to_owned()));
    }
    let file = File::create(path.join(LOCK_FILE)).map_err(failed)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(MonError::FolderInUse(path.to_owned())),
        Err(TryLockError::Error(cause)) => Err(failed(cause)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(path: &Path, fsid: u128, name: &str) -> MonError {
        Database::open(path, Uuid::from_u128(fsid), name).err().expect("the folder was accepted")
    }

    #[test]
    fn a_folder_opens_only_for_its_own_monitor_and_only_once() {
        let folder = tempfile::tempdir().unwrap();
        let (database, identity) = Database::open(folder.path(), Uuid::from_u128(1), "a").unwrap();
        assert!(matches!(refusal(folder.path(), 1, "a"), MonError::FolderInUse(_)));
        drop(database);
        assert!(matches!(refusal(folder.path(), 2, "a"), MonError::OtherCluster { .. }));
        assert!(matches!(refusal(folder.path(), 1, "b"), MonError::OtherMonitor { .. }));

        let (database, again) = Database::open(folder.path(), Uuid::from_u128(1), "a").unwrap();
        assert_eq!(again, identity);
        database.raw().put(FORMAT_KEY, "3").unwrap();
        drop(database);
        assert!(matches!(refusal(folder.path(), 1, "a"), MonError::UnknownFormat { .. }));
    }

    /// Writes ten values, applies `edit` to the log and the place of the sixth's record, and counts what is left.
    fn values_after(edit: impl Fn(&mut Vec<u8>, usize)) -> Result<usize, MonError> {
        let folder = tempfile::tempdir().unwrap();
        let (database, _) = Database::open(folder.path(), Uuid::from_u128(1), "a").unwrap();
        let (_, log) = spirula_wal::numbered_files(&folder.path().join("db"), "log").unwrap().pop().unwrap();
        let write = |key: u8| {
            let (start, mut batch) = (log.metadata().unwrap().len() as usize, WriteBatch::default());
            // A `config-key` value can be anything, such as a copy of the log itself.
            batch.put([key], fs::read(&log).unwrap().iter().take(300).copied().collect::<Vec<_>>());
            database.commit_here(batch).map(|()| start).unwrap()
        };
        let starts = Vec::from_iter((0..10).map(write));
        drop(database);
        let mut bytes = fs::read(&log).unwrap();
        edit(&mut bytes, starts[5]);
        fs::write(&log, bytes).unwrap();
        let (database, _) = Database::open(folder.path(), Uuid::from_u128(1), "a")?;
        Ok((0..10).filter(|key| database.raw().get([*key]).unwrap().is_some()).count())
    }

    #[test]
    fn a_torn_write_is_dropped_and_damage_to_a_synced_one_is_refused() {
        assert_eq!(values_after(|log, at| log.truncate(at + 200)).unwrap(), 5);
        let damages: [fn(&mut Vec<u8>, usize); 4] = [
            |log, at| log[at + 5] ^= 0x40,
            |log, at| log[at..at + 7].fill(0),
            |log, at| log[at + 6] ^= 4,
            |log, at| log[at + 100] ^= 1,
        ];
        for damage in damages {
            assert!(values_after(damage).unwrap_err().to_string().contains("damaged record"));
        }
    }

    #[test]
    fn a_folder_with_other_files_is_left_alone() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("thesis.tex"), "").unwrap();
        assert!(matches!(refusal(folder.path(), 1, "a"), MonError::NotOurFolder(_)));
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}
