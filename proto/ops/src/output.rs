//! What ops return.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use spirula_osdmap::{ClientId, ObjectId, SnapId, Timestamp};

use crate::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stat {
    pub size: u64,
    pub mtime: Timestamp,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct OmapPage {
    pub entries: Vec<(Bytes, Bytes)>,
    /// Another page follows the last key.
    pub more: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CloneInfo {
    /// `None` is the object as it is now.
    pub id: Option<SnapId>,
    /// The live snapshots that read this clone, oldest first.
    pub snaps: Vec<SnapId>,
    pub size: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct WatcherId {
    pub client: ClientId,
    pub cookie: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Watcher {
    pub id: WatcherId,
    pub timeout: std::time::Duration,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NotifyResult {
    pub acks: Vec<(WatcherId, Bytes)>,
    /// Watchers that did not answer in time.
    pub missed: Vec<WatcherId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Output {
    Done,
    Data(Bytes),
    /// Offsets and their bytes, in order.
    Extents(Vec<(u64, Bytes)>),
    Stat(Stat),
    Xattrs(Vec<(Bytes, Bytes)>),
    Omap(OmapPage),
    /// Oldest first.
    Clones(Vec<CloneInfo>),
    Watchers(Vec<Watcher>),
    Notified(NotifyResult),
    /// A page of a PG's listing. A page can be empty and still have a `next`, the `after` of the next one.
    Objects {
        objects: Vec<ObjectId>,
        next: Option<ObjectId>,
    },
    /// The error of an op that was allowed to fail.
    Failed(Error),
}

impl Output {
    /// About how many bytes it takes to send or store.
    pub fn payload_len(&self) -> usize {
        match self {
            Self::Done => 0,
            Self::Stat(_) => 16,
            Self::Data(data) => data.len(),
            Self::Extents(extents) => extents.iter().map(|(_, data)| data.len()).sum(),
            Self::Xattrs(entries) | Self::Omap(OmapPage { entries, .. }) => {
                entries.iter().map(|(key, value)| key.len() + value.len()).sum()
            }
            Self::Clones(clones) => clones.iter().map(|clone| 16 + 8 * clone.snaps.len()).sum(),
            Self::Watchers(watchers) => 24 * watchers.len(),
            Self::Notified(result) => result.acks.iter().map(|(_, data)| 16 + data.len()).sum(),
            Self::Objects { objects, .. } => objects.iter().map(|object| object.as_bytes().len()).sum(),
            Self::Failed(error) => error.message.len(),
        }
    }
}
