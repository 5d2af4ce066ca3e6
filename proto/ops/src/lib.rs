//! The vocabulary of clients and OSDs: ops, requests, replies, errors and statistics. No I/O.

mod check;
mod error;
pub mod limits;
pub mod lock;
pub mod mgr;
pub mod mon;
mod op;
mod output;
mod request;
mod run;
mod scrub;
mod stats;
pub mod wire;

pub use error::{Errno, Error};
pub use op::{Comparison, Contents, Op, Operand, Step};
pub use output::{CloneInfo, NotifyResult, OmapPage, Output, Stat, Watcher, WatcherId};
pub use request::{
    FirstSent, Notification, ObjectRequest, Reply, Request, RequestId, SnapContext, Target, Tid, ToClient,
};
pub use run::{Run, Standing};
pub use scrub::{Flaw, Inconsistency, ScrubStats};
pub use stats::{IoTotals, PgQuery, PgState, PgStats, Usage};
