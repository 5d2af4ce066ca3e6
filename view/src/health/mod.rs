//! What is wrong with the cluster, under Ceph's names, and how to cure it.

mod daemons;
mod damage;
mod data;
mod machines;
mod space;
#[cfg(test)]
mod tests;

use std::fmt;

use serde_json::{Value, json};

use crate::ClusterView;

/// The most lines of detail that one check shows. Its summary still counts everything.
const MAX_DETAIL: usize = 50;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Ok,
    Warn,
    Err,
}

impl fmt::Display for Severity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Ok => "HEALTH_OK",
            Self::Warn => "HEALTH_WARN",
            Self::Err => "HEALTH_ERR",
        })
    }
}

#[derive(Clone, Debug)]
pub struct Check {
    pub name: &'static str,
    pub severity: Severity,
    pub summary: String,
    /// A line on each thing that is affected.
    pub detail: Vec<String>,
    pub cure: String,
}

impl Check {
    /// Returns `None` if `detail` is empty. Otherwise `summary` is called with the number of its lines.
    fn warning(
        name: &'static str,
        detail: impl IntoIterator<Item = String>,
        summary: impl FnOnce(usize) -> String,
        cure: impl Into<String>,
    ) -> Option<Self> {
        let detail: Vec<_> = detail.into_iter().collect();
        let summary = (!detail.is_empty()).then(|| summary(detail.len()))?;
        Some(Self { name, severity: Severity::Warn, summary, detail, cure: cure.into() })
    }

    fn into_error(self) -> Self {
        Self { severity: Severity::Err, ..self }
    }
}

pub fn checks(view: &ClusterView) -> Vec<Check> {
    [daemons::checks, machines::checks, space::checks, data::checks, damage::checks]
        .into_iter()
        .flat_map(|checks| checks(view))
        .flatten()
        .collect()
}

pub fn severity(checks: &[Check]) -> Severity {
    checks.iter().map(|check| check.severity).max().unwrap_or(Severity::Ok)
}

pub fn to_json(checks: &[Check], with_detail: bool) -> Value {
    let entry = |check: &Check| {
        let mut entry = json!({
            "severity": check.severity.to_string(),
            "summary": {"message": check.summary, "count": check.detail.len()},
            "cure": check.cure,
        });
        if with_detail {
            let more = (check.detail.len() > MAX_DETAIL)
                .then(|| format!("and {} more", check.detail.len() - MAX_DETAIL));
            let lines = check.detail.iter().take(MAX_DETAIL).chain(&more);
            entry["detail"] = lines.map(|line| json!({"message": line})).collect();
        }
        (check.name, entry)
    };
    json!({"status": severity(checks).to_string(), "checks": checks.iter().map(entry).collect::<Value>()})
}

/// `1 osd`, `2 osds`.
fn counted(count: impl TryInto<u64>, noun: &str) -> String {
    let count = count.try_into().unwrap_or(u64::MAX);
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn listed(items: impl IntoIterator<Item = impl ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(",")
}
