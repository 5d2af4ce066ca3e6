//! A view in Prometheus's text format. A metric that means what one of Ceph's does has its name, so that
//! dashboards carry over. Those names break the OpenMetrics rule on `_total`, which client libraries enforce.

use std::collections::BTreeMap;
use std::fmt::Display;

use spirula_ops::mgr::{Latency, OsdStats};
use spirula_ops::{IoTotals, PgState};
use spirula_osdmap::{Flag, Osd, OsdId, Pool, PoolId};
use spirula_view::{ClusterView, health, state_name};

/// These are present even at zero, so that a rule about them has something to compare.
const USUAL_STATES: [PgState; 15] = [
    PgState::Scrubbing,
    PgState::Deep,
    PgState::Inconsistent,
    PgState::Active,
    PgState::Clean,
    PgState::Unknown,
    PgState::Down,
    PgState::Incomplete,
    PgState::Peering,
    PgState::Degraded,
    PgState::Undersized,
    PgState::Remapped,
    PgState::Recovering,
    PgState::Backfilling,
    PgState::BackfillToofull,
];

pub fn render(view: &ClusterView, traffic: &BTreeMap<PoolId, IoTotals>) -> String {
    let mut page = Page { view, text: String::new() };
    page.cluster();
    page.daemons();
    page.osds();
    page.pools(traffic);
    page.text
}

struct Page<'a> {
    view: &'a ClusterView,
    text: String,
}

fn label(name: &str, value: impl Display) -> String {
    let value = value.to_string().replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
    format!("{name}=\"{value}\"")
}

fn daemon(name: impl Display) -> String {
    label("ceph_daemon", name)
}

impl Page<'_> {
    fn cluster(&mut self) {
        let (view, checks) = (self.view, health::checks(self.view));
        self.single(
            "ceph_health_status",
            "0 is OK, 1 a warning and 2 an error",
            health::severity(&checks) as u8,
        );
        let raised = checks
            .iter()
            .map(|check| (format!("{},{}", label("name", check.name), label("severity", check.severity)), 1));
        self.family("ceph_health_detail", "Health checks that are raised", raised);
        self.single("ceph_cluster_total_bytes", "Raw capacity", view.space().total);
        self.single("ceph_cluster_total_used_bytes", "Raw capacity in use", view.space().used);
        self.single(
            "ceph_num_objects_degraded",
            "Shards of objects that exist nowhere",
            view.sum(|pg| pg.degraded),
        );
        self.single(
            "ceph_num_objects_misplaced",
            "Shards of objects on the wrong OSD",
            view.sum(|pg| pg.misplaced),
        );
        self.single("ceph_num_objects_unfound", "Objects that cannot be rebuilt", view.sum(|pg| pg.unfound));
        let slow = view.osds.values().map(|osd| osd.slow_requests).fold(0, u64::saturating_add);
        self.single("ceph_healthcheck_slow_ops", "Requests that have waited too long", slow);
        self.single("spirula_osdmap_epoch", "The epoch of the map", view.map.epoch);
        let left = view.time_left.map(|left| (String::new(), left.as_secs()));
        self.family("spirula_recovery_remaining_seconds", "Until recovery ends, while it progresses", left);
        for flag in Flag::ALL {
            self.single(
                &format!("ceph_osd_flag_{flag}").replace('-', "_"),
                "Whether it is set",
                u8::from(view.map.flags.contains(&flag)),
            );
        }
    }

    fn daemons(&mut self) {
        let (monitors, mgrs) = (&self.view.monitors, &self.view.mgrs);
        let quorum = |name| (daemon(format!("mon.{name}")), u8::from(monitors.quorum.contains(name)));
        self.family(
            "ceph_mon_quorum_status",
            "Whether a monitor is in the quorum",
            monitors.addresses.keys().map(quorum),
        );
        let roles = mgrs.active.iter().map(|mgr| (mgr, 1)).chain(mgrs.standbys.iter().map(|mgr| (mgr, 0)));
        let roles = roles.map(|(mgr, active)| (daemon(format!("mgr.{}", mgr.name)), active));
        self.family("ceph_mgr_status", "1 for the active manager and 0 for a standby", roles);
    }

    fn osds(&mut self) {
        let (view, pgs) = (self.view, self.view.pgs_by_osd());
        let hosts = view
            .map
            .osds
            .iter()
            .map(|(id, osd)| (format!("{},{}", daemon(id), label("hostname", &osd.host)), 1));
        self.family("ceph_osd_metadata", "Where an OSD is", hosts);
        self.mapped("ceph_osd_up", "Whether an OSD is up", |_, osd| u8::from(osd.up));
        self.mapped("ceph_osd_in", "Whether an OSD is in", |_, osd| u8::from(osd.is_in()));
        self.mapped("ceph_osd_weight", "An OSD's reweight", |_, osd| osd.reweight.as_f64());
        self.mapped("ceph_osd_numpg", "PGs that an OSD acts for", |id, _| pgs.get(&id).copied().unwrap_or(0));
        self.reported("ceph_osd_stat_bytes", "An OSD's capacity", |osd| osd.total_bytes);
        self.reported("ceph_osd_stat_bytes_used", "An OSD's capacity in use", |osd| osd.used_bytes);
        self.reported("ceph_osd_op_r", "Reads answered", |osd| answered(&osd.read_latency));
        self.reported("ceph_osd_op_w", "Writes answered", |osd| answered(&osd.write_latency));
        self.histogram("ceph_osd_op_r_latency", "Seconds from a read's arrival to its reply", |osd| {
            &osd.read_latency
        });
        self.histogram("ceph_osd_op_w_latency", "Seconds from a write's arrival to its reply", |osd| {
            &osd.write_latency
        });
    }

    fn pools(&mut self, traffic: &BTreeMap<PoolId, IoTotals>) {
        let view = self.view;
        let describe = |pool: &Pool| {
            let kind = if pool.layout.is_erasure() { "erasure" } else { "replicated" };
            ([label("pool_id", pool.id), label("name", &pool.name), label("type", kind)].join(","), 1)
        };
        self.family(
            "ceph_pool_metadata",
            "A pool's name and type",
            view.map.pools.values().map(|pool| describe(pool)),
        );
        self.by_pool("ceph_pool_stored", "Bytes that clients have stored", |pool| {
            view.usage_of(pool.id).bytes
        });
        self.by_pool("ceph_pool_objects", "Objects", |pool| view.usage_of(pool.id).objects);
        self.by_pool("ceph_pool_max_avail", "Bytes that clients can still store", |pool| {
            view.max_avail(pool)
        });
        let io = |pool: &Pool| traffic.get(&pool.id).copied().unwrap_or_default();
        self.by_pool("ceph_pool_rd", "Reads since this manager took over", |pool| io(pool).reads);
        self.by_pool("ceph_pool_rd_bytes", "Bytes read since then", |pool| io(pool).read_bytes);
        self.by_pool("ceph_pool_wr", "Writes since then", |pool| io(pool).writes);
        self.by_pool("ceph_pool_wr_bytes", "Bytes written since then", |pool| io(pool).write_bytes);
        self.by_pool("ceph_pool_num_objects_recovered", "Objects recovered since then", |pool| {
            io(pool).recovered_objects
        });
        self.by_pool("ceph_pool_num_bytes_recovered", "Bytes recovered since then", |pool| {
            io(pool).recovered_bytes
        });
        self.by_pool("ceph_pg_total", "PGs", |pool| pool.pg_num.into());
        let states: std::collections::BTreeSet<_> =
            view.pgs.values().flat_map(|pg| pg.state()).chain(USUAL_STATES).collect();
        for state in states {
            let count = |pool: &Pool| view.pgs_of(pool.id).filter(|(_, pg)| pg.is(state)).count() as u64;
            self.by_pool(&format!("ceph_pg_{}", state_name(&[state].into())), "PGs in this state", count);
        }
    }

    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, help, [(String::new(), value)]);
    }

    fn mapped<T: Display>(&mut self, name: &str, help: &str, value: impl Fn(OsdId, &Osd) -> T) {
        self.family(name, help, self.view.map.osds.iter().map(|(id, osd)| (daemon(id), value(*id, osd))));
    }

    fn reported(&mut self, name: &str, help: &str, value: impl Fn(&OsdStats) -> u64) {
        self.family(name, help, self.view.osds.iter().map(|(id, osd)| (daemon(id), value(osd))));
    }

    fn by_pool(&mut self, name: &str, help: &str, value: impl Fn(&Pool) -> u64) {
        self.family(
            name,
            help,
            self.view.map.pools.values().map(|pool| (label("pool_id", pool.id), value(pool))),
        );
    }

    /// Metrics are declared as untyped, since Prometheus stores gauges and counters alike, and its linter would reject
    /// Ceph's names for counters.
    fn family<T: Display>(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, T)>) {
        self.text += &format!("# HELP {name} {help}\n# TYPE {name} untyped\n");
        for (labels, value) in samples {
            self.sample(name, &labels, value);
        }
    }

    fn histogram(&mut self, name: &str, help: &str, latency: impl Fn(&OsdStats) -> &Latency) {
        self.text += &format!("# HELP {name} {help}\n# TYPE {name} histogram\n");
        for (id, osd) in &self.view.osds {
            let (latency, labels, mut so_far) = (latency(osd), daemon(id), 0_u64);
            for (bucket, count) in latency.counts.iter().enumerate() {
                so_far = so_far.saturating_add(*count);
                let bound =
                    Latency::bound(bucket).map_or("+Inf".to_owned(), |bound| bound.as_secs_f64().to_string());
                self.sample(&format!("{name}_bucket"), &format!("{labels},{}", label("le", bound)), so_far);
            }
            self.sample(&format!("{name}_sum"), &labels, latency.sum.as_secs_f64());
            self.sample(&format!("{name}_count"), &labels, so_far);
        }
    }

    fn sample(&mut self, name: &str, labels: &str, value: impl Display) {
        self.text += &if labels.is_empty() {
            format!("{name} {value}\n")
        } else {
            format!("{name}{{{labels}}} {value}\n")
        };
    }
}

fn answered(latency: &Latency) -> u64 {
    latency.counts.into_iter().fold(0, u64::saturating_add)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use spirula_osdmap::{Epoch, Layout, OsdMap};

    use super::*;

    fn with_pool(name: &str) -> String {
        let pool = Pool::new(PoolId(1), name, Epoch(1), Layout::Replicated { size: 3 }, 4);
        let map = OsdMap { pools: [(pool.id, Arc::new(pool))].into(), ..OsdMap::default() };
        render(
            &ClusterView::without_statistics(Arc::new(map), Default::default(), Default::default()),
            &BTreeMap::new(),
        )
    }

    #[test]
    fn a_name_cannot_break_out_of_its_label() {
        assert!(with_pool("a\"} 1\nb\\").contains(r#"name="a\"} 1\nb\\",type"#));
    }

    #[test]
    fn pgs_with_no_report_count_as_unknown_and_not_as_clean() {
        let page = with_pool("data");
        assert!(
            page.contains("ceph_pg_unknown{pool_id=\"1\"} 4\n")
                && page.contains("ceph_pg_clean{pool_id=\"1\"} 0\n")
        );
    }

    #[test]
    fn the_alert_rules_use_only_metrics_that_exist() {
        let (page, rules) = (with_pool("data"), include_str!("../../deploy/prometheus-alerts.yml"));
        let words = rules.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        for name in words.filter(|word| word.starts_with("ceph_") && *word != "ceph_daemon") {
            assert!(page.contains(&format!("# HELP {} ", name.trim_end_matches("_bucket"))), "{name}");
        }
    }
}
