//! Where an OSD is in the tree after its disk, or an operator, has moved it.

use serde_json::json;
use spirula_ops::Errno;
use spirula_ops::mon::{Boot, OsdReport};
use spirula_osdmap::{Domain, Level, OsdId};
use uuid::Uuid;

use crate::{Cluster, assert_refused, boot_of};

fn on_host(id: u32, host: u32) -> Boot {
    Boot { update_location: true, ..boot_of(id, host) }
}

fn host_after(cluster: &mut Cluster, boot: Boot) -> String {
    let id = boot.osd.0;
    cluster.boot(boot).unwrap();
    cluster.osd(id).host.clone()
}

#[test]
fn a_moved_disk_follows_its_host_and_keeps_its_weights() {
    let mut cluster = Cluster::new(3, 3);
    cluster.command("osd crush reweight", json!({"name": "osd.2", "weight": 2.5}));
    cluster.command("osd out", json!({"ids": 2}));
    assert_eq!(host_after(&mut cluster, Boot { update_location: false, ..on_host(2, 0) }), "host2");
    assert_eq!(host_after(&mut cluster, on_host(2, 0)), "host0");
    assert_eq!((cluster.osd(2).crush_weight.as_f64(), cluster.osd(2).is_in()), (2.5, false));
    assert_eq!(host_after(&mut cluster, on_host(2, 2)), "host2");
}

#[test]
fn a_new_host_goes_beside_the_old_one_unless_its_osd_names_a_place() {
    let mut cluster = Cluster::new(1, 1);
    cluster.command("osd crush move", json!({"name": "host0", "args": ["rack=r1"]}));
    for (host, named, rack) in [(7, None, "r1"), (8, Some("r2"), "r2"), (0, Some("r2"), "r1")] {
        cluster.boot(Boot { rack: named.map(str::to_owned), ..on_host(0, host) }).unwrap();
        assert_eq!(cluster.mon.map().failure_domain(OsdId(0), Level::Rack), Some(Domain::Bucket(rack)));
    }
}

#[test]
fn an_operators_placement_lasts_until_the_disk_moves() {
    let mut cluster = Cluster::new(3, 3);
    for place in ["host=shelf", "host=host1"] {
        cluster.command("osd crush move", json!({"name": "osd.2", "args": [place]}));
    }
    cluster.mon.restart();
    assert_eq!(host_after(&mut cluster, on_host(2, 2)), "host1");
    assert_eq!(host_after(&mut cluster, on_host(2, 0)), "host0");
    assert_eq!(host_after(&mut cluster, on_host(2, 2)), "host2");

    // The tree is changed first, and then the disk goes there and comes back.
    cluster.command("osd crush move", json!({"name": "osd.2", "args": ["host=host1"]}));
    assert_eq!(host_after(&mut cluster, on_host(2, 1)), "host1");
    assert_eq!(host_after(&mut cluster, on_host(2, 2)), "host2");
}

#[test]
fn a_new_store_inherits_no_placement_from_the_last_one_with_its_id() {
    let mut cluster = Cluster::new(3, 3);
    cluster.command("osd crush move", json!({"name": "osd.2", "args": ["host=host1"]}));
    cluster.report(2, OsdReport::Stopping);
    cluster.command("osd purge", json!({"id": 2, "yes_i_really_mean_it": true}));
    assert_eq!(host_after(&mut cluster, Boot { uuid: Uuid::max(), ..on_host(2, 0) }), "host0");
    assert_eq!(host_after(&mut cluster, Boot { uuid: Uuid::max(), ..on_host(2, 2) }), "host2");
}

#[test]
fn a_boot_that_is_refused_or_held_back_moves_nothing() {
    let mut cluster = Cluster::new(2, 2);
    let before = cluster.mon.map().clone();
    assert_refused(
        cluster.boot(Boot { host: "default".into(), ..on_host(1, 0) }),
        Errno::EEXIST,
        "is a root",
    );
    assert_refused(cluster.boot(Boot { host: "<b>".into(), ..on_host(1, 0) }), Errno::EINVAL, "cannot name");
    assert_eq!(*cluster.mon.map(), before);
    cluster.command("osd set-group", json!({"flags": "noup", "who": ["host0"]}));
    assert_refused(cluster.boot(on_host(1, 0)), Errno::EINPROGRESS, "noup");
    assert_eq!(cluster.osd(1).host, "host1");
}
