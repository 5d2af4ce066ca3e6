//! The monitor: Raft, storage and gRPC around the state machine of `spirula-mon-state`.

mod committed;
mod condition;
mod daemon;
mod database;
mod delays;
mod enrolment;
mod error;
mod feed;
mod gate;
mod leading;
mod log;
mod machine;
mod members;
mod peers;
mod raft;
mod service;
mod warden;

pub use daemon::{main, run};
pub use error::MonError;
