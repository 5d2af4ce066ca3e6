//! The async client of a Spirula cluster.
//!
//! A method that returns a [`Pending`] has submitted its request by the time it returns, and one client's
//! writes to one object apply in the order submitted. So to pipeline, call first and await later. Requests
//! outlast failures of OSDs and monitors, and are applied once.
//!
//! `cargo run -p spirula-client --example tour` runs this against the cluster of `$SPIRULA_CONF`:
//!
#![doc = concat!("```no_run\n", include_str!("../examples/tour.rs"), "```")]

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
pub use spirula_config::{Config, Name};
pub use spirula_ops::mon::Reply as CommandReply;
pub use spirula_ops::{
    CloneInfo, Comparison, Contents, Errno, Error, Notification, NotifyResult, ObjectRequest, OmapPage, Op,
    Operand, Output, Reply, SnapContext, Stat, Step, Tid, Watcher, WatcherId, limits, lock, wire,
};
pub use spirula_osdmap::{ClientId, Epoch, ObjectId, PoolId, SnapId, Timestamp};
pub use watch::Watch;

pub type Result<T, E = Error> = std::result::Result<T, E>;
