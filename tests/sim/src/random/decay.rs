//! The last act of a run: one OSD's copies go silently wrong, and a deep scrub must put them right.

use fastrand::Rng;
use spirula_pg::Scrub;
use spirula_store::Column;

use crate::Sim;

/// The cluster is at rest and has passed every check.
pub fn decay_and_repair(sim: &mut Sim, rng: &mut Rng) {
    assert!(!sim.counters().contains_key("scrub_mismatch"), "scrub: it reported damage that nobody planted");
    let (layout, osd) = (sim.pool().layout, sim.holder(rng.usize(..sim.pool().layout.size())));
    let spare = layout.size() - layout.k();
    if spare == 0 {
        return;
    }
    sim.clear_repairs();
    let before = sim.counters().get("deep_scrubbed").copied();
    let is_damaged = match rng.u8(..3) {
        0 => sim.rot(osd, Column::Data, |_| rng.bool()) > 0,
        1 => sim.rot(osd, Column::Tables, |_| rng.bool()) > 0,
        _ => {
            let had_some = !sim.store(osd).keys(Column::Objects).is_empty();
            sim.lose_copies(osd);
            had_some
        }
    };
    let left = sim.scrub(Scrub::DEEP);
    assert!(sim.counters().get("deep_scrubbed").copied() > before, "scrub: none ran");
    if left > 0 {
        assert_eq!(spare, 1, "scrub: it could not locate the damage on {osd}");
        sim.world.count("sim.scrub_disputed");
        assert_eq!(sim.scrub(Scrub { distrust: Some(osd), ..Scrub::REPAIR }), 0, "scrub: damage is left");
    }
    assert_eq!(sim.repaired(), Vec::from_iter(is_damaged.then_some(osd)), "scrub: it blames the wrong OSDs");
}
