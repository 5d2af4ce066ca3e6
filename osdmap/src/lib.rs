//! The cluster's map: which OSDs and pools exist, and where each object lives. No I/O.

mod ids;
mod map;
mod mapping;
mod object;
mod osd;
mod placement;
mod pool;
mod tree;

pub use ids::{ClientId, Epoch, OsdId, PgId, PgShard, PoolId, Release, Shard, ShardId, SnapId, Timestamp};
pub use map::{Flag, OsdMap};
pub use mapping::{Mapping, Membership};
pub use object::{BadName, MAX_NAME, ObjectId};
pub use osd::Osd;
pub use pool::{Layout, Pool, PoolFlags, Snap, SnapMode, Snaps};
pub use tree::{Bucket, Level, Tree, Weight};
