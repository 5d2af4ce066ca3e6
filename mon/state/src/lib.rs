//! The monitors' state machine. It does no I/O and reads no clock, so the daemon and the simulator both drive it.
//!
//! Every monitor holds a [`State`]. The one that leads also has a [`Leader`], which turns requests and the passing
//! of time into a [`Proposal`]. Raft commits that, and each monitor applies it. A proposal holds results and not
//! requests, so monitors of different releases cannot come to different conclusions.

/// Returns an error with this errno and message.
macro_rules! refuse {
    ($errno:ident, $($message:tt)+) => {
        return Err(spirula_ops::Error::new(spirula_ops::Errno::$errno, format!($($message)+)))
    };
}

mod boot;
mod clock;
mod commands;
mod cut_off;
mod draft;
mod false_alarms;
mod history;
mod leader;
mod liveness;
mod location;
mod mgrs;
mod options;
mod peering;
mod retention;
mod space;
mod state;

pub use commands::{Entities, Entity, Member, Quorum, check_name, find_pool};
pub use history::History;
pub use leader::{Answer, Leader, Now, Request, Round};
pub use options::Options;
pub use state::{Proposal, Rejected, State};
