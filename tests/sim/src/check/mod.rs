//! What must hold in every run. A broken rule panics, with the rule's name first in the message.

mod disks;
mod formats;
mod history;
mod judge;
mod linearize;
mod rest;
mod slots;
mod verdict;

pub use formats::{FormatFile, check_message};
pub use history::{Call, Exchange, History};
pub use judge::LASTING_WATCH;
pub use rest::unrest;
pub use slots::SlotWatch;
pub use verdict::{delete_everything, verify};
