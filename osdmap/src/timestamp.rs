//! Wall-clock time, as it is stored and as people read it.

use std::time::{Duration, SystemTime};

use time::OffsetDateTime;

use crate::Timestamp;

impl Timestamp {
    /// That much later, or the last time that a timestamp can hold.
    pub fn plus(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)))
    }

    /// In UTC, as Ceph prints it: `2024-02-29T13:05:09.000123+0000`.
    pub fn to_iso(self) -> String {
        let utc = OffsetDateTime::from(SystemTime::from(self));
        let (hour, minute, second, micros) = utc.to_hms_micro();
        format!("{}T{hour:02}:{minute:02}:{second:02}.{micros:06}+0000", utc.date())
    }
}

/// A time before 1970 or after 2554 becomes the nearer end of that range.
impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self(0).plus(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default())
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        Self::UNIX_EPOCH + Duration::from_nanos(time.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn leap_days_and_both_ends_of_time_are_right() {
        assert_eq!(Timestamp(0).to_iso(), "1970-01-01T00:00:00.000000+0000");
        assert_eq!(Timestamp(1_709_211_909_000_123_000).to_iso(), "2024-02-29T13:05:09.000123+0000");
        assert_eq!(Timestamp(u64::MAX).to_iso(), "2554-07-21T23:34:33.709551+0000");
    }

    #[test]
    fn the_system_clock_converts_both_ways_and_is_clamped() {
        assert_eq!(Timestamp::from(SystemTime::from(Timestamp(1_500_000_007))), Timestamp(1_500_000_007));
        let millennium = Duration::from_secs(1000 * 365 * 86_400);
        assert_eq!(Timestamp::from(SystemTime::UNIX_EPOCH - millennium), Timestamp(0));
        assert_eq!(Timestamp::from(SystemTime::UNIX_EPOCH + millennium), Timestamp(u64::MAX));
    }
}
