//! A monitor's free disk space and clock. Each follower adds them to its Raft replies, so that the leader can show them
//! in health.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use spirula_config::Config;
use spirula_config::options::mon::{MON_CLOCK_DRIFT_ALLOWED, MON_DATA_AVAIL_CRIT, MON_DATA_AVAIL_WARN};
use spirula_ops::mon::{DiskLevel, MonCondition, clock_skew};
use spirula_osdmap::Timestamp;
use spirula_proto::pb::mon::RaftMessage;

const MEASURE_EVERY: Duration = Duration::from_secs(2);

/// The percentage of the monitor's file system that is available, once it has been measured. Clones share the value.
#[derive(Clone, Default)]
pub(crate) struct Disk(Arc<Mutex<Option<u32>>>);

impl Disk {
    pub fn avail_percent(&self) -> Option<u32> {
        *self.0.lock()
    }

    /// Measures the file system of `folder` from time to time, and never returns.
    pub async fn keep_measuring(&self, folder: PathBuf) {
        loop {
            let folder = folder.clone();
            let measured = tokio::task::spawn_blocking(move || rustix::fs::statvfs(&folder)).await;
            let disk = measured.ok().and_then(Result::ok);
            *self.0.lock() =
                disk.and_then(|disk| percent_available(disk.f_blocks, disk.f_bfree, disk.f_bavail));
            tokio::time::sleep(MEASURE_EVERY).await;
        }
    }
}

/// As in `df`, blocks that are free but reserved count as neither used nor available.
fn percent_available(blocks: u64, free: u64, available: u64) -> Option<u32> {
    let used = blocks.saturating_sub(free);
    Some(available.saturating_mul(100).checked_div(used.saturating_add(available))? as u32)
}

/// What the leader knows of one monitor's disk and clock. A monitor of release 1 reports neither.
#[derive(Clone, Copy, Default)]
pub(crate) struct Readings {
    pub avail_percent: Option<u32>,
    /// The seconds by which its clock is ahead of the leader's.
    pub skew: f64,
}

impl Readings {
    /// Reads them from a Raft reply. Call it as the reply arrives, since the skew is measured against the present time.
    pub fn of(answer: &RaftMessage, asked: SystemTime) -> Self {
        let skew = |theirs| clock_skew(Timestamp(theirs), asked.into(), SystemTime::now().into());
        Self { avail_percent: answer.avail_percent, skew: answer.clock.map_or(0.0, skew) }
    }

    pub fn to_condition(self, config: &Config) -> MonCondition {
        let is_within = |option| {
            let limit = config.get::<u64>(option);
            limit > 0 && self.avail_percent.is_some_and(|left| u64::from(left) <= limit)
        };
        let disk = if is_within(&MON_DATA_AVAIL_CRIT) {
            DiskLevel::Critical
        } else if is_within(&MON_DATA_AVAIL_WARN) {
            DiskLevel::Low
        } else {
            DiskLevel::Ok
        };
        let is_skewed = self.skew.abs() > config.get(&MON_CLOCK_DRIFT_ALLOWED).as_secs_f64();
        MonCondition { avail_percent: self.avail_percent, disk, clock_skew: self.skew, is_skewed }
    }
}

#[cfg(test)]
mod tests {
    use spirula_config::{Name, Role};

    use super::*;

    fn to_condition(answer: RaftMessage, asked: SystemTime) -> MonCondition {
        Readings::of(&answer, asked).to_condition(&Config::new(Name::new(Role::Mon, "a")))
    }

    #[test]
    fn a_disk_is_low_at_15_percent_and_critical_at_5() {
        let level = |avail_percent| {
            to_condition(RaftMessage { avail_percent, ..Default::default() }, SystemTime::now()).disk
        };
        assert_eq!([None, Some(16)].map(level), [DiskLevel::Ok; 2]);
        assert_eq!([Some(15), Some(6)].map(level), [DiskLevel::Low; 2]);
        assert_eq!([Some(5), Some(0)].map(level), [DiskLevel::Critical; 2]);
    }

    #[test]
    fn reserved_blocks_do_not_make_a_disk_look_full() {
        assert_eq!(percent_available(1000, 700, 100), Some(25));
        assert_eq!(percent_available(1000, 50, 0), Some(0));
        assert_eq!(percent_available(0, 0, 0), None);
    }

    #[test]
    fn a_limit_of_zero_turns_its_check_off() {
        let config = Config::new(Name::new(Role::Mon, "a"));
        let full = Readings { avail_percent: Some(0), skew: 0.0 };
        config.set("mon_data_avail_crit", "0").unwrap();
        assert_eq!(full.to_condition(&config).disk, DiskLevel::Low);
        config.set("mon_data_avail_warn", "0").unwrap();
        assert_eq!(full.to_condition(&config).disk, DiskLevel::Ok);
    }

    #[test]
    fn a_wrong_clock_is_skewed_and_a_slow_answer_is_not() {
        let (now, hour) = (SystemTime::now(), Duration::from_secs(3600));
        let reading = |time: SystemTime| {
            to_condition(
                RaftMessage { clock: Some(Timestamp::from(time).0), ..Default::default() },
                now - hour,
            )
        };
        assert!(reading(now + 2 * hour).is_skewed && reading(now + 2 * hour).clock_skew > 0.0);
        assert!(reading(now - 2 * hour).is_skewed && reading(now - 2 * hour).clock_skew < 0.0);
        assert!(!reading(now - hour / 2).is_skewed);
        assert!(!to_condition(RaftMessage::default(), now).is_skewed);
    }
}
