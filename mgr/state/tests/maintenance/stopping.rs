//! `osd ok-to-stop` and `osd safe-to-destroy`.

use serde_json::{Value, json};
use spirula_commands::MgrQuery;
use spirula_ops::Errno;
use spirula_osdmap::{Level, OsdId, PgId, PoolId, Shard, ShardId};

use crate::cluster::Cluster;
use crate::{COPIES, six_hosts};

const A_SHARD: ShardId = ShardId { pg: PgId { pool: PoolId(1), seed: 0 }, shard: Shard(0) };

fn query(json: Value) -> MgrQuery {
    MgrQuery::parse(&json).unwrap().unwrap()
}

fn ok_to_stop(cluster: &Cluster, ids: &[u32], max: usize) -> Value {
    cluster
        .view()
        .answer(&query(json!({"prefix": "osd ok-to-stop", "ids": ids, "max": max, "explain": true})))
        .unwrap()
}

fn safe_to_destroy(cluster: &Cluster, id: u32) -> Result<(), Errno> {
    let answer = cluster.view().answer(&query(json!({"prefix": "osd safe-to-destroy", "ids": [id]})));
    answer.map(drop).map_err(|refusal| refusal.errno)
}

#[test]
fn the_climb_ends_at_the_last_bucket_that_can_stop_whole() {
    let zones = || Cluster::new(&["x", "y", "z"], 2, 2);
    let (by_zone, by_host) =
        (zones().with_pool("p", COPIES, Level::Zone, 64), zones().with_pool("p", COPIES, Level::Host, 64));
    assert_eq!(ok_to_stop(&by_zone, &[5], 100)["osds"], json!([4, 5, 6, 7]));
    assert_eq!(ok_to_stop(&by_host, &[5], 100)["osds"], json!([4, 5]));
    assert_eq!(ok_to_stop(&zones(), &[5], 100)["osds"], json!(Vec::from_iter(0..12)));
}

#[test]
fn max_cuts_the_answer_short_but_never_drops_a_seed() {
    let cluster = Cluster::new(&["x", "y", "z"], 2, 2).with_pool("p", COPIES, Level::Zone, 64);
    for (max, osds) in [(0, vec![7]), (1, vec![7]), (2, vec![6, 7]), (3, vec![4, 6, 7])] {
        assert_eq!(ok_to_stop(&cluster, &[7], max)["osds"], json!(osds), "--max {max}");
    }
    assert_eq!(ok_to_stop(&cluster, &[4, 7], 1)["osds"], json!([4, 7]));
}

#[test]
fn the_report_sorts_pgs_by_what_would_become_of_them() {
    let mut cluster = six_hosts();
    let host = ok_to_stop(&cluster, &[0, 1], 0);
    assert_eq!((&host["num_ok_pgs"], &host["num_not_ok_pgs"]), (&json!(64), &json!(0)));
    assert!(host["ok_become_degraded"].is_array() && host.get("bad_become_inactive").is_none());

    let two_hosts = ok_to_stop(&cluster, &[0, 1, 2, 3], 0);
    assert_eq!((&two_hosts["ok_to_stop"], &two_hosts["refusal"]["errno"]), (&json!(false), &json!(16)));
    assert_eq!(two_hosts["bad_become_inactive"].as_array().unwrap().len(), 64);

    cluster.set_min_size(4);
    cluster.set_up(&[0, 1], false);
    assert!(ok_to_stop(&cluster, &[2], 0)["ok_become_more_degraded"].is_array());
    cluster.set_up(&[4, 5, 6, 7], false);
    assert!(ok_to_stop(&cluster, &[2], 0)["bad_already_inactive"].is_array());
}

#[test]
fn a_shard_that_lacks_objects_does_not_count() {
    let mut cluster = six_hosts();
    cluster.recovering = [OsdId(0)].into();
    assert_eq!(ok_to_stop(&cluster, &[2], 0)["ok_to_stop"], false);
    assert_eq!(ok_to_stop(&cluster, &[0], 0)["ok_to_stop"], true);
    // The PG serves only because the recovering shard makes up its number.
    cluster.set_up(&[2, 3], false);
    assert_eq!(ok_to_stop(&cluster, &[0], 0)["ok_to_stop"], false);
}

#[test]
fn a_stray_may_stop_unless_its_pg_is_in_need() {
    let mut cluster = six_hosts();
    cluster.mark_out(&[0]);
    cluster.strays.push((OsdId(0), A_SHARD));
    assert_eq!(ok_to_stop(&cluster, &[0], 0)["ok_to_stop"], true);
    cluster.recovering = (2..8).map(OsdId).collect();
    assert_eq!(ok_to_stop(&cluster, &[0], 0)["bad_become_inactive"], json!(["1.0"]));
}

#[test]
fn nothing_is_ok_to_stop_while_some_pgs_are_unknown() {
    let mut cluster = six_hosts();
    cluster.mark_out(&[11]);
    cluster.silent = [OsdId(0)].into();
    for osd in 0..12 {
        let report = ok_to_stop(&cluster, &[osd], 4);
        assert_eq!((&report["ok_to_stop"], &report["refusal"]["errno"]), (&json!(false), &json!(11)));
        assert_eq!(report["osds"], json!([osd]));
        assert!(report["unknown_pgs"].is_array());
    }
}

#[test]
fn a_no_is_an_error_to_a_caller_that_did_not_ask_for_the_report() {
    let view = six_hosts().view();
    let errno = |ids: Value, max: Value| {
        view.answer(&query(json!({"prefix": "osd ok-to-stop", "ids": ids, "max": max}))).unwrap_err().errno
    };
    assert_eq!(errno(json!(["osd.0", "2"]), Value::Null), Errno::EBUSY);
    for bad in [json!(["x"]), json!([12]), json!([-1]), json!([]), Value::Null] {
        assert_eq!(errno(bad, Value::Null), Errno::EINVAL);
    }
    assert_eq!(errno(json!([0]), json!("-1")), Errno::EINVAL);
}

#[test]
fn an_osd_is_safe_to_destroy_only_once_nothing_needs_it() {
    let mut cluster = six_hosts();
    assert_eq!(safe_to_destroy(&cluster, 0), Err(Errno::EBUSY));
    cluster.set_up(&[0], false);
    assert_eq!(safe_to_destroy(&cluster, 0), Err(Errno::EAGAIN));
    cluster.mark_out(&[0]);
    cluster.recovering = [OsdId(1)].into();
    assert_eq!(safe_to_destroy(&cluster, 0), Err(Errno::EAGAIN));
    cluster.recovering.clear();
    assert_eq!(safe_to_destroy(&cluster, 0), Ok(()));

    cluster.set_up(&[0], true);
    cluster.strays.push((OsdId(0), A_SHARD));
    assert_eq!(safe_to_destroy(&cluster, 0), Err(Errno::EBUSY));
    cluster.strays.clear();
    assert_eq!(safe_to_destroy(&cluster, 0), Ok(()));
    cluster.silent = [OsdId(0)].into();
    assert_eq!(safe_to_destroy(&cluster, 0), Err(Errno::EAGAIN));
}
