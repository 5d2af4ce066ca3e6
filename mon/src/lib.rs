//! The monitor: Raft, storage and gRPC around the state machine of `spirula-mon-state`.

mod bootstrap;
mod committed;
mod condition;
mod daemon;
mod database;
mod delays;
mod error;
mod gate;
mod key_server;
mod leading;
mod log;
mod machine;
mod members;
mod peers;
mod raft;
mod service;
mod subscriber;

pub use daemon::{main, run};
pub use error::MonError;
