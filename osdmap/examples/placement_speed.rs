//! Times the placement of 32,000 PGs of 4+2 on 1,000 OSDs in 100 hosts.

use std::sync::Arc;
use std::time::Instant;

use spirula_osdmap::{Epoch, Layout, Osd, OsdId, OsdMap, Pool, PoolId, Weight};

fn main() {
    let mut map = OsdMap::default();
    for id in 0..1000 {
        let (host, one) = (format!("host{}", id % 100), Weight::ONE);
        map.osds.insert(
            OsdId(id),
            Arc::new(Osd { up: true, host, crush_weight: one, reweight: one, ..Osd::default() }),
        );
    }
    let layout = Layout::Erasure { k: 4, m: 2, stripe_unit: Layout::DEFAULT_STRIPE_UNIT };
    let pool = Arc::new(Pool::new(PoolId(1), "data", Epoch(1), layout, 32_000));
    map.pools.insert(pool.id, pool.clone());

    let (began, placer) = (Instant::now(), map.placer());
    let shards =
        pool.pgs().filter_map(|pg| placer.mapping(pg)).flat_map(|mapping| mapping.up).flatten().count();
    println!("placed {shards} shards in {:.2?}", began.elapsed());
}
