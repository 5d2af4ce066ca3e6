//! Measures the disk, and tells the workers, the store and the reports how full it is.

use std::sync::Arc;

use spirula_osdmap::Fullness;
use spirula_pg::FreeSpace;
use spirula_store::StoreError;
use tracing::warn;

use crate::inbox::Inbox;
use crate::osd::Osd;
use crate::run_state::RunState;

/// What the workers must learn of the disk.
pub enum SpaceInput {
    FreeSpace(FreeSpace),
    BackfillFull(bool),
}

#[derive(Clone)]
pub struct SpaceMeter {
    pub osd: Arc<Osd>,
    pub state: Arc<RunState>,
    pub inbox: Inbox<SpaceInput>,
}

impl SpaceMeter {
    pub fn measure(&self) -> Result<(), StoreError> {
        let usage = self.osd.store.usage()?;
        let mut ratios = self.state.map().full_ratios;
        ratios.full = ratios.full.min(self.osd.settings().failsafe_full_ratio);
        // Two threads measure. Inputs are sent under the lock, so that the last one sent is the one that is recorded.
        self.state.disks.send_if_modified(|disk| {
            let old = std::mem::replace(disk, disk.next(usage, ratios));
            if disk.free_space != old.free_space {
                self.inbox.send(SpaceInput::FreeSpace(disk.free_space));
            }
            if disk.refuses_backfill() != old.refuses_backfill() {
                self.inbox.send(SpaceInput::BackfillFull(disk.refuses_backfill()));
            }
            self.osd.store.set_full(disk.fullness == Fullness::Full);
            if disk.fullness != old.fullness {
                let refusing = match disk.fullness {
                    Fullness::Roomy | Fullness::Nearfull => "nothing",
                    Fullness::Backfillfull => "backfills",
                    Fullness::Full => "backfills and writes",
                };
                let (fullness, percent) = (disk.fullness, 100.0 * usage.fullness());
                let (available_bytes, total_bytes) = (usage.available, usage.total);
                warn!(available_bytes, total_bytes, "{fullness} at {percent:.0}%; refusing {refusing}");
            }
            disk.fullness != old.fullness
        });
        Ok(())
    }

    /// Measures only if free space is short. It ignores a failure, which the periodic measurement will log.
    pub fn measure_if_short(&self) {
        if self.state.disk().free_space != FreeSpace::AMPLE {
            let _ = self.measure();
        }
    }
}
