//! Placement groups as a state machine. It opens no socket and reads no clock: events go in, effects come out.
//!
//! A [`Worker`] owns PGs. Each has a `shard` for every copy that this OSD stores, and on one OSD a `primary`,
//! which goes through `peering` and then is `active`. Requests and rebuilds run in `exec`. `format` encodes what
//! is stored and sent.

// A new op, message or state must not fall into an arm that was written without it in mind.
#![warn(clippy::wildcard_enum_match_arm)]

mod active;
mod backoff;
mod change;
mod code;
mod context;
mod driver;
mod env;
mod exec;
pub mod followed;
mod format;
mod free_space;
mod gauge;
mod holding;
pub mod inspect;
pub mod link;
mod listing;
mod log;
mod message;
mod object_info;
mod options;
mod orphans;
mod overlay;
mod peering;
mod pg;
mod primary;
mod read_ahead;
mod repairs;
pub mod reserver;
mod shard;
mod shard_reads;
mod version;
mod worker;

pub use driver::{
    Attempt, Command, Direction, Effect, Event, Now, Scrub, Setup, Share, Slot, SlotNews, SlotRequest, Ticket,
};
pub use format::{Format, FormatError};
pub use free_space::FreeSpace;
pub use message::PeerMessage;
pub use options::Options;
pub use read_ahead::{ReadAhead, ReadAheadId};
pub use worker::Worker;
