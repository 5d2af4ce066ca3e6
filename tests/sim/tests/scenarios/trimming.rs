//! What the removal of a snapshot looks at.

use spirula_osdmap::{Release, SnapId, SnapMode};
use spirula_sim::{Shape, Sim};

use crate::stage::{SECOND, fill};

/// Twenty objects get a clone for the first snapshot, and two of them another for the second.
fn with_clones(shape: Shape) -> (Sim, [SnapId; 2]) {
    let mut sim = shape.start();
    fill(&mut sim, 20);
    let snaps = [20, 2].map(|objects| {
        let snap = sim.take_snapshot(SnapMode::Pool);
        fill(sim.run_for(SECOND), objects);
        snap
    });
    (sim, snaps)
}

/// Removes a snapshot, and returns how many objects were visited and how many of those lost a clone.
fn removal(sim: &mut Sim, snap: SnapId) -> [u64; 2] {
    let count = |sim: &Sim, name| sim.counters().get(name).copied().unwrap_or(0);
    let counts = |sim: &Sim| {
        [count(sim, "snap_index_visited") + count(sim, "snap_index_built"), count(sim, "clone_trimmed")]
    };
    let before = counts(sim);
    let after = counts(sim.remove_snapshot(snap).run_for(SECOND).settle());
    [after[0] - before[0], after[1] - before[1]]
}

#[test]
fn removing_a_snapshot_visits_only_its_own_objects() {
    let (mut sim, [first, second]) = with_clones(Shape::erasure(2, 1));
    assert_eq!(removal(&mut sim, second), [2, 2]);
    assert_eq!(removal(&mut sim, first), [20, 20]);
    sim.verify();
}

#[test]
fn a_clone_that_two_snapshots_read_is_visited_once_for_each() {
    let (mut sim, [_, second]) = with_clones(Shape::replicated(3));
    let [third, fourth] = [(); 2].map(|()| sim.take_snapshot(SnapMode::Pool));
    fill(sim.run_for(SECOND), 1);
    assert_eq!(removal(&mut sim, fourth), [1, 0]);
    assert_eq!(removal(&mut sim, second), [2, 2]);
    assert_eq!(removal(&mut sim, third), [1, 1]);
    sim.verify();
}

#[test]
fn the_clones_of_release_1_are_indexed_once_the_map_allows_it() {
    let (mut sim, [first, second]) = with_clones(Shape::erasure(2, 1).at_release_1());
    for osd in sim.osd_ids() {
        sim.install(osd, Release::CURRENT).run_for(SECOND).settle();
    }
    sim.require_latest_release().unwrap();
    assert_eq!(removal(sim.run_for(SECOND).settle(), second), [2, 2]);
    assert_eq!(removal(&mut sim, first), [20, 20]);
    sim.verify();
}
