//! The async client of a Spirula cluster.
//!
//! ```no_run
//! # async fn example(config: spirula_client::Config) -> spirula_client::Result<()> {
//! use spirula_client::{Cluster, Op};
//!
//! let pool = Cluster::connect(&config).await?.pool("data").await?;
//! pool.write_full("greeting", "hello").await?;
//!
//! // The ops of one request apply together or not at all.
//! let tag = Op::SetXattr { name: "language".into(), value: "en".into() };
//! pool.operate("greeting", [Op::Append { data: ", world".into() }, tag]).await?;
//! assert_eq!(pool.read_all("greeting").await?, "hello, world");
//! # Ok(()) }
//! ```
//!
//! A method that returns a [`Pending`] has submitted its request by the time it returns, and one client's
//! writes to one object apply in the order submitted. So to pipeline, call first and await later. Requests
//! outlast failures of OSDs and monitors, and are applied once.

mod admin;
mod cluster;
mod copy;
mod dispatch;
mod listing;
mod object;
mod omap;
mod pending;
mod pool;
mod snapshots;
mod stream;
mod subscribers;
mod watch;

pub use admin::Admin;
pub use bytes::Bytes;
pub use cluster::Cluster;
pub use listing::{Cursor, Namespaces, ObjectPage};
pub use pending::Pending;
pub use pool::Pool;
pub use spirula_config::Config;
pub use spirula_ops::{
    CloneInfo, Comparison, Contents, Errno, Error, Notification, NotifyResult, ObjectRequest, OmapPage, Op,
    Operand, Output, Reply, SnapContext, Stat, Step, Tid, Watcher, WatcherId, limits, lock, wire,
};
pub use spirula_osdmap::{ClientId, Epoch, Layout, ObjectId, OsdMap, PoolId, Snap, SnapId, Timestamp};
pub use watch::Watch;

pub type Result<T, E = Error> = std::result::Result<T, E>;
