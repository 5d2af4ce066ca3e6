//! What a run tells the monitors and the manager. Each public method is a task that ends with the run.

use std::sync::Arc;
use std::time::Duration;

use spirula_mon_client::MonClient;
use spirula_ops::mgr::OsdStats;
use spirula_ops::mon::{Beacon, OsdReport};
use spirula_osdmap::Epoch;
use spirula_rocks::DiskUsage;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::{debug, error, info, warn};

use crate::disk::Disk;
use crate::inbox::Inbox;
use crate::mgr_client::MgrClient;
use crate::osd::Osd;
use crate::router::Input;
use crate::run_state::{MonRequests, RunState};
use crate::space::SpaceMeter;
use crate::stats::{RouterStats, WorkerStats};

const DISK_PERIOD: Duration = Duration::from_secs(1);
/// Beacons carry what quotas are judged by, so they come at least this often while a pool has one.
const QUOTA_PERIOD: Duration = Duration::from_millis(500);
const HANG_PERIOD: Duration = Duration::from_secs(2);
/// The least time between two urgent reports, so that many PGs that peer at once do not cause as many reports.
const MIN_STATS_PAUSE: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub struct Reporter {
    pub osd: Arc<Osd>,
    pub state: Arc<RunState>,
    pub monitors: MonClient,
    pub manager: MgrClient,
}

impl Reporter {
    /// A report that fails is not retried here: the PGs repeat their requests, and the next beacon is due soon.
    async fn tell(&self, report: OsdReport) {
        if let Err(error) = self.monitors.report(self.state.run, &report).await {
            debug!(epoch = %self.state.map().epoch, "cannot report to the monitors: {error}");
        }
    }

    fn hung(&self) -> Option<&'static str> {
        self.state.watchdogs.hung(self.osd.settings().hang_timeout)
    }

    /// Passes on the workers' requests for `up_thru` and `pg_temp`.
    pub async fn forward_mon_requests(self) {
        loop {
            let MonRequests { up_thru, pg_temp } = self.state.mon_requests.take(std::mem::take).await;
            let pg_temp = (!pg_temp.is_empty()).then(|| OsdReport::PgTemp(pg_temp.into_values().collect()));
            let reports = up_thru.map(OsdReport::Alive).into_iter().chain(pg_temp);
            // Both are sent at once, so that the monitors can put them into one epoch.
            futures::future::join_all(reports.map(|report| self.tell(report))).await;
        }
    }

    /// Measures the disk, and passes on the failures and damage that the store has found by itself.
    pub async fn check_store(self, space: SpaceMeter, inbox: Inbox<Input>) {
        let mut maps = self.state.maps.subscribe();
        loop {
            // A new map ends the wait early, since it may change the ratios at which the disk counts as full.
            let _ = timeout(DISK_PERIOD, maps.changed()).await;
            if let Err(error) = self.osd.store.check() {
                inbox.send(Input::Failed(error.into()));
            }
            let suspects = self.osd.store.take_suspects();
            if !suspects.is_empty() {
                inbox.send(Input::SuspectBlocks(suspects));
            }
            if let Err(error) = space.measure() {
                warn!("cannot measure the disk: {error}");
            }
        }
    }

    /// Says in the log why heartbeats go unanswered.
    pub async fn log_hangs(self) {
        loop {
            sleep(HANG_PERIOD).await;
            let Some(part) = self.hung() else { continue };
            let timeout = self.osd.settings().hang_timeout;
            let epoch = self.state.map().epoch;
            error!(%epoch, ?timeout, "{part} is stuck, so heartbeats go unanswered; check the disk");
            while self.hung().is_some() {
                sleep(HANG_PERIOD).await;
            }
            info!(epoch = %self.state.map().epoch, "{part} is no longer stuck");
        }
    }

    /// `blocklist_epoch` is the last epoch that changed the blocklist. A beacon is sent as soon as every worker has
    /// that map, because the monitors hold back their answer to the command until every OSD enforces it.
    pub async fn send_beacons(self, mut blocklist_epoch: watch::Receiver<Epoch>) {
        let (mut workers, mut disk) = (self.state.worker_stats.subscribe(), self.state.disks.subscribe());
        let mut reported = Epoch(0);
        loop {
            let urgent = async {
                let _ = blocklist_epoch.wait_for(|epoch| *epoch > reported).await;
                let wanted = *blocklist_epoch.borrow();
                let _ = workers.wait_for(|all| all.iter().all(|stats| stats.epoch >= wanted)).await;
            };
            let has_quota = self.state.map().pools.values().any(|pool| pool.quota.is_set());
            let period =
                self.osd.settings().beacon_interval.min(if has_quota { QUOTA_PERIOD } else { Duration::MAX });
            tokio::select! {
                _ = timeout(period, urgent) => {}
                _ = disk.changed() => {}
            }
            reported = self.state.worker_stats.epoch();
            if self.hung().is_none() {
                self.tell(OsdReport::Beacon(self.beacon(reported))).await;
            }
        }
    }

    fn beacon(&self, epoch: Epoch) -> Beacon {
        let pgs = self.state.worker_stats.map_pgs(|pg| (pg.pg, pg.last_epoch_clean, pg.usage));
        let Disk { usage: DiskUsage { total, available, .. }, fullness, .. } = self.state.disk();
        Beacon {
            epoch,
            last_epoch_clean: pgs.iter().map(|&(pg, clean, _)| (pg, clean)).collect(),
            usage: pgs.iter().filter_map(|&(pg, _, usage)| Some((pg, usage?))).collect(),
            fullness,
            used_bytes: total.saturating_sub(available),
            total_bytes: total,
        }
    }

    pub async fn send_stats(self) {
        let mut workers = self.state.worker_stats.subscribe();
        loop {
            if let Ok(Ok(())) = timeout(OsdStats::PERIOD, workers.changed()).await {
                sleep(MIN_STATS_PAUSE).await;
                workers.mark_unchanged();
            }
            // Until every worker has published, the list of shards is incomplete, and the manager would trust it.
            if self.state.worker_stats.epoch() > Epoch(0) && self.hung().is_none() {
                self.manager.send(&self.stats());
            }
        }
    }

    fn stats(&self) -> OsdStats {
        let usage = self.state.disk().usage;
        let RouterStats { read_latency, write_latency, slow_requests, reservations } =
            self.state.router_stats.lock().clone();
        let WorkerStats { epoch, pgs, shards, repairs } = self.state.worker_stats.merged();
        let slow_peers = self.state.slow_peers.lock().clone();
        OsdStats {
            run: self.state.run,
            epoch,
            version: env!("CARGO_PKG_VERSION").into(),
            total_bytes: usage.total,
            used_bytes: usage.used,
            available_bytes: usage.available,
            pgs,
            shards,
            slow_requests,
            repairs,
            table_damage: self.osd.store.table_damage(),
            read_latency,
            write_latency,
            reservations: serde_json::to_value(reservations).unwrap_or_default(),
            slow_peers,
            clock: Some(crate::clock::now().wall),
        }
    }
}
