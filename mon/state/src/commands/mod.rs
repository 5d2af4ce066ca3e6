//! The handlers of the monitors' commands. `spirula-commands` declares the commands, and `dispatch.rs` says which
//! function handles each.

mod applications;
mod args;
mod auth;
mod blocklist;
mod config;
mod config_key;
mod daemons;
mod dispatch;
mod dump;
mod osds;
mod pool_settings;
mod pools;
mod profiles;
mod qos;
mod release;
mod snaps;
mod space;
mod tree;

use std::fmt::Display;

use serde_json::Value;

pub use self::args::{check_name, find_pool};
pub use self::auth::{Entities, Entity};
pub(crate) use self::blocklist::expire as expire_blocklist;
pub use self::daemons::{Member, Quorum};
pub(crate) use self::dispatch::{answer, apply};
pub(crate) use self::tree::ensure_bucket;
use crate::State;
use crate::liveness::Liveness;
use crate::space::SpaceTracker;

/// What a query sees. It has none of the changes of the present round, since those are not committed yet.
pub(crate) struct View<'a> {
    pub state: &'a State,
    pub quorum: &'a Quorum,
    pub osds: &'a Liveness,
    pub space: &'a SpaceTracker,
}

/// The result of a change. It becomes a reply once the epoch that holds the change is known.
#[derive(Default)]
pub(crate) struct Done {
    pub data: Value,
    pub message: String,
    /// Whether the reply must wait until no OSD can still serve requests under an earlier map.
    pub fences: bool,
}

impl Done {
    pub fn saying(message: impl Into<String>) -> Self {
        Self { message: message.into(), ..Self::default() }
    }

    pub fn showing(data: Value) -> Self {
        Self { data, ..Self::default() }
    }
}

/// Lists items in a message. It names the first twenty and counts the rest.
pub(crate) fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    let mut items = items.into_iter();
    let named = items.by_ref().take(20).map(|item| item.to_string()).collect::<Vec<_>>().join(", ");
    match items.count() {
        0 => named,
        more => format!("{named} and {more} more"),
    }
}
