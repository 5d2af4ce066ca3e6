//! Chooses a PG's OSDs by rendezvous hashing.

use xxhash_rust::xxh3::xxh3_64;

use crate::{Level, OsdId, OsdMap, PgId, Pool};

/// One OSD for each position, whether up or down, no two in the same failure domain.
pub(crate) fn place(map: &OsdMap, pool: &Pool, pg: PgId) -> Vec<Option<OsdId>> {
    let mut bids = Vec::new();
    for (id, osd) in map.osds.iter().filter(|(_, osd)| osd.is_in()) {
        for position in 0..pool.layout.size() {
            let input = [pg.pool.0, pg.seed, id.0, position as u32].map(u32::to_le_bytes);
            bids.push((xxh3_64(input.as_flattened()), position, *id, &osd.host));
        }
    }
    bids.sort_unstable();
    let mut chosen = vec![None; pool.layout.size()];
    let mut hosts = Vec::new();
    for (_, position, id, host) in bids {
        let apart = pool.failure_domain == Level::Osd || !hosts.contains(&host);
        if chosen[position].is_none() && !chosen.contains(&Some(id)) && apart {
            chosen[position] = Some(id);
            hosts.push(host);
        }
    }
    chosen
}
