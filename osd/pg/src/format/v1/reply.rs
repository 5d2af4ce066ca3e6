//! The layouts of version 1 for the answer to a write, which is logged for a client that sends the write again.

use bytes::Bytes;

use super::{ObjectId, Watcher, WatcherId, layouts};

layouts! {
    pub struct Reply {
        pub version: u64,
        pub outputs: Vec<Output>,
        pub error: Option<Error>,
    }

    pub enum Output {
        Done,
        Data(Bytes),
        Extents(Vec<(u64, Bytes)>),
        Stat(Stat),
        Xattrs(Vec<(Bytes, Bytes)>),
        Omap(OmapPage),
        Clones(Vec<CloneInfo>),
        Watchers(Vec<Watcher>),
        Notified(NotifyResult),
        Objects { objects: Vec<ObjectId>, next: Option<ObjectId> },
        Failed(Error),
    }

    pub struct Stat {
        pub size: u64,
        pub mtime: u64,
    }

    pub struct OmapPage {
        pub entries: Vec<(Bytes, Bytes)>,
        pub more: bool,
    }

    pub struct CloneInfo {
        pub id: Option<u64>,
        pub snaps: Vec<u64>,
        pub size: u64,
    }

    pub struct NotifyResult {
        pub acks: Vec<(WatcherId, Bytes)>,
        pub missed: Vec<WatcherId>,
    }

    pub struct Error {
        pub errno: Errno,
        pub message: String,
    }

    pub struct Errno(pub i32);
}
