//! Placement groups as a state machine. It opens no socket and reads no clock: events go in, effects come out.

mod driver;
mod options;

pub use driver::{
    Attempt, Command, Direction, Effect, Event, Now, Setup, Share, Slot, SlotNews, SlotRequest, Ticket,
};
pub use message::PeerMessage;
pub use options::Options;
pub use worker::Worker;

mod message;
mod worker;

pub mod link;
pub mod reserver;
