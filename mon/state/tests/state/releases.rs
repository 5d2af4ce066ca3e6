//! The release that a cluster requires, and the command that raises it.

use serde_json::{Value, json};
use spirula_mon_state::{Member, Options, Request};
use spirula_ops::Errno;
use spirula_ops::mon::{Boot, Mgr};
use spirula_osdmap::{Epoch, PoolId, Release};
use uuid::Uuid;

use crate::solo::Solo;
use crate::{Cluster, FSID, assert_refused, boot_of};

const REQUIRE: &str = "osd require-osd-release";
const OLD: Release = Release(1);

fn sure(release: impl Into<Value>) -> Value {
    json!({"release": release.into(), "yes_i_really_mean_it": true})
}

fn monitor(name: &str, release: Option<Release>) -> Member {
    Member { name: name.into(), address: String::new(), release }
}

fn mgr(release: Release) -> Request {
    Request::Mgr { mgr: Mgr { name: "x".into(), ..Mgr::default() }, release, stopping: false }
}

impl Cluster {
    pub fn require_latest(&mut self) {
        self.command(REQUIRE, sure("latest"));
    }

    pub fn delete_pool(&mut self, name: &str) {
        self.command(
            "osd pool rm",
            json!({"pool": name, "pool2": name, "yes_i_really_really_mean_it": true}),
        );
    }
}

#[test]
fn a_new_cluster_starts_at_the_latest_release_unless_a_founder_is_older() {
    for (other, is_latest) in [(Some(Release::CURRENT), true), (None, true), (Some(OLD), false)] {
        let mut mon = Solo::<()>::new(FSID, Options::default());
        mon.leader.quorum.members = vec![monitor("a", Some(Release::CURRENT)), monitor("b", other)];
        mon.run(Default::default());
        assert_eq!((mon.map().epoch, mon.map().requires(Release::CURRENT)), (Epoch(1), is_latest));
    }
}

#[test]
fn an_older_cluster_stays_at_its_release_and_stores_nothing_new_until_the_command() {
    let mut cluster = Cluster::at_release(OLD, 3, 3).with_pool(4);
    cluster.mon.leader.options = Options { min_epochs: 1, ..Options::default() };
    cluster.mon.restart();
    cluster.delete_pool("data");
    cluster.pass(2);
    assert!(cluster.mon.state().maps().oldest().epoch > Epoch(1));
    assert_eq!(cluster.mon.map().required_release, OLD);
    let stored = rmp_serde::to_vec_named(cluster.mon.state()).unwrap();
    for field in ["hash", "deleted_pools", "dropped"] {
        assert!(!String::from_utf8_lossy(&stored).contains(field), "{field} is stored");
    }
}

#[test]
fn the_release_is_raised_only_when_no_older_daemon_runs_and_then_shuts_them_out() {
    let mut cluster = Cluster::at_release(OLD, 3, 3);
    let old_osd = Boot { release: OLD, ..boot_of(1, 1) };
    cluster.boot(old_osd.clone()).unwrap();
    cluster.ask(mgr(OLD)).unwrap();
    cluster.mon.leader.quorum.members = vec![monitor("a", Some(Release::CURRENT)), monitor("b", Some(OLD))];
    cluster.refuses(REQUIRE, sure("latest"), Errno::EPERM, "mon.b, mgr.x, osd.1;");

    cluster.command("osd down", json!({"ids": 1}));
    cluster.ask(mgr(Release::CURRENT)).unwrap();
    cluster.mon.leader.quorum.members[1].release = None;
    cluster.refuses(REQUIRE, sure(2), Errno::EPERM, "unknown: mon.b");
    cluster.mon.leader.quorum.members[1].release = Some(Release::CURRENT);
    cluster.refuses(REQUIRE, json!({"release": 2}), Errno::EPERM, "--yes-i-really-mean-it");
    for unknown in ["3", "-1", "squid", ""] {
        cluster.refuses(REQUIRE, sure(unknown), Errno::EINVAL, "release");
    }

    assert!(cluster.command(REQUIRE, sure(2)).message.contains("osd.1"));
    let raised = cluster.epoch();
    assert_eq!(cluster.command(REQUIRE, sure("latest")).epoch, raised);
    assert_refused(cluster.try_command(REQUIRE, sure(1)), Errno::EPERM, "never be lowered");
    assert_refused(cluster.boot(old_osd), Errno::EPERM, "requires release 2");
    assert_refused(cluster.ask(mgr(OLD)), Errno::EPERM, "requires release 2");
    cluster.boot(boot_of(1, 1)).unwrap();
}

#[test]
fn an_old_osd_cannot_boot_in_the_epoch_that_raises_the_release() {
    let mut cluster = Cluster::at_release(OLD, 1, 1);
    cluster.submit(Request::Boot { id: Uuid::new_v4(), boot: Boot { release: OLD, ..boot_of(1, 1) } });
    cluster.require_latest();
    assert_eq!(cluster.mon.map().osds.len(), 1);
}

#[test]
fn raising_the_release_records_the_pools_that_were_deleted_before() {
    let mut cluster = Cluster::at_release(OLD, 3, 3);
    for name in ["a", "b", "c", "d"] {
        cluster.command("osd pool create", json!({"pool": name}));
    }
    let deleted = |cluster: &Cluster| {
        Vec::from_iter((0..9).filter(|id| cluster.mon.map().deleted_pools.contains(PoolId(*id))))
    };
    cluster.delete_pool("a");
    cluster.delete_pool("d");
    cluster.require_latest();
    assert_eq!(deleted(&cluster), [1, 4]);
    cluster.delete_pool("b");
    assert_eq!(deleted(&cluster), [1, 2, 4]);
}
