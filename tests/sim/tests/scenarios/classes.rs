//! Class methods that wait for other shards, and methods that go wrong.

use spirula_cls::{Raw, digest};
use spirula_ops::{Errno, Op};
use spirula_sim::cluster::Node;
use spirula_sim::{Sim, classes};

use crate::stage::{
    SECOND, assert_filled, every_layout, fill, omap, omap_set, pattern, with_primary_killed_at_every_step,
};

#[test]
fn a_suspended_method_holds_up_its_own_object_and_no_other() {
    let mut sim = Sim::erasure(4, 2);
    fill(&mut sim, 2);
    sim.run_for(SECOND);
    sim.world.block(Node::Osd(sim.holder(2)), Node::Osd(sim.primary()));
    let call = sim.request("o0", [digest::STORE.op(&())]).id;
    let behind_it = sim.request("o0", [omap_set("sha256", "overwritten")]).id;

    sim.request("o1", [omap_set("key", "new")]).acknowledged();
    assert_eq!(omap(&mut sim, "o1"), ["key=new"]);
    sim.write("small", b"one chunk").acknowledged();
    assert!(!sim.is_answered(call) && !sim.is_answered(behind_it));

    assert_eq!(sim.heal().answer(call).error, None);
    assert_eq!(omap(sim.verify(), "o0"), ["key=value", "sha256=overwritten"]);
}

#[test]
fn a_method_runs_once_whenever_its_interval_ends() {
    let begin = |sim: &mut Sim| {
        fill(sim, 1);
        vec![sim.request("o0", [classes::MIRROR.op(&Raw("!".into()))]).id]
    };
    let mirrored: Vec<u8> = pattern(0).into_iter().chain([b'!']).rev().collect();
    for shape in every_layout() {
        with_primary_killed_at_every_step(&shape, begin, |sim| assert_eq!(sim.read("o0"), mirrored));
    }
}

#[test]
fn a_method_that_panics_fails_or_passes_a_limit_changes_nothing() {
    let mark = Raw("!".into());
    for shape in every_layout() {
        let mut sim = shape.start();
        fill(&mut sim, 1);
        let epoch = sim.map().epoch;
        for (call, errno) in [
            (classes::PANIC.op(&mark), Errno::EIO),
            (classes::FAIL.op(&mark), Errno::ECANCELED),
            (classes::BABBLE.op(&()), Errno::EOVERFLOW),
        ] {
            let reply = sim.request("o0", [Op::OmapClear, call]).answer();
            assert_eq!(reply.error.map(|error| error.errno), Some(errno));
            assert_filled(&mut sim, 1);
        }
        assert_eq!(sim.verify().map().epoch, epoch, "no OSD went down");
    }
}
