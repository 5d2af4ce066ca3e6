//! One command's hold on the agenda, which a newer command takes from it.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use serde_json::json;
use spirula_ops::{Errno, Error};
use spirula_osdmap::OsdId;
use spirula_view::some_of;
use tokio::time::sleep;

use super::Agenda;
use crate::orchestrator::POLL;
use crate::{Event, Orchestrator, Platform};

pub const AGENDA_KEY: &str = "orch/agenda";
const BEAT: Duration = Duration::from_secs(1);
/// A command that has not beaten for this long is taken for killed.
const SILENCE: Duration = Duration::from_secs(5);

pub struct Tenure<'a, P> {
    orchestrator: &'a Orchestrator<P>,
    owner: u64,
}

impl<'a, P: Platform> Tenure<'a, P> {
    /// `None` if the stored agenda is no longer `old`, from which `new` was planned.
    pub async fn take(
        orchestrator: &'a Orchestrator<P>,
        old: Option<&str>,
        new: &Agenda,
    ) -> Result<Option<Self>, Error> {
        let owner = fastrand::u64(..);
        let new = json!(Agenda { owner, ..new.clone() }).to_string();
        let swapped = orchestrator.admin.monitors().swap_key(AGENDA_KEY, old, Some(&new)).await?;
        Ok(swapped.then_some(Self { orchestrator, owner }))
    }

    async fn edit(&self, edit: impl Fn(&mut Agenda)) -> Result<Agenda, Error> {
        loop {
            let (text, old) = self.orchestrator.load::<Agenda>(AGENDA_KEY).await?;
            let mut new = old.clone();
            edit(&mut new);
            let (monitors, json) = (self.orchestrator.admin.monitors(), json!(new).to_string());
            if new == old || monitors.swap_key(AGENDA_KEY, text.as_deref(), Some(&json)).await? {
                return Ok(new);
            }
        }
    }

    /// Fails, and changes nothing, once a newer command has taken over.
    pub async fn change(&self, change: impl Fn(&mut Agenda)) -> Result<Agenda, Error> {
        let if_ours = |agenda: &mut Agenda| {
            if agenda.owner == self.owner {
                change(agenda);
            }
        };
        match self.edit(if_ours).await? {
            agenda if agenda.owner == self.owner => Ok(agenda),
            _ => Err(Error::new(Errno::ECANCELED, "a newer `spirula orch` command has taken over")),
        }
    }

    /// Fails if this command should start nothing more.
    pub async fn check(&self) -> Result<Agenda, Error> {
        if self.orchestrator.is_interrupted() {
            return Err(Error::new(Errno::ECANCELED, "interrupted; the same command resumes from here"));
        }
        self.change(|_| {}).await
    }

    /// Does some work, during which a newer command leaves these OSDs alone.
    pub async fn with_in_hand<T>(
        &self,
        osds: &BTreeSet<OsdId>,
        work: impl Future<Output = T>,
    ) -> Result<T, Error> {
        let beat =
            |agenda: &mut Agenda| agenda.in_hand.extend(osds.iter().map(|osd| (*osd, fastrand::u64(..))));
        self.change(beat).await?;
        let mut work = std::pin::pin!(work);
        // The work goes on whatever becomes of the beats: OSDs that it has stopped must start again.
        let outcome = loop {
            tokio::select! {
                outcome = &mut work => break outcome,
                _ = async { sleep(BEAT).await; self.edit(beat).await } => {}
            }
        };
        self.edit(|agenda| agenda.in_hand.retain(|osd, _| !osds.contains(osd))).await?;
        Ok(outcome)
    }

    /// Waits until an older command has finished with these OSDs, or has fallen silent.
    pub async fn outwait(&self, matters: impl Fn(&OsdId) -> bool) -> Result<(), Error> {
        let (mut last, mut heard) = (Default::default(), Instant::now());
        loop {
            let mut held = self.check().await?.in_hand;
            held.retain(|osd, _| matters(osd));
            if held.is_empty() || held == last && heard.elapsed() > SILENCE {
                return self.change(|agenda| agenda.in_hand.retain(|osd, _| !matters(osd))).await.map(drop);
            }
            let why = format!("an earlier command may still be starting {}", some_of(held.keys()));
            (self.orchestrator.listener)(Event::Waiting(&why));
            if held != last {
                (last, heard) = (held, Instant::now());
            }
            sleep(POLL * 2).await;
        }
    }
}
