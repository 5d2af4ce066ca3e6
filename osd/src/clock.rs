//! The clocks that leases and mtimes are read from.

use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use spirula_osdmap::Timestamp;
use spirula_pg::Now;

/// The standard clock stands still while the machine sleeps, so a lease would outlive the sleep.
static ORIGIN: LazyLock<boot_time::Instant> = LazyLock::new(boot_time::Instant::now);

pub fn monotonic() -> Duration {
    ORIGIN.elapsed()
}

pub fn now() -> Now {
    let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Now { monotonic: monotonic(), wall: Timestamp(0).plus(wall) }
}
