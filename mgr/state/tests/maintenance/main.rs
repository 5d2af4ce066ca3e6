//! The decisions behind updates and drains, on simulated clusters.

mod cluster;
mod drains;
mod stopping;

use std::sync::Arc;
use std::time::Duration;

use spirula_osdmap::{Layout, Level, Osd, OsdId, PoolId, Weight};
use spirula_view::ClusterView;

use crate::cluster::Cluster;

const COPIES: Layout = Layout::Replicated { size: 3 };
const WIDE: Layout = Layout::Erasure { k: 4, m: 2, stripe_unit: 4096 };

/// Two OSDs on each of six hosts, and a 4+2 pool.
fn six_hosts() -> Cluster {
    Cluster::new(&["x"], 6, 2).with_pool("data", WIDE, Level::Host, 64)
}

impl Cluster {
    fn view(&self) -> ClusterView {
        self.pg_map().view(Duration::ZERO, Duration::MAX)
    }

    fn osd(&mut self, id: u32) -> &mut Osd {
        Arc::make_mut(self.map.osds.get_mut(&OsdId(id)).unwrap())
    }

    fn set_up(&mut self, ids: &[u32], up: bool) {
        self.map.epoch = self.map.epoch.next();
        for id in ids {
            let (epoch, osd) = (self.map.epoch, self.osd(*id));
            osd.up = up;
            *if up { &mut osd.up_from } else { &mut osd.down_at } = epoch;
        }
    }

    /// Marks OSDs out. The simulated cluster moves their data at once.
    fn mark_out(&mut self, ids: &[u32]) {
        ids.iter().for_each(|id| self.osd(*id).reweight = Weight::ZERO);
    }

    fn set_min_size(&mut self, min_size: u8) {
        Arc::make_mut(self.map.pools.get_mut(&PoolId(1)).unwrap()).min_size = min_size;
    }
}
