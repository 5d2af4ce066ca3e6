//! Which objects have a clone that each snapshot reads, as in Ceph's `SnapMapper`.
//!
//! The rows change in the same batch as the record that they describe, so they follow it through undo, recovery and
//! salvage. A clone has a row for each of its live snapshots, and at least one row until it is trimmed.

use std::collections::BTreeSet;

use bytes::Bytes;
use spirula_osdmap::{ObjectId, SnapId};
use spirula_store::{Change, Column, StoreError};

use super::disk::Disk;
use super::{Section, object_in, under};
use crate::format::Format;
use crate::object_info::{CloneBody, ObjectInfo};

/// The key of a row within its section.
pub(crate) fn snap_key(snap: SnapId, object: &[u8]) -> Vec<u8> {
    [&snap.0.to_be_bytes()[..], object].concat()
}

pub(crate) fn parse_snap_key(key: &[u8]) -> Result<(SnapId, ObjectId), StoreError> {
    let (snap, object) = key.split_first_chunk().unwrap_or((&[0; 8], &[]));
    Ok((SnapId(u64::from_be_bytes(*snap)), object_in(object)?))
}

fn clones(record: Option<&ObjectInfo>) -> &[CloneBody] {
    record.map_or(&[], |record| &record.clones)
}

impl Disk {
    /// Call it before an object's record is replaced by `after`.
    pub(super) fn index_clones(&mut self, object: &ObjectId, had_clones: bool, after: Option<&ObjectInfo>) {
        if self.format < Format::V2 || !self.is_primary_capable() || !had_clones && clones(after).is_empty() {
            return;
        }
        let before = self.record(object).unwrap_or_default();
        if before.is_none() && had_clones {
            self.unlist_lost_record(object);
        }
        // Nearly every write keeps the clones that there are, and this is all that it pays.
        let (old, new) = (clones(before.as_deref()), clones(after));
        let same = old.iter().zip(new).take_while(|(old, new)| old.snaps == new.snaps).count();
        let snaps = |clones: &[CloneBody]| BTreeSet::from_iter(clones.iter().flat_map(|it| it.snaps.clone()));
        let (old, new) = (snaps(&old[same..]), snaps(&new[same..]));
        old.difference(&new).for_each(|snap| self.unlist_from_snapshot(*snap, object));
        new.difference(&old).for_each(|snap| self.list_in_snapshot(*snap, object));
    }

    /// Only a search finds the rows of a record that is lost or unreadable. Those that it misses do no harm, since
    /// trimming looks at the record.
    fn unlist_lost_record(&mut self, object: &ObjectId) {
        let cloned = self.keys.in_section(Section::Cloned, object.as_bytes());
        if matches!(self.store.get(Column::Log, &cloned), Ok(None)) {
            return;
        }
        let (all, mut rows) = (under(&self.keys.in_section(Section::Snapshots, &[])), Vec::new());
        let _ = self.scan(Column::Log, &all, |key, _| {
            if key.get(all.start.len() + size_of::<SnapId>()..) == Some(object.as_bytes()) {
                rows.push((Column::Log, Change::Delete(key.to_vec())));
            }
            Ok(true)
        });
        self.batch.extend(rows);
    }

    pub fn list_in_snapshot(&mut self, snap: SnapId, object: &ObjectId) {
        let key = self.keys.in_section(Section::Snapshots, &snap_key(snap, object.as_bytes()));
        self.batch.push((Column::Log, Change::Put(key, Bytes::new())));
    }

    pub fn unlist_from_snapshot(&mut self, snap: SnapId, object: &ObjectId) {
        self.delete(Section::Snapshots, &snap_key(snap, object.as_bytes()));
    }

    /// Whether the clones that release 1 stored have their rows too. If that cannot be read, they get them again.
    pub fn has_snap_index(&self) -> bool {
        matches!(self.store.get(Column::Log, &self.keys.in_section(Section::Indexed, &[])), Ok(Some(_)))
    }

    pub fn complete_snap_index(&mut self) {
        self.batch
            .push((Column::Log, Change::Put(self.keys.in_section(Section::Indexed, &[]), Bytes::new())));
    }
}
