//! From boot to boot: follows the maps, starts a run once one shows it up, and ends it when one shows it down.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use spirula_config::Config;
use spirula_config::options::osd;
use spirula_mon_client::{MonClient, Start, Subscription, Update};
use spirula_ops::Errno;
use spirula_ops::mon::{Boot, OsdReport};
use spirula_osdmap::{Epoch, Fingerprint, OsdMap, Release, Weight};
use spirula_pg::followed;
use spirula_pg::link::{Run, RunStatus};
use spirula_rocks::RocksStore;
use spirula_store::{Store, StoreError};
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::{error, info, warn};

use crate::data_thread::{DataThread, Outcome};
use crate::error::Fatal;
use crate::mgr_client::MgrClient;
use crate::osd::Osd;
use crate::reports::Reporter;
use crate::router::{Input, Interruption};
use crate::run_state::RunState;
use crate::serving::{CurrentRun, Serving};
use crate::settings::Settings;
use crate::space::SpaceMeter;
use crate::{heartbeat, inbox};

/// How long a stopping OSD tries to tell the monitors. If it cannot, peers find its port closed and report it.
const STOP_REPORT_TIMEOUT: Duration = Duration::from_secs(1);
/// The pause before booting again after a broken link. The cause may well recur, and the monitors delay only the
/// boots of an OSD that was reported as failed.
const BROKEN_LINK_PAUSE: Duration = Duration::from_secs(5);
const BOOT_RETRY: Duration = Duration::from_millis(200);

enum State {
    /// No map has arrived. A boot needs the first, which tells which cluster this is.
    Unconnected,
    Booting(BoxFuture<'static, Result<Run, spirula_ops::Error>>),
    /// The monitors have marked the OSD up, in a map that has not arrived.
    Booted(Run),
    Up(Active),
    /// The last run's workers are gone, and the next boot has not begun.
    Down,
    /// The OSD served until it found monitors with another history, and waits for the right ones.
    Refusing,
}

struct Active {
    serving: Serving,
    ended: oneshot::Receiver<Outcome>,
    /// Heartbeats and reports.
    tasks: JoinSet<()>,
    /// The last epoch that changed the blocklist.
    blocklist_epoch: watch::Sender<Epoch>,
}

enum Progress {
    Booted(Run),
    Ended(Outcome),
}

impl State {
    async fn progress(&mut self) -> Result<Progress, Fatal> {
        match self {
            Self::Booting(boot) => Ok(Progress::Booted(boot.await?)),
            Self::Up(Active { ended, tasks, .. }) => tokio::select! {
                outcome = ended => outcome.map(Progress::Ended).map_err(|_| Fatal::Panicked("the data thread")),
                Some(_) = tasks.join_next() => Err(Fatal::Panicked("a reporting task")),
            },
            Self::Unconnected | Self::Booted(_) | Self::Down | Self::Refusing => std::future::pending().await,
        }
    }
}

pub struct Lifecycle {
    osd: Arc<Osd>,
    current: CurrentRun,
    config: Config,
    address: String,
    data_thread: DataThread,
    monitors: MonClient,
    manager: MgrClient,
    updates: Subscription,
    /// Every map from the oldest that the monitors keep, with no gap.
    maps: VecDeque<Arc<OsdMap>>,
    newest: watch::Sender<Arc<OsdMap>>,
    /// The store's last map when it last asked to boot.
    followed: Option<Fingerprint>,
    has_raised_format: bool,
    state: State,
}

impl Lifecycle {
    pub fn new(
        osd: Arc<Osd>,
        current: CurrentRun,
        config: Config,
        address: String,
        data_thread: DataThread,
        monitors: MonClient,
    ) -> Self {
        Self {
            manager: MgrClient::start(osd.net.clone()),
            updates: monitors.subscribe(Start::Oldest),
            maps: VecDeque::new(),
            newest: watch::Sender::default(),
            followed: None,
            has_raised_format: false,
            state: State::Unconnected,
            osd,
            current,
            config,
            address,
            data_thread,
            monitors,
        }
    }

    /// Returns only with the error that stops the OSD. It is safe to cancel at any point and call [`Self::shut_down`].
    pub async fn run(&mut self) -> Result<(), Fatal> {
        loop {
            tokio::select! {
                update = self.updates.next() => match update {
                    Ok(update) => {
                        self.take(update).await?;
                        if matches!(self.state, State::Refusing) {
                            self.boot_again("it stopped serving while the monitors had another history").await?;
                        }
                    }
                    Err(error) if error.errno == Errno::ESTALE => self.refuse_monitors(error).await?,
                    Err(error) if error.errno != Errno::ETIMEDOUT && matches!(self.state, State::Unconnected) => {
                        return Err(error.into());
                    }
                    // The OSD's key was removed.
                    Err(error) if error.errno == Errno::EACCES => return Err(error.into()),
                    Err(error) => warn!(epoch = %self.epoch(), "{error}"),
                },
                progress = self.state.progress() => match progress? {
                    Progress::Booted(run) => self.state = State::Booted(run),
                    Progress::Ended(outcome @ Err(Interruption::Fatal(Fatal::Store(StoreError::Skipped(_))))) => {
                        self.note_end(outcome)?;
                        self.boot_again("a damaged copy must be mended first").await?;
                    }
                    Progress::Ended(outcome) => {
                        self.note_end(outcome)?;
                        sleep(BROKEN_LINK_PAUSE).await;
                        self.boot_again("a link to a peer is beyond repair").await?;
                    }
                },
            }
            self.start_if_up().await?;
        }
    }

    /// Stops serving, tells the monitors, and syncs.
    pub async fn shut_down(&mut self) -> Result<(), Fatal> {
        let run = match &self.state {
            State::Booted(run) => Some(*run),
            State::Up(active) => Some(active.serving.state.run),
            State::Unconnected | State::Booting(_) | State::Down | State::Refusing => None,
        };
        self.stop_serving().await?;
        if let Some(run) = run {
            let _ = timeout(STOP_REPORT_TIMEOUT, self.monitors.report(run, &OsdReport::Stopping)).await;
        }
        self.on_disk(|store| store.sync()).await
    }

    /// Clients of these monitors may mean another pool or snapshot by the same id, so none of them is served.
    async fn refuse_monitors(&mut self, cause: spirula_ops::Error) -> Result<(), Fatal> {
        match self.state {
            State::Up(_) => {
                let (osd, epoch) = (self.osd.id, self.epoch());
                error!(%epoch, "{osd} stops serving until the right monitors are back: {cause}");
                self.stop_serving().await?;
                self.state = State::Refusing;
                self.on_disk(|store| store.sync()).await
            }
            State::Refusing => Ok(()),
            // The OSD is not serving under the maps that it has, so those may be the wrong ones. It exits.
            State::Unconnected | State::Booting(_) | State::Booted(_) | State::Down => Err(cause.into()),
        }
    }

    /// Workers store new formats once they have a map that allows them, so the `format` file must be raised first.
    async fn raise_format_for(&mut self, map: &OsdMap) -> Result<(), Fatal> {
        if map.requires(Release::V2) && !self.has_raised_format {
            self.on_disk(RocksStore::raise_format).await?;
            self.has_raised_format = true;
        }
        Ok(())
    }

    async fn take(&mut self, update: Update) -> Result<(), Fatal> {
        match update {
            Update::Map(map) => self.take_map(map).await?,
            Update::Gap { wanted, oldest } => {
                if matches!(self.state, State::Up(_)) {
                    self.boot_again(&format!("the monitors dropped epochs {wanted} to {oldest} unseen"))
                        .await?;
                }
                self.maps.clear();
            }
            Update::Oldest(oldest) => {
                let oldest = oldest.min(self.epoch());
                self.maps.retain(|map| map.epoch >= oldest);
                self.tell_router(Input::MapsTrimmed(oldest));
            }
            Update::Config(central) => {
                self.config.set_central(central.entries());
                self.config.take_warnings().iter().for_each(|warning| warn!("{warning}"));
                let settings = Arc::new(Settings::read(&self.config));
                let old = self.osd.settings.send_replace(settings.clone());
                if settings != old {
                    self.tell_router(Input::SettingsChanged);
                }
                if settings.budget != old.budget {
                    self.on_disk(move |store| store.set_budget(settings.budget)).await?;
                }
            }
            Update::Mgrs(mgrs) => self.manager.follow(&mgrs),
            Update::Monitors(_) => {}
        }
        Ok(())
    }

    /// The epoch of the newest map that has arrived.
    fn epoch(&self) -> Epoch {
        self.newest.borrow().epoch
    }

    fn tell_router(&self, input: Input) {
        if let State::Up(active) = &self.state {
            active.serving.send(input);
        }
    }

    async fn take_map(&mut self, map: Arc<OsdMap>) -> Result<(), Fatal> {
        if matches!(self.state, State::Up(_)) {
            self.raise_format_for(&map).await?;
        }
        self.maps.push_back(map.clone());
        self.newest.send_replace(map.clone());
        match &self.state {
            State::Unconnected => self.boot()?,
            State::Up(Active { serving, blocklist_epoch, .. })
                if serving.state.run.status(&map) == RunStatus::Up =>
            {
                serving.send(Input::Map(map.clone()));
                if serving.state.maps.send_replace(map.clone()).blocklist != map.blocklist {
                    blocklist_epoch.send_replace(map.epoch);
                }
            }
            State::Up(_) => self.boot_again(&format!("epoch {} marked it down", map.epoch)).await?,
            State::Booting(_) | State::Booted(_) | State::Down | State::Refusing => {}
        }
        // Monitors of release 1 do not compare histories, so the OSD checks each map itself. The request to boot waits
        // for their latest map, so a wrong history is found before the OSD is up.
        Ok(self.followed.map_or(Ok(()), |followed| followed.check(&map))?)
    }

    /// Stops serving first, because new primaries take a boot as proof that the earlier run serves nothing.
    async fn boot_again(&mut self, why: &str) -> Result<(), Fatal> {
        self.stop_serving().await?;
        self.on_disk(|store| store.sync()).await?;
        if self.maps.back().is_some_and(|map| map.osd(self.osd.id).is_none()) {
            return Err(Fatal::Removed);
        }
        warn!(epoch = %self.epoch(), "{} is alive, but {why}; booting again", self.osd.id);
        self.boot()
    }

    /// Asks the monitors to mark the OSD up. They delay their answer to an OSD that keeps being marked down.
    fn boot(&mut self) -> Result<(), Fatal> {
        let Osd { id, store, .. } = &*self.osd;
        let identity = store.claim(self.maps.back().expect("a map comes before any boot").fsid, *id)?;
        let named = |option| Some(self.config.get::<String>(option)).filter(|name| !name.is_empty());
        self.followed = followed::last_map(&**store)?;
        let (host, update_location) = crate::location::host(&self.config);
        let boot = Boot {
            osd: *id,
            fsid: identity.fsid,
            uuid: identity.uuid,
            seen: store.seen_epoch()?,
            followed: self.followed,
            pools: followed::pools(&**store)?,
            address: self.address.clone(),
            release: self.osd.settings().release,
            host,
            update_location,
            rack: named(&osd::OSD_RACK),
            zone: named(&osd::OSD_ZONE),
            crush_weight: Weight::of_capacity(store.usage()?.total),
        };
        let booting = ask_to_boot(self.monitors.clone(), boot, self.newest.subscribe());
        self.state = State::Booting(match self.state {
            State::Unconnected => booting.boxed(),
            _ => heartbeat::wait_for_peers(self.osd.net.clone(), *id, self.newest.subscribe())
                .then(|()| booting)
                .boxed(),
        });
        Ok(())
    }

    async fn start_if_up(&mut self) -> Result<(), Fatal> {
        let (&State::Booted(run), Some(map)) = (&self.state, self.maps.back()) else { return Ok(()) };
        match run.status(map) {
            RunStatus::NotYet => Ok(()),
            RunStatus::Up => {
                let map = map.clone();
                self.raise_format_for(&map).await?;
                self.start(run, map)
            }
            RunStatus::Over => self.boot_again("it was marked down as it booted").await,
        }
    }

    fn start(&mut self, run: Run, map: Arc<OsdMap>) -> Result<(), Fatal> {
        info!("{} is up at {} since epoch {}", run.osd, self.address, run.up_from);
        let (inbox, inputs) = inbox::channel();
        let blocklist_epoch = watch::Sender::new(map.epoch);
        let state = Arc::new(RunState::new(run, map, self.osd.settings().workers));
        let space =
            SpaceMeter { osd: self.osd.clone(), state: state.clone(), inbox: inbox.map(Input::Space) };
        space.measure()?;
        let reporter = Reporter {
            osd: self.osd.clone(),
            state: state.clone(),
            monitors: self.monitors.clone(),
            manager: self.manager.clone(),
        };
        let mut tasks = JoinSet::new();
        tasks.spawn(heartbeat::ping_peers(self.osd.clone(), state.clone(), self.monitors.clone()));
        tasks.spawn(reporter.clone().forward_mon_requests());
        tasks.spawn(reporter.clone().check_store(space, inbox.clone()));
        tasks.spawn(reporter.clone().log_hangs());
        tasks.spawn(reporter.clone().send_beacons(blocklist_epoch.subscribe()));
        tasks.spawn(reporter.send_stats());
        let serving = Serving { state, inbox };
        let ended = self.data_thread.start(serving.clone(), self.maps.iter().cloned().collect(), inputs);
        self.current.set(Some(serving.clone()));
        self.state = State::Up(Active { serving, ended, tasks, blocklist_epoch });
        Ok(())
    }

    /// Returns once no worker is left, however long a stuck one takes.
    async fn stop_serving(&mut self) -> Result<(), Fatal> {
        let State::Up(active) = &mut self.state else { return Ok(()) };
        self.current.set(None);
        active.tasks.abort_all();
        active.serving.send(Input::Stop);
        let outcome = (&mut active.ended).await.map_err(|_| Fatal::Panicked("the data thread"))?;
        self.note_end(outcome)
    }

    fn note_end(&mut self, outcome: Outcome) -> Result<(), Fatal> {
        self.current.set(None);
        self.state = State::Down;
        match outcome {
            Err(Interruption::Fatal(Fatal::Store(skipped @ StoreError::Skipped(_)))) => {
                warn!(epoch = %self.epoch(), "{skipped}")
            }
            Err(Interruption::Fatal(fatal)) => return Err(fatal),
            Err(Interruption::Link(broken)) => warn!(epoch = %self.epoch(), "{broken}"),
            Ok(()) => {}
        }
        Ok(())
    }

    /// Runs `work` on another thread, since this one must go on answering heartbeats and signals.
    async fn on_disk<E: Into<Fatal> + Send + 'static>(
        &mut self,
        work: impl FnOnce(&RocksStore) -> Result<(), E> + Send + 'static,
    ) -> Result<(), Fatal> {
        let store = self.osd.store.clone();
        let outcome = tokio::task::spawn_blocking(move || work(&store)).await;
        outcome.map_err(|_| Fatal::Panicked("the store"))?.map_err(Into::into)
    }
}

/// Catches up with the maps first, since PGs wait for an OSD from the moment that it is up.
async fn ask_to_boot(
    monitors: MonClient,
    boot: Boot,
    mut newest: watch::Receiver<Arc<OsdMap>>,
) -> Result<Run, spirula_ops::Error> {
    loop {
        let attempt = async {
            let latest = monitors.latest_epoch().await?;
            let _ = newest.wait_for(|map| map.epoch >= latest).await;
            monitors.boot(&boot).await
        };
        match attempt.await {
            Err(error) if matches!(error.errno, Errno::ETIMEDOUT | Errno::EAGAIN) => {
                let epoch = newest.borrow().epoch;
                warn!(%epoch, "cannot boot yet: {error}");
                sleep(BOOT_RETRY).await;
            }
            outcome => return outcome,
        }
    }
}
