//! The methods of an index shard. All versions and uploads of a key are in one shard, so each change is atomic.
//!
//! The shard itself checks the caller's rights, against its own copy of the bucket's settings. A gateway that has
//! cached a bucket which is now deleted gets `ENOENT` or [`Closed`](crate::Refusal::Closed).

use spirula_ops::wire::Signature;
use spirula_ops::{wire_enum, wire_struct};

use crate::catalog::Page;
use crate::method;
use crate::records::{
    Algorithm, Blob, BlobId, Details, Identity, Pairs, Part, Sequence, Settings, ShardHeader, Summary, Usage,
    Versioning,
};

pub const MAX_KEY: usize = 1024;
/// The largest body that is kept in the index. An object of its own would take as much space for a body of up to one
/// chunk.
pub const MAX_INLINE: u64 = 16 << 10;
pub const MAX_PARTS: u32 = 10_000;
/// The most rows of one answer.
pub const MAX_ROWS: u32 = 1001;

wire_enum! {
    pub enum Listed: u8 {
        Objects = 0,
        Versions = 1,
        Uploads = 2,
    }
}

wire_struct! {
    pub struct Target {
        /// The user who asks. `None` is anonymous.
        pub caller: Option<String>,
        pub key: String,
    }

    /// The conditions of a request. Each ETag may be `*`.
    #[derive(Default)]
    pub struct Conditions {
        pub matches: Option<String>,
        pub differs: Option<String>,
        pub size: Option<u64>,
        /// In seconds since 1970.
        pub modified: Option<i64>,
    }

    pub struct NewVersion {
        pub etag: String,
        pub details: Details,
        pub conditions: Conditions,
    }

    pub struct Found {
        pub versioning: Versioning,
        pub summary: Summary,
        /// Empty for a delete marker.
        pub details: Details,
    }

    pub struct Outcome {
        /// The new entry. `None` if nothing changed, because the write first `needs` a reservation.
        pub written: Option<Summary>,
        pub needs: Usage,
    }

    pub struct Intent {
        pub blob: Blob,
        /// The upload and the part number that it is for.
        pub part: Option<(Sequence, u32)>,
        /// What to reserve under a quota, or `None` for what the blob would add.
        pub growth: Option<Usage>,
    }

    pub struct Begun {
        /// What was reserved. Unless it is zero, the quotas have to be checked before the write goes on.
        pub reserved: Usage,
        /// The checksum that the upload wants of its parts.
        pub algorithm: Option<Algorithm>,
    }

    /// A change to a version. Fields that are `None` stay as they are.
    #[derive(Default)]
    pub struct Amendment {
        pub tags: Option<Pairs>,
        pub public: Option<bool>,
    }

    /// A position in a listing.
    #[derive(Default, PartialOrd, Ord)]
    pub struct Position {
        pub key: String,
        /// Orders the rows of one key.
        pub rank: u64,
    }

    pub struct Query {
        pub caller: Option<String>,
        pub listed: Listed,
        pub prefix: String,
        /// Empty for none.
        pub delimiter: String,
        pub after: Position,
        pub limit: u32,
    }
}

impl Position {
    /// The position after every row of a key.
    pub fn past(key: impl Into<String>) -> Self {
        Self { key: key.into(), rank: u64::MAX }
    }
}

impl Listed {
    /// Turns a sequence number into a rank, and back. Versions are listed newest first, and uploads oldest first.
    pub fn rank(self, sequence: Sequence) -> u64 {
        match self {
            Self::Objects => u64::MAX,
            Self::Versions => !sequence,
            Self::Uploads => sequence,
        }
    }
}

/// A row without a summary is a common prefix.
pub type Row = (Position, Option<Summary>);
pub type Upload = (Details, Page<Part>);
/// The signature of a write that may add to a bucket's usage. The blob id names the write's intent, whose record the
/// write removes.
pub type Commit<T> = Signature<(Target, Option<BlobId>, T), Outcome>;

pub const CREATE_SHARD: Signature<Identity, ()> = method("create_shard");
/// Takes the settings unless it has newer ones, and says whether the shard is empty.
pub const CONFIGURE: Signature<Settings, bool> = method("configure");
pub const HEADER: Signature<(), ShardHeader> = method("header");
/// Sets the shard's size to the bytes of its inline bodies, as every put does.
pub const COUNT_INLINE: Signature<(), ()> = method("count_inline");

/// Finds a version, or else the latest. The flag asks for an inline body too.
pub const GET: Signature<(Target, Option<Sequence>, bool), Found> = method("get");
pub const PUT: Commit<NewVersion> = method("put");
/// Returns the delete marker that it added, or else the version that it removed.
pub const DELETE: Signature<(Target, Option<Sequence>, Conditions), Option<Summary>> = method("delete");
pub const AMEND: Signature<(Target, Option<Sequence>, Amendment), Summary> = method("amend");
pub const LIST: Signature<Query, Page<Row>> = method("list");

pub const START_UPLOAD: Signature<(Target, Details), Sequence> = method("start_upload");
pub const PUT_PART: Commit<(Sequence, Part)> = method("put_part");
/// An upload, with up to so many of its parts after a number.
pub const UPLOAD: Signature<(Target, Sequence, (u32, u32)), Upload> = method("upload");
/// Completes a multipart upload. The version's details name the upload and the parts to keep.
pub const COMPLETE: Commit<NewVersion> = method("complete");
pub const ABORT: Signature<(Target, Sequence), ()> = method("abort");

/// Notes a blob that is about to be written, so that it is collected if its writer dies.
pub const BEGIN: Signature<(Target, Intent), Begun> = method("begin");
/// Changes what an unfinished blob has reserved.
pub const RESERVE: Signature<(BlobId, Usage), ()> = method("reserve");
/// Postpones the collection of those of these blobs that are loose.
pub const HOLD: Signature<Vec<BlobId>, ()> = method("hold");
/// Looks at a page of the loose blobs after an id. Returns those that are due for collection, and where the next page
/// starts.
pub const DUE: Signature<Option<BlobId>, (Vec<BlobId>, Option<BlobId>)> = method("due");
/// Takes blobs that [`DUE`] returned. Those that are still due are marked for removal for good, and returned.
pub const CONDEMN: Signature<Vec<BlobId>, Vec<Blob>> = method("condemn");
/// Drops the records of loose blobs whose pieces are gone.
pub const FORGET: Signature<Vec<BlobId>, ()> = method("forget");
/// Leaves the parts in a shard of a deleted bucket to the collector, and removes the shard once it has no blobs.
/// Returns whether it was removed.
pub const REMOVE_SHARD: Signature<(), bool> = method("demolish");
