//! The shapes that a map and its pools may have.

use std::ops::RangeInclusive;

use crate::{BadMap, Layout, Level, OsdId, OsdMap, Pool, Weight};

impl OsdMap {
    /// Checks what the users of a map divide by, index with or loop over.
    pub fn validate(&self) -> Result<(), BadMap> {
        let invalid = |what| Err(BadMap::Invalid(what));
        if self.epoch.0 == u32::MAX {
            return invalid("it has no next epoch".to_owned());
        }
        if let Some((id, _)) = self.pools.iter().find(|(id, pool)| pool.id != **id || !pool.is_valid()) {
            return invalid(format!("pool {id} has an impossible shape"));
        }
        if let Some(id) = self.pools.keys().find(|id| self.deleted_pools.contains(**id)) {
            return invalid(format!("pool {id} exists, and is recorded as deleted"));
        }
        if let Some((id, _)) = self.osds.iter().find(|(_, osd)| osd.reweight > Weight::ONE) {
            return invalid(format!("{id} has a reweight above 1"));
        }
        for (name, bucket) in &self.tree.buckets {
            let is_above = |parent| self.tree.buckets.get(parent).is_some_and(|it| it.level > bucket.level);
            if bucket.level == Level::Osd || !bucket.parent.as_ref().is_none_or(is_above) {
                return invalid(format!("bucket {name:?} is out of place in the tree"));
            }
        }
        for (pg, acting) in self.pg_temp.iter() {
            if !self.pool_of(*pg).is_some_and(|pool| pool.layout.can_act(acting)) {
                return invalid(format!("the pg_temp of {pg} fits no PG"));
            }
        }
        Ok(())
    }
}

impl Pool {
    pub const MAX_PGS: u32 = 1 << 16;

    fn is_valid(&self) -> bool {
        self.layout.is_valid()
            && (1..=Self::MAX_PGS).contains(&self.pg_num)
            && (self.layout.k()..=self.layout.size()).contains(&self.min_size.into())
            && (-10..=10).contains(&self.recovery_priority)
            && self.snaps.live.keys().next_back().is_none_or(|newest| *newest <= self.snaps.seq)
    }
}

impl Layout {
    pub const K: RangeInclusive<u8> = 2..=16;
    pub const M: RangeInclusive<u8> = 1..=4;
    pub const COPIES: RangeInclusive<u8> = 1..=10;
    pub const MAX_STRIPE_UNIT: u32 = 4 << 20;

    fn is_valid(self) -> bool {
        match self {
            Self::Replicated { size } => Self::COPIES.contains(&size),
            Self::Erasure { k, m, stripe_unit } => {
                Self::K.contains(&k)
                    && Self::M.contains(&m)
                    && (1..=Self::MAX_STRIPE_UNIT).contains(&stripe_unit)
            }
        }
    }

    /// Whether a list has the shape of an acting set.
    pub fn can_act(self, acting: &[Option<OsdId>]) -> bool {
        if self.is_erasure() {
            return acting.len() == self.size();
        }
        let is_new = |(at, osd): (usize, &Option<_>)| osd.is_some() && !acting[..at].contains(osd);
        acting.len() <= usize::from(*Self::COPIES.end()) && acting.iter().enumerate().all(is_new)
    }
}
