//! The answers about space: `df` and `osd df`.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use spirula_ops::mgr::OsdStats;
use spirula_osdmap::{Layout, OsdId, Pool};

use crate::ClusterView;
use crate::view::{ratio, total};

/// The capacity of some OSDs, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    pub total: u64,
    pub used: u64,
    pub available: u64,
}

impl Space {
    pub fn of<'a>(osds: impl Iterator<Item = &'a OsdStats> + Clone) -> Self {
        let sum = |figure: fn(&OsdStats) -> u64| total(osds.clone().map(figure));
        Self {
            total: sum(|osd| osd.total_bytes),
            used: sum(|osd| osd.used_bytes),
            available: sum(|osd| osd.available_bytes),
        }
    }

    /// The fraction that is not available. This can exceed `used / total`, since other files on an OSD's file system
    /// fill it too.
    pub fn fullness(self) -> f64 {
        ratio(self.total.saturating_sub(self.available), self.total)
    }
}

/// Raw bytes for each byte stored.
fn overhead(layout: Layout) -> f64 {
    layout.size() as f64 / layout.k() as f64
}

impl ClusterView {
    /// The capacity of the OSDs that are in and have reported lately.
    pub fn space(&self) -> Space {
        let counted = self.osds.iter().filter(|(id, _)| self.map.osd(**id).is_some_and(|osd| osd.is_in()));
        Space::of(counted.map(|(_, stats)| &**stats))
    }

    pub fn space_of(&self, osd: OsdId) -> Space {
        Space::of(self.osds.get(&osd).map(|stats| &**stats).into_iter())
    }

    /// What a pool can take before its first OSD is full, if new data spreads evenly over its PGs.
    pub fn max_avail(&self, pool: &Pool) -> u64 {
        let shards = shards_by_osd(self.pgs_of(pool.id).map(|(_, pg)| &pg.mapping.up));
        let whole_shards = f64::from(pool.pg_num) * pool.layout.k() as f64;
        let available = |(osd, count): (&OsdId, &u64)| {
            let OsdStats { total_bytes, available_bytes, .. } = **self.osds.get(osd)?;
            let kept = total_bytes - self.map.full_ratios.full.of(total_bytes);
            Some((available_bytes.saturating_sub(kept) as f64 * whole_shards / *count as f64) as u64)
        };
        shards.iter().filter_map(available).min().unwrap_or(0)
    }

    /// How many PGs each OSD acts for.
    pub fn pgs_by_osd(&self) -> BTreeMap<OsdId, u64> {
        shards_by_osd(self.pgs.values().map(|pg| &pg.mapping.acting))
    }

    pub(crate) fn df(&self) -> Value {
        let space = self.space();
        let pools = self.map.pools.values().map(|pool| {
            let (usage, available) = (self.usage_of(pool.id), self.max_avail(pool));
            let raw = (usage.bytes as f64 * overhead(pool.layout)) as u64;
            json!({"name": pool.name, "id": pool.id, "pg_num": pool.pg_num, "stats": {
                "stored": usage.bytes,
                "objects": usage.objects,
                "clones": usage.clones,
                "copies": usage.objects.saturating_mul(pool.layout.size() as u64),
                "kb_used": raw.div_ceil(1024),
                "bytes_used": raw,
                "percent_used": ratio(usage.bytes, usage.bytes.saturating_add(available)),
                "max_avail": available,
                "quota_bytes": pool.quota.max_bytes,
                "quota_objects": pool.quota.max_objects,
                "rd": self.sum_in(pool, |pg| pg.io.reads),
                "rd_bytes": self.sum_in(pool, |pg| pg.io.read_bytes),
                "wr": self.sum_in(pool, |pg| pg.io.writes),
                "wr_bytes": self.sum_in(pool, |pg| pg.io.write_bytes),
                "degraded": self.sum_in(pool, |pg| pg.degraded),
                "unfound": self.sum_in(pool, |pg| pg.unfound),
            }})
        });
        json!({
            "stats": {
                "total_bytes": space.total,
                "total_avail_bytes": space.available,
                "total_used_bytes": space.used,
                "total_used_raw_bytes": space.used,
                "total_used_raw_ratio": space.fullness(),
                "num_osds": self.map.osds.len(),
            },
            "pools": pools.collect::<Vec<_>>(),
        })
    }

    fn sum_in(&self, pool: &Pool, figure: fn(&spirula_ops::PgStats) -> u64) -> u64 {
        total(self.pgs_of(pool.id).filter_map(|(_, pg)| pg.stats.as_ref()).map(figure))
    }

    pub(crate) fn osd_df(&self) -> Value {
        let (whole, pgs) = (self.space(), self.pgs_by_osd());
        let average = whole.fullness();
        let nodes = self.map.osds.iter().map(|(id, osd)| {
            let space = self.space_of(*id);
            json!({
                "id": id,
                "name": id.to_string(),
                "type": "osd",
                "host": osd.host,
                "crush_weight": osd.crush_weight.as_f64(),
                "reweight": osd.reweight.as_f64(),
                "kb": space.total >> 10,
                "kb_used": space.used >> 10,
                "kb_avail": space.available >> 10,
                "utilization": space.fullness() * 100.0,
                "var": if average > 0.0 { space.fullness() / average } else { 1.0 },
                "pgs": pgs.get(id).unwrap_or(&0),
                "shards_stored": self.osds.get(id).map(|stats| stats.shards.len()),
                "status": if osd.up { "up" } else { "down" },
            })
        });
        json!({"nodes": nodes.collect::<Vec<_>>(), "stray": [], "summary": {
            "total_kb": whole.total >> 10,
            "total_kb_used": whole.used >> 10,
            "total_kb_avail": whole.available >> 10,
            "average_utilization": average * 100.0,
        }})
    }
}

fn shards_by_osd<'a>(sets: impl Iterator<Item = &'a Vec<Option<OsdId>>>) -> BTreeMap<OsdId, u64> {
    let mut counts = BTreeMap::new();
    for osd in sets.flatten().flatten() {
        *counts.entry(*osd).or_insert(0) += 1;
    }
    counts
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::example::view;

    #[test]
    fn a_pool_has_room_until_its_fullest_osd_has_none() {
        let mut view = view();
        let fullest = Arc::make_mut(view.osds.get_mut(&OsdId(3)).unwrap());
        (fullest.total_bytes, fullest.available_bytes) = (100_000, 6000);
        let stats = &view.df()["pools"][0]["stats"];
        assert_eq!([&stats["stored"], &stats["bytes_used"], &stats["max_avail"]], [32_000, 48_000, 4000]);
    }
}
