//! From what is wanted and what there is, to what must be done. No I/O.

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
    /// Every OSD, by default as many at once as the last spec allows.
    Restart(Option<Parallelism>),
}

/// The work that is left. The monitors keep it, so any later command can resume.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Agenda {
    /// The newest command. Older ones stop when they see that it is not theirs.
    pub owner: u64,
    pub policy: Policy,
    /// The options that the last spec set, so that the next can unset those that it leaves out.
    pub options: BTreeSet<String>,
    /// New OSDs and their hosts, until they are in the map.
    pub to_create: BTreeMap<OsdId, String>,
    pub to_update: BTreeSet<OsdId>,
    pub to_restart: BTreeSet<OsdId>,
    /// So that a new OSD never takes the id of a purged one.
    pub next_id: u32,
    /// OSDs that a command is starting, with a number that it keeps changing while it lives.
    pub in_hand: BTreeMap<OsdId, u64>,
}

#[derive(Clone, Debug, Default)]
pub struct Facts {
    pub map: Arc<OsdMap>,
    pub deployed: BTreeMap<OsdId, Deployed>,
    /// The most OSDs that the platform runs.
    pub room: usize,
    pub cordoned: BTreeSet<String>,
    /// The `global` section of the central configuration.
    pub config: BTreeMap<String, String>,
    /// OSDs that are out and safe to destroy.
    pub destroyable: BTreeSet<OsdId>,
    pub agenda: Agenda,
}

/// A bucket to make or to move.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Placement {
    pub level: Level,
    pub name: String,
    pub parent: (Level, String),
}

/// In the order of the work.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Plan {
    pub purge: BTreeSet<OsdId>,
    /// `None` unsets an option.
    pub config: BTreeMap<String, Option<String>>,
    pub buckets: Vec<Placement>,
    pub create: BTreeMap<OsdId, String>,
    pub restart: BTreeSet<OsdId>,
    pub max_in_parallel: usize,
    /// What it leaves alone, and why.
    pub notes: Vec<String>,
    /// Why nothing can be updated. The cluster still grows.
    pub refusal: Option<Error>,
    #[serde(skip)]
    pub agenda: Agenda,
}

fn is_read_by_osds(option: &str) -> bool {
    osd::ALL.iter().chain(global::ALL).any(|spec| spec.name == option)
}

impl Plan {
    pub fn new(goal: &Goal, facts: &Facts) -> Result<Self, Error> {
        let mut plan = Self { agenda: facts.agenda.clone(), ..Self::default() };
        let managed =
            BTreeSet::from_iter(facts.map.osds.keys().copied().filter(|id| facts.deployed.contains_key(id)));
        plan.agenda.to_update.retain(|osd| managed.contains(osd));
        plan.agenda.to_restart.retain(|osd| managed.contains(osd));
        let parallelism = match goal {
            Goal::Apply(spec) => {
                plan.agenda.policy = spec.policy;
                plan.place(spec, &facts.map)?;
                plan.shrink(facts, &managed);
                plan.grow(spec, facts)?;
                plan.update(spec, facts, &(&managed - &plan.purge));
                spec.policy.parallelism
            }
            Goal::Restart(max) => {
                if plan.agenda.to_restart.is_empty() {
                    plan.agenda.to_restart.clone_from(&managed);
                } else {
                    // The last attempt may have left these broken, or on an image that is no longer wanted.
                    let is_due = |osd: &&OsdId| !facts.map.is_up(**osd) || facts.deployed[*osd].is_outdated;
                    plan.agenda.to_restart.extend(managed.iter().filter(is_due));
                    let left = plan.agenda.to_restart.len();
                    plan.notes.push(format!("an unfinished restart resumes, with {left} OSDs left"));
                }
                plan.restart.clone_from(&plan.agenda.to_restart);
                max.unwrap_or(plan.agenda.policy.parallelism)
            }
        };
        plan.max_in_parallel = parallelism.of(facts.map.osds.len());
        let foreign = some_of(facts.map.osds.keys().filter(|osd| !managed.contains(osd)));
        if !foreign.is_empty() {
            plan.notes.push(format!("something else runs {foreign}, which must be updated there"));
        }
        plan.refuse_if_never_safe(facts);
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
    fn shrink(&mut self, facts: &Facts, managed: &BTreeSet<OsdId>) {
        let is_out = |osd: &&OsdId| !facts.map.osds[*osd].is_in() && self.agenda.policy.remove_if_safe;
        for osd in Vec::from_iter(managed.iter().filter(is_out)) {
            if facts.cordoned.contains(&facts.map.osds[osd].host) {
                self.notes.push(format!("{osd} is out, but stays while its host is cordoned"));
            } else if facts.destroyable.contains(osd) {
                self.purge.insert(*osd);
            } else {
                self.notes.push(format!("{osd} is out, but not yet safe to destroy; apply again later"));
            }
        }
    }

    fn grow(&mut self, spec: &Spec, facts: &Facts) -> Result<(), Error> {
        let mut counts = BTreeMap::<&str, usize>::new();
        for (_, osd) in facts.map.osds.iter().filter(|(id, _)| !self.purge.contains(id)) {
            *counts.entry(&osd.host).or_default() += 1;
        }
        let known = facts.map.osds.keys().chain(facts.deployed.keys()).map(|osd| osd.0.saturating_add(1));
        let mut next_id = known.fold(self.agenda.next_id, u32::max);
        for host in &spec.hosts {
            let (name, count) = (&host.name, counts.remove(host.name.as_str()).unwrap_or(0));
            if count > host.osds {
                self.notes
                    .push(format!("{name} keeps its {count} OSDs; to have {}, mark some out", host.osds));
            } else if count < host.osds && facts.cordoned.contains(name) {
                self.notes.push(format!("{name} is cordoned, so it gets no new OSD"));
            } else {
                let begun = facts
                    .agenda
                    .to_create
                    .iter()
                    .filter(|(id, at)| *at == name && facts.map.osd(**id).is_none());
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
        let new = self.create.keys().filter(|osd| !facts.deployed.contains_key(osd)).count();
        if new > 0 && facts.deployed.len() + new > facts.room {
            let message =
                format!("the spec asks for {new} more OSDs, but this platform runs at most {}", facts.room);
            return Err(Error::new(Errno::EINVAL, message));
        }
        (self.agenda.to_create, self.agenda.next_id) = (self.create.clone(), next_id);
        Ok(())
    }

    fn update(&mut self, spec: &Spec, facts: &Facts, staying: &BTreeSet<OsdId>) {
        let options = BTreeSet::from_iter(spec.config.keys().cloned());
        for name in options.union(&facts.agenda.options) {
            let (old, new) = (facts.config.get(name), spec.config.get(name));
            if old == new {
                continue;
            }
            self.config.insert(name.clone(), new.cloned());
            let default = spirula_config::find(name).and_then(|option| option.canonical(option.default)).ok();
            // Some options are read only at boot.
            if is_read_by_osds(name) && old.or(default.as_ref()) != new.or(default.as_ref()) {
                self.agenda.to_update.extend(staying);
            }
        }
        // An option stays ours until it is seen to be gone, in case this command is killed first.
        self.agenda.options = options.into_iter().chain(self.config.keys().cloned()).collect();
        self.agenda.to_update.extend(staying.iter().filter(|osd| facts.deployed[*osd].is_outdated));
        let left_stopped = self.agenda.to_restart.iter().filter(|osd| !facts.deployed[*osd].is_running);
        let wanted = self.agenda.to_update.iter().chain(left_stopped);
        self.restart = wanted.copied().filter(|osd| staying.contains(osd)).collect();
    }

    /// A refused update changes no option and leaves no work behind. OSDs that are down can still start.
    fn refuse_if_never_safe(&mut self, facts: &Facts) {
        let Policy { skip_checks, continue_if_unhealthy, .. } = self.agenda.policy;
        if skip_checks && !self.restart.is_empty() {
            self.notes.push("the spec sets skipUpgradeChecks, so clients may have to wait".to_owned());
        }
        if skip_checks || continue_if_unhealthy || self.restart.iter().all(|osd| !facts.map.is_up(*osd)) {
            return;
        }
        self.refusal = facts.map.pools.values().find_map(|pool| cannot_spare_a_shard(pool));
        if self.refusal.is_some() {
            let Agenda { options, to_update, to_restart, .. } = facts.agenda.clone();
            self.restart.retain(|osd| {
                !facts.map.is_up(*osd) && (to_update.contains(osd) || to_restart.contains(osd))
            });
            self.config.clear();
            self.agenda = Agenda { options, to_update, to_restart, ..self.agenda.clone() };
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
