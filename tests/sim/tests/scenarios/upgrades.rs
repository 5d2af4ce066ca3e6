//! From release 1 to release 2: what is stored and sent before the map requires it, and after.

use std::collections::BTreeSet;
use std::sync::Arc;

use spirula_ops::{Errno, Op};
use spirula_osdmap::{OsdMap, Release};
use spirula_pg::{Event, Format, Scrub};
use spirula_sim::cluster::Node;
use spirula_sim::{Shape, Sim};
use spirula_store::{Change, Column, Store};

use crate::stage::{SECOND, assert_filled, fill, omap_set};

fn old_cluster() -> Sim {
    let mut sim = Shape::erasure(2, 2).at_release_1().start();
    fill(&mut sim, 3);
    sim
}

fn upgrade_osds(sim: &mut Sim) -> &mut Sim {
    for osd in sim.osd_ids() {
        sim.install(osd, Release::CURRENT).run_for(SECOND).settle();
    }
    sim
}

fn formats(sim: &Sim) -> BTreeSet<Format> {
    sim.osd_ids().into_iter().flat_map(|osd| sim.stored_formats(osd)).collect()
}

#[test]
fn upgraded_osds_keep_to_version_1_so_that_one_can_be_taken_back() {
    let mut sim = old_cluster();
    upgrade_osds(&mut sim).write("a", b"new").acknowledged();
    assert_eq!(formats(&sim), [Format::V1].into());

    let primary = sim.holder(0);
    sim.install(primary, Release::OMAP).run_for(SECOND).settle();
    assert_eq!(sim.require_latest_release().unwrap_err().errno, Errno::EPERM);
    assert_eq!(sim.read("a"), b"new"[..]);
    assert_filled(sim.verify(), 3);
}

#[test]
fn a_record_changes_its_version_when_it_is_next_written_and_a_scrub_sees_no_difference() {
    let mut sim = old_cluster();
    upgrade_osds(&mut sim).require_latest_release().unwrap();
    assert_eq!(formats(sim.run_for(SECOND)), [Format::V1].into());
    sim.request("o0", [omap_set("other", "value")]).acknowledged();
    assert_eq!(sim.stored_formats(sim.holder(0)), [Format::V1, Format::V2].into());

    // The repair gives one shard the same records as the others have, but in version 2.
    let parity = sim.holder(3);
    sim.lose_copies(parity);
    assert_eq!(sim.scrub(Scrub::REPAIR), 0);
    assert_eq!(sim.stored_formats(parity), [Format::V2].into());
    sim.clear_repairs();
    assert_eq!(sim.scrub(Scrub::DEEP), 0);
    assert_eq!(sim.verify().repaired(), []);
}

#[test]
fn an_osd_whose_map_is_late_reads_version_2_and_stores_it_only_once_it_has_the_map() {
    let mut sim = old_cluster();
    let late = upgrade_osds(&mut sim).holder(3);
    sim.world.block(Node::Monitor, Node::Osd(late));
    sim.require_latest_release().unwrap();
    sim.run_for(SECOND / 10).write("a", b"new");
    sim.run_for(SECOND / 10);
    assert!(sim.counters().contains_key("upgrade.message_newer_than_map"));
    assert_eq!(sim.stored_formats(late), [Format::V1].into());

    sim.world.unblock(Node::Monitor, Node::Osd(late));
    assert_eq!(sim.settle().stored_formats(late), [Format::V1, Format::V2].into());
    sim.verify();
}

#[test]
fn a_write_that_was_logged_in_version_1_is_answered_from_the_log_after_the_upgrade() {
    let mut sim = old_cluster();
    let primary = upgrade_osds(&mut sim).holder(0);
    sim.world.block(Node::Osd(primary), Node::Client(Sim::CLIENT));
    sim.request("a", [Op::Append { data: "once".into() }]);
    sim.run_for(SECOND).require_latest_release().unwrap();
    sim.crash([primary]).world.unblock_all();
    sim.run_for(10 * SECOND).restart(primary).settle();
    assert!(sim.counters().contains_key("duplicate_in_log"));
    assert_eq!(sim.read("a"), b"once"[..]);
    sim.verify();
}

#[test]
fn an_old_osd_that_was_down_when_the_upgrade_ended_returns_once_it_is_upgraded() {
    let mut sim = old_cluster();
    let away = upgrade_osds(&mut sim).holder(3);
    sim.crash([away]).install(away, Release::OMAP).require_latest_release().unwrap();
    sim.write("a", b"new").acknowledged();
    sim.with_osd(away, |osd, world| osd.start(world));
    assert!(sim.run_for(5 * SECOND).service(away).is_none());
    assert_eq!(sim.stored_formats(away), [Format::V1].into());

    sim.install(away, Release::CURRENT).settle();
    assert_filled(sim.verify(), 3);
}

#[test]
#[should_panic(expected = "stores Objects")]
fn a_record_of_version_2_that_is_stored_too_early_is_noticed() {
    let mut sim = old_cluster();
    let (primary, map) = (sim.holder(0), OsdMap::clone(sim.map()));
    // With this row the primary makes no index of snapshots, which would be noticed before any record.
    let indexed = [b"P", &sim.pool.0.to_be_bytes()[..], &[0; 5], b"i"].concat();
    sim.store(primary).write(vec![(Column::Log, Change::Put(indexed, Default::default()))]).unwrap();
    let forged = Arc::new(OsdMap { epoch: map.epoch.next(), required_release: Release::V2, ..map });
    sim.with_osd(primary, |osd, world| {
        let (service, machine) = osd.service_mut().unwrap();
        service.workers[0].handle(machine.now(world), Event::Map(forged)).unwrap();
    });
    sim.write("a", b"new").acknowledged();
}

#[test]
#[should_panic(expected = "a message too early")]
fn a_message_of_version_2_for_an_old_osd_is_noticed() {
    let mut sim = old_cluster();
    Arc::make_mut(sim.world.maps.last_mut().unwrap()).required_release = Release::V2;
    sim.write("a", b"new").acknowledged();
}
