//! Options of the monitors.

use std::path::PathBuf;
use std::time::Duration;

options! {
    /// The monitor's data folder.
    MON_DATA: PathBuf = path("mon_data", "/var/lib/spirula/$name");
    /// The monitors that found the cluster, paired in order with the first addresses of `mon_host`.
    MON_INITIAL_MEMBERS: Vec<String> = list("mon_initial_members", "");
    /// How long an OSD stays down before it is marked out and its data is rebuilt elsewhere.
    MON_OSD_DOWN_OUT_INTERVAL: Duration = seconds("mon_osd_down_out_interval", "600", 0.0, 31_536_000.0);
}
