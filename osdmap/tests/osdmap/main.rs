//! Tests of the map through its public interface, and the small clusters that they share.

mod fingerprints;
mod incrementals;
mod objects;
mod placement;

use std::sync::Arc;

use spirula_osdmap::{Bucket, Epoch, Layout, Level, Osd, OsdId, OsdMap, Pool, PoolId, Tree, Weight};

const POOL: PoolId = PoolId(1);

fn erasure(k: u8, m: u8) -> Layout {
    Layout::Erasure { k, m, stripe_unit: Layout::DEFAULT_STRIPE_UNIT }
}

/// OSDs of weight 1 dealt over hosts, with two hosts in a rack and two racks in a zone.
fn cluster(osds: u32, hosts: u32) -> OsdMap {
    let mut map = OsdMap { epoch: Epoch(1), ..OsdMap::default() };
    (0..osds).for_each(|id| add_osd(&mut map, id, id % hosts));
    map
}

fn add_osd(map: &mut OsdMap, id: u32, host: u32) {
    let names =
        [format!("host{host}"), format!("rack{}", host / 2), format!("zone{}", host / 4), Tree::ROOT.into()];
    for (at, (name, level)) in names.iter().zip(&Level::ALL[1..]).enumerate() {
        let bucket = Bucket { id: -1, level: *level, parent: names.get(at + 1).cloned(), flags: [].into() };
        Arc::make_mut(&mut map.tree).buckets.insert(name.clone(), bucket);
    }
    let (host, one) = (names[0].clone(), Weight::ONE);
    map.osds.insert(
        OsdId(id),
        Arc::new(Osd { up: true, host, crush_weight: one, reweight: one, ..Osd::default() }),
    );
}

fn osd(map: &mut OsdMap, id: u32) -> &mut Osd {
    Arc::make_mut(map.osds.get_mut(&OsdId(id)).unwrap())
}

fn with_pool(mut map: OsdMap, layout: Layout, failure_domain: Level, pg_num: u32) -> OsdMap {
    map.pools
        .insert(POOL, Arc::new(Pool { failure_domain, ..Pool::new(POOL, "data", Epoch(1), layout, pg_num) }));
    map
}
