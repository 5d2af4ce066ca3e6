//! Options of the monitors.

use std::path::PathBuf;
use std::time::Duration;

options! {
    /// The monitor's data folder.
    MON_DATA: PathBuf = path("mon_data", "/var/lib/spirula/$name");
    /// The monitors that found the cluster, paired in order with the first addresses of `mon_host`.
    MON_INITIAL_MEMBERS: Vec<String> = list("mon_initial_members", "");
    /// The release that a new cluster starts at, if that is older than the latest. With 1, daemons of release 1 can join.
    MON_INITIAL_RELEASE: u64 = count("mon_initial_release", "65535", 1, 65_535);
    /// How long an OSD stays down before it is marked out and its data is rebuilt elsewhere.
    MON_OSD_DOWN_OUT_INTERVAL: Duration = seconds("mon_osd_down_out_interval", "600", 0.0, 31_536_000.0);
    /// No OSD is marked out by that timer while less than this fraction of them is in.
    MON_OSD_MIN_IN_RATIO: f64 = number("mon_osd_min_in_ratio", "0.75", 0.0, 1.0);
    /// Health warns of an OSD this full. `osd set-nearfull-ratio` overrides it.
    MON_OSD_NEARFULL_RATIO: f64 = number("mon_osd_nearfull_ratio", "0.85", 0.0, 1.0);
    /// An OSD this full refuses backfills. `osd set-backfillfull-ratio` overrides it.
    MON_OSD_BACKFILLFULL_RATIO: f64 = number("mon_osd_backfillfull_ratio", "0.9", 0.0, 1.0);
    /// While an OSD is this full, writes fail with `ENOSPC`. `osd set-full-ratio` overrides it.
    MON_OSD_FULL_RATIO: f64 = number("mon_osd_full_ratio", "0.95", 0.0, 1.0);
    /// How long an OSD may send the monitors nothing before it is marked down with no report from its peers.
    MON_OSD_REPORT_TIMEOUT: Duration = seconds("mon_osd_report_timeout", "20", 5.0, 86_400.0);
    /// How many hosts must report a silent OSD. Fewer will do where fewer other hosts are up.
    MON_OSD_MIN_DOWN_REPORTERS: u64 = count("mon_osd_min_down_reporters", "2", 1, 100);
    /// The longest that an OSD which keeps being reported down must wait to boot again. 0 turns damping off.
    MON_OSD_MAX_FLAP_DELAY: Duration = seconds("mon_osd_max_flap_delay", "30", 0.0, 3600.0);
    /// Whether reports of a silent OSD must stand for longer while others have lately been reported wrongly.
    MON_OSD_ADJUST_HEARTBEAT_GRACE: bool = switch("mon_osd_adjust_heartbeat_grace", "true");
    /// Health warns when no more than this percentage of a monitor's file system is available. 0 turns this off.
    MON_DATA_AVAIL_WARN: u64 = count("mon_data_avail_warn", "15", 0, 100);
    /// Health shows an error when no more than this percentage of a monitor's file system is available. 0 turns this off.
    MON_DATA_AVAIL_CRIT: u64 = count("mon_data_avail_crit", "5", 0, 100);
    /// Health warns when a monitor's clock differs from the leader's by more than this.
    MON_CLOCK_DRIFT_ALLOWED: Duration = seconds("mon_clock_drift_allowed", "1", 0.001, 31_536_000.0);
    /// How long a manager may send no beacon before a standby replaces it.
    MON_MGR_BEACON_GRACE: Duration = seconds("mon_mgr_beacon_grace", "6", 2.0, 3600.0);
    /// The maps that the monitors keep even when no PG needs them.
    MON_MIN_OSDMAP_EPOCHS: u64 = count("mon_min_osdmap_epochs", "500", 1, 1_000_000);
    /// The PG shards for each OSD, on average, beyond which no pool may be created or grown.
    MON_MAX_PG_PER_OSD: u64 = count("mon_max_pg_per_osd", "500", 1, 1_000_000);
    /// Whether pools may be deleted.
    MON_ALLOW_POOL_DELETE: bool = switch("mon_allow_pool_delete", "true");
    /// Monitors elect a new leader when the old one has been silent for about twice this. Read at start.
    MON_ELECTION_TIMEOUT: Duration = seconds("mon_election_timeout", "1", 0.2, 60.0);
    /// The Raft entries between two snapshots of a monitor's state. Read at start.
    MON_SNAPSHOT_ENTRIES: u64 = count("mon_snapshot_entries", "256", 4, 1_000_000);
    /// The copies that a new replicated pool keeps.
    OSD_POOL_DEFAULT_SIZE: u64 = count("osd_pool_default_size", "3", 1, 10);
    /// The PGs of a pool that is created without a number.
    OSD_POOL_DEFAULT_PG_NUM: u64 = count("osd_pool_default_pg_num", "32", 1, 65_536);
}
