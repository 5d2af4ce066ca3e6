//! Keeps the map's ratios, full OSDs and reached quotas in line with the options and the OSDs' beacons.

use std::collections::BTreeMap;

use spirula_ops::Usage;
use spirula_ops::mon::Beacon;
use spirula_osdmap::{FullRatios, Fullness, OsdId, PgId, Pool, PoolId};
use tracing::info;

use crate::draft::Draft;

#[derive(Default)]
pub(crate) struct SpaceTracker {
    /// What each PG holds, as last reported in this leader's term.
    usage: BTreeMap<PgId, Usage>,
}

impl SpaceTracker {
    /// Takes in the fullness and usage in a beacon. The caller has checked that its sender is up.
    pub fn note_beacon(&mut self, draft: &mut Draft, from: OsdId, beacon: &Beacon) {
        if draft.map.osd(from).is_some_and(|osd| osd.fullness != beacon.fullness) {
            info!("{from} is {} in epoch {}", beacon.fullness, draft.epoch());
            draft.osd_mut(from).fullness = beacon.fullness;
        }
        self.usage.extend(beacon.usage.iter().copied().filter(|(pg, _)| draft.map.pool_of(*pg).is_some()));
    }

    /// Updates the map's ratios and reached quotas. Call it after a round's requests, so that a new quota holds from
    /// the epoch that sets it.
    pub fn settle(&mut self, draft: &mut Draft) {
        let ratios = wanted_ratios(draft);
        if draft.map.full_ratios != ratios {
            draft.map_mut().full_ratios = ratios;
        }
        let map = draft.map.clone();
        if !map.pools.keys().eq(draft.base.map().pools.keys()) {
            self.usage.retain(|pg, _| map.pool(pg.pool).is_some());
        }
        for pool in map.pools.values().filter(|pool| pool.quota.is_set()) {
            let is_reached = self.has_reached_quota(pool);
            if is_reached != pool.quota.is_reached {
                info!("pool {:?} is {} its quota", pool.name, if is_reached { "at" } else { "below" });
                draft.pool_mut(pool.id).quota.is_reached = is_reached;
            }
        }
    }

    /// Some of the PGs can show that a quota is reached, but it takes all to show that it no longer is.
    fn has_reached_quota(&self, pool: &Pool) -> bool {
        let (usage, known) = self.usage_of(pool.id);
        pool.quota.is_reached_by(usage.bytes, usage.objects) || pool.quota.is_reached && known < pool.pg_num
    }

    /// Returns a pool's usage, and how many of its PGs have reported.
    pub fn usage_of(&self, pool: PoolId) -> (Usage, u32) {
        let (mut sum, mut known) = (Usage::default(), 0);
        for (_, usage) in self.usage.range(PgId { pool, seed: 0 }..=PgId { pool, seed: u32::MAX }) {
            sum.bytes = sum.bytes.saturating_add(usage.bytes);
            sum.objects = sum.objects.saturating_add(usage.objects);
            known += 1;
        }
        (sum, known)
    }
}

/// The ratios that the map should have. One that a command has set overrides the option.
fn wanted_ratios(draft: &Draft) -> FullRatios {
    let FullRatios { nearfull, backfillfull, full } = draft.options.full_ratios;
    let set = |level, option| draft.records.full_ratios.get(&level).copied().unwrap_or(option);
    FullRatios {
        nearfull: set(Fullness::Nearfull, nearfull),
        backfillfull: set(Fullness::Backfillfull, backfillfull),
        full: set(Fullness::Full, full),
    }
}
