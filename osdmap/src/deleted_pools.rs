//! The record of deleted pools. An OSD erases a pool's data only if the pool is listed here.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::PoolId;

/// The first and the last id of each range of deleted pools. Only a pool that exists can separate two ranges, so their
/// number is bounded.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct DeletedPools(BTreeMap<PoolId, PoolId>);

impl DeletedPools {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, id: PoolId) -> bool {
        self.0.range(..=id).next_back().is_some_and(|(_, last)| id <= *last)
    }

    pub fn insert(&mut self, id: PoolId) {
        if self.contains(id) {
            return;
        }
        let before = self.0.range(..id).next_back().filter(|(_, last)| last.0 + 1 == id.0);
        let first = before.map_or(id, |(first, _)| *first);
        let after = id.0.checked_add(1).and_then(|next| self.0.remove(&PoolId(next)));
        self.0.insert(first, after.unwrap_or(id));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neighbouring_ids_share_a_range_and_no_other_id_is_in_it() {
        let mut deleted = DeletedPools::default();
        [5, 2, 3, 7, 6, 3, u32::MAX].into_iter().for_each(|id| deleted.insert(PoolId(id)));
        assert!((0..10).filter(|id| deleted.contains(PoolId(*id))).eq([2, 3, 5, 6, 7]));
        assert_eq!(deleted.0.len(), 3);
    }
}
