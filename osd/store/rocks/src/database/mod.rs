//! The open RocksDB, as the store and its reclaiming thread share it.

pub mod changes;
pub mod cursor;
pub mod encoder;
pub mod file_rows;
mod queue;
pub mod raise;
pub mod read;
pub mod write;

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};
use std::{fs, io};

use parking_lot::{Mutex, RwLock};
use rocksdb::{
    BottommostLevelCompaction, BoundColumnFamily, CompactOptions, FlushOptions, ReadOptions, WriteBatch,
    WriteOptions,
};
use spirula_store::{Column, StoreError};

use self::queue::Queue;
use self::raise::raise;
use crate::damaged_tables::DamagedTables;
use crate::error::{hides_its_cause, is_exhaustion};
use crate::extents::{Extents, remove_drafts};
use crate::family::{Db, Family};
use crate::folder::Folder;
use crate::log_padding::LogPadding;
use crate::open::open;
use crate::reserve::ReserveFile;
use crate::tuning::Tuning;
use crate::usage::FileSystem;
use crate::watermark::Watermark;
use crate::{Budget, DiskUsage, OpenError, Step};

/// The most keys of damaged blocks that wait for the OSD to take them. Those that do not fit are reported again later.
const MAX_SUSPECTS: usize = 1024;
/// About what a key and its pointer take in a table.
const POINTER_ROW: u64 = 64;
/// Write stalls are turned off when a flush or a compaction fails, and on again once none has failed for this long.
const STALLS_OFF: Duration = Duration::from_secs(60);

/// RocksDB's count of failed flushes and compactions, and when it last rose, if that was lately.
#[derive(Default)]
struct BackgroundErrors {
    count: u64,
    rose_at: Option<Instant>,
}

/// The changes to a column since it was last compacted as a whole.
#[derive(Default)]
pub struct Churn {
    pub puts: AtomicU64,
    pub deletes: AtomicU64,
    pub range_deletes: AtomicU64,
}

/// The bytes in a family's files.
#[derive(Clone, Copy, Default)]
pub struct Sizes {
    pub tables: u64,
    pub blobs: u64,
    pub blob_garbage: u64,
}

pub type StepHook = Box<dyn Fn(Step) + Send + Sync>;

pub struct Database {
    pub db: Db,
    /// Present in format 2. It is set while [`Self::writers`] and [`Self::format`] are held exclusively.
    pub extents: OnceLock<Extents>,
    /// Reads of blocks in format 1 hold this lock shared.
    pub format: RwLock<()>,
    pub raising: Mutex<()>,
    /// Whether the family `data` may hold anything. In format 2 it never does again once it is empty.
    pub has_old_blocks: AtomicBool,
    pub queue: Queue,
    pub queue_limit: AtomicUsize,
    /// The bytes of blocks that the family `blocks` has taken since they were last moved to extents.
    pub logged_block_bytes: AtomicU64,
    pub step_hook: OnceLock<StepHook>,
    /// The options are kept, since making them for each call costs an allocation.
    pub read_options: ReadOptions,
    pub write_options: WriteOptions,
    /// Each with the number of the family's version that it is for.
    sizes: [Mutex<Option<(u64, Sizes)>>; Family::ALL.len()],
    pub churn: [Churn; Family::ALL.len()],
    pub bytes_written: AtomicU64,
    /// Whether writes wait for space to be reclaimed.
    pub is_full: AtomicBool,
    /// Whether compactions read blob files.
    pub is_collecting: AtomicBool,
    pub reads: AtomicU64,
    pub watermark: Watermark,
    /// Every write to a column holds this lock shared. Garbage collection holds it exclusively, so that no write comes
    /// between its reading a block and writing it again.
    pub writers: RwLock<()>,
    pub suspects: Mutex<Vec<Vec<u8>>>,
    pub damaged: DamagedTables,
    reserve: ReserveFile,
    background_errors: Mutex<BackgroundErrors>,
    /// The last sequence number that is durable. The lock keeps the watermark from moving backwards.
    durable: Mutex<u64>,
    /// The bytes that have gone into the log since its last sync.
    pub unsynced_bytes: AtomicU64,
    padding: Mutex<LogPadding>,
    /// The first failed write or sync. The kernel may have dropped its pages, so no later one can succeed.
    failure: OnceLock<StoreError>,
    is_cured_by_restart: AtomicBool,
    pub tuning: Mutex<Tuning>,
    capacity: Mutex<Option<u64>>,
    disk_size: u64,
    /// This is the last field, so that the folder stays locked until RocksDB has closed.
    pub folder: Folder,
}

impl Database {
    pub fn open(mut folder: Folder, budget: Budget) -> Result<Self, OpenError> {
        let path = folder.path().to_owned();
        let disk = FileSystem::measure(&path).map_err(OpenError::io(&path))?;
        let reserve = ReserveFile::find(folder.reserve());
        reserve.release_if_short(disk);
        remove_drafts(&folder);
        let watermark = Watermark::open(&folder.watermark()).map_err(OpenError::io(&path))?;
        let promised = watermark.read().map_err(OpenError::io(&path))?;
        let damaged = DamagedTables::read(&folder.damaged_tables()).map_err(OpenError::io(&path))?;
        let tuning = Tuning::new(budget, disk, damaged.clone());
        let db = open(&folder, &tuning, promised)?;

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
        let database = Self {
            db,
            extents: OnceLock::new(),
            format: RwLock::new(()),
            raising: Mutex::new(()),
            has_old_blocks: AtomicBool::new(true),
            queue: Queue::default(),
            queue_limit: AtomicUsize::new(tuning.queue_limit()),
            logged_block_bytes: AtomicU64::new(0),
            step_hook: OnceLock::new(),
            read_options: ReadOptions::default(),
            write_options: WriteOptions::new(),
            sizes: Default::default(),
            churn: Default::default(),
            bytes_written: AtomicU64::new(0),
            is_full: AtomicBool::new(false),
            is_collecting: AtomicBool::new(false),
            reads: AtomicU64::new(0),
            watermark,
            writers: RwLock::new(()),
            suspects: Mutex::default(),
            damaged,
            reserve,
            background_errors: Mutex::default(),
            durable: Mutex::new(recovered),
            unsynced_bytes: AtomicU64::new(0),
            padding: Mutex::default(),
            failure: OnceLock::new(),
            is_cured_by_restart: AtomicBool::new(false),
            tuning: Mutex::new(tuning),
            capacity: Mutex::new(budget.capacity),
            disk_size: disk.size(),
            folder,
        };
        if database.folder.was_raised() {
            // Only an operator's waiver promises nothing of a store that has been written to.
            raise(&database, promised == Some(0))?;
            let keys = database.property(Family::Blocks, "rocksdb.estimate-num-keys");
            let beyond_pointers = database.sizes(Family::Blocks).tables.saturating_sub(keys * POINTER_ROW);
            database.logged_block_bytes.store(beyond_pointers, Relaxed);
        }
        database.hold_reserve();
        Ok(database)
    }

    pub fn hold_reserve(&self) {
        if let Ok(disk) = FileSystem::measure(self.folder.path()) {
            let bytes = self.tuning.lock().start_bytes().min(disk.reserve() / 4);
            self.reserve.hold(bytes, disk);
        }
    }

    pub fn may_compact(&self, family: Family) -> bool {
        !self.damaged.includes(family.name())
    }

    pub fn note_suspects(&self, keys: impl Iterator<Item = Vec<u8>>) {
        let mut suspects = self.suspects.lock();
        suspects.extend(keys);
        suspects.truncate(MAX_SUSPECTS);
    }

    pub fn family(&self, family: Family) -> Arc<BoundColumnFamily<'_>> {
        self.db.cf_handle(family.name()).expect("a family is used only in a format that has it")
    }

    pub fn families(&self) -> impl Iterator<Item = Family> + use<> {
        let families = if self.extents.get().is_some() { &Family::ALL } else { Family::OF_FORMAT_1 };
        families.iter().copied()
    }

    /// Whether a column's values are written to the family `blocks`.
    pub fn is_tagged(&self, column: Column) -> bool {
        column == Column::Data && self.extents.get().is_some()
    }

    /// Whether a column may have values in its plain family.
    pub fn has_plain(&self, column: Column) -> bool {
        column != Column::Data || self.has_old_blocks.load(Relaxed)
    }

    pub fn reach(&self, step: Step) {
        self.step_hook.get().iter().for_each(|hook| hook(step));
    }

    pub fn check_failure(&self) -> Result<(), StoreError> {
        self.failure.get().map_or(Ok(()), |failure| Err(failure.clone()))
    }

    /// Runs a write or a sync, unless an earlier one has failed.
    pub fn mutate<T, E: ToString>(&self, change: impl FnOnce(&Db) -> Result<T, E>) -> Result<T, StoreError> {
        self.check_failure()?;
        change(&self.db).map_err(|error| self.fail(error.to_string()))
    }

    /// Returns the store's first failure.
    fn fail(&self, mut cause: String) -> StoreError {
        if hides_its_cause(&cause)
            && let Err(first) = self.probe()
        {
            cause = first.into_string();
        }
        // Every failing thread adds its cause, since the one that was told the real cause may not be the first to get
        // here.
        self.is_cured_by_restart.fetch_or(is_exhaustion(&cause), Relaxed);
        let diagnose = || {
            // A write reads no file, so a corruption that it reports was found by a compaction.
            if cause.starts_with("Corruption") {
                let (note, is_collecting) = (self.folder.damaged_tables(), self.is_collecting.load(Relaxed));
                let is_new = self.damaged.add(&note, &self.db, &cause, is_collecting).unwrap_or(false);
                self.is_cured_by_restart.fetch_or(is_new, Relaxed);
            }
            StoreError::Write(cause)
        };
        self.failure.get_or_init(diagnose).clone()
    }

    /// Fails with the error that has stopped RocksDB, if one has. RocksDB reveals that only to a write, so this makes
    /// an empty one.
    fn probe(&self) -> Result<(), rocksdb::Error> {
        self.db.write(WriteBatch::default())
    }

    /// RocksDB counts the failed flushes and compactions of all column families in the default one.
    fn background_error_count(&self) -> u64 {
        self.db.property_int_value("rocksdb.background-errors").ok().flatten().unwrap_or(u64::MAX)
    }

    pub fn is_cured_by_restart(&self) -> bool {
        self.is_cured_by_restart.load(Relaxed)
    }

    /// Fails if background work has stopped RocksDB. Without this check, a failed flush or compaction would show only
    /// in the next write, which an idle OSD may never make.
    pub fn check(&self) -> Result<(), StoreError> {
        let count = self.background_error_count();
        let mut errors = self.background_errors.lock();
        if std::mem::replace(&mut errors.count, count) != count {
            // RocksDB retries a compaction that lacks space. Only deletes can make that space, so write stalls are
            // turned off, or the deletes would wait for the compaction.
            FileSystem::measure(self.folder.path())
                .into_iter()
                .for_each(|disk| self.reserve.release_if_short(disk));
            if errors.rose_at.replace(Instant::now()).is_none() {
                tracing::warn!(
                    "a flush or a compaction has failed; {}/LOG has the cause",
                    self.db.path().display()
                );
                self.set_stall_triggers([i32::MAX; 2]);
            }
            return self.mutate(|_| self.probe());
        }
        if errors.rose_at.take_if(|at| at.elapsed() > STALLS_OFF).is_some() {
            let triggers = self.tuning.lock().stall_triggers();
            self.set_stall_triggers(triggers);
        }
        self.check_failure()
    }

    fn set_stall_triggers(&self, triggers: [i32; 2]) {
        let [slow_at, stop_at] = triggers.map(|files| files.to_string());
        let options =
            [("level0_slowdown_writes_trigger", &*slow_at), ("level0_stop_writes_trigger", &*stop_at)];
        for family in self.families() {
            // The error is ignored because the options take effect even if there is no space to write RocksDB's options
            // file.
            let _ = self.db.set_options_cf(&self.family(family), &options);
        }
    }

    pub fn sync(&self) -> Result<(), StoreError> {
        self.queue.drain(self)?;
        self.sync_log()
    }

    /// Makes durable what is in the database, which leaves out the batches that wait.
    pub fn sync_log(&self) -> Result<(), StoreError> {
        let mut durable = self.durable.lock();
        // RocksDB publishes a sequence number only after its batch is in the log's buffer, so the sync below covers it.
        let written = self.db.latest_sequence_number();
        self.mutate(|db| {
            if written > *durable {
                self.pad_log();
                db.flush_wal(true).map_err(io::Error::other)?;
                // While a flush or a compaction waits for space, RocksDB forgets that a write or a sync of the log has
                // failed, and its next sync succeeds without those records. It does go on refusing writes, so an empty
                // write shows whether this sync can be trusted.
                if self.background_error_count() > 0 {
                    self.probe().map_err(io::Error::other)?;
                }
                self.watermark.write(written)?;
                *durable = written;
            }
            io::Result::Ok(())
        })
    }

    /// Release 1 would not cut the zeros off, and a full disk has no room for them.
    fn pad_log(&self) {
        let logged = self.unsynced_bytes.swap(0, Relaxed);
        if self.is_tagged(Column::Data) && !self.is_full.load(Relaxed) {
            let step = self.tuning.lock().log_padding_bytes();
            self.padding.lock().keep_up(|| self.folder.wal(), logged, step);
        }
    }

    /// Moves every memtable to disk, and starts a new write-ahead log.
    pub fn flush(&self) -> Result<(), StoreError> {
        let mut families = Vec::from_iter(self.families().map(|family| self.family(family)));
        families.extend(self.db.cf_handle(rocksdb::DEFAULT_COLUMN_FAMILY_NAME));
        self.db
            .flush_cfs_opt(&Vec::from_iter(&families), &FlushOptions::default())
            .map_err(|error| StoreError::Write(error.into_string()))
    }

    /// Flushes, and compacts whole families.
    pub fn sweep(&self, families: &[Family]) -> Result<(), StoreError> {
        for family in families {
            let churn = &self.churn[*family as usize];
            for count in [&churn.puts, &churn.deletes, &churn.range_deletes] {
                count.store(0, Relaxed);
            }
        }
        self.flush()?;
        families.iter().for_each(|family| self.compact_family(*family));
        Ok(())
    }

    /// A failure becomes RocksDB's background error, which [`Self::check`] deals with.
    pub fn compact_family(&self, family: Family) {
        let mut options = CompactOptions::default();
        options.set_exclusive_manual_compaction(false);
        options.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
        let everything = None::<&[u8]>;
        self.db.compact_range_cf_opt(&self.family(family), everything, everything, &options);
    }

    pub fn is_unreadable(&self, block: &[u8]) -> bool {
        self.db.get_pinned_cf(&self.family(Family::Data), block).is_err()
    }

    pub fn property(&self, family: Family, name: &str) -> u64 {
        self.db.property_int_value_cf(&self.family(family), name).ok().flatten().unwrap_or(0)
    }

    pub fn set_budget(&self, budget: Budget) -> Result<(), rocksdb::Error> {
        *self.capacity.lock() = budget.capacity;
        let resized = self.tuning.lock().resize(budget.on_disk_of(self.disk_size));
        self.queue_limit.store(self.tuning.lock().queue_limit(), Relaxed);
        let Some(bytes) = resized else { return Ok(()) };
        let bytes = bytes.to_string();
        let resize =
            |family| match self.db.set_options_cf(&self.family(family), &[("write_buffer_size", &bytes)]) {
                Err(error) if is_exhaustion(error.as_ref()) => Ok(()),
                resized => resized,
            };
        self.families().try_for_each(resize)
    }

    pub fn charge_queue(&self, bytes: usize) {
        self.tuning.lock().charge_queue(bytes);
    }

    pub fn count_read(&self) {
        self.reads.fetch_add(1, Relaxed);
    }

    pub fn count_written(&self, bytes: usize) {
        self.bytes_written.fetch_add(bytes as u64, Relaxed);
    }

    /// RocksDB visits every file to answer, so it is asked only after a flush or a compaction has changed the family.
    pub fn sizes(&self, family: Family) -> Sizes {
        let (mut known, bytes) = (self.sizes[family as usize].lock(), |name| self.property(family, name));
        let version = bytes("rocksdb.current-super-version-number");
        known.take_if(|(known_for, _)| *known_for != version);
        let measure = || Sizes {
            tables: bytes("rocksdb.live-sst-files-size"),
            blobs: bytes("rocksdb.live-blob-file-size"),
            blob_garbage: bytes("rocksdb.live-blob-file-garbage-size"),
        };
        known.get_or_insert_with(|| (version, measure())).1
    }

    /// The size of all files but the write-ahead logs. A large store has too many files to list.
    fn table_bytes(&self) -> u64 {
        let families = self.families().map(|family| self.sizes(family));
        families.map(|sizes| sizes.tables + sizes.blobs).sum::<u64>()
            + self.extents.get().map_or(0, Extents::disk_bytes)
    }

    fn wal_bytes(&self) -> io::Result<u64> {
        // A log may be removed while they are listed.
        let sizes =
            fs::read_dir(self.folder.wal())?.filter_map(|entry| Some(entry.ok()?.metadata().ok()?.len()));
        Ok(sizes.sum())
    }

    pub fn usage(&self) -> io::Result<DiskUsage> {
        let (tables, wals) = (self.table_bytes(), self.wal_bytes()?);
        let memtables =
            self.families().map(|family| self.property(family, "rocksdb.cur-size-all-mem-tables"));
        // Write-ahead logs grow and shrink with each flush. They are counted at their largest, so that an OSD does not
        // flip between full and not full.
        let wals_due = self.tuning.lock().most_wal_bytes().min(tables).saturating_sub(wals);
        let due = memtables.sum::<u64>() + self.queue.bytes() as u64 + wals_due;
        // The reserve file counts as free, since it is a part of the space that is kept free anyway.
        let FileSystem { taken, free } = FileSystem::measure(self.folder.path())?;
        let held = self.reserve.held().min(taken);
        let disk = FileSystem { taken: taken - held, free: free + held };
        Ok(DiskUsage::new(tables + wals, due, disk, *self.capacity.lock()))
    }
}
