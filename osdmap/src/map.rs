//! The OSDMap itself.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{
    ClientId, DeletedPools, Epoch, FullRatios, MapHash, Osd, OsdId, PgId, Pool, PoolId, RateLimit, Release,
    Timestamp, Tree,
};

/// An operator's switch, on the cluster, a bucket or an OSD.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Flag {
    NoOut,
    NoDown,
    NoBackfill,
    NoRecover,
    NoUp,
    NoScrub,
    NoDeepScrub,
}

impl Flag {
    pub const ALL: [Self; 7] = [
        Self::NoOut,
        Self::NoDown,
        Self::NoBackfill,
        Self::NoRecover,
        Self::NoUp,
        Self::NoScrub,
        Self::NoDeepScrub,
    ];
}

/// The cluster's map at one epoch. Successive maps share whatever did not change between them, since OSDs keep many.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct OsdMap {
    pub fsid: Uuid,
    pub epoch: Epoch,
    pub flags: BTreeSet<Flag>,
    /// No daemon of a release older than this may join. It is never lowered.
    pub required_release: Release,
    pub full_ratios: FullRatios,
    pub osds: BTreeMap<OsdId, Arc<Osd>>,
    pub tree: Arc<Tree>,
    pub pools: BTreeMap<PoolId, Arc<Pool>>,
    /// Acting sets that stand in while the up set is backfilled.
    pub pg_temp: Arc<BTreeMap<PgId, Vec<Option<OsdId>>>>,
    /// Fenced clients, and when the monitor will let each back in.
    pub blocklist: Arc<BTreeMap<ClientId, Timestamp>>,
    /// A hash that covers this epoch and all before it. Only maps that require [`Release::V2`] have one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hash: Option<MapHash>,
    /// Empty until the map requires [`Release::V2`].
    #[serde(default, skip_serializing_if = "DeletedPools::is_empty")]
    pub deleted_pools: Arc<DeletedPools>,
    /// The limits of keys, by name. Empty until the map requires [`Release::V2`].
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub key_qos: Arc<BTreeMap<String, RateLimit>>,
}

impl OsdMap {
    /// Whether every daemon runs at least this release, for good, so that its formats may be stored and sent.
    pub fn requires(&self, release: Release) -> bool {
        self.required_release >= release
    }

    /// Takes a pool out of the map, and records that OSDs may erase its data.
    pub fn delete_pool(&mut self, id: PoolId) {
        self.pools.remove(&id);
        if self.requires(Release::V2) {
            Arc::make_mut(&mut self.deleted_pools).insert(id);
        }
    }

    pub fn osd(&self, id: OsdId) -> Option<&Osd> {
        self.osds.get(&id).map(Arc::as_ref)
    }

    pub fn is_up(&self, id: OsdId) -> bool {
        self.osd(id).is_some_and(|osd| osd.up)
    }

    pub fn pool(&self, id: PoolId) -> Option<&Arc<Pool>> {
        self.pools.get(&id)
    }

    /// `None` if the PG does not exist.
    pub fn pool_of(&self, pg: PgId) -> Option<&Arc<Pool>> {
        self.pool(pg.pool).filter(|pool| pg.seed < pool.pg_num)
    }

    pub fn pool_named(&self, name: &str) -> Option<&Arc<Pool>> {
        self.pools.values().find(|pool| pool.name == name)
    }

    /// Whether placement can differ between two maps. It is cheap, so callers can skip most epochs.
    pub fn may_remap(&self, other: &Self) -> bool {
        let placed = |osd: &Osd| (osd.up, osd.up_from, osd.crush_weight, osd.reweight);
        let shaped = |pool: &Pool| (pool.id, pool.layout, pool.min_size, pool.pg_num, pool.failure_domain);
        self.tree != other.tree
            || self.pg_temp != other.pg_temp
            || !self.pools.values().map(|pool| shaped(pool)).eq(other.pools.values().map(|pool| shaped(pool)))
            || !(self.osds.iter().map(|(id, osd)| (id, &osd.host, placed(osd))))
                .eq(other.osds.iter().map(|(id, osd)| (id, &osd.host, placed(osd))))
    }
}
