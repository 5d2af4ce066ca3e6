//! The cluster at one moment, as plain data.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use spirula_ops::mgr::OsdStats;
use spirula_ops::mon::{MgrMap, MonCondition, MonMap};
use spirula_ops::{PgState, PgStats, Usage};
use spirula_osdmap::{ClientId, Mapping, OsdId, OsdMap, PgId, PoolId};

#[derive(Clone, Debug, Default)]
pub struct ClusterView {
    pub map: Arc<OsdMap>,
    pub monitors: Monitors,
    pub mgrs: MgrMap,
    pub gateways: BTreeMap<ClientId, Gateway>,
    /// Every PG of the map.
    pub pgs: BTreeMap<PgId, Pg>,
    /// The last report of each OSD that is up, if it is recent.
    pub osds: BTreeMap<OsdId, Arc<OsdStats>>,
    /// The seconds by which the manager's clock is ahead of the leading monitor's.
    pub manager_skew: f64,
    /// The seconds by which each OSD's clock is ahead of the manager's.
    pub osd_skews: BTreeMap<OsdId, f64>,
    pub rates: Rates,
    /// The time until recovery ends at its present pace, or `None` while it makes no progress.
    pub time_left: Option<Duration>,
}

#[derive(Clone, Debug, Default)]
pub struct Monitors {
    pub addresses: MonMap,
    pub quorum: Vec<String>,
    pub leader: String,
    pub conditions: BTreeMap<String, MonCondition>,
}

impl Monitors {
    pub fn new(addresses: MonMap, quorum_status: &Value) -> Self {
        let text = |name: &Value| name.as_str().map(str::to_owned);
        Self {
            addresses,
            quorum: quorum_status["quorum_names"].as_array().into_iter().flatten().filter_map(text).collect(),
            leader: text(&quorum_status["quorum_leader_name"]).unwrap_or_default(),
            conditions: serde_json::from_value(quorum_status["conditions"].clone()).unwrap_or_default(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gateway {
    pub pool: String,
    pub url: String,
}

/// The fields have the names that `status` gives them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Rates {
    pub read_bytes_sec: u64,
    pub write_bytes_sec: u64,
    pub read_op_per_sec: u64,
    pub write_op_per_sec: u64,
    pub recovering_objects_per_sec: u64,
    pub recovering_bytes_per_sec: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Pg {
    /// The PG's OSDs according to the map, which is known even when there is no report.
    pub mapping: Mapping,
    /// `None` unless the present primary has lately reported on the present interval.
    pub stats: Option<PgStats>,
    /// The last usage that any primary reported, so that `df` does not drop to zero while a PG peers.
    pub usage: Usage,
}

impl Pg {
    pub fn state(&self) -> BTreeSet<PgState> {
        self.stats.as_ref().map_or_else(|| [PgState::Unknown].into(), |stats| stats.state.clone())
    }

    pub fn is(&self, state: PgState) -> bool {
        self.stats.as_ref().map_or(state == PgState::Unknown, |stats| stats.state.contains(&state))
    }
}

impl ClusterView {
    /// Makes a view from what the monitors alone can tell. Every PG in it is unknown.
    pub fn without_statistics(map: Arc<OsdMap>, monitors: Monitors, mgrs: MgrMap) -> Self {
        let placer = map.placer();
        let unknown = |pg| Some((pg, Pg { mapping: placer.mapping(pg)?, ..Pg::default() }));
        let pgs = map.pools.values().flat_map(|pool| pool.pgs()).filter_map(unknown).collect();
        Self { pgs, map: map.clone(), monitors, mgrs, ..Self::default() }
    }

    pub fn pgs_of(&self, pool: PoolId) -> impl Iterator<Item = (&PgId, &Pg)> {
        self.pgs.range(PgId { pool, seed: 0 }..=PgId { pool, seed: u32::MAX })
    }

    /// Adds up a figure over the PGs that are known.
    pub fn sum(&self, figure: impl Fn(&PgStats) -> u64) -> u64 {
        total(self.pgs.values().filter_map(|pg| pg.stats.as_ref()).map(figure))
    }

    /// How many shards of objects there should be.
    pub fn object_shards(&self) -> u64 {
        total(self.map.pools.values().map(|pool| {
            let usage = self.usage_of(pool.id);
            usage.objects.saturating_add(usage.clones).saturating_mul(pool.layout.size() as u64)
        }))
    }

    pub fn usage(&self) -> Usage {
        total_usage(self.pgs.values())
    }

    pub fn usage_of(&self, pool: PoolId) -> Usage {
        total_usage(self.pgs_of(pool).map(|(_, pg)| pg))
    }
}

fn total_usage<'a>(pgs: impl Iterator<Item = &'a Pg>) -> Usage {
    pgs.fold(Usage::default(), |sum, pg| Usage {
        objects: sum.objects.saturating_add(pg.usage.objects),
        clones: sum.clones.saturating_add(pg.usage.clones),
        bytes: sum.bytes.saturating_add(pg.usage.bytes),
    })
}

/// Adds up figures from reports. It saturates, so that no report can cause an overflow.
pub fn total(figures: impl IntoIterator<Item = u64>) -> u64 {
    figures.into_iter().fold(0, u64::saturating_add)
}

pub(crate) fn ratio(part: u64, whole: u64) -> f64 {
    if whole == 0 { 0.0 } else { part as f64 / whole as f64 }
}
