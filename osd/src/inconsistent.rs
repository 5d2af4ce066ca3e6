//! A PG's inconsistent objects, in the JSON of Ceph's `rados list-inconsistent-obj`.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use spirula_ops::{Inconsistency, PgQuery, ScrubError};
use spirula_osdmap::PgShard;

pub fn to_json(PgQuery { stats, inconsistent, .. }: PgQuery) -> Value {
    let shard = |(at, errors): &(PgShard, BTreeSet<ScrubError>)| {
        let primary = stats.mapping.primary == Some(*at);
        json!({"osd": at.osd, "primary": primary, "shard": at.shard, "errors": errors})
    };
    let describe = |Inconsistency { object, version, disputes, shards }: &Inconsistency| {
        let [name, nspace, locator] =
            [object.name(), object.namespace(), object.locator()].map(String::from_utf8_lossy);
        json!({
            "object": {"name": name, "nspace": nspace, "locator": locator, "snap": "head", "version": version},
            "errors": disputes,
            "union_shard_errors": BTreeSet::from_iter(shards.iter().flat_map(|(_, errors)| errors)),
            "shards": Vec::from_iter(shards.iter().map(shard)),
        })
    };
    json!({"epoch": stats.interval_start, "inconsistents": Vec::from_iter(inconsistent.iter().map(describe))})
}
