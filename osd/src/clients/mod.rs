//! Clients' streams: who is connected, whose request goes next, and the way back for replies.

mod attempts;
mod backlog;
mod caps;
mod congestion;
mod cost;
mod input;
mod intake;
mod light;
mod limits;
mod outbox;
mod queue;
mod reader;
mod sessions;
mod throttle;

pub use input::{ClientInput, NewSession};
pub use sessions::Sessions;
