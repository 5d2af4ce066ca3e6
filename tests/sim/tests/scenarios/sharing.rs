//! What writes and snapshots cost the disks, and that clones keep sharing what did not change.

use bytes::Bytes;
use spirula_ops::{Op, Output, RequestId};
use spirula_osdmap::{Layout, Release, SnapId, SnapMode};
use spirula_pg::Scrub;
use spirula_sim::cluster::plain_request;
use spirula_sim::{Shape, Sim, object};
use spirula_store::Column;

use crate::stage::{SECOND, omap_set, with_primary_killed_at_every_step, with_short_log};

const KIB: usize = 1 << 10;
const STRIPE: usize = 64 * KIB;

fn four_plus_two() -> Shape {
    Shape::of(Layout::Erasure { k: 4, m: 2, stripe_unit: Layout::DEFAULT_STRIPE_UNIT })
}

fn write(offset: usize, length: usize, salt: usize) -> Op {
    let data = Vec::from_iter((0..length).map(|at| ((at + salt) % 251) as u8 + 1));
    Op::Write { offset: offset as u64, data: data.into() }
}

fn large_omap() -> Op {
    let entry = |number: usize| (format!("key{number:04}").into(), Bytes::from(vec![7; 100]));
    Op::OmapSet { entries: (0..2000).map(entry).collect() }
}

fn with_image(shape: Shape, stripes: usize) -> Sim {
    let mut sim = shape.start();
    sim.request("a", [write(0, stripes * STRIPE, 0)]).acknowledged();
    sim.run_for(SECOND);
    sim
}

/// Takes snapshots, and overwrites 4 KiB after each.
fn snapshots(sim: &mut Sim, count: usize, stripes: usize) {
    for turn in 0..count {
        sim.take_snapshot(SnapMode::Pool);
        sim.request("a", [write(turn * 20 * KIB % (stripes * STRIPE), 4 * KIB, turn + 1)]).acknowledged();
    }
    sim.run_for(SECOND);
}

/// The bytes that all disks write for a request until it has rolled forward, and the bytes of blocks that they read.
fn cost(sim: &mut Sim, op: Op) -> (usize, usize) {
    let take = |sim: &Sim| {
        let traffic = sim.osd_ids().into_iter().map(|osd| sim.store(osd).take_traffic());
        traffic.fold((0, 0), |(written, read), it| (written + it.written, read + it.data_read))
    };
    take(sim);
    sim.request("a", [op]).acknowledged();
    take(sim.run_for(SECOND))
}

fn stored(sim: &Sim, position: usize, column: Column) -> usize {
    sim.store(sim.holder(position)).keys(column).len()
}

fn read_at(sim: &mut Sim, snap: SnapId) -> Output {
    let mut request = plain_request(&object("a"), [Op::Read { offset: 0, length: 0 }]);
    request.at_snap = Some(snap);
    sim.send(Sim::CLIENT, request).acknowledged()
}

#[test]
fn a_large_overwrite_reads_and_logs_no_old_bytes_even_after_a_snapshot() {
    let mut sim = with_image(four_plus_two(), 8);
    for salt in 1..3 {
        let (written, read) = cost(&mut sim, write(STRIPE, 4 * STRIPE, salt));
        assert!(written < 4 * STRIPE * 3 / 2 + 16 * KIB, "{written} bytes were written");
        assert_eq!(read, 0);
        sim.take_snapshot(SnapMode::Pool);
    }
    sim.verify();
}

#[test]
fn a_small_overwrite_logs_what_changed_and_reads_no_parity() {
    let mut sim = with_image(four_plus_two(), 2);
    let (written, read) = cost(&mut sim, write(36 * KIB, 4 * KIB, 1));
    assert!(written < 3 * 2 * 4 * KIB + 4 * KIB, "{written} bytes were written");
    assert!(read <= 2 * 16 * KIB, "{read} bytes were read");
    sim.verify();
}

#[test]
fn an_append_logs_what_it_adds_and_reads_nothing() {
    let mut sim = four_plus_two().start();
    sim.request("a", [write(0, 10 * KIB, 0)]).acknowledged();
    sim.run_for(SECOND);
    for _ in 0..2 {
        let (written, read) = cost(&mut sim, Op::Append { data: vec![1; 100].into() });
        assert!(written < 4 * KIB, "{written} bytes were written");
        assert_eq!(read, 0);
        sim.request("a", [Op::Append { data: vec![2; 10 * KIB].into() }]).acknowledged();
        sim.run_for(SECOND);
    }
    sim.verify();
}

#[test]
fn the_write_after_a_snapshot_stays_small_with_hundreds_of_clones() {
    let mut sim = with_image(four_plus_two(), 16);
    for (more, most) in [(0, 72 * KIB), (400, 256 * KIB)] {
        snapshots(&mut sim, more, 16);
        sim.take_snapshot(SnapMode::Pool);
        let (written, _) = cost(&mut sim, write(36 * KIB, 4 * KIB, 0));
        assert!(written < most, "{written} bytes were written after {more} snapshots");
    }
    assert_eq!(cost(&mut sim, Op::Read { offset: 0, length: 16 * KIB as u64 }).1, 16 * KIB);
}

#[test]
fn an_omap_keeps_only_the_keys_that_change_after_a_snapshot() {
    let mut sim = four_plus_two().start();
    sim.request("a", [large_omap()]).acknowledged();
    let snap = sim.run_for(SECOND).take_snapshot(SnapMode::Pool);
    let (written, _) = cost(&mut sim, omap_set("key0007", "new"));
    assert!(written < 4 * KIB, "{written} bytes were written");
    cost(&mut sim, Op::OmapRemoveRange { start: "key0005".into(), end: "key0010".into() });
    assert_eq!(stored(sim.verify(), 0, Column::Tables), 2000);
    assert_eq!(stored(sim.remove_snapshot(snap).verify(), 0, Column::Tables), 1995);
}

#[test]
fn a_rebuilt_shard_shares_as_much_as_the_lost_one_did() {
    for position in [0, 2, 5] {
        let mut sim = with_image(with_short_log(four_plus_two()).spare_osds(1), 4);
        sim.request("a", [large_omap()]).acknowledged();
        snapshots(&mut sim, 10, 4);
        sim.request("a", [omap_set("key0007", "new"), omap_set("other", "new")]).acknowledged();
        let rows = |sim: &Sim| [Column::Data, Column::Tables].map(|column| stored(sim, position, column));
        let (before, lost) = (rows(sim.run_for(SECOND)), sim.holder(position));
        sim.crash([lost]).mark_out(lost).settle();
        assert_ne!(sim.holder(position), lost);
        assert_eq!(rows(&sim), before);
        sim.verify();
    }
}

#[test]
fn a_deep_scrub_reads_a_shared_block_once_and_repairs_every_view() {
    let mut sim = with_image(four_plus_two(), 4);
    snapshots(&mut sim, 20, 4);
    let (osd, blocks) = (sim.holder(5), stored(&sim, 5, Column::Data));
    sim.store(osd).take_traffic();
    assert_eq!(sim.scrub(Scrub::DEEP), 0);
    assert_eq!(sim.store(osd).take_traffic().data_read, blocks * 16 * KIB);
    assert_eq!(sim.rot(osd, Column::Data, |_| true), blocks);
    assert_eq!(sim.scrub(Scrub::DEEP), 0);
    assert_eq!(stored(sim.verify(), 5, Column::Data), blocks);
    assert_eq!(sim.repaired(), [osd]);
}

#[test]
fn a_lost_history_row_is_put_back_without_harm_to_the_head() {
    let mut sim = with_image(four_plus_two(), 1);
    snapshots(&mut sim, 3, 1);
    let osd = sim.holder(4);
    let older = sim.store(osd).keys(Column::Data).split_off(1);
    assert_eq!(older.len(), 3);
    sim.lose_rows(osd, Column::Data, older);
    assert_eq!(sim.scrub(Scrub::DEEP), 0);
    assert_eq!(sim.verify().repaired(), [osd]);
}

#[test]
fn trimming_frees_the_blocks_that_only_its_clone_read() {
    let mut sim = with_image(four_plus_two(), 4);
    let snaps = [1, 2, 3].map(|stripe| {
        let snap = sim.take_snapshot(SnapMode::Pool);
        sim.request("a", [write(0, STRIPE, stripe), write(stripe * STRIPE, STRIPE, stripe)]).acknowledged();
        snap
    });
    assert_eq!(stored(sim.verify(), 1, Column::Data), 10);
    assert_eq!(stored(sim.remove_snapshot(snaps[1]).verify(), 1, Column::Data), 9);
    sim.request("a", [Op::Remove]).acknowledged();
    assert_eq!(stored(sim.verify(), 1, Column::Data), 7);
    assert_eq!(stored(sim.remove_snapshot(snaps[2]).verify(), 1, Column::Data), 4);
    assert_eq!(stored(sim.remove_snapshot(snaps[0]).verify(), 1, Column::Data), 0);
}

#[test]
fn a_trim_that_rolls_forward_late_leaves_what_a_later_write_kept() {
    let mut sim = with_image(four_plus_two(), 1);
    let old = sim.take_snapshot(SnapMode::SelfManaged);
    sim.request("a", [write(0, KIB, 1)]).acknowledged();
    let trims = |sim: &Sim| sim.counters().get("clone_trimmed").copied();
    sim.deliver_only_to(0..5)
        .remove_snapshot(old)
        .run_until("the trim is logged", |sim| trims(sim).is_some());
    sim.take_snapshot(SnapMode::SelfManaged);
    let later = sim.request("a", [write(0, KIB, 2)]).id;
    sim.run_until("both blocks are kept", |sim| stored(sim, 0, Column::Data) == 3);
    assert_eq!(sim.heal().answer(later).error, None);
    assert_eq!(stored(sim.verify(), 0, Column::Data), 2);
}

#[test]
fn moved_and_patched_blocks_come_back_wherever_the_primary_dies() {
    let first = write(0, 80 * KIB, 0);
    let begin = |sim: &mut Sim| -> Vec<RequestId> {
        sim.request("a", [first.clone()]).acknowledged();
        sim.take_snapshot(SnapMode::Pool);
        let truncate = Op::Truncate { size: 20 * KIB as u64 };
        let ops = [write(KIB, 70 * KIB, 1), write(0, 64 * KIB, 2), truncate, write(10 * KIB, 90 * KIB, 3)];
        ops.into_iter().map(|op| sim.request("a", [op]).id).collect()
    };
    let shape = Shape::of(Layout::Erasure { k: 2, m: 1, stripe_unit: Layout::DEFAULT_STRIPE_UNIT });
    with_primary_killed_at_every_step(&shape, begin, |sim| {
        let Output::Data(data) = read_at(sim, SnapId(1)) else { panic!("a read returns data") };
        assert!(Op::Write { offset: 0, data } == first);
    });
}

#[test]
fn clones_of_release_1_are_shared_from_the_first_write_after_the_upgrade() {
    let mut sim = with_image(four_plus_two().at_release_1(), 4);
    snapshots(&mut sim, 1, 4);
    assert_eq!(stored(&sim, 5, Column::Data), 8);
    sim.take_snapshot(SnapMode::Pool);
    sim.request("a", [omap_set("this makes", "the clone")]).acknowledged();
    for osd in sim.osd_ids() {
        sim.install(osd, Release::CURRENT).run_for(SECOND).settle();
    }
    sim.require_latest_release().unwrap();
    sim.settle().request("a", [write(0, KIB, 9)]).acknowledged();
    assert_eq!(stored(sim.verify(), 5, Column::Data), 9);
}
