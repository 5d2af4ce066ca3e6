//! Options of the OSDs.

use std::path::PathBuf;
use std::time::Duration;

options! {
    /// The OSD's data folder.
    OSD_DATA: PathBuf = path("osd_data", "/var/lib/spirula/$name");
    /// Caps an OSD that shares its disk. 0 means the size of the file system.
    OSD_CAPACITY: u64 = size("osd_capacity", "0", 0, u64::MAX);
    /// The memory that an OSD aims to stay within.
    OSD_MEMORY_TARGET: u64 = size("osd_memory_target", "150M", 64 << 20, 1 << 40);
    /// The recoveries and backfills that an OSD runs at once, in each direction.
    OSD_MAX_BACKFILLS: u64 = count("osd_max_backfills", "1", 1, 1024);
    /// How long an OSD may leave heartbeats unanswered before its peers report it.
    OSD_HEARTBEAT_GRACE: Duration = seconds("osd_heartbeat_grace", "5", 1.0, 3600.0);
    /// The entries that a clean PG's log keeps.
    OSD_MIN_PG_LOG_ENTRIES: u64 = count("osd_min_pg_log_entries", "250", 1, 1_000_000);
    /// The entries that a PG's log keeps while a shard is away. A shard that misses more needs backfill.
    OSD_MAX_PG_LOG_ENTRIES: u64 = count("osd_max_pg_log_entries", "3000", 1, 1_000_000);
    /// The threads that run PGs. 0 means one for each 8 cores, and at most 8. Read at each boot. Above 1 at start, as many more serve connections.
    OSD_WORKERS: u64 = count("osd_workers", "0", 0, 256);
    /// The port that answers heartbeats, on the host of `public_addr`. 0 takes any free one. Read at start.
    OSD_HEARTBEAT_PORT: u64 = count("osd_heartbeat_port", "0", 0, 65_535);
    /// An OSD stops answering heartbeats while a worker or a sync has been stuck for this long.
    OSD_OP_THREAD_TIMEOUT: Duration = seconds("osd_op_thread_timeout", "10", 1.0, 3600.0);
    /// A primary's read lease, as a fraction of `osd_heartbeat_grace`. It must be shorter than the grace.
    OSD_READ_LEASE_RATIO: f64 = number("osd_pool_default_read_lease_ratio", "0.8", 0.3, 0.95);
    /// How often an OSD tells the monitors that it is alive.
    OSD_BEACON_REPORT_INTERVAL: Duration = seconds("osd_beacon_report_interval", "2", 0.1, 300.0);
    /// The requests and replies that an OSD holds for all its clients, and one client half of that.
    /// 0 means a fifth of `osd_memory_target`. Read at each boot.
    OSD_CLIENT_MESSAGE_SIZE_CAP: u64 = size("osd_client_message_size_cap", "0", 0, 2 << 30);
    /// The part of each second in which heavy clients and background work pause, while light clients are active.
    OSD_LIGHT_CLIENT_SHARE: f64 = number("osd_light_client_share", "0.2", 0.0, 0.5);
    /// A client that reads none of its waiting replies for this long is disconnected.
    OSD_CLIENT_READ_TIMEOUT: Duration = seconds("osd_client_read_timeout", "30", 1.0, 3600.0);
    /// An OSD this full counts as full, whatever `osd set-full-ratio` says.
    OSD_FAILSAFE_FULL_RATIO: f64 = number("osd_failsafe_full_ratio", "0.97", 0.0, 1.0);
    /// The pause after a full OSD refused a backfill.
    OSD_BACKFILL_RETRY_INTERVAL: Duration = seconds("osd_backfill_retry_interval", "5", 0.1, 3600.0);
    /// The objects that backfill, scrubbing and snapshot trimming look at in one step.
    OSD_BACKFILL_SCAN_MAX: u64 = count("osd_backfill_scan_max", "256", 1, 4096);
    /// The objects that a PG rebuilds at once in the background.
    OSD_RECOVERY_MAX_ACTIVE: u64 = count("osd_recovery_max_active", "8", 1, 256);
    /// The bytes in one step of rebuilding a shard.
    OSD_RECOVERY_MAX_CHUNK: u64 = size("osd_recovery_max_chunk", "1M", 16 << 10, 16 << 20);
    /// The omap keys or xattrs in one step of rebuilding a shard.
    OSD_RECOVERY_MAX_OMAP_ENTRIES: u64 = count("osd_recovery_max_omap_entries_per_chunk", "4096", 1, 65_536);
    /// While clients are busy, the fraction of the time that recovery or a scrub may run.
    OSD_RECOVERY_SHARE: f64 = number("osd_recovery_share", "0.25", 0.01, 1.0);
    /// The uncommitted writes in a PG. Further ones wait.
    OSD_PG_MAX_WRITES_IN_FLIGHT: u64 = count("osd_pg_max_writes_in_flight", "256", 1, 65_536);
    /// The clients whose unanswered writes a PG remembers after their entries leave its log.
    OSD_PG_REMEMBERED_CLIENTS: u64 = count("osd_pg_remembered_clients", "1024", 1, 65_536);
    /// The unanswered writes of one client that a PG remembers after their entries leave its log.
    OSD_PG_REMEMBERED_REPLIES: u64 = count("osd_pg_remembered_replies", "4096", 1, 65_536);
    /// An omap with more keys than this is reported as large.
    OSD_LARGE_OMAP_KEYS: u64 = count("osd_large_omap_object_key_threshold", "200000", 1, u64::MAX);
    /// The least time between scheduled scrubs of a PG. Each PG waits up to half as long again.
    OSD_SCRUB_MIN_INTERVAL: Duration = seconds("osd_scrub_min_interval", "86400", 1.0, 315_360_000.0);
    /// The least time between scheduled deep scrubs of a PG, which read all data and omap. Each PG waits up to half as
    /// long again.
    OSD_DEEP_SCRUB_INTERVAL: Duration = seconds("osd_deep_scrub_interval", "604800", 1.0, 315_360_000.0);
    /// Whether every scrub repairs the copies that are certainly wrong. If not, they wait for `pg repair`.
    OSD_SCRUB_AUTO_REPAIR: bool = switch("osd_scrub_auto_repair", "true");
    /// Whether an OSD that boots on another host than before moves to that host in the tree.
    OSD_CRUSH_UPDATE_ON_START: bool = switch("osd_crush_update_on_start", "true");
    /// The rack of the OSD's host, if that host is new to the map.
    OSD_RACK: String = text("rack", "");
    /// The zone of the OSD's host, if that host is new to the map.
    OSD_ZONE: String = text("zone", "");
    /// For development: announces this release if it is older than the real one.
    OSD_DEBUG_RELEASE: u64 = count("osd_debug_release", "65535", 0, 65_535);
}
