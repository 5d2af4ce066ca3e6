//! What an OSD tells the manager.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use spirula_osdmap::{Epoch, OsdId, ShardId, Timestamp};

use crate::PgStats;
use crate::mon::Run;

/// An OSD sends these every [`OsdStats::PERIOD`], and at once when a PG changes state.
/// An OSD whose workers hang must stop sending, so that its PGs show as unknown.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OsdStats {
    pub run: Run,
    /// The newest map that every worker has taken in.
    pub epoch: Epoch,
    /// The version of its program.
    pub version: String,
    /// The size of its file system, or `osd_capacity`.
    pub total_bytes: u64,
    pub used_bytes: u64,
    pub available_bytes: u64,
    /// The PGs that it is the primary of.
    pub pgs: Vec<PgStats>,
    /// Every shard that it stores, strays included.
    pub shards: Vec<ShardId>,
    /// Client requests that have waited longer than `osd_op_complaint_time`.
    pub slow_requests: u64,
    /// Its copies that needed repair, since an operator last cleared the count.
    pub repairs: u64,
    /// The damage for which a column of its store is no longer compacted.
    #[serde(default)]
    pub table_damage: Option<String>,
    pub read_latency: Latency,
    pub write_latency: Latency,
    /// The answer to `dump_recovery_reservations`.
    pub reservations: serde_json::Value,
    #[serde(default)]
    pub slow_peers: Vec<(OsdId, PeerTrouble)>,
    /// Its wall clock as it made the report.
    #[serde(default)]
    pub clock: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PeerTrouble {
    /// Most of the latest heartbeats took at least this long.
    SlowPings(Duration),
    /// It acknowledges nothing on the connection that carries data.
    LinkStalled,
}

impl OsdStats {
    pub const PERIOD: Duration = Duration::from_millis(500);
}

/// How long client requests took, from arrival to reply, since the OSD started.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Latency {
    /// One for each of [`Latency::bound`]'s buckets.
    pub counts: [u64; Self::BUCKETS],
    pub sum: Duration,
}

impl Latency {
    pub const BUCKETS: usize = 20;
    const FIRST_BOUND: Duration = Duration::from_micros(125);

    /// The longest time that a bucket counts. The last has no bound.
    pub fn bound(bucket: usize) -> Option<Duration> {
        (bucket < Self::BUCKETS - 1).then(|| Self::FIRST_BOUND * (1 << bucket))
    }

    pub fn record(&mut self, took: Duration) {
        let fits = |bucket: &usize| Self::bound(*bucket).is_some_and(|bound| took <= bound);
        self.counts[(0..Self::BUCKETS).find(fits).unwrap_or(Self::BUCKETS - 1)] += 1;
        self.sum = self.sum.saturating_add(took);
    }

    pub fn merge(&mut self, other: &Self) {
        for (count, more) in self.counts.iter_mut().zip(other.counts) {
            *count = count.saturating_add(more);
        }
        self.sum = self.sum.saturating_add(other.sum);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_falls_in_the_first_bucket_that_holds_it() {
        let mut latency = Latency::default();
        for micros in [0, 125, 126, 1000, 3_600_000_000] {
            latency.record(Duration::from_micros(micros));
        }
        assert_eq!(latency.counts[..4], [2, 1, 0, 1]);
        assert_eq!(latency.counts[Latency::BUCKETS - 1], 1);
    }
}
