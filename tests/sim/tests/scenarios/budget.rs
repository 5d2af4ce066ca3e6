//! What each kind of request costs on a healthy 4+2 pool.

use spirula_ops::Op;
use spirula_osdmap::Layout;
use spirula_sim::cluster::Timing;
use spirula_sim::{Shape, Sim};

use crate::stage::{SECOND, fill, omap_set, read_omap};

const UNIT: u64 = Shape::UNIT as u64;

#[derive(Debug, Default, PartialEq)]
struct Cost {
    /// One after another, the client's included.
    round_trips: u128,
    serial_fsyncs: u128,
    /// From other OSDs than the primary.
    shard_reads: u64,
    /// The primary's own included.
    sub_writes: u64,
    fsyncs: u64,
}

fn cost(name: &str, op: Op) -> Cost {
    let mut sim = Sim::erasure(4, 2);
    fill(&mut sim, 1);
    cost_in(sim, name, op)
}

fn cost_in(mut sim: Sim, name: &str, op: Op) -> Cost {
    sim.run_for(SECOND);
    sim.world.traffic.clear();
    let began = sim.world.now();
    let writes = op.writes();
    sim.request(name, [op]).acknowledged();

    let took = (sim.world.now() - began).as_nanos();
    let count = |kind| sim.world.traffic.get(kind).copied().unwrap_or(0);
    assert_eq!(count("write"), count("written"));
    Cost {
        round_trips: took / (2 * Timing::HOP).as_nanos(),
        serial_fsyncs: took % Timing::HOP.as_nanos() / Timing::FSYNC.as_nanos(),
        shard_reads: count("read"),
        sub_writes: count("write") + u64::from(writes),
        fsyncs: count("fsync"),
    }
}

fn write_of(sub_writes: u64) -> Cost {
    Cost { round_trips: 2, serial_fsyncs: 1, shard_reads: 0, sub_writes, fsyncs: sub_writes }
}

fn write(offset: u64, length: u64) -> Op {
    Op::Write { offset, data: vec![b'x'; length as usize].into() }
}

#[test]
fn a_read_within_one_chunk_reads_one_shard() {
    let read = |chunk: u64| cost("o0", Op::Read { offset: chunk * UNIT + 1, length: UNIT - 2 });
    assert_eq!(read(0), Cost { round_trips: 1, ..Cost::default() });
    assert_eq!(read(2), Cost { round_trips: 2, shard_reads: 1, ..Cost::default() });
}

#[test]
fn an_omap_read_stays_on_the_primary() {
    assert_eq!(cost("o0", read_omap()), Cost { round_trips: 1, ..Cost::default() });
}

#[test]
fn an_omap_or_xattr_write_goes_to_the_primary_capable_shards_only() {
    assert_eq!(cost("o0", omap_set("key", "other")), write_of(3));
    assert_eq!(cost("o0", Op::SetXattr { name: "name".into(), value: "value".into() }), write_of(3));
}

#[test]
fn a_new_object_within_one_chunk_costs_what_three_copies_would() {
    assert_eq!(cost("new", write(0, UNIT)), write_of(3));
    assert_eq!(cost("new", Op::WriteFull { data: "small".into() }), write_of(3));
}

#[test]
fn an_overwrite_within_one_chunk_reads_only_that_chunk() {
    assert_eq!(cost("o0", write(1, 4)), write_of(3));
    assert_eq!(cost("o0", write(2 * UNIT + 1, 4)), Cost { round_trips: 3, shard_reads: 1, ..write_of(4) });
}

#[test]
fn a_full_stripe_write_reads_nothing() {
    assert_eq!(cost("new", write(0, 4 * UNIT)), write_of(6));
    assert_eq!(cost("o0", write(4 * UNIT, 4 * UNIT)), write_of(6));
}

#[test]
fn a_small_overwrite_costs_no_more_for_a_wider_stripe_but_one_write_for_each_parity() {
    let stripe_unit = Layout::DEFAULT_STRIPE_UNIT;
    for (k, m, sub_writes) in [(4, 2, 4), (8, 2, 4), (8, 3, 5)] {
        let mut sim = Shape::of(Layout::Erasure { k, m, stripe_unit }).start();
        sim.write("a", &vec![1; usize::from(k) * stripe_unit as usize]).acknowledged();
        let cost = cost_in(sim, "a", write(2 * u64::from(stripe_unit) + 4096, 4096));
        assert_eq!(cost, Cost { round_trips: 3, shard_reads: 1, ..write_of(sub_writes) }, "at {k}+{m}");
    }
}
