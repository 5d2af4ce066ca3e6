//! Finding out that a peer has died or hangs. All of it runs on the main thread, so that data never delays it.

mod boot_check;
mod history;
mod peer;
mod schedule;

pub use boot_check::wait_for_peers;
pub use schedule::ping_peers;
