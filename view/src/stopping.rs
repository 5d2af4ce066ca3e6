//! Whether OSDs can stop, or be destroyed, with no PG ceasing to serve and no data lost.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};
use spirula_commands::{Json, OsdOkToStop, OsdSafeToDestroy};
use spirula_ops::{Errno, Error, PgState, PgStats};
use spirula_osdmap::{OsdId, PgId, Pool};

use crate::ClusterView;

/// A view, indexed so that the cost of checking some OSDs depends only on how many PGs they have.
pub struct StopCheck<'a> {
    view: &'a ClusterView,
    unknown: Vec<PgId>,
    known: Vec<(&'a Pool, &'a PgStats)>,
    /// For each OSD, the indexes in `known` of the PGs that rely on it.
    relied_on: BTreeMap<OsdId, Vec<usize>>,
    /// The OSDs that have been allowed to stop. They may do so at any moment, so they count as stopped.
    leaving: BTreeSet<OsdId>,
}

/// What stopping some OSDs would do to each PG that relies on them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StopImpact {
    pub osds: BTreeSet<OsdId>,
    pub unknown: Vec<PgId>,
    pub already_inactive: Vec<PgId>,
    pub become_inactive: Vec<PgId>,
    pub become_degraded: Vec<PgId>,
    pub become_more_degraded: Vec<PgId>,
}

/// A laggy PG has a member that does not answer, so its count of shards cannot be trusted.
fn is_serving(stats: &PgStats) -> bool {
    stats.state.contains(&PgState::Active) && !stats.state.contains(&PgState::Laggy)
}

/// How many shards a PG needs to serve. It does not matter which, since any k shards include a primary-capable one.
fn shards_needed(pool: &Pool) -> usize {
    pool.layout.k().max(pool.min_size.into())
}

/// Returns an error if this pool stops serving without any one OSD. Waiting does not help with that.
pub fn cannot_spare_a_shard(pool: &Pool) -> Option<Error> {
    let (name, size) = (&pool.name, pool.layout.size());
    let cure = match size > pool.layout.k() {
        true => format!("lower it with `spirula osd pool set {name} min_size {}`", size - 1),
        false => "move its data to a pool that has redundancy".to_owned(),
    };
    (shards_needed(pool) >= size).then(|| {
        let cause = format!(
            "pool {name} has min_size {size}, equal to its size, and stops serving without any one OSD"
        );
        Error::new(Errno::EBUSY, format!("{cause}; {cure}"))
    })
}

/// Lists the first few items for a message, and counts the rest.
pub fn some_of(items: impl IntoIterator<Item = impl ToString>) -> String {
    let mut items = items.into_iter();
    let named = Vec::from_iter(items.by_ref().take(8).map(|item| item.to_string())).join(", ");
    match items.count() {
        0 => named,
        more => format!("{named} and {more} more"),
    }
}

impl<'a> StopCheck<'a> {
    pub fn new(view: &'a ClusterView, leaving: BTreeSet<OsdId>) -> Self {
        let mut check = Self { view, unknown: vec![], known: vec![], relied_on: BTreeMap::new(), leaving };
        let mut need_strays = BTreeMap::new();
        for (id, pg) in &view.pgs {
            let (Some(stats), Some(pool)) = (&pg.stats, view.map.pool(id.pool)) else {
                check.unknown.push(*id);
                continue;
            };
            for osd in pg.mapping.acting.iter().flatten() {
                check.relied_on.entry(*osd).or_default().push(check.known.len());
            }
            if !is_serving(stats) || stats.whole.len() < pool.layout.k() {
                need_strays.insert(*id, check.known.len());
            }
            check.known.push((pool, stats));
        }
        // A PG that is not serving, or has fewer than k whole shards, may need stray copies. So it relies on every OSD
        // that still stores a shard of it.
        for (osd, report) in view.osds.iter().filter(|_| !need_strays.is_empty()) {
            let held = report.shards.iter().filter_map(|shard| need_strays.get(&shard.pg));
            check.relied_on.entry(*osd).or_default().extend(held);
        }
        check
    }

    pub fn impact_of(&self, osds: BTreeSet<OsdId>) -> StopImpact {
        let mut touched = Vec::from_iter(osds.iter().filter_map(|osd| self.relied_on.get(osd)).flatten());
        touched.sort_unstable();
        touched.dedup();
        let mut impact = StopImpact { unknown: self.unknown.clone(), ..StopImpact::default() };
        for (pool, stats) in touched.into_iter().map(|index| self.known[*index]) {
            let stays = |osd| !osds.contains(osd) && !self.leaving.contains(osd);
            let left = stats.whole.iter().filter(|member| stays(&member.osd)).count();
            let outcome = if !is_serving(stats) {
                &mut impact.already_inactive
            } else if left < shards_needed(pool) {
                &mut impact.become_inactive
            } else if stats.state.contains(&PgState::Degraded) {
                &mut impact.become_more_degraded
            } else {
                &mut impact.become_degraded
            };
            outcome.push(stats.pg);
        }
        StopImpact { osds, ..impact }
    }

    /// Walks up the tree from the first seed to the largest bucket whose OSDs can all stop, and takes up to `max` of
    /// them. The seeds are always in the answer, and others only if they are up and `eligible`.
    pub fn widen(&self, seeds: BTreeSet<OsdId>, max: usize, eligible: impl Fn(OsdId) -> bool) -> StopImpact {
        let map = &self.view.map;
        let host = seeds.first().and_then(|seed| map.osd(*seed)).map_or("", |osd| &osd.host);
        let mut best = self.impact_of(seeds);
        for (bucket, _) in map.tree.ancestry(host) {
            if !best.is_safe() || best.osds.len() >= max {
                break;
            }
            let is_new = |osd: &OsdId| map.is_up(*osd) && eligible(*osd) && !best.osds.contains(osd);
            let others = Vec::from_iter(map.osds_under(bucket).filter(is_new));
            let with = |count| best.osds.iter().chain(others.iter().take(count)).copied().collect();
            let whole = self.impact_of(with(others.len()));
            if !whole.is_safe() {
                break;
            }
            best = if whole.osds.len() > max { self.impact_of(with(max - best.osds.len())) } else { whole };
        }
        best
    }

    /// Returns an error if these OSDs serve a pool that can spare no shard, so that no wait would let them stop.
    pub fn permanent_refusal(&self, osds: &BTreeSet<OsdId>) -> Option<Error> {
        let touched = osds.iter().filter_map(|osd| self.relied_on.get(osd)).flatten();
        let pools =
            BTreeMap::from_iter(touched.map(|index| self.known[*index].0).map(|pool| (pool.id, pool)));
        pools.into_values().find_map(cannot_spare_a_shard)
    }

    /// Explains why the OSDs may not stop, if that is so. `EAGAIN` means that some PG's state is unknown.
    pub fn refusal(&self, impact: &StopImpact) -> Option<Error> {
        let of_pools = |pgs: &[PgId]| {
            let pools = BTreeSet::from_iter(pgs.iter().map(|pg| pg.pool));
            let names = pools.iter().filter_map(|pool| Some(&self.view.map.pool(*pool)?.name));
            format!("{} PGs of pool {}", pgs.len(), some_of(names))
        };
        let (errno, why) = if impact.is_safe() {
            return None;
        } else if !impact.unknown.is_empty() {
            (Errno::EAGAIN, format!("{} are unknown; see `spirula health detail`", of_pools(&impact.unknown)))
        } else if let Some(permanent) = self.permanent_refusal(&impact.osds) {
            (permanent.errno, permanent.message)
        } else if !impact.already_inactive.is_empty() {
            let inactive = of_pools(&impact.already_inactive);
            (Errno::EBUSY, format!("{inactive} are not serving yet; see `spirula health detail`"))
        } else {
            let map = &self.view.map;
            let away =
                map.osds.iter().filter(|(id, osd)| !osd.up && osd.is_in() || self.leaving.contains(id));
            let cure = match some_of(away.map(|(id, _)| id).filter(|id| !impact.osds.contains(id))) {
                away if !away.is_empty() => format!("{away} must be back first"),
                _ if self.view.is_clean() => "stop fewer at once".to_owned(),
                _ => "recovery must get further first".to_owned(),
            };
            (Errno::EBUSY, format!("{} would fall below min_size; {cure}", of_pools(&impact.become_inactive)))
        };
        Some(Error::new(errno, format!("it is unsafe to stop {}: {why}", some_of(&impact.osds))))
    }
}

impl StopImpact {
    pub fn is_safe(&self) -> bool {
        self.unknown.is_empty() && self.already_inactive.is_empty() && self.become_inactive.is_empty()
    }

    fn to_json(&self) -> Value {
        let mut json = json!({
            "ok_to_stop": self.is_safe(),
            "osds": self.osds,
            "num_ok_pgs": self.become_degraded.len() + self.become_more_degraded.len(),
            "num_not_ok_pgs": self.already_inactive.len() + self.become_inactive.len(),
        });
        for (name, pgs) in [
            ("unknown_pgs", &self.unknown),
            ("bad_already_inactive", &self.already_inactive),
            ("bad_become_inactive", &self.become_inactive),
            ("ok_become_degraded", &self.become_degraded),
            ("ok_become_more_degraded", &self.become_more_degraded),
        ] {
            if !pgs.is_empty() {
                json[name] = pgs.iter().map(PgId::to_string).collect();
            }
        }
        json
    }
}

/// A refusal is returned as an error, so that no caller can take it for consent. A command that sets `explain` gets the
/// report all the same, with the error under `refusal`.
fn conclude(explain: &Json<bool>, mut report: Value, refusal: Option<Error>) -> Result<Value, Error> {
    match refusal {
        Some(refusal) if !explain.or_default() => return Err(refusal),
        Some(refusal) => report["refusal"] = json!(refusal),
        None => {}
    }
    Ok(report)
}

/// The command's `max`, which is 1 if it has none.
pub fn max_of(given: &Json<usize>) -> Result<usize, Error> {
    let max = match given.raw() {
        Value::Null => Some(1),
        Value::String(text) => text.parse().ok(),
        other => other.as_u64().and_then(|max| max.try_into().ok()),
    };
    max.ok_or_else(|| Error::new(Errno::EINVAL, format!("--max is a number of OSDs, not {}", given.raw())))
}

impl ClusterView {
    pub fn is_clean(&self) -> bool {
        self.pgs.values().all(|pg| pg.is(PgState::Active) && pg.is(PgState::Clean))
    }

    /// The command's `ids`, of which there is at least one.
    pub fn osds_of(&self, ids: &Json<Vec<OsdId>>) -> Result<BTreeSet<OsdId>, Error> {
        let given = match ids.raw() {
            Value::Array(ids) if !ids.is_empty() => ids.as_slice(),
            Value::Array(_) | Value::Null => return Err(Error::new(Errno::EINVAL, "name at least one OSD")),
            one => std::slice::from_ref(one),
        };
        given
            .iter()
            .map(|id| self.osd_named(id).map_err(|bad| Error::new(Errno::EINVAL, bad.message)))
            .collect()
    }

    /// `leaving` are the OSDs that a drain or an update has been allowed to stop.
    pub fn ok_to_stop(&self, args: &OsdOkToStop, leaving: BTreeSet<OsdId>) -> Result<Value, Error> {
        let (seeds, max) = (self.osds_of(&args.ids)?, max_of(&args.max)?);
        let check = StopCheck::new(self, leaving);
        let impact = check.widen(seeds, max, |_| true);
        conclude(&args.explain, impact.to_json(), check.refusal(&impact))
    }

    pub(crate) fn safe_to_destroy(&self, args: &OsdSafeToDestroy) -> Result<Value, Error> {
        let sets = self.pgs.values().flat_map(|pg| pg.mapping.up.iter().chain(&pg.mapping.acting));
        let mapped = BTreeSet::from_iter(sets.flatten());
        let (is_clean, is_known) = (self.is_clean(), self.pgs.values().all(|pg| pg.stats.is_some()));
        let [mut safe, mut active, mut stored, mut missing] = [const { Vec::new() }; 4];
        for osd in self.osds_of(&args.ids)? {
            // What an OSD that sends no report stores is unknown, but a clean PG needs none of it.
            let outcome = match self.osds.get(&osd) {
                _ if mapped.contains(&osd) => &mut active,
                Some(report) if !report.shards.is_empty() => &mut stored,
                Some(_) if is_known => &mut safe,
                None if is_clean && !self.map.is_up(osd) => &mut safe,
                _ => &mut missing,
            };
            outcome.push(osd);
        }
        let refusal = [
            (&active, Errno::EBUSY, "PGs are mapped there; run `spirula osd out` and wait for backfill"),
            (&stored, Errno::EBUSY, "shards are still stored there; they go once their PGs are clean"),
            (&missing, Errno::EAGAIN, "PGs may need what is stored there; wait until all are active+clean"),
        ];
        let refusal = refusal.into_iter().find(|(osds, ..)| !osds.is_empty()).map(|(osds, errno, why)| {
            Error::new(errno, format!("it is unsafe to destroy {}: {why}", some_of(osds)))
        });
        let report = json!({"safe_to_destroy": safe, "active": active, "missing_stats": missing, "stored_pgs": stored});
        conclude(&args.explain, report, refusal)
    }
}
