//! Measures the work of heavy clients that is admitted and not yet answered, and how fast it gets done.

use std::time::Duration;

/// The rate is measured over periods of this length. A request that has seen two of them end is taken to be stuck, as on
/// a PG that is down, and no longer counts.
pub const PERIOD: Duration = Duration::from_millis(500);

/// A request's part of the backlog.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    work: u64,
    period: u64,
    admitted: Duration,
}

#[derive(Default)]
pub struct Backlog {
    period: u64,
    began: Duration,
    /// What is left of this period's work, and of the last one's.
    unanswered: [u64; 2],
    /// The largest request of each.
    largest: [u64; 2],
    answered: u64,
    bytes_a_second: u64,
    latency: Duration,
}

impl Backlog {
    pub fn advance(&mut self, now: Duration) {
        let elapsed = now.saturating_sub(self.began);
        if elapsed < PERIOD {
            return;
        }
        self.bytes_a_second = (std::mem::take(&mut self.answered) as f64 / elapsed.as_secs_f64()) as u64;
        self.began = now;
        for _ in 0..if elapsed < 2 * PERIOD { 1 } else { 2 } {
            self.period += 1;
            self.unanswered = [0, self.unanswered[0]];
            self.largest = [0, self.largest[0]];
        }
    }

    pub fn add(&mut self, work: u64, now: Duration) -> Entry {
        self.unanswered[0] += work;
        self.largest[0] = self.largest[0].max(work);
        Entry { work, period: self.period, admitted: now }
    }

    pub fn remove(&mut self, entry: Entry, now: Duration) {
        self.answered += entry.work;
        if let Some(unanswered) = self.unanswered.get_mut((self.period - entry.period) as usize) {
            *unanswered -= entry.work;
            self.latency = (self.latency * 7 + now.saturating_sub(entry.admitted)) / 8;
        }
    }

    pub fn bytes(&self) -> u64 {
        self.unanswered.iter().sum()
    }

    /// The work that gets done in this time, at the recent rate.
    pub fn done_in(&self, time: Duration) -> u64 {
        (self.bytes_a_second as f64 * time.as_secs_f64()) as u64
    }

    /// How long recent requests took, which is about how long the backlog takes to drain.
    pub fn latency(&self) -> Duration {
        self.latency
    }

    pub fn largest_request(&self) -> u64 {
        self.largest[0].max(self.largest[1])
    }
}
