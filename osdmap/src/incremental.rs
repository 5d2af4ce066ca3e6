//! The difference between one epoch and the next.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{
    BadMap, ClientId, DeletedPools, Epoch, Flag, FullRatios, MapHash, Osd, OsdId, OsdMap, OtherHistory, PgId,
    Pool, PoolId, RateLimit, Release, Timestamp, Tree,
};

/// New values by key. `None` removes one.
type Changes<K, V> = Vec<(K, Option<V>)>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Incremental {
    pub fsid: Uuid,
    /// The epoch that it leads to.
    pub epoch: Epoch,
    flags: BTreeSet<Flag>,
    pub required_release: Release,
    full_ratios: FullRatios,
    osds: Changes<OsdId, Arc<Osd>>,
    tree: Option<Arc<Tree>>,
    pools: Changes<PoolId, Arc<Pool>>,
    pg_temp: Changes<PgId, Vec<Option<OsdId>>>,
    blocklist: Changes<ClientId, Timestamp>,
    /// The hash of the map that this applies to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    previous_hash: Option<MapHash>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    hash: Option<MapHash>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    deleted_pools: Option<Arc<DeletedPools>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    key_qos: Changes<String, RateLimit>,
}

impl Incremental {
    pub fn between(old: &OsdMap, new: &OsdMap) -> Self {
        // The map is destructured so that the compiler reports a new field that is not handled here.
        let OsdMap {
            fsid,
            epoch,
            flags,
            required_release,
            full_ratios,
            osds,
            tree,
            pools,
            pg_temp,
            blocklist,
            hash,
            deleted_pools,
            key_qos,
        } = new;
        Self {
            fsid: *fsid,
            epoch: *epoch,
            flags: flags.clone(),
            required_release: *required_release,
            full_ratios: *full_ratios,
            osds: changes(&old.osds, osds),
            tree: (old.tree != *tree).then(|| tree.clone()),
            pools: changes(&old.pools, pools),
            pg_temp: changes(&old.pg_temp, pg_temp),
            blocklist: changes(&old.blocklist, blocklist),
            previous_hash: old.hash,
            hash: *hash,
            deleted_pools: (old.deleted_pools != *deleted_pools).then(|| deleted_pools.clone()),
            key_qos: changes(&old.key_qos, key_qos),
        }
    }
}

impl OsdMap {
    /// The next map. It shares with this one whatever did not change.
    pub fn apply(&self, incremental: &Incremental) -> Result<Self, BadMap> {
        if incremental.fsid != self.fsid {
            return Err(BadMap::OtherCluster { ours: self.fsid, theirs: incremental.fsid });
        }
        if self.epoch.0.checked_add(1) != Some(incremental.epoch.0) {
            return Err(BadMap::NotNext { have: self.epoch, got: incremental.epoch });
        }
        if incremental.previous_hash != self.hash {
            return Err(OtherHistory::Diverged(self.epoch).into());
        }
        let mut next = self.clone();
        next.hash = incremental.hash;
        next.epoch = incremental.epoch;
        next.flags.clone_from(&incremental.flags);
        next.required_release = incremental.required_release;
        next.full_ratios = incremental.full_ratios;
        patch(&mut next.osds, &incremental.osds);
        patch(&mut next.pools, &incremental.pools);
        if let Some(tree) = &incremental.tree {
            next.tree = tree.clone();
        }
        if let Some(deleted_pools) = &incremental.deleted_pools {
            next.deleted_pools = deleted_pools.clone();
        }
        if !incremental.pg_temp.is_empty() {
            patch(Arc::make_mut(&mut next.pg_temp), &incremental.pg_temp);
        }
        if !incremental.blocklist.is_empty() {
            patch(Arc::make_mut(&mut next.blocklist), &incremental.blocklist);
        }
        if !incremental.key_qos.is_empty() {
            patch(Arc::make_mut(&mut next.key_qos), &incremental.key_qos);
        }
        next.validate()?;
        Ok(next)
    }
}

fn changes<K: Ord + Clone, V: Eq + Clone>(old: &BTreeMap<K, V>, new: &BTreeMap<K, V>) -> Changes<K, V> {
    if std::ptr::eq(old, new) {
        return Vec::new();
    }
    let removed = old.keys().filter(|key| !new.contains_key(key)).map(|key| (key.clone(), None));
    let changed = new.iter().filter(|(key, value)| old.get(key) != Some(value));
    removed.chain(changed.map(|(key, value)| (key.clone(), Some(value.clone())))).collect()
}

fn patch<K: Ord + Clone, V: Clone>(map: &mut BTreeMap<K, V>, changes: &Changes<K, V>) {
    for (key, value) in changes {
        match value {
            Some(value) => map.insert(key.clone(), value.clone()),
            None => map.remove(key),
        };
    }
}
