//! The maps that the monitors keep: an unbroken run of epochs that is never empty.

use std::collections::VecDeque;
use std::sync::Arc;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use spirula_osdmap::{BadMap, Epoch, Incremental, OsdMap};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct History {
    maps: VecDeque<Arc<OsdMap>>,
}

impl History {
    pub(crate) fn new(first: Arc<OsdMap>) -> Self {
        Self { maps: [first].into() }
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

    pub(crate) fn push(&mut self, incremental: &Incremental) -> Result<(), BadMap> {
        self.maps.push_back(Arc::new(self.newest().apply(incremental)?));
        Ok(())
    }

    pub(crate) fn drop_before(&mut self, epoch: Epoch) {
        while self.maps.len() > 1 && self.oldest().epoch < epoch {
            self.maps.pop_front();
        }
    }
}

/// Whole maps would be many times larger, and would come back sharing nothing.
#[derive(Serialize, Deserialize)]
struct Stored {
    oldest: Arc<OsdMap>,
    steps: Vec<Incremental>,
}

impl Serialize for History {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let pairs = self.maps.iter().zip(self.maps.iter().skip(1));
        let steps = pairs.map(|(old, new)| Incremental::between(old, new)).collect();
        Stored { oldest: self.oldest().clone(), steps }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for History {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Stored { oldest, steps } = Stored::deserialize(deserializer)?;
        oldest.validate().map_err(D::Error::custom)?;
        let mut history = Self::new(oldest);
        steps.iter().try_for_each(|step| history.push(step)).map_err(D::Error::custom)?;
        Ok(history)
    }
}
