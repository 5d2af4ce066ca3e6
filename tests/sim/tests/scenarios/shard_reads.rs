//! Reads that go straight to the shards: what they cost, when a shard refuses, and what a replaced one may still do.

use std::time::Duration;

use bytes::Bytes;
use spirula_objecter::Limits;
use spirula_ops::{Errno, ObjectRequest, Op, Output, PgState, Reply};
use spirula_osdmap::{ClientId, Release, SnapMode};
use spirula_pg::{Command, Scrub};
use spirula_sim::cluster::{Node, Timing, plain_request};
use spirula_sim::{Shape, Sim, object};

use crate::stage::{SECOND, pattern};

const UNIT: usize = Shape::UNIT;
/// Where the first chunk of shard 2 begins.
const THIRD: usize = 2 * UNIT;
const ROUND_TRIP: Duration = Timing::HOP.saturating_mul(2);

/// A cluster with the object `a`, whose commit every shard has heard of, and a client that reads it.
fn stage(shape: Shape) -> (Sim, ClientId) {
    let mut sim = shape.start();
    sim.write("a", &pattern(1)).acknowledged();
    let reader = sim.connect(Limits { min_shard_read: 0, ..Limits::default() });
    sim.run_for(2 * SECOND);
    (sim, reader)
}

fn across(offset: usize, length: usize) -> ObjectRequest {
    plain_request(&object("a"), [Op::Read { offset: offset as u64, length: length as u64 }])
}

fn leased(offset: usize, length: usize) -> ObjectRequest {
    let mut request = across(offset, length);
    request.balance_reads = true;
    request
}

fn write(offset: usize, data: &'static str) -> ObjectRequest {
    plain_request(&object("a"), [Op::Write { offset: offset as u64, data: data.into() }])
}

#[track_caller]
fn data(reply: Reply) -> Bytes {
    let [Output::Data(data)] = &reply.outputs[..] else { panic!("a read returned {reply:?}") };
    data.clone()
}

/// The bytes, and how long they took.
#[track_caller]
fn timed(sim: &mut Sim, client: ClientId, request: ObjectRequest) -> (Bytes, Duration) {
    let began = sim.world.now();
    (data(sim.send(client, request).answer()), sim.world.now() - began)
}

fn upgrade(sim: &mut Sim) -> &mut Sim {
    for osd in sim.osd_ids() {
        sim.install(osd, Release::CURRENT).run_for(SECOND).settle();
    }
    sim.require_latest_release().unwrap();
    sim.run_for(3 * SECOND)
}

fn count(sim: &Sim, path: &str) -> u64 {
    sim.counters().get(path).copied().unwrap_or(0)
}

#[test]
fn both_kinds_take_one_round_trip_and_count_in_the_pgs_statistics() {
    let (mut sim, reader) = stage(Shape::erasure(4, 2));
    let bytes = Bytes::from(pattern(1));
    assert_eq!(timed(&mut sim, reader, across(3, 1000)), (bytes.slice(3..), ROUND_TRIP));
    assert_eq!(
        timed(&mut sim, reader, leased(THIRD + 1, 5)),
        (bytes.slice(THIRD + 1..THIRD + 6), ROUND_TRIP)
    );
    assert_eq!(timed(&mut sim, reader, leased(1, 5)), (bytes.slice(1..6), ROUND_TRIP));
    assert_eq!(sim.world.traffic.get("read"), None);
    let pg = sim.pg();
    let io = sim.run_for(2 * SECOND).stats(pg).unwrap().io;
    assert_eq!((io.reads, io.read_bytes), (3, 147 + 5 + 5));
    sim.verify();
}

#[test]
fn a_read_across_shards_has_the_version_and_can_read_a_snapshot() {
    let (mut sim, reader) = stage(Shape::erasure(4, 2));
    let snap = sim.take_snapshot(SnapMode::Pool);
    sim.run_for(SECOND);
    let version = sim.send(reader, write(THIRD, "new")).answer().version;
    assert_eq!(sim.run_for(SECOND).send(reader, across(0, 150)).answer().version, version);
    let mut at_snap = across(0, 150);
    at_snap.at_snap = Some(snap);
    assert_eq!(timed(&mut sim, reader, at_snap), (pattern(1).into(), ROUND_TRIP));
    assert_eq!(count(&sim, "shard_read_across"), 2);
    sim.verify();
}

#[test]
fn any_copy_of_a_replicated_pool_answers_to_the_objects_end() {
    let (mut sim, _) = stage(Shape::replicated(3));
    let readers = [(); 3].map(|()| sim.connect(Limits::default()));
    let primary = Node::Osd(sim.primary());
    readers.iter().for_each(|reader| sim.world.block(Node::Client(*reader), primary));
    let reads = readers.map(|reader| sim.send(reader, leased(100, 1000)).id);
    sim.run_for(2 * ROUND_TRIP);
    assert_eq!(reads.iter().filter(|read| sim.is_answered(**read)).count(), 2);
    sim.heal();
    reads.into_iter().for_each(|read| assert_eq!(data(sim.answer(read)), pattern(1)[100..]));
    sim.verify();
}

#[test]
fn no_read_goes_to_a_shard_until_the_map_requires_release_2() {
    let (mut sim, reader) = stage(Shape::erasure(4, 2).at_release_1());
    assert_eq!(timed(&mut sim, reader, leased(THIRD, 4)).1, 2 * ROUND_TRIP);
    assert_eq!(timed(upgrade(&mut sim), reader, leased(THIRD, 4)).1, ROUND_TRIP);
    sim.verify();
}

#[test]
fn a_shard_does_not_show_a_write_that_may_be_undone() {
    let (mut sim, reader) = stage(Shape::erasure(4, 2));
    sim.world.block(Node::Monitor, Node::Client(Sim::CLIENT));
    sim.deliver_only_to([0, 2]).send(Sim::CLIENT, write(THIRD, "new"));
    let read = sim.run_for(SECOND / 2).send(reader, leased(THIRD, 3)).id;
    assert!(!sim.run_for(SECOND / 2).is_answered(read));
    assert_eq!(data(sim.crash_primary().answer(read)), pattern(1)[THIRD..THIRD + 3]);
    sim.verify();
}

#[test]
fn parts_from_before_and_after_a_write_are_not_put_together() {
    let (mut sim, reader) = stage(Shape::erasure(4, 2));
    let late = Node::Osd(sim.holder(2));
    sim.world.block(Node::Client(reader), late);
    let read = sim.send(reader, across(0, 150)).id;
    sim.write("a", &pattern(2)).acknowledged();
    sim.run_for(SECOND / 3).world.unblock(Node::Client(reader), late);
    assert_eq!(data(sim.answer(read)), pattern(2));
    assert_eq!((count(&sim, "shard_read_failed"), count(&sim, "shard_read_uncommitted")), (1, 0));
    sim.verify();
}

#[test]
fn a_new_primary_waits_until_a_deposed_shard_can_no_longer_answer() {
    for has_new_primary in [false, true] {
        let (mut sim, reader) = stage(Shape::erasure(4, 2));
        sim.set_pool("min_size", 4).settle().run_for(2 * SECOND);
        let deposed = sim.holder(2);
        sim.world.block(Node::Monitor, Node::Osd(deposed));
        sim.world.block(Node::Monitor, Node::Client(reader));
        if has_new_primary {
            sim.crash_primary();
        }
        sim.mark_down(sim.run_of(deposed).unwrap(), false).until(PgState::Wait);
        assert_eq!(timed(&mut sim, reader, leased(THIRD, 3)).1, ROUND_TRIP);

        sim.send(Sim::CLIENT, write(THIRD, "new")).acknowledged();
        let late = sim.send(reader, leased(THIRD, 3)).id;
        assert!(!sim.run_for(10 * SECOND).is_answered(late));
        assert_eq!(data(sim.heal().answer(late)), "new");
        sim.verify();
    }
}

#[test]
fn a_primary_does_not_wait_for_a_shard_that_has_been_silent_for_a_whole_lease() {
    let (mut sim, _) = stage(Shape::erasure(4, 2));
    let silent = sim.holder(2);
    sim.world.block(Node::Osd(silent), Node::Osd(sim.primary()));
    sim.world.block(Node::Monitor, Node::Osd(silent));
    let run = sim.run_of(silent).unwrap();
    sim.run_for(5 * SECOND).mark_down(run, false).write("a", b"soon").acknowledged();
    assert_eq!(count(&sim, "wait_shard_lease"), 0);
    sim.verify();
}

#[test]
fn a_fenced_clients_write_cannot_land_after_a_reader_that_knows_of_the_fence_has_read() {
    let (mut sim, reader) = stage(Shape::erasure(4, 2));
    let fenced = sim.connect(Limits::default());
    sim.world.block(Node::Monitor, Node::Client(fenced));
    sim.world.block(Node::Monitor, Node::Osd(sim.primary()));
    let read = sim.fence(fenced).run_for(SECOND).send(reader, leased(THIRD, 3)).id;
    // This write reads no old bytes, so the primary logs it without hearing from any shard.
    let replace = plain_request(&object("a"), [Op::WriteFull { data: pattern(2).into() }]);
    let write = sim.run_for(SECOND).send(fenced, replace).id;
    assert_eq!(sim.run_for(SECOND).heal().answer(write).error, None);
    assert_eq!(data(sim.answer(read)), pattern(2)[THIRD..THIRD + 3]);
    assert_eq!(timed(sim.run_for(2 * SECOND), reader, leased(THIRD, 3)).1, ROUND_TRIP);
    sim.verify();
}

#[test]
fn a_fenced_client_reads_nothing_from_any_shard() {
    let (mut sim, fenced) = stage(Shape::erasure(4, 2));
    sim.world.block(Node::Monitor, Node::Client(fenced));
    sim.fence(fenced).run_until("the fence is acknowledged", |sim| sim.world.fences.contains_key(&fenced));
    for request in [leased(THIRD, 3), across(0, 150)] {
        let error = sim.send(fenced, request).answer().error;
        assert_eq!(error.map(|error| error.errno), Some(Errno::EBLOCKLISTED));
    }
    assert_eq!(count(&sim, "shard_read_blocklisted"), 1 + 4);
    sim.verify();
}

#[test]
fn a_read_sees_its_clients_earlier_write_and_not_the_next() {
    let (mut sim, client) = stage(Shape::erasure(4, 2));
    sim.send(client, write(THIRD, "one"));
    assert_eq!(data(sim.send(client, leased(THIRD, 3)).answer()), "one");

    let shard = Node::Osd(sim.run_for(SECOND).holder(2));
    sim.world.block(Node::Client(client), shard);
    let read = sim.send(client, leased(THIRD, 3)).id;
    sim.send(client, write(THIRD, "two")).acknowledged();
    sim.run_for(SECOND / 3).world.unblock(Node::Client(client), shard);
    assert_eq!(data(sim.answer(read)), "one");
    sim.verify();
}

#[test]
fn a_shard_that_misses_an_object_does_not_show_its_old_copy() {
    let (mut sim, reader) = stage(Shape::erasure(4, 2));
    let away = sim.holder(2);
    sim.crash([away]).send(Sim::CLIENT, write(THIRD, "new")).acknowledged();
    sim.set_flag("norecover", true).restart(away).run_for(6 * SECOND);
    assert_eq!(data(sim.send(reader, leased(THIRD, 3)).answer()), "new");
    assert_eq!(count(&sim, "shard_read_missing"), 1);
    sim.set_flag("norecover", false).verify();
}

#[test]
fn a_shard_does_not_take_the_objects_end_for_a_hole() {
    // Release 1 tells every shard of the write that makes a clone, and not of a rollback that changes only the size.
    let (mut sim, reader) = stage(Shape::erasure(4, 2).at_release_1());
    let snap = sim.take_snapshot(SnapMode::SelfManaged);
    sim.request("a", [Op::Truncate { size: 1000 }]).acknowledged();
    sim.request("a", [Op::Rollback { snap }]).acknowledged();
    let reply = upgrade(&mut sim).send(reader, leased(9 * UNIT, UNIT)).answer();
    assert_eq!(data(reply), pattern(1)[9 * UNIT..]);
    assert_eq!(count(&sim, "shard_read_hole"), 1);

    // Zeros that something follows are within the object.
    sim.send(Sim::CLIENT, write(THIRD, "\0\0\0")).acknowledged();
    assert_eq!(timed(sim.run_for(SECOND), reader, leased(THIRD, 3)), ("\0\0\0".into(), ROUND_TRIP));
    sim.verify();
}

#[test]
fn a_shard_that_a_client_cannot_reach_is_left_out_until_it_answers_again() {
    let (mut sim, reader) = stage(Shape::erasure(4, 2));
    sim.world.block(Node::Client(reader), Node::Osd(sim.holder(2)));
    let (bytes, took) = timed(&mut sim, reader, across(0, 150));
    assert!(bytes == pattern(1) && took < SECOND, "it took {took:?}");
    assert_eq!(timed(&mut sim, reader, across(0, 150)).1, 2 * ROUND_TRIP);
    assert_eq!(timed(&mut sim, reader, leased(UNIT, 3)).1, ROUND_TRIP);
    for _ in 0..600 {
        sim.run_for(SECOND / 10).send(reader, leased(THIRD, 3)).acknowledged();
    }
    assert!(count(&sim, "shard_read_overdue") < 8, "{:?}", sim.counters());
    assert_eq!(timed(sim.heal().run_for(40 * SECOND), reader, across(0, 150)).1, ROUND_TRIP);
    sim.verify();
}

#[test]
fn a_shard_that_keeps_refusing_is_not_asked_each_time() {
    let (mut sim, reader) = stage(Shape::erasure(4, 2));
    for _ in 0..50 {
        assert_eq!(data(sim.send(reader, leased(10 * UNIT, 3)).answer()), "");
    }
    assert_eq!(count(&sim, "shard_read_hole"), 8);
    sim.verify();
}

#[test]
fn a_read_goes_to_the_primary_as_soon_as_its_shard_is_dead() {
    let (mut sim, reader) = stage(Shape::erasure(4, 2));
    let dead = sim.holder(2);
    sim.world.block(Node::Client(reader), Node::Osd(dead));
    let (began, read) = (sim.world.now(), sim.send(reader, across(0, 150)).id);
    assert_eq!(data(sim.crash([dead]).answer(read)), pattern(1));
    assert!(sim.world.now() - began < SECOND / 10);
    sim.verify();
}

#[test]
fn a_shard_that_fails_a_read_has_its_copy_scrubbed() {
    let (mut sim, reader) = stage(Shape::erasure(4, 2));
    sim.store(sim.holder(2)).fail_data_reads(1);
    assert_eq!(data(sim.send(reader, across(0, 150)).answer()), pattern(1));
    assert_eq!((count(&sim, "shard_read_error"), sim.world.traffic.get("suspect")), (1, Some(&1)));
    sim.verify();
}

/// Has the disk of shard 2 silently lose a write of "new".
fn with_stale_shard(auto_repair: bool) -> (Sim, ClientId) {
    let shape = Shape::erasure(4, 2).options(|options| options.scrub_auto_repair = auto_repair);
    let (mut sim, reader) = stage(shape);
    let backup = sim.back_up(sim.holder(2));
    sim.send(Sim::CLIENT, write(THIRD, "new")).acknowledged();
    sim.run_for(2 * SECOND).restore(backup);
    (sim, reader)
}

#[test]
fn no_shard_answers_while_a_scrub_has_left_a_bad_copy() {
    for (wait, peers_again) in [(ROUND_TRIP, false), (5 * SECOND, false), (5 * SECOND, true)] {
        let (mut sim, reader) = with_stale_shard(false);
        sim.instruct(sim.pg(), Command::Scrub(Scrub::default())).unwrap().unwrap();
        sim.run_until("the copy is found", |sim| count(sim, "scrub_mismatch") > 0);
        if peers_again {
            let primary = sim.run_for(SECOND).primary();
            sim.crash_primary().restart(primary).settle();
        }
        assert_eq!(data(sim.run_for(wait).send(reader, leased(0, 3)).answer()), pattern(1)[..3]);
        assert_eq!(data(sim.send(reader, leased(THIRD, 3)).answer()), "new");
        assert_eq!((count(&sim, "shard_read_leased"), count(&sim, "shard_read_damaged_pg")), (0, 1));
        sim.write("b", b"writes go on").acknowledged();

        assert_eq!(sim.scrub(Scrub::REPAIR), 0);
        assert_eq!(timed(sim.run_for(5 * SECOND), reader, leased(THIRD, 3)), ("new".into(), ROUND_TRIP));
        sim.verify();
    }
}

#[test]
fn a_condemned_copy_is_not_shown_while_it_waits_to_be_rebuilt() {
    let (mut sim, reader) = with_stale_shard(true);
    sim.instruct(sim.pg(), Command::Scrub(Scrub::default())).unwrap().unwrap();
    sim.run_until("the copy is condemned", |sim| count(sim, "copy_condemned") > 0);
    for source in [1, 3, 4, 5] {
        sim.world.block(Node::Osd(sim.holder(source)), Node::Osd(sim.primary()));
    }
    let read = sim.run_for(SECOND * 3 / 2).send(reader, leased(THIRD, 3)).id;
    assert_eq!(data(sim.run_for(SECOND / 10).heal().answer(read)), "new");
    assert_eq!(timed(sim.settle().run_for(5 * SECOND), reader, leased(THIRD, 3)), ("new".into(), ROUND_TRIP));
    sim.verify();
}
