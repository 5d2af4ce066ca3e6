//! Checks of how full OSDs and pools are.

use spirula_ops::PgState;
use spirula_osdmap::{Fullness, Pool};

use super::data::pgs_where;
use super::{Check, counted};
use crate::ClusterView;

const MAKE_ROOM: &str = "delete data, add an OSD (`spirula cluster add-osd`), \
    or move data off it with `spirula osd reweight N 0.9`";

pub(super) fn checks(view: &ClusterView) -> Vec<Option<Check>> {
    vec![
        osds_at(view, Fullness::Nearfull, "OSD_NEARFULL"),
        osds_at(view, Fullness::Backfillfull, "OSD_BACKFILLFULL"),
        osds_at(view, Fullness::Full, "OSD_FULL").map(Check::into_error),
        ratios_out_of_order(view).map(Check::into_error),
        pools_at(view, Fullness::Nearfull, "POOL_NEARFULL"),
        pools_at(view, Fullness::Backfillfull, "POOL_BACKFILLFULL"),
        full_pools(view),
        stalled(view, PgState::BackfillToofull, "PG_BACKFILL_FULL", "backfill"),
        stalled(view, PgState::RecoveryToofull, "PG_RECOVERY_FULL", "recovery").map(Check::into_error),
    ]
}

fn osds_at(view: &ClusterView, level: Fullness, name: &'static str) -> Option<Check> {
    let osds = view.map.osds.iter().filter(|(_, osd)| osd.up && osd.fullness == level);
    Check::warning(
        name,
        osds.map(|(id, _)| match view.osds.contains_key(id) {
            true => format!("{id} is {level}, at {:.0}%", view.space_of(*id).fullness() * 100.0),
            false => format!("{id} is {level}"),
        }),
        |count| counted(count, &format!("{level} osd")),
        MAKE_ROOM,
    )
}

fn ratios_out_of_order(view: &ClusterView) -> Option<Check> {
    let ratios = view.map.full_ratios;
    let [near, backfill, full] = [ratios.nearfull, ratios.backfillfull, ratios.full].map(|it| it.as_f64());
    Check::warning(
        "OSD_OUT_OF_ORDER_FULL",
        (!ratios.are_in_order())
            .then(|| format!("nearfull is {near}, backfillfull {backfill} and full {full}")),
        |_| "full ratio(s) out of order".to_owned(),
        "make them rise, with `spirula osd set-nearfull-ratio`, `set-backfillfull-ratio` and `set-full-ratio`",
    )
}

/// Names the OSD that puts every pool at this level, if the fullest OSD is at it.
fn cause(view: &ClusterView, level: Fullness) -> Option<String> {
    let (_, osd) = view.map.fullest().filter(|(fullest, _)| *fullest == level)?;
    Some(format!("{osd} is {level}"))
}

fn pools_at(view: &ClusterView, level: Fullness, name: &'static str) -> Option<Check> {
    let cause = cause(view, level)?;
    Check::warning(
        name,
        view.map.pools.values().map(|pool| format!("pool {:?} is {level}, because {cause}", pool.name)),
        |count| format!("{} {level}", counted(count, "pool")),
        MAKE_ROOM,
    )
}

fn full_pools(view: &ClusterView) -> Option<Check> {
    let no_space = cause(view, Fullness::Full);
    let at_quota = |pool: &Pool| {
        let usage = view.usage_of(pool.id);
        let holds = format!("{} and {}", counted(usage.objects, "object"), counted(usage.bytes, "byte"));
        pool.quota.is_reached.then(|| format!("it has reached its quota, with {holds}"))
    };
    let full = view.map.pools.values().filter_map(|pool| {
        let cause = at_quota(pool).or_else(|| no_space.clone())?;
        Some(format!("pool {:?} is full, because {cause}", pool.name))
    });
    Check::warning(
        "POOL_FULL",
        full,
        |count| format!("{} full", counted(count, "pool")),
        match no_space {
            Some(_) => MAKE_ROOM,
            None => {
                "delete data, or raise the quota with `spirula osd pool set-quota POOL max_bytes|max_objects N`"
            }
        },
    )
}

fn stalled(view: &ClusterView, state: PgState, name: &'static str, work: &str) -> Option<Check> {
    Check::warning(
        name,
        pgs_where(view, move |pg| pg.is(state)),
        |count| format!("Low space hindering {work}: {} {work}_toofull", counted(count, "pg")),
        format!("make room on the OSDs that `spirula osd df` shows as fullest; {work} goes on by itself"),
    )
}
