//! Timestamps as people read them.

use crate::Timestamp;

impl Timestamp {
    /// In UTC, as Ceph prints it: `2024-02-29T13:05:09.000123+0000`.
    pub fn to_iso(self) -> String {
        let (seconds, micros) = (self.0 / 1_000_000_000, self.0 % 1_000_000_000 / 1000);
        let (year, month, day) = date(seconds / 86_400);
        let (hour, minute, second) = (seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
        format!("{year}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.{micros:06}+0000")
    }
}

/// Counts off months from 1970. A timestamp reaches no further than 2554.
fn date(mut days: u64) -> (u64, usize, u64) {
    let (mut year, mut month) = (1970_u64, 1);
    loop {
        let leap = year.is_multiple_of(4) && (!year.is_multiple_of(100) || year.is_multiple_of(400));
        let length = [31, 28 + u64::from(leap), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31][month - 1];
        if days < length {
            return (year, month, days + 1);
        }
        days -= length;
        (year, month) = if month == 12 { (year + 1, 1) } else { (year, month + 1) };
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
}
