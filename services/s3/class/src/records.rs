//! The records that are stored. A field can only be added at a record's end, with a new version of that record.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use spirula_ops::{wire_enum, wire_struct};
use spirula_osdmap::Timestamp;

/// 128 random bits.
pub type BlobId = (u64, u64);
/// Orders the versions and uploads of one index shard, and is never reused in it.
pub type Sequence = u64;
pub type Pairs = BTreeMap<String, String>;

/// Stands for the version that S3 calls `null`. No sequence number is 0.
pub const NULL_VERSION: Sequence = 0;
/// The size of every object of a blob but its last.
pub const PIECE: u64 = 4 << 20;

wire_enum! {
    pub enum Versioning: u8 {
        Never = 0,
        Enabled = 1,
        Suspended = 2,
    }
}

wire_enum! {
    pub enum Algorithm: u8 {
        Crc32 = 1,
        Crc32c = 2,
        Crc64Nvme = 3,
        Sha1 = 4,
        Sha256 = 5,
    }
}

wire_enum! {
    /// Where the body of a version is.
    pub enum Content: u8 {
        Inline = 0,
        Blobs = 1,
        DeleteMarker = 2,
    }
}

wire_enum! {
    pub enum Stage: u8 {
        /// Its writer may still link it into an entry.
        Unfinished = 0,
        /// It has been replaced or deleted, and may still have readers.
        Unlinked = 1,
        /// A collector is removing it, which cannot be undone.
        Condemned = 2,
    }
}

wire_struct! {
    #[derive(Copy, Default)]
    pub struct Usage {
        /// The number of versions, not counting delete markers.
        pub objects: u64,
        /// The bytes of their bodies, and of the parts of unfinished uploads.
        pub bytes: u64,
    }

    #[derive(Copy, Default)]
    pub struct Quota {
        pub objects: Option<u64>,
        pub bytes: Option<u64>,
    }

    pub struct User {
        pub name: String,
        pub access_keys: Vec<String>,
        pub quota: Quota,
        pub buckets: u32,
    }

    pub struct Key {
        pub access_key: String,
        pub secret_key: String,
        pub user: String,
    }

    /// What is fixed when a bucket is created.
    pub struct Identity {
        /// The bucket's id, which is never reused, unlike its name.
        pub id: String,
        pub owner: String,
        pub shards: u32,
        /// How long a loose blob outlives the last sign of its writer or reader.
        pub grace: Duration,
        /// The bytes of bodies that each shard may hold.
        pub inline_budget: u64,
    }

    /// What the catalog decides and every shard has a copy of.
    #[derive(Copy)]
    pub struct Settings {
        pub revision: u64,
        pub versioning: Versioning,
        pub public: bool,
        /// Whether the bucket or its owner has a quota.
        pub limited: bool,
        /// Whether the bucket refuses requests in order to be deleted. It is deleted if it proves empty, and opens
        /// again if not.
        pub closed: bool,
    }

    pub struct Bucket {
        pub name: String,
        pub identity: Identity,
        pub created: Timestamp,
        pub location: String,
        pub settings: Settings,
        /// Whether every shard has the present settings.
        pub settled: bool,
        pub quota: Quota,
        pub tags: Pairs,
    }

    /// The shards of a bucket that is not yet in the catalog, or no longer.
    pub struct LooseIndex {
        pub identity: Identity,
        pub stage: Stage,
        pub due: Timestamp,
    }

    pub struct ShardHeader {
        pub format: u32,
        pub identity: Identity,
        pub settings: Settings,
        pub last_sequence: Sequence,
        pub used: Usage,
        /// What writes that are under way have reserved against the quotas.
        pub reserved: Usage,
        pub delete_markers: u64,
        pub inline_bytes: u64,
    }

    /// What a listing shows of a version or an upload.
    pub struct Summary {
        pub sequence: Sequence,
        /// Whether its version id is `null`, and not its sequence number.
        pub null: bool,
        pub latest: bool,
        pub content: Content,
        pub size: u64,
        pub etag: String,
        pub modified: Timestamp,
    }

    pub struct Checksum {
        pub algorithm: Algorithm,
        /// Whether the checksum is over the checksums of the parts, and not over the body.
        pub composite: bool,
        /// Empty in an upload that is not complete.
        pub digest: Bytes,
    }

    /// Bytes that are written once, in pieces, and belong to one index entry.
    #[derive(Copy)]
    pub struct Blob {
        pub id: BlobId,
        pub size: u64,
    }

    pub struct Extent {
        /// The number of the part that it was.
        pub number: u32,
        pub blob: Blob,
        /// That part's checksum, if it had one.
        pub digest: Bytes,
    }

    /// The rest of a version or an upload, which listings do not read.
    #[derive(Default)]
    pub struct Details {
        /// `content-type` and its like, by their names in lower case.
        pub headers: Pairs,
        pub metadata: Pairs,
        pub tags: Pairs,
        pub public: bool,
        pub checksum: Option<Checksum>,
        /// The multipart upload that made it.
        pub upload: Option<Sequence>,
        pub extents: Vec<Extent>,
        pub inline: Bytes,
    }

    pub struct Part {
        pub number: u32,
        pub blob: Blob,
        pub md5: Bytes,
        pub checksum: Option<Checksum>,
        pub modified: Timestamp,
    }

    /// A blob that no entry refers to.
    pub struct LooseBlob {
        pub blob: Blob,
        pub stage: Stage,
        pub due: Timestamp,
        pub reserved: Usage,
    }
}

impl Usage {
    pub fn plus(self, other: Self) -> Self {
        let objects = self.objects.saturating_add(other.objects);
        Self { objects, bytes: self.bytes.saturating_add(other.bytes) }
    }

    /// Subtracts, and stops each count at 0.
    pub fn minus(self, other: Self) -> Self {
        let objects = self.objects.saturating_sub(other.objects);
        Self { objects, bytes: self.bytes.saturating_sub(other.bytes) }
    }

    pub fn is_zero(self) -> bool {
        self == Self::default()
    }
}

impl Quota {
    pub fn is_set(self) -> bool {
        self != Self::default()
    }

    /// Whether growth that leads to this total is allowed. A count that does not grow may be over its limit.
    pub fn admits(self, total: Usage, growth: Usage) -> bool {
        let fits =
            |limit: Option<u64>, total, growth| growth == 0 || limit.is_none_or(|limit| total <= limit);
        fits(self.objects, total.objects, growth.objects) && fits(self.bytes, total.bytes, growth.bytes)
    }
}

impl Settings {
    pub const INITIAL: Self =
        Self { revision: 0, versioning: Versioning::Never, public: false, limited: false, closed: false };
}

impl ShardHeader {
    /// Whether the shard has no versions or delete markers. Unfinished uploads do not count, since they are deleted
    /// with the bucket.
    pub fn is_empty(&self) -> bool {
        self.used.objects == 0 && self.delete_markers == 0
    }
}

impl Summary {
    pub fn version(&self) -> Sequence {
        if self.null { NULL_VERSION } else { self.sequence }
    }

    pub fn is_marker(&self) -> bool {
        self.content == Content::DeleteMarker
    }

    pub fn usage(&self) -> Usage {
        Usage { objects: (!self.is_marker()).into(), bytes: self.size }
    }
}
