//! The manager's state, and the tasks that keep it current.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use spirula_commands::{QuorumStatus, ServiceReport};
use spirula_config::Config;
use spirula_config::options::mgr::MGR_STATS_STALE_AFTER;
use spirula_mgr_state::{Gateways, PgMap, Traffic};
use spirula_mon_client::{MonClient, Start, Update};
use spirula_ops::mgr::OsdStats;
use spirula_ops::mon::{Mgr, MgrMap, MonMap, Run, clock_skew};
use spirula_ops::{Errno, Error};
use spirula_osdmap::{ClientId, Epoch, OsdId, Timestamp};
use spirula_view::{ClusterView, Monitors};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

const BEACON_PERIOD: Duration = Duration::from_secs(1);
const SAMPLE_PERIOD: Duration = Duration::from_secs(1);
/// How long a query waits for the monitors' latest map to arrive.
const CATCH_UP: Duration = Duration::from_secs(3);

pub struct Manager {
    config: Config,
    monitors: MonClient,
    identity: Mgr,
    started: Instant,
    state: Mutex<ClusterState>,
    /// The epoch of the OSD map in `state`, for queries to wait on.
    epoch: watch::Sender<Epoch>,
}

#[derive(Default)]
struct ClusterState {
    pg_map: PgMap,
    monitors: MonMap,
    mgrs: MgrMap,
    gateways: Gateways,
    /// The seconds by which the clock of each OSD that is reporting is ahead of this manager's.
    skews: BTreeMap<OsdId, f64>,
}

/// Why a manager has no view to give.
pub enum Unavailable {
    Standby,
    NoQuorum(Error),
}

impl Manager {
    pub fn new(config: Config, monitors: MonClient, identity: Mgr) -> Self {
        let epoch = watch::Sender::new(Epoch(0));
        Self { config, monitors, identity, started: Instant::now(), state: Mutex::default(), epoch }
    }

    /// Returns a view that shows every change which the monitors acknowledged before the call.
    pub async fn view(&self) -> Result<ClusterView, Unavailable> {
        let asked = SystemTime::now().into();
        let quorum =
            self.monitors.command(&QuorumStatus {}.to_json()).await.map_err(Unavailable::NoQuorum)?;
        let leader_skew = |clock| clock_skew(Timestamp(clock), asked, SystemTime::now().into());
        let manager_skew = -quorum.data["leader_clock_ns"].as_u64().map_or(0.0, leader_skew);
        let mut epochs = self.epoch.subscribe();
        if timeout(CATCH_UP, epochs.wait_for(|epoch| *epoch >= quorum.epoch.max(Epoch(1)))).await.is_err() {
            return Err(Unavailable::NoQuorum(Error::new(Errno::ETIMEDOUT, "the monitors send no maps")));
        }
        let state = self.state.lock();
        if !self.is_active(&state.mgrs) {
            return Err(Unavailable::Standby);
        }
        let view = state.pg_map.view(self.started.elapsed(), self.config.get(&MGR_STATS_STALE_AFTER));
        Ok(ClusterView {
            manager_skew,
            osd_skews: view.osds.keys().filter_map(|osd| Some((*osd, *state.skews.get(osd)?))).collect(),
            monitors: Monitors::new(state.monitors.clone(), &quorum.data),
            mgrs: state.mgrs.clone(),
            gateways: state.gateways.alive(self.started.elapsed()),
            ..view
        })
    }

    pub fn active_elsewhere(&self) -> Option<Mgr> {
        self.state.lock().mgrs.active.clone().filter(|active| active.name != self.identity.name)
    }

    pub fn with_traffic<T>(&self, read: impl FnOnce(&Traffic) -> T) -> T {
        read(self.state.lock().pg_map.traffic())
    }

    pub fn take_report(&self, stats: OsdStats) {
        let (now, mut state) = (SystemTime::now().into(), self.state.lock());
        state.skews.extend(stats.clock.map(|clock| (stats.run.osd, clock_skew(clock, now, now))));
        state.pg_map.take_report(self.started.elapsed(), stats);
    }

    pub fn handle_gateway_command(&self, from: ClientId, command: &ServiceReport) -> Result<(), Error> {
        self.state.lock().gateways.handle_command(self.started.elapsed(), from, command)
    }

    pub fn forget(&self, run: Run) {
        let mut state = self.state.lock();
        state.skews.remove(&run.osd);
        state.pg_map.forget(run);
    }

    /// Tells the monitors that this manager is alive, and returns only if they refuse it.
    pub async fn send_beacons(self: Arc<Self>) -> Result<(), Error> {
        loop {
            match self.monitors.mgr_beacon(&self.identity).await {
                Ok(mgrs) => self.take_mgrs(mgrs),
                Err(error) if error.errno == Errno::ETIMEDOUT => {
                    warn!("cannot send the manager's beacon: {error}")
                }
                Err(refusal) => return Err(refusal),
            }
            sleep(BEACON_PERIOD).await;
        }
    }

    pub async fn follow_monitors(self: Arc<Self>) {
        let mut subscription = self.monitors.subscribe(Start::Current);
        loop {
            match subscription.next().await {
                Ok(Update::Map(map)) => {
                    let epoch = map.epoch;
                    self.state.lock().pg_map.take_map(map);
                    self.epoch.send_replace(epoch);
                }
                Ok(Update::Monitors(monitors)) => self.state.lock().monitors = monitors,
                Ok(Update::Mgrs(mgrs)) => self.take_mgrs(mgrs),
                Ok(Update::Config(central)) => drop(self.config.set_central(central.entries())),
                // The monitors have another history of maps, as after a restore. A manager stores nothing, so it starts
                // afresh with whichever monitors there are.
                Err(error) if error.errno == Errno::ESTALE => {
                    warn!("forgetting all maps and statistics, and subscribing again: {error}");
                    *self.state.lock() = ClusterState::default();
                    self.epoch.send_replace(Epoch(0));
                    subscription = self.monitors.subscribe(Start::Current);
                }
                // Errors are not logged here, since `send_beacons` already logs monitors that do not answer.
                Ok(Update::Gap { .. } | Update::Oldest(_)) | Err(_) => {}
            }
        }
    }

    pub async fn take_samples(self: Arc<Self>) {
        loop {
            sleep(SAMPLE_PERIOD).await;
            self.state.lock().pg_map.sample(self.started.elapsed(), self.config.get(&MGR_STATS_STALE_AFTER));
        }
    }

    fn take_mgrs(&self, mgrs: MgrMap) {
        let mut state = self.state.lock();
        // The manager map arrives both in replies to beacons and through the subscription, so an older one can come
        // late.
        if mgrs.epoch < state.mgrs.epoch {
            return;
        }
        match (self.is_active(&state.mgrs), self.is_active(&mgrs)) {
            (false, true) => info!("mgr.{} is now the active one", self.identity.name),
            (true, false) => info!("mgr.{} now stands by", self.identity.name),
            _ => {}
        }
        state.mgrs = mgrs;
    }

    fn is_active(&self, mgrs: &MgrMap) -> bool {
        mgrs.active.as_ref().is_some_and(|active| active.instance == self.identity.instance)
    }
}

impl std::fmt::Display for Unavailable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Standby => f.write_str("this manager stands by"),
            Self::NoQuorum(cause) => cause.fmt(f),
        }
    }
}
