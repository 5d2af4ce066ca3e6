//! Checks of pools, PGs and objects.

use spirula_ops::{PgState, PgStats};
use spirula_osdmap::PgId;

use super::{Check, counted, listed};
use crate::view::ratio;
use crate::{ClusterView, Pg, state_name};

const FIND_UNFOUND: &str = "start the OSDs that are down, which may hold them; \
    as a last resort, `spirula pg PGID mark_unfound_lost delete` gives them up";

pub(super) fn checks(view: &ClusterView) -> Vec<Option<Check>> {
    vec![
        unplaceable_pools(view),
        inactive(view),
        degraded(view),
        unfound(view),
        damaged(view),
        large_omaps(view),
    ]
}

fn describe((id, pg): (&PgId, &Pg)) -> String {
    let acting = pg.mapping.acting.iter().map(|osd| osd.map_or("NONE".to_owned(), |osd| osd.0.to_string()));
    let cause = match (&pg.stats, pg.mapping.primary) {
        (Some(stats), _) if stats.blocked_by.is_empty() => String::new(),
        (Some(stats), _) => format!("; it waits for {}", listed(&stats.blocked_by)),
        (None, Some(primary)) => format!("; there is no recent report from {}", primary.osd),
        (None, None) => "; none of its OSDs is up".to_owned(),
    };
    format!("pg {id} is {}, acting [{}]{cause}", state_name(&pg.state()), listed(acting))
}

pub(super) fn pgs_where(
    view: &ClusterView,
    is_affected: impl Fn(&Pg) -> bool,
) -> impl Iterator<Item = String> {
    view.pgs.iter().filter(move |(_, pg)| is_affected(pg)).map(describe)
}

fn pgs_having(view: &ClusterView, figure: fn(&PgStats) -> u64, noun: &str) -> impl Iterator<Item = String> {
    let affected =
        view.pgs.values().filter_map(|pg| pg.stats.as_ref()).filter(move |stats| figure(stats) > 0);
    affected.map(move |stats| format!("pg {} has {}", stats.pg, counted(figure(stats), noun)))
}

fn unplaceable_pools(view: &ClusterView) -> Option<Check> {
    let short = view.map.pools.values().filter_map(|pool| {
        let (needed, usable) = (pool.layout.size(), view.map.usable_domains(pool.failure_domain).len());
        let needs = counted(needed, &pool.failure_domain.to_string());
        (usable < needed)
            .then(|| format!("pool {:?} needs {needs} with an OSD that is in, and has {usable}", pool.name))
    });
    Check::warning(
        "TOO_FEW_OSDS",
        short,
        |count| format!("{} cannot be placed: too few failure domains", counted(count, "pool")),
        "add an OSD in a new failure domain (`spirula cluster add-osd`), or bring one back with `spirula osd in N`",
    )
}

fn inactive(view: &ClusterView) -> Option<Check> {
    // With no manager, every PG is unknown for a reason that MGR_DOWN already gives.
    view.mgrs.active.as_ref()?;
    let unknown = view.pgs.values().filter(|pg| pg.is(PgState::Unknown)).count();
    let of_them = if unknown > 0 { format!(", {unknown} of them unknown") } else { String::new() };
    Check::warning(
        "PG_AVAILABILITY",
        pgs_where(view, |pg| !pg.is(PgState::Active)),
        |count| format!("Reduced data availability: {} inactive{of_them}", counted(count, "pg")),
        "start the OSDs that are down; `spirula pg PGID query` says what a PG waits for",
    )
}

fn degraded(view: &ClusterView) -> Option<Check> {
    let (lacking, shards) = (view.sum(|pg| pg.degraded), view.object_shards());
    let objects = format!("{lacking}/{shards} objects degraded ({:.1}%)", ratio(lacking, shards) * 100.0);
    Check::warning(
        "PG_DEGRADED",
        pgs_where(view, |pg| pg.is(PgState::Degraded) || pg.is(PgState::Undersized)),
        |count| format!("Degraded data redundancy: {objects}, {} degraded", counted(count, "pg")),
        "start the OSDs that are down, or `spirula osd out N` to rebuild elsewhere; recovery then runs by itself",
    )
}

fn unfound(view: &ClusterView) -> Option<Check> {
    Check::warning(
        "OBJECT_UNFOUND",
        pgs_having(view, |pg| pg.unfound, "unfound object"),
        |_| format!("{}/{} objects unfound", view.sum(|pg| pg.unfound), view.usage().objects),
        FIND_UNFOUND,
    )
}

fn damaged(view: &ClusterView) -> Option<Check> {
    let kinds = [
        (PgState::RecoveryUnfound, "with objects that cannot be rebuilt", FIND_UNFOUND),
        (PgState::Inconsistent, "inconsistent", super::damage::REPAIR),
    ];
    let (mut summaries, mut cures) = (Vec::new(), Vec::new());
    for (state, what, cure) in kinds {
        let count = view.pgs.values().filter(|pg| pg.is(state)).count();
        if count > 0 {
            summaries.push(format!("{} {what}", counted(count, "pg")));
            cures.push(cure);
        }
    }
    Check::warning(
        "PG_DAMAGED",
        pgs_where(view, |pg| kinds.iter().any(|(state, ..)| pg.is(*state))),
        |_| format!("Possible data damage: {}", summaries.join(", ")),
        cures.join("; "),
    )
    .map(Check::into_error)
}

fn large_omaps(view: &ClusterView) -> Option<Check> {
    Check::warning(
        "LARGE_OMAP_OBJECTS",
        pgs_having(view, |pg| pg.large_omap_objects, "large omap object"),
        |_| counted(view.sum(|pg| pg.large_omap_objects), "large omap object"),
        "spread the keys over more objects, since one object recovers as a whole; \
         `spirula rados -p POOL listomapkeys OBJECT` shows them",
    )
}
