//! Monitors that were restored from a backup, and the OSDs that have followed the maps which they lack.

use serde_json::json;
use spirula_mon_state::State;
use spirula_ops::Errno;
use spirula_ops::mon::Boot;
use spirula_osdmap::{Epoch, OtherHistory, PoolId, Release};

use crate::{Cluster, assert_refused, boot_of, command_request};

const OLD: Release = Release(1);

impl Cluster {
    fn back_up(&self) -> Vec<u8> {
        rmp_serde::to_vec_named(self.mon.state()).unwrap()
    }

    fn restore(&mut self, backup: &[u8]) {
        self.mon.restore(rmp_serde::from_slice::<State>(backup).unwrap());
        self.pass(1);
    }

    /// The boot of an OSD that has served until now.
    fn next_boot(&self) -> Boot {
        let map = self.mon.map();
        let pools = map.pools.keys().copied().collect();
        Boot { seen: map.epoch, followed: Some(map.fingerprint()), pools, ..boot_of(0, 0) }
    }

    fn toggle_until(&mut self, epoch: Epoch) {
        while self.epoch() <= epoch {
            self.command("osd set", json!({"key": "noout"}));
            self.command("osd unset", json!({"key": "noout"}));
        }
    }

    fn drop_old_maps(&mut self) {
        self.mon.leader.options.min_epochs = 1;
        self.pass(2);
        assert_eq!(self.mon.state().maps().oldest().epoch, self.epoch());
    }

    fn create_pool(&mut self, name: &str) {
        self.command("osd pool create", json!({"pool": name}));
    }

    #[track_caller]
    fn refuses_boot(&mut self, boot: &Boot) {
        assert_refused(self.boot(boot.clone()), Errno::EPERM, "lost their data");
    }
}

#[test]
fn a_restored_monitor_refuses_osds_whatever_its_epoch_and_the_right_one_admits_them() {
    for release in [OLD, Release::CURRENT] {
        let mut cluster = Cluster::at_release(release, 3, 3);
        let old = cluster.back_up();
        cluster.create_pool("data");
        let (right, boot) = (cluster.back_up(), cluster.next_boot());

        cluster.restore(&old);
        cluster.refuses_boot(&boot);
        cluster.create_pool("another with that id");
        cluster.refuses_boot(&boot);
        cluster.toggle_until(boot.seen);
        cluster.refuses_boot(&boot);

        cluster.restore(&right);
        cluster.boot(boot).unwrap();
    }
}

#[test]
fn the_same_commands_after_a_restore_make_another_history() {
    let mut cluster = Cluster::new(3, 3);
    let old = cluster.back_up();
    cluster.create_pool("data");
    let boot = cluster.next_boot();
    cluster.restore(&old);
    cluster.create_pool("data");
    assert_eq!(cluster.epoch(), boot.seen);
    cluster.refuses_boot(&boot);
}

#[test]
fn the_hashes_of_dropped_maps_are_kept_and_stored() {
    let mut cluster = Cluster::at_release(OLD, 3, 3);
    cluster.toggle_until(Epoch(4));
    cluster.require_latest();
    let old = cluster.back_up();
    let fork = cluster.epoch();
    cluster.toggle_until(Epoch(12));
    let all = Vec::from_iter(cluster.mon.state().maps().since(Epoch(1)).map(|map| map.fingerprint()));
    cluster.drop_old_maps();
    cluster.restore(&cluster.back_up());
    assert!(all.iter().all(|map| cluster.mon.state().maps().check(*map).is_ok()));

    cluster.restore(&old);
    cluster.toggle_until(Epoch(20));
    cluster.drop_old_maps();
    for map in all {
        let expected = if map.epoch <= fork { Ok(()) } else { Err(OtherHistory::Diverged(map.epoch)) };
        assert_eq!(cluster.mon.state().maps().check(map), expected);
    }
}

#[test]
fn a_backup_from_before_the_release_was_raised_is_refused_even_if_it_is_raised_again() {
    let mut cluster = Cluster::at_release(OLD, 3, 3);
    let old = cluster.back_up();
    cluster.require_latest();
    let boot = cluster.next_boot();
    cluster.restore(&old);
    cluster.toggle_until(boot.seen);
    cluster.refuses_boot(&boot);
    cluster.drop_old_maps();
    cluster.refuses_boot(&boot);
    cluster.require_latest();
    cluster.refuses_boot(&boot);
}

#[test]
fn a_store_of_release_1_is_admitted_unless_it_contradicts_the_maps() {
    let mut cluster = Cluster::at_release(OLD, 3, 3);
    let old = cluster.back_up();
    cluster.create_pool("data");
    let (right, boot) = (cluster.back_up(), Boot { followed: None, ..cluster.next_boot() });
    assert_eq!(boot.pools, [PoolId(1)]);

    // The monitors never made its pool, and then they give that id to a later one.
    cluster.restore(&old);
    cluster.toggle_until(boot.seen);
    cluster.refuses_boot(&boot);
    cluster.create_pool("later");
    cluster.refuses_boot(&boot);

    // The pool fits, but the OSD was down in an epoch in which it has served.
    cluster.restore(&old);
    cluster.submit(command_request(&json!({"prefix": "osd down", "ids": 0})));
    cluster.create_pool("as early");
    cluster.refuses_boot(&boot);

    cluster.restore(&right);
    cluster.delete_pool("data");
    cluster.require_latest();
    cluster.boot(boot).unwrap();
}
