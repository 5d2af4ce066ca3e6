//! How much recovery sends, and what goes on while it does.

use bytes::Bytes;
use spirula_ops::{Op, PgState, RequestId};
use spirula_osdmap::{Layout, OsdId, SnapMode};
use spirula_sim::{Shape, Sim};
use spirula_store::Column;

use crate::stage::{SECOND, omap_set, with_primary_killed_at_every_step, with_short_log};

const BLOCK: u64 = 16 << 10;

fn count(sim: &Sim, path: &str) -> u64 {
    sim.counters().get(path).copied().unwrap_or(0)
}

fn keys(indexes: impl IntoIterator<Item = u32>, value: &'static str) -> Op {
    let entry = |index: u32| (Bytes::from(format!("{index:06}")), Bytes::from(value));
    Op::OmapSet { entries: indexes.into_iter().map(entry).collect() }
}

fn write(offset: u64, byte: u8) -> Op {
    Op::Write { offset, data: vec![byte; 4096].into() }
}

/// Has an OSD miss a request on the object `a`, and returns the bytes that it is then sent.
fn bytes_to_recover(sim: &mut Sim, osd: OsdId, op: Op) -> u64 {
    sim.run_for(SECOND).crash([osd]).request("a", [op]).acknowledged();
    sim.restart(osd).settle();
    let bytes = sim.stats(sim.pg()).unwrap().io.recovered_bytes;
    sim.verify();
    bytes
}

/// A copy of 2,000 keys takes 400 steps, each of a round trip.
fn with_small_pushes(shape: Shape) -> Shape {
    shape.options(|options| options.push_keys = 5)
}

fn until_copying(sim: &mut Sim) -> &mut Sim {
    let steps = count(sim, "copy_stepped");
    sim.run_until("a long copy has begun", |sim| count(sim, "copy_stepped") > steps + 10)
}

#[test]
fn a_shard_that_missed_one_write_to_an_image_with_many_snapshots_is_sent_one_block() {
    let erasure = Shape::of(Layout::Erasure { k: 2, m: 2, stripe_unit: BLOCK as u32 });
    for (shape, position) in
        [(Shape::replicated(3), 1), (erasure.clone(), 0), (erasure.clone(), 1), (erasure, 3)]
    {
        let mut sim = shape.options(|options| options.min_log_entries = 1).start();
        sim.write("a", &[1; 16 * BLOCK as usize]).acknowledged();
        for index in 0..20 {
            sim.take_snapshot(SnapMode::SelfManaged);
            sim.request("a", [write(index % 8 * 2 * BLOCK, index as u8 + 2)]).acknowledged();
        }
        // The block comes with what the clones have of it. Shard 1 was last written long before the log's tail.
        let (osd, offset) = (sim.holder(position), if position == 0 { 0 } else { BLOCK });
        let bytes = bytes_to_recover(&mut sim, osd, write(offset, 99));
        assert!((BLOCK..=2 * BLOCK).contains(&bytes), "{bytes} bytes for position {position}");
    }
}

#[test]
fn a_shard_that_missed_one_key_of_a_large_omap_is_sent_that_key() {
    for position in [0, 5] {
        let mut sim = Sim::erasure(4, 2);
        sim.request("a", [keys(0..2000, "old")]).acknowledged();
        let osd = sim.holder(position);
        assert_eq!(bytes_to_recover(&mut sim, osd, keys([700], "new")), "000700new".len() as u64);
        let removal = Op::OmapRemoveRange { start: "000100".into(), end: "001900".into() };
        assert_eq!(bytes_to_recover(&mut sim, osd, removal), 0);
    }
}

#[test]
fn a_shard_that_has_lost_the_copy_which_it_reported_refuses_a_patch_and_is_sent_everything() {
    let mut sim = Sim::erasure(4, 2);
    sim.request("a", [keys(0..100, "old")]).acknowledged();
    let osd = sim.holder(5);
    sim.run_for(SECOND).crash([osd]).request("a", [keys([7], "new")]).acknowledged();
    sim.set_flag("norecover", true).restart(osd).run_for(SECOND).lose_copies(osd);
    sim.set_flag("norecover", false).verify();
    assert_eq!((count(&sim, "patch_refused"), count(&sim, "patched")), (1, 0));
}

#[test]
fn a_backfill_ends_under_a_stream_of_writes_that_are_answered_meanwhile() {
    let mut sim = with_small_pushes(with_short_log(Shape::replicated(2)).spare_osds(1)).start();
    sim.request("a", [keys(0..2000, "old")]).acknowledged();
    let leaving = sim.holder(1);
    until_copying(sim.mark_out(leaving));
    // Each write adds more keys than a push holds, and changes one that has been copied.
    let mut writes = 0;
    while count(&sim, "rebuilt") == 0 {
        let added = 2000 + writes * 8;
        sim.request("a", [keys((added..added + 8).chain([writes % 10]), "new")]).acknowledged();
        writes += 1;
        assert!(writes < 1000, "the copy does not gain on the writes");
    }
    assert!(writes > 50, "only {writes} writes were answered during the copy");
    sim.verify();
}

/// Returns a write to an object of which the shard at a position needs a long copy.
fn write_during_recovery(sim: &mut Sim, position: usize) -> RequestId {
    let osd = sim.holder(position);
    sim.crash([osd]).request("a", [keys(0..2000, "old")]).acknowledged();
    until_copying(sim.restart(osd)).request("a", [keys([3], "new")]).id
}

#[test]
fn an_acting_shard_that_needs_a_long_copy_recovers_outside_the_acting_set() {
    for position in [0, 5] {
        let mut sim = with_small_pushes(Shape::erasure(4, 2)).start();
        let write = write_during_recovery(&mut sim, position);
        assert_eq!(sim.answer(write).error, None);
        assert_eq!(count(&sim, "rebuilt"), 0);
        assert_eq!(sim.stats(sim.pg()).unwrap().mapping.acting[position], None);
        assert_eq!(count(sim.verify(), "rebuilt_outside_acting"), 1);
    }
}

#[test]
fn a_write_waits_for_a_long_copy_if_min_size_needs_that_shard() {
    let mut sim = with_small_pushes(Shape::erasure(4, 2)).start();
    let osd = sim.holder(5);
    sim.crash([osd]).request("a", [keys(0..2000, "old")]).acknowledged();
    let other = sim.holder(1);
    sim.crash([other]).restart(osd).until(PgState::Active);
    until_copying(&mut sim).request("a", [keys([3], "new")]).acknowledged();
    assert_eq!((count(&sim, "rebuilt"), count(&sim, "rebuilt_outside_acting")), (1, 0));
    sim.verify();
}

#[test]
fn a_patch_that_is_cut_short_leaves_no_copy_with_a_wrong_stamp() {
    let shape = Shape::replicated(3).options(|options| options.push_keys = 1);
    let begin = |sim: &mut Sim| {
        sim.request("a", [keys(0..6, "old")]).acknowledged();
        let osd = sim.holder(1);
        sim.run_for(SECOND).crash([osd]);
        let removal = Op::OmapRemoveRange { start: "000000".into(), end: "000005".into() };
        sim.request("a", [removal, keys(1..4, "new")]).acknowledged();
        sim.set_flag("norecover", true).restart(osd).run_for(SECOND);
        vec![sim.request("a", [omap_set("key", "value")]).id]
    };
    with_primary_killed_at_every_step(&shape, begin, |sim| _ = sim.set_flag("norecover", false));
}

/// Backfills an object with a clone to an OSD whose tables can be written and never read, as near a damaged block.
fn backfill_to_damaged_tables(is_written_meanwhile: bool) -> Sim {
    let mut sim = with_small_pushes(with_short_log(Shape::replicated(2)).spare_osds(1)).start();
    sim.request("a", [keys(0..500, "old")]).acknowledged();
    sim.take_snapshot(SnapMode::SelfManaged);
    sim.request("a", [keys([3], "new")]).acknowledged();
    let holders = [sim.holder(0), sim.holder(1)];
    let target = sim.osd_ids().into_iter().find(|osd| !holders.contains(osd)).unwrap();
    until_copying(sim.mark_out(holders[1]));
    if is_written_meanwhile {
        sim.request("a", [keys([400], "new")]).acknowledged();
    }
    sim.run_until("the copy has ended", |sim| {
        let store = sim.store(target);
        store.keys(Column::Tables).iter().for_each(|key| store.spoil(Column::Tables, key));
        count(sim, "rebuilt") + count(sim, "unfound") > 0
    });
    assert_eq!(count(&sim, "unfound"), 0);
    sim.store(target).heal();
    sim.verify();
    sim
}

#[test]
fn a_long_copy_of_an_object_that_does_not_change_reads_nothing_on_its_target() {
    assert_eq!(count(&backfill_to_damaged_tables(false), "copy_restarted"), 0);
}

#[test]
fn a_long_copy_that_its_target_cannot_update_is_made_again_in_one_step() {
    assert_eq!(count(&backfill_to_damaged_tables(true), "copy_restarted"), 1);
}

#[test]
fn a_shard_stays_in_the_acting_set_if_the_rest_could_not_spare_another() {
    for (shape, k) in [(Shape::replicated(2), 1), (Shape::erasure(2, 1), 2)] {
        let mut sim = with_small_pushes(shape).start();
        sim.set_pool("min_size", k).settle();
        let write = write_during_recovery(&mut sim, k);
        assert_eq!(sim.answer(write).error, None);
        assert_eq!((count(&sim, "rebuilt"), count(&sim, "rebuilt_outside_acting")), (1, 0));
        sim.crash_primary().write("b", b"served").acknowledged();
        sim.verify();
    }
}

#[test]
fn a_shard_that_has_recovered_returns_to_the_acting_set_while_another_waits_for_backfill() {
    let mut sim = with_small_pushes(Shape::erasure(4, 2).spare_osds(1)).start();
    sim.write("b", b"to backfill").acknowledged();
    let (leaving, recovering) = (sim.holder(1), sim.holder(5));
    sim.set_flag("nobackfill", true).mark_out(leaving).run_for(SECOND);
    let write = write_during_recovery(&mut sim, 5);
    assert_eq!(sim.answer(write).error, None);
    sim.run_until("it has recovered", |sim| count(sim, "rebuilt_outside_acting") == 1).run_for(SECOND);
    let acting = sim.map().mapping(sim.pg()).unwrap().acting;
    assert_eq!((acting[1], acting[5]), (Some(leaving), Some(recovering)));
    sim.set_flag("nobackfill", false).verify();
}

#[test]
fn a_power_cut_during_a_small_patch_leaves_the_old_copy_or_the_new() {
    for batches in 0..4 {
        let mut sim = Sim::erasure(4, 2);
        sim.request("a", [keys(0..3, "old")]).acknowledged();
        let osd = sim.holder(5);
        sim.run_for(SECOND).crash([osd]).request("a", [keys([3], "new")]).acknowledged();
        sim.set_flag("norecover", true).restart(osd).run_for(SECOND);
        let rows = |sim: &Sim, column| sim.store(osd).keys(column).len();
        let before = rows(&sim, Column::Tables);
        sim.set_flag("norecover", false)
            .run_until("the key has arrived", |sim| rows(sim, Column::Tables) > before);
        sim.store(osd).crash(batches);
        assert_eq!(rows(&sim, Column::Objects), 1, "the record is lost if {batches} batches survive");
        sim.crash([osd]).verify();
    }
}
