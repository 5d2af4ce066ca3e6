//! From a PG to its up set, acting set and primary, and what makes an interval.

use serde::{Deserialize, Serialize};

use crate::{Epoch, Layout, OsdId, OsdMap, PgId, PgShard, placement};

/// Erasure-coded sets have one position for each shard, and `None` is a hole. Replicated sets have no holes.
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

impl OsdMap {
    /// `None` if the PG does not exist.
    pub fn mapping(&self, pg: PgId) -> Option<Mapping> {
        let pool = self.pool(pg.pool).filter(|pool| pg.seed < pool.pg_num)?;
        let layout = pool.layout;
        let living = |set: &[Option<OsdId>]| -> Vec<Option<OsdId>> {
            let positions = set.iter().map(|osd| osd.filter(|osd| self.is_up(*osd)));
            positions.filter(|osd| layout.is_erasure() || osd.is_some()).take(layout.size()).collect()
        };
        let up = living(&placement::place(self, pool, pg));
        let temp =
            self.pg_temp.get(&pg).map(|temp| living(temp)).filter(|temp| temp.iter().any(Option::is_some));
        let acting = temp.unwrap_or_else(|| up.clone());
        let capable = layout.members(&acting).find(|member| layout.is_primary_capable(member.shard));
        let primary = capable.or_else(|| layout.members(&acting).next());
        Some(Mapping { up, acting, primary })
    }

    pub fn membership(&self, pg: PgId) -> Option<Membership> {
        let (pool, mapping) = (self.pool(pg.pool)?, self.mapping(pg)?);
        let osds = mapping.up.iter().chain(&mapping.acting).flatten();
        let boots = osds.filter_map(|osd| Some(self.osd(*osd)?.up_from)).collect();
        Some(Membership { mapping, layout: pool.layout, min_size: pool.min_size, boots })
    }
}
