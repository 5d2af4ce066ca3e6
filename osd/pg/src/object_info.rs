//! The record of an object: what it is now, its clones, and the version that each shard should hold.

use std::collections::{BTreeMap, BTreeSet};

use spirula_ops::{Usage, Watcher};
use spirula_osdmap::{Layout, Shard, SnapId, Snaps, Timestamp};

use crate::version::{Generation, Version, View};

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
    pub view: View,
}

/// One of the things that have generations: a kind of table, or `None` for the data.
pub(crate) type Subject = Option<TableKind>;

pub(crate) const SUBJECTS: [Subject; 4] =
    [None, Some(TableKind::Xattrs), Some(TableKind::Header), Some(TableKind::Omap)];

/// The views that a record's bodies have of one generation.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Readers {
    /// The size of the largest of those bodies.
    pub size: u64,
    /// Those of the frozen views.
    pub points: BTreeSet<Version>,
    /// Whether any view is live.
    pub is_live: bool,
}

impl Readers {
    /// The newest view.
    pub fn base(&self, generation: Generation) -> View {
        let until = self.points.last().filter(|_| !self.is_live).copied().unwrap_or_default();
        View { generation, until }
    }

    /// The latest point that is not after a version. A row keeps its version when the clone at that point is trimmed.
    pub fn point_of(&self, version: Version) -> Option<Version> {
        self.points.range(..=version).next_back().copied()
    }
}

/// The object at one time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Body {
    pub size: u64,
    pub mtime: Timestamp,
    /// The version that clients see.
    pub user_version: u64,
    pub data: View,
    /// Indexed by [`TableKind`].
    pub tables: [View; 3],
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
        Table { kind, view: self.tables[kind as usize] }
    }

    pub fn view(&self, subject: Subject) -> View {
        subject.map_or(self.data, |kind| self.tables[kind as usize])
    }

    pub fn view_mut(&mut self, subject: Subject) -> &mut View {
        subject.map_or(&mut self.data, |kind| &mut self.tables[kind as usize])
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

    /// Each stored generation.
    pub fn generations(&self, subject: Subject) -> BTreeMap<Generation, Readers> {
        let mut generations = BTreeMap::new();
        for body in self.bodies().filter(|body| body.view(subject) != View::EMPTY) {
            let view = body.view(subject);
            let readers: &mut Readers = generations.entry(view.generation).or_default();
            readers.size = readers.size.max(body.size);
            readers.is_live |= view.is_live();
            readers.points.extend((!view.is_live()).then_some(view.until));
        }
        generations
    }

    /// An object size that bounds a view of the data. For the head's view, this does not look at the clones.
    pub fn size_in(&self, view: View) -> u64 {
        match self.head {
            Some(head) if head.data == view => head.size,
            _ => {
                let bodies = self.bodies().filter(|body| body.data.generation == view.generation);
                bodies.map(|body| body.size).max().unwrap_or(0)
            }
        }
    }

    /// The point at which a write to a generation keeps what it replaces, if any view of it is frozen.
    pub fn last_point(&self, subject: Subject, generation: Generation) -> Option<Version> {
        let views = self.bodies().map(|body| body.view(subject));
        views.filter(|view| view.generation == generation && !view.is_live()).map(|view| view.until).max()
    }

    /// Whether a later record has the same view for its head and still has every clone, so that nothing can be deleted.
    pub fn is_kept_by(&self, later: &Self, subject: Subject) -> bool {
        let head = |record: &Self| record.head.map(|head| head.view(subject));
        let is_kept = |(old, new): (&CloneBody, &CloneBody)| {
            let (view, now) = (old.body.view(subject), new.body.view(subject));
            old.id == new.id && (view == now || view == View::live(now.generation))
        };
        head(self) == head(later)
            && self.clones.len() <= later.clones.len()
            && self.clones.iter().zip(&later.clones).all(is_kept)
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
