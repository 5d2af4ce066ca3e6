//! Finding out that a peer has died or hangs. All of it runs on the main thread, away from the data.

mod answer;
mod evidence;
mod patrol;
mod reach;
mod vigil;

pub use answer::HeartbeatService;
pub use patrol::patrol;
pub use reach::wait_for_peers;
