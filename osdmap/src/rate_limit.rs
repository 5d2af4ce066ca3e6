//! Limits on operations and bytes a second, and the arithmetic that keeps to one.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Zero is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct RateLimit {
    pub iops: u64,
    pub bps: u64,
}

impl RateLimit {
    pub fn is_unlimited(&self) -> bool {
        *self == Self::default()
    }
}

/// A token bucket for each part of a limit. It can go into debt, so a request of any size gets its turn.
#[derive(Clone, Debug, Default)]
pub struct RateLimiter {
    limit: RateLimit,
    /// When the operations so far, and the bytes so far, would be over at exactly the limit.
    paid_until: [Duration; 2],
}

impl RateLimiter {
    /// After a pause, what the limit allows in this time may go at once.
    pub const BURST: Duration = Duration::from_secs(1);

    pub fn limit(&self) -> RateLimit {
        self.limit
    }

    /// Returns whether the limit changed. If so the debt is forgotten, and whoever waits must take again.
    pub fn set_limit(&mut self, limit: RateLimit) -> bool {
        let has_changed = self.limit != limit;
        if has_changed {
            *self = Self { limit, ..Self::default() };
        }
        has_changed
    }

    /// Counts a request, and returns how long it must wait. `now` is from any fixed origin.
    pub fn take(&mut self, ops: u64, bytes: u64, now: Duration) -> Duration {
        let mut wait = Duration::ZERO;
        let parts = [(ops, self.limit.iops), (bytes, self.limit.bps)];
        for (paid_until, (amount, rate)) in self.paid_until.iter_mut().zip(parts) {
            let Some(nanos) = (u128::from(amount) * 1_000_000_000).checked_div(rate.into()) else { continue };
            let start = now.max(*paid_until);
            wait = wait.max((start - now).saturating_sub(Self::BURST));
            *paid_until = start.saturating_add(Duration::from_nanos(nanos.try_into().unwrap_or(u64::MAX)));
        }
        wait
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn limiter(iops: u64, bps: u64) -> RateLimiter {
        let mut limiter = RateLimiter::default();
        limiter.set_limit(RateLimit { iops, bps });
        limiter
    }

    #[test]
    fn the_stricter_part_sets_the_rate_and_a_long_pause_earns_only_one_burst() {
        for (iops, bps, seconds) in [(100, 0, 9), (0, 50_000, 19), (100, 50_000, 19), (0, 0, 0)] {
            let (mut limiter, mut now) = (limiter(iops, bps), 3600 * SECOND);
            (0..=1000).for_each(|_| now += limiter.take(1, 1000, now));
            assert_eq!(now, (3600 + seconds) * SECOND);
        }
    }

    #[test]
    fn a_huge_request_goes_at_once_and_its_debt_lasts_until_the_limit_changes() {
        let mut limiter = limiter(0, 1);
        assert_eq!(limiter.take(1, u64::MAX, SECOND), Duration::ZERO);
        assert!(!limiter.set_limit(RateLimit { iops: 0, bps: 1 }));
        assert!(limiter.take(1, 0, SECOND) > 3600 * SECOND);
        assert!(limiter.set_limit(RateLimit { iops: 0, bps: 2 }));
        assert_eq!(limiter.take(1, 1, SECOND), Duration::ZERO);
    }
}
