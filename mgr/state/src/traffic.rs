//! Turns the PGs' counters into totals that only grow, into rates, and into the time that recovery has left.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use spirula_ops::IoTotals;
use spirula_osdmap::{OsdMap, PoolId};
use spirula_view::Rates;

/// The history covers five minutes, at one sample a second.
const SAMPLES: usize = 300;
/// A rate is averaged over this many samples. Reports do not arrive in step with samples, so a rate over one would
/// flicker.
const RATE_SAMPLES: usize = 3;
const PACE_SAMPLES: usize = 20;

#[derive(Default)]
pub struct Traffic {
    cluster: IoTotals,
    pools: BTreeMap<PoolId, IoTotals>,
    samples: VecDeque<Sample>,
}

struct Sample {
    at: Duration,
    totals: IoTotals,
    /// Shards that recovery has yet to rebuild or move.
    backlog: u64,
}

impl Traffic {
    /// The I/O of each pool since this manager became active.
    pub fn pools(&self) -> &BTreeMap<PoolId, IoTotals> {
        &self.pools
    }

    pub fn rates(&self) -> Rates {
        self.samples.len().checked_sub(1).map(|last| self.rates_at(last)).unwrap_or_default()
    }

    /// The rates at each sample, oldest first.
    pub fn history(&self) -> Vec<Rates> {
        (0..self.samples.len()).map(|index| self.rates_at(index)).collect()
    }

    pub fn time_left(&self) -> Option<Duration> {
        let last = self.samples.back().filter(|last| last.backlog > 0)?;
        let peak = self.samples.iter().rev().take(PACE_SAMPLES).rev().max_by_key(|sample| sample.backlog)?;
        // The backlog also shrinks when PGs turn unknown or objects are deleted, which is no progress of recovery.
        if last.totals.recovered_objects == peak.totals.recovered_objects {
            return None;
        }
        let pace = (peak.backlog - last.backlog) as f64 / last.at.saturating_sub(peak.at).as_secs_f64();
        Duration::try_from_secs_f64(last.backlog as f64 / pace).ok()
    }

    fn rates_at(&self, index: usize) -> Rates {
        let (from, to) = (&self.samples[index.saturating_sub(RATE_SAMPLES)], &self.samples[index]);
        let seconds = to.at.saturating_sub(from.at).as_secs_f64().max(0.1);
        let mut done = IoTotals::default();
        add_growth(&mut done, &from.totals, &to.totals);
        let rate = |amount: u64| (amount as f64 / seconds).ceil() as u64;
        Rates {
            read_bytes_sec: rate(done.read_bytes),
            write_bytes_sec: rate(done.write_bytes),
            read_op_per_sec: rate(done.reads),
            write_op_per_sec: rate(done.writes),
            recovering_objects_per_sec: rate(done.recovered_objects),
            recovering_bytes_per_sec: rate(done.recovered_bytes),
        }
    }

    pub(crate) fn count(&mut self, pool: PoolId, before: &IoTotals, after: &IoTotals) {
        add_growth(&mut self.cluster, before, after);
        add_growth(self.pools.entry(pool).or_default(), before, after);
    }

    pub(crate) fn keep_pools(&mut self, map: &OsdMap) {
        self.pools.retain(|pool, _| map.pool(*pool).is_some());
    }

    pub(crate) fn sample(&mut self, at: Duration, backlog: u64) {
        if self.samples.len() == SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back(Sample { at, totals: self.cluster, backlog });
    }
}

fn add_growth(sum: &mut IoTotals, before: &IoTotals, after: &IoTotals) {
    for (sum, before, after) in [
        (&mut sum.reads, before.reads, after.reads),
        (&mut sum.read_bytes, before.read_bytes, after.read_bytes),
        (&mut sum.writes, before.writes, after.writes),
        (&mut sum.write_bytes, before.write_bytes, after.write_bytes),
        (&mut sum.recovered_objects, before.recovered_objects, after.recovered_objects),
        (&mut sum.recovered_bytes, before.recovered_bytes, after.recovered_bytes),
    ] {
        *sum = sum.saturating_add(after.saturating_sub(before));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn time_left(backlogs: &[u64], recovered_each_second: u64) -> Option<Duration> {
        let mut traffic = Traffic::default();
        let step = IoTotals { recovered_objects: recovered_each_second, ..IoTotals::default() };
        for (backlog, second) in backlogs.iter().zip(0..) {
            traffic.count(PoolId(1), &IoTotals::default(), &step);
            traffic.sample(Duration::from_secs(second), *backlog);
        }
        traffic.time_left()
    }

    #[test]
    fn the_time_left_follows_the_pace_since_recovery_began() {
        assert_eq!(time_left(&[0, 0, 100, 100, 90, 80], 10), Some(Duration::from_secs(8)));
    }

    #[test]
    fn recovery_that_makes_no_progress_has_no_time_left() {
        assert_eq!(time_left(&[100, 100, 100], 0), None);
        assert_eq!(time_left(&[100, 50], 0), None);
        assert_eq!(time_left(&[100, 200], 10), None);
        assert_eq!(time_left(&[100, 0], 10), None);
    }
}
