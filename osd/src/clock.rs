//! The clocks that leases and mtimes are read from.

use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use spirula_osdmap::Timestamp;
use spirula_pg::Now;

/// This clock counts the time that the machine sleeps. The standard one does not, so with it a lease would still look
/// valid after a sleep.
static ORIGIN: LazyLock<boot_time::Instant> = LazyLock::new(boot_time::Instant::now);

pub fn monotonic() -> Duration {
    ORIGIN.elapsed()
}

pub fn now() -> Now {
    let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Now { monotonic: monotonic(), wall: Timestamp(0).plus(wall) }
}
