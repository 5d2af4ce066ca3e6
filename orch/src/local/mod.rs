//! A cluster of processes on this machine, kept in one folder.

mod conf;
mod folder;
pub(crate) mod keys;
mod plan;
mod platform;
mod process;
mod startup;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::Value;
use spirula_client::internal::Admin;
use spirula_commands::ConfigSet;
use spirula_config::{Config, Name, Role, Section};

use self::conf::Conf;
pub use self::conf::free_address;
use self::folder::Folder;
pub use self::plan::Plan;
pub use self::platform::Processes;
use self::process::Process;
use self::startup::Startup;
use crate::error::{At, Error};

/// How long a daemon may take over SIGTERM before it is killed.
const STOP_GRACE: Duration = Duration::from_secs(15);
const POLL: Duration = Duration::from_millis(5);

/// Holds no state of its own, so any number of them, in any processes, may share a folder.
/// Dropping it leaves the daemons running.
#[derive(Clone)]
pub struct LocalCluster {
    binaries: PathBuf,
    folder: Folder,
    timeout: Duration,
    on_wait: Arc<dyn Fn(&str) + Send + Sync>,
    on_warning: Arc<dyn Fn(&str) + Send + Sync>,
}

impl LocalCluster {
    /// `binaries` holds `spirula-mon`, `spirula-mgr` and `spirula-osd`.
    pub fn new(binaries: impl AsRef<Path>, dir: impl AsRef<Path>) -> Result<Self, Error> {
        Ok(Self {
            binaries: std::path::absolute(&binaries).at(binaries.as_ref())?,
            folder: Folder::new(dir.as_ref())?,
            timeout: Duration::from_secs(120),
            on_wait: Arc::new(|_| {}),
            on_warning: Arc::new(|_| {}),
        })
    }

    /// The longest that any one wait lasts.
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Sets a listener, which is told repeatedly what the launcher is waiting for.
    pub fn on_wait(self, listener: impl Fn(&str) + Send + Sync + 'static) -> Self {
        Self { on_wait: Arc::new(listener), ..self }
    }

    pub fn on_warning(self, listener: impl Fn(&str) + Send + Sync + 'static) -> Self {
        Self { on_warning: Arc::new(listener), ..self }
    }

    pub fn dir(&self) -> &Path {
        self.folder.path()
    }

    pub fn conf_file(&self) -> PathBuf {
        self.folder.conf()
    }

    pub fn exists(&self) -> bool {
        self.folder.is_cluster() && self.folder.conf().exists()
    }

    pub fn daemons(&self) -> Result<Vec<Name>, Error> {
        Ok(Conf::read(&self.folder)?.daemons())
    }

    /// A client with the monitors' key. It ignores the environment, which may describe another cluster.
    fn admin(&self) -> Result<Admin, Error> {
        let config = Config::new(Name::new(Role::Mon, "launcher"));
        config.read_file(Some(&self.folder.conf()))?;
        Ok(Admin::from_config(&config)?)
    }

    /// The process id of a daemon, if it is running.
    pub fn pid(&self, name: &str) -> Option<u32> {
        Process::find(&self.folder, &name.parse().ok()?).map(|process| process.pid)
    }

    /// Creates the cluster, or starts what is stopped of the one that is there. Returns its `status` once every
    /// PG is clean, or once all have been serving for a while and recovery has more to do.
    pub async fn up(&self, plan: &Plan) -> Result<Value, Error> {
        let settings = plan.check()?;
        self.folder.claim()?;
        let lock = self.folder.lock().await?;
        let conf = self.write_conf(plan, &settings)?;
        let mut startup = Startup::new(self)?;
        startup.launch(&conf.daemons_of(Role::Mon)).await?;
        let map = startup.until_quorum().await?;

        let unfinished = self.folder.is_unfinished();
        for (name, value) in if unfinished { conf.defaults() } else { settings } {
            startup
                .command(
                    &ConfigSet { who: "global".to_owned(), name: name.to_string(), value: value.to_string() }
                        .to_json(),
                )
                .await?;
        }
        let mut osds = conf.daemons_of(Role::Osd);
        osds.retain(|osd| {
            let purged = !unfinished && map.osd(startup::osd_id(osd)).is_none() && self.folder.has_data(osd);
            if purged {
                (self.on_warning)(&format!(
                    "{osd} is not in the map, so it stays stopped. If it was purged, empty its folder to use it \
                     anew; if not, keep the folder, and check that the monitors have their own data"
                ));
            }
            !purged
        });
        let managers = conf.daemons_of(Role::Mgr);
        startup.issue_keys(&[&managers[..], &osds, &[Name::client("admin")]].concat()).await?;
        startup.launch(&managers).await?;
        startup.launch(&osds).await?;
        startup.until_osds_up(map.epoch).await?;
        if unfinished {
            for command in plan::first_pool(osds.len(), conf.hosts().len()) {
                startup.command(&command).await?;
            }
            self.folder.finish()?;
        }
        drop(lock);
        startup.until_serving().await
    }

    fn write_conf(&self, plan: &Plan, settings: &[(String, String)]) -> Result<Conf, Error> {
        let is_new = !self.exists();
        let mut conf =
            if is_new { Conf::for_new_cluster(&self.folder, plan)? } else { Conf::read(&self.folder)? };
        conf.warnings().iter().for_each(|warning| (self.on_warning)(warning));
        for (name, value) in settings {
            conf.set(&Section::Defaults, name, value)?;
        }
        if is_new {
            self.folder.begin()?;
            keys::create_for_monitors(&self.folder)?;
        }
        if conf.point_at_keys(&self.folder)? || is_new || !settings.is_empty() {
            conf.save()?;
        }
        Ok(conf)
    }

    /// Returns once the daemon has joined the cluster or, where there is no quorum to join, has stayed alive.
    pub async fn start(&self, name: &str) -> Result<(), Error> {
        let name = self.daemon(name)?;
        let lock = self.folder.lock().await?;
        Startup::new(self)?.start_one(&name, lock).await
    }

    /// Adds an OSD, by default on a host of its own, and returns once it is up.
    pub async fn add_osd(&self, host: Option<&str>) -> Result<Name, Error> {
        let lock = self.folder.lock().await?;
        let (mut conf, map) = (Conf::read(&self.folder)?, self.admin()?.monitors().latest_map().await?);
        let osds = conf.daemons_of(Role::Osd);
        if osds.len() >= plan::MAX_OSDS as usize {
            return Err(Error::BadPlan(format!("a local cluster has at most {} OSDs", plan::MAX_OSDS)));
        }
        let is_free =
            |host: &String| !conf.hosts().contains(host.as_str()) && !map.tree.buckets.contains_key(host);
        let host =
            host.map(str::to_owned).or_else(|| (0..).map(|number| format!("host{number}")).find(is_free));
        let host = host.unwrap_or_default();
        plan::check_host(&map, &host)?;
        let last = osds.iter().map(startup::osd_id).chain(map.osds.keys().copied()).max();
        let name = conf.add_osd(last.map_or(0, |last| last.0.saturating_add(1)), &host)?;
        conf.save()?;
        Startup::new(self)?.start_one(&name, lock).await?;
        Ok(name)
    }

    /// Adds a monitor, and returns once it is in the quorum.
    pub async fn add_mon(&self) -> Result<Name, Error> {
        let _lock = self.folder.lock().await?;
        self.admin()?.monitors().latest_epoch().await?;
        let mut conf = Conf::read(&self.folder)?;
        let (name, address) = conf.add_mon(&self.folder)?;
        conf.save()?;
        Startup::new(self)?.admit_monitor(&name, &address).await?;
        Ok(name)
    }

    /// Stops a daemon cleanly, and returns once it has gone.
    pub async fn stop(&self, name: &str) -> Result<(), Error> {
        self.end(&[self.daemon(name)?], Signal::TERM).await
    }

    /// Stops every daemon, and keeps the data.
    pub async fn down(&self) -> Result<(), Error> {
        let _lock = self.folder.lock().await?;
        let all = self.folder.launched();
        self.send(&all, Signal::CONT)?;
        // The monitors stop last, so that the other daemons can report their own shutdown to them.
        let (monitors, others): (Vec<_>, Vec<_>) = all.into_iter().partition(|name| name.role == Role::Mon);
        self.end(&others, Signal::TERM).await?;
        self.end(&monitors, Signal::TERM).await
    }

    /// Kills every daemon and deletes all data. Files that the launcher did not make stay, and with them the folder.
    pub async fn destroy(&self) -> Result<(), Error> {
        let lock = self.folder.lock().await?;
        self.end(&self.folder.launched(), Signal::KILL).await?;
        if !self.folder.remove(lock)? {
            (self.on_warning)(&format!(
                "{} stays, since it holds more than the cluster",
                self.dir().display()
            ));
        }
        Ok(())
    }

    fn daemon(&self, name: &str) -> Result<Name, Error> {
        if let Some(launched) = name.parse().ok().filter(|name| self.folder.launched().contains(name)) {
            return Ok(launched);
        }
        let known = self.daemons()?;
        name.parse().ok().filter(|name| known.contains(name)).ok_or_else(|| Error::NoDaemon {
            name: format!("{name:?}"),
            known: known.iter().map(Name::to_string).collect::<Vec<_>>().join(", "),
        })
    }

    /// Returns the processes that were there to be signalled.
    fn send(&self, names: &[Name], signal: Signal) -> Result<Vec<(Name, Process)>, Error> {
        let running =
            names.iter().filter_map(|name| Some((name.clone(), Process::find(&self.folder, name)?)));
        let send = |(name, process): (Name, Process)| match process.signal(signal) {
            Ok(()) => Ok((name, process)),
            Err(cause) => Err(Error::Signal { name, cause }),
        };
        running.map(send).collect()
    }

    async fn end(&self, names: &[Name], signal: Signal) -> Result<(), Error> {
        let (running, began) = (self.send(names, signal)?, Instant::now());
        // A frozen daemon acts on SIGTERM only once it runs again.
        self.send(names, Signal::CONT)?;
        for (name, process) in running {
            let mut killed = signal == Signal::KILL;
            while process.exists() {
                if !killed && began.elapsed() > STOP_GRACE {
                    (self.on_warning)(&format!(
                        "{name} did not stop in {} s, and is killed",
                        STOP_GRACE.as_secs()
                    ));
                    killed = process.signal(Signal::KILL).is_ok();
                }
                self.still_waiting(began + STOP_GRACE, &format!("{name} to exit"))?;
                tokio::time::sleep(POLL).await;
            }
        }
        // The pid may be reused, so a script that read a stale pid file could signal an unrelated process.
        for name in names.iter().filter(|name| Process::find(&self.folder, name).is_none()) {
            let _ = std::fs::remove_file(self.folder.run_file(name, "pid"));
        }
        Ok(())
    }

    /// Tells the listener, and fails once the wait has lasted too long.
    fn still_waiting(&self, began: Instant, what: &str) -> Result<(), Error> {
        (self.on_wait)(what);
        if began.elapsed() <= self.timeout {
            return Ok(());
        }
        Err(Error::Timeout {
            what: what.to_owned(),
            seconds: self.timeout.as_secs(),
            logs: self.folder.logs(),
        })
    }
}
