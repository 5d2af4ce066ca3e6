//! What ops return.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use spirula_osdmap::{ClientId, ObjectId, SnapId, Timestamp};

use crate::Error;

/// An object's size and time of change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stat {
    /// Bytes of data, holes included.
    pub size: u64,
    /// When it last changed, by the clock of the client that changed it.
    pub mtime: Timestamp,
}

/// Some of an omap's entries.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct OmapPage {
    /// Keys and values, in the order of the keys.
    pub entries: Vec<(Bytes, Bytes)>,
    /// Another page follows the last key.
    pub more: bool,
}

/// One stored state of an object: a clone that snapshots keep, or the object itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CloneInfo {
    /// `None` is the object as it is now.
    pub id: Option<SnapId>,
    /// The live snapshots that read this clone, oldest first.
    pub snaps: Vec<SnapId>,
    /// Bytes of data, holes included.
    pub size: u64,
}

/// Names a watch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct WatcherId {
    /// The connection that has it.
    pub client: ClientId,
    /// Tells apart the watches of one client.
    pub cookie: u64,
}

/// A watch that an object has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Watcher {
    /// Whose it is.
    pub id: WatcherId,
    /// How long the OSD keeps it while its client is silent.
    pub timeout: std::time::Duration,
}

/// How the watchers answered a notify.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NotifyResult {
    /// Those that answered, each with its payload.
    pub acks: Vec<(WatcherId, Bytes)>,
    /// Watchers that did not answer in time.
    pub missed: Vec<WatcherId>,
}

/// What an op returned. Each [`Op`](crate::Op) says which kind it gives.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Output {
    /// The op succeeded, and has nothing to return.
    Done,
    /// Data, an xattr's value, the omap header or a method's output.
    Data(Bytes),
    /// Offsets and their bytes, in order.
    Extents(Vec<(u64, Bytes)>),
    /// The object's size and mtime.
    Stat(Stat),
    /// Names and values, in the order of the names.
    Xattrs(Vec<(Bytes, Bytes)>),
    /// Entries of the omap.
    Omap(OmapPage),
    /// The object's clones, oldest first, and then the object itself if it exists.
    Clones(Vec<CloneInfo>),
    /// The object's watches, but for those of fenced clients.
    Watchers(Vec<Watcher>),
    #[doc(hidden)]
    Notified(NotifyResult),
    /// A page of a PG's listing. A page can be empty and still have a `next`, the `after` of the next one.
    #[doc(hidden)]
    Objects { objects: Vec<ObjectId>, next: Option<ObjectId> },
    /// The error of an op that was allowed to fail.
    Failed(Error),
}

impl Output {
    /// About how many bytes it takes to send or store.
    #[doc(hidden)]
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
