//! The vocabulary of clients and OSDs: ops, requests, replies, errors and statistics. No I/O.
//!
//! What `spirula-client` and `spirula-cls` export from here is public, unless it is `#[doc(hidden)]`.

mod check;
#[warn(missing_docs)]
mod error;
mod kind;
#[warn(missing_docs)]
pub mod limits;
#[warn(missing_docs)]
pub mod lock;
pub mod mgr;
pub mod mon;
#[warn(missing_docs)]
mod op;
#[warn(missing_docs)]
mod output;
mod request;
mod run;
mod scrub;
mod shard_read;
mod stats;
#[warn(missing_docs)]
pub mod wire;

pub use error::{Errno, Error};
pub use kind::{ExtraBytes, OpKind};
pub use op::{Comparison, Contents, Op, Operand, Step};
pub use output::{CloneInfo, NotifyResult, OmapPage, Output, Stat, Watcher, WatcherId};
pub use request::{
    FirstSent, Notification, ObjectRequest, Reply, Request, RequestId, SnapContext, Target, Tid, ToClient,
};
pub use run::{Run, RunStatus};
pub use scrub::{Inconsistency, ScrubError, ScrubStats};
pub use shard_read::{ReadRecord, ShardAnswer, ShardRead, ShardReadKind, Stamp, shard_len};
pub use stats::{IoTotals, PgQuery, PgState, PgStats, Usage};
