//! Where a client sends each request, and when it sends it again. It opens no socket and reads no clock, so
//! the client library and the simulator run the same code.
//!
//! A driver feeds an [`Objecter`] submissions, maps and messages, and acts on its [`Effect`]s. Requests are
//! *pulled*: whenever the stream to an OSD is open and has room, the driver calls
//! [`Objecter::next_request`]. So a stalled stream never collects stale copies of a request.

mod gathered;
mod health;
mod objecter;
mod order;
mod placements;
mod shard_read;
#[cfg(test)]
mod tests;
mod window;

pub use gathered::Gathered;
pub use objecter::{Effect, Objecter, Submission, TICK};
pub use window::Limits;
