//! Finds PGs whose acting OSDs are all marked down, but may be alive and only cut off from the monitors.
//!
//! Such OSDs go on granting each other leases under an old map, so no timeout makes them honour a new fence.

use std::collections::BTreeSet;

use spirula_ops::Error;
use spirula_osdmap::{Epoch, OsdId, OsdMap, PgId};

use crate::History;
use crate::commands::list;

/// Succeeds unless some PG could still be serving from a map older than `epoch`.
pub(crate) fn check_fence(maps: &History, epoch: Epoch) -> Result<(), Error> {
    let maybe_alive = maps.newest().osds.iter().filter(|(_, osd)| !osd.up && !osd.stopped && !osd.is_lost());
    let maybe_alive: Vec<(OsdId, Epoch)> = maybe_alive.map(|(id, osd)| (*id, osd.up_from)).collect();
    let Some(first_boot) = maybe_alive.iter().map(|(_, up_from)| *up_from).min() else { return Ok(()) };
    let mut previous: Option<&OsdMap> = None;
    for map in maps.since(first_boot.max(maps.oldest().epoch)).take_while(|map| map.epoch < epoch) {
        if previous.replace(map).is_some_and(|previous| !map.may_remap(previous)) {
            continue;
        }
        let running = maybe_alive.iter().filter(|(id, up_from)| *up_from <= map.epoch && map.is_up(*id));
        if let Some((pg, acting)) = find_cut_off_pg(map, &running.map(|(id, _)| *id).collect()) {
            refuse!(
                EINPROGRESS,
                "the change is in epoch {epoch}, but {} may still serve pg {pg} from an older map; \
                 start one of them and try again, which loses nothing. If none can be started, make sure that one \
                 is not running and give `spirula osd lost ID --yes-i-really-mean-it` for it, which gives up the \
                 writes that no remaining OSD has",
                list(acting)
            );
        }
    }
    Ok(())
}

fn find_cut_off_pg(map: &OsdMap, maybe_alive: &BTreeSet<OsdId>) -> Option<(PgId, Vec<OsdId>)> {
    // Placing every PG is slow, so a pool is skipped if these OSDs span too few failure domains to make an acting set.
    let pools = map.pools.values().filter(|pool| {
        let domains: BTreeSet<_> =
            maybe_alive.iter().map(|id| map.failure_domain(*id, pool.failure_domain)).collect();
        domains.len() >= pool.min_size.into()
    });
    let placer = map.placer();
    pools.flat_map(|pool| pool.pgs().map(|pg| (pg, pool.min_size))).find_map(|(pg, min_size)| {
        let acting: Vec<OsdId> = placer.mapping(pg)?.acting.into_iter().flatten().collect();
        (acting.len() >= min_size.into() && acting.iter().all(|id| maybe_alive.contains(id)))
            .then_some((pg, acting))
    })
}
