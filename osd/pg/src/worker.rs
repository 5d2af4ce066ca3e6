//! The PGs of one thread of an OSD.

use std::collections::BTreeMap;
use std::sync::Arc;

use spirula_ops::{Errno, Error, PgQuery, PgStats};
use spirula_osdmap::{Epoch, OsdMap, PgId, ShardId};
use spirula_store::StoreError;

use crate::{Command, Effect, Event, Now, Setup};

/// Not `Send`, because it owns coroutines. Any error from it is fatal to the OSD.
pub struct Worker {
    maps: Vec<Arc<OsdMap>>,
    counters: BTreeMap<&'static str, u64>,
}

impl Worker {
    /// `maps` runs without a gap from the monitors' oldest map to one in which this run of the OSD is up.
    /// Once a map shows that run down, the worker stops serving: drop it *before* booting again.
    pub fn start(_setup: Setup, maps: Vec<Arc<OsdMap>>, _now: Now) -> Result<Self, StoreError> {
        Ok(Self { maps, counters: BTreeMap::new() })
    }

    pub fn handle(&mut self, _now: Now, _event: Event) -> Result<(), StoreError> {
        Ok(())
    }

    /// Takes what the events so far have led to. Call it once after a batch of events: they then share one sync.
    pub fn effects(&mut self) -> Vec<Effect> {
        Vec::new()
    }

    /// Returns a sentence on what was done.
    pub fn command(&mut self, _now: Now, _pg: PgId, _command: Command) -> Result<String, Error> {
        Err(Error::new(Errno::EOPNOTSUPP, "not supported"))
    }

    pub fn epoch(&self) -> Epoch {
        self.maps.last().map_or(Epoch(0), |map| map.epoch)
    }

    /// One for each PG that this OSD is the primary of.
    pub fn stats(&self) -> Vec<PgStats> {
        Vec::new()
    }

    pub fn query(&self, _pg: PgId) -> Option<PgQuery> {
        None
    }

    /// Every shard that it stores, strays included.
    pub fn shards(&self) -> Vec<ShardId> {
        Vec::new()
    }

    /// How often each rare path has run.
    pub fn counters(&self) -> &BTreeMap<&'static str, u64> {
        &self.counters
    }
}
