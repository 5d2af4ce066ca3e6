//! The async client of a Spirula cluster.
//!
//! A method that returns a [`Pending`] has submitted its request by the time it returns, and one client's
//! writes to one object apply in the order submitted. So to pipeline, call first and await later. Requests
//! outlast failures of OSDs and monitors, and are applied once.
//!
//! Start with [`Cluster::connect`], and then [`Cluster::pool`]. Every failure is an [`Error`]. Besides the
//! errors that its method names, a request on an object can fail with these:
//!
//! | [`Errno`] | When |
//! |---|---|
//! | `ENOENT` | It reads or removes and the object is absent, or the pool has been deleted |
//! | `E2BIG`, `EFBIG`, `ENAMETOOLONG`, `EINVAL` | It passes one of the [`limits`], or a name is empty or holds a NUL |
//! | `EOPNOTSUPP` | It overwrites or uses omap, and the pool is append-only |
//! | `ENOSPC`, `EDQUOT` | It adds something, and an OSD or the pool's quota is full |
//! | `EPERM`, `EACCES`, `EBLOCKLISTED` | The key's capabilities forbid it, the key was removed, or the client is fenced |
//! | `ETIMEDOUT`, `ECANCELED`, `ENOTCONN` | `rados_osd_op_timeout`, [`Cluster::cancel`] or [`Cluster::shutdown`] ended it |
//! | `OUTCOME_UNKNOWN` | It was resent after the record of its first answer had been dropped |
//!
//! After an error of the last two rows, or the removal of the key, a write may or may not have been applied.
//!
//! `cargo run -p spirula-client --example tour` runs this against the cluster of `$SPIRULA_CONF`:
//!
#![doc = concat!("```no_run\n", include_str!("../examples/tour.rs"), "```")]
#![warn(missing_docs)]

mod admin;
mod cluster;
mod copy;
mod dispatch;
mod info;
#[doc(hidden)]
pub mod internal;
mod listing;
mod object;
mod omap;
mod pending;
mod pool;
mod snapshots;
mod stream;
mod subscribers;
mod watch;

pub use bytes::Bytes;
pub use cluster::Cluster;
pub use info::{PoolInfo, Snap};
pub use listing::{Cursor, Namespaces, ObjectPage};
pub use pending::Pending;
pub use pool::Pool;
pub use spirula_config::{Config, Error as ConfigError, Name};
pub use spirula_ops::mon::Reply as CommandReply;
pub use spirula_ops::{
    CloneInfo, Comparison, Contents, Errno, Error, Notification, NotifyResult, ObjectRequest, OmapPage, Op,
    Operand, Output, Reply, SnapContext, Stat, Step, Tid, Watcher, WatcherId, limits, lock, wire, wire_enum,
    wire_struct,
};
pub use spirula_osdmap::{BadName, ClientId, Epoch, ObjectId, PoolId, SnapId, Timestamp};
pub use watch::Watch;
// These crates are re-exported because listings are `futures` streams, and commands are `serde_json` values.
#[doc(no_inline)]
pub use {futures, serde_json};

/// What this crate's calls return.
pub type Result<T, E = Error> = std::result::Result<T, E>;
