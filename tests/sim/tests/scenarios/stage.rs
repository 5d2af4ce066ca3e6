//! Set-ups that several stories share.

use std::time::Duration;

use bytes::Bytes;
use spirula_ops::{Op, Output, RequestId};
use spirula_sim::{Shape, Sim};

pub const SECOND: Duration = Duration::from_secs(1);

pub fn every_layout() -> [Shape; 3] {
    [Shape::replicated(3), Shape::erasure(2, 1), Shape::erasure(4, 2)]
}

/// With so short a log, a shard that is new or was away needs backfill.
pub fn with_short_log(shape: Shape) -> Shape {
    shape.options(|options| (options.min_log_entries, options.max_log_entries) = (1, 2))
}

pub fn pairs(count: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..count).flat_map(move |first| (first + 1..count).map(move |second| (first, second)))
}

/// Bytes that cover every shard of a 4+2 pool twice, and differ with `salt`.
pub fn pattern(salt: u8) -> Vec<u8> {
    (0..150).map(|index: u8| index.wrapping_mul(7) ^ salt).collect()
}

/// Writes the objects `o0`, `o1` and so on, each with data and an omap.
pub fn fill(sim: &mut Sim, objects: u8) {
    for index in 0..objects {
        let ops = [Op::WriteFull { data: pattern(index).into() }, omap_set("key", "value")];
        sim.request(&format!("o{index}"), ops).acknowledged();
    }
}

#[track_caller]
pub fn assert_filled(sim: &mut Sim, objects: u8) {
    for index in 0..objects {
        assert_eq!(sim.read(&format!("o{index}")), pattern(index));
        assert_eq!(omap(sim, &format!("o{index}")), ["key=value"]);
    }
}

#[track_caller]
pub fn assert_explains(sim: &Sim, words: &[&str]) {
    let explanation = sim.query(sim.pg()).unwrap().explanation;
    assert!(words.iter().all(|word| explanation.contains(word)), "{words:?} are not all in: {explanation}");
}

pub fn omap_set(key: &'static str, value: &'static str) -> Op {
    Op::OmapSet { entries: vec![(key.into(), value.into())] }
}

pub fn read_omap() -> Op {
    Op::OmapGetValues { after: Bytes::new(), prefix: Bytes::new(), limit: 100 }
}

#[track_caller]
pub fn entries(output: Output) -> Vec<String> {
    let Output::Omap(page) = output else { panic!("an omap read returned {output:?}") };
    page.entries
        .iter()
        .map(|(key, value)| format!("{}={}", key.escape_ascii(), value.escape_ascii()))
        .collect()
}

#[track_caller]
pub fn omap(sim: &mut Sim, name: &str) -> Vec<String> {
    entries(sim.request(name, [read_omap()]).acknowledged())
}

/// Tells a story again and again, and kills the primary one packet or fsync later each time, until the story
/// is over and has rolled forward. `begin` returns the requests in flight, which must all succeed.
pub fn with_primary_killed_at_every_step(
    shape: &Shape,
    begin: impl Fn(&mut Sim) -> Vec<RequestId>,
    check: impl Fn(&mut Sim),
) {
    let mut undisturbed = shape.clone().start();
    let requests = begin(&mut undisturbed);
    let first_step = undisturbed.world.steps;
    undisturbed.run_until("all is answered", |sim| requests.iter().all(|id| sim.is_answered(*id)));
    let last_step = undisturbed.run_for(SECOND / 4).world.steps;
    assert!(last_step > first_step + 2 * requests.len() as u64);

    for step in first_step..=last_step {
        let mut sim = shape.clone().start();
        let requests = begin(&mut sim);
        sim.run_until("the step is taken", |sim| sim.world.steps == step).crash_primary();
        for id in requests {
            assert_eq!(sim.answer(id).error, None, "with the primary killed at step {step}");
        }
        check(&mut sim);
        check(sim.verify());
    }
}
