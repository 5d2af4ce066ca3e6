//! The objects' records that a shard used last, decoded.

use std::collections::BTreeMap;
use std::sync::Arc;

use spirula_osdmap::ObjectId;

use crate::object_info::ObjectInfo;

/// The most that each half of the cache holds, besides the records of the batch that is being put together.
const RECORDS_IN_A_HALF: usize = 128;
/// A record counts as one more for each so many clones.
const CLONES_IN_A_RECORD: usize = 64;

type Record = Option<Arc<ObjectInfo>>;

/// A record that is in use never leaves, which matters because one with many clones is slow to decode.
#[derive(Default)]
pub(super) struct RecordCache {
    recent: BTreeMap<ObjectId, Record>,
    weight: usize,
    older: BTreeMap<ObjectId, Record>,
}

fn weight(record: &Record) -> usize {
    1 + record.as_ref().map_or(0, |record| record.clones.len() / CLONES_IN_A_RECORD)
}

impl RecordCache {
    pub fn get(&mut self, object: &ObjectId) -> Option<Record> {
        if let Some(record) = self.recent.get(object) {
            return Some(record.clone());
        }
        let record = self.older.remove(object)?;
        self.insert(object, record.clone());
        Some(record)
    }

    pub fn insert(&mut self, object: &ObjectId, record: Record) {
        self.weight += weight(&record);
        match self.recent.insert(object.clone(), record) {
            Some(replaced) => self.weight -= weight(&replaced),
            None => drop(self.older.remove(object)),
        }
    }

    pub fn remove(&mut self, object: &ObjectId) {
        self.weight -= self.recent.remove(object).as_ref().map_or(0, weight);
        self.older.remove(object);
    }

    /// The store must have every record that the cache has, or be about to get it.
    pub fn shrink(&mut self) {
        if self.weight > RECORDS_IN_A_HALF {
            (self.older, self.weight) = (std::mem::take(&mut self.recent), 0);
        }
    }
}
