//! Situations that operators of erasure-coded clusters have met.

use spirula_ops::{Op, PgState};
use spirula_osdmap::ShardId;
use spirula_pg::inspect;
use spirula_sim::cluster::{Osd, plain_request};
use spirula_sim::{Shape, Sim, object};

use crate::stage::{
    SECOND, assert_filled, every_layout, fill, omap_set, pairs, pattern, with_primary_killed_at_every_step,
    with_short_log,
};

#[test]
fn two_of_three_die_and_one_returns_so_the_pg_heals_onto_a_new_osd() {
    for (lost, returning) in pairs(3).flat_map(|(first, second)| [(first, second), (second, first)]) {
        let mut sim = with_short_log(Shape::erasure(2, 1)).start();
        fill(&mut sim, 6);
        let (lost, returning) = (sim.holder(lost), sim.holder(returning));
        sim.crash([lost, returning]).with_osd(lost, Osd::wipe);
        sim.mark_lost(lost).mark_out(lost).restart(returning);
        assert_filled(&mut sim, 6);

        let new = sim.add_osd();
        sim.verify();
        assert!(sim.stats(sim.pg()).unwrap().mapping.acting.contains(&Some(new)));
    }
}

#[test]
fn with_exactly_k_shards_left_a_pg_recovers_onto_spares_and_then_serves() {
    for (first, second) in pairs(6) {
        let mut sim = with_short_log(Shape::erasure(4, 2).spare_osds(2)).start();
        fill(&mut sim, 6);
        let dead = [sim.holder(first), sim.holder(second)];
        let write = sim.crash(dead).until(PgState::Peered).write("late", b"waits").id;
        assert!(!sim.run_for(10 * SECOND).is_answered(write));

        assert_eq!(sim.mark_out(dead[0]).mark_out(dead[1]).answer(write).error, None);
        assert_filled(sim.settle(), 6);
        assert_eq!(sim.verify().pool().min_size, 5);
    }
}

#[test]
fn a_shard_from_long_ago_is_never_read_or_used_to_decode() {
    for position in 0..3 {
        let mut sim = with_short_log(Shape::erasure(2, 1)).start();
        sim.write("a", &pattern(1)).acknowledged();
        let (stale, other) = (sim.holder(position), sim.holder((position + 1) % 3));
        sim.crash([stale]).write("a", &pattern(2)).acknowledged();
        fill(&mut sim, 6);
        sim.set_flag("nobackfill", true).set_flag("norecover", true).restart(stale).run_for(SECOND);
        assert_eq!(sim.read("a"), pattern(2));

        // Two shards are up, which would be enough if one were not stale.
        let read = sim.crash([other]).request("a", [Op::Read { offset: 0, length: 0 }]).id;
        assert!(!sim.run_for(30 * SECOND).is_answered(read));
        assert_eq!(
            sim.set_flag("nobackfill", false).set_flag("norecover", false).verify().read("a"),
            pattern(2)
        );
    }
}

#[test]
fn a_truncate_and_a_write_in_one_request_apply_together_whenever_the_primary_dies() {
    let begin = |sim: &mut Sim| {
        fill(sim, 1);
        let write =
            sim.request("o0", [Op::Truncate { size: 21 }, Op::Write { offset: 70, data: "tail".into() }]).id;
        // The model holds this read to seeing all of it or nothing.
        let reader = sim.connect(Default::default());
        let read = [Op::Read { offset: 0, length: 0 }];
        vec![write, sim.send(reader, plain_request(&object("o0"), read)).id]
    };
    let expected = [&pattern(0)[..21], &[0; 49], b"tail"].concat();
    for shape in every_layout() {
        with_primary_killed_at_every_step(&shape, begin, |sim| assert_eq!(sim.read("o0"), expected));
    }
}

#[test]
fn every_acknowledged_write_survives_the_death_of_every_daemon() {
    for (shape, acknowledged) in
        every_layout().into_iter().flat_map(|shape| [0, 7, 18].map(|n| (shape.clone(), n)))
    {
        let mut sim = shape.pgs(4).start();
        let mut writes = Vec::new();
        while !writes.get(acknowledged).is_some_and(|write| sim.is_answered(*write)) {
            let index = writes.len() as u8;
            writes.push(sim.write(&format!("o{index}"), &pattern(index)).id);
            sim.run_for(SECOND / 3000);
        }
        let survivors: Vec<u8> =
            (0..writes.len() as u8).filter(|index| sim.is_answered(writes[*index as usize])).collect();
        assert!(survivors.len() < writes.len(), "others are in flight");

        sim.osd_ids().into_iter().for_each(|osd| _ = sim.with_osd(osd, |osd, world| osd.crash(world, 0.0)));
        sim.restart_monitor().verify();
        for index in survivors {
            assert_eq!(sim.read(&format!("o{index}")), pattern(index));
        }
    }
}

#[test]
fn an_omap_is_reported_while_it_is_large() {
    let mut sim = Shape::erasure(2, 1).options(|options| options.large_omap_keys = 2).start();
    let mut large_after = |op| {
        sim.request("a", [op]).acknowledged();
        let count = |sim: &Sim| sim.stats(sim.pg()).unwrap().large_omap_objects;
        let (on_one_primary, on_the_next) = (count(&sim), count(sim.crash_primary().until(PgState::Active)));
        assert_eq!(on_one_primary, on_the_next);
        sim.verify();
        on_the_next
    };
    assert_eq!(["1", "2", "3"].map(|key| large_after(omap_set(key, "value"))), [0, 0, 1]);
    assert_eq!(large_after(Op::OmapRemoveKeys { keys: vec!["1".into()] }), 0);
    assert_eq!(large_after(omap_set("4", "value")), 1);
    assert_eq!(large_after(Op::Remove), 0);
}

/// `SPIRULA_SIM_WRITES=2000000` runs it at full size.
#[test]
fn endless_writes_with_an_osd_down_leave_log_replies_and_memory_bounded() {
    const BATCH: u64 = 50;
    let writes: u64 = std::env::var("SPIRULA_SIM_WRITES").map_or(10_000, |count| count.parse().unwrap());
    let limit = (writes as usize / 50).min(spirula_pg::Options::default().max_log_entries);
    let shape = Shape::erasure(2, 1)
        .options(|options| (options.min_log_entries, options.max_log_entries) = (10, limit));
    let mut sim = shape.start();
    sim.world.history.is_off = true;
    sim.crash([sim.holder(1)]);
    let mut write = |count: u64| {
        for _ in 0..count / BATCH {
            let ops = || [Op::Write { offset: 3, data: "some bytes".into() }, omap_set("key", "value")];
            let batch: Vec<_> =
                (0..BATCH).map(|index| sim.request(&format!("o{}", index % 10), ops()).id).collect();
            batch.into_iter().for_each(|id| assert_eq!(sim.answer(id).error, None));
        }
        sim.run_for(2 * SECOND);
    };
    write(writes / 5);
    let growth = allocation_counter::measure(|| write(writes - writes / 5)).bytes_current;
    assert!(growth < 32 << 10, "the whole cluster's memory and disks grew by {growth} bytes");

    for member in sim.stats(sim.pg()).unwrap().whole {
        let shard = ShardId { pg: sim.pg(), shard: member.shard };
        let image = inspect::shard(sim.store(member.osd).clone(), sim.pool(), shard).unwrap();
        // A log is trimmed in strides of an eighth.
        let most = limit + limit / 8 + BATCH as usize;
        assert!((1..=most).contains(&image.log_entries), "{} entries", image.log_entries);
        assert!(image.remembered_replies <= BATCH as usize, "{} replies", image.remembered_replies);
    }
    assert_eq!(sim.heal().settle().read("o9"), b"\0\0\0some bytes");
}
