//! PGs and objects that must wait, what they tell the operator, and how the operator releases them.

use spirula_ops::{Errno, Op, PgState};
use spirula_osdmap::OsdId;
use spirula_pg::Command;
use spirula_sim::{Shape, Sim, object};

use crate::stage::{SECOND, assert_explains, assert_filled, fill, pattern};

#[test]
fn a_pg_with_too_few_shards_is_down_and_names_the_osds_that_it_waits_for() {
    let mut sim = Sim::erasure(2, 1);
    fill(&mut sim, 2);
    let mut dead = [sim.holder(0), sim.holder(1)];
    dead.sort();
    sim.crash(dead).until(PgState::Down);
    assert_eq!(sim.stats(sim.pg()).unwrap().blocked_by, dead);
    assert_explains(&sim, &[&dead[0].to_string(), &dead[1].to_string(), "osd lost"]);
    assert_filled(sim.restart(dead[1]), 2);
    sim.verify();
}

#[test]
fn a_pg_whose_missing_shards_are_lost_is_incomplete_and_not_empty() {
    let mut sim = Shape::erasure(2, 1).spare_osds(2).start();
    fill(&mut sim, 2);
    let dead = [sim.holder(0), sim.holder(1)];
    sim.crash(dead);
    dead.iter().for_each(|osd| _ = sim.mark_lost(*osd).mark_out(*osd));
    let read = sim.until(PgState::Incomplete).request("o0", [Op::Stat]).id;
    assert!(!sim.run_for(30 * SECOND).is_answered(read));
    assert_explains(&sim, &["shard"]);

    // It was declared lost too soon.
    assert_filled(sim.restart(dead[0]), 2);
    sim.verify();
}

#[test]
fn a_pg_without_a_primary_capable_shard_never_serves_an_empty_omap() {
    let mut sim = Shape::erasure(4, 2).spare_osds(3).start();
    fill(&mut sim, 2);
    let dead = [0, 4, 5].map(|position| sim.holder(position));
    sim.crash(dead).until(PgState::Down);
    dead.iter().for_each(|osd| _ = sim.mark_out(*osd));
    sim.run_for(30 * SECOND);
    assert!(sim.is(sim.pg(), PgState::Down));
    assert_filled(sim.restart(dead[2]), 2);
    sim.verify();
}

#[test]
fn osd_lost_gives_up_the_writes_that_only_it_had_and_releases_the_pg() {
    let mut sim = Shape::replicated(2).spare_osds(1).start();
    sim.write("a", b"old").acknowledged();
    let (first, second) = (sim.holder(0), sim.holder(1));
    sim.crash([first]).write("a", b"new").acknowledged();
    sim.crash([second]).restart(first).until(PgState::Down);
    assert_explains(&sim, &[&second.to_string(), "osd lost"]);
    assert_eq!(sim.mark_lost(second).read("a"), b"old");
    assert_eq!(sim.mark_out(second).settle().read("a"), b"old");
}

/// Of the two shards that had the latest `a`, one is dead. Returns its OSD.
fn with_an_unfound_object() -> (Sim, OsdId) {
    let mut sim = Shape::erasure(2, 1).spare_osds(1).start();
    fill(&mut sim, 2);
    let (behind, dead) = (sim.holder(1), sim.holder(2));
    sim.crash([behind]).write("a", &pattern(7)).acknowledged();
    sim.set_flag("norecover", true).restart(behind).run_for(SECOND);
    sim.crash([dead]).set_flag("norecover", false).until(PgState::RecoveryUnfound);
    let query = sim.query(sim.pg()).unwrap();
    assert_eq!((query.stats.unfound, query.unfound), (1, vec!["a".to_owned()]));
    (sim, dead)
}

#[test]
fn an_unfound_object_waits_for_its_shard_while_the_others_are_served() {
    let (mut sim, dead) = with_an_unfound_object();
    assert_explains(&sim, &["unfound", &dead.to_string()]);
    let read = sim.request("a", [Op::Read { offset: 0, length: 0 }]).id;
    assert_filled(&mut sim, 2);
    assert!(!sim.run_for(30 * SECOND).is_answered(read));
    assert_eq!(sim.restart(dead).answer(read).error, None);
    assert_eq!(sim.verify().read("a"), pattern(7));
}

#[test]
fn an_unfound_object_can_be_given_up() {
    let (mut sim, dead) = with_an_unfound_object();
    sim.world.history.objects.remove(&(sim.pool, object("a")));
    let read = sim.request("a", [Op::Read { offset: 0, length: 0 }]).id;
    assert!(sim.instruct(sim.pg(), Command::DeleteUnfound).unwrap().is_err(), "{dead} may still have it");

    sim.mark_lost(dead).mark_out(dead).run_for(10 * SECOND);
    assert_explains(&sim, &["mark_unfound_lost"]);
    sim.instruct(sim.pg(), Command::DeleteUnfound).unwrap().unwrap();
    assert_eq!(sim.answer(read).error.map(|error| error.errno), Some(Errno::ENOENT));
    assert_filled(sim.verify(), 2);
}

#[test]
fn an_unfound_object_is_not_given_up_once_its_shard_is_back() {
    for steps in 0..20 {
        let (mut sim, dead) = with_an_unfound_object();
        sim.mark_lost(dead).mark_out(dead).run_for(10 * SECOND).restart(dead);
        let step =
            sim.run_until("the primary knows", |sim| sim.query(sim.pg()).is_some()).world.steps + steps;
        sim.run_until("the step is taken", |sim| sim.world.steps == step);
        // Refusing is as right as finding nothing to delete.
        let _ = sim.instruct(sim.pg(), Command::DeleteUnfound).unwrap();
        assert_eq!(sim.verify().read("a"), pattern(7));
    }
}

#[test]
fn requests_on_an_unfound_object_are_given_back_and_then_applied_in_order() {
    let (mut sim, dead) = with_an_unfound_object();
    let first = sim.request("a", [Op::WriteFull { data: "1".into() }]).id;
    sim.reconfigure(|settings| settings.is_crowded = true);
    sim.run_for(5 * SECOND).reconfigure(|settings| settings.is_crowded = false);
    let second = sim.run_for(SECOND).request("a", [Op::Append { data: "2".into() }]).id;
    assert_filled(&mut sim, 2);
    assert_eq!(sim.counters().get("backoff"), Some(&1));
    sim.run_for(SECOND);
    assert_eq!(sim.stats(sim.pg()).unwrap().oldest_request, std::time::Duration::ZERO);

    sim.restart(dead);
    assert_eq!([first, second].map(|id| sim.answer(id).error), [None, None]);
    assert_eq!(sim.verify().read("a"), b"12");
}
