//! Clients' streams: who is connected, how much each may have in flight, and the way back for replies.

mod attempts;
mod congestion;
mod outbox;
mod permit;
mod service;
mod sessions;
mod throttle;

pub use service::ClientService;
pub use sessions::{ClientInput, Sessions};
