//! Maps as bytes: MessagePack with named fields, so that a later release can add some.

use std::ops::RangeInclusive;

use serde::Serialize;
use uuid::Uuid;

use crate::{Epoch, Incremental, Layout, Level, OsdId, OsdMap, Pool, Weight};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadMap {
    #[error("the bytes are not an encoded map: {0}")]
    Malformed(String),
    #[error("the map is not valid: {0}")]
    Invalid(String),
    #[error("the map is of cluster {theirs}, not of {ours}")]
    OtherCluster { ours: Uuid, theirs: Uuid },
    #[error("epoch {got} does not follow epoch {have}")]
    NotNext { have: Epoch, got: Epoch },
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    rmp_serde::to_vec_named(value).expect("maps hold nothing that MessagePack lacks")
}

impl Incremental {
    pub fn encode(&self) -> Vec<u8> {
        encode(self)
    }

    /// Its contents are checked when it is applied.
    pub fn decode(bytes: &[u8]) -> Result<Self, BadMap> {
        rmp_serde::from_slice(bytes).map_err(|error| BadMap::Malformed(error.to_string()))
    }
}

impl OsdMap {
    pub fn encode(&self) -> Vec<u8> {
        encode(self)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, BadMap> {
        let map: Self = rmp_serde::from_slice(bytes).map_err(|error| BadMap::Malformed(error.to_string()))?;
        map.validate()?;
        Ok(map)
    }

    /// Checks what the users of a map divide by, index with or loop over.
    pub fn validate(&self) -> Result<(), BadMap> {
        let invalid = |what| Err(BadMap::Invalid(what));
        if self.epoch.0 == u32::MAX {
            return invalid("it has no next epoch".to_owned());
        }
        if let Some((id, _)) = self.pools.iter().find(|(id, pool)| pool.id != **id || !pool.is_valid()) {
            return invalid(format!("pool {id} has an impossible shape"));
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
            let pool = self.pool(pg.pool).filter(|pool| pg.seed < pool.pg_num);
            if !pool.is_some_and(|pool| pool.layout.can_act(acting)) {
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
