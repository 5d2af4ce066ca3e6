//! Each fault raises its own checks and no other, and the manual has a page on each.

use std::sync::Arc;

use spirula_ops::mgr::{OsdStats, PeerTrouble};
use spirula_ops::mon::{DiskLevel, MonCondition};
use spirula_ops::{PgState, PgStats};
use spirula_osdmap::{Flag, Fullness, OsdId, OsdMap, Release, Weight};

use super::{Severity, checks, severity};
use crate::ClusterView;
use crate::example::{change, osd, set_up, view};

#[track_caller]
fn raises(expected: &[&str], spoil: impl FnOnce(&mut ClusterView)) -> Severity {
    let mut view = view();
    spoil(&mut view);
    let checks = checks(&view);
    assert_eq!(checks.iter().map(|check| check.name).collect::<Vec<_>>(), expected);
    for check in &checks {
        assert!(check.cure.contains("`spirula "), "{} names no command", check.name);
        assert!(
            include_str!("../../../docs/health.md").contains(check.name),
            "{} is not in the manual",
            check.name
        );
    }
    severity(&checks)
}

fn in_map(edit: impl FnOnce(&mut OsdMap)) -> impl FnOnce(&mut ClusterView) {
    |view| view.map = change(&view.map, edit)
}

fn in_pg(edit: impl FnOnce(&mut PgStats)) -> impl FnOnce(&mut ClusterView) {
    |view| edit(view.pgs.values_mut().next().unwrap().stats.as_mut().unwrap())
}

fn in_osd(edit: impl FnOnce(&mut OsdStats)) -> impl FnOnce(&mut ClusterView) {
    |view| edit(Arc::make_mut(view.osds.get_mut(&OsdId(0)).unwrap()))
}

#[test]
fn a_healthy_cluster_raises_nothing() {
    assert_eq!(raises(&[], |_| {}), Severity::Ok);
}

#[test]
fn daemons_that_are_down_are_reported() {
    raises(&["MON_DOWN"], |view| view.monitors.addresses = [("b".to_owned(), "b:1".to_owned())].into());
    raises(&["MGR_DOWN"], |view| view.mgrs.active = None);
    raises(&["OSD_DOWN", "OSD_HOST_DOWN"], in_map(|map| set_up(map, 0, false)));
}

#[test]
fn an_osd_that_is_down_and_out_is_missed_only_by_a_pool_that_needs_its_host() {
    let retire = |map: &mut OsdMap| {
        set_up(map, 0, false);
        osd(map, 0).reweight = Weight::ZERO;
    };
    raises(&["TOO_FEW_OSDS"], in_map(retire));
}

#[test]
fn flags_left_set_are_reported() {
    raises(&["OSDMAP_FLAGS"], in_map(|map| map.flags = [Flag::NoOut].into()));
    raises(&["OSD_FLAGS"], in_map(|map| osd(map, 1).flags = [Flag::NoDown].into()));
}

#[test]
fn what_osds_say_of_themselves_is_reported() {
    raises(&["SLOW_OPS"], in_osd(|osd| osd.slow_requests = 1));
    raises(&["DAEMON_OLD_VERSION"], in_osd(|osd| osd.version = "0.9".to_owned()));
}

#[test]
fn an_upgrade_that_waits_for_its_last_command_is_reported() {
    let upgraded = |osds: u32, required| {
        in_map(move |map| {
            (0..osds).for_each(|id| osd(map, id).release = Release::V2);
            map.required_release = required;
        })
    };
    raises(&["DAEMON_OLD_VERSION"], upgraded(5, Release::OMAP));
    raises(&["OSD_UPGRADE_FINISHED"], upgraded(6, Release::OMAP));
    raises(&[], upgraded(6, Release::V2));
}

#[test]
fn the_disks_of_monitors_are_reported() {
    let at = |disk| {
        move |view: &mut ClusterView| {
            view.monitors.conditions =
                [("a".to_owned(), MonCondition { disk, ..MonCondition::default() })].into();
        }
    };
    raises(&[], at(DiskLevel::Ok));
    assert_eq!(raises(&["MON_DISK_LOW"], at(DiskLevel::Low)), Severity::Warn);
    assert_eq!(raises(&["MON_DISK_CRIT"], at(DiskLevel::Critical)), Severity::Err);
}

#[test]
fn any_daemons_wrong_clock_is_reported() {
    let skewed = MonCondition { clock_skew: 2.0, is_skewed: true, ..MonCondition::default() };
    raises(&["MON_CLOCK_SKEW"], |view| view.monitors.conditions = [("b".to_owned(), skewed)].into());
    raises(&["MON_CLOCK_SKEW"], |view| view.manager_skew = 7200.0);
    raises(&["MON_CLOCK_SKEW"], |view| view.osd_skews = [(OsdId(0), -7200.0)].into());
    raises(&[], |view| view.osd_skews = [(OsdId(0), -10.0)].into());
}

#[test]
fn slow_peers_are_reported_while_they_are_up() {
    let slow = PeerTrouble::SlowPings(std::time::Duration::from_secs(1));
    for trouble in [slow, PeerTrouble::LinkStalled] {
        raises(&["OSD_SLOW_PING_TIME_BACK"], in_osd(|osd| osd.slow_peers = vec![(OsdId(1), trouble)]));
        raises(&[], in_osd(|osd| osd.slow_peers = vec![(OsdId(99), trouble)]));
    }
}

#[test]
fn troubled_pgs_are_reported() {
    raises(&["PG_AVAILABILITY"], |view| view.pgs.values_mut().next().unwrap().stats = None);
    raises(&["PG_AVAILABILITY"], in_pg(|pg| pg.state = [PgState::Down].into()));
    raises(&["PG_DEGRADED"], in_pg(|pg| pg.state.extend([PgState::Undersized])));
    raises(&["PG_BACKFILL_FULL"], in_pg(|pg| pg.state.extend([PgState::BackfillToofull])));
    raises(&["LARGE_OMAP_OBJECTS"], in_pg(|pg| pg.large_omap_objects = 2));
}

#[test]
fn objects_that_cannot_be_rebuilt_are_an_error() {
    let lose = |pg: &mut PgStats| {
        pg.unfound = 1;
        pg.state.insert(PgState::RecoveryUnfound);
    };
    assert_eq!(raises(&["OBJECT_UNFOUND", "PG_DAMAGED"], in_pg(lose)), Severity::Err);
}

#[test]
fn full_osds_and_pools_are_reported() {
    let at = |level| in_map(move |map| osd(map, 2).fullness = level);
    assert_eq!(raises(&["OSD_NEARFULL", "POOL_NEARFULL"], at(Fullness::Nearfull)), Severity::Warn);
    raises(&["OSD_BACKFILLFULL", "POOL_BACKFILLFULL"], at(Fullness::Backfillfull));
    assert_eq!(raises(&["OSD_FULL", "POOL_FULL"], at(Fullness::Full)), Severity::Err);
    raises(&["OSD_OUT_OF_ORDER_FULL"], in_map(|map| map.full_ratios.full = map.full_ratios.nearfull));
    raises(&["PG_RECOVERY_FULL"], in_pg(|pg| pg.state.extend([PgState::RecoveryToofull])));
    let reach_quota = |map: &mut OsdMap| {
        Arc::make_mut(map.pools.values_mut().next().unwrap()).quota.is_reached = true;
    };
    assert_eq!(raises(&["POOL_FULL"], in_map(reach_quota)), Severity::Warn);
}

#[test]
fn damage_is_an_error_until_it_is_repaired_and_then_a_warning() {
    let differ = |pg: &mut PgStats| {
        pg.scrub.errors = 1;
        pg.state.insert(PgState::Inconsistent);
    };
    assert_eq!(raises(&["PG_DAMAGED", "OSD_SCRUB_ERRORS"], in_pg(differ)), Severity::Err);
    assert_eq!(raises(&["OSD_TOO_MANY_REPAIRS"], in_osd(|osd| osd.repairs = 1)), Severity::Warn);
    let damaged = in_osd(|osd| osd.table_damage = Some("Corruption".into()));
    assert_eq!(raises(&["OSD_STORE_DAMAGED"], damaged), Severity::Err);
    let fail = |map: &mut OsdMap| {
        set_up(map, 0, false);
        osd(map, 0).store_failure = Some("Corruption".into());
    };
    assert_eq!(raises(&["OSD_DOWN", "OSD_HOST_DOWN", "OSD_STORE_FAILED"], in_map(fail)), Severity::Err);
}
