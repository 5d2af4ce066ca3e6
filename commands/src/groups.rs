//! The words that only lead to commands, such as `osd pool`, and the order in which help lists commands.

use crate::{Spec, all};

pub struct Group {
    pub words: &'static str,
    pub help: &'static str,
}

pub const GROUPS: &[Group] = &[
    Group { words: "mon", help: "Monitors" },
    Group { words: "mgr", help: "Managers" },
    Group { words: "config", help: "Options on a running cluster" },
    Group { words: "config-key", help: "A small durable store in the monitors" },
    Group { words: "osd", help: "OSDs, the placement tree and pools" },
    Group { words: "osd crush", help: "The tree of failure domains" },
    Group { words: "osd blocklist", help: "Fences clients" },
    Group { words: "osd erasure-code-profile", help: "The layouts that erasure-coded pools are made from" },
    Group { words: "osd pool", help: "Pools" },
    Group { words: "osd pool application", help: "Tags that say what uses a pool" },
    Group { words: "pg", help: "Placement groups" },
];

impl Spec {
    /// The words before the last, which are empty for a command such as `status`.
    pub fn group(&self) -> String {
        self.prefix().rsplit_once(' ').map(|(group, _)| group.to_owned()).unwrap_or_default()
    }
}

/// The commands that `spirula` makes subcommands from: those of one word first, and then each group's.
pub fn listed() -> Vec<&'static Spec> {
    let mut specs = Vec::from_iter(all().filter(|spec| spec.is_listed));
    specs.sort_by_cached_key(|spec| {
        let words = spec.group();
        GROUPS.iter().position(|group| group.words == words)
    });
    specs
}
