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
    let could_have_seen = |wish: &&PgTemp| wish.epoch >= from.up_from && history.get(wish.epoch).is_some();
    let mut wanted: Vec<_> = wanted.iter().filter(could_have_seen).collect();
    wanted.sort_by_key(|wish| wish.epoch);
    let placer = map.placer();
    for wishes in wanted.chunk_by(|a, b| a.epoch == b.epoch) {
        let maps = history.since(wishes[0].epoch);
        let earlier = maps.clone().zip(maps.skip(1).chain([&map])).filter(|(old, new)| old.may_remap(new));
        let earlier: Vec<_> = earlier.map(|(old, _)| old.placer()).collect();
        for wish in wishes.iter().filter(|wish| is_current(wish, from.osd, &map, &placer, &earlier)) {
            let up = placer.mapping(wish.pg).map(|mapping| mapping.up);
            let acting =
                Some(&wish.acting).filter(|acting| !acting.is_empty() && up.as_ref() != Some(acting));
            if draft.map.pg_temp.get(&wish.pg) != acting {
                let pg_temp = Arc::make_mut(&mut draft.map_mut().pg_temp);
                match acting {
                    Some(acting) => pg_temp.insert(wish.pg, acting.clone()),
                    None => pg_temp.remove(&wish.pg),
                };
                raise_up_thru(draft, from.osd, wish.epoch);
            }
        }
    }
}

/// Whether a request is well-formed and comes from the primary of the interval that the PG is still in.
fn is_current(wish: &PgTemp, from: OsdId, map: &OsdMap, placer: &Placer, earlier: &[Placer]) -> bool {
    let Some(now) = placer.membership(wish.pg) else { return false };
    let can_serve =
        now.layout.can_act(&wish.acting) && wish.acting.iter().flatten().any(|osd| map.is_up(*osd));
    (wish.acting.is_empty() || can_serve)
        && now.mapping.primary.is_some_and(|primary| primary.osd == from)
        && earlier.iter().all(|then| then.membership(wish.pg).as_ref() == Some(&now))
}
