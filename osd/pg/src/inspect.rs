//! Reads a whole shard out of a store, so that tests can check it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use spirula_osdmap::{Layout, ObjectId, Pool, Shard, ShardId, SnapId};
use spirula_store::{Column, Store, StoreError};

use crate::code::shard_len;
use crate::format::Format;
pub use crate::format::{check_message_for_release_1, check_row_for_release_1};
use crate::object_info::{Body, Readers, Subject, TableKind};
use crate::overlay::{KeySpan, PageQuery};
use crate::shard::{Section, StoredShard, object_in, parse_snap_key};
use crate::version::{Generation, View};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct ShardImage {
    /// Each object's clones, oldest first, and then its head.
    pub objects: BTreeMap<ObjectId, Vec<BodyImage>>,
    /// Keys that no object accounts for. Until every entry has rolled forward, some are expected.
    pub orphans: Vec<String>,
    pub log_entries: usize,
    pub remembered_replies: usize,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct BodyImage {
    pub clone: Option<SnapId>,
    /// On a shard that is not primary-capable, this is as of the last write that touched it.
    pub size: u64,
    /// This shard's bytes, padded with zeros to whole stripes of `size`.
    pub data: Vec<u8>,
    pub xattrs: BTreeMap<Bytes, Bytes>,
    pub omap: BTreeMap<Bytes, Bytes>,
    pub omap_header: Bytes,
}

pub fn shard(store: Arc<dyn Store>, pool: &Pool, id: ShardId) -> Result<ShardImage, StoreError> {
    // Nothing is written here, so the format makes no difference.
    let shard = StoredShard::load(store, pool, id, Format::V1)?;
    let mut image = ShardImage {
        log_entries: shard.log.len(),
        remembered_replies: shard.log.dups.len(),
        ..ShardImage::default()
    };
    let (disk, mut owned, mut cloned) = (&shard.disk, BTreeSet::new(), Vec::new());
    for (object, object_info) in disk.records_after(None, usize::MAX)? {
        for subject in disk.subjects() {
            for (generation, readers) in object_info.generations(subject) {
                owned.extend(rows_read(&shard, &object, (subject, generation), &readers)?);
            }
        }
        if disk.is_primary_capable() {
            cloned.extend((!object_info.clones.is_empty()).then(|| object.clone()));
        }
        let bodies = object_info
            .clones
            .iter()
            .map(|clone| (Some(clone.id), clone.body))
            .chain(object_info.head.map(|head| (None, head)));
        let bodies =
            bodies.map(|(clone, body)| body_image(&shard, &object, clone, body)).collect::<Result<_, _>>()?;
        image.objects.insert(object, bodies);
    }
    for column in [Column::Data, Column::Tables] {
        disk.scan_keys(column, &disk.keys.objects_after(None), |key| {
            if !owned.contains(&(column, key.to_vec())) {
                image.orphans.push(format!("{column:?} {}", key.escape_ascii()));
            }
            Ok(true)
        })?;
    }
    let index = disk.keys_in(Section::Cloned, &[], usize::MAX)?;
    let index = index.iter().map(|key| object_in(key)).collect::<Result<Vec<_>, _>>()?;
    if index != cloned {
        image.orphans.push(format!("the index of clones lists {index:?}, and {cloned:?} have clones"));
    }
    image.orphans.extend(check_snap_index(&shard, pool)?);
    Ok(image)
}

/// Every row must belong to a clone. Once the index is complete, each live snapshot of a clone must have its row.
fn check_snap_index(shard: &StoredShard, pool: &Pool) -> Result<Vec<String>, StoreError> {
    let rows = shard.disk.keys_in(Section::Snapshots, &[], usize::MAX)?;
    let mut rows = rows.iter().map(|key| parse_snap_key(key)).collect::<Result<BTreeSet<_>, _>>()?;
    let mut faults = Vec::new();
    for (object, object_info) in shard.disk.records_after(None, usize::MAX)? {
        for snap in object_info.clones.iter().flat_map(|clone| &clone.snaps) {
            let is_listed = rows.remove(&(*snap, object.clone()));
            if !is_listed && shard.disk.has_snap_index() && !pool.snaps.is_removed(*snap) {
                faults.push(format!("snapshot {snap} does not list {object}"));
            }
        }
    }
    faults.extend(rows.iter().map(|(snap, object)| format!("snapshot {snap} lists {object}")));
    Ok(faults)
}

/// The keys of a generation that at least one view reads.
fn rows_read(
    shard: &StoredShard,
    object: &ObjectId,
    (subject, generation): (Subject, Generation),
    readers: &Readers,
) -> Result<BTreeSet<(Column, Vec<u8>)>, StoreError> {
    let (disk, mut read) = (&shard.disk, BTreeSet::new());
    let rows = disk.keys.rows(object, subject, generation);
    let live = match subject {
        None => disk.blocks(&*disk.store, object, View::live(generation), readers.size).keys(),
        Some(_) => rows.live_in(&KeySpan::all()),
    };
    disk.scan_keys(rows.column, &live, |key| {
        read.insert((rows.column, key.to_vec()));
        Ok(true)
    })?;
    let mut history: BTreeMap<Bytes, BTreeSet<_>> = BTreeMap::new();
    disk.scan_keys(rows.column, &rows.older_in(&KeySpan::all()), |key| {
        let (name, at) = rows.parse_older(key)?;
        history.entry(name).or_default().insert(at);
        Ok(true)
    })?;
    for (name, held) in history {
        let found = Vec::from_iter(readers.points.iter().map(|point| held.range(point..).next()));
        if !readers.is_live && !found.contains(&None) {
            read.remove(&(rows.column, rows.live(&name)));
        }
        read.extend(found.into_iter().flatten().map(|at| (rows.column, rows.older(&name, *at))));
    }
    Ok(read)
}

fn body_image(
    shard: &StoredShard,
    object: &ObjectId,
    clone: Option<SnapId>,
    body: Body,
) -> Result<BodyImage, StoreError> {
    let disk = &shard.disk;
    let len = match disk.layout {
        Layout::Replicated { .. } => body.size,
        layout @ Layout::Erasure { stripe_unit, .. } => {
            shard_len(layout, body.size, Shard(0)).next_multiple_of(stripe_unit.into())
        }
    };
    let table = |kind| -> Result<BTreeMap<Bytes, Bytes>, StoreError> {
        Ok(shard
            .journal
            .page(disk, object, body.table(kind), &PageQuery::everything())?
            .entries
            .into_iter()
            .collect())
    };
    Ok(BodyImage {
        clone,
        size: body.size,
        data: disk.blocks(&*disk.store, object, body.data, body.size).read(0..len)?.into(),
        xattrs: table(TableKind::Xattrs)?,
        omap: table(TableKind::Omap)?,
        omap_header: table(TableKind::Header)?.into_values().next().unwrap_or_default(),
    })
}
