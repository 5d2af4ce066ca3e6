//! From a PG to its up set, acting set and primary, and what makes an interval.

use std::cell::OnceCell;

use serde::{Deserialize, Serialize};

use crate::placement::Candidates;
use crate::{Epoch, Layout, Level, OsdId, OsdMap, PgId, PgShard};

/// The OSDs of one PG. Erasure-coded sets have one position for each shard, and `None` is a hole. Replicated sets have
/// no holes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mapping {
    /// Where placement wants the PG.
    pub up: Vec<Option<OsdId>>,
    /// Who serves it: `pg_temp` if there is one, else the up set.
    pub acting: Vec<Option<OsdId>>,
    /// The first primary-capable acting shard. Where none is acting, another shard stands in, to look
    /// for one and to report the PG's state.
    pub primary: Option<PgShard>,
}

/// A PG is in the same interval for as long as this stays equal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Membership {
    pub mapping: Mapping,
    pub layout: Layout,
    pub min_size: u8,
    /// `up_from` of each up and acting member, so that a restart ends the interval.
    boots: Vec<Epoch>,
}

impl Layout {
    /// The members of an up or acting set.
    pub fn members(self, set: &[Option<OsdId>]) -> impl Iterator<Item = PgShard> + Clone + use<'_> {
        let member = move |(at, osd): (usize, &Option<OsdId>)| {
            Some(PgShard { osd: (*osd)?, shard: self.shard_at(at) })
        };
        set.iter().enumerate().filter_map(member)
    }
}

/// Maps many PGs of one map, and walks its tree only once.
pub struct Placer<'a> {
    map: &'a OsdMap,
    by_level: [OnceCell<Candidates>; Level::ALL.len()],
}

impl Placer<'_> {
    /// The OSDs that placement chooses, whether up or down. `None` if the PG does not exist.
    pub fn chosen(&self, pg: PgId) -> Option<Vec<Option<OsdId>>> {
        let pool = self.map.pool_of(pg)?;
        let level = pool.failure_domain;
        let candidates = self.by_level[level as usize].get_or_init(|| Candidates::new(self.map, level));
        Some(candidates.place(pg, pool.layout))
    }

    /// `None` if the PG does not exist.
    pub fn mapping(&self, pg: PgId) -> Option<Mapping> {
        let layout = self.map.pool(pg.pool)?.layout;
        let living = |set: &[Option<OsdId>]| -> Vec<Option<OsdId>> {
            let positions = set.iter().map(|osd| osd.filter(|osd| self.map.is_up(*osd)));
            positions.filter(|osd| layout.is_erasure() || osd.is_some()).take(layout.size()).collect()
        };
        let up = living(&self.chosen(pg)?);
        let temp = self.map.pg_temp.get(&pg).map(|temp| living(temp));
        let acting = temp.filter(|temp| temp.iter().any(Option::is_some)).unwrap_or_else(|| up.clone());
        let capable = layout.members(&acting).find(|member| layout.is_primary_capable(member.shard));
        let primary = capable.or_else(|| layout.members(&acting).next());
        Some(Mapping { up, acting, primary })
    }

    pub fn membership(&self, pg: PgId) -> Option<Membership> {
        let (pool, mapping) = (self.map.pool(pg.pool)?, self.mapping(pg)?);
        let osds = mapping.up.iter().chain(&mapping.acting).flatten();
        let boots = osds.filter_map(|osd| Some(self.map.osd(*osd)?.up_from)).collect();
        Some(Membership { mapping, layout: pool.layout, min_size: pool.min_size, boots })
    }
}

impl OsdMap {
    pub fn placer(&self) -> Placer<'_> {
        Placer { map: self, by_level: Default::default() }
    }

    /// `None` if the PG does not exist. For many PGs, a [`Placer`] is faster.
    pub fn mapping(&self, pg: PgId) -> Option<Mapping> {
        self.placer().mapping(pg)
    }

    pub fn membership(&self, pg: PgId) -> Option<Membership> {
        self.placer().membership(pg)
    }
}
