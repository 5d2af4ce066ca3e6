//! The record of an object: what it is now, its clones, and the version that each shard should hold.

use std::collections::{BTreeMap, BTreeSet};

use spirula_ops::{Usage, Watcher};
use spirula_osdmap::{Layout, Shard, SnapId, Snaps, Timestamp};

use crate::version::{Generation, Version};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum TableKind {
    Xattrs,
    /// The omap header, under the empty key.
    Header,
    Omap,
}

impl TableKind {
    pub const ALL: [Self; 3] = [Self::Xattrs, Self::Header, Self::Omap];
}

/// A sorted map that primary-capable shards keep for an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Table {
    pub kind: TableKind,
    pub generation: Generation,
}

/// The object at one time. Bodies share generations, which are copied when one of them is written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Body {
    pub size: u64,
    pub mtime: Timestamp,
    /// The version that clients see.
    pub user_version: u64,
    pub data: Generation,
    /// Indexed by [`TableKind`].
    pub tables: [Generation; 3],
    pub xattr_bytes: u64,
    pub omap_tally: Tally,
}

/// Enough about an omap's size to tell whether it is large. Updates never read old values, so they cannot
/// keep an exact count; the keys are counted again when enough has changed to matter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tally {
    /// The keys that the last count found. A count stops just past the threshold for a large omap.
    pub counted: u64,
    pub is_large: bool,
    /// The keys that have been set since the count if the omap was small then, or removed if it was large.
    pub changes: u64,
}

impl Body {
    pub fn table(&self, kind: TableKind) -> Table {
        Table { kind, generation: self.tables[kind as usize] }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct CloneBody {
    pub id: SnapId,
    /// The snapshots that read this clone, oldest first.
    pub snaps: Vec<SnapId>,
    pub body: Body,
}

impl CloneBody {
    pub fn is_needed(&self, snaps: &Snaps) -> bool {
        self.snaps.iter().any(|snap| !snaps.is_removed(*snap))
    }
}

/// The record of an object, as Ceph's `object_info_t` and `SnapSet` together. Primary-capable shards hold the current
/// record. Any other shard holds it as of the last write that touched that shard, and holds none if it has no bytes
/// of the object.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct ObjectInfo {
    pub version: Version,
    /// A read at a later snapshot than this one reads the head.
    pub snap_seq: SnapId,
    pub head: Option<Body>,
    /// Oldest first.
    pub clones: Vec<CloneBody>,
    pub watchers: Vec<Watcher>,
    /// The last write to each shard that is not primary-capable and holds bytes of the object.
    pub stamps: BTreeMap<Shard, Version>,
}

/// What the log and the missing set know about an object. The default stands for an object that does not exist.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ObjectSummary {
    pub version: Version,
    pub usage: Usage,
    pub large_omap: bool,
}

impl ObjectInfo {
    /// The version that a shard's copy must have, where zero means no copy. A copy with that stamp is
    /// right, whoever holds it: records are stored last, and versions are never reused.
    pub fn stamp(&self, layout: Layout, shard: Shard) -> Version {
        match layout.is_primary_capable(shard) {
            true => self.version,
            false => self.stamps.get(&shard).copied().unwrap_or_default(),
        }
    }

    pub fn bodies(&self) -> impl Iterator<Item = &Body> {
        self.clones.iter().map(|clone| &clone.body).chain(&self.head)
    }

    pub fn body_at(&self, snap: SnapId) -> Option<&Body> {
        if snap > self.snap_seq {
            return self.head.as_ref();
        }
        self.clones.iter().find(|clone| clone.snaps.contains(&snap)).map(|clone| &clone.body)
    }

    /// Each stored generation of data, with an object size that bounds it.
    pub fn data_generations(&self) -> BTreeMap<Generation, u64> {
        let mut sizes = BTreeMap::new();
        for body in self.bodies().filter(|body| body.data != Generation::EMPTY) {
            let size: &mut u64 = sizes.entry(body.data).or_default();
            *size = body.size.max(*size);
        }
        sizes
    }

    pub fn tables(&self) -> BTreeSet<Table> {
        let tables = self.bodies().flat_map(|body| TableKind::ALL.map(|kind| body.table(kind)));
        tables.filter(|table| table.generation != Generation::EMPTY).collect()
    }

    pub fn summary(&self) -> ObjectSummary {
        let usage = Usage {
            objects: self.head.is_some().into(),
            clones: self.clones.len() as u64,
            bytes: self.bodies().fold(0, |bytes, body| bytes.saturating_add(body.size)),
        };
        ObjectSummary {
            version: self.version,
            usage,
            large_omap: self.head.is_some_and(|head| head.omap_tally.is_large),
        }
    }
}
