//! What primaries ask for while they peer: `up_thru` and `pg_temp`.

use std::sync::Arc;

use spirula_ops::mon::{PgTemp, Run};
use spirula_osdmap::{Epoch, OsdId, OsdMap, Placer};

use crate::draft::Draft;

/// Raises `up_thru` no further than the OSD asked. A larger value would make PGs wait for this OSD over intervals that
/// it never served in.
pub(crate) fn raise_up_thru(draft: &mut Draft, id: OsdId, epoch: Epoch) {
    if epoch <= draft.base.map().epoch && draft.map.osd(id).is_some_and(|osd| osd.up_thru < epoch) {
        draft.osd_mut(id).up_thru = epoch;
    }
}

pub(crate) fn set_pg_temp(draft: &mut Draft, from: Run, wanted: &[PgTemp]) {
    let (history, map) = (draft.base.maps(), draft.map.clone());
    let could_have_seen =
        |request: &&PgTemp| request.epoch >= from.up_from && history.get(request.epoch).is_some();
    let mut wanted: Vec<_> = wanted.iter().filter(could_have_seen).collect();
    wanted.sort_by_key(|request| request.epoch);
    let placer = map.placer();
    for requests in wanted.chunk_by(|a, b| a.epoch == b.epoch) {
        let maps = history.since(requests[0].epoch);
        let earlier = maps.clone().zip(maps.skip(1).chain([&map])).filter(|(old, new)| old.may_remap(new));
        let earlier: Vec<_> = earlier.map(|(old, _)| old.placer()).collect();
        for request in
            requests.iter().filter(|request| is_current(request, from.osd, &map, &placer, &earlier))
        {
            let up = placer.mapping(request.pg).map(|mapping| mapping.up);
            let acting =
                Some(&request.acting).filter(|acting| !acting.is_empty() && up.as_ref() != Some(acting));
            if draft.map.pg_temp.get(&request.pg) != acting {
                let pg_temp = Arc::make_mut(&mut draft.map_mut().pg_temp);
                match acting {
                    Some(acting) => pg_temp.insert(request.pg, acting.clone()),
                    None => pg_temp.remove(&request.pg),
                };
                raise_up_thru(draft, from.osd, request.epoch);
            }
        }
    }
}

/// Whether a request is well-formed and comes from the primary of the interval that the PG is still in.
fn is_current(request: &PgTemp, from: OsdId, map: &OsdMap, placer: &Placer, earlier: &[Placer]) -> bool {
    let Some(now) = placer.membership(request.pg) else { return false };
    let can_serve =
        now.layout.can_act(&request.acting) && request.acting.iter().flatten().any(|osd| map.is_up(*osd));
    (request.acting.is_empty() || can_serve)
        && now.mapping.primary.is_some_and(|primary| primary.osd == from)
        && earlier.iter().all(|then| then.membership(request.pg).as_ref() == Some(&now))
}
