//! Chooses how the answer to a command is shown to people.

use serde_json::Value;
use spirula_commands::{self as commands, MonChange, Spec};

use crate::text;

pub type Renderer = fn(&Value) -> String;

/// The commands whose answers have a text form of their own.
const RENDERERS: &[(&Spec, Renderer)] = &[
    (&commands::Status::SPEC, text::status),
    (&commands::Health::SPEC, text::health),
    (&commands::Df::SPEC, text::df),
    (&commands::Fsid::SPEC, |answer| text::plain(&answer["fsid"])),
    (&commands::MonDump::SPEC, text::monitors),
    (&commands::MonStat::SPEC, text::quorum),
    (&commands::ConfigGet::SPEC, text::plain),
    (&commands::ConfigDump::SPEC, text::settings),
    (&commands::ConfigLs::SPEC, text::plain),
    (&commands::ConfigHelp::SPEC, text::plain),
    (&commands::ConfigKeyGet::SPEC, text::plain),
    (&commands::ConfigKeyLs::SPEC, text::plain),
    (&commands::OsdLs::SPEC, text::plain),
    (&commands::OsdStat::SPEC, text::osd_counts),
    (&commands::OsdTree::SPEC, text::osd_tree),
    (&commands::OsdDf::SPEC, text::osd_df),
    (&commands::OsdDump::SPEC, text::osd_dump),
    (&commands::OsdMapObject::SPEC, text::mapping),
    (&commands::OsdLspools::SPEC, text::numbered_pools),
    (&commands::OsdSafeToDestroy::SPEC, |_| {
        "Safe to destroy: no PG needs anything that is stored there".to_owned()
    }),
    (&commands::OsdBlocklistLs::SPEC, text::blocklist),
    (&commands::OsdProfileGet::SPEC, text::profile),
    (&commands::OsdProfileLs::SPEC, text::plain),
    (&commands::OsdPoolLs::SPEC, text::pools),
    (&commands::OsdPoolGet::SPEC, text::pool_settings),
    (&commands::OsdPoolGetQuota::SPEC, text::plain),
    (&commands::PgStat::SPEC, text::pg_stat),
    (&commands::PgLs::SPEC, text::pgs),
    (&commands::PgLsByPool::SPEC, text::pgs),
    (&commands::PgLsByOsd::SPEC, text::pgs),
    (&commands::PgLsByPrimary::SPEC, text::pgs),
    (&commands::PgDump::SPEC, text::pgs),
    (&commands::PgMap::SPEC, text::mapping),
];

/// A command with no renderer of its own shows its JSON. A change shows nothing, because the cluster's message has
/// already said what it did.
pub fn renderer(spec: &Spec) -> Renderer {
    match RENDERERS.iter().find(|(command, _)| *command == spec) {
        Some((_, renderer)) => *renderer,
        None if MonChange::SPECS.contains(spec) => nothing,
        None => text::json,
    }
}

pub fn nothing(_: &Value) -> String {
    String::new()
}
