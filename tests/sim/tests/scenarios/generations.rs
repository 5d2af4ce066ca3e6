//! Omap updates that are still in the journal reach the right generation of their object, and its clones.

use spirula_ops::{Contents, Op, Output, RequestId};
use spirula_osdmap::{SnapId, SnapMode};
use spirula_sim::cluster::plain_request;
use spirula_sim::{Sim, object};

use crate::stage::{
    entries, every_layout, fill, omap, omap_set, pattern, read_omap, with_primary_killed_at_every_step,
};

fn in_flight<const N: usize>(sim: &mut Sim, ops: [Op; N]) -> Vec<RequestId> {
    ops.into_iter().map(|op| sim.request("o0", [op]).id).collect()
}

fn omap_at(sim: &mut Sim, snap: SnapId) -> Vec<String> {
    let mut request = plain_request(&object("o0"), [read_omap()]);
    request.at_snap = Some(snap);
    entries(sim.send(Sim::CLIENT, request).acknowledged())
}

/// The first update is still in flight when the second clones the object.
fn snapshot_between_updates(sim: &mut Sim) -> Vec<RequestId> {
    fill(sim, 1);
    let before = in_flight(sim, [omap_set("pending", "1")]);
    sim.take_snapshot(SnapMode::SelfManaged);
    [before, in_flight(sim, [omap_set("pending", "2")])].concat()
}

#[test]
fn updates_on_both_sides_of_a_delete_stay_apart() {
    let begin = |sim: &mut Sim| {
        fill(sim, 1);
        in_flight(
            sim,
            [omap_set("old", "1"), Op::Remove, Op::Create { exclusive: true }, omap_set("new", "2")],
        )
    };
    for shape in every_layout() {
        with_primary_killed_at_every_step(&shape, begin, |sim| {
            assert_eq!(omap(sim, "o0"), ["new=2"]);
            assert_eq!(sim.read("o0"), b"");
        });
    }
}

#[test]
fn a_copy_onto_an_object_discards_its_pending_updates() {
    let begin = |sim: &mut Sim| {
        fill(sim, 1);
        let omap = vec![("copied".into(), "2".into())];
        let copy = Contents { data: pattern(9).into(), omap, ..Contents::default() };
        let header = Op::OmapSetHeader { header: "old".into() };
        in_flight(sim, [omap_set("old", "1"), header, Op::Replace(Box::new(copy))])
    };
    for shape in every_layout() {
        with_primary_killed_at_every_step(&shape, begin, |sim| {
            assert_eq!(omap(sim, "o0"), ["copied=2"]);
            assert_eq!(sim.request("o0", [Op::OmapGetHeader]).acknowledged(), Output::Data("".into()));
            assert_eq!(sim.read("o0"), pattern(9));
        });
    }
}

#[test]
fn a_snapshot_has_the_updates_that_were_pending_when_it_was_taken() {
    for shape in every_layout() {
        with_primary_killed_at_every_step(&shape, snapshot_between_updates, |sim| {
            assert_eq!(omap_at(sim, SnapId(1)), ["key=value", "pending=1"]);
            assert_eq!(omap(sim, "o0"), ["key=value", "pending=2"]);
        });
    }
}

#[test]
fn a_rollback_restores_the_updates_that_were_pending_at_the_snapshot() {
    let begin = |sim: &mut Sim| {
        let updates = snapshot_between_updates(sim);
        [updates, in_flight(sim, [Op::Truncate { size: 3 }, Op::Rollback { snap: SnapId(1) }])].concat()
    };
    for shape in every_layout() {
        with_primary_killed_at_every_step(&shape, begin, |sim| {
            assert_eq!(omap(sim, "o0"), ["key=value", "pending=1"]);
            assert_eq!(omap_at(sim, SnapId(1)), ["key=value", "pending=1"]);
            assert_eq!(sim.read("o0"), pattern(0));
        });
    }
}
