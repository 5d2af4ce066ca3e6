//! The layouts of version 1 that a shard stores. Messages carry many of them too.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;

use super::layouts;

layouts! {
    pub struct Version {
        pub epoch: u32,
        pub counter: u64,
    }

    pub struct Generation(pub Version);

    pub struct ShardSet(pub u32);

    /// The bit-reversed hash, then the namespace, the locator and the name, each ended by a NUL.
    pub struct ObjectId(pub Bytes);

    pub struct PgId {
        pub pool: u32,
        pub seed: u32,
    }

    pub struct PgShard {
        pub osd: u32,
        pub shard: u8,
    }

    pub struct Meta {
        pub version: Version,
        pub snap_seq: u64,
        pub head: Option<Body>,
        pub clones: Vec<CloneBody>,
        pub watchers: Vec<Watcher>,
        pub stamps: Vec<(u8, Version)>,
    }

    pub struct Body {
        pub size: u64,
        pub mtime: u64,
        pub user_version: u64,
        pub data: Generation,
        pub tables: [Generation; 3],
        pub xattr_bytes: u64,
        pub omap_tally: Tally,
    }

    pub struct Tally {
        pub counted: u64,
        pub is_large: bool,
        pub changes: u64,
    }

    pub struct CloneBody {
        pub id: u64,
        pub snaps: Vec<u64>,
        pub body: Body,
    }

    pub struct Watcher {
        pub id: WatcherId,
        pub timeout: Duration,
    }

    pub struct WatcherId {
        pub client: u64,
        pub cookie: u64,
    }

    pub struct Standing {
        pub version: Version,
        pub usage: Usage,
        pub large_omap: bool,
    }

    pub struct Usage {
        pub objects: u64,
        pub clones: u64,
        pub bytes: u64,
    }

    pub struct ObjectAt {
        pub as_of: Version,
        pub standing: Standing,
    }

    pub struct Entry {
        pub version: Version,
        pub object: ObjectId,
        pub touched: ShardSet,
        pub before: Standing,
        pub after: Standing,
        pub receipt: Option<Receipt>,
    }

    pub struct Receipt {
        pub id: RequestId,
        pub lowest_unanswered: Tid,
        pub first_sent: FirstSent,
        pub reply: EncodedReply,
    }

    pub struct RequestId {
        pub client: u64,
        pub tid: Tid,
    }

    pub struct Tid(pub u64);

    pub struct FirstSent {
        pub epoch: u32,
        pub at: u64,
    }

    /// The postcard encoding of a [`Reply`](super::Reply).
    #[serde(transparent)]
    pub struct EncodedReply(pub Bytes);

    pub struct ClientReplies {
        pub lowest_unanswered: Tid,
        pub last_write: Version,
        pub latest: FirstSent,
        pub replies: Vec<(Tid, (FirstSent, EncodedReply))>,
    }

    pub struct State {
        pub started: u32,
        pub pg_started: u32,
        pub served_in: u32,
        pub clean: u32,
        pub committed_to: Version,
        pub fill: Fill,
    }

    pub enum Fill {
        UpTo(Option<ObjectId>),
        Scanned,
        Complete,
    }

    pub struct Tail {
        pub version: Version,
        pub touched: Vec<(u8, Version)>,
        pub eras: Vec<(u32, u64)>,
        pub totals: Totals,
        pub forgotten: FirstSent,
    }

    pub struct Totals {
        pub usage: Usage,
        pub large_omaps: u64,
    }

    pub struct Pending {
        pub object: ObjectId,
        pub before: Option<Meta>,
        pub after: Option<Meta>,
        pub tables: Vec<TableChange>,
    }

    pub struct TableChange {
        pub table: Table,
        pub source: Generation,
        pub updates: Overlay,
    }

    pub struct Table {
        pub kind: TableKind,
        pub generation: Generation,
    }

    pub enum TableKind {
        Xattrs,
        Header,
        Omap,
    }

    pub struct Overlay {
        pub removed: BTreeMap<Bytes, Bytes>,
        pub entries: BTreeMap<Bytes, Option<Bytes>>,
    }

    pub enum Edit {
        Put(u64, Bytes),
        Xor(u64, Bytes),
        Zero(Range<u64>),
    }

    pub struct ScrubRecord {
        pub written: Version,
        pub stamp: u64,
        pub deep_stamp: u64,
        pub pass: Option<Pass>,
        pub findings: Vec<(ObjectId, Inconsistency)>,
        pub overflow: u64,
        pub unlistable: Vec<PgShard>,
    }

    pub struct Pass {
        pub scrub: Scrub,
        pub is_requested: bool,
        pub after: Option<ObjectId>,
    }

    pub struct Scrub {
        pub deep: bool,
        pub repair: bool,
        pub distrust: Option<u32>,
    }

    pub struct Inconsistency {
        pub object: ObjectId,
        pub version: u64,
        pub disputes: Vec<Flaw>,
        pub shards: Vec<(PgShard, Vec<Flaw>)>,
    }

    #[serde(rename_all = "snake_case")]
    pub enum Flaw {
        Missing,
        Stale,
        Unexpected,
        ReadError,
        SizeMismatch,
        SnapsetInconsistency,
        ObjectInfoInconsistency,
        AttrValueMismatch,
        OmapDigestMismatch,
        DataDigestMismatch,
    }
}
