//! Options of the manager.

use std::time::Duration;

options! {
    /// The `HOST:PORT` of the status page and the metrics. Port 0 takes any free one.
    MGR_HTTP_ADDR: String = text("mgr_http_addr", "127.0.0.1:0");
    /// How long an OSD may send no statistics before its PGs show as `unknown`.
    MGR_STATS_STALE_AFTER: Duration = seconds("mgr_stats_stale_after", "5", 1.0, 3600.0);
    /// How long a request may wait before health reports it as slow.
    OSD_OP_COMPLAINT_TIME: Duration = seconds("osd_op_complaint_time", "30", 0.1, 86_400.0);
    /// Whether the manager serves the status page and the metrics.
    MGR_HTTP: bool = switch("mgr_http", "true");
    /// How long a drained failure domain keeps `noout`.
    OSD_MAINTENANCE_TIMEOUT: Duration = seconds("osd_maintenance_timeout", "1800", 0.0, 31_536_000.0);
}
