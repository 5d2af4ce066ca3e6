//! Lists pools, their objects and their usage.

use std::path::Path;

use std::iter::once;

use anyhow::Result;
use serde_json::{Value, json};
use spirula_client::{Cluster, Errno, Error, Namespaces, ObjectId, Pool};
use spirula_commands::Df;
use spirula_config::format_size;

use super::text::{Sink, printable, to_json};
use crate::context::Context;

/// Each column's heading, its name in `rados df`, and its name in the mgr's `df`.
const COLUMNS: [(&str, &str, &str); 11] = [
    ("USED", "size_bytes", "bytes_used"),
    ("STORED", "stored_bytes", "stored"),
    ("OBJECTS", "num_objects", "objects"),
    ("CLONES", "num_object_clones", "clones"),
    ("COPIES", "num_object_copies", "copies"),
    ("UNFOUND", "num_objects_unfound", "unfound"),
    ("DEGRADED", "num_objects_degraded", "degraded"),
    ("RD_OPS", "read_ops", "rd"),
    ("RD", "read_bytes", "rd_bytes"),
    ("WR_OPS", "write_ops", "wr"),
    ("WR", "write_bytes", "wr_bytes"),
];
/// Each total's name in `rados df`, which gives it in KiB, and in the mgr's `df`.
const TOTALS: [(&str, &str); 3] = [
    ("total_used", "total_used_bytes"),
    ("total_avail", "total_avail_bytes"),
    ("total_space", "total_bytes"),
];

pub fn pools(context: &Context, cluster: &Cluster) -> Result<()> {
    let pools = cluster.pools();
    let names = || pools.iter().map(|pool| pool.name.as_str());
    context.show(&names().collect(), |_| names().map(|name| printable(name.as_bytes()) + "\n").collect())
}

pub async fn objects(context: &Context, pool: &Pool, all: bool, file: &Path) -> Result<()> {
    if pool.read_snap.is_some() {
        let message =
            "listing a snapshot is not supported; `listsnaps OBJECT` shows what is kept of one object";
        return Err(Error::new(Errno::EOPNOTSUPP, message).into());
    }
    let json = |object: &ObjectId| {
        let mut entry = json!({"namespace": to_json(object.namespace()), "name": to_json(object.name())});
        if !object.locator().is_empty() {
            entry["locator"] = to_json(object.locator());
        }
        entry
    };
    let line = |out: &mut Sink, object: &ObjectId| {
        if all {
            out.name(object.namespace(), "\t")?;
        }
        out.name(object.name(), if object.locator().is_empty() { "" } else { "\t" })?;
        out.name(object.locator(), "\n")
    };
    let objects = pool.list(if all { Namespaces::All } else { Namespaces::Own });
    Sink::open(file)?.list(context, objects, json, line).await
}

pub async fn usage(context: &Context, cluster: &Cluster, only: Option<&str>) -> Result<()> {
    if let Some(name) = only {
        cluster.pool(name).await?;
    }
    let df = cluster.command(&Df::default().to_json()).await?.data;
    let all = || df["pools"].as_array().into_iter().flatten();
    let describe = |pool: &Value| {
        let mut entry = json!({"name": pool["name"], "id": pool["id"], "size_kb": pool["stats"]["kb_used"]});
        COLUMNS.iter().for_each(|(_, ours, theirs)| entry[ours] = pool["stats"][theirs].clone());
        entry
    };
    let mut answer = json!({
        "pools": all().filter(|pool| only.is_none_or(|name| pool["name"] == name)).map(describe).collect::<Value>(),
        "total_objects": all().map(|pool| number(&pool["stats"]["objects"])).sum::<u64>(),
    });
    TOTALS.iter().for_each(|(ours, theirs)| answer[ours] = json!(number(&df["stats"][theirs]) / 1024));
    context.show(&answer, usage_table)
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or(0)
}

fn usage_table(answer: &Value) -> String {
    let pools = || answer["pools"].as_array().into_iter().flatten();
    let name = |pool: &Value| printable(pool["name"].as_str().unwrap_or_default().as_bytes());
    let row = |pool: &Value| {
        let cell = |key: &str| {
            if key.ends_with("_bytes") { format_size(number(&pool[key])) } else { pool[key].to_string() }
        };
        once(name(pool)).chain(COLUMNS.map(|(_, key, _)| cell(key))).collect()
    };
    let header = once("POOL_NAME").chain(COLUMNS.map(|(heading, ..)| heading)).collect();
    let mut text = crate::text::named_figures(header, pools().map(row), 9);
    text += &format!("\ntotal_objects    {}\n", answer["total_objects"]);
    text.extend(TOTALS.map(|(key, _)| format!("{key:17}{}\n", format_size(number(&answer[key]) * 1024))));
    text
}
