//! Options of the OSDs.

use std::path::PathBuf;
use std::time::Duration;

options! {
    /// The OSD's data folder.
    OSD_DATA: PathBuf = path("osd_data", "/var/lib/spirula/$name");
    /// Caps an OSD that shares its disk. 0 means the size of the file system.
    OSD_CAPACITY: u64 = size("osd_capacity", "0", 0, u64::MAX);
    /// The memory that an OSD aims to stay within.
    OSD_MEMORY_TARGET: u64 = size("osd_memory_target", "1G", 64 << 20, 1 << 40);
    /// The recoveries and backfills that an OSD runs at once, in each direction.
    OSD_MAX_BACKFILLS: u64 = count("osd_max_backfills", "1", 1, 1024);
    /// How long an OSD may leave heartbeats unanswered before its peers report it.
    OSD_HEARTBEAT_GRACE: Duration = seconds("osd_heartbeat_grace", "5", 1.0, 3600.0);
    /// The entries that a clean PG's log keeps.
    OSD_MIN_PG_LOG_ENTRIES: u64 = count("osd_min_pg_log_entries", "250", 1, 1_000_000);
    /// The entries that a PG's log keeps while a shard is away. A shard that misses more needs backfill.
    OSD_MAX_PG_LOG_ENTRIES: u64 = count("osd_max_pg_log_entries", "3000", 1, 1_000_000);
}
