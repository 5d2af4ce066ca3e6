//! Works out the steps that take a cluster from its present state to a goal. No I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use spirula_config::options::{global, osd};
use spirula_ops::{Errno, Error};
use spirula_osdmap::{Level, OsdId, OsdMap, Tree};
use spirula_view::{cannot_spare_a_shard, some_of};

use crate::{Deployed, Parallelism, Policy, Spec};

pub enum Goal {
    Apply(Spec),
    /// Restarts every OSD, by default as many at once as the last spec allows.
    Restart(Option<Parallelism>),
}

/// The work that is left. The monitors keep it, so any later command can resume. It is stored as JSON, so the
/// names that serde uses for its fields must not change.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct PendingWork {
    /// The random id of the newest command. An older command stops when it sees another id than its own.
    pub owner: u64,
    pub policy: Policy,
    /// The options that the last spec set, so that the next can unset those that it leaves out.
    pub options: BTreeSet<String>,
    /// New OSDs and their hosts, until they are in the map.
    pub to_create: BTreeMap<OsdId, String>,
    pub to_update: BTreeSet<OsdId>,
    pub to_restart: BTreeSet<OsdId>,
    /// The lowest id for a new OSD. It only rises, so a new OSD never takes the id of a purged one.
    pub next_id: u32,
    /// OSDs that a command is starting, each with a heartbeat: a number that the command changes every second.
    #[serde(rename = "in_hand")]
    pub starting: BTreeMap<OsdId, u64>,
}

#[derive(Clone, Debug, Default)]
pub struct ClusterState {
    pub map: Arc<OsdMap>,
    pub deployed: BTreeMap<OsdId, Deployed>,
    /// The most OSDs that the platform runs.
    pub max_osds: usize,
    pub cordoned: BTreeSet<String>,
    /// The `global` section of the central configuration.
    pub config: BTreeMap<String, String>,
    /// OSDs that are out and safe to destroy.
    pub destroyable: BTreeSet<OsdId>,
    pub pending: PendingWork,
}

/// A bucket to make or to move.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Placement {
    pub level: Level,
    pub name: String,
    pub parent: (Level, String),
}

/// The steps of a rollout. They are carried out in the order of these fields.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Plan {
    pub purge: BTreeSet<OsdId>,
    /// `None` unsets an option.
    pub config: BTreeMap<String, Option<String>>,
    pub buckets: Vec<Placement>,
    pub create: BTreeMap<OsdId, String>,
    pub restart: BTreeSet<OsdId>,
    pub max_in_parallel: usize,
    /// What the rollout leaves alone, and why.
    pub notes: Vec<String>,
    /// Why no running OSD can be restarted safely. New OSDs are created all the same.
    pub refusal: Option<Error>,
    #[serde(skip)]
    pub pending: PendingWork,
}

fn is_read_by_osds(option: &str) -> bool {
    osd::ALL.iter().chain(global::ALL).any(|spec| spec.name == option)
}

impl Plan {
    pub fn new(goal: &Goal, state: &ClusterState) -> Result<Self, Error> {
        let mut plan = Self { pending: state.pending.clone(), ..Self::default() };
        let managed =
            BTreeSet::from_iter(state.map.osds.keys().copied().filter(|id| state.deployed.contains_key(id)));
        plan.pending.to_update.retain(|osd| managed.contains(osd));
        plan.pending.to_restart.retain(|osd| managed.contains(osd));
        let parallelism = match goal {
            Goal::Apply(spec) => {
                plan.pending.policy = spec.policy;
                plan.place(spec, &state.map)?;
                plan.shrink(state, &managed);
                plan.grow(spec, state)?;
                plan.update(spec, state, &(&managed - &plan.purge));
                spec.policy.parallelism
            }
            Goal::Restart(max) => {
                if plan.pending.to_restart.is_empty() {
                    plan.pending.to_restart.clone_from(&managed);
                } else {
                    // The last attempt may have left these broken, or on an image that is no longer wanted.
                    let is_due = |osd: &&OsdId| !state.map.is_up(**osd) || state.deployed[*osd].is_outdated;
                    plan.pending.to_restart.extend(managed.iter().filter(is_due));
                    let left = plan.pending.to_restart.len();
                    plan.notes.push(format!("an unfinished restart resumes, with {left} OSDs left"));
                }
                plan.restart.clone_from(&plan.pending.to_restart);
                max.unwrap_or(plan.pending.policy.parallelism)
            }
        };
        plan.max_in_parallel = parallelism.of(state.map.osds.len());
        let foreign = some_of(state.map.osds.keys().filter(|osd| !managed.contains(osd)));
        if !foreign.is_empty() {
            plan.notes.push(format!("something else runs {foreign}, which must be updated there"));
        }
        plan.refuse_if_never_safe(state);
        Ok(plan)
    }

    /// A bucket that is already below its parent stays, so a spec need not name every level.
    fn place(&mut self, spec: &Spec, map: &OsdMap) -> Result<(), Error> {
        for host in &spec.hosts {
            let mut parent = (Level::Root, Tree::ROOT);
            for (level, name) in host.path() {
                if let Some(other) = map.tree.buckets.get(name).filter(|bucket| bucket.level != level) {
                    let message =
                        format!("{name} is a {} in the map, so it cannot name a {level}", other.level);
                    return Err(Error::new(Errno::EINVAL, message));
                }
                let is_placed = map.tree.ancestry(name).any(|(above, _)| above == parent.1);
                if !is_placed && self.buckets.iter().all(|planned| planned.name != name) {
                    self.buckets.push(Placement {
                        level,
                        name: name.to_owned(),
                        parent: (parent.0, parent.1.to_owned()),
                    });
                }
                parent = (level, name);
            }
        }
        Ok(())
    }

    /// Only an OSD that was marked out is ever removed, whatever the spec leaves out.
    fn shrink(&mut self, state: &ClusterState, managed: &BTreeSet<OsdId>) {
        let is_out = |osd: &&OsdId| !state.map.osds[*osd].is_in() && self.pending.policy.remove_if_safe;
        for osd in Vec::from_iter(managed.iter().filter(is_out)) {
            if state.cordoned.contains(&state.map.osds[osd].host) {
                self.notes.push(format!("{osd} is out, but stays while its host is cordoned"));
            } else if state.destroyable.contains(osd) {
                self.purge.insert(*osd);
            } else {
                self.notes.push(format!("{osd} is out, but not yet safe to destroy; apply again later"));
            }
        }
    }

    fn grow(&mut self, spec: &Spec, state: &ClusterState) -> Result<(), Error> {
        let mut counts = BTreeMap::<&str, usize>::new();
        for (_, osd) in state.map.osds.iter().filter(|(id, _)| !self.purge.contains(id)) {
            *counts.entry(&osd.host).or_default() += 1;
        }
        let known = state.map.osds.keys().chain(state.deployed.keys()).map(|osd| osd.0.saturating_add(1));
        let mut next_id = known.fold(self.pending.next_id, u32::max);
        for host in &spec.hosts {
            let (name, count) = (&host.name, counts.remove(host.name.as_str()).unwrap_or(0));
            if count > host.osds {
                self.notes
                    .push(format!("{name} keeps its {count} OSDs; to have {}, mark some out", host.osds));
            } else if count < host.osds && state.cordoned.contains(name) {
                self.notes.push(format!("{name} is cordoned, so it gets no new OSD"));
            } else {
                let begun = state
                    .pending
                    .to_create
                    .iter()
                    .filter(|(id, at)| *at == name && state.map.osd(**id).is_none());
                let fresh = std::iter::repeat_with(|| {
                    next_id = next_id.saturating_add(1);
                    OsdId(next_id - 1)
                });
                let ids = begun.map(|(id, _)| *id).chain(fresh).take(host.osds - count);
                self.create.extend(ids.map(|id| (id, name.clone())));
            }
        }
        for host in counts.keys() {
            self.notes
                .push(format!("{host} is not in the spec, but keeps its OSDs; to remove it, mark them out"));
        }
        let new = self.create.keys().filter(|osd| !state.deployed.contains_key(osd)).count();
        if new > 0 && state.deployed.len() + new > state.max_osds {
            let message = format!(
                "the spec asks for {new} more OSDs, but this platform runs at most {}",
                state.max_osds
            );
            return Err(Error::new(Errno::EINVAL, message));
        }
        (self.pending.to_create, self.pending.next_id) = (self.create.clone(), next_id);
        Ok(())
    }

    fn update(&mut self, spec: &Spec, state: &ClusterState, staying: &BTreeSet<OsdId>) {
        let options = BTreeSet::from_iter(spec.config.keys().cloned());
        for name in options.union(&state.pending.options) {
            let (old, new) = (state.config.get(name), spec.config.get(name));
            if old == new {
                continue;
            }
            self.config.insert(name.clone(), new.cloned());
            let default = spirula_config::find(name).and_then(|option| option.canonical(option.default)).ok();
            // OSDs read some options only at boot, so a change to any of theirs restarts them.
            if is_read_by_osds(name) && old.or(default.as_ref()) != new.or(default.as_ref()) {
                self.pending.to_update.extend(staying);
            }
        }
        // An option that the spec has dropped stays listed until it is unset, in case this command is killed first.
        self.pending.options = options.into_iter().chain(self.config.keys().cloned()).collect();
        self.pending.to_update.extend(staying.iter().filter(|osd| state.deployed[*osd].is_outdated));
        let left_stopped = self.pending.to_restart.iter().filter(|osd| !state.deployed[*osd].is_running);
        let wanted = self.pending.to_update.iter().chain(left_stopped);
        self.restart = wanted.copied().filter(|osd| staying.contains(osd)).collect();
    }

    /// Refuses the update if a pool could never spare an OSD. A refused update changes no option and adds no
    /// pending work, but still restarts the pending OSDs that are down.
    fn refuse_if_never_safe(&mut self, state: &ClusterState) {
        let Policy { skip_checks, continue_if_unhealthy, .. } = self.pending.policy;
        if skip_checks && !self.restart.is_empty() {
            self.notes.push("the spec sets skipUpgradeChecks, so clients may have to wait".to_owned());
        }
        if skip_checks || continue_if_unhealthy || self.restart.iter().all(|osd| !state.map.is_up(*osd)) {
            return;
        }
        self.refusal = state.map.pools.values().find_map(|pool| cannot_spare_a_shard(pool));
        if self.refusal.is_some() {
            let PendingWork { options, to_update, to_restart, .. } = state.pending.clone();
            self.restart.retain(|osd| {
                !state.map.is_up(*osd) && (to_update.contains(osd) || to_restart.contains(osd))
            });
            self.config.clear();
            self.pending = PendingWork { options, to_update, to_restart, ..self.pending.clone() };
        }
    }

    /// A line for each thing to do.
    pub fn steps(&self) -> Vec<String> {
        let config = self.config.iter().map(|(name, value)| match value {
            Some(value) => format!("set {name} to {value}"),
            None => format!("unset {name}"),
        });
        let buckets = self
            .buckets
            .iter()
            .map(|it| format!("put {} {} in {} {}", it.level, it.name, it.parent.0, it.parent.1));
        let create = self.create.iter().map(|(osd, host)| format!("create {osd} on {host}"));
        let purge = self.purge.iter().map(|osd| format!("purge {osd}, which is out and safe to destroy"));
        let restart = (!self.restart.is_empty())
            .then(|| format!("restart {}, up to {} at once", some_of(&self.restart), self.max_in_parallel));
        purge.chain(config).chain(buckets).chain(create).chain(restart).collect()
    }
}
