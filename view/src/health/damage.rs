//! Checks of damaged copies and failing stores.

use spirula_ops::{PgState, PgStats};

use super::{Check, counted, listed};
use crate::ClusterView;

pub(super) const REPAIR: &str = "`spirula rados list-inconsistent-obj PGID` shows what is wrong, and \
    `spirula pg repair PGID` repairs what is certain; where the shards only disagree, add `--distrust N` to \
    name the OSD that is wrong";
const REPLACE: &str = "run `spirula osd out N`, and wait until `spirula osd safe-to-destroy N` agrees or, if no \
    other OSD can take its shards, check that every PG is active or peered and no object is unfound while it is \
    down. Only then run `spirula osd lost N --yes-i-really-mean-it`, empty its data folder or change its disk, \
    start it, and run `spirula osd in N`";

pub(super) fn checks(view: &ClusterView) -> Vec<Option<Check>> {
    vec![failed_stores(view), damaged_stores(view), scrub_errors(view), repairs(view)]
}

fn failed_stores(view: &ClusterView) -> Option<Check> {
    let down = view.map.osds.iter().filter(|(_, osd)| !osd.up && !osd.is_lost());
    Check::warning(
        "OSD_STORE_FAILED",
        down.filter_map(|(id, osd)| Some(format!("{id} stopped: {}", osd.store_failure.as_ref()?))),
        |count| format!("{} stopped by a damaged or failing store", counted(count, "osd")),
        format!(
            "if it lacks space, free some on its file system and remove nothing from its folder. Otherwise check \
             its disk and start it; if it fails again, {REPLACE}"
        ),
    )
    .map(Check::into_error)
}

fn damaged_stores(view: &ClusterView) -> Option<Check> {
    let damaged = view.osds.iter().filter_map(|(id, osd)| Some((id, osd.table_damage.as_ref()?)));
    Check::warning(
        "OSD_STORE_DAMAGED",
        damaged.map(|(id, cause)| format!("{id} cannot compact its store: {cause}")),
        |count| format!("{} with a damaged table", counted(count, "osd")),
        format!("the OSD serves, but grows slower and frees no space, so replace its store: {REPLACE}"),
    )
    .map(Check::into_error)
}

fn scrub_errors(view: &ClusterView) -> Option<Check> {
    let pgs = || view.pgs.values().filter_map(|pg| pg.stats.as_ref());
    let describe = |PgStats { pg, scrub, .. }: &PgStats| {
        let osds = listed(scrub.unlistable.iter().map(|at| at.osd));
        let unlistable = if osds.is_empty() { osds } else { format!(", and {osds} cannot list its objects") };
        format!("pg {pg} has {}{unlistable}", counted(scrub.errors, "inconsistent object"))
    };
    let errors = view.sum(|pg| pg.scrub.errors.saturating_add(pg.scrub.unlistable.len() as u64));
    let cure = match pgs().any(|pg| !pg.scrub.unlistable.is_empty()) {
        true => format!("{REPAIR}. If an OSD cannot list, {REPLACE}; then repair the PG"),
        false => REPAIR.to_owned(),
    };
    Check::warning(
        "OSD_SCRUB_ERRORS",
        pgs().filter(|pg| pg.state.contains(&PgState::Inconsistent)).map(describe),
        |_| counted(errors, "scrub error"),
        cure,
    )
    .map(Check::into_error)
}

fn repairs(view: &ClusterView) -> Option<Check> {
    let repaired = view.osds.iter().filter(|(_, osd)| osd.repairs > 0);
    Check::warning(
        "OSD_TOO_MANY_REPAIRS",
        repaired.map(|(id, osd)| format!("{id} had {} repaired", counted(osd.repairs, "damaged shard"))),
        |count| format!("{} needed repairs", counted(count, "osd")),
        "check the disk, and look for more damage with `spirula osd deep-scrub N`; then replace the OSD, or \
         clear the count with `spirula tell osd.N clear_shards_repaired`",
    )
}
