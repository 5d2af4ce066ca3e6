//! OSDs that fill before any map says so, and requests that are given back to make room for others.

use spirula_ops::{Errno, Op, PgState};
use spirula_osdmap::{OsdId, SnapMode};
use spirula_pg::FreeSpace;
use spirula_sim::cluster::plain_request;
use spirula_sim::{Shape, Sim, object};

use crate::stage::{SECOND, assert_filled, every_layout, fill, omap, omap_set, pattern};

const FULL: FreeSpace = FreeSpace { until_full: 0, on_disk: 1 << 20 };

fn set_free_space(sim: &mut Sim, osd: OsdId, free_space: FreeSpace) {
    sim.with_osd(osd, |osd, world| osd.reconfigure(world, |settings| settings.free_space = free_space));
    sim.run_for(6 * SECOND);
}

fn errno_of(sim: &mut Sim, name: &str, full_try: bool, op: Op) -> Option<Errno> {
    let mut request = plain_request(&object(name), [op]);
    request.full_try = full_try;
    let errno = sim.send(Sim::CLIENT, request).answer().error.map(|error| error.errno);
    // The model knows nothing of space.
    sim.world.history.objects.remove(&(sim.pool, object(name)));
    errno
}

#[test]
fn one_full_shard_stops_what_adds_and_nothing_that_removes() {
    for shape in every_layout() {
        let mut sim = shape.start();
        fill(&mut sim, 3);
        let replica = sim.holder(1);
        set_free_space(&mut sim, replica, FULL);
        let refused = Some(Errno::ENOSPC);
        for (op, plain, tried) in [
            (Op::Append { data: "more".into() }, refused, refused),
            (Op::Truncate { size: 1000 }, refused, refused),
            (Op::Write { offset: 0, data: "over".into() }, refused, None),
            (omap_set("note", "deleting"), refused, None),
            (Op::OmapRemoveKeys { keys: vec!["key".into()] }, None, None),
            (Op::Zero { offset: 1, length: 20 }, None, None),
            (Op::Truncate { size: 10 }, None, None),
        ] {
            assert_eq!(
                [false, true].map(|flag| errno_of(&mut sim, "o1", flag, op.clone())),
                [plain, tried],
                "{op:?}"
            );
        }
        assert_eq!(omap(&mut sim, "o1"), ["note=deleting"]);
        assert_eq!(errno_of(&mut sim, "new", false, Op::Create { exclusive: true }), refused);
        assert_eq!(errno_of(&mut sim, "o2", false, Op::Remove), None);
        assert_filled(&mut sim, 1);

        set_free_space(&mut sim, replica, FreeSpace::AMPLE);
        sim.write("later", b"again").acknowledged();
    }
}

#[test]
fn the_copy_that_a_snapshot_keeps_of_an_omap_or_of_data_counts_against_the_disk() {
    for shape in every_layout() {
        let mut sim = shape.start();
        let large = || bytes::Bytes::from(vec![1; 4000]);
        let entries = vec![("a".into(), large()), ("b".into(), large())];
        sim.request("o", [Op::WriteFull { data: large() }, Op::OmapSet { entries }]).acknowledged();
        sim.take_snapshot(SnapMode::Pool);
        let replica = sim.holder(1);
        set_free_space(&mut sim, replica, FreeSpace { until_full: 0, on_disk: 4000 });
        // This makes the clone, and copies nothing yet.
        assert_eq!(errno_of(&mut sim, "o", true, Op::SetXattr { name: "a".into(), value: "b".into() }), None);
        let removals = [Op::OmapRemoveKeys { keys: vec!["a".into()] }, Op::Zero { offset: 1, length: 20 }];
        for op in removals.clone() {
            assert_eq!(errno_of(&mut sim, "o", false, op), Some(Errno::ENOSPC));
        }
        set_free_space(&mut sim, replica, FULL);
        for op in removals {
            assert_eq!(errno_of(&mut sim, "o", false, op), None);
        }
    }
}

#[test]
fn shards_with_no_space_for_the_copy_of_an_omap_serve_it_and_repair_nothing() {
    let mut sim = Sim::erasure(2, 1);
    fill(&mut sim, 2);
    let osds = [0, 1, 2].map(|position| sim.holder(position));
    osds.iter().for_each(|osd| sim.store(*osd).set_spare_bytes(0));
    sim.take_snapshot(SnapMode::SelfManaged);
    sim.request("o0", [omap_set("more", "value")]).acknowledged();
    sim.run_for(SECOND).crash([osds[0]]).restart(osds[0]).run_for(10 * SECOND);
    sim.request("o0", [omap_set("other", "value")]).acknowledged();
    assert_eq!(omap(&mut sim, "o0"), ["key=value", "more=value", "other=value"]);
    osds.iter().for_each(|osd| sim.store(*osd).set_spare_bytes(u64::MAX));
    assert_eq!(sim.run_for(10 * SECOND).verify().repaired(), []);
}

#[test]
fn a_full_osd_that_was_away_recovers_only_deletes() {
    let mut sim = Sim::erasure(2, 1);
    fill(&mut sim, 2);
    let away = sim.holder(1);
    sim.crash([away]).write("a", &pattern(9)).acknowledged();
    sim.request("o1", [Op::Remove]).acknowledged();
    set_free_space(&mut sim, away, FULL);
    sim.restart(away).until(PgState::RecoveryToofull).run_for(10 * SECOND);
    assert_eq!(sim.stats(sim.pg()).unwrap().degraded, 1);
    set_free_space(&mut sim, away, FreeSpace::AMPLE);
    assert_eq!(sim.verify().read("a"), pattern(9));
}

#[test]
fn a_write_that_the_primary_cannot_apply_holds_no_space_while_it_waits() {
    let mut sim = Shape::replicated(2).start();
    sim.write("a", &[1; 600]).acknowledged();
    let primary = sim.primary();
    set_free_space(&mut sim, primary, FreeSpace { until_full: 500, ..FreeSpace::AMPLE });
    sim.store(primary).fail_data_reads(1);
    sim.request("a", [Op::Write { offset: 1, data: vec![2; 550].into() }]).acknowledged();
    assert_eq!(sim.verify().counters().get("write_failed_on_primary"), Some(&1));
}
