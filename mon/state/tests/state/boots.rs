//! Which OSDs may boot, and what the map records when they do.

use serde_json::json;
use spirula_mon_state::Request;
use spirula_ops::Errno;
use spirula_ops::mon::{Boot, OsdReport};
use spirula_osdmap::{Domain, Epoch, Level, OsdId};
use uuid::Uuid;

use crate::{Cluster, assert_refused, boot_of};

fn wiped(id: u32) -> Boot {
    Boot { uuid: Uuid::max(), ..boot_of(id, id) }
}

#[test]
fn a_hundred_boots_cost_one_epoch() {
    let cluster = Cluster::new(100, 10);
    assert_eq!(cluster.epoch(), Epoch(2));
    assert!(cluster.mon.map().osds.values().all(|osd| osd.up && osd.is_in() && osd.created_at == Epoch(2)));
}

#[test]
fn a_restart_shows_as_down_and_then_up_and_its_retry_changes_nothing() {
    let mut cluster = Cluster::new(3, 3);
    let boot = Request::Boot { id: Uuid::new_v4(), boot: boot_of(1, 1) };
    cluster.submit(boot.clone());
    assert_eq!(cluster.ask(boot.clone()).unwrap().epoch, Epoch(4));
    let between = cluster.mon.state().maps().get(Epoch(3)).unwrap().osd(OsdId(1)).unwrap();
    assert!(!between.up && !between.stopped);
    let osd = cluster.osd(1);
    assert_eq!((osd.up, osd.created_at, osd.down_at, osd.up_from), (true, Epoch(2), Epoch(3), Epoch(4)));

    cluster.command("osd set", json!({"key": "noout"}));
    cluster.mon.restart();
    assert_eq!((cluster.ask(boot).unwrap().epoch, cluster.epoch()), (Epoch(4), Epoch(5)));
}

#[test]
fn going_down_and_booting_never_cancel_out_in_one_epoch() {
    let mut cluster = Cluster::new(3, 3);
    cluster.submit(Request::Osd { from: cluster.run_of(0), report: OsdReport::Stopping });
    assert_eq!(cluster.boot(boot_of(0, 0)), Ok(Epoch(4)));
    assert!(!cluster.mon.state().maps().get(Epoch(3)).unwrap().is_up(OsdId(0)));
    assert_eq!((cluster.osd(0).stopped, cluster.osd(0).last_clean), (false, (Epoch(2), Epoch(2))));
}

#[test]
fn an_emptied_store_takes_the_id_only_after_it_is_declared_lost() {
    let mut cluster = Cluster::new(3, 3);
    assert_refused(cluster.boot(wiped(1)), Errno::EEXIST, "spirula osd lost 1");
    assert!(cluster.osd(1).up, "an impostor must not take the real one down");
    cluster.refuses("osd lost", json!({"id": 1, "yes_i_really_mean_it": true}), Errno::EBUSY, "is up");
    cluster.command("osd down", json!({"ids": ["1"]}));
    assert_refused(cluster.boot(wiped(1)), Errno::EEXIST, "emptied");
    cluster.refuses("osd lost", json!({"id": 1}), Errno::EPERM, "--yes-i-really-mean-it");

    let lost = cluster.command("osd lost", json!({"id": "osd.1", "yes_i_really_mean_it": true})).epoch;
    let booted = cluster.boot(wiped(1)).unwrap();
    assert_eq!((cluster.osd(1).lost_at, cluster.osd(1).created_at), (lost, booted));
    assert_refused(cluster.boot(boot_of(1, 1)), Errno::EPERM, "replaced");
}

#[test]
fn a_lost_store_that_returns_holds_the_id_again() {
    let mut cluster = Cluster::new(3, 3);
    cluster.command("osd down", json!({"ids": 1}));
    cluster.command("osd lost", json!({"id": 1, "yes_i_really_mean_it": true}));
    cluster.boot(boot_of(1, 1)).unwrap();
    cluster.command("osd down", json!({"ids": 1}));
    assert_eq!(cluster.osd(1).created_at, Epoch(2));
    assert_refused(cluster.boot(wiped(1)), Errno::EEXIST, "another store");
}

#[test]
fn a_purged_id_is_free_for_any_store_but_its_old_one() {
    let mut cluster = Cluster::new(3, 3);
    cluster.report(2, OsdReport::Stopping);
    cluster.command("osd purge", json!({"id": 2, "yes_i_really_mean_it": true}));
    assert_eq!(cluster.command("osd ls", json!({})).data, json!([0, 1]));
    assert_refused(cluster.boot(boot_of(2, 2)), Errno::EPERM, "purged");
    assert_eq!(cluster.boot(wiped(2)), Ok(cluster.osd(2).created_at));
}

#[test]
fn strangers_are_refused_and_leave_no_trace() {
    let mut cluster = Cluster::new(1, 1);
    let new = boot_of(1, 1);
    for (boot, words) in [
        (Boot { fsid: Uuid::max(), ..new.clone() }, "another cluster"),
        (Boot { seen: Epoch(99), ..new.clone() }, "lost their data"),
        (Boot { seen: Epoch(2), ..new.clone() }, "do not know its store"),
        (Boot { seen: Epoch(2), ..wiped(0) }, "do not know its store"),
        (Boot { uuid: boot_of(0, 0).uuid, ..new.clone() }, "that of osd.0"),
        (Boot { osd: OsdId(u32::MAX), ..new.clone() }, "ids up to"),
        (Boot { host: "<b>".into(), ..new.clone() }, "cannot name a host"),
        (Boot { host: "default".into(), ..new.clone() }, "is a root"),
        (Boot { rack: Some("host0".into()), zone: Some("x".into()), ..new.clone() }, "is a host"),
    ] {
        assert!(cluster.boot(boot).unwrap_err().message.contains(words), "{words}");
    }
    assert_eq!(cluster.epoch(), Epoch(2));
}

#[test]
fn a_new_host_goes_where_its_osd_says_and_then_where_the_operator_does() {
    let mut cluster = Cluster::new(0, 1);
    let boot = Boot { rack: Some("r".into()), zone: Some("x".into()), ..boot_of(0, 0) };
    cluster.boot(boot.clone()).unwrap();
    assert_eq!(cluster.mon.map().failure_domain(OsdId(0), Level::Zone), Some(Domain::Bucket("x")));
    cluster.command("osd crush move", json!({"name": "host0", "args": ["zone=y"]}));
    cluster.boot(boot).unwrap();
    assert_eq!(cluster.mon.map().failure_domain(OsdId(0), Level::Zone), Some(Domain::Bucket("y")));
}
