//! Waits for started daemons to join the cluster, and notices at once when one exits.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::Value;
use spirula_client::internal::Admin;
use spirula_commands::{MonAdd, QuorumStatus, Status};
use spirula_config::{Name, Role};
use spirula_ops::Errno;
use spirula_osdmap::{Epoch, OsdId, OsdMap};
use tokio::time::{sleep, timeout};

use super::conf::Conf;
use super::folder::Lock;
use super::process::{Launch, Process};
use super::{LocalCluster, POLL, keys};
use crate::Error;

const ASK_EVERY: Duration = Duration::from_millis(40);
/// How long `up` waits for PGs that serve to become clean too. Recovery can take hours.
const RECOVERY_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a daemon that has no quorum to join is watched, in case it cannot start at all.
const STARTUP_CHECK: Duration = Duration::from_secs(1);

/// The result of a wait, or a description of what is still awaited.
type Progress<T> = Result<T, String>;

pub struct Startup<'a> {
    cluster: &'a LocalCluster,
    admin: Admin,
    monitors: Vec<Name>,
    /// Every daemon that was asked for, whether it was already running or not.
    wanted: Vec<Name>,
    launches: Vec<Launch>,
}

pub fn osd_id(name: &Name) -> OsdId {
    OsdId(name.id.parse().expect("the name of an OSD ends in a number"))
}

impl<'a> Startup<'a> {
    pub fn new(cluster: &'a LocalCluster) -> Result<Self, Error> {
        let monitors = Conf::read(&cluster.folder)?.daemons_of(Role::Mon);
        Ok(Self { cluster, admin: cluster.admin()?, monitors, wanted: Vec::new(), launches: Vec::new() })
    }

    /// Starts the daemons that are not running, and sends SIGCONT to the others, in case they are frozen.
    pub async fn launch(&mut self, names: &[Name]) -> Result<(), Error> {
        let (folder, began) = (&self.cluster.folder, Instant::now());
        for name in names {
            while Process::find(folder, name).is_some_and(|process| process.is_dying()) {
                self.cluster.still_waiting(began, &format!("the killed {name} to exit"))?;
                sleep(POLL).await;
            }
            if self.cluster.send(std::slice::from_ref(name), Signal::CONT)?.is_empty() {
                self.launches.push(Launch::start(&self.cluster.binaries, folder, name)?);
            }
            self.wanted.push(name.clone());
        }
        Ok(())
    }

    /// Brings their keyrings up to date, and makes the keys that are missing.
    pub async fn issue_keys(&self, names: &[Name]) -> Result<(), Error> {
        let fetch = || futures::future::try_join_all(names.iter().map(|name| keys::fetch(&self.admin, name)));
        let keyrings = self.until_unless(|| Ok(()), || async { fetch().await.map(Ok) }).await?;
        names
            .iter()
            .zip(keyrings)
            .try_for_each(|(name, text)| keys::save(&self.cluster.folder.keyring(name), &text))
    }

    pub async fn start_one(mut self, name: &Name, lock: Lock) -> Result<(), Error> {
        // The map may still show the old process as up. Only a boot after this epoch can be the new process's.
        let before = match name.role {
            Role::Osd | Role::Mgr if self.has_majority() => {
                timeout(STARTUP_CHECK * 10, self.admin.monitors().latest_epoch()).await.ok()
            }
            _ => None,
        };
        if matches!(before, Some(Ok(_))) {
            self.issue_keys(std::slice::from_ref(name)).await?;
        }
        self.launch(std::slice::from_ref(name)).await?;
        drop(lock);
        match (name.role, before) {
            (Role::Osd, Some(Ok(epoch))) => self.until_osds_up(epoch).await,
            (Role::Mon, _) if self.has_majority() => self.until_in_quorum(name).await,
            (Role::Mgr, _) if self.has_majority() => self.until_manager(name).await,
            _ => {
                (self.cluster.on_warning)(&format!(
                    "{name} will wait for a quorum of monitors, which there is not"
                ));
                let began = Instant::now();
                self.until(|| async {
                    Ok(passed(began.elapsed() > STARTUP_CHECK, || format!("{name} to start")))
                })
                .await
            }
        }
    }

    pub async fn admit_monitor(mut self, name: &Name, address: &str) -> Result<(), Error> {
        self.launch(std::slice::from_ref(name)).await?;
        let listens = || async { tokio::net::TcpStream::connect(address).await.is_ok() };
        self.until(|| async { Ok(passed(listens().await, || format!("{name} to listen"))) }).await?;
        self.command(&MonAdd { name: name.id.clone(), addr: address.to_owned() }.to_json()).await?;
        self.until_in_quorum(name).await
    }

    /// Sends a command until the monitors answer, so it must be one that is safe to repeat.
    pub async fn command(&self, command: &Value) -> Result<(), Error> {
        self.until(|| async { self.ask(command).await.map(|_| Ok(())) }).await
    }

    /// Monitors that failed to start are left for the next wait to report, if the others can do without them.
    pub async fn until_quorum(&self) -> Result<Arc<OsdMap>, Error> {
        let failure = || if self.has_majority() { Ok(()) } else { self.check_launches() };
        self.until_unless(failure, || async { self.admin.monitors().latest_map().await.map(Ok) }).await
    }

    /// `before` is an epoch from before any of them was launched.
    pub async fn until_osds_up(&self, before: Epoch) -> Result<(), Error> {
        self.until(|| async {
            let map = self.admin.monitors().latest_map().await?;
            let has_booted = |name: &Name| {
                let launched = self.launches.iter().any(|launch| launch.name == *name);
                map.osd(osd_id(name)).is_some_and(|osd| osd.up && (!launched || osd.up_from > before))
            };
            let late = self.wanted.iter().filter(|name| name.role == Role::Osd && !has_booted(name));
            let late: Vec<_> = late.map(Name::to_string).collect();
            Ok(passed(late.is_empty(), || format!("{} to boot", late.join(", "))))
        })
        .await
    }

    /// Waits until the PGs are clean or, after `RECOVERY_TIMEOUT`, until they are active. Returns the status.
    pub async fn until_serving(&self) -> Result<Value, Error> {
        let began = Instant::now();
        self.until(|| async {
            let status = self.ask(&Status {}.to_json()).await?;
            let wants_clean = began.elapsed() < RECOVERY_TIMEOUT;
            let whole_quorum = status["health"]["checks"]["MON_DOWN"].is_null();
            let ready =
                pgs_are(&status, if wants_clean { "active+clean" } else { "active" }).and_then(|()| {
                    passed(whole_quorum || !wants_clean, || "every monitor to join the quorum".to_owned())
                });
            Ok(ready.map(|()| status))
        })
        .await
    }

    async fn until_in_quorum(&self, name: &Name) -> Result<(), Error> {
        self.until(|| async {
            let quorum = self.ask(&QuorumStatus {}.to_json()).await?;
            // The leader lists a monitor for a moment after it has stopped, so the new process must also listen.
            let address = Conf::read(&self.cluster.folder).ok().and_then(|conf| conf.address(name));
            let listens = tokio::net::TcpStream::connect(address.unwrap_or_default()).await.is_ok();
            Ok(passed(listens && lists(&quorum["quorum_names"], name), || {
                format!("{name} to join the quorum")
            }))
        })
        .await
    }

    async fn until_manager(&self, name: &Name) -> Result<(), Error> {
        self.until(|| async {
            let mgrs = &self.ask(&Status {}.to_json()).await?["mgrmap"];
            let known = mgrs["active_name"] == name.id || lists(&mgrs["standbys"], name);
            Ok(passed(known, || format!("{name} to reach the monitors")))
        })
        .await
    }

    async fn ask(&self, command: &Value) -> Result<Value, spirula_ops::Error> {
        Ok(self.admin.command(command).await?.data)
    }

    fn has_majority(&self) -> bool {
        let running = self.monitors.iter().filter(|name| Process::find(&self.cluster.folder, name).is_some());
        running.count() * 2 > self.monitors.len()
    }

    fn check_launches(&self) -> Result<(), Error> {
        self.launches.iter().try_for_each(Launch::check)?;
        let gone = self.wanted.iter().find(|name| Process::find(&self.cluster.folder, name).is_none());
        // A daemon that we launched may have exited since the first check. Its own message is the better error.
        gone.map_or(Ok(()), |name| {
            self.launches.iter().try_for_each(Launch::check).and(Err(Error::NotRunning(name.clone())))
        })
    }

    async fn until<T, F>(&self, probe: impl Fn() -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<Progress<T>, spirula_ops::Error>>,
    {
        self.until_unless(|| self.check_launches(), probe).await
    }

    async fn until_unless<T, F>(
        &self,
        failure: impl Fn() -> Result<(), Error>,
        probe: impl Fn() -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<Progress<T>, spirula_ops::Error>>,
    {
        let began = Instant::now();
        let probing = async {
            loop {
                match probe().await {
                    Ok(Ok(done)) => return failure().map(|()| done),
                    Ok(Err(what)) => self.cluster.still_waiting(began, &what)?,
                    Err(silence) if silence.errno == Errno::ETIMEDOUT => {
                        self.cluster.still_waiting(began, &format!("the monitors ({silence})"))?;
                    }
                    Err(refusal) => return Err(refusal.into()),
                }
                sleep(ASK_EVERY).await;
            }
        };
        // A probe can hang for seconds on the very daemon that has just failed.
        let watching = async {
            loop {
                sleep(ASK_EVERY * 2).await;
                failure()?;
            }
        };
        tokio::select! {
            outcome = probing => outcome,
            failed = watching => failed,
        }
    }
}

fn passed(condition: bool, what: impl FnOnce() -> String) -> Progress<()> {
    if condition { Ok(()) } else { Err(what()) }
}

fn lists(names: &Value, name: &Name) -> bool {
    names.as_array().is_some_and(|names| names.iter().any(|listed| *listed == name.id))
}

/// Whether every PG's state has these words, and none still waits for a lease.
fn pgs_are(status: &Value, wanted: &str) -> Progress<()> {
    passed(status["mgrmap"]["available"] == true, || "a manager".to_owned())?;
    let states = status["pgmap"]["pgs_by_state"].as_array().into_iter().flatten();
    let behind = states.filter_map(|entry| {
        let state = entry["state_name"].as_str()?;
        let has = |word| state.split('+').any(|present| present == word);
        (!wanted.split('+').all(has) || has("wait") || has("laggy"))
            .then(|| format!("{} {state}", entry["count"]))
    });
    let behind: Vec<_> = behind.collect();
    passed(behind.is_empty(), || {
        format!("PGs to be {wanted} ({}; see `spirula health detail`)", behind.join(", "))
    })
}
