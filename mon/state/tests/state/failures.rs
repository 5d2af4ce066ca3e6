//! When OSDs are marked down and out, when a fence holds, and when a manager is replaced.

use std::time::Duration;

use serde_json::json;
use spirula_mon_state::Request;
use spirula_ops::Errno;
use spirula_ops::mon::{CentralConfig, Mgr, OsdReport};
use spirula_osdmap::{ClientId, Epoch, Release, Weight};

use crate::{Cluster, assert_refused, boot_of};

#[test]
fn it_takes_reports_from_two_hosts() {
    let mut cluster = Cluster::new(6, 3);
    cluster.report_failure(1, 0);
    cluster.report_failure(4, 0);
    assert!(cluster.osd(0).up, "both are on one host");
    cluster.report_failure(2, 0);
    assert_eq!((cluster.osd(0).up, cluster.osd(0).stopped, cluster.osd(0).down_at), (false, false, Epoch(3)));
}

#[test]
fn one_host_is_enough_where_there_is_no_other() {
    for hosts in [1, 2] {
        let mut cluster = Cluster::new(4, hosts);
        cluster.report_failure(1, 0);
        cluster.report_failure(0, 1);
        assert_eq!((cluster.osd(0).up, cluster.osd(1).up), (false, true));
    }
}

#[test]
fn reports_that_were_cancelled_or_lapsed_or_whose_sender_is_down_do_not_count() {
    let endings: [fn(&mut Cluster); 3] = [
        |cluster| cluster.report(1, OsdReport::CancelFailure { target: cluster.run_of(0) }),
        |cluster| cluster.pass(11),
        |cluster| cluster.report(1, OsdReport::Stopping),
    ];
    for ending in endings {
        let mut cluster = Cluster::new(4, 4);
        cluster.report_failure(1, 0);
        ending(&mut cluster);
        cluster.report_failure(2, 0);
        assert!(cluster.osd(0).up);
    }
}

#[test]
fn a_refused_connection_stops_that_run_and_no_later_one() {
    let mut cluster = Cluster::new(3, 3);
    let (target, report) =
        (cluster.run_of(0), OsdReport::Failure { target: cluster.run_of(0), refused: true });
    cluster.report(1, report.clone());
    assert!(!cluster.osd(0).up && cluster.osd(0).stopped);
    let booted = cluster.boot(boot_of(0, 0)).unwrap();
    cluster.report(1, report.clone());
    cluster.report_as(target, OsdReport::Stopping);
    assert_eq!(cluster.epoch(), booted);
    cluster.command("osd down", json!({"ids": 0}));
    cluster.report(1, report);
    assert!(!cluster.osd(0).stopped, "the later run may be alive");
    cluster.report(1, OsdReport::Failure { target: cluster.run_of(0), refused: true });
    assert!(cluster.osd(0).stopped);
}

#[test]
fn osds_that_all_die_are_marked_down_but_not_for_the_monitors_own_absence() {
    let mut cluster = Cluster::new(3, 3);
    cluster.silent.extend(0..3);
    cluster.pass(15);
    cluster.mon.restart();
    cluster.pass(15);
    cluster.now.monotonic += Duration::from_secs(3600);
    cluster.pass(15);
    assert_eq!(cluster.epoch(), Epoch(2));
    cluster.pass(6);
    assert_eq!(cluster.epoch(), Epoch(3));
    assert!(cluster.mon.map().osds.values().all(|osd| !osd.up && !osd.stopped));
}

#[test]
fn a_flapping_osd_waits_longer_each_time_and_is_forgiven() {
    let mut cluster = Cluster::new(3, 3);
    let flap = |cluster: &mut Cluster| {
        cluster.report_failure(1, 0);
        cluster.report_failure(2, 0);
        cluster.timed(|cluster| cluster.boot(boot_of(0, 0)).unwrap()).1
    };
    assert_eq!([(); 8].map(|()| flap(&mut cluster)), [0.0, 0.0, 2.0, 4.0, 8.0, 16.0, 30.0, 30.0]);
    cluster.pass(300);
    assert_eq!(flap(&mut cluster), 0.0);
}

#[test]
fn down_becomes_out_and_only_that_is_undone_by_a_boot() {
    let mut cluster = Cluster::new(4, 4);
    cluster.command("osd reweight", json!({"id": 0, "weight": 0.5}));
    cluster.command("osd down", json!({"ids": [0, 1]}));
    cluster.pass(599);
    assert!(cluster.osd(0).is_in());
    cluster.pass(2);
    assert!(!cluster.osd(0).is_in() && !cluster.osd(1).is_in());
    cluster.command("osd out", json!({"ids": 1}));
    cluster.mon.restart();
    cluster.boot(boot_of(0, 0)).unwrap();
    cluster.boot(boot_of(1, 1)).unwrap();
    assert_eq!([cluster.osd(0).reweight, cluster.osd(1).reweight], [Weight(1 << 15), Weight::ZERO]);
}

#[test]
fn marking_a_down_osd_in_gives_it_the_whole_interval_again() {
    let mut cluster = Cluster::new(4, 4);
    cluster.report(0, OsdReport::Stopping);
    cluster.pass(900);
    assert!(!cluster.osd(0).is_in());
    cluster.command("osd in", json!({"ids": 0}));
    cluster.pass(599);
    assert!(cluster.osd(0).is_in());
    cluster.pass(2);
    assert!(!cluster.osd(0).is_in());
}

#[test]
fn noup_keeps_an_osd_down_until_it_is_unset() {
    let mut cluster = Cluster::new(3, 3);
    cluster.command("osd set-group", json!({"flags": "noup", "who": ["host0"]}));
    cluster.command("osd down", json!({"ids": ["0", "1"]}));
    cluster.boot(boot_of(1, 1)).unwrap();
    assert_refused(cluster.boot(boot_of(0, 0)), Errno::EINPROGRESS, "noup");
    cluster.command("osd unset-group", json!({"flags": "noup", "who": ["host0"]}));
    cluster.boot(boot_of(0, 0)).unwrap();
    assert!(cluster.osd(0).up);
}

#[test]
fn nodown_and_noout_hold_on_the_cluster_a_bucket_or_an_osd() {
    for who in [None, Some("default"), Some("host0"), Some("osd.0")] {
        let mut cluster = Cluster::new(3, 3);
        cluster.mon.leader.options.down_out_interval = Duration::from_secs(2);
        let flag = |cluster: &mut Cluster, verb: &str, flag: &str| match who {
            None => cluster.command(&format!("osd {verb}"), json!({"key": flag})),
            Some(who) => cluster.command(&format!("osd {verb}-group"), json!({"flags": flag, "who": [who]})),
        };
        flag(&mut cluster, "set", "nodown");
        flag(&mut cluster, "set", "noout");
        cluster.silent.insert(0);
        cluster.pass(30);
        cluster.report_failure(1, 0);
        cluster.report_failure(2, 0);
        cluster.report(1, OsdReport::Failure { target: cluster.run_of(0), refused: true });
        assert!(cluster.osd(0).up);
        flag(&mut cluster, "unset", "nodown");
        cluster.pass(10);
        assert!(!cluster.osd(0).up && cluster.osd(0).is_in());
        flag(&mut cluster, "unset", "noout");
        cluster.pass(1);
        assert!(!cluster.osd(0).is_in());
    }
}

fn seconds_to_fence(cluster: &mut Cluster) -> f64 {
    cluster
        .timed(|cluster| cluster.command("osd blocklist", json!({"blocklistop": "add", "addr": "client.7"})))
        .1
}

#[test]
fn a_fence_waits_for_every_osd_that_could_still_serve() {
    let mut cluster = Cluster::new(3, 3);
    assert_eq!(seconds_to_fence(&mut cluster), 0.25, "one round of beacons");
    cluster.report(2, OsdReport::Stopping);
    assert_eq!(seconds_to_fence(&mut cluster), 0.25, "a stopped OSD holds no lease");
    cluster.silent.insert(1);
    assert!((24.0..25.0).contains(&seconds_to_fence(&mut cluster)), "marked down, and then its lease");
    cluster.mon.restart();
    assert!(seconds_to_fence(&mut cluster) >= 4.0, "a new leader does not know when the lease began");

    cluster.command("osd set", json!({"key": "nodown"}));
    cluster.silent.insert(0);
    assert_refused(cluster.try_command("osd blocklist add", json!({"addr": 8})), Errno::EINPROGRESS, "osd.0");
}

#[test]
fn a_fence_waits_for_a_pg_whose_shards_may_all_be_cut_off() {
    let mut cluster = Cluster::new(3, 3);
    cluster.command("osd pool create", json!({"pool": "copies", "pg_num": 4, "pool_type": "replicated"}));
    cluster.silent.extend([0, 1, 2]);
    cluster.command("osd down", json!({"ids": [0, 1, 2]}));
    let fence = |cluster: &mut Cluster| cluster.try_command("osd blocklist add", json!({"addr": 8}));
    assert_refused(fence(&mut cluster), Errno::EINPROGRESS, "from an older map");
    assert_refused(fence(&mut cluster), Errno::EINPROGRESS, "gives up the writes");
    cluster.command("osd lost", json!({"id": 0, "yes_i_really_mean_it": true}));
    assert!(fence(&mut cluster).is_ok());
}

#[test]
fn a_fence_allows_for_the_longest_lease_that_any_osd_is_set_to() {
    let mut cluster = Cluster::new(3, 3);
    let grace = [("osd_heartbeat_grace".to_owned(), "20".to_owned())].into();
    cluster.mon.leader.options.allow_for(&CentralConfig { sections: [("osd.1".to_owned(), grace)].into() });
    cluster.command("osd down", json!({"ids": 1}));
    assert!(seconds_to_fence(&mut cluster) >= 16.0);
}

#[test]
fn blocklist_entries_take_three_spellings_and_expire() {
    let mut cluster = Cluster::new(1, 1);
    for (addr, expire) in [("client.1", 5), ("2", 0), ("10.0.0.1:0/3", 366 * 86_400)] {
        cluster.command("osd blocklist add", json!({"addr": addr, "expire": expire}));
    }
    assert!(cluster.mon.map().blocklist.keys().eq(&[1, 2, 3].map(ClientId)));
    cluster.refuses("osd blocklist add", json!({"addr": "10.0.0.1"}), Errno::EINVAL, "names no client");
    cluster.refuses("osd blocklist add", json!({"addr": 4, "expire": "NaN"}), Errno::EINVAL, "expire");
    cluster.command("osd blocklist rm", json!({"addr": "client.2"}));
    cluster.pass(5);
    let left = json!([{"addr": "client.3", "until": "1971-01-02T00:00:00.500000+0000"}]);
    assert_eq!(cluster.command("osd blocklist ls", json!({})).data, left);
}

#[test]
fn fencing_a_client_again_never_lets_it_back_in_sooner() {
    let mut cluster = Cluster::new(1, 1);
    let mut fence_for = |seconds: u32| {
        cluster.command("osd blocklist add", json!({"addr": 1, "expire": seconds}));
        cluster.mon.map().blocklist[&ClientId(1)]
    };
    let until = fence_for(86_400);
    assert_eq!(fence_for(1), until);
    assert!(fence_for(2 * 86_400) >= until.plus(Duration::from_secs(86_400)));
}

#[test]
fn a_standby_takes_over_from_a_silent_manager_but_not_from_a_restarted_one() {
    let mut cluster = Cluster::new(0, 1);
    let beacon = |cluster: &mut Cluster, name: &str, instance, stopping| {
        let mgr = Mgr { name: name.into(), instance, ..Mgr::default() };
        cluster.ask(Request::Mgr { mgr, release: Release::CURRENT, stopping }).unwrap();
        cluster.mon.state().mgrs().active.as_ref().map(|mgr| mgr.instance)
    };
    assert_eq!(beacon(&mut cluster, "x", 1, false), Some(1));
    assert_eq!(beacon(&mut cluster, "y", 2, false), Some(1));
    assert_eq!(beacon(&mut cluster, "x", 3, false), Some(3));
    assert_eq!(beacon(&mut cluster, "x", 1, true), Some(3));
    cluster.pass(4);
    let version = cluster.mon.state().version();
    assert_eq!(beacon(&mut cluster, "y", 2, false), Some(3));
    assert_eq!(cluster.mon.state().version(), version, "a beacon with no news costs no proposal");
    cluster.pass(4);
    assert_eq!(beacon(&mut cluster, "y", 2, false), Some(2));
    assert_eq!(beacon(&mut cluster, "y", 2, true), None);
}
