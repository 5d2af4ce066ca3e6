//! The cluster's JSON answers as text for people. A field that is absent shows as empty, never as a failure.

mod budgets;
mod cluster;
mod osds;
mod pgs;
mod table;

use serde_json::Value;

pub use self::budgets::budgets;
pub use self::cluster::{df, health, monitors, quorum, settings, status};
pub use self::osds::{
    blocklist, numbered_pools, osd_counts, osd_df, osd_dump, osd_tree, pool_settings, pools, profile,
};
pub use self::pgs::{mapping, pg_stat, pgs};
pub use self::table::{named_figures, table};

pub fn json(answer: &Value) -> String {
    format!("{answer:#}")
}

/// Text without its quotes, a list one to a line, and fields as `name: value`.
pub fn plain(answer: &Value) -> String {
    match answer {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(_) => lines(answer, plain),
        Value::Object(fields) => {
            fields.iter().map(|(name, value)| format!("{name}: {}\n", plain(value))).collect()
        }
        other => other.to_string(),
    }
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn fields(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

fn lines(list: &Value, line: impl Fn(&Value) -> String) -> String {
    items(list).iter().map(|item| line(item) + "\n").collect()
}

fn commas(list: &Value) -> String {
    items(list).iter().map(plain).collect::<Vec<_>>().join(",")
}

fn whole(number: &Value) -> u64 {
    number.as_u64().unwrap_or(0)
}

fn size(bytes: &Value) -> String {
    spirula_config::format_size(whole(bytes))
}

fn decimal(number: &Value, places: usize) -> String {
    number.as_f64().map(|number| format!("{number:.places$}")).unwrap_or_default()
}

fn percent(ratio: &Value) -> String {
    format!("{:.2}", ratio.as_f64().unwrap_or(0.0) * 100.0)
}
