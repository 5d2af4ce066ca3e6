//! Which writes survive a change of primary, and what a deposed one may still do.

use spirula_objecter::Limits;
use spirula_ops::{Errno, Op, PgState};
use spirula_sim::cluster::{Node, plain_request};
use spirula_sim::{Shape, Sim, object};

use crate::stage::{SECOND, fill, pairs, pattern, with_short_log};

#[test]
fn a_write_that_reached_too_few_shards_is_undone() {
    let mut sim = Sim::erasure(4, 2);
    sim.write("a", b"old").acknowledged();
    // This client hears of no new primary, and so does not resend.
    let writer = sim.connect(Limits::default());
    sim.world.block(Node::Monitor, Node::Client(writer));
    let request = plain_request(&object("a"), [Op::WriteFull { data: "new".into() }]);
    let write = sim.deliver_only_to([0, 4]).send(writer, request).id;
    assert!(!sim.run_for(SECOND).is_answered(write));
    assert_eq!(sim.crash_primary().read("a"), b"old");
    assert_eq!(sim.verify().read("a"), b"new");
}

#[test]
fn a_write_that_reached_every_survivor_is_kept_and_its_resend_changes_nothing() {
    let mut sim = Sim::erasure(4, 2);
    sim.world.block(Node::Osd(sim.primary()), Node::Client(Sim::CLIENT));
    let append = sim.request("a", [Op::Create { exclusive: true }, Op::Append { data: "once".into() }]).id;
    assert_eq!(sim.run_for(SECOND).crash_primary().answer(append).error, None);
    assert_eq!(sim.verify().read("a"), b"once");
}

#[test]
fn a_new_primary_waits_until_the_deposed_one_can_no_longer_serve_reads() {
    let mut sim = Sim::erasure(4, 2);
    sim.write("a", b"old").acknowledged();
    let (deposed, reader) = (sim.primary(), sim.connect(Limits::default()));
    sim.world.block(Node::Monitor, Node::Osd(deposed));
    sim.world.block(Node::Monitor, Node::Client(reader));
    sim.mark_down(sim.run_of(deposed).unwrap(), false).until(PgState::Wait);
    let stat = || plain_request(&object("a"), [Op::Stat]);
    sim.send(reader, stat()).acknowledged();

    sim.write("a", b"newer").acknowledged();
    let late = sim.send(reader, stat()).id;
    assert!(!sim.run_for(10 * SECOND).is_answered(late));
    sim.verify();
}

#[test]
fn a_new_primary_does_not_wait_for_the_lease_of_one_that_has_stopped() {
    let mut sim = Sim::erasure(4, 2);
    let died = sim.world.now();
    sim.crash_primary().write("a", b"soon").acknowledged();
    assert!(sim.world.now() - died < SECOND / 10);
}

#[test]
fn once_its_fence_is_acknowledged_a_client_on_an_old_map_cannot_write() {
    let mut sim = Sim::erasure(2, 1);
    sim.write("a", b"old").acknowledged();
    let fenced = sim.connect(Limits::default());
    sim.world.block(Node::Monitor, Node::Client(fenced));
    sim.fence(fenced).run_until("the fence is acknowledged", |sim| sim.world.fences.contains_key(&fenced));
    let reply = sim.send(fenced, plain_request(&object("a"), [Op::Remove])).answer();
    assert_eq!(reply.error.map(|error| error.errno), Some(Errno::EBLOCKLISTED));
    assert_eq!(sim.verify().read("a"), b"old");
}

#[test]
fn after_random_writes_every_choice_of_k_shards_reads_the_same_bytes() {
    let mut sim = Shape::erasure(4, 2).start();
    sim.set_pool("min_size", 4).settle();
    fill(&mut sim, 1);
    let (mut rng, mut bytes) = (fastrand::Rng::with_seed(1), pattern(0));
    for _ in 0..50 {
        let (offset, data) = (rng.usize(..200), vec![rng.u8(..); rng.usize(1..40)]);
        bytes.resize(bytes.len().max(offset + data.len()), 0);
        bytes[offset..][..data.len()].copy_from_slice(&data);
        sim.request("o0", [Op::Write { offset: offset as u64, data: data.into() }]);
    }
    for (first, second) in pairs(6) {
        sim.heal().settle();
        sim.crash([sim.holder(first), sim.holder(second)]);
        assert_eq!(sim.read("o0"), bytes, "without shards {first} and {second}");
    }
    sim.verify();
}

#[test]
fn the_last_copy_of_a_write_survives_on_a_shard_that_never_heard_of_its_commit() {
    let mut sim = with_short_log(Shape::replicated(3)).start();
    sim.write("a", b"old").acknowledged();
    let [lost, uninformed, behind] = [0, 1, 2].map(|position| sim.holder(position));
    sim.crash([behind]).write("a", b"new").acknowledged();
    sim.crash([uninformed]).set_flag("norecover", true).restart(behind);
    // The write leaves the log, so the shard that has it will be backfilled.
    fill(&mut sim, 6);
    sim.run_for(SECOND).crash([lost]).mark_lost(lost).mark_out(lost).restart(uninformed).run_for(SECOND);
    sim.set_flag("norecover", false).add_osd();
    assert_eq!(sim.verify().read("a"), b"new");
}

#[test]
fn a_shard_that_cannot_apply_a_write_does_not_vouch_for_it() {
    let mut sim = Shape::replicated(2).start();
    sim.write("a", b"the old bytes").acknowledged();
    let (primary, replica) = (sim.run_for(SECOND).primary(), sim.holder(1));
    sim.store(primary).fail_data_reads(1);
    sim.deliver_only_to([0]).request("a", [Op::Write { offset: 4, data: "new".into() }]);
    sim.run_for(SECOND).crash([replica]);
    assert_eq!(sim.verify().read("a"), b"the new bytes");
}
