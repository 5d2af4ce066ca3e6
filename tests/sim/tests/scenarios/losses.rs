//! More shards are stale or gone than the pool can spare: what comes back, and what the operator is told.

use serde_json::json;
use spirula_objecter::Limits;
use spirula_ops::{Errno, Op, PgState};
use spirula_osdmap::{OsdId, Release};
use spirula_pg::Command;
use spirula_sim::cluster::{Node, Osd, Timing, plain_request};
use spirula_sim::{Shape, Sim, object};

use crate::stage::{SECOND, assert_explains, assert_filled, fill, omap, omap_set, pattern, with_short_log};

/// The position that is stopped first, and the one that is then wiped.
const EVERY_PAIR: [(usize, usize); 6] = [(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)];

fn replace_disk(sim: &mut Sim, osd: OsdId) {
    sim.mark_lost(osd).with_osd(osd, Osd::wipe);
    sim.restart(osd).run_for(10 * SECOND);
}

fn unfound(sim: &Sim) -> Vec<String> {
    let mut names = sim.query(sim.pg()).unwrap().unfound;
    names.sort();
    names
}

fn forget(sim: &mut Sim, names: &[&str]) {
    names.iter().for_each(|name| _ = sim.world.history.objects.remove(&(sim.pool, object(name))));
}

#[test]
fn a_stale_shard_and_a_current_one_bring_back_all_that_was_not_written() {
    for ((first, second), starts_first) in EVERY_PAIR.into_iter().flat_map(|it| [(it, true), (it, false)]) {
        let mut sim = Sim::erasure(2, 1);
        fill(&mut sim, 3);
        let (stale, wiped) = (sim.holder(first), sim.holder(second));
        sim.crash([stale]).until(PgState::Active).run_for(SECOND).crash([wiped]);
        if starts_first {
            sim.restart(stale).run_for(10 * SECOND);
        }
        replace_disk(&mut sim, wiped);
        assert_filled(sim.verify(), 3);
    }
}

#[test]
fn what_was_written_meanwhile_is_current_or_unfound_by_name() {
    for (first, second) in EVERY_PAIR {
        let mut sim = with_short_log(Shape::erasure(2, 1)).start();
        fill(&mut sim, 3);
        let (stale, wiped) = (sim.holder(first), sim.holder(second));
        ["small", "removed"].iter().for_each(|name| _ = sim.write(name, b"old").acknowledged());
        sim.write("large", &pattern(8)).acknowledged();
        sim.crash([stale]).write("small", b"new").acknowledged();
        sim.request("removed", [Op::Remove]).acknowledged();
        sim.write("created", b"new").acknowledged();
        sim.write("large", &pattern(9)).acknowledged();
        // The news of the commit travels beside the answer, and does not wait for a tick.
        sim.run_for(Timing::HOP).crash([wiped]).restart(stale);
        replace_disk(&mut sim, wiped);

        // A small object is whole on each shard but the second.
        let only_the_second_is_current = first != 1 && second != 1;
        let lost = if only_the_second_is_current { &["created", "large", "small"][..] } else { &["large"] };
        assert_eq!(unfound(&sim), lost, "with {first} stale and {second} wiped");
        sim.instruct(sim.pg(), Command::DeleteUnfound).unwrap().unwrap();
        forget(&mut sim, lost);
        assert_filled(sim.verify(), 3);
    }
}

#[test]
fn unfound_objects_come_back_with_an_osd_that_was_declared_lost_too_soon() {
    let mut sim = Sim::erasure(2, 1);
    sim.write("a", b"old").acknowledged();
    let (stale, late) = (sim.holder(0), sim.holder(2));
    sim.crash([stale]).write("a", b"new").acknowledged();
    sim.run_for(SECOND).crash([late]).mark_lost(late).restart(stale).until(PgState::RecoveryUnfound);
    assert_eq!(sim.restart(late).verify().read("a"), b"new");
}

#[test]
fn a_write_that_only_one_shard_got_does_not_cost_the_version_before_it() {
    for (first, second) in [(1, 2), (2, 1), (0, 1)] {
        let mut sim = Sim::erasure(2, 1);
        sim.write("a", &pattern(1)).acknowledged();
        let (stale, wiped) = (sim.holder(first), sim.holder(second));
        sim.crash([stale]).until(PgState::Active).run_for(SECOND).with_osd(wiped, |osd, _| osd.pause());
        let append = sim.request("a", [Op::Append { data: pattern(2).into() }]).id;
        sim.run_for(SECOND).crash([wiped]).restart(stale);
        replace_disk(&mut sim, wiped);
        assert_eq!(sim.answer(append).error, None);
        assert_eq!(sim.verify().read("a"), [pattern(1), pattern(2)].concat());
    }
}

#[test]
fn a_write_that_a_later_interval_went_on_without_stays_undone() {
    let mut sim = Sim::erasure(2, 2);
    sim.set_pool("min_size", 2).settle().write("a", &pattern(1)).acknowledged();
    let (stale, wiped) = ([sim.holder(0), sim.holder(2)], sim.holder(3));
    // This client gets no new map, and so does not resend.
    let writer = sim.run_for(SECOND).connect(Limits::default());
    sim.world.block(Node::Monitor, Node::Client(writer));
    let request = plain_request(&object("a"), [Op::WriteFull { data: pattern(2).into() }]);
    sim.deliver_only_to([0, 2]).send(writer, request);
    assert_eq!(sim.run_for(SECOND).crash(stale).read("a"), pattern(1));

    sim.run_for(SECOND).crash([wiped]).world.unblock_all();
    sim.world.block(Node::Monitor, Node::Client(writer));
    stale.iter().for_each(|osd| _ = sim.restart(*osd));
    replace_disk(&mut sim, wiped);
    assert!(sim.counters()["salvage"] > 0);
    assert_eq!(sim.read("a"), pattern(1));
}

#[test]
fn a_write_whose_answer_went_with_the_lost_osd_does_not_run_twice() {
    let mut sim = Sim::erasure(2, 1);
    sim.write("a", &pattern(1)).acknowledged();
    let (stale, late) = (sim.holder(0), sim.holder(2));
    sim.crash([stale]).until(PgState::Active).world.block(Node::Osd(late), Node::Client(Sim::CLIENT));
    let append = sim.run_for(SECOND).request("a", [Op::Append { data: pattern(2).into() }]).id;
    sim.run_for(SECOND).crash([late]).mark_lost(late).restart(stale).until(PgState::RecoveryUnfound);
    sim.world.unblock_all();
    let error = sim.restart(late).answer(append).error;
    assert_eq!(error.map(|error| error.errno), Some(Errno::OUTCOME_UNKNOWN));
    assert_eq!(sim.read("a"), [pattern(1), pattern(2)].concat());
}

#[test]
fn a_shard_from_before_the_pg_was_last_clean_is_not_salvaged_unasked() {
    let mut sim = Shape::erasure(2, 1).spare_osds(1).start();
    sim.write("a", b"old").acknowledged();
    let stale = sim.holder(0);
    sim.crash([stale]).mark_out(stale).settle().write("a", b"new").acknowledged();
    let dead = [sim.holder(0), sim.holder(2)];
    sim.run_for(SECOND).crash(dead).mark_lost(dead[0]).mark_lost(dead[1]).mark_in(stale).restart(stale);
    assert_explains(sim.run_for(30 * SECOND), &["force-create-pg", "out of date"]);
    assert_eq!(sim.restart(dead[1]).read("a"), b"new");
}

#[test]
fn a_salvage_waits_for_the_upgrade_and_says_so() {
    let mut sim = Shape { release: Release::OMAP, ..Shape::erasure(2, 1) }.start();
    fill(&mut sim, 2);
    let (stale, wiped) = (sim.holder(0), sim.holder(2));
    sim.crash([stale]).until(PgState::Active).run_for(SECOND).crash([wiped]).restart(stale);
    replace_disk(&mut sim, wiped);
    assert_explains(sim.until(PgState::Incomplete), &["require-osd-release"]);
    sim.order(
        json!({"prefix": "osd require-osd-release", "release": "latest", "yes_i_really_mean_it": true}),
    );
    assert_filled(sim.verify(), 2);
}

#[test]
fn force_create_keeps_what_can_still_be_read_and_is_refused_until_it_is_the_only_way() {
    let mut sim = Shape::erasure(2, 1).spare_osds(2).start();
    sim.write("large", &pattern(1)).acknowledged();
    sim.request("index", [omap_set("key", "value")]).acknowledged();
    let force = |sim: &mut Sim| sim.instruct(sim.pg(), Command::ForceCreate).unwrap().map_err(|it| it.errno);
    assert_eq!(force(&mut sim), Err(Errno::EINVAL));

    let dead = [sim.holder(0), sim.holder(1)];
    assert_eq!(force(sim.run_for(SECOND).crash(dead).until(PgState::Down)), Err(Errno::EBUSY));
    dead.iter().for_each(|osd| _ = sim.mark_lost(*osd));
    assert_explains(sim.until(PgState::Incomplete), &["osd out"]);
    assert_eq!(force(&mut sim), Err(Errno::EBUSY));
    dead.iter().for_each(|osd| _ = sim.mark_out(*osd));
    assert_explains(sim.run_for(10 * SECOND), &["force-create-pg 1.0", "gives up"]);

    force(&mut sim).unwrap();
    let stat = sim.request("large", [Op::Stat]).answer();
    assert_eq!(stat.error.map(|error| error.errno), Some(Errno::ENOENT));
    assert_eq!(force(&mut sim), Err(Errno::EINVAL));
    forget(&mut sim, &["large"]);
    assert_eq!(omap(sim.verify(), "index"), ["key=value"]);
}

#[test]
fn a_pg_that_lost_every_shard_starts_empty_only_when_forced() {
    for shape in [Shape::replicated(2), Shape::erasure(2, 1)] {
        let mut sim = shape.start();
        fill(&mut sim, 1);
        let all = sim.osd_ids();
        all.iter().for_each(|osd| sim.with_osd(*osd, Osd::stop));
        sim.run_for(SECOND);
        all.iter().for_each(|osd| replace_disk(&mut sim, *osd));
        assert_explains(sim.until(PgState::Incomplete), &["force-create-pg"]);
        sim.instruct(sim.pg(), Command::ForceCreate).unwrap().unwrap();
        forget(&mut sim, &["o0"]);
        sim.write("new", b"data").acknowledged();
        sim.verify();
    }
}

#[test]
fn a_store_from_an_old_backup_does_not_serve_in_place_of_a_newer_one() {
    let mut sim = Shape::replicated(2).start();
    sim.write("a", b"old").acknowledged();
    let (restored, other) = (sim.holder(0), sim.holder(1));
    let backup = sim.crash([restored]).with_osd(restored, |osd, _| osd.copy_store());
    sim.restart(restored).settle().write("a", b"new").acknowledged();
    sim.crash([restored, other]).with_osd(restored, |osd, _| osd.put_back(backup));
    sim.restart(restored).run_for(30 * SECOND);
    assert!(sim.is(sim.pg(), PgState::Down));
    assert_eq!(sim.verify().read("a"), b"new");
}

#[test]
fn a_removal_that_only_a_long_absent_shard_has_does_not_cost_the_object_in_a_salvage() {
    let mut sim = with_short_log(Shape::replicated(3)).start();
    let [absent, last, behind] = [0, 1, 2].map(|position| sim.holder(position));
    sim.set_pool("min_size", 1).settle().write("a", b"alive").acknowledged();
    // This client gets no new map, and so does not resend.
    let writer = sim.run_for(SECOND).connect(Limits::default());
    sim.world.block(Node::Monitor, Node::Client(writer));
    sim.deliver_only_to([0]).send(writer, plain_request(&object("a"), [Op::Remove]));
    sim.run_for(SECOND).crash([absent]).world.unblock_all();
    sim.world.block(Node::Monitor, Node::Client(writer));
    // The log's tail remembers only the last 16 intervals that had writes.
    for round in 0..20 {
        fill(sim.set_pool("min_size", 2 - round % 2).run_for(SECOND), 1);
    }
    fill(sim.run_for(SECOND).crash([behind]), 3);
    sim.run_for(SECOND).set_flag("nobackfill", true).restart(absent).restart(behind);
    sim.run_for(10 * SECOND).crash([last]);
    assert_eq!(sim.counters()["backfill_from_scratch"], 2);

    replace_disk(sim.set_flag("nobackfill", false), last);
    sim.instruct(sim.pg(), Command::ForceCreate).unwrap().unwrap();
    assert_eq!(sim.read("a"), b"alive");
}

#[test]
fn a_shard_that_waits_for_backfill_still_knows_which_objects_were_removed() {
    let mut sim = with_short_log(Shape::replicated(3)).start();
    let [last, informed, stale] = [0, 1, 2].map(|position| sim.holder(position));
    ["removed", "kept"].iter().for_each(|name| _ = sim.write(name, b"old").acknowledged());
    sim.set_pool("min_size", 1);
    sim.settle().run_for(SECOND).crash([stale]).request("removed", [Op::Remove]).acknowledged();
    fill(sim.run_for(SECOND), 3);
    fill(sim.run_for(SECOND).crash([informed]), 3);
    sim.run_for(SECOND).set_flag("nobackfill", true).restart(stale).restart(informed);
    sim.run_for(10 * SECOND).crash([last]);
    assert_eq!(sim.counters()["backfill_from_scratch"], 2);

    replace_disk(sim.set_flag("nobackfill", false), last);
    sim.instruct(sim.pg(), Command::ForceCreate).unwrap().unwrap();
    let stat = sim.request("removed", [Op::Stat]).answer();
    assert_eq!(stat.error.map(|error| error.errno), Some(Errno::ENOENT));
    assert_eq!(sim.read("kept"), b"old");
}
