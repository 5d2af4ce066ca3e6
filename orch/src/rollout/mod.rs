//! The provision loop of `orch apply` and `orch restart osd`: growth first, then updates in safe batches.

mod pace;
mod plan;
mod tenure;

use std::collections::BTreeSet;
use std::time::Instant;

use serde_json::{Value, json};
use spirula_config::{Name, Role};
use spirula_ops::{Errno, Error};
use spirula_osdmap::{OsdId, OsdMap};
use spirula_view::some_of;

pub use self::pace::Recourse;
pub use self::plan::{Agenda, Facts, Goal, Placement, Plan};
use self::tenure::{AGENDA_KEY, Tenure};
use crate::local::keys;
use crate::orchestrator::{Failures, may_pass, report};
use crate::{Event, Orchestrator, Platform};

/// What a rollout did.
#[derive(Debug, Default, serde::Serialize)]
pub struct Outcome {
    pub created: BTreeSet<OsdId>,
    pub purged: BTreeSet<OsdId>,
    /// The OSDs that were restarted together.
    pub batches: Vec<BTreeSet<OsdId>>,
    /// OSDs that were left alone, because their hosts are cordoned.
    pub skipped: BTreeSet<OsdId>,
}

struct Rollout<'a, P> {
    orchestrator: &'a Orchestrator<P>,
    tenure: Tenure<'a, P>,
    plan: Plan,
    outcome: Outcome,
    failures: Failures,
}

impl<P: Platform> Orchestrator<P> {
    /// Changes nothing.
    pub async fn plan(&self, goal: &Goal) -> Result<Plan, Error> {
        Plan::new(goal, &self.gather(goal).await?.1)
    }

    /// An OSD that fails does not end it, but does make it return an error in the end.
    pub async fn roll_out(&self, goal: &Goal) -> Result<Outcome, Error> {
        let (mut rollout, map) = loop {
            let (stored, facts) = self.gather(goal).await?;
            let plan = Plan::new(goal, &facts)?;
            if let Some(tenure) = Tenure::take(self, stored.as_deref(), &plan.agenda).await? {
                let (outcome, failures) = Default::default();
                break (Rollout { orchestrator: self, tenure, plan, outcome, failures }, facts.map);
            }
        };
        match (rollout.run(&map).await, report(&rollout.failures)) {
            (Err(end), Err(failed)) => Err(Error::new(end.errno, format!("{end}\n{failed}"))),
            (end, failed) => end.and(failed).map(|()| rollout.outcome),
        }
    }

    /// Returns the agenda's text too.
    async fn gather(&self, goal: &Goal) -> Result<(Option<String>, Facts), Error> {
        let (deployed, map) = (self.platform.osds().await?, self.map().await?);
        let mut destroyable = BTreeSet::new();
        if matches!(goal, Goal::Apply(spec) if spec.policy.remove_if_safe) {
            for (id, _) in map.osds.iter().filter(|(_, osd)| !osd.is_in()) {
                destroyable.extend(self.is_safe_to_destroy(*id).await?.then_some(*id));
            }
        }
        // The agenda is read late, since a running command changes it every second. Whatever that command did
        // before, the map and the options that follow show.
        let (stored, agenda) = self.load(AGENDA_KEY).await?;
        let (map, cordoned) = (self.map().await?, self.cordoned().await?);
        let config = self.ask(&json!({"prefix": "config get", "who": "global"})).await?;
        Ok((
            stored,
            Facts { map, deployed, room: self.platform.max_osds(), cordoned, config, destroyable, agenda },
        ))
    }

    async fn is_safe_to_destroy(&self, osd: OsdId) -> Result<bool, Error> {
        match self.ask::<Value>(&json!({"prefix": "osd safe-to-destroy", "ids": [osd]})).await {
            Err(refusal) if may_pass(&refusal) || refusal.errno == Errno::EBUSY => Ok(false),
            answer => answer.map(|_| true),
        }
    }
}

impl<P: Platform> Rollout<'_, P> {
    /// `map` is what the plan was made from.
    async fn run(&mut self, map: &OsdMap) -> Result<(), Error> {
        self.plan.notes.iter().for_each(|note| self.orchestrator.say(format!("Note: {note}")));
        self.purge().await?;
        self.configure().await?;
        self.create(map).await?;
        self.update().await?;
        self.plan.refusal.take().map_or(Ok(()), Err)
    }

    async fn configure(&self) -> Result<(), Error> {
        let options = self.plan.config.iter().map(|(name, value)| match value {
            Some(value) => json!({"prefix": "config set", "who": "global", "name": name, "value": value}),
            None => json!({"prefix": "config rm", "who": "global", "name": name}),
        });
        let buckets = self.plan.buckets.iter().flat_map(|Placement { level, name, parent }| {
            let at = format!("{}={}", parent.0, parent.1);
            ["osd crush add-bucket", "osd crush move"]
                .map(|prefix| json!({"prefix": prefix, "name": name, "type": level, "args": [at]}))
        });
        for command in options.chain(buckets) {
            self.tenure.check().await?;
            let reply = self.orchestrator.admin.command(&command).await?;
            if command["prefix"] != "osd crush add-bucket" {
                self.orchestrator.say(reply.message);
            }
        }
        let is_unset = |name: &String| self.plan.config.get(name) == Some(&None);
        self.tenure.change(|agenda| agenda.options.retain(|name| !is_unset(name))).await.map(drop)
    }

    async fn create(&mut self, map: &OsdMap) -> Result<(), Error> {
        let (orchestrator, hosts) = (self.orchestrator, &self.plan.create);
        let osds = BTreeSet::from_iter(hosts.keys().copied());
        if osds.is_empty() {
            return Ok(());
        }
        self.tenure.outwait(|osd| osds.contains(osd)).await?;
        orchestrator
            .say(format!("creating {}", some_of(hosts.iter().map(|(osd, host)| format!("{osd} on {host}")))));
        let create = async |osd: OsdId| {
            let keyring = keys::fetch(&orchestrator.admin, &Name::new(Role::Osd, osd.0)).await?;
            orchestrator.platform.create(osd, &hosts[&osd], &keyring).await
        };
        let failures = self.tenure.with_in_hand(&osds, orchestrator.bring_up(&osds, map, create)).await?;
        self.outcome.created = self.record(osds, failures);
        self.tenure
            .change(|agenda| agenda.to_create.retain(|osd, _| !self.outcome.created.contains(osd)))
            .await?;
        Ok(())
    }

    /// Returns the OSDs that did not fail.
    fn record(&mut self, mut osds: BTreeSet<OsdId>, failures: Failures) -> BTreeSet<OsdId> {
        osds.retain(|osd| !failures.contains_key(osd));
        failures.iter().for_each(|(osd, why)| self.orchestrator.say(format!("{osd} failed: {why}")));
        self.failures.extend(failures);
        osds
    }

    /// It never waits for data to move. It goes first and takes all at once, because any change of placement
    /// leaves PGs unclean for a while, and then no stopped OSD is safe to destroy.
    async fn purge(&mut self) -> Result<(), Error> {
        let (orchestrator, osds) = (self.orchestrator, self.plan.purge.clone());
        if osds.is_empty() {
            return Ok(());
        }
        orchestrator.take_down(&osds).await?;
        let map = orchestrator.map().await?;
        for osd in osds {
            let outcome = match map.osd(osd).is_some_and(|osd| osd.is_in()) {
                // Somebody has marked it in since the plan was made.
                true => orchestrator.platform.start(osd).await,
                false => {
                    let purge = json!({"prefix": "osd purge", "id": osd, "yes_i_really_mean_it": true});
                    orchestrator.say(orchestrator.admin.command(&purge).await?.message);
                    self.outcome.purged.insert(osd);
                    orchestrator.platform.remove(osd).await
                }
            };
            self.failures.extend(outcome.err().map(|failure| (osd, failure.message)));
        }
        Ok(())
    }

    async fn update(&mut self) -> Result<(), Error> {
        let (orchestrator, mut queue) = (self.orchestrator, self.plan.restart.clone());
        let total = queue.len();
        self.tenure.outwait(|osd| queue.contains(osd)).await?;
        let mut since = Instant::now();
        loop {
            self.tenure.check().await?;
            let map = orchestrator.map().await?;
            self.skip_cordoned(&mut queue, &map).await?;
            (orchestrator.listener)(Event::Progress { done: total - queue.len(), total });
            if queue.is_empty() {
                return Ok(());
            }
            if let Some(batch) = self.next_batch(&queue, &map, since).await? {
                orchestrator.say(format!(
                    "restarting {} ({} of {total} done)",
                    some_of(&batch),
                    total - queue.len()
                ));
                queue = &queue - &batch;
                self.restart(batch).await?;
                since = Instant::now();
            }
        }
    }

    async fn skip_cordoned(&mut self, queue: &mut BTreeSet<OsdId>, map: &OsdMap) -> Result<(), Error> {
        queue.retain(|osd| map.osd(*osd).is_some());
        let cordoned = self.orchestrator.cordoned().await?;
        let skipped = BTreeSet::from_iter(queue.extract_if(.., |osd| cordoned.contains(&map.osds[osd].host)));
        if !skipped.is_empty() {
            self.orchestrator.say(format!("Note: leaving {} alone, on a cordoned host", some_of(&skipped)));
            self.tenure.change(|agenda| agenda.to_restart = &agenda.to_restart - &skipped).await?;
            self.outcome.skipped.extend(skipped);
        }
        Ok(())
    }

    /// `None` after one turn of waiting.
    async fn next_batch(
        &self,
        queue: &BTreeSet<OsdId>,
        map: &OsdMap,
        since: Instant,
    ) -> Result<Option<BTreeSet<OsdId>>, Error> {
        let (policy, max) = (self.plan.agenda.policy, self.plan.max_in_parallel);
        if let Some(batch) = policy.unchecked_batch(queue, map, max) {
            return Ok(Some(batch));
        }
        let refusal =
            match self.orchestrator.ask(&json!({"prefix": "osd claim", "ids": queue, "max": max})).await {
                Ok(batch) => return Ok(Some(batch)),
                Err(refusal) => refusal,
            };
        match policy.recourse(&refusal, since.elapsed(), !self.failures.is_empty()) {
            Recourse::Wait => self.orchestrator.wait(since, &refusal.message).await.map(|()| None),
            Recourse::GiveUp => {
                let message = format!(
                    "{refusal}. {} OSDs are left, and the same command resumes with them",
                    queue.len()
                );
                Err(Error::new(if may_pass(&refusal) { Errno::EBUSY } else { refusal.errno }, message))
            }
            Recourse::Force => {
                self.orchestrator.say(format!("Warning: going on as the spec allows, although {refusal}"));
                Ok(Some(queue.first().into_iter().copied().collect()))
            }
        }
    }

    async fn restart(&mut self, batch: BTreeSet<OsdId>) -> Result<(), Error> {
        let (orchestrator, map) = (self.orchestrator, self.orchestrator.map().await?);
        let work = orchestrator.bring_up(&batch, &map, async |osd| orchestrator.platform.restart(osd).await);
        let failures = self.tenure.with_in_hand(&batch, work).await?;
        let updated = self.record(batch.clone(), failures);
        // If a newer spec came meanwhile, these may have started too early for it, and so stay on its agenda.
        let cross_off = |agenda: &mut Agenda| {
            agenda.to_update = &agenda.to_update - &updated;
            agenda.to_restart = &agenda.to_restart - &batch;
        };
        self.tenure.change(cross_off).await?;
        self.outcome.batches.push(batch);
        Ok(())
    }
}
