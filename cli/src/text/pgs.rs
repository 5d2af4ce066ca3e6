//! Text for the commands about PGs.

use serde_json::Value;

use super::{items, plain, size, table};

pub(super) fn osd_set(set: &Value) -> String {
    let positions =
        items(set).iter().map(|osd| if *osd == i32::MAX { "NONE".to_owned() } else { plain(osd) });
    format!("[{}]", positions.collect::<Vec<_>>().join(","))
}

pub fn pg_stat(answer: &Value) -> String {
    let summary = &answer["pg_summary"];
    let states = items(&summary["num_pg_by_state"])
        .iter()
        .map(|state| format!("{} {}", state["num"], plain(&state["name"])));
    let [data, used, available, total] =
        ["num_bytes", "total_used_bytes", "total_avail_bytes", "total_bytes"]
            .map(|name| size(&summary[name]));
    let states = states.collect::<Vec<_>>().join(", ");
    format!("{} pgs: {states}; {data} data, {used} used, {available} / {total} avail", summary["num_pgs"])
}

/// For `pg ls` and `pg dump`.
pub fn pgs(answer: &Value) -> String {
    let rows = items(&answer.get("pg_map").unwrap_or(answer)["pg_stats"]).iter().map(|pg| {
        let [id, log, state, primary] =
            ["pgid", "log_size", "state", "acting_primary"].map(|name| plain(&pg[name]));
        let [objects, degraded, misplaced, unfound, bytes] =
            ["objects", "objects_degraded", "objects_misplaced", "objects_unfound", "bytes"]
                .map(|name| plain(&pg["stat_sum"][format!("num_{name}")]));
        let acting = format!("{}p{primary}", osd_set(&pg["acting"]));
        [id, objects, degraded, misplaced, unfound, bytes, log, state, osd_set(&pg["up"]), acting]
    });
    table(
        ["PG", "OBJECTS", "DEGRADED", "MISPLACED", "UNFOUND", "BYTES", "LOG", "STATE", "UP", "ACTING"],
        rows,
    )
}

/// For `osd map` and `pg map`.
pub fn mapping(answer: &Value) -> String {
    let object = answer["objname"].as_str().map(|name| format!(" object '{}' ->", name.escape_debug()));
    format!(
        "osdmap e{} pool '{}' ({}){} pg {} -> up ({}, p{}) acting ({}, p{})",
        answer["epoch"],
        plain(&answer["pool"]),
        answer["pool_id"],
        object.unwrap_or_default(),
        plain(&answer["pgid"]),
        osd_set(&answer["up"]),
        answer["up_primary"],
        osd_set(&answer["acting"]),
        answer["acting_primary"],
    )
}
