//! The maps that a worker keeps, and the intervals of a PG that they show.

use std::collections::VecDeque;
use std::sync::Arc;

use spirula_osdmap::{Epoch, Membership, OsdMap, PgId, PgShard};

/// A run of epochs in which a PG's members stayed the same.
#[derive(Clone, Debug)]
pub(crate) struct Interval {
    pub first: Epoch,
    pub last: Epoch,
    pub members: Membership,
    /// The primary's `up_thru` in the last epoch.
    pub up_thru: Epoch,
    /// Whether it may have begun before the oldest map that is kept, in which case `first` is later than its start.
    pub truncated: bool,
}

impl Interval {
    pub fn acting(&self) -> impl Iterator<Item = PgShard> {
        self.members.layout.members(&self.members.mapping.acting)
    }

    /// Up and acting members, some perhaps twice.
    pub fn everyone(&self) -> impl Iterator<Item = PgShard> {
        self.acting().chain(self.members.layout.members(&self.members.mapping.up))
    }

    pub fn reaches_min_size(&self) -> bool {
        self.acting().count() >= self.members.layout.k().max(self.members.min_size.into())
    }

    /// Whether a client could have had a write acknowledged, or a read served, during this interval.
    pub fn may_have_written(&self) -> bool {
        self.reaches_min_size() && (self.truncated || self.up_thru >= self.first)
    }
}

/// Consecutive maps, oldest first and never none. Each comes with whether it may have moved any PG.
pub(crate) struct MapHistory(VecDeque<(Arc<OsdMap>, bool)>);

impl MapHistory {
    pub fn new(first: Arc<OsdMap>) -> Self {
        Self([(first, true)].into())
    }

    pub fn current(&self) -> &Arc<OsdMap> {
        &self.0[self.0.len() - 1].0
    }

    pub fn iter(&self) -> impl Iterator<Item = &OsdMap> {
        self.0.iter().map(|(map, _)| &**map)
    }

    /// Returns whether the map may have moved any PG.
    pub fn push(&mut self, map: Arc<OsdMap>) -> bool {
        assert_eq!(map.epoch, self.current().epoch.next(), "a worker must see every epoch");
        let remaps = map.may_remap(self.current());
        self.0.push_back((map, remaps));
        remaps
    }

    pub fn trim(&mut self, oldest: Epoch) {
        if oldest <= self.current().epoch {
            self.0.retain(|(map, _)| map.epoch >= oldest);
        }
    }

    /// A PG's intervals, from the current one backwards.
    pub fn intervals(&self, pg: PgId) -> impl Iterator<Item = Interval> {
        let mut end = self.0.len();
        std::iter::from_fn(move || {
            let last = &self.0.get(end.checked_sub(1)?)?.0;
            let members = last.membership(pg)?;
            let mut start = end - 1;
            while start > 0
                && (!self.0[start].1 || self.0[start - 1].0.membership(pg).as_ref() == Some(&members))
            {
                start -= 1;
            }
            end = start;
            let first = self.0[start].0.epoch;
            let up_thru = members
                .mapping
                .primary
                .and_then(|primary| last.osd(primary.osd))
                .map_or(Epoch(0), |osd| osd.up_thru);
            let truncated = start == 0 && last.pool(pg.pool).is_some_and(|pool| pool.created < first);
            Some(Interval { first, last: last.epoch, members, up_thru, truncated })
        })
    }
}
