//! The open RocksDB, as the store and its reclaiming thread share it.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::{fs, io};

use parking_lot::Mutex;
use rocksdb::{ColumnFamily, DB, FlushOptions};
use spirula_store::{Column, StoreError};

use crate::folder::Folder;
use crate::tuning::{Tuning, family_name};
use crate::usage::FileSystem;
use crate::watermark::Watermark;
use crate::{Budget, DiskUsage, OpenError};

/// The changes to a column since it was last compacted as a whole.
#[derive(Default)]
pub struct Churn {
    pub puts: AtomicU64,
    pub deletes: AtomicU64,
    pub range_deletes: AtomicU64,
}

pub struct Database {
    pub db: DB,
    pub churn: [Churn; Column::ALL.len()],
    pub bytes_written: AtomicU64,
    /// Whether writes wait for space to be reclaimed.
    pub is_full: AtomicBool,
    pub reads: AtomicU64,
    pub watermark: Watermark,
    /// The last sequence number that is durable. The lock keeps the watermark from moving backwards.
    durable: Mutex<u64>,
    /// The first failed write or sync. The kernel may have dropped its pages, so no later one can succeed.
    failure: OnceLock<StoreError>,
    tuning: Mutex<Tuning>,
    capacity: Mutex<Option<u64>>,
    disk_size: u64,
    /// Last, so that the folder stays locked until RocksDB has closed.
    pub folder: Folder,
}

impl Database {
    pub fn open(mut folder: Folder, budget: Budget) -> Result<Self, OpenError> {
        let path = folder.path().to_owned();
        let watermark = Watermark::open(&folder.watermark()).map_err(OpenError::io(&path))?;
        let promised = watermark.read().map_err(OpenError::io(&path))?;
        let disk_size = FileSystem::measure(&path).map_err(OpenError::io(&path))?.size();
        let tuning = Tuning::new(budget.on_disk_of(disk_size));
        let open =
            || DB::open_cf_descriptors(&tuning.database(&folder)?, folder.database(), tuning.families()?);
        let db = open().map_err(OpenError::rocks(&path))?;

        // Opening has flushed whatever it recovered, so all of that is durable.
        let recovered = db.latest_sequence_number();
        match promised {
            Some(durable) if durable > recovered => {
                return Err(OpenError::RolledBack { folder: path, recovered, durable });
            }
            None if folder.is_formatted() => {
                return Err(OpenError::Unverifiable { note: folder.watermark() });
            }
            _ => {}
        }
        watermark.write(recovered).and_then(|()| watermark.sync()).map_err(OpenError::io(&path))?;
        if !folder.is_formatted() {
            folder.mark_formatted()?;
        }
        Ok(Self {
            db,
            churn: Default::default(),
            bytes_written: AtomicU64::new(0),
            is_full: AtomicBool::new(false),
            reads: AtomicU64::new(0),
            watermark,
            durable: Mutex::new(recovered),
            failure: OnceLock::new(),
            tuning: Mutex::new(tuning),
            capacity: Mutex::new(budget.capacity),
            disk_size,
            folder,
        })
    }

    pub fn family(&self, column: Column) -> &ColumnFamily {
        self.db.cf_handle(family_name(column)).expect("every column is opened with the database")
    }

    /// Runs a write or a sync, unless an earlier one has failed.
    pub fn mutate<E: ToString>(&self, change: impl FnOnce(&DB) -> Result<(), E>) -> Result<(), StoreError> {
        if let Some(failure) = self.failure.get() {
            return Err(failure.clone());
        }
        change(&self.db)
            .map_err(|error| self.failure.get_or_init(|| StoreError::Write(error.to_string())).clone())
    }

    /// A failed flush or compaction shows only in the next write, which an idle OSD may never make.
    pub fn check(&self) -> Result<(), StoreError> {
        // RocksDB counts the errors of all column families in the default one.
        match self.db.property_int_value("rocksdb.background-errors") {
            Ok(Some(0)) => Ok(()),
            _ => self.mutate(|db| db.put("check", [])),
        }
    }

    pub fn sync(&self) -> Result<(), StoreError> {
        let mut durable = self.durable.lock();
        // A number is published only after its batch is in the log's buffer.
        let written = self.db.latest_sequence_number();
        self.mutate(|db| {
            if written > *durable {
                db.flush_wal(true).map_err(io::Error::other)?;
                self.watermark.write(written)?;
                *durable = written;
            }
            io::Result::Ok(())
        })
    }

    /// Moves every memtable to disk, and starts a new write-ahead log.
    pub fn flush(&self) -> Result<(), rocksdb::Error> {
        let mut families = Vec::from(Column::ALL.map(|column| self.family(column)));
        families.extend(self.db.cf_handle(rocksdb::DEFAULT_COLUMN_FAMILY_NAME));
        self.db.flush_cfs_opt(&families, &FlushOptions::default())
    }

    pub fn property(&self, column: Column, name: &str) -> u64 {
        self.db.property_int_value_cf(self.family(column), name).ok().flatten().unwrap_or(0)
    }

    pub fn set_budget(&self, budget: Budget) -> Result<(), rocksdb::Error> {
        *self.capacity.lock() = budget.capacity;
        let Some(bytes) = self.tuning.lock().resize(budget.on_disk_of(self.disk_size)) else { return Ok(()) };
        let bytes = bytes.to_string();
        let resize = |column| self.db.set_options_cf(self.family(column), &[("write_buffer_size", &bytes)]);
        Column::ALL.into_iter().try_for_each(resize)
    }

    pub fn count_read(&self) {
        self.reads.fetch_add(1, Relaxed);
    }

    pub fn count_written(&self, bytes: usize) {
        self.bytes_written.fetch_add(bytes as u64, Relaxed);
    }

    /// Everything but the write-ahead logs. It asks RocksDB, since a large store has too many files to list.
    pub fn table_bytes(&self) -> u64 {
        let tables = Column::ALL.map(|column| self.property(column, "rocksdb.total-sst-files-size"));
        tables.iter().sum::<u64>() + self.property(Column::Data, "rocksdb.total-blob-file-size")
    }

    pub fn wal_bytes(&self) -> io::Result<u64> {
        // A log may be renamed or removed while they are listed.
        let sizes =
            fs::read_dir(self.folder.wal())?.filter_map(|entry| Some(entry.ok()?.metadata().ok()?.len()));
        Ok(sizes.sum())
    }

    pub fn usage(&self) -> io::Result<DiskUsage> {
        let (tables, wals) = (self.table_bytes(), self.wal_bytes()?);
        let memtables = Column::ALL.map(|column| self.property(column, "rocksdb.cur-size-all-mem-tables"));
        // Logs come and go with each flush. Counting them at their largest keeps a full OSD from wavering.
        let wals_due = self.tuning.lock().most_wal_bytes().min(tables).saturating_sub(wals);
        let (due, disk) =
            (memtables.iter().sum::<u64>() + wals_due, FileSystem::measure(self.folder.path())?);
        Ok(DiskUsage::new(tables + wals, due, disk, *self.capacity.lock()))
    }
}
