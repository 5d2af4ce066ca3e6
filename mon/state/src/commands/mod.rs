//! The operator's commands, in Ceph's JSON form and with its argument names.

mod applications;
mod args;
mod auth;
mod blocklist;
mod config;
mod config_key;
mod daemons;
mod dump;
mod osds;
mod pool_settings;
mod pools;
mod profiles;
mod release;
mod snaps;
mod space;
mod tree;

use std::fmt::Display;

use serde_json::Value;
use spirula_ops::Error;

pub use self::args::{Args, check_name};
pub use self::auth::{Entities, Entity};
pub(crate) use self::blocklist::expire as expire_blocklist;
pub use self::daemons::{Member, Quorum};
pub(crate) use self::tree::ensure_bucket;
use crate::State;
use crate::draft::Draft;
use crate::liveness::Liveness;
use crate::space::SpaceTracker;

/// What a query sees: only what is committed.
pub(crate) struct View<'a> {
    pub state: &'a State,
    pub quorum: &'a Quorum,
    pub osds: &'a Liveness,
    pub space: &'a SpaceTracker,
}

#[derive(Default)]
pub(crate) struct Done {
    pub data: Value,
    pub message: String,
    /// The answer waits until every OSD obeys the change.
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

#[derive(Clone, Copy)]
pub(crate) enum Command {
    Query(fn(&View, &Args) -> Result<Value, Error>),
    /// It works on a copy, which is thrown away if it fails.
    Change(fn(&mut Draft, &Args) -> Result<Done, Error>),
}

type Table = &'static [(&'static str, Command)];

const TABLES: &[Table] = &[
    applications::COMMANDS,
    auth::COMMANDS,
    blocklist::COMMANDS,
    config::COMMANDS,
    config_key::COMMANDS,
    daemons::COMMANDS,
    dump::COMMANDS,
    osds::COMMANDS,
    pool_settings::COMMANDS,
    pools::COMMANDS,
    profiles::COMMANDS,
    release::COMMANDS,
    snaps::COMMANDS,
    space::COMMANDS,
    tree::COMMANDS,
];

pub fn command_names() -> impl Iterator<Item = &'static str> {
    TABLES.iter().copied().flatten().map(|(name, _)| *name)
}

pub(crate) fn find(prefix: &str) -> Result<Command, Error> {
    if let Some((_, command)) = TABLES.iter().copied().flatten().find(|(name, _)| *name == prefix) {
        return Ok(*command);
    }
    match spirula_config::nearest(prefix, command_names()) {
        Some(nearest) => refuse!(EINVAL, "unknown command {prefix:?}; the nearest is `{nearest}`"),
        None => refuse!(EINVAL, "unknown command {prefix:?}; see `spirula --help`"),
    }
}

/// Names the first twenty, for a message.
pub(crate) fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    let mut items = items.into_iter();
    let named = items.by_ref().take(20).map(|item| item.to_string()).collect::<Vec<_>>().join(", ");
    match items.count() {
        0 => named,
        more => format!("{named} and {more} more"),
    }
}
