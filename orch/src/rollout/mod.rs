//! Carries out `orch apply` and `orch restart osd`: it purges, configures and creates OSDs, and then restarts
//! others in safe batches.

mod batches;
mod ownership;
mod plan;

use std::collections::BTreeSet;
use std::time::Instant;

use serde_json::Value;
use spirula_commands::{
    ConfigGet, ConfigRm, ConfigSet, OsdClaim, OsdCrushAddBucket, OsdCrushMove, OsdPurge, OsdSafeToDestroy,
};
use spirula_config::{Name, Role};
use spirula_ops::{Errno, Error};
use spirula_osdmap::{OsdId, OsdMap};
use spirula_view::some_of;

pub use self::batches::OnRefusal;
use self::ownership::{Ownership, PENDING_KEY};
pub use self::plan::{ClusterState, Goal, PendingWork, Placement, Plan};
use crate::local::keys;
use crate::orchestrator::{Failures, check_failures, is_temporary};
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
    ownership: Ownership<'a, P>,
    plan: Plan,
    outcome: Outcome,
    failures: Failures,
}

impl<P: Platform> Orchestrator<P> {
    /// Returns what `roll_out` would do, and changes nothing.
    pub async fn plan(&self, goal: &Goal) -> Result<Plan, Error> {
        Plan::new(goal, &self.gather(goal).await?.1)
    }

    /// Brings the cluster to the goal. If an OSD fails, the work on the others goes on, and the error at the end
    /// names every failure.
    pub async fn roll_out(&self, goal: &Goal) -> Result<Outcome, Error> {
        let (mut rollout, map) = loop {
            let (stored, state) = self.gather(goal).await?;
            let plan = Plan::new(goal, &state)?;
            if let Some(ownership) = Ownership::take(self, stored.as_deref(), &plan.pending).await? {
                let (outcome, failures) = Default::default();
                break (Rollout { orchestrator: self, ownership, plan, outcome, failures }, state.map);
            }
        };
        match (rollout.run(&map).await, check_failures(&rollout.failures)) {
            (Err(end), Err(failed)) => Err(Error::new(end.errno, format!("{end}\n{failed}"))),
            (end, failed) => end.and(failed).map(|()| rollout.outcome),
        }
    }

    /// Reads the state of the cluster. It also returns the pending work as stored, for a compare-and-swap.
    async fn gather(&self, goal: &Goal) -> Result<(Option<String>, ClusterState), Error> {
        let (deployed, map) = (self.platform.osds().await?, self.map().await?);
        let mut destroyable = BTreeSet::new();
        if matches!(goal, Goal::Apply(spec) if spec.policy.remove_if_safe) {
            for (id, _) in map.osds.iter().filter(|(_, osd)| !osd.is_in()) {
                destroyable.extend(self.is_safe_to_destroy(*id).await?.then_some(*id));
            }
        }
        // A running command changes the pending work every second, so it is read late, or our compare-and-swap
        // would keep failing. The map and the options are read after it, so they show all that it records as done.
        let (stored, pending) = self.load(PENDING_KEY).await?;
        let (map, cordoned) = (self.map().await?, self.cordoned().await?);
        let config =
            self.ask(&ConfigGet { who: "global".to_owned(), ..Default::default() }.to_json()).await?;
        Ok((
            stored,
            ClusterState {
                map,
                deployed,
                max_osds: self.platform.max_osds(),
                cordoned,
                config,
                destroyable,
                pending,
            },
        ))
    }

    async fn is_safe_to_destroy(&self, osd: OsdId) -> Result<bool, Error> {
        let check = OsdSafeToDestroy { ids: vec![osd].into(), ..Default::default() };
        match self.ask::<Value>(&check.to_json()).await {
            Err(refusal) if is_temporary(&refusal) || refusal.errno == Errno::EBUSY => Ok(false),
            answer => answer.map(|_| true),
        }
    }
}

impl<P: Platform> Rollout<'_, P> {
    /// `map` is what the plan was made from.
    async fn run(&mut self, map: &OsdMap) -> Result<(), Error> {
        self.plan.notes.iter().for_each(|note| self.orchestrator.report_step(format!("Note: {note}")));
        self.purge().await?;
        self.configure().await?;
        self.create(map).await?;
        self.update().await?;
        self.plan.refusal.take().map_or(Ok(()), Err)
    }

    async fn configure(&self) -> Result<(), Error> {
        let options = self.plan.config.iter().map(|(name, value)| match value {
            Some(value) => {
                ConfigSet { who: "global".to_owned(), name: name.clone(), value: value.clone() }.to_json()
            }
            None => ConfigRm { who: "global".to_owned(), name: name.clone() }.to_json(),
        });
        let buckets = self.plan.buckets.iter().flat_map(|Placement { level, name, parent }| {
            let at = format!("{}={}", parent.0, parent.1);
            let add = OsdCrushAddBucket {
                name: name.clone(),
                r#type: (*level).into(),
                args: vec![at.clone()].into(),
            };
            [add.to_json(), OsdCrushMove { name: name.clone(), args: vec![at] }.to_json()]
        });
        for command in options.chain(buckets) {
            self.ownership.check().await?;
            let reply = self.orchestrator.admin.command(&command).await?;
            if !OsdCrushAddBucket::SPEC.describes(&command) {
                self.orchestrator.report_step(reply.message);
            }
        }
        let is_unset = |name: &String| self.plan.config.get(name) == Some(&None);
        self.ownership.change(|pending| pending.options.retain(|name| !is_unset(name))).await.map(drop)
    }

    async fn create(&mut self, map: &OsdMap) -> Result<(), Error> {
        let (orchestrator, hosts) = (self.orchestrator, &self.plan.create);
        let osds = BTreeSet::from_iter(hosts.keys().copied());
        if osds.is_empty() {
            return Ok(());
        }
        self.ownership.wait_for_older_command(|osd| osds.contains(osd)).await?;
        orchestrator.report_step(format!(
            "creating {}",
            some_of(hosts.iter().map(|(osd, host)| format!("{osd} on {host}")))
        ));
        let create = async |osd: OsdId| {
            let keyring = keys::fetch(&orchestrator.admin, &Name::new(Role::Osd, osd.0)).await?;
            orchestrator.platform.create(osd, &hosts[&osd], &keyring).await
        };
        let failures =
            self.ownership.while_starting(&osds, orchestrator.bring_up(&osds, map, create)).await?;
        self.outcome.created = self.record(osds, failures);
        self.ownership
            .change(|pending| pending.to_create.retain(|osd, _| !self.outcome.created.contains(osd)))
            .await?;
        Ok(())
    }

    /// Returns the OSDs that did not fail.
    fn record(&mut self, mut osds: BTreeSet<OsdId>, failures: Failures) -> BTreeSet<OsdId> {
        osds.retain(|osd| !failures.contains_key(osd));
        failures.iter().for_each(|(osd, why)| self.orchestrator.report_step(format!("{osd} failed: {why}")));
        self.failures.extend(failures);
        osds
    }

    /// Removes the OSDs that are already safe to destroy; it never waits for data to move. This step comes first
    /// and stops them all at once, because any change of placement leaves PGs unclean for a while, and during
    /// that time no stopped OSD is safe to destroy.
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
                    let purge =
                        OsdPurge { id: osd.into(), yes_i_really_mean_it: true.into(), ..Default::default() };
                    orchestrator.report_step(orchestrator.admin.command(&purge.to_json()).await?.message);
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
        self.ownership.wait_for_older_command(|osd| queue.contains(osd)).await?;
        let mut since = Instant::now();
        loop {
            self.ownership.check().await?;
            let map = orchestrator.map().await?;
            self.skip_cordoned(&mut queue, &map).await?;
            (orchestrator.listener)(Event::Progress { done: total - queue.len(), total });
            if queue.is_empty() {
                return Ok(());
            }
            if let Some(batch) = self.next_batch(&queue, &map, since).await? {
                orchestrator.report_step(format!(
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
            self.orchestrator
                .report_step(format!("Note: leaving {} alone, on a cordoned host", some_of(&skipped)));
            self.ownership.change(|pending| pending.to_restart = &pending.to_restart - &skipped).await?;
            self.outcome.skipped.extend(skipped);
        }
        Ok(())
    }

    /// Chooses the OSDs to restart next. If none may stop yet, it waits briefly and returns `None`.
    async fn next_batch(
        &self,
        queue: &BTreeSet<OsdId>,
        map: &OsdMap,
        since: Instant,
    ) -> Result<Option<BTreeSet<OsdId>>, Error> {
        let (policy, max) = (self.plan.pending.policy, self.plan.max_in_parallel);
        if let Some(batch) = policy.unchecked_batch(queue, map, max) {
            return Ok(Some(batch));
        }
        let claim = OsdClaim { ids: Vec::from_iter(queue.iter().copied()).into(), max: max.into() };
        let refusal = match self.orchestrator.ask(&claim.to_json()).await {
            Ok(batch) => return Ok(Some(batch)),
            Err(refusal) => refusal,
        };
        match policy.on_refusal(&refusal, since.elapsed(), !self.failures.is_empty()) {
            OnRefusal::Wait => self.orchestrator.wait(since, &refusal.message).await.map(|()| None),
            OnRefusal::GiveUp => {
                let message = format!(
                    "{refusal}. {} OSDs are left, and the same command resumes with them",
                    queue.len()
                );
                Err(Error::new(if is_temporary(&refusal) { Errno::EBUSY } else { refusal.errno }, message))
            }
            OnRefusal::Force => {
                self.orchestrator
                    .report_step(format!("Warning: going on as the spec allows, although {refusal}"));
                Ok(Some(queue.first().into_iter().copied().collect()))
            }
        }
    }

    async fn restart(&mut self, batch: BTreeSet<OsdId>) -> Result<(), Error> {
        let (orchestrator, map) = (self.orchestrator, self.orchestrator.map().await?);
        let work = orchestrator.bring_up(&batch, &map, async |osd| orchestrator.platform.restart(osd).await);
        let failures = self.ownership.while_starting(&batch, work).await?;
        let updated = self.record(batch.clone(), failures);
        // If a newer command took over meanwhile, these OSDs may have started before its spec applied. `change`
        // then fails, which leaves them pending for that command.
        let mark_done = |pending: &mut PendingWork| {
            pending.to_update = &pending.to_update - &updated;
            pending.to_restart = &pending.to_restart - &batch;
        };
        self.ownership.change(mark_done).await?;
        self.outcome.batches.push(batch);
        Ok(())
    }
}
