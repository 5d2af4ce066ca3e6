//! What `up_thru` lets a later primary conclude, and how many epochs it costs.

use spirula_ops::{Op, PgState};
use spirula_osdmap::{Epoch, OsdId};
use spirula_sim::cluster::Node;
use spirula_sim::{Shape, Sim};

use crate::stage::SECOND;

/// Two copies, of which one may serve. The function counts epochs from the healthy cluster's last.
fn two_copies() -> (Sim, [OsdId; 2], impl Fn(u32) -> Epoch) {
    let mut sim = Shape::replicated(2).start();
    sim.write("a", b"old").acknowledged();
    let (osds, healthy) = ([sim.holder(0), sim.holder(1)], sim.map().epoch);
    (sim, osds, move |later| Epoch(healthy.0 + later))
}

fn up_thru(sim: &Sim, osd: OsdId) -> Epoch {
    sim.map().osd(osd).unwrap().up_thru
}

#[test]
fn an_osd_cannot_serve_alone_if_the_other_may_have_written_without_it() {
    let (mut sim, [first, second], epoch) = two_copies();
    assert_eq!(sim.crash([first]).map().epoch, epoch(1));
    assert_eq!(sim.until(PgState::Active).map().epoch, epoch(2));
    assert_eq!(up_thru(&sim, second), epoch(1));
    assert_eq!(sim.crash([second]).map().epoch, epoch(3));
    assert_eq!(sim.restart(first).map().epoch, epoch(4));

    let read = sim.request("a", [Op::Stat]).id;
    assert!(!sim.run_for(30 * SECOND).is_answered(read));
    assert!(sim.is(sim.pg(), PgState::Down));
    assert_eq!(sim.stats(sim.pg()).unwrap().blocked_by, [second]);
    assert_eq!(sim.verify().read("a"), b"old");
}

#[test]
fn an_osd_serves_alone_if_the_other_never_had_its_up_thru_raised() {
    let (mut sim, [first, second], epoch) = two_copies();
    sim.world.block(Node::Osd(second), Node::Monitor);
    assert_eq!(sim.crash([first]).map().epoch, epoch(1));
    let write = sim.write("b", b"waits").id;
    assert!(!sim.run_for(10 * SECOND).is_answered(write));
    assert!(up_thru(&sim, second) < epoch(1));
    assert_eq!(sim.crash([second]).map().epoch, epoch(2));
    assert_eq!(sim.restart(first).map().epoch, epoch(3));

    assert_eq!(sim.read("a"), b"old");
    assert_eq!((sim.map().epoch, up_thru(&sim, first)), (epoch(4), epoch(3)));
    sim.verify();
}

#[test]
fn the_death_of_an_osd_that_shares_no_pg_costs_one_epoch() {
    let mut sim = Shape::replicated(2).spare_osds(1).start();
    let members = [sim.holder(0), sim.holder(1)];
    let idle = sim.osd_ids().into_iter().filter(|osd| !members.contains(osd));
    let before = sim.map().epoch;
    assert_eq!(sim.crash(idle).run_for(10 * SECOND).map().epoch.0, before.0 + 1);
}

#[test]
fn the_death_of_an_osd_that_shares_many_pgs_costs_two_epochs() {
    let mut sim = Shape::erasure(4, 2).pgs(32).start();
    let before = sim.map().epoch;
    assert_eq!(sim.crash_primary().run_for(10 * SECOND).map().epoch.0, before.0 + 2);
    assert!(sim.pool().pgs().all(|pg| sim.is(pg, PgState::Active)));
}
