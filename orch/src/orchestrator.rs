//! What updates and drains share: the cluster, its platform, and how they report and wait.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;
use serde_json::Value;
use spirula_client::internal::Admin;
use spirula_mgr_state::Disruptions;
use spirula_ops::{Errno, Error};
use spirula_osdmap::{OsdId, OsdMap};
use spirula_view::some_of;

use crate::Platform;

pub(crate) const POLL: Duration = Duration::from_millis(100);
/// Asking the platform whether an OSD still runs costs more than asking for the map.
const PROBE_EVERY: Duration = Duration::from_secs(2);

pub enum Event<'a> {
    /// Something that the orchestrator is about to do, or has done.
    Step(&'a str),
    /// What the orchestrator waits for. It is repeated for as long as the wait lasts.
    Waiting(&'a str),
    Progress {
        done: usize,
        total: usize,
    },
}

/// Why each OSD did not come up.
pub type Failures = BTreeMap<OsdId, String>;

pub struct Orchestrator<P> {
    pub platform: P,
    pub admin: Admin,
    pub listener: Box<dyn Fn(Event)>,
    /// How long to wait until OSDs are safe to stop. `None` is for ever.
    pub timeout: Option<Duration>,
    /// An OSD that is not up this long after its start has failed.
    pub boot_timeout: Duration,
    /// Once this is set, the work stops at the next point where no OSD is half restarted.
    pub interrupted: Arc<AtomicBool>,
}

/// Whether the manager may give another answer later.
pub(crate) fn is_temporary(refusal: &Error) -> bool {
    matches!(refusal.errno, Errno::EAGAIN | Errno::ETIMEDOUT)
}

impl<P: Platform> Orchestrator<P> {
    pub(crate) fn report_step(&self, step: impl AsRef<str>) {
        (self.listener)(Event::Step(step.as_ref()));
    }

    pub(crate) fn is_interrupted(&self) -> bool {
        self.interrupted.load(Ordering::Relaxed)
    }

    pub(crate) async fn map(&self) -> Result<Arc<OsdMap>, Error> {
        self.admin.monitors().latest_map().await
    }

    pub(crate) async fn ask<T: DeserializeOwned>(&self, command: &Value) -> Result<T, Error> {
        serde_json::from_value(self.admin.command(command).await?.data).map_err(|cause| {
            Error::new(Errno::EIO, format!("the answer to {} makes no sense: {cause}", command["prefix"]))
        })
    }

    /// A record in the monitors' `config-key` store, and its text for a compare-and-swap.
    pub(crate) async fn load<T: DeserializeOwned + Default>(
        &self,
        key: &str,
    ) -> Result<(Option<String>, T), Error> {
        let text = self.admin.monitors().get_key(key).await?;
        let record = text.as_deref().map(serde_json::from_str).transpose().map_err(|cause| {
            Error::new(
                Errno::EIO,
                format!("{key} is unreadable ({cause}); `spirula config-key rm {key}` drops it"),
            )
        })?;
        Ok((text, record.unwrap_or_default()))
    }

    pub(crate) async fn cordoned(&self) -> Result<BTreeSet<String>, Error> {
        Ok(self.load::<Disruptions>(Disruptions::KEY).await?.1.cordoned().cloned().collect())
    }

    /// Pauses before the manager is asked again whether OSDs may stop. Fails once `timeout` has passed.
    pub(crate) async fn wait(&self, since: Instant, why: &str) -> Result<(), Error> {
        if let Some(timeout) = self.timeout.filter(|timeout| since.elapsed() >= *timeout) {
            return Err(Error::new(Errno::EBUSY, format!("gave up after {timeout:?} of waiting: {why}")));
        }
        (self.listener)(Event::Waiting(why));
        tokio::time::sleep((since.elapsed() / 10).clamp(POLL, POLL * 5)).await;
        Ok(())
    }

    /// Starts OSDs side by side, and waits until each has failed or has booted since the map `before`.
    pub(crate) async fn bring_up(
        &self,
        osds: &BTreeSet<OsdId>,
        before: &OsdMap,
        start: impl AsyncFn(OsdId) -> Result<(), Error>,
    ) -> Failures {
        let outcomes = futures::future::join_all(osds.iter().map(|osd| start(*osd))).await;
        let failed =
            osds.iter().zip(outcomes).filter_map(|(osd, outcome)| Some((*osd, outcome.err()?.message)));
        let mut failures = Failures::from_iter(failed);
        let mut awaited = Vec::from_iter(osds.iter().copied().filter(|osd| !failures.contains_key(osd)));
        let (began, mut probed) = (Instant::now(), Instant::now());
        loop {
            if let Ok(map) = self.map().await {
                let last_boot = |osd| before.osd(osd).map(|osd| osd.up_from);
                awaited.retain(|id| {
                    !map.osd(*id).is_some_and(|osd| osd.up && Some(osd.up_from) > last_boot(*id))
                });
            }
            let mut fail = |osd: &OsdId, what: &str| {
                failures.insert(*osd, format!("it {what}; see {}", self.platform.log_of(*osd)));
            };
            if began.elapsed() > self.boot_timeout {
                awaited
                    .drain(..)
                    .for_each(|osd| fail(&osd, &format!("did not boot in {:?}", self.boot_timeout)));
            }
            if !awaited.is_empty() && probed.elapsed() > PROBE_EVERY {
                let deployed = self.platform.osds().await.unwrap_or_default();
                let has_exited = |osd: &mut OsdId| deployed.get(osd).is_some_and(|osd| !osd.is_running);
                awaited.extract_if(.., has_exited).for_each(|osd| fail(&osd, "exited"));
                probed = Instant::now();
            }
            if awaited.is_empty() {
                return failures;
            }
            (self.listener)(Event::Waiting(&format!("{} must boot", some_of(&awaited))));
            tokio::time::sleep(POLL).await;
        }
    }

    /// Stops OSDs side by side, and waits until the map shows them down.
    pub(crate) async fn take_down(&self, osds: &BTreeSet<OsdId>) -> Result<(), Error> {
        let outcomes = futures::future::join_all(osds.iter().map(|osd| self.platform.stop(*osd))).await;
        outcomes.into_iter().collect::<Result<(), _>>()?;
        let began = Instant::now();
        loop {
            let map = self.map().await?;
            let up = some_of(osds.iter().filter(|osd| map.is_up(**osd)));
            if up.is_empty() {
                return Ok(());
            }
            if began.elapsed() > self.boot_timeout {
                let message = format!("{up} stopped, but the map shows no change; unset nodown if it is set");
                return Err(Error::new(Errno::ETIMEDOUT, message));
            }
            (self.listener)(Event::Waiting(&format!("{up} must be marked down")));
            tokio::time::sleep(POLL).await;
        }
    }
}

/// An error that names every failure, if there is one.
pub(crate) fn check_failures(failures: &Failures) -> Result<(), Error> {
    let lines = String::from_iter(failures.iter().map(|(osd, why)| format!("\n  {osd}: {why}")));
    match failures.is_empty() {
        true => Ok(()),
        false => Err(Error::new(Errno::EIO, format!("{} failed:{lines}", some_of(failures.keys())))),
    }
}
