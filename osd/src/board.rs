//! What the data path posts for the main thread, which must never wait for a worker.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use parking_lot::Mutex;
use spirula_ops::PgStats;
use spirula_ops::mgr::{Latency, PeerTrouble};
use spirula_ops::mon::PgTemp;
use spirula_osdmap::{Epoch, OsdId, PgId, ShardId};
use spirula_pg::link::Run;
use spirula_pg::reserver::Reservations;
use tokio::sync::{Notify, watch};

use crate::pulse::Pulse;
use crate::space::Disk;

#[derive(Clone, Default)]
pub struct WorkerPost {
    /// Zero until the worker has started.
    pub epoch: Epoch,
    pub pgs: Vec<PgStats>,
    pub shards: Vec<ShardId>,
    pub repairs: u64,
}

impl WorkerPost {
    /// Whether the difference should not wait for the next periodic report.
    fn is_news_after(&self, old: &Self) -> bool {
        let changed = |(new, old): (&PgStats, &PgStats)| {
            (new.pg, &new.state, new.interval_start) != (old.pg, &old.state, old.interval_start)
        };
        self.epoch != old.epoch
            || self.pgs.len() != old.pgs.len()
            || self.pgs.iter().zip(&old.pgs).any(changed)
    }
}

#[derive(Clone, Default)]
pub struct RouterPost {
    pub read_latency: Latency,
    pub write_latency: Latency,
    pub slow_requests: u64,
    pub reservations: Option<Reservations>,
}

/// Requests for the monitors. A later one replaces an earlier one, so they take bounded room.
#[derive(Default)]
pub struct Wishes {
    pub alive: Option<Epoch>,
    pub pg_temp: BTreeMap<PgId, PgTemp>,
}

/// What the heartbeats should know.
#[derive(Default)]
pub struct Contacts {
    /// The runs that this one has links with.
    pub linked: BTreeSet<Run>,
    /// Those whose data stream just broke.
    pub suspects: BTreeSet<Run>,
    /// Those that have long acknowledged nothing on their link.
    pub stalled: BTreeSet<Run>,
}

/// A value that one task takes up whenever others have changed it.
#[derive(Default)]
pub struct Tray<T> {
    value: Mutex<T>,
    changed: Notify,
}

impl<T> Tray<T> {
    pub fn change(&self, change: impl FnOnce(&mut T)) {
        change(&mut self.value.lock());
        self.changed.notify_one();
    }

    /// Cancelling it loses nothing.
    pub async fn take<R>(&self, take: impl FnOnce(&mut T) -> R) -> R {
        self.changed.notified().await;
        take(&mut self.value.lock())
    }
}

pub struct Board {
    pub router_pulse: Pulse,
    pub committer_pulse: Pulse,
    pub worker_pulses: Vec<Pulse>,
    pub router: Mutex<RouterPost>,
    /// Its watchers wake only for news.
    pub workers: watch::Sender<Vec<WorkerPost>>,
    pub disk: watch::Sender<Disk>,
    pub wishes: Tray<Wishes>,
    pub contacts: Tray<Contacts>,
    pub slow_peers: Mutex<Vec<(OsdId, PeerTrouble)>>,
}

impl Board {
    pub fn new(workers: usize) -> Self {
        Self {
            router_pulse: Pulse::new(),
            committer_pulse: Pulse::new(),
            worker_pulses: (0..workers).map(|_| Pulse::new()).collect(),
            router: Mutex::default(),
            workers: watch::Sender::new(vec![WorkerPost::default(); workers]),
            disk: watch::Sender::default(),
            wishes: Tray::default(),
            contacts: Tray::default(),
            slow_peers: Mutex::default(),
        }
    }

    pub fn worker_count(&self) -> usize {
        self.worker_pulses.len()
    }

    pub fn post(&self, worker: usize, post: WorkerPost) {
        self.workers.send_if_modified(|posts| {
            let old = std::mem::replace(&mut posts[worker], post);
            posts[worker].is_news_after(&old)
        });
    }

    /// The newest map that every worker has taken in.
    pub fn epoch(&self) -> Epoch {
        self.workers.borrow().iter().map(|post| post.epoch).min().unwrap_or_default()
    }

    /// Names a part that has made no progress for this long.
    pub fn hung(&self, timeout: Duration) -> Option<&'static str> {
        let workers = self.worker_pulses.iter().map(|pulse| (pulse, "a worker"));
        let others =
            [(&self.committer_pulse, "a sync of the store"), (&self.router_pulse, "the data thread")];
        others.into_iter().chain(workers).find(|(pulse, _)| pulse.is_stuck(timeout)).map(|(_, name)| name)
    }
}

#[cfg(test)]
mod tests {
    use spirula_ops::PgState;

    use super::*;

    #[test]
    fn a_change_of_state_is_news_and_a_counter_is_not() {
        let board = Board::new(2);
        let mut watcher = board.workers.subscribe();
        let mut is_news = |pg: &PgStats| {
            watcher.mark_unchanged();
            board.post(1, WorkerPost { epoch: Epoch(3), pgs: vec![pg.clone()], ..WorkerPost::default() });
            watcher.has_changed().unwrap()
        };
        let mut pg = PgStats::default();
        assert!(is_news(&pg));
        pg.io.reads += 1;
        assert!(!is_news(&pg));
        pg.state.insert(PgState::Active);
        assert!(is_news(&pg));
        assert_eq!(board.epoch(), Epoch(0), "the other worker has no map yet");
    }

    #[test]
    fn the_part_that_hangs_is_named() {
        let board = Board::new(1);
        board.committer_pulse.beat();
        std::thread::sleep(Duration::from_millis(5));
        assert_eq!(board.hung(Duration::from_secs(3600)), None);
        assert_eq!(
            std::iter::repeat_with(|| board.hung(Duration::ZERO)).flatten().next(),
            Some("a sync of the store")
        );
        board.committer_pulse.rest();
        assert_eq!(board.hung(Duration::ZERO), None);
    }
}
