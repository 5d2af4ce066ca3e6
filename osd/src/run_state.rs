//! What the threads of an OSD share for one run.
//!
//! The data thread and the workers publish here what the main thread needs, because the main thread answers
//! heartbeats and so must never wait for a worker.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use spirula_ops::Run;
use spirula_ops::mgr::PeerTrouble;
use spirula_ops::mon::PgTemp;
use spirula_osdmap::{Epoch, OsdId, OsdMap, PgId};
use tokio::sync::{Notify, watch};
use tonic::Status;

use crate::disk::Disk;
use crate::stats::{AllWorkerStats, RouterStats};
use crate::watchdog::Watchdogs;

/// How long a caller that knows a newer map waits for this OSD to catch up. The caller then tries again.
const CATCH_UP: Duration = Duration::from_secs(10);

/// Never hold two of these locks, or one of them twice. A borrow of a `watch` channel is a read lock, and a second one
/// waits behind a writer that itself waits for the first. [`Self::map`] and [`Self::disk`] therefore return
/// copies.
pub struct RunState {
    pub run: Run,
    /// A map is put here only after it is in the router's queue, so an input sent after seeing it here follows it.
    pub maps: watch::Sender<Arc<OsdMap>>,
    /// Subscribers wake only when the disk's level of fullness changes.
    pub disks: watch::Sender<Disk>,
    pub watchdogs: Watchdogs,
    pub worker_stats: AllWorkerStats,
    pub router_stats: Mutex<RouterStats>,
    pub mon_requests: Signalled<MonRequests>,
    pub links: Signalled<LinkHealth>,
    pub slow_peers: Mutex<Vec<(OsdId, PeerTrouble)>>,
}

impl RunState {
    /// `map` is the first that shows the run up.
    pub fn new(run: Run, map: Arc<OsdMap>, workers: usize) -> Self {
        Self {
            run,
            maps: watch::Sender::new(map),
            disks: watch::Sender::default(),
            watchdogs: Watchdogs::new(workers),
            worker_stats: AllWorkerStats::new(workers),
            router_stats: Mutex::default(),
            mon_requests: Signalled::default(),
            links: Signalled::default(),
            slow_peers: Mutex::default(),
        }
    }

    pub fn worker_count(&self) -> usize {
        self.watchdogs.workers.len()
    }

    pub fn map(&self) -> Arc<OsdMap> {
        self.maps.borrow().clone()
    }

    pub fn disk(&self) -> Disk {
        *self.disks.borrow()
    }

    pub async fn wait_for_map(&self, epoch: Epoch) {
        let _ = self.maps.subscribe().wait_for(|map| map.epoch >= epoch).await;
    }
}

/// Limits a wait for `epoch`, which a caller chose and which may never come.
pub async fn within_catch_up<T>(
    osd: OsdId,
    epoch: Epoch,
    wait: impl Future<Output = T>,
) -> Result<T, Status> {
    let late = |_| Status::unavailable(format!("{osd} is not up in epoch {epoch} yet"));
    tokio::time::timeout(CATCH_UP, wait).await.map_err(late)
}

/// What the PGs ask of the monitors. A later request replaces an earlier one, so they take bounded memory.
#[derive(Default)]
pub struct MonRequests {
    pub up_thru: Option<Epoch>,
    pub pg_temp: BTreeMap<PgId, PgTemp>,
}

/// What the data links have found out about peers, for the heartbeats.
#[derive(Default)]
pub struct LinkHealth {
    /// The runs that this one has links with.
    pub linked: BTreeSet<Run>,
    /// The runs whose data stream has just broken.
    pub broken: BTreeSet<Run>,
    /// The runs that have long acknowledged nothing on their link.
    pub stalled: BTreeSet<Run>,
}

/// A value whose changes wake the one task that acts on it.
#[derive(Default)]
pub struct Signalled<T> {
    value: Mutex<T>,
    changed: Notify,
}

impl<T> Signalled<T> {
    pub fn change(&self, change: impl FnOnce(&mut T)) {
        change(&mut self.value.lock());
        self.changed.notify_one();
    }

    /// Waits for a change, and then passes the value to `take`. Cancelling the wait loses no change.
    pub async fn take<R>(&self, take: impl FnOnce(&mut T) -> R) -> R {
        self.changed.notified().await;
        take(&mut self.value.lock())
    }
}
