//! The list of all commands, and the groups and order in which help shows them.

use crate::{
    CliCommand, ClientCommand, DisruptionRequest, MemberChange, MgrQuery, MonChange, MonQuery, PgCommand,
    ServiceReport, Spec,
};

/// Every command that is addressed to the cluster as a whole. The [`DaemonCommand`](crate::DaemonCommand)s are not
/// among them, because they reuse names such as `status`.
pub fn all() -> impl Iterator<Item = &'static Spec> {
    const SETS: &[&[Spec]] = &[
        MgrQuery::SPECS,
        MonQuery::SPECS,
        CliCommand::SPECS,
        MemberChange::SPECS,
        MonChange::SPECS,
        DisruptionRequest::SPECS,
        ServiceReport::SPECS,
        PgCommand::SPECS,
        ClientCommand::SPECS,
    ];
    SETS.iter().copied().flatten()
}

/// The one of [`all`] that has this prefix or alias.
pub fn find(prefix: &str) -> Option<&'static Spec> {
    all().find(|spec| spec.is_named(prefix))
}

/// Words that only lead to commands, such as `osd pool`.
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

/// The commands that `spirula` makes subcommands from: those of one word first, and then each group's.
pub fn listed() -> Vec<&'static Spec> {
    let mut specs = Vec::from_iter(all().filter(|spec| spec.is_listed));
    specs.sort_by_cached_key(|spec| {
        let words = spec.group();
        GROUPS.iter().position(|group| group.words == words)
    });
    specs
}
