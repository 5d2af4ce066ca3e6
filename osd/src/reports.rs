//! What a run tells the monitors and the manager. Each function is a task that ends with the run.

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

use crate::board::{RouterPost, Wishes};
use crate::mgr_client::MgrClient;
use crate::router::Input;
use crate::serving::{Osd, Serving};
use crate::space::{self, Disk};

const DISK_PERIOD: Duration = Duration::from_secs(1);
/// Beacons carry what quotas are judged by, so they come at least this often while a pool has one.
const QUOTA_PERIOD: Duration = Duration::from_millis(500);
const HANG_PERIOD: Duration = Duration::from_secs(2);
/// Between two reports of news, so that a storm of peering does not become a storm of reports.
const MIN_STATS_PAUSE: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub struct Reporter {
    pub osd: Arc<Osd>,
    pub serving: Arc<Serving>,
    pub monitors: MonClient,
    pub manager: MgrClient,
}

impl Reporter {
    /// Whatever is lost is asked for again, or is due again soon.
    async fn tell(&self, report: OsdReport) {
        if let Err(error) = self.monitors.report(self.serving.run, &report).await {
            debug!("cannot report to the monitors: {error}");
        }
    }

    fn hung(&self) -> Option<&'static str> {
        self.serving.board.hung(self.osd.settings().hang_timeout)
    }

    /// Passes on the workers' requests for `up_thru` and `pg_temp`.
    pub async fn wishes(self) {
        loop {
            let Wishes { alive, pg_temp } = self.serving.board.wishes.take(std::mem::take).await;
            let pg_temp = (!pg_temp.is_empty()).then(|| OsdReport::PgTemp(pg_temp.into_values().collect()));
            let reports = alive.map(OsdReport::Alive).into_iter().chain(pg_temp);
            // Sent together, they share an epoch.
            futures::future::join_all(reports.map(|report| self.tell(report))).await;
        }
    }

    pub async fn disk(self) {
        let mut maps = self.serving.map.subscribe();
        loop {
            // A map may bring new ratios.
            let _ = timeout(DISK_PERIOD, maps.changed()).await;
            if let Err(error) = self.osd.store.check() {
                self.serving.send(Input::Failed(error.into()));
            }
            let suspects = self.osd.store.take_suspects();
            if !suspects.is_empty() {
                self.serving.send(Input::SuspectBlocks(suspects));
            }
            if let Err(error) = space::measure(&self.osd, &self.serving) {
                warn!("cannot measure the disk: {error}");
            }
        }
    }

    /// Says in the log why heartbeats go unanswered.
    pub async fn hangs(self) {
        loop {
            sleep(HANG_PERIOD).await;
            let Some(part) = self.hung() else { continue };
            error!("{part} is stuck, so heartbeats go unanswered; check the disk");
            while self.hung().is_some() {
                sleep(HANG_PERIOD).await;
            }
            info!("{part} is no longer stuck");
        }
    }

    /// `fenced_at` is the last epoch that changed the blocklist. The monitors hold back the answer to that
    /// command until every OSD has said that it obeys it.
    pub async fn beacons(self, mut fenced_at: watch::Receiver<Epoch>) {
        let board = &self.serving.board;
        let mut posts = board.workers.subscribe();
        let (mut reported, mut disk) = (Epoch(0), board.disk.subscribe());
        loop {
            let urgent = async {
                let _ = fenced_at.wait_for(|epoch| *epoch > reported).await;
                let wanted = *fenced_at.borrow();
                let _ = posts.wait_for(|posts| posts.iter().all(|post| post.epoch >= wanted)).await;
            };
            let has_quota = self.serving.map.borrow().pools.values().any(|pool| pool.quota.is_set());
            let period =
                self.osd.settings().beacon_interval.min(if has_quota { QUOTA_PERIOD } else { Duration::MAX });
            tokio::select! {
                _ = timeout(period, urgent) => {}
                _ = disk.changed() => {}
            }
            reported = board.epoch();
            if self.hung().is_none() {
                self.tell(OsdReport::Beacon(self.beacon(reported))).await;
            }
        }
    }

    fn beacon(&self, epoch: Epoch) -> Beacon {
        let posts = self.serving.board.workers.borrow();
        let pgs = posts.iter().flat_map(|post| &post.pgs);
        let Disk { usage: DiskUsage { total, available, .. }, fullness, .. } =
            *self.serving.board.disk.borrow();
        Beacon {
            epoch,
            last_epoch_clean: pgs.clone().map(|pg| (pg.pg, pg.last_epoch_clean)).collect(),
            usage: pgs.filter_map(|pg| Some((pg.pg, pg.usage?))).collect(),
            fullness,
            used_bytes: total.saturating_sub(available),
            total_bytes: total,
        }
    }

    pub async fn statistics(self) {
        let mut posts = self.serving.board.workers.subscribe();
        loop {
            if let Ok(Ok(())) = timeout(OsdStats::PERIOD, posts.changed()).await {
                sleep(MIN_STATS_PAUSE).await;
                posts.mark_unchanged();
            }
            // Before every worker has posted, the list of shards would be short, and so a lie.
            if self.serving.board.epoch() > Epoch(0) && self.hung().is_none() {
                self.manager.send(&self.stats());
            }
        }
    }

    fn stats(&self) -> OsdStats {
        let Serving { run, board, .. } = &*self.serving;
        let usage = board.disk.borrow().usage;
        let RouterPost { read_latency, write_latency, slow_requests, reservations } =
            board.router.lock().clone();
        let epoch = board.epoch();
        let posts = board.workers.borrow();
        OsdStats {
            run: *run,
            epoch,
            version: env!("CARGO_PKG_VERSION").into(),
            total_bytes: usage.total,
            used_bytes: usage.used,
            available_bytes: usage.available,
            pgs: posts.iter().flat_map(|post| &post.pgs).cloned().collect(),
            shards: posts.iter().flat_map(|post| &post.shards).copied().collect(),
            slow_requests,
            repairs: posts.iter().map(|post| post.repairs).sum(),
            table_damage: self.osd.store.table_damage(),
            read_latency,
            write_latency,
            reservations: serde_json::to_value(reservations).unwrap_or_default(),
            slow_peers: board.slow_peers.lock().clone(),
            clock: Some(crate::clock::now().wall),
        }
    }
}
