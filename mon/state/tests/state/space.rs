//! Full OSDs, their ratios, and pools' quotas.

use serde_json::json;
use spirula_mon_state::Request;
use spirula_ops::mon::{Beacon, OsdReport};
use spirula_ops::{Errno, Usage};
use spirula_osdmap::{Fullness, OsdId, PgId, PoolId};

use crate::Cluster;

impl Cluster {
    fn beacon(&mut self, from: u32, beacon: Beacon) {
        let report = OsdReport::Beacon(Beacon { epoch: self.epoch(), ..beacon });
        self.ask(Request::Osd { from: self.run_of(from), report }).unwrap();
    }

    fn pg_holds(&mut self, seed: u32, objects: u64, bytes: u64) -> bool {
        let usage = vec![(PgId { pool: PoolId(1), seed }, Usage { objects, clones: 0, bytes })];
        self.beacon(0, Beacon { usage, ..Beacon::default() });
        self.is_at_quota()
    }

    fn set_quota(&mut self, field: &str, value: &str) -> bool {
        self.command("osd pool set-quota", json!({"pool": "data", "field": field, "val": value}));
        self.is_at_quota()
    }

    fn is_at_quota(&self) -> bool {
        self.mon.map().pool_named("data").unwrap().quota.is_reached
    }
}

#[test]
fn a_full_osd_fills_the_cluster_only_while_it_is_up_and_in() {
    let mut cluster = Cluster::new(3, 3);
    cluster.beacon(1, Beacon { fullness: Fullness::Full, ..Beacon::default() });
    assert_eq!(cluster.mon.map().fullest(), Some((Fullness::Full, OsdId(1))));
    assert_eq!(
        cluster.command("osd dump", json!({})).data["osds"][1]["state"],
        json!(["exists", "up", "full"])
    );
    cluster.command("osd out", json!({"ids": [1]}));
    assert_eq!(cluster.mon.map().fullest().unwrap().0, Fullness::Roomy);
}

#[test]
fn ratios_start_as_cephs_and_are_set_one_by_one() {
    let mut cluster = Cluster::new(1, 1);
    cluster.command("osd set-full-ratio", json!({"ratio": 0.97}));
    cluster.pass(1);
    let dump = cluster.command("osd dump", json!({})).data;
    assert_eq!(
        [&dump["nearfull_ratio"], &dump["backfillfull_ratio"], &dump["full_ratio"]],
        [0.85, 0.9, 0.97]
    );
    for ratio in ["95", "-0.1", "NaN", "high"] {
        cluster.refuses("osd set-nearfull-ratio", json!({"ratio": ratio}), Errno::EINVAL, "from 0 to 1");
    }
}

#[test]
fn a_quota_follows_the_sum_of_the_pgs() {
    let mut cluster = Cluster::new(3, 3).with_pool(3);
    assert!(!cluster.set_quota("max_bytes", "1K"));
    assert!(!cluster.pg_holds(0, 1, 1000));
    assert!(cluster.pg_holds(1, 1, 24));
    assert!(cluster.pg_holds(0, 0, 0), "nothing is known of the third PG");
    assert!(!cluster.pg_holds(2, 5, 0));

    assert!(cluster.set_quota("max_objects", "6"));
    assert!(!cluster.set_quota("max_objects", "2k"));
    let quota = cluster.command("osd pool get-quota", json!({"pool": "data"})).data;
    assert_eq!([&quota["quota_max_objects"], &quota["quota_max_bytes"]], [2000, 1024]);
    assert_eq!([&quota["current_num_objects"], &quota["current_num_bytes"]], [6, 24]);
    for (field, value) in [("max_objects", "-1"), ("max_bytes", "lots"), ("max_omap", "1")] {
        let args = json!({"pool": "data", "field": field, "val": value});
        cluster.refuses("osd pool set-quota", args, Errno::EINVAL, field);
    }
}

#[test]
fn the_timer_stops_marking_osds_out_once_too_few_are_in() {
    let mut cluster = Cluster::new(8, 8);
    (0..5).for_each(|id| cluster.report(id, OsdReport::Stopping));
    cluster.pass(700);
    assert_eq!(cluster.mon.map().osds.values().filter(|osd| osd.is_in()).count(), 5);
}
