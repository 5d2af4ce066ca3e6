//! Silent damage, which passes every checksum and so is found only by scrubbing.

use std::time::Duration;

use bytes::Bytes;
use spirula_osdmap::{OsdId, PgId};
use spirula_pg::{Command, Scrub};
use spirula_store::{Change, Column, Store};

use crate::Sim;

const OF_OBJECTS: [Column; 3] = [Column::Objects, Column::Data, Column::Tables];

/// What an OSD stored of objects at one time.
pub struct Backup(OsdId, Vec<(Column, Vec<u8>, Bytes)>);

impl Sim {
    /// Flips a bit in each chosen value, and returns how many there were.
    pub fn rot(&self, osd: OsdId, column: Column, mut chosen: impl FnMut(&[u8]) -> bool) -> usize {
        let store = self.store(osd);
        let flip = |key: Vec<u8>| {
            let mut value = store.get(column, &key).ok()??.to_vec();
            *value.first_mut()? ^= 1;
            Some((column, Change::Put(key, value.into())))
        };
        let batch = Vec::from_iter(store.keys(column).into_iter().filter(|key| chosen(key)).filter_map(flip));
        let count = batch.len();
        self.tamper(osd, batch);
        count
    }

    /// Removes the OSD's copy of every object.
    pub fn lose_copies(&self, osd: OsdId) {
        let keys =
            |column| self.store(osd).keys(column).into_iter().map(move |key| (column, Change::Delete(key)));
        self.tamper(osd, OF_OBJECTS.into_iter().flat_map(keys).collect());
    }

    pub fn lose_rows(&self, osd: OsdId, column: Column, keys: Vec<Vec<u8>>) {
        self.tamper(osd, keys.into_iter().map(|key| (column, Change::Delete(key))).collect());
    }

    pub fn back_up(&self, osd: OsdId) -> Backup {
        let store = self.store(osd);
        let keys = OF_OBJECTS
            .into_iter()
            .flat_map(|column| store.keys(column).into_iter().map(move |key| (column, key)));
        let row =
            |(column, key): (Column, Vec<u8>)| Some((column, key.clone(), store.get(column, &key).ok()??));
        Backup(osd, keys.filter_map(row).collect())
    }

    /// Takes the OSD's copies back in time, while its log says that they are up to date.
    pub fn restore(&self, Backup(osd, rows): Backup) {
        self.lose_copies(osd);
        self.tamper(
            osd,
            rows.into_iter().map(|(column, key, value)| (column, Change::Put(key, value))).collect(),
        );
    }

    fn tamper(&self, osd: OsdId, batch: Vec<(Column, Change)>) {
        let store = self.store(osd);
        store.write(batch).and_then(|()| store.sync()).expect("memory cannot fail to write");
    }

    /// Scrubs every PG of the pool to its end, and returns how many objects are left inconsistent.
    #[track_caller]
    pub fn scrub(&mut self, scrub: Scrub) -> u64 {
        let pgs: Vec<PgId> = self.pool().pgs().collect();
        for pg in &pgs {
            let acting = self.map().mapping(*pg).expect("it exists").acting;
            let scrub =
                Scrub { distrust: scrub.distrust.filter(|osd| acting.contains(&Some(*osd))), ..scrub };
            self.instruct(*pg, Command::Scrub(scrub)).expect("it has a primary").expect("it is active");
        }
        self.settle().run_for(Duration::from_millis(500)).settle();
        pgs.iter().map(|pg| self.stats(*pg).expect("it is at rest").scrub.errors).sum()
    }

    /// The OSDs that count repairs.
    pub fn repaired(&self) -> Vec<OsdId> {
        let counting = self.services().filter(|service| service.workers.iter().any(|it| it.repairs() > 0));
        counting.map(|service| service.run.osd).collect()
    }
}
