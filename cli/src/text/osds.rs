//! Text for the commands about OSDs and pools.

use serde_json::Value;
use spirula_config::format_size;

use super::pgs::osd_set;
use super::{commas, decimal, fields, items, lines, plain, table, whole};

pub fn osd_counts(map: &Value) -> String {
    let [all, up, within, epoch] =
        ["num_osds", "num_up_osds", "num_in_osds", "epoch"].map(|name| whole(&map[name]));
    format!("{all} osds: {up} up, {within} in; epoch {epoch}")
}

pub fn osd_tree(tree: &Value) -> String {
    let rows = items(&tree["nodes"]).iter().map(|node| {
        let indent = "    ".repeat(whole(&node["depth"]).min(8) as usize);
        let kind = if node["type"] == "osd" { String::new() } else { plain(&node["type"]) + " " };
        let name = format!("{indent}{kind}{}", plain(&node["name"]));
        [
            plain(&node["id"]),
            decimal(&node["crush_weight"], 5),
            name,
            plain(&node["status"]),
            decimal(&node["reweight"], 5),
        ]
    });
    table(["ID", "WEIGHT", "TYPE NAME", "STATUS", "REWEIGHT"], rows)
}

pub fn osd_df(df: &Value) -> String {
    let size = |kilobytes: &Value| format_size(whole(kilobytes).saturating_mul(1024));
    let rows = items(&df["nodes"]).iter().map(|osd| {
        let [id, host, pgs, status] = ["id", "host", "pgs", "status"].map(|name| plain(&osd[name]));
        let [weight, reweight] = ["crush_weight", "reweight"].map(|name| decimal(&osd[name], 5));
        let [total, used, available] = ["kb", "kb_used", "kb_avail"].map(|name| size(&osd[name]));
        let [fullness, variance] = ["utilization", "var"].map(|name| decimal(&osd[name], 2));
        [id, host, weight, reweight, total, used, available, fullness, variance, pgs, status]
    });
    let header =
        ["ID", "HOST", "WEIGHT", "REWEIGHT", "SIZE", "USED", "AVAIL", "%USE", "VAR", "PGS", "STATUS"];
    let [total, used, available] =
        ["total_kb", "total_kb_used", "total_kb_avail"].map(|name| size(&df["summary"][name]));
    format!("{}TOTAL {total}, {used} used, {available} avail", table(header, rows))
}

pub fn osd_dump(map: &Value) -> String {
    let mut text = named(map, &["epoch", "fsid", "flags", "require_osd_release"], "\n") + "\n";
    text += &(named(map, &["full_ratio", "backfillfull_ratio", "nearfull_ratio"], "\n") + "\n");
    text += &lines(&map["pools"], pool);
    text += &lines(&map["osds"], |osd| {
        let (up, within) =
            (if osd["up"] == 1 { "up  " } else { "down" }, if osd["in"] == 1 { "in " } else { "out" });
        let epochs = named(osd, &["weight", "up_from", "up_thru", "down_at", "lost_at"], " ");
        format!(
            "osd.{} {up} {within} {epochs} {} {}",
            osd["osd"],
            plain(&osd["public_addr"]),
            commas(&osd["state"])
        )
    });
    text += &lines(&map["pg_temp"], |temp| {
        format!("pg_temp {} {}", plain(&temp["pgid"]), osd_set(&temp["osds"]))
    });
    text.extend(
        fields(&map["crush_node_flags"]).map(|(name, flags)| format!("flags of {name}: {}\n", commas(flags))),
    );
    text.extend(
        fields(&map["blocklist"])
            .map(|(client, until)| format!("blocklist {client} expires {}\n", plain(until))),
    );
    text
}

fn named(object: &Value, names: &[&str], separator: &str) -> String {
    names.iter().map(|name| format!("{name} {}", plain(&object[name]))).collect::<Vec<_>>().join(separator)
}

fn pool(pool: &Value) -> String {
    let kind = match pool["erasure_code_profile"].as_str() {
        Some("") | None => "replicated".to_owned(),
        Some(profile) => format!("erasure profile {profile}"),
    };
    let shape = named(pool, &["size", "min_size", "pg_num", "crush_failure_domain"], " ");
    format!(
        "pool {} '{}' {kind} {shape} flags {}",
        pool["pool_id"],
        plain(&pool["pool_name"]),
        plain(&pool["flags_names"])
    )
}

pub fn pools(pools: &Value) -> String {
    lines(pools, |entry| if entry.is_object() { pool(entry) } else { plain(entry) })
}

pub fn numbered_pools(pools: &Value) -> String {
    lines(pools, |pool| format!("{} {}", pool["poolnum"], plain(&pool["poolname"])))
}

pub fn pool_settings(answer: &Value) -> String {
    let settings = fields(answer).filter(|(name, _)| !matches!(name.as_str(), "pool" | "pool_id"));
    settings.map(|(name, value)| format!("{name}: {}\n", plain(value))).collect()
}

pub fn profile(profile: &Value) -> String {
    fields(profile).map(|(name, value)| format!("{name}={}\n", plain(value))).collect()
}

pub fn blocklist(entries: &Value) -> String {
    lines(entries, |entry| format!("{} {}", plain(&entry["addr"]), plain(&entry["until"])))
}
