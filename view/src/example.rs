//! A small healthy cluster for tests to start from: six OSDs on six hosts, and a 4+2 pool of eight PGs.

use std::sync::Arc;

use spirula_ops::mgr::{Latency, OsdStats};
use spirula_ops::mon::{Mgr, MgrMap, Run};
use spirula_ops::{PgState, PgStats, Usage};
use spirula_osdmap::{Bucket, Epoch, Layout, Level, Osd, OsdId, OsdMap, Pool, PoolId, Tree, Weight};

use crate::{ClusterView, Monitors, Pg};

pub fn map() -> Arc<OsdMap> {
    let mut map = OsdMap { epoch: Epoch(2), ..OsdMap::default() };
    let mut add_bucket = |name: &str, id, level, parent: Option<&str>| {
        let bucket = Bucket { id, level, parent: parent.map(str::to_owned), flags: [].into() };
        Arc::make_mut(&mut map.tree).buckets.insert(name.to_owned(), bucket);
    };
    add_bucket(Tree::ROOT, -1, Level::Root, None);
    for id in 0..6 {
        let host = format!("host{id}");
        add_bucket(&host, -2 - id as i32, Level::Host, Some(Tree::ROOT));
        let weighted = Osd { crush_weight: Weight::ONE, reweight: Weight::ONE, ..Osd::default() };
        map.osds.insert(OsdId(id), Arc::new(Osd { up: true, up_from: Epoch(1), host, ..weighted }));
    }
    let layout = Layout::Erasure { k: 4, m: 2, stripe_unit: 4096 };
    map.pools.insert(PoolId(1), Arc::new(Pool::new(PoolId(1), "data", Epoch(2), layout, 8)));
    Arc::new(map)
}

pub fn change(map: &OsdMap, edit: impl FnOnce(&mut OsdMap)) -> Arc<OsdMap> {
    let mut next = OsdMap { epoch: map.epoch.next(), ..map.clone() };
    edit(&mut next);
    Arc::new(next)
}

pub fn osd(map: &mut OsdMap, id: u32) -> &mut Osd {
    Arc::make_mut(map.osds.get_mut(&OsdId(id)).unwrap())
}

pub fn set_up(map: &mut OsdMap, id: u32, up: bool) {
    let epoch = map.epoch;
    let osd = osd(map, id);
    osd.up = up;
    *if up { &mut osd.up_from } else { &mut osd.down_at } = epoch;
}

pub fn clean_report(map: &OsdMap, id: u32) -> OsdStats {
    let osd = OsdId(id);
    let pgs = map.pools.values().flat_map(|pool| pool.pgs()).map(|pg| PgStats {
        pg,
        epoch: map.epoch,
        interval_start: map.epoch,
        state: [PgState::Active, PgState::Clean].into(),
        mapping: map.mapping(pg).unwrap(),
        usage: Some(Usage { objects: 10, clones: 0, bytes: 4000 }),
        ..PgStats::default()
    });
    OsdStats {
        run: Run { osd, up_from: map.osds[&osd].up_from },
        epoch: map.epoch,
        version: "1.0".to_owned(),
        total_bytes: 1 << 20,
        used_bytes: 1 << 18,
        available_bytes: 3 << 18,
        pgs: pgs.filter(|stats| stats.mapping.primary.unwrap().osd == osd).collect(),
        shards: Vec::new(),
        slow_requests: 0,
        repairs: 0,
        table_damage: None,
        read_latency: Latency::default(),
        write_latency: Latency::default(),
        reservations: serde_json::Value::Null,
        slow_peers: Vec::new(),
        clock: None,
    }
}

pub fn view() -> ClusterView {
    let mgrs = MgrMap { active: Some(Mgr::default()), ..MgrMap::default() };
    let mut view = ClusterView::without_statistics(map(), Monitors::default(), mgrs);
    for report in (0..6).map(|id| clean_report(&map(), id)) {
        for stats in &report.pgs {
            let (mapping, usage) = (stats.mapping.clone(), stats.usage.unwrap());
            view.pgs.insert(stats.pg, Pg { mapping, usage, stats: Some(stats.clone()) });
        }
        view.osds.insert(report.run.osd, Arc::new(report));
    }
    view
}
