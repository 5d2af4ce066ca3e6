//! Disruption budgets.

use serde_json::Value;

use super::{items, plain, table};

pub fn budgets(list: &Value) -> String {
    let row = |budget: &Value| {
        let (metadata, status) = (&budget["metadata"], &budget["status"]);
        [
            plain(&metadata["name"]),
            plain(&budget["spec"]["maxUnavailable"]),
            format!("{}/{}", status["currentHealthy"], status["expectedPods"]),
            plain(&status["disruptionsAllowed"]),
            plain(&metadata["annotations"]["spirula/reason"]),
        ]
    };
    table(
        ["NAME", "MAX UNAVAILABLE", "UP", "ALLOWED DISRUPTIONS", "WHY"],
        items(&list["items"]).iter().map(row),
    )
}
