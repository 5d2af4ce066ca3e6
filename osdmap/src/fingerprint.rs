//! Tells apart the histories of one cluster.
//!
//! Monitors that are restored from a backup give old epochs, pool ids and snapshot ids new meanings. An OSD that
//! followed them would erase data, or serve it under the wrong name. Epoch numbers alone do not show this.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3Default;

use crate::{Epoch, Incremental, MapHash, OsdMap, Release, Timestamp};

/// Names one map of one history.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint {
    pub epoch: Epoch,
    pub hash: MapHash,
    /// Whether the hash is the map's own, which monitors keep for ever. Otherwise it was computed from the contents of
    /// a map that has none, and monitors can check it only if they have not dropped that map.
    pub is_chained: bool,
}

/// The monitors' maps do not continue those that a daemon or a client has followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum OtherHistory {
    #[error(
        "it has seen epoch {seen}, but the monitors are at {newest}, so they have lost their data; \
         start them on their own data folders"
    )]
    Behind { seen: Epoch, newest: Epoch },
    #[error(
        "the monitors have another history than the one that it followed to epoch {0}; if they were restored \
         from a backup, they have lost their data: start them on their own data folders"
    )]
    Diverged(Epoch),
}

impl Fingerprint {
    /// Fails if this map by itself shows that it is of another history.
    pub fn check(self, map: &OsdMap) -> Result<(), OtherHistory> {
        let differs = map.epoch == self.epoch && map.fingerprint() != self;
        let left_the_chain = map.epoch > self.epoch && self.is_chained && map.hash.is_none();
        if differs || left_the_chain { Err(OtherHistory::Diverged(self.epoch)) } else { Ok(()) }
    }
}

impl OsdMap {
    pub fn fingerprint(&self) -> Fingerprint {
        let hash = self.hash.unwrap_or_else(|| self.hash_of_contents());
        Fingerprint { epoch: self.epoch, hash, is_chained: self.hash.is_some() }
    }

    /// Gives a new map its hash, if it is to have one.
    ///
    /// Only the leading monitor calls this, once. The result travels in the map and nobody computes it again, so
    /// it does not matter how another release encodes the map. The time keeps a restored monitor that is given the
    /// same commands again from arriving at the same hashes.
    pub fn chain_to(&mut self, previous: &Self, now: Timestamp) {
        if self.requires(Release::V2) {
            let mut hasher = Xxh3Default::new();
            hasher.update(&previous.fingerprint().hash.0.to_le_bytes());
            hasher.update(&now.0.to_le_bytes());
            hasher.update(&Incremental::between(previous, self).encode());
            self.hash = Some(MapHash(hasher.digest()));
        }
    }

    /// OSDs store the result, so this must never change. It reads only fields that release 1 has, since a monitor
    /// of that release drops any other.
    fn hash_of_contents(&self) -> MapHash {
        let mut hasher = Xxh3Default::new();
        let mut add =
            |numbers: &[u64]| numbers.iter().for_each(|number| hasher.update(&number.to_le_bytes()));
        let counts = [self.osds.len(), self.pools.len(), self.pg_temp.len(), self.blocklist.len()];
        add(&counts.map(|count| count as u64));
        for (id, osd) in &self.osds {
            let (high, low) = osd.uuid.as_u64_pair();
            add(&[id.0.into(), high, low, osd.up.into(), osd.is_in().into()]);
            add(&[osd.created_at, osd.up_from, osd.up_thru, osd.down_at, osd.lost_at].map(|it| it.0.into()));
        }
        for pool in self.pools.values() {
            add(&[pool.id.0.into(), pool.created.0.into(), pool.pg_num.into(), pool.layout.size() as u64]);
            add(&[
                pool.snaps.seq.0,
                pool.snaps.live.len() as u64,
                xxhash_rust::xxh3::xxh3_64(pool.name.as_bytes()),
            ]);
            pool.snaps.live.keys().for_each(|snap| add(&[snap.0]));
        }
        MapHash(hasher.digest())
    }
}
