//! The cluster's map: which OSDs and pools exist, and where each object lives. No I/O.

mod deleted_pools;
mod encoding;
mod fingerprint;
mod fullness;
mod ids;
mod incremental;
mod map;
mod mapping;
mod object;
mod osd;
mod placement;
mod pool;
mod rate_limit;
mod text;
mod timestamp;
mod tree;
mod validity;

pub use deleted_pools::DeletedPools;
pub use encoding::BadMap;
pub use fingerprint::{Fingerprint, OtherHistory};
pub use fullness::{FullRatios, Fullness, Quota, Ratio};
pub use ids::{
    ClientId, Epoch, MapHash, OsdId, PgId, PgShard, PoolId, Release, Shard, ShardId, SnapId, Timestamp,
};
pub use incremental::Incremental;
pub use map::{Flag, OsdMap};
pub use mapping::{Mapping, Membership, Placer};
pub use object::{BadName, MAX_NAME, ObjectId};
pub use osd::Osd;
pub use pool::{Layout, Pool, PoolFlags, Snap, SnapMode, Snaps};
pub use rate_limit::{RateLimit, RateLimiter};
pub use text::{BadWord, osd_numbers};
pub use tree::{Bucket, Domain, Level, Tree, Weight};
