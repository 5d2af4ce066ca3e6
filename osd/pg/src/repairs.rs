//! Counts the copies on this OSD that needed repair, until an operator clears the count.
//!
//! There is a key for each PG, so that no two workers share one. A key is kept after its PG has left the OSD.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use spirula_osdmap::PgId;
use spirula_store::{Change, Column, Store, StoreError};

use crate::Share;
use crate::format::{Format, RepairRow, decode, encode, repair_key};
use crate::shard::under;

const PREFIX: &[u8] = b"R";

#[derive(Default)]
pub(crate) struct Repairs(BTreeMap<PgId, u64>);

fn key(pg: PgId) -> Vec<u8> {
    [PREFIX, &repair_key(pg)].concat()
}

impl Repairs {
    pub fn load(store: &dyn Store, share: Share) -> Result<Self, StoreError> {
        let (range, mut counts) = (under(PREFIX), BTreeMap::new());
        store.scan(Column::Log, &range.start[..]..&range.end[..], &mut |_, value| {
            let row = decode::<RepairRow>(value).ok().filter(|row| share.owns(row.pg));
            counts.extend(row.map(|row| (row.pg, row.count)));
            ControlFlow::Continue(())
        })?;
        Ok(Self(counts))
    }

    pub fn total(&self) -> u64 {
        self.0.values().fold(0, |total, count| total.saturating_add(*count))
    }

    pub fn add(&mut self, store: &dyn Store, format: Format, pg: PgId) -> Result<(), StoreError> {
        let count = self.0.entry(pg).or_default();
        *count = count.saturating_add(1);
        let row = encode(format, &RepairRow { pg, count: *count });
        store.write(vec![(Column::Log, Change::Put(key(pg), row))])
    }

    pub fn clear(&mut self, store: &dyn Store) -> Result<(), StoreError> {
        let pgs = std::mem::take(&mut self.0).into_keys();
        store.write(pgs.map(|pg| (Column::Log, Change::Delete(key(pg)))).collect())
    }
}
