//! Clients' streams: who is connected, how much each may have in flight, and the way back for replies.

mod attempts;
mod caps;
mod congestion;
mod input;
mod outbox;
mod reader;
mod sessions;
mod throttle;

pub use input::{ClientInput, NewSession};
pub use sessions::Sessions;
