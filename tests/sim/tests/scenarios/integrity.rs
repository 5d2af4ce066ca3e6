//! Damaged disks and silent damage: what is found, what is repaired, and what is only reported.

use std::collections::BTreeSet;

use spirula_objecter::Submission;
use spirula_ops::{Errno, Op, Output, PgState, ScrubError};
use spirula_osdmap::{OsdId, SnapMode};
use spirula_pg::{Command, Scrub};
use spirula_sim::cluster::Timing;
use spirula_sim::{Shape, Sim, object};
use spirula_store::Column;

use crate::stage::{SECOND, assert_filled, every_layout, fill, omap, omap_set, pattern, with_short_log};

/// Three objects, each with data, an omap and a clone, which the log no longer tells of.
fn filled(shape: Shape) -> Sim {
    let mut sim = with_short_log(shape).options(|options| options.scan_objects = 2).start();
    fill(&mut sim, 3);
    sim.take_snapshot(SnapMode::SelfManaged);
    fill(&mut sim, 3);
    outlive_log(&mut sim);
    sim
}

fn outlive_log(sim: &mut Sim) {
    for _ in 0..4 {
        sim.request("absent", [Op::Remove]).answer();
    }
    sim.run_for(SECOND);
}

fn reporting(shape: Shape) -> Shape {
    shape.options(|options| options.scrub_auto_repair = false)
}

/// What is certainly wrong, by OSD, and what is in dispute.
fn findings(sim: &Sim) -> (BTreeSet<(OsdId, ScrubError)>, BTreeSet<ScrubError>) {
    let all = sim.query(sim.pg()).unwrap().inconsistent;
    let shards = all.iter().flat_map(|finding| &finding.shards);
    let errors = shards.flat_map(|(at, errors)| errors.iter().map(|error| (at.osd, *error)));
    (errors.collect(), all.iter().flat_map(|finding| finding.disputes.clone()).collect())
}

fn spoil(sim: &Sim, osd: OsdId, column: Column) {
    sim.store(osd).keys(column).iter().for_each(|key| sim.store(osd).spoil(column, key));
}

/// So that no record is cached.
fn restart_all(sim: &mut Sim) -> &mut Sim {
    for osd in sim.osd_ids() {
        sim.with_osd(osd, |osd, world| osd.stop(world));
    }
    sim.heal().settle()
}

#[test]
fn each_kind_of_damage_on_each_shard_is_located_and_repaired() {
    let go_stale = |sim: &mut Sim, osd| {
        let backup = sim.back_up(osd);
        fill(sim, 3);
        outlive_log(sim);
        sim.restore(backup);
    };
    type Plant<'a> = &'a dyn Fn(&mut Sim, OsdId);
    let kinds: [(ScrubError, Plant); 5] = [
        (ScrubError::DataDigestMismatch, &|sim, osd| _ = sim.rot(osd, Column::Data, |_| true)),
        (ScrubError::OmapDigestMismatch, &|sim, osd| _ = sim.rot(osd, Column::Tables, |_| true)),
        (ScrubError::Missing, &|sim, osd| sim.lose_copies(osd)),
        (ScrubError::Stale, &go_stale),
        (ScrubError::ReadError, &|sim, osd| spoil(sim, osd, Column::Data)),
    ];
    for (shape, positions) in [(Shape::replicated(3), [0, 1, 2]), (Shape::erasure(4, 2), [0, 2, 5])] {
        for (position, (error, plant)) in positions.into_iter().flat_map(|at| kinds.map(|kind| (at, kind))) {
            if error == ScrubError::OmapDigestMismatch && shape.layout.is_erasure() && position == 2 {
                continue;
            }
            let mut sim = filled(reporting(shape.clone()));
            let osd = sim.holder(position);
            plant(&mut sim, osd);
            let is_shallow = matches!(error, ScrubError::Missing | ScrubError::Stale);
            assert_eq!(
                sim.scrub(Scrub::default()),
                if is_shallow { 3 } else { 0 },
                "{error:?} at {position}"
            );
            assert_eq!(sim.scrub(Scrub::DEEP), 3, "{error:?} at {position}");
            assert_eq!(findings(&sim), ([(osd, error)].into(), [].into()));
            assert_eq!((sim.scrub(Scrub::default()), sim.repaired()), (3, vec![]));
            assert_eq!((sim.scrub(Scrub::REPAIR), sim.repaired()), (0, vec![osd]));
            assert_filled(sim.verify(), 3);
        }
    }
}

#[test]
fn a_differing_xattr_is_repaired_by_a_plain_scrub() {
    let mut sim = Sim::erasure(4, 2);
    sim.request("a", [Op::SetXattr { name: "name".into(), value: "value".into() }]).acknowledged();
    let osd = sim.run_for(SECOND).holder(4);
    assert_eq!(sim.rot(osd, Column::Tables, |_| true), 1);
    assert_eq!((sim.scrub(Scrub::default()), sim.repaired()), (0, vec![osd]));
    sim.verify();
}

#[test]
fn a_data_shard_that_kept_a_deleted_object_loses_it() {
    let mut sim = filled(Shape::erasure(4, 2));
    sim.write("gone", &pattern(9)).acknowledged();
    let osd = sim.run_for(SECOND).holder(1);
    let backup = sim.back_up(osd);
    sim.request("gone", [Op::Remove]).acknowledged();
    outlive_log(&mut sim);
    sim.restore(backup);
    assert_eq!((sim.scrub(Scrub::default()), sim.repaired()), (0, vec![osd]));
    sim.verify();
}

#[test]
fn with_one_spare_shard_nothing_is_guessed_and_the_finding_outlives_restarts() {
    for shape in [Shape::replicated(2), Shape::erasure(2, 1)] {
        for (column, error) in
            [(Column::Data, ScrubError::DataDigestMismatch), (Column::Tables, ScrubError::OmapDigestMismatch)]
        {
            let mut sim = filled(shape.clone());
            let osd = sim.holder(shape.layout.size() - 1);
            sim.rot(osd, column, |_| true);
            assert_eq!((sim.scrub(Scrub::REPAIR), sim.repaired()), (3, vec![]));
            let (stamp, primary) = (sim.stats(sim.pg()).unwrap().scrub.deep_stamp, sim.primary());
            restart_all(&mut sim).crash_primary().until(PgState::Inconsistent);
            assert_eq!(findings(&sim), ([].into(), [error].into()));
            sim.restart(primary).settle();
            assert_eq!(sim.stats(sim.pg()).unwrap().scrub.deep_stamp, stamp);

            assert_eq!(sim.scrub(Scrub { distrust: Some(osd), ..Scrub::REPAIR }), 0);
            assert_eq!(restart_all(&mut sim).repaired(), [osd]);
            sim.clear_repairs();
            assert_eq!(restart_all(&mut sim).verify().repaired(), []);
        }
    }
}

#[test]
fn whatever_a_disk_fails_to_read_is_served_from_the_others_and_written_again() {
    for shape in every_layout() {
        for column in [Column::Objects, Column::Data, Column::Tables] {
            let mut sim = filled(shape.clone());
            let primary = restart_all(&mut sim).primary();
            spoil(&sim, primary, column);
            let list = Submission::List { pg: sim.pg(), namespace: None, after: None, limit: 10 };
            let list = sim.submit(Sim::CLIENT, list);
            let outputs = sim.answer(list).outputs;
            assert!(matches!(&outputs[..], [Output::Objects { objects, .. }] if objects.len() == 3));
            assert_filled(&mut sim, 3);
            assert_eq!(sim.verify().repaired(), [primary]);
            assert!(!sim.counters().contains_key("sim.died_of_read_error"), "{column:?}");
        }
    }
}

#[test]
fn an_overwrite_of_an_unreadable_block_or_record_has_it_mended_and_goes_on() {
    for (position, column) in [(0, Column::Data), (1, Column::Data), (5, Column::Data), (5, Column::Objects)]
    {
        let mut sim = filled(Shape::erasure(4, 2));
        let osd = restart_all(&mut sim).holder(position);
        let run = sim.run_of(osd);
        spoil(&sim, osd, column);
        sim.request("o0", [Op::Write { offset: 14, data: "new".into() }]).acknowledged();
        assert_eq!(sim.read("o0")[14..17], *b"new");
        assert_eq!(sim.run_of(osd), run, "{osd} booted again");
        assert_eq!(sim.scrub(Scrub::DEEP), 0);
        assert_eq!(sim.verify().repaired(), [osd]);
        assert!(!sim.counters().contains_key("sim.died_of_read_error"));
    }
}

#[test]
fn an_omap_that_cannot_be_copied_for_a_clone_is_rebuilt() {
    for position in [0, 4] {
        let mut sim = filled(Shape::erasure(4, 2));
        let osd = sim.holder(position);
        sim.take_snapshot(SnapMode::SelfManaged);
        spoil(&sim, osd, Column::Tables);
        sim.request("o0", [omap_set("key", "new"), omap_set("more", "value")]).acknowledged();
        assert_eq!(omap(sim.run_for(SECOND), "o0"), ["key=new", "more=value"]);
        assert_eq!((sim.counters()["roll_forward_stalled"], sim.verify().repaired()), (1, vec![osd]));
    }
}

#[test]
fn a_stray_stays_until_a_damaged_copy_is_mended_from_it() {
    let mut sim = filled(Shape::replicated(2));
    let (only, stray) = (sim.holder(0), sim.holder(1));
    sim.crash([stray]).set_pool("size", 1);
    sim.run_for(SECOND);
    spoil(&sim, only, Column::Tables);
    let read = sim.request("o0", [Op::OmapGetByKeys { keys: vec!["key".into()] }]).id;
    sim.until(PgState::RecoveryUnfound).restart(stray);
    assert_eq!(sim.answer(read).error, None);
    sim.run_for(3 * SECOND).store(only).heal();
    assert_eq!(omap(sim.verify(), "o0"), ["key=value"]);
    assert!(sim.counters()["copy_condemned"] > 0);
}

#[test]
fn a_passing_read_error_under_a_clone_of_the_only_current_copy_loses_nothing() {
    for is_restarted in [false, true] {
        let mut sim = filled(Shape::replicated(2));
        let (away, only) = (sim.holder(0), sim.holder(1));
        sim.crash([away]).take_snapshot(SnapMode::SelfManaged);
        spoil(&sim, only, Column::Tables);
        let remove = Op::OmapRemoveKeys { keys: vec!["brief".into()] };
        let updates = [omap_set("key", "new"), omap_set("brief", "1"), omap_set("more", "value"), remove];
        for id in updates.map(|op| sim.request("o0", [op]).id) {
            assert_eq!(sim.answer(id).error, None);
        }
        sim.run_for(3 * SECOND).write("other", b"goes on").acknowledged();
        assert!(sim.counters()["roll_forward_stalled"] > 0);
        if is_restarted {
            sim.crash([only]).restart(only).run_for(3 * SECOND);
        }
        sim.store(only).heal();
        assert_eq!(omap(sim.verify(), "o0"), ["key=new", "more=value"]);
    }
}

#[test]
fn an_object_that_no_shard_can_read_waits_until_it_is_given_up() {
    for column in [Column::Objects, Column::Data, Column::Tables] {
        let mut sim = Shape::replicated(2).start();
        fill(&mut sim, 1);
        restart_all(sim.run_for(SECOND));
        sim.osd_ids().into_iter().for_each(|osd| spoil(&sim, osd, column));
        sim.world.history.objects.remove(&(sim.pool, object("o0")));
        let read = sim.request("o0", [Op::Read { offset: 0, length: 0 }, crate::stage::read_omap()]).id;
        assert!(!sim.run_for(10 * SECOND).until(PgState::RecoveryUnfound).is_answered(read));
        sim.instruct(sim.pg(), Command::DeleteUnfound).unwrap().unwrap();
        assert_eq!(sim.answer(read).error.map(|error| error.errno), Some(Errno::ENOENT));
        assert_eq!(sim.settle().scrub(Scrub::DEEP), 0);
    }
}

#[test]
fn scrubs_come_on_schedule_unless_a_flag_holds_them_back() {
    let intervals = (60 * SECOND, 200 * SECOND);
    let shape = Shape::erasure(2, 1).options(|it| (it.scrub_interval, it.deep_scrub_interval) = intervals);
    let mut sim = shape.start();
    let ran =
        |sim: &Sim| ["scrubbed", "deep_scrubbed"].map(|kind| sim.counters().get(kind).copied().unwrap_or(0));
    assert_eq!(ran(sim.run_for(55 * SECOND)), [0, 0]);
    assert_eq!(ran(sim.run_for(40 * SECOND)), [1, 0]);
    sim.set_flag("noscrub", true).set_flag("nodeep-scrub", true);
    assert_eq!(ran(sim.run_for(220 * SECOND)), [1, 0]);
    sim.scrub(Scrub::default());
    assert_eq!(ran(sim.set_flag("nodeep-scrub", false).run_for(5 * SECOND)), [2, 1]);
}

#[test]
fn a_repair_ends_whenever_its_primary_dies() {
    for steps in (0..240).step_by(6) {
        let mut sim = filled(Shape::erasure(2, 2));
        sim.rot(sim.holder(3), Column::Tables, |_| true);
        sim.instruct(sim.pg(), Command::Scrub(Scrub::DEEP)).unwrap().unwrap();
        let step = sim.until(PgState::Scrubbing).world.steps + steps;
        sim.run_until("the step is taken", |sim| sim.world.steps >= step).crash_primary();
        sim.verify();
    }
}

#[test]
fn a_scrub_that_was_asked_for_runs_although_the_primary_dies_a_moment_later() {
    let mut sim = filled(Shape::erasure(2, 1));
    sim.instruct(sim.pg(), Command::Scrub(Scrub::DEEP)).unwrap().unwrap();
    sim.run_for(2 * Timing::HOP).crash_primary().verify();
    assert_eq!(sim.counters().get("deep_scrubbed"), Some(&1));
}
