//! Decides which old maps can go.

use std::collections::BTreeMap;

use spirula_osdmap::{Epoch, OsdMap, PgId};

use crate::draft::Draft;

#[derive(Default)]
pub(crate) struct Retention {
    /// The highest `last_epoch_clean` that each PG has reported in this leader's term.
    clean: BTreeMap<PgId, Epoch>,
}

impl Retention {
    pub fn note(&mut self, map: &OsdMap, reports: &[(PgId, Epoch)]) {
        for (pg, epoch) in reports {
            if *epoch <= map.epoch && map.pool_of(*pg).is_some() {
                let clean = self.clean.entry(*pg).or_default();
                *clean = (*epoch).max(*clean);
            }
        }
    }

    /// Drops the maps that no PG or OSD can still need. `slowest` is the oldest map that an OSD which is up may still
    /// be at.
    pub fn trim(&mut self, draft: &mut Draft, slowest: Option<Epoch>) {
        let (oldest, map) = (draft.base.maps().oldest().epoch, draft.base.map());
        let keep = u32::try_from(draft.options.min_epochs).unwrap_or(u32::MAX);
        // Trimming costs a proposal and wakes every subscriber, so it waits for a batch.
        let worthwhile = Epoch(oldest.0.saturating_add((keep / 10).max(1)));
        let mut floor = Epoch(map.epoch.next().0.saturating_sub(keep)).min(slowest.unwrap_or(map.epoch));
        for pg in map.pools.values().flat_map(|pool| pool.pgs()) {
            if floor < worthwhile {
                return;
            }
            floor = floor.min(self.clean.get(&pg).copied().unwrap_or_default());
        }
        if floor >= worthwhile {
            draft.trim_to = Some(floor);
            self.clean.retain(|pg, _| map.pool(pg.pool).is_some());
        }
    }
}
