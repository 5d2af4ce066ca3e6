//! Shows the record of drains and grants as Kubernetes PodDisruptionBudgets.

use serde_json::{Value, json};
use spirula_osdmap::{OsdId, OsdMap};
use spirula_view::{ClusterView, some_of};

use super::{Disrupted, Disruptions, FailureDomain, domains};

/// The daemons that a budget covers.
struct Pods {
    labels: Value,
    expected: usize,
    healthy: usize,
}

fn budget(name: &str, max_unavailable: usize, pods: Pods, reason: &str) -> Value {
    let desired = pods.expected.saturating_sub(max_unavailable);
    json!({
        "apiVersion": "policy/v1",
        "kind": "PodDisruptionBudget",
        "metadata": {"name": name, "annotations": {"spirula/reason": reason}},
        "spec": {"maxUnavailable": max_unavailable, "selector": {"matchLabels": pods.labels}},
        "status": {
            "expectedPods": pods.expected,
            "currentHealthy": pods.healthy,
            "desiredHealthy": desired,
            "disruptionsAllowed": pods.healthy.saturating_sub(desired),
        },
    })
}

impl FailureDomain {
    pub(super) fn budget_name(&self) -> String {
        format!("spirula-osd-{}-{}", self.level, self.name)
    }
}

impl Disrupted {
    pub(super) fn explain(&self, map: &OsdMap) -> String {
        let domain = &self.domain;
        match (self.drained_at, some_of(map.osds_under(&domain.name).filter(|osd| !map.is_up(*osd)))) {
            (Some(_), _) => format!("{domain} is drained, and must be back and clean first"),
            (None, down) if down.is_empty() => format!("PGs are not yet clean after an outage in {domain}"),
            (None, down) => format!("{domain} has {down} down, and PGs are not clean"),
        }
    }
}

impl Disruptions {
    /// Returns a Kubernetes `List` of the budgets of all kinds of daemon.
    pub fn budgets(&self, view: &ClusterView) -> Value {
        let mut items = self.osd_budgets(&view.map);
        let pods = |app: &str, expected, healthy| Pods { labels: json!({"app": app}), expected, healthy };
        let monitors = pods("spirula-mon", view.monitors.addresses.len(), view.monitors.quorum.len());
        let minority = monitors.expected.saturating_sub(1) / 2;
        items.push(budget("spirula-mon", minority, monitors, "a majority must stay"));
        let mgrs = view.mgrs.active.iter().chain(&view.mgrs.standbys).count();
        items.push(budget("spirula-mgr", 1, pods("spirula-mgr", mgrs, mgrs), "clients need no manager"));
        if let count @ 1.. = view.gateways.len() {
            items.push(budget("spirula-s3", 1, pods("spirula-s3", count, count), "gateways keep no state"));
        }
        json!({"apiVersion": "v1", "kind": "List", "items": items})
    }

    fn osd_budgets(&self, map: &OsdMap) -> Vec<Value> {
        let pods = |osds: &[OsdId]| Pods {
            labels: json!({"app": "spirula-osd"}),
            expected: osds.len(),
            healthy: osds.iter().filter(|osd| map.is_up(**osd)).count(),
        };
        let Some(disrupted) = &self.disrupted else {
            // No domain is disrupted, so PGs are clean without the OSDs that are down, and those do not use up the
            // budget.
            let all = pods(&Vec::from_iter(map.osds.keys().copied()));
            let down = all.expected - all.healthy;
            let reason = match down {
                0 => "any one failure domain may be drained".to_owned(),
                _ => format!("PGs are clean without the {down} down"),
            };
            return vec![budget("spirula-osd", 1 + down, all, &reason)];
        };
        let reason = disrupted.explain(map);
        let blocking = |(domain, osds): (FailureDomain, Vec<OsdId>)| {
            let mut pods = pods(&osds);
            pods.labels[format!("topology-location-{}", domain.level)] = domain.name.as_str().into();
            budget(&domain.budget_name(), 0, pods, &reason)
        };
        domains(map).into_iter().filter(|(domain, _)| *domain != disrupted.domain).map(blocking).collect()
    }
}
