//! The maps that the monitors keep: an unbroken run of epochs that is never empty, and the hashes of older ones.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use spirula_osdmap::{BadMap, Epoch, Fingerprint, Incremental, MapHash, OsdMap, OtherHistory, Release};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct History {
    maps: VecDeque<Arc<OsdMap>>,
    /// The hashes of the epochs just before the oldest map: of every map that was dropped since the cluster has
    /// required [`Release::V2`]. It is empty until then, since a monitor of release 1 would lose them.
    dropped: Vec<MapHash>,
}

impl History {
    pub(crate) fn new(first: Arc<OsdMap>) -> Self {
        Self { maps: [first].into(), dropped: Vec::new() }
    }

    pub fn oldest(&self) -> &Arc<OsdMap> {
        &self.maps[0]
    }

    pub fn newest(&self) -> &Arc<OsdMap> {
        &self.maps[self.maps.len() - 1]
    }

    pub fn get(&self, epoch: Epoch) -> Option<&Arc<OsdMap>> {
        self.maps.get(epoch.0.checked_sub(self.oldest().epoch.0)? as usize)
    }

    /// The kept maps of this epoch and later ones.
    pub fn since(&self, epoch: Epoch) -> impl Iterator<Item = &Arc<OsdMap>> + Clone {
        self.maps.range((epoch.0.saturating_sub(self.oldest().epoch.0) as usize).min(self.maps.len())..)
    }

    /// Fails unless these maps continue the one that a daemon or a client has followed.
    pub fn check(&self, followed: Fingerprint) -> Result<(), OtherHistory> {
        let (epoch, newest) = (followed.epoch, self.newest().epoch);
        if epoch > newest {
            return Err(OtherHistory::Behind { seen: epoch, newest });
        }
        match self.hash_of(epoch) {
            Some(hash) if hash == followed.hash => Ok(()),
            // Nothing is known of a map that was dropped before hashes were kept.
            None if !followed.is_chained => Ok(()),
            _ => Err(OtherHistory::Diverged(epoch)),
        }
    }

    fn hash_of(&self, epoch: Epoch) -> Option<MapHash> {
        if let Some(map) = self.get(epoch) {
            return Some(map.fingerprint().hash);
        }
        let age = self.oldest().epoch.0.checked_sub(epoch.0)? as usize;
        self.dropped.get(self.dropped.len().checked_sub(age)?).copied()
    }

    pub(crate) fn push(&mut self, incremental: &Incremental) -> Result<(), BadMap> {
        self.maps.push_back(Arc::new(self.newest().apply(incremental)?));
        Ok(())
    }

    pub(crate) fn drop_before(&mut self, epoch: Epoch) {
        while self.maps.len() > 1 && self.oldest().epoch < epoch {
            if self.newest().requires(Release::V2) {
                self.dropped.push(self.oldest().fingerprint().hash);
            }
            self.maps.pop_front();
        }
    }
}

/// The stored form of a history: the oldest map and incrementals. Whole maps would be many times larger, and once
/// loaded would share no memory.
#[derive(Serialize, Deserialize)]
struct Stored<'a> {
    oldest: Arc<OsdMap>,
    steps: Vec<Incremental>,
    #[serde(default, skip_serializing_if = "<[_]>::is_empty")]
    dropped: Cow<'a, [MapHash]>,
}

impl Serialize for History {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let pairs = self.maps.iter().zip(self.maps.iter().skip(1));
        let steps = pairs.map(|(old, new)| Incremental::between(old, new)).collect();
        Stored { oldest: self.oldest().clone(), steps, dropped: Cow::Borrowed(&self.dropped) }
            .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for History {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Stored { oldest, steps, dropped } = Stored::deserialize(deserializer)?;
        oldest.validate().map_err(D::Error::custom)?;
        let mut history = Self { dropped: dropped.into_owned(), ..Self::new(oldest) };
        steps.iter().try_for_each(|step| history.push(step)).map_err(D::Error::custom)?;
        Ok(history)
    }
}
