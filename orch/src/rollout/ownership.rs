//! One `orch` command owns the pending work at a time. A newer command takes it over, and the older one stops.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use serde_json::json;
use spirula_ops::{Errno, Error};
use spirula_osdmap::OsdId;
use spirula_view::some_of;
use tokio::time::sleep;

use super::PendingWork;
use crate::orchestrator::POLL;
use crate::{Event, Orchestrator, Platform};

pub const PENDING_KEY: &str = "orch/agenda";
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// A command that has sent no heartbeat for this long is assumed to have been killed.
const HEARTBEAT_GRACE: Duration = Duration::from_secs(5);

pub struct Ownership<'a, P> {
    orchestrator: &'a Orchestrator<P>,
    owner: u64,
}

impl<'a, P: Platform> Ownership<'a, P> {
    /// Stores `new` with us as its owner. Returns `None` if the stored record is no longer `old`, from which `new`
    /// was planned.
    pub async fn take(
        orchestrator: &'a Orchestrator<P>,
        old: Option<&str>,
        new: &PendingWork,
    ) -> Result<Option<Self>, Error> {
        let owner = fastrand::u64(..);
        let new = json!(PendingWork { owner, ..new.clone() }).to_string();
        let swapped = orchestrator.admin.monitors().swap_key(PENDING_KEY, old, Some(&new)).await?;
        Ok(swapped.then_some(Self { orchestrator, owner }))
    }

    async fn edit(&self, edit: impl Fn(&mut PendingWork)) -> Result<PendingWork, Error> {
        loop {
            let (text, old) = self.orchestrator.load::<PendingWork>(PENDING_KEY).await?;
            let mut new = old.clone();
            edit(&mut new);
            let (monitors, json) = (self.orchestrator.admin.monitors(), json!(new).to_string());
            if new == old || monitors.swap_key(PENDING_KEY, text.as_deref(), Some(&json)).await? {
                return Ok(new);
            }
        }
    }

    /// Changes the stored record. Fails, and changes nothing, once a newer command has taken over.
    pub async fn change(&self, change: impl Fn(&mut PendingWork)) -> Result<PendingWork, Error> {
        let if_ours = |pending: &mut PendingWork| {
            if pending.owner == self.owner {
                change(pending);
            }
        };
        match self.edit(if_ours).await? {
            pending if pending.owner == self.owner => Ok(pending),
            _ => Err(Error::new(Errno::ECANCELED, "a newer `spirula orch` command has taken over")),
        }
    }

    /// Fails if this command should start nothing more.
    pub async fn check(&self) -> Result<PendingWork, Error> {
        if self.orchestrator.is_interrupted() {
            return Err(Error::new(Errno::ECANCELED, "interrupted; the same command resumes from here"));
        }
        self.change(|_| {}).await
    }

    /// Runs `work` while sending heartbeats for these OSDs, so that a newer command leaves them alone meanwhile.
    pub async fn while_starting<T>(
        &self,
        osds: &BTreeSet<OsdId>,
        work: impl Future<Output = T>,
    ) -> Result<T, Error> {
        let heartbeat = |pending: &mut PendingWork| {
            pending.starting.extend(osds.iter().map(|osd| (*osd, fastrand::u64(..))))
        };
        self.change(heartbeat).await?;
        let mut work = std::pin::pin!(work);
        // The work goes on even if a heartbeat fails, because the OSDs that it has stopped must start again.
        let outcome = loop {
            tokio::select! {
                outcome = &mut work => break outcome,
                _ = async { sleep(HEARTBEAT_INTERVAL).await; self.edit(heartbeat).await } => {}
            }
        };
        self.edit(|pending| pending.starting.retain(|osd, _| !osds.contains(osd))).await?;
        Ok(outcome)
    }

    /// Waits until an older command has finished with these OSDs, or its heartbeats have stopped.
    pub async fn wait_for_older_command(&self, matters: impl Fn(&OsdId) -> bool) -> Result<(), Error> {
        let (mut last, mut last_change) = (Default::default(), Instant::now());
        loop {
            let mut held = self.check().await?.starting;
            held.retain(|osd, _| matters(osd));
            if held.is_empty() || held == last && last_change.elapsed() > HEARTBEAT_GRACE {
                return self
                    .change(|pending| pending.starting.retain(|osd, _| !matters(osd)))
                    .await
                    .map(drop);
            }
            let why = format!("an earlier command may still be starting {}", some_of(held.keys()));
            (self.orchestrator.listener)(Event::Waiting(&why));
            if held != last {
                (last, last_change) = (held, Instant::now());
            }
            sleep(POLL * 2).await;
        }
    }
}
