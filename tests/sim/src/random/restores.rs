//! The operator's mistake of restoring the monitor from an old backup, working with it, and then undoing that.

use std::time::Duration;

use fastrand::Rng;
use spirula_commands::OsdPoolRm;
use spirula_osdmap::{Epoch, OsdId, Release};
use spirula_pg::followed;

use crate::Sim;
use crate::cluster::MonitorBackup;

pub const COUNTERS: &[&str] =
    &["fault.restored_monitor", "sim.history_refused_at_boot", "sim.history_refused_while_serving"];

const BACKUP_CHANCE: f64 = 0.02;
/// Of the chance of any other fault.
const RESTORE_SHARE: f64 = 0.04;

pub struct Restores {
    rng: Rng,
    backups: Vec<MonitorBackup>,
}

impl Restores {
    pub fn new(rng: Rng, sim: &Sim) -> Self {
        Self { rng, backups: vec![sim.back_up_monitor()] }
    }

    pub fn take_turn(&mut self, sim: &mut Sim, fault_chance: f64) {
        // Only maps that require release 2 have the hashes by which an OSD always tells a restored monitor.
        self.backups.retain(|backup| backup.state.map().requires(Release::V2));
        if self.backups.is_empty() || self.rng.f64() < BACKUP_CHANCE {
            self.backups.push(sim.back_up_monitor());
        } else if self.rng.f64() < fault_chance * RESTORE_SHARE {
            self.restore(sim);
        }
    }

    fn restore(&mut self, sim: &mut Sim) {
        let backup = self.backups[self.rng.usize(..self.backups.len())].clone();
        let (fork, latest, pool) = (backup.state.map().epoch, sim.map().epoch, sim.pool().name.clone());
        tracing::info!("{:.6?} fault: the monitor is restored to epoch {fork}", sim.world.now());
        sim.world.count("fault.restored_monitor");
        let mut restored = sim.restore_monitor(backup);
        // An OSD that followed this would erase everything.
        restored.order(OsdPoolRm::confirmed(&pool).to_json());
        if self.rng.u8(..4) > 0 {
            restored.pass_epoch(latest);
        }
        for osd in restored.sim.osd_ids() {
            restored.sim.run_for(Duration::from_millis(self.rng.u64(..20)));
            if self.rng.u8(..4) > 0 && can_tell(restored.sim, osd, fork) {
                assert!(
                    !restored.meet(osd),
                    "history: {osd} follows a monitor that was restored to epoch {fork}"
                );
            }
        }
        restored.end();
    }
}

/// To an OSD that has followed no map since the backup, the restored monitor is as good as the right one.
fn can_tell(sim: &mut Sim, osd: OsdId, fork: Epoch) -> bool {
    let followed = followed::last_map(&**sim.store(osd)).expect("the log column is never spoiled");
    followed.is_some_and(|followed| followed.epoch > fork) && !sim.with_osd(osd, |osd, _| osd.is_paused())
}
