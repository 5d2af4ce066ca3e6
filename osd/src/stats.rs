//! The statistics that the workers and the router publish, and that `reports` sends on.

use spirula_ops::PgStats;
use spirula_ops::mgr::Latency;
use spirula_osdmap::{Epoch, ShardId};
use spirula_pg::reserver::Reservations;
use tokio::sync::watch;

#[derive(Clone, Default)]
pub struct WorkerStats {
    /// Zero until the worker has started.
    pub epoch: Epoch,
    pub pgs: Vec<PgStats>,
    pub shards: Vec<ShardId>,
    pub repairs: u64,
}

impl WorkerStats {
    /// Whether the difference should be reported now, and not with the next periodic report.
    fn is_urgent_after(&self, old: &Self) -> bool {
        let changed = |(new, old): (&PgStats, &PgStats)| {
            (new.pg, &new.state, new.interval_start) != (old.pg, &old.state, old.interval_start)
        };
        self.epoch != old.epoch
            || self.pgs.len() != old.pgs.len()
            || self.pgs.iter().zip(&old.pgs).any(changed)
    }
}

#[derive(Clone, Default)]
pub struct RouterStats {
    pub read_latency: Latency,
    pub write_latency: Latency,
    pub slow_requests: u64,
    pub reservations: Option<Reservations>,
}

/// The latest statistics of each worker. Readers get copies, so that none holds the lock while it takes another.
pub struct AllWorkerStats(watch::Sender<Vec<WorkerStats>>);

impl AllWorkerStats {
    pub fn new(workers: usize) -> Self {
        Self(watch::Sender::new(vec![WorkerStats::default(); workers]))
    }

    pub fn publish(&self, worker: usize, stats: WorkerStats) {
        self.0.send_if_modified(|all| {
            let old = std::mem::replace(&mut all[worker], stats);
            all[worker].is_urgent_after(&old)
        });
    }

    /// The receiver wakes for a new epoch or a PG's new state, and not for counters.
    pub fn subscribe(&self) -> watch::Receiver<Vec<WorkerStats>> {
        self.0.subscribe()
    }

    /// The newest map that every worker has applied.
    pub fn epoch(&self) -> Epoch {
        oldest_epoch(&self.0.borrow())
    }

    /// Copies a part of each PG's statistics. Workers cannot publish meanwhile, so it should be small.
    pub fn map_pgs<T>(&self, part: impl Fn(&PgStats) -> T) -> Vec<T> {
        self.0.borrow().iter().flat_map(|stats| &stats.pgs).map(part).collect()
    }

    /// The statistics of all workers as one, with the newest epoch that all have applied.
    pub fn merged(&self) -> WorkerStats {
        let all = self.0.borrow();
        WorkerStats {
            epoch: oldest_epoch(&all),
            pgs: all.iter().flat_map(|stats| &stats.pgs).cloned().collect(),
            shards: all.iter().flat_map(|stats| &stats.shards).copied().collect(),
            repairs: all.iter().map(|stats| stats.repairs).sum(),
        }
    }
}

fn oldest_epoch(all: &[WorkerStats]) -> Epoch {
    all.iter().map(|stats| stats.epoch).min().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use spirula_ops::PgState;

    use super::*;

    #[test]
    fn a_change_of_state_is_urgent_and_a_counter_is_not() {
        let all = AllWorkerStats::new(2);
        let mut watcher = all.subscribe();
        let mut is_urgent = |pg: &PgStats| {
            watcher.mark_unchanged();
            all.publish(1, WorkerStats { epoch: Epoch(3), pgs: vec![pg.clone()], ..WorkerStats::default() });
            watcher.has_changed().unwrap()
        };
        let mut pg = PgStats::default();
        assert!(is_urgent(&pg));
        pg.io.reads += 1;
        assert!(!is_urgent(&pg));
        pg.state.insert(PgState::Active);
        assert!(is_urgent(&pg));
        assert_eq!(all.epoch(), Epoch(0), "the other worker has no map yet");
    }
}
