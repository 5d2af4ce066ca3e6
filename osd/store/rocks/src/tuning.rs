//! RocksDB's options, and the reasons for them.

use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, BlockBasedTablePinningTier, Cache, ColumnFamilyDescriptor,
    DBCompressionType, DBRecoveryMode, DEFAULT_COLUMN_FAMILY_NAME, LogLevel, LruCacheOptions, Options,
    WriteBufferManager,
};
use rustix::process::{Resource, getrlimit};

use crate::damaged_tables::DamagedTables;
use crate::family::Family;
use crate::folder::Folder;
use crate::usage::FileSystem;
use crate::value::merge;

const MIB: u64 = 1 << 20;
/// On a disk with less headroom than this, compactions run one at a time, and writes wait for them sooner.
const SMALL_HEADROOM: u64 = 1 << 30;

/// What the store may use, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget {
    /// For the block cache, the memtables and the batches that wait for an extent file, together.
    pub memory: u64,
    /// `None` is the whole file system.
    pub capacity: Option<u64>,
}

impl Budget {
    /// Caps the capacity at a quarter of the disk for tuning. Several OSDs may share a small file system, and all their
    /// memtables must fit in its reserve.
    pub(crate) fn on_disk_of(self, size: u64) -> Self {
        Self { capacity: Some(self.capacity.unwrap_or(u64::MAX).min(size / 4)), ..self }
    }

    /// The bytes that are written between two flushes. This bounds a memtable and a write-ahead log, and so the time
    /// that a restart takes. It is less on a small disk, which logs alone must not fill.
    fn flush_bytes(self) -> u64 {
        (self.memory / 4).min(self.capacity.map_or(u64::MAX, |capacity| capacity / 32)).clamp(MIB, 64 * MIB)
    }

    /// The cache must have space for indexes beside the two memtables that are charged to it.
    fn cache_bytes(self) -> usize {
        self.memory.max(3 * self.flush_bytes()) as usize
    }
}

/// Each of the two databases may use a quarter of the process's file descriptors.
fn open_files(most: u64) -> i32 {
    (getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 4).min(most) as i32
}

pub struct Tuning {
    cache: Cache,
    memtables: WriteBufferManager,
    flush_bytes: u64,
    cache_bytes: usize,
    /// What the store may grow to.
    capacity: u64,
    /// What a full disk still has free. A compaction needs room for all its output before it frees any input.
    headroom: u64,
    damaged: DamagedTables,
}

impl Tuning {
    pub fn new(budget: Budget, disk: FileSystem, damaged: DamagedTables) -> Self {
        let capacity = budget.capacity.unwrap_or(u64::MAX).min(disk.size());
        let budget = budget.on_disk_of(disk.size());
        let flush_bytes = budget.flush_bytes();
        let mut cache = LruCacheOptions::default();
        cache.set_capacity(budget.cache_bytes());
        cache.set_num_shard_bits(2);
        let cache = Cache::new_lru_cache_opts(&cache);
        let memtables = WriteBufferManager::new_write_buffer_manager_with_cache(
            2 * flush_bytes as usize,
            false,
            cache.clone(),
        );
        // Writes stop at 97% of the disk at the latest, unless an operator says otherwise.
        let headroom = disk.reserve() + disk.size() / 32;
        Self { cache, memtables, flush_bytes, cache_bytes: budget.cache_bytes(), capacity, headroom, damaged }
    }

    /// Returns the size that each column's memtable should now have, if that changed.
    pub fn resize(&mut self, budget: Budget) -> Option<u64> {
        let before = std::mem::replace(&mut self.flush_bytes, budget.flush_bytes());
        self.cache_bytes = budget.cache_bytes();
        self.cache.set_capacity(self.cache_bytes);
        self.memtables.set_buffer_size(2 * self.flush_bytes as usize);
        (before != self.flush_bytes).then_some(self.flush_bytes)
    }

    /// The bytes of batches that may wait for an extent file. The cache has this much space beside its memtables.
    pub fn queue_limit(&self) -> usize {
        (self.cache_bytes - 5 * self.flush_bytes as usize / 2).min(3 * self.flush_bytes as usize / 2)
    }

    /// Takes the memory of the batches that wait from the cache.
    pub fn charge_queue(&mut self, bytes: usize) {
        self.cache.set_capacity(self.cache_bytes - bytes.min(self.queue_limit()));
    }

    /// The size of a merged extent file. A full store has some 60,000 of them, and must have the space to rewrite one.
    pub fn extent_file_bytes(&self) -> u64 {
        (self.capacity >> 16).clamp((2 * self.flush_bytes).min(32 * MIB), 256 * MIB)
    }

    /// The most that the write-ahead logs take. One is being flushed and another filled, and the columns together can
    /// exceed the flush size.
    pub fn most_wal_bytes(&self) -> u64 {
        3 * self.flush_bytes
    }

    /// The zeros that are put after the end of a log at a time: a small part of the log, in whole pages.
    pub fn log_padding_bytes(&self) -> u64 {
        (self.flush_bytes / 64).next_multiple_of(4096)
    }

    /// What a start needs: room for the tables that the logs turn into, and for a new manifest.
    pub fn start_bytes(&self) -> u64 {
        2 * self.flush_bytes + 2 * MIB
    }

    /// The numbers of uncompacted files at which writes are slowed, and stopped. One compaction takes them all.
    pub fn stall_triggers(&self) -> [i32; 2] {
        if self.headroom < SMALL_HEADROOM { [8, 12] } else { [20, 36] }
    }

    pub fn database(&self, folder: &Folder) -> Result<Options, rocksdb::Error> {
        // With `track_and_verify_wals`, each log names the end of the one before, so that recovery stops at a hole
        // instead of skipping it. There is no resuming after a background error, since a retried fsync proves nothing.
        // Preallocation is off, since that space would count against the disk but show in no file's size.
        let mut options = Options::default().get_options_from_string(
            "track_and_verify_wals=true;max_bgerror_resume_count=0;allow_fallocate=false",
        )?;
        options.create_if_missing(!folder.is_formatted());
        options.create_missing_column_families(!folder.is_formatted());

        options.set_wal_dir(folder.wal());
        // Writes only fill a buffer. The thread that syncs makes the one system call for all of them.
        options.set_manual_wal_flush(true);
        // Logs and flushes pass through a buffer of this size, which stays in the processor's cache.
        options.set_writable_file_max_buffer_size(256 << 10);
        // A recycled log would end in users' old bytes, which recovery can take for records.
        options.set_recycle_log_file_num(0);
        // Recovery keeps a prefix of the writes. The watermark then shows whether that has all the synced ones.
        options.set_wal_recovery_mode(DBRecoveryMode::PointInTime);
        // Flushing all columns at once frees a whole log each time, so the memtables bound the logs.
        options.set_atomic_flush(true);
        options.set_write_buffer_manager(&self.memtables);

        // Blobs are read one by one, so only the kernel's read-ahead makes a large read one trip to the disk.
        options.set_advise_random_on_open(false);
        options.set_max_background_jobs(if self.headroom < SMALL_HEADROOM { 2 } else { 3 });
        options.set_avoid_unnecessary_blocking_io(true);
        options.set_enable_write_thread_adaptive_yield(false);
        options.set_max_open_files(open_files(16_384));
        options.set_max_file_opening_threads(2);
        options.set_manifest_preallocation_size(64 << 10);
        options.set_max_manifest_file_size(8 << 20);
        options.set_max_log_file_size(1 << 20);
        options.set_keep_log_file_num(3);
        options.set_stats_dump_period_sec(0);
        options.set_stats_persist_period_sec(0);
        Ok(options)
    }

    pub fn extent_database(&self) -> Result<Options, rocksdb::Error> {
        let mut options =
            Options::default().get_options_from_string("max_bgerror_resume_count=0;allow_fallocate=false")?;
        // A file with a damaged index must fail only the reads of it, and not the start. The store itself checks that no
        // file is missing, and makes no further change after one has failed.
        options.set_paranoid_checks(false);
        options.set_skip_stats_update_on_db_open(true);
        options.set_advise_random_on_open(false);
        options.set_avoid_unnecessary_blocking_io(true);
        // An open file keeps up to 8 KiB of index in the cache.
        options.set_max_open_files(open_files(self.cache_bytes as u64 >> 14));
        options.set_max_file_opening_threads(1);
        options.set_manifest_preallocation_size(64 << 10);
        options.set_max_manifest_file_size(self.flush_bytes.min(8 * MIB) as usize / 2);
        // At any other level, each ingest would be logged.
        options.set_log_level(LogLevel::Error);
        options.set_max_log_file_size(1 << 20);
        options.set_keep_log_file_num(2);
        options.set_stats_dump_period_sec(0);
        options.set_stats_persist_period_sec(0);
        Ok(options)
    }

    pub fn extent_family(&self) -> Options {
        let mut table = BlockBasedOptions::default();
        table.set_block_cache(&self.cache);
        // Reads of extents put nothing into the cache, so an index has to stay there from the file's opening.
        table.set_cache_index_and_filter_blocks(true);
        table.set_top_level_index_pinning_tier(BlockBasedTablePinningTier::All);
        table.set_unpartitioned_pinning_tier(BlockBasedTablePinningTier::All);
        let mut options = Options::default();
        options.set_block_based_table_factory(&table);
        options.set_compression_type(DBCompressionType::None);
        // Every file goes to the second level, since RocksDB drops none from the first.
        options.set_num_levels(2);
        options.set_disable_auto_compactions(true);
        options.set_write_buffer_size(64 << 10);
        options
    }

    pub fn families(&self, families: &[Family]) -> Result<Vec<ColumnFamilyDescriptor>, rocksdb::Error> {
        let describe =
            |&family: &Family| Ok(ColumnFamilyDescriptor::new(family.name(), self.family(family)?));
        let mut default = Options::default();
        default.set_disable_auto_compactions(self.damaged.includes(DEFAULT_COLUMN_FAMILY_NAME));
        let default = ColumnFamilyDescriptor::new(DEFAULT_COLUMN_FAMILY_NAME, default);
        families.iter().map(describe).chain([Ok(default)]).collect()
    }

    pub fn family(&self, family: Family) -> Result<Options, rocksdb::Error> {
        // Deletes in a memtable slow every read that crosses them, and only a flush starts their removal.
        let mut options = Options::default().get_options_from_string(match family {
            Family::Tables | Family::Blocks => {
                "memtable_max_range_deletions=256;memtable_op_scan_flush_trigger=2048"
            }
            // Each section of each PG's log grows at its end, so remembering that place saves the search.
            Family::Log => {
                "memtable_max_range_deletions=256;\
                 memtable_insert_with_hint_prefix_extractor=rocksdb.CappedPrefix.11"
            }
            _ => "memtable_max_range_deletions=256",
        })?;
        options.set_compression_type(DBCompressionType::None);
        options.set_write_buffer_size(self.flush_bytes as usize);
        options.set_max_write_buffer_number(2);
        options.set_arena_block_size((self.flush_bytes / 32) as usize);
        // One file is compacted with some ten of the next level, and the newest files with the whole first level.
        let (file_bytes, level_bytes) =
            if family == Family::Data { (4 * MIB, 8 * MIB) } else { (16 * MIB, 64 * MIB) };
        options.set_target_file_size_base((self.headroom / 48).clamp(MIB / 4, file_bytes));
        options.set_max_bytes_for_level_base((self.headroom / 8).clamp(MIB, level_bytes));
        options.set_max_compaction_bytes((self.headroom / 4).clamp(MIB, 25 * file_bytes));
        let [slow_at, stop_at] = self.stall_triggers();
        options.set_level_zero_slowdown_writes_trigger(slow_at);
        options.set_level_zero_stop_writes_trigger(stop_at);
        options.set_disable_auto_compactions(self.damaged.includes(family.name()));
        options.set_block_based_table_factory(&self.table(family));
        // Tables with many deletes are compacted early, but not for shard data. Its blocks are deleted by the hundred
        // and never scanned across, so there it would only cause a compaction after each flush.
        if matches!(family, Family::Objects | Family::Tables) {
            options.add_compact_on_deletion_collector_factory(4096, 2048, 0.5);
        }
        match family {
            Family::Objects => {
                options.set_memtable_whole_key_filtering(true);
                options.set_memtable_prefix_bloom_ratio(0.01);
            }
            Family::Data => {
                // With the values in blob files, compaction moves only keys. RocksDB's own garbage collection stays
                // off, for the reason in `garbage.rs`.
                options.set_enable_blob_files(true);
                options.set_min_blob_size(2048);
                // Blob files are small, since a full disk must have the space to rewrite one.
                options.set_blob_file_size(2 * self.flush_bytes);
            }
            Family::Blocks => {
                options.set_merge_operator_associative("spirula.patches", merge);
                // A read of a block combines all its patches, so a write does that once there are many.
                options.set_max_successive_merges(16);
                // Logged blocks and patches are large values with scattered keys, so each compaction of new files
                // rewrites the whole first level. Taking more files at a time does that less often.
                options.set_level_zero_file_num_compaction_trigger(slow_at / 2);
                options.set_memtable_whole_key_filtering(true);
                options.set_memtable_prefix_bloom_ratio(0.01);
            }
            Family::Tables | Family::Log | Family::Extents => {}
        }
        Ok(options)
    }

    fn table(&self, family: Family) -> BlockBasedOptions {
        let mut table = BlockBasedOptions::default();
        table.set_block_cache(&self.cache);
        // Indexes and filters grow with the data, so they live in the cache too, in small pieces.
        table.set_cache_index_and_filter_blocks(true);
        table.set_index_type(BlockBasedIndexType::TwoLevelIndexSearch);
        table.set_pin_top_level_index_and_filter(true);
        table.set_pin_l0_filter_and_index_blocks_in_cache(true);
        if family == Family::Log {
            table.set_block_size(32 << 10);
        } else {
            table.set_bloom_filter(10.0, false);
            table.set_partition_filters(true);
        }
        if family == Family::Tables {
            table.set_block_size(16 << 10);
        }
        table
    }
}
