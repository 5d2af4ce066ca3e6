//! The simulator's own checks can fail, and its runs repeat.

use spirula_ops::Op;
use spirula_sim::check::Call;
use spirula_sim::{Sim, object, random};
use spirula_store::{Change, Column, Store};

use crate::stage::{SECOND, fill};

fn append(text: &'static str) -> [Op; 1] {
    [Op::Append { data: text.into() }]
}

fn calls_to<'a>(sim: &'a mut Sim, name: &str) -> &'a mut Vec<Call> {
    sim.world.history.objects.get_mut(&(sim.pool, object(name))).unwrap()
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..4 {
        assert_eq!(random::run(seed), random::run(seed));
    }
}

#[test]
#[should_panic(expected = "linearizability")]
fn a_stale_read_is_noticed() {
    let mut sim = Sim::erasure(2, 1);
    sim.write("a", b"old").acknowledged();
    sim.read("a");
    sim.write("a", b"new").acknowledged();
    let calls = calls_to(&mut sim, "a");
    (calls[1].began, calls[1].ended) = (u64::MAX - 1, u64::MAX);
    sim.verify();
}

#[test]
#[should_panic(expected = "linearizability")]
fn a_write_that_applies_twice_is_noticed() {
    let mut sim = Sim::erasure(2, 1);
    sim.request("a", append("once")).acknowledged();
    sim.request("a", append("once")).acknowledged();
    calls_to(&mut sim, "a").remove(0);
    sim.verify();
}

#[test]
#[should_panic(expected = "linearizability")]
fn pipelined_writes_that_change_places_are_noticed() {
    let mut sim = Sim::erasure(2, 1);
    sim.request("a", append("first"));
    sim.request("a", append("second")).acknowledged();
    let [first, second] = &mut calls_to(&mut sim, "a")[..] else { panic!() };
    std::mem::swap(&mut first.act, &mut second.act);
    sim.verify();
}

#[test]
#[should_panic(expected = "shard data")]
fn wrong_parity_is_noticed() {
    let mut sim = Sim::erasure(2, 1);
    fill(&mut sim, 1);
    sim.run_for(SECOND);
    let store = sim.store(sim.holder(2));
    let key = store.keys(Column::Data).remove(0);
    let mut block = store.get(Column::Data, &key).unwrap().unwrap().to_vec();
    block[0] ^= 1;
    store.write(vec![(Column::Data, Change::Put(key, block.into()))]).unwrap();
    sim.verify();
}
