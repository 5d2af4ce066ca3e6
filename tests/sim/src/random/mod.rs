//! A whole run from one seed: random work under random faults, and then every check.

mod coverage;
mod decay;
mod disaster;
mod mix;
mod nemesis;
mod ops;
mod plan;
mod restores;
mod upgrade;
mod workload;

use std::time::Duration;

pub use coverage::never_ran;
use fastrand::Rng;
use nemesis::Nemesis;
use plan::Plan;
use restores::Restores;
use upgrade::Upgrade;
use workload::Workload;

use crate::cluster::Counters;
use crate::{Sim, check};

/// Many times what any seed needs.
const MAX_STEPS: u64 = 1_000_000;

/// Equal for two runs of one seed.
#[derive(Debug, PartialEq, Eq)]
pub struct Summary {
    pub counters: Counters,
    pub traffic: Counters,
    pub virtual_time: Duration,
}

/// # Panics
/// If a check fails, or the code under test does.
pub fn run(seed: u64) -> Summary {
    let mut rng = Rng::with_seed(seed);
    let mut plan = Plan::draw(&mut rng);
    let mut upgrade = Upgrade::draw(seed, &mut plan);
    tracing::info!("seed {seed}: {plan:?}");
    let mut sim = Sim::boot(plan.shape.clone());
    sim.world.max_steps = MAX_STEPS;
    sim.may_forget_replies = plan.may_forget_replies;
    if rng.u8(..3) == 0 {
        sim.set_pool("min_size", plan.shape.layout.k());
    }
    let mut workload = Workload::new(rng.fork(), &mut sim, plan.unit.into());
    let mut nemesis = Nemesis::new(rng.fork(), &sim, plan.unit);
    let mut restores = Restores::new(rng.fork(), &sim);

    // Most turns are closer together than a write takes, so that faults strike with writes in flight.
    let write_time = 2 * plan.shape.timing.hop.most + plan.shape.timing.fsync.most;
    for _ in 0..plan.turns {
        let is_stalled = !workload.take_turn(&mut sim);
        let pause = match rng.u8(..50) {
            _ if is_stalled => Duration::from_millis(200),
            0 => Duration::from_secs(1),
            1..8 => Duration::from_millis(50),
            _ => write_time,
        };
        nemesis.run_for(&mut sim, workload.clients(), pause.mul_f64(rng.f64()));
        if rng.f64() < plan.fault_chance {
            nemesis.strike(&mut sim, workload.clients());
        }
        restores.take_turn(&mut sim, plan.fault_chance);
        upgrade.take_turn(&mut sim);
    }
    nemesis.relent(&mut sim);
    upgrade.admit_all(&mut sim);
    sim.run_until("every OSD is back", |sim| sim.services().count() == sim.osd_ids().len());
    check::verify(&mut sim);
    upgrade.finish(&mut sim);
    decay::decay_and_repair(&mut sim, &mut rng);
    check::verify(&mut sim);
    let layout = sim.pool().layout;
    check::delete_everything(&mut sim);
    if rng.bool() {
        disaster::lose_disks(&mut sim, &mut rng, layout, plan.unit);
        check::verify(&mut sim);
        check::delete_everything(&mut sim);
    }
    Summary { counters: sim.counters(), virtual_time: sim.world.now(), traffic: sim.world.traffic }
}
