//! A worker whose reads go to the disk holds events back while other threads read ahead.

use spirula_ops::Op;
use spirula_sim::cluster::Timing;
use spirula_sim::{Shape, Sim};

use crate::stage::{assert_filled, fill};

fn reading_ahead() -> Sim {
    Shape::erasure(4, 2).options(|options| options.read_ahead = true).start()
}

#[test]
fn reads_of_different_objects_wait_for_the_disk_side_by_side() {
    let mut sim = reading_ahead();
    fill(&mut sim, 8);
    let mut time_of = |objects: u8| {
        let began = sim.world.now();
        let read = |index| sim.request(&format!("o{index}"), [Op::Read { offset: 0, length: 1 }]).id;
        for id in Vec::from_iter((0..objects).map(read)) {
            assert_eq!(sim.answer(id).error, None);
        }
        sim.world.now() - began
    };
    // Here a read from the disk takes as long as a hop. The record is one read, and the block another.
    assert_eq!([time_of(1), time_of(8)], [4 * Timing::HOP; 2]);
    assert_filled(&mut sim, 8);
}

#[test]
fn writes_that_wait_for_the_disk_keep_their_order() {
    let mut sim = reading_ahead();
    let append = |byte| sim.request("a", [Op::Append { data: vec![byte].into() }]).id;
    for id in Vec::from_iter((0..100).map(append)) {
        assert_eq!(sim.answer(id).error, None);
    }
    assert_eq!(sim.read("a"), Vec::from_iter(0..100));
    sim.verify();
}
