//! A cluster that starts at release 1. Its OSDs are upgraded and sometimes taken back, and at a random turn the
//! operator requires release 2.

use fastrand::Rng;
use spirula_ops::Errno;
use spirula_osdmap::{OsdId, Release};

use super::plan::Plan;
use crate::Sim;

pub const COUNTERS: &[&str] = &[
    "upgrade.ended_at_rest",
    "upgrade.ended_under_load",
    "upgrade.message_newer_than_map",
    "upgrade.message_older_than_map",
    "upgrade.osd_left_behind",
    "upgrade.osd_taken_back",
    "upgrade.osd_upgraded",
    "upgrade.refused",
    "upgrade.store_with_both_formats",
];

/// Keeps these choices apart from all the others of a seed, so a seed that does not upgrade is not changed by them.
const STREAM: u64 = 0x7570_6772_6164_6573;

pub struct Upgrade {
    rng: Rng,
    /// Counts down to the first try at requiring release 2. It may outlast the turns.
    turns_left: u32,
    /// The chance, in each of those turns, that an OSD gets other programs.
    chance: f64,
}

impl Upgrade {
    /// Has a third of all seeds start at release 1.
    pub fn draw(seed: u64, plan: &mut Plan) -> Self {
        let mut rng = Rng::with_seed(seed ^ STREAM);
        if rng.u8(..3) == 0 {
            plan.shape = plan.shape.clone().at_release_1();
        }
        let turns_left = rng.u32(1..plan.turns * 5 / 4);
        Self { rng, turns_left, chance: 2.0 * f64::from(plan.shape.osds) / f64::from(turns_left) }
    }

    pub fn take_turn(&mut self, sim: &mut Sim) {
        let old = old_osds(sim);
        self.turns_left = self.turns_left.saturating_sub(1);
        if sim.map().requires(Release::V2) {
            // These were down when the upgrade ended, and the monitor refuses their boots.
            if let Some(osd) = self.rng.choice(old).filter(|_| self.rng.u8(..8) == 0) {
                upgrade(sim, osd);
            }
        } else if self.turns_left == 0 {
            if require_release_2(sim) {
                sim.world.count("upgrade.ended_under_load");
            } else if let Some(osd) = self.rng.choice(old) {
                upgrade(sim, osd);
            }
        } else if self.rng.f64() < self.chance {
            let osd = self.rng.choice(sim.osd_ids()).expect("there are OSDs");
            if old.contains(&osd) {
                upgrade(sim, osd);
            } else if self.rng.u8(..3) == 0 {
                sim.install(osd, Release::OMAP).world.count("upgrade.osd_taken_back");
            }
        }
    }

    /// Lets every OSD boot, once the turns are over. Before release 2 is required, that needs nothing.
    pub fn admit_all(&self, sim: &mut Sim) {
        if sim.map().requires(Release::V2) {
            old_osds(sim).into_iter().for_each(|osd| upgrade(sim, osd));
        }
        if sim.osd_ids().into_iter().any(|osd| sim.stored_formats(osd).len() > 1) {
            sim.world.count("upgrade.store_with_both_formats");
        }
    }

    /// Ends an upgrade that has outlasted the turns. The cluster is at rest before and after.
    pub fn finish(self, sim: &mut Sim) {
        if sim.map().requires(Release::V2) {
            return;
        }
        old_osds(sim).into_iter().for_each(|osd| upgrade(sim, osd));
        sim.run_until("every OSD is up on release 2", |sim| {
            sim.map().osds.values().all(|osd| osd.up && osd.release >= Release::V2)
        });
        assert!(require_release_2(sim), "upgrade: it cannot end, though every OSD runs release 2");
        sim.settle().world.count("upgrade.ended_at_rest");
    }
}

fn old_osds(sim: &Sim) -> Vec<OsdId> {
    sim.osd_ids().into_iter().filter(|osd| sim.release_of(*osd) < Release::V2).collect()
}

fn upgrade(sim: &mut Sim, osd: OsdId) {
    sim.install(osd, Release::CURRENT).world.count("upgrade.osd_upgraded");
}

fn require_release_2(sim: &mut Sim) -> bool {
    if let Err(error) = sim.require_latest_release() {
        assert_eq!(error.errno, Errno::EPERM, "upgrade: {error}");
        sim.world.count("upgrade.refused");
        return false;
    }
    if !old_osds(sim).is_empty() {
        sim.world.count("upgrade.osd_left_behind");
    }
    true
}
