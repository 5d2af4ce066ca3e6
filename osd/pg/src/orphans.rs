//! Shards whose pool is not in the map. Absence alone erases nothing: the map may have lost the pool.

use spirula_osdmap::{PoolId, Release, ShardId};
use spirula_store::StoreError;

use crate::env::Env;
use crate::shard;

/// Whether there is a positive record that a pool which the current map lacks was deleted.
///
/// Until the cluster requires release 2 the maps list no deleted pools. The record is then the step from a map that
/// has the pool to one that does not.
pub(crate) fn was_deleted(env: &Env, pool: PoolId) -> bool {
    if env.map().requires(Release::V2) {
        env.map().deleted_pools.contains(pool)
    } else {
        env.maps.iter().any(|map| map.pool(pool).is_some())
    }
}

/// The shards that are kept, unopened, until a map records that their pool was deleted.
#[derive(Default)]
pub(crate) struct Orphans(Vec<ShardId>);

impl Orphans {
    pub fn keep(&mut self, env: &mut Env, id: ShardId) {
        let pool = id.pg.pool;
        if self.0.iter().all(|other| other.pg.pool != pool) {
            tracing::warn!(
                "keeping the shards of pool {pool}: the map lacks it, but does not record its deletion"
            );
        }
        env.count("orphan_kept");
        self.0.push(id);
    }

    pub fn erase_deleted(&mut self, env: &Env) -> Result<(), StoreError> {
        let mut deleted = self.0.extract_if(.., |id| env.map().deleted_pools.contains(id.pg.pool));
        deleted.try_for_each(|id| shard::destroy_orphan(&*env.store, id))
    }
}
