//! The current map, and a cache of where it puts the PGs in use.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use spirula_osdmap::{Epoch, Membership, OsdId, OsdMap, PgId};

#[derive(Debug)]
pub(crate) struct Placements {
    map: Arc<OsdMap>,
    /// The blocklist has not changed since this epoch. It may be later than the last change.
    blocklist_epoch: Epoch,
    cache: BTreeMap<PgId, Option<Membership>>,
}

impl Placements {
    pub(crate) fn new(map: Arc<OsdMap>) -> Self {
        Self { blocklist_epoch: map.epoch, map, cache: BTreeMap::new() }
    }

    pub(crate) fn map(&self) -> &Arc<OsdMap> {
        &self.map
    }

    pub(crate) fn primary(&mut self, pg: PgId) -> Option<OsdId> {
        Some(self.membership(pg)?.mapping.primary?.osd)
    }

    pub(crate) fn blocklist_epoch(&self) -> Epoch {
        self.blocklist_epoch
    }

    pub(crate) fn membership(&mut self, pg: PgId) -> Option<&Membership> {
        match self.cache.entry(pg) {
            Entry::Occupied(known) => known.into_mut().as_ref(),
            Entry::Vacant(unknown) => unknown.insert(self.map.membership(pg)).as_ref(),
        }
    }

    /// Moves to a newer map, and returns those of the PGs in use that may have begun a new interval.
    pub(crate) fn advance(&mut self, map: Arc<OsdMap>, in_use: impl Iterator<Item = PgId>) -> BTreeSet<PgId> {
        // An interval can begin and end within the maps that were skipped, and leave no trace in this one.
        let skipped = map.epoch != self.map.epoch.next();
        if skipped || map.blocklist != self.map.blocklist {
            self.blocklist_epoch = map.epoch;
        }
        if !skipped && !map.may_remap(&self.map) {
            self.map = map;
            return BTreeSet::new();
        }
        let next = Self { blocklist_epoch: self.blocklist_epoch, ..Self::new(map) };
        let mut before = std::mem::replace(self, next);
        let mut changed: BTreeSet<PgId> = in_use.collect();
        changed.retain(|pg| skipped || before.membership(*pg) != self.membership(*pg));
        changed
    }
}
