//! Monitors that are restored from old backups, and what it takes to erase a pool.

use serde_json::{Value, json};
use spirula_osdmap::{OsdId, Release, SnapMode};
use spirula_pg::followed;
use spirula_sim::cluster::MonitorBackup;
use spirula_sim::{Shape, Sim};

use crate::stage::{SECOND, assert_filled, fill};

const RELEASES: [Release; 2] = [Release(1), Release::CURRENT];

fn create(pool: &str) -> Value {
    json!({"prefix": "osd pool create", "pool": pool, "pg_num": 1})
}

fn delete(pool: &str) -> Value {
    json!({"prefix": "osd pool rm", "pool": pool, "pool2": pool, "yes_i_really_really_mean_it": true})
}

fn require_latest() -> Value {
    json!({"prefix": "osd require-osd-release", "release": "latest", "yes_i_really_mean_it": true})
}

/// Requests go to the pool `late`, which has objects, and which the backup lacks.
fn with_late_pool(release: Release) -> (Sim, MonitorBackup) {
    let shape = Shape { release, ..Shape::erasure(2, 1).spare_osds(1) };
    let mut sim = shape.clone().start();
    let backup = sim.back_up_monitor();
    sim.pool = sim.create_pool("late", shape.layout, 1);
    fill(sim.settle(), 3);
    (sim, backup)
}

fn stores_the_pool(sim: &Sim, osd: OsdId) -> bool {
    followed::pools(&**sim.store(osd)).unwrap().contains(&sim.pool)
}

#[test]
fn osds_refuse_a_restored_monitor_at_boot_and_while_they_serve_and_lose_nothing() {
    for release in RELEASES {
        for commands in [vec![], vec![create("other")], vec![create("other"), delete("other")]] {
            let (mut sim, backup) = with_late_pool(release);
            let (osds, latest) = (sim.osd_ids(), sim.crash_primary().map().epoch);
            let mut restored = sim.restore_monitor(backup);
            commands.into_iter().for_each(|command| _ = restored.order(command));
            restored.pass_epoch(latest);
            assert!(osds.iter().all(|osd| !restored.meet(*osd)));
            assert_eq!(restored.sim.run_for(SECOND).services().count(), 0);
            restored.end();
            assert_filled(sim.verify(), 3);
        }
    }
}

#[test]
fn a_restored_monitor_cannot_have_a_snapshot_trimmed_by_reusing_its_id() {
    for release in RELEASES {
        let mut sim = Shape { release, ..Shape::erasure(2, 1) }.start();
        sim.write("a", b"old").acknowledged();
        let backup = sim.back_up_monitor();
        sim.take_snapshot(SnapMode::SelfManaged);
        sim.run_for(SECOND).write("a", b"new").acknowledged();
        sim.set_flag("noout", true).run_for(SECOND);

        let osds = sim.osd_ids();
        let mut restored = sim.restore_monitor(backup);
        restored.order(json!({"prefix": "osd pool selfmanaged-snap create", "pool": "data"}));
        restored.order(json!({"prefix": "osd pool selfmanaged-snap rm", "pool": "data", "snapid": 1}));
        assert!(osds.iter().all(|osd| !restored.meet(*osd)));
        restored.end();
        sim.verify();
    }
}

#[test]
fn an_osd_that_was_added_after_the_backup_is_refused_too() {
    let (mut sim, backup) = with_late_pool(Release::CURRENT);
    let added = sim.add_osd();
    let latest = sim.heal().settle().crash([added]).map().epoch;
    let mut restored = sim.restore_monitor(backup);
    assert!(!restored.pass_epoch(latest).meet(added));
    restored.end();
    assert_filled(sim.verify(), 3);
}

#[test]
fn a_map_that_merely_lacks_a_pool_erases_nothing() {
    for release in RELEASES {
        let (mut sim, backup) = with_late_pool(release);
        let osds = sim.osd_ids();
        let latest = sim.crash(osds.clone()).map().epoch;
        let mut restored = sim.restore_monitor(backup);
        restored.pass_epoch(latest).order(require_latest());
        osds.iter().for_each(|osd| restored.impose_on(*osd));
        restored.end();
        assert_eq!(sim.counters()["orphan_kept"], 3);
        assert_filled(sim.verify(), 3);
    }
}

#[test]
fn a_deleted_pool_is_erased_also_by_an_osd_that_missed_the_maps_which_deleted_it() {
    for release in RELEASES {
        let (mut sim, _) = with_late_pool(release);
        let (away, present) = (sim.holder(1), sim.holder(2));
        sim.crash([away]).mark_out(away).delete_pool("late").settle();
        let deleted = sim.map().epoch;
        while sim.back_up_monitor().state.maps().oldest().epoch < deleted {
            sim.set_flag("noout", true).set_flag("noout", false).run_for(SECOND);
        }
        assert!(!stores_the_pool(&sim, present));

        // Release 1 keeps no record, so the shard stays until the record is made.
        sim.restart(away).run_for(SECOND);
        assert_eq!(stores_the_pool(&sim, away), release < Release::V2);
        sim.order(require_latest()).run_for(SECOND);
        assert!(!stores_the_pool(&sim, away));
    }
}
