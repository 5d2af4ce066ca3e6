//! Text for the commands about the whole cluster.

use serde_json::Value;

use super::{commas, fields, items, lines, percent, plain, size, table, whole};

pub fn status(status: &Value) -> String {
    let (health, pgmap) = (&status["health"], &status["pgmap"]);
    let problems = fields(&health["checks"]).map(|(_, check)| plain(&check["summary"]["message"]));
    let states = items(&pgmap["pgs_by_state"]).iter();
    let states = states.map(|state| format!("{} {}", state["count"], plain(&state["state_name"])));
    let troubled = ["degraded", "misplaced", "unfound"].into_iter().filter_map(|kind| {
        let field = |suffix| &pgmap[format!("{kind}_{suffix}")];
        let count = field("objects").as_u64()?;
        Some(format!("{count}/{} objects {kind} ({}%)", field("total"), percent(field("ratio"))))
    });
    let (used, available, total) =
        (size(&pgmap["bytes_used"]), size(&pgmap["bytes_avail"]), size(&pgmap["bytes_total"]));
    let known = |line: String| Vec::from_iter((status["mgrmap"]["available"] == true).then_some(line));
    [
        section(
            "cluster",
            [
                ("id", vec![plain(&status["fsid"])]),
                ("health", [plain(&health["status"])].into_iter().chain(problems).collect()),
            ],
        ),
        services(status),
        section(
            "data",
            [
                ("pools", vec![format!("{} pools, {} pgs", pgmap["num_pools"], pgmap["num_pgs"])]),
                (
                    "objects",
                    known(format!("{} objects, {}", pgmap["num_objects"], size(&pgmap["data_bytes"]))),
                ),
                ("usage", known(format!("{used} used, {available} / {total} avail"))),
                ("pgs", troubled.chain(states).collect()),
            ],
        ),
        traffic(pgmap),
    ]
    .concat()
    .trim_end()
    .to_owned()
        + "\n"
}

fn services(status: &Value) -> String {
    let (osds, mgrs) = (&status["osdmap"], &status["mgrmap"]);
    let mon = format!("{} daemons, quorum {}", status["monmap"]["num_mons"], commas(&status["quorum_names"]));
    let mut mgr =
        mgrs["active_name"].as_str().map_or("no daemons active".to_owned(), |name| format!("{name}(active)"));
    if !items(&mgrs["standbys"]).is_empty() {
        mgr += &format!(", standbys: {}", commas(&mgrs["standbys"]));
    }
    let flags = (!items(&osds["flags"]).is_empty()).then(|| format!("flags {}", commas(&osds["flags"])));
    let osd = [super::osd_counts(osds)].into_iter().chain(flags).collect();
    let page = Vec::from_iter(mgrs["services"]["dashboard"].as_str().map(str::to_owned));
    let gateways =
        fields(&status["servicemap"]["services"]["s3"]["daemons"]).map(|(_, daemon)| &daemon["metadata"]);
    let s3 = gateways.map(|it| format!("{} on pool {}", plain(&it["url"]), plain(&it["pool"]))).collect();
    section("services", [("mon", vec![mon]), ("mgr", vec![mgr]), ("osd", osd), ("s3", s3), ("page", page)])
}

fn traffic(pgmap: &Value) -> String {
    let (reads, writes) = (whole(&pgmap["read_op_per_sec"]), whole(&pgmap["write_op_per_sec"]));
    let (read, written) = (size(&pgmap["read_bytes_sec"]), size(&pgmap["write_bytes_sec"]));
    let client = (reads > 0 || writes > 0)
        .then(|| format!("{read}/s rd, {written}/s wr, {reads} op/s rd, {writes} op/s wr"));
    let objects = whole(&pgmap["recovering_objects_per_sec"]);
    let rate =
        (objects > 0).then(|| format!("{}/s, {objects} objects/s", size(&pgmap["recovering_bytes_per_sec"])));
    let left = pgmap["recovery_seconds_left"].as_u64().map(|seconds| match seconds {
        ..120 => format!("about {seconds} s left"),
        120..7200 => format!("about {} min left", seconds / 60),
        _ => format!("about {} h left", seconds / 3600),
    });
    section("io", [("client", Vec::from_iter(client)), ("recovery", rate.into_iter().chain(left).collect())])
}

/// A titled section of `status`. Rows with no lines are left out, and so is the section if all its rows are.
fn section<const N: usize>(title: &str, rows: [(&str, Vec<String>); N]) -> String {
    let width = rows.iter().map(|(label, _)| label.len() + 2).max().unwrap_or(0);
    let mut body = String::new();
    for (label, lines) in rows {
        for (index, line) in lines.iter().enumerate() {
            let label = if index == 0 { format!("{label}:") } else { String::new() };
            body += &format!("    {label:width$}{line}\n");
        }
    }
    if body.is_empty() { body } else { format!("  {title}:\n{body}\n") }
}

pub fn health(health: &Value) -> String {
    let summaries: Vec<_> =
        fields(&health["checks"]).map(|(_, check)| plain(&check["summary"]["message"])).collect();
    let mut text = format!("{} {}\n", plain(&health["status"]), summaries.join("; "));
    for (name, check) in fields(&health["checks"]).filter(|(_, check)| check["detail"].is_array()) {
        let severity = if check["severity"] == "HEALTH_ERR" { "ERR" } else { "WRN" };
        text += &format!("[{severity}] {name}: {}\n", plain(&check["summary"]["message"]));
        text += &lines(&check["detail"], |line| format!("    {}", plain(&line["message"])));
        text += &format!("    To cure it: {}\n", plain(&check["cure"]));
    }
    text
}

pub fn df(df: &Value) -> String {
    let all = &df["stats"];
    let [total, available, used] =
        ["total_bytes", "total_avail_bytes", "total_used_bytes"].map(|name| size(&all[name]));
    let raw = table(
        ["SIZE", "AVAIL", "USED", "%USED"],
        [[total, available, used, percent(&all["total_used_raw_ratio"])]],
    );
    let pools = items(&df["pools"]).iter().map(|pool| {
        let stats = &pool["stats"];
        let [name, id, pgs] = ["name", "id", "pg_num"].map(|name| plain(&pool[name]));
        let [stored, used, room] = ["stored", "bytes_used", "max_avail"].map(|name| size(&stats[name]));
        [name, id, pgs, stored, plain(&stats["objects"]), used, percent(&stats["percent_used"]), room]
    });
    let pools = table(["POOL", "ID", "PGS", "STORED", "OBJECTS", "USED", "%USED", "MAX AVAIL"], pools);
    format!("--- RAW STORAGE ---\n{raw}\n--- POOLS ---\n{pools}")
}

pub fn monitors(monmap: &Value) -> String {
    lines(&monmap["mons"], |mon| {
        format!("{}: {} mon.{}", mon["rank"], plain(&mon["addr"]), plain(&mon["name"]))
    })
}

pub fn quorum(quorum: &Value) -> String {
    let (count, leader) = (items(&quorum["monmap"]["mons"]).len(), plain(&quorum["quorum_leader_name"]));
    format!("{count} mons, leader {leader}, quorum {}", commas(&quorum["quorum_names"]))
}

pub fn settings(settings: &Value) -> String {
    let rows =
        items(settings).iter().map(|setting| ["section", "name", "value"].map(|name| plain(&setting[name])));
    table(["WHO", "OPTION", "VALUE"], rows)
}
