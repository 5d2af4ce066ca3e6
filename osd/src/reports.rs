//! What a run tells the monitors and the manager. Each function is a task that ends with the run.

use std::sync::Arc;
use std::time::Duration;

use spirula_ops::mgr::OsdStats;
use spirula_ops::mon::{Beacon, OsdReport};
use spirula_osdmap::Epoch;
use spirula_proto::{MgrLink, MonClient};
use spirula_rocks::DiskUsage;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::{debug, error, info, warn};

use crate::board::{RouterPost, Wishes};
use crate::router::Input;
use crate::serving::{Osd, Serving};

const DISK_PERIOD: Duration = Duration::from_secs(1);
const HANG_PERIOD: Duration = Duration::from_secs(2);
/// Between two reports of news, so that a storm of peering does not become a storm of reports.
const MIN_STATS_PAUSE: Duration = Duration::from_millis(20);

#[derive(Clone, Copy)]
pub struct Disk {
    usage: DiskUsage,
    is_backfill_full: bool,
}

impl Disk {
    pub fn measure(osd: &Osd) -> Result<Self, spirula_store::StoreError> {
        let usage = osd.store.usage()?;
        Ok(Self { usage, is_backfill_full: usage.fullness() >= osd.settings().backfill_full_ratio })
    }
}

#[derive(Clone)]
pub struct Reporter {
    pub osd: Arc<Osd>,
    pub serving: Arc<Serving>,
    pub monitors: MonClient,
    pub manager: MgrLink,
    pub disk: watch::Sender<Disk>,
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
        let mut was_full = false;
        loop {
            let disk = *self.disk.borrow();
            if std::mem::replace(&mut was_full, disk.is_backfill_full) != disk.is_backfill_full {
                let verdict = if disk.is_backfill_full { "refusing" } else { "accepting" };
                warn!("{:.0}% full; {verdict} backfills", 100.0 * disk.usage.fullness());
                self.serving.send(Input::BackfillFull(disk.is_backfill_full));
            }
            sleep(DISK_PERIOD).await;
            match Disk::measure(&self.osd) {
                Ok(disk) => drop(self.disk.send_replace(disk)),
                Err(error) => warn!("cannot measure the disk: {error}"),
            }
        }
    }

    /// Says in the log why heartbeats go unanswered.
    pub async fn hangs(self) {
        loop {
            sleep(HANG_PERIOD).await;
            if self.hung().is_none() {
                continue;
            }
            // Every thread looks stuck for a moment after the whole process was frozen.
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
        let mut reported = Epoch(0);
        loop {
            let urgent = async {
                let _ = fenced_at.wait_for(|epoch| *epoch > reported).await;
                let wanted = *fenced_at.borrow();
                let _ = posts.wait_for(|posts| posts.iter().all(|post| post.epoch >= wanted)).await;
            };
            let _ = timeout(self.osd.settings().beacon_interval, urgent).await;
            reported = board.epoch();
            if self.hung().is_none() {
                self.tell(OsdReport::Beacon(self.beacon(reported))).await;
            }
        }
    }

    fn beacon(&self, epoch: Epoch) -> Beacon {
        let posts = self.serving.board.workers.borrow();
        let pgs = posts.iter().flat_map(|post| &post.pgs);
        let DiskUsage { total, available, .. } = self.disk.borrow().usage;
        let last_epoch_clean = pgs.map(|pg| (pg.pg, pg.last_epoch_clean)).collect();
        Beacon { epoch, last_epoch_clean, used_bytes: total.saturating_sub(available), total_bytes: total }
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
        let Disk { usage, is_backfill_full } = *self.disk.borrow();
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
            backfill_full: is_backfill_full,
            pgs: posts.iter().flat_map(|post| &post.pgs).cloned().collect(),
            shards: posts.iter().flat_map(|post| &post.shards).copied().collect(),
            slow_requests,
            read_latency,
            write_latency,
            reservations: serde_json::to_value(reservations).unwrap_or_default(),
        }
    }
}
