//! A simulated cluster, whose OSDs report to a real `PgMap` what the OSD map implies.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use spirula_mgr_state::PgMap;
use spirula_ops::mgr::{Latency, OsdStats};
use spirula_ops::mon::Run;
use spirula_ops::{PgState, PgStats};
use spirula_osdmap::{Bucket, Epoch, Layout, Level, Osd, OsdId, OsdMap, Pool, PoolId, ShardId, Tree, Weight};

#[derive(Default)]
pub struct Cluster {
    pub map: OsdMap,
    /// OSDs that lack some objects of each of their PGs.
    pub recovering: BTreeSet<OsdId>,
    /// OSDs that send no report.
    pub silent: BTreeSet<OsdId>,
    pub strays: Vec<(OsdId, ShardId)>,
}

impl Cluster {
    /// Hosts are `host0` and so on, and OSDs are numbered host by host.
    pub fn new(zones: &[&str], hosts_per_zone: usize, osds_per_host: usize) -> Self {
        let mut map = OsdMap { epoch: Epoch(1), ..OsdMap::default() };
        let mut tree = Tree::default();
        let mut add = |name: &str, level, parent: Option<&str>| {
            let bucket = Bucket { id: -1, level, parent: parent.map(str::to_owned), flags: [].into() };
            tree.buckets.insert(name.to_owned(), bucket);
        };
        add(Tree::ROOT, Level::Root, None);
        for id in 0..zones.len() * hosts_per_zone * osds_per_host {
            let (host, zone) =
                (format!("host{}", id / osds_per_host), zones[id / osds_per_host / hosts_per_zone]);
            add(zone, Level::Zone, Some(Tree::ROOT));
            add(&host, Level::Host, Some(zone));
            let osd =
                Osd { host, up: true, crush_weight: Weight::ONE, reweight: Weight::ONE, ..Osd::default() };
            map.osds.insert(OsdId(id as u32), Arc::new(osd));
        }
        Self { map: OsdMap { tree: Arc::new(tree), ..map }, ..Self::default() }
    }

    pub fn with_pool(mut self, name: &str, layout: Layout, failure_domain: Level, pgs: u32) -> Self {
        let id = PoolId(self.map.pools.len() as u32 + 1);
        self.map
            .pools
            .insert(id, Arc::new(Pool { failure_domain, ..Pool::new(id, name, Epoch(1), layout, pgs) }));
        self
    }

    pub fn pg_map(&self) -> PgMap {
        let mut pg_map = PgMap::default();
        pg_map.take_map(Arc::new(self.map.clone()));
        let reporting = self.map.osds.iter().filter(|(id, osd)| osd.up && !self.silent.contains(id));
        let mut reports = BTreeMap::from_iter(reporting.map(|(id, osd)| (*id, self.empty_report(*id, osd))));
        for (pg, mapped) in pg_map.view(Duration::ZERO, Duration::MAX).pgs {
            let (pool, mapping) = (&self.map.pools[&pg.pool], mapped.mapping);
            let members = Vec::from_iter(pool.layout.members(&mapping.acting));
            let whole =
                Vec::from_iter(members.iter().copied().filter(|at| !self.recovering.contains(&at.osd)));
            let state = [
                if members.len() >= usize::from(pool.min_size) { PgState::Active } else { PgState::Peered },
                if whole.len() == pool.layout.size() { PgState::Clean } else { PgState::Degraded },
            ];
            for at in members {
                reports
                    .entry(at.osd)
                    .and_modify(|report| report.shards.push(ShardId { pg, shard: at.shard }));
            }
            if let Some(report) = mapping.primary.and_then(|primary| reports.get_mut(&primary.osd)) {
                let (epoch, state) = (self.map.epoch, state.into());
                report.pgs.push(PgStats { pg, epoch, state, mapping, whole, ..PgStats::default() });
            }
        }
        reports.into_values().for_each(|report| pg_map.take_report(Duration::ZERO, report));
        pg_map
    }

    fn empty_report(&self, id: OsdId, osd: &Osd) -> OsdStats {
        OsdStats {
            run: Run { osd: id, up_from: osd.up_from },
            shards: self.strays.iter().filter(|(at, _)| *at == id).map(|(_, shard)| *shard).collect(),
            pgs: Vec::new(),
            epoch: self.map.epoch,
            version: String::new(),
            total_bytes: 0,
            used_bytes: 0,
            available_bytes: 0,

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
}
