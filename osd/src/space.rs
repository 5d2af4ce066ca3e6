//! Measures the disk, and tells the workers, the store and the reports how full it is.

use spirula_osdmap::{FullRatios, Fullness};
use spirula_pg::FreeSpace;
use spirula_rocks::DiskUsage;
use spirula_store::StoreError;
use tracing::warn;

use crate::router::Input;
use crate::serving::{Osd, Serving};

/// With less room than this, the disk is measured after every sync, and primaries hear of it.
const SHORT: u64 = 4 << 30;
/// A level ends only when this much is free again, or a hundredth of a small disk. Each change costs an epoch.
const MAX_MARGIN: u64 = 64 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Disk {
    pub usage: DiskUsage,
    pub fullness: Fullness,
    pub free_space: FreeSpace,
    ratios: FullRatios,
}

impl Default for Disk {
    fn default() -> Self {
        let (usage, fullness, ratios) = Default::default();
        Self { usage, fullness, free_space: FreeSpace::AMPLE, ratios }
    }
}

impl Disk {
    fn next(&self, usage: DiskUsage, ratios: FullRatios) -> Self {
        let (total, taken) = (usage.total, usage.total.saturating_sub(usage.available));
        let mut fullness = ratios.level(taken, total);
        if ratios == self.ratios {
            let lingering = ratios.level(taken.saturating_add(MAX_MARGIN.min(total / 100)), total);
            fullness = fullness.max(lingering.min(self.fullness));
        }
        let until_full = if fullness == Fullness::Full { 0 } else { ratios.full.of(total) - taken };
        let free_space = if until_full < SHORT {
            FreeSpace { until_full, on_disk: usage.spare }
        } else {
            FreeSpace::AMPLE
        };
        Self { usage, fullness, free_space, ratios }
    }

    fn refuses_backfill(&self) -> bool {
        self.fullness >= Fullness::Backfillfull
    }
}

/// The board's watchers wake only for a change of level.
pub fn measure(osd: &Osd, serving: &Serving) -> Result<(), StoreError> {
    let (usage, mut ratios) = (osd.store.usage()?, serving.map.borrow().full_ratios);
    ratios.full = ratios.full.min(osd.settings().failsafe_full_ratio);
    serving.board.disk.send_if_modified(|disk| {
        let old = std::mem::replace(disk, disk.next(usage, ratios));
        if disk.free_space != old.free_space {
            serving.send(Input::FreeSpace(disk.free_space));
        }
        if disk.refuses_backfill() != old.refuses_backfill() {
            serving.send(Input::BackfillFull(disk.refuses_backfill()));
        }
        osd.store.set_full(disk.fullness == Fullness::Full);
        if disk.fullness != old.fullness {
            let refusing = match disk.fullness {
                Fullness::Roomy | Fullness::Nearfull => "nothing",
                Fullness::Backfillfull => "backfills",
                Fullness::Full => "backfills and writes",
            };
            warn!("{} at {:.0}%; refusing {refusing}", disk.fullness, 100.0 * usage.fullness());
        }
        disk.fullness != old.fullness
    });
    Ok(())
}

/// A failure is left for the periodic measurement to report.
pub fn measure_if_short(osd: &Osd, serving: &Serving) {
    let is_short = serving.board.disk.borrow().free_space != FreeSpace::AMPLE;
    if is_short {
        let _ = measure(osd, serving);
    }
}

#[cfg(test)]
mod tests {
    use spirula_osdmap::Ratio;

    use super::*;

    fn at(taken: u64) -> DiskUsage {
        DiskUsage { total: 1000, used: taken, available: 1000 - taken, spare: 7 }
    }

    #[test]
    fn a_level_begins_at_its_ratio_and_ends_a_little_below() {
        let mut disk = Disk::default();
        let until_full = [949, 950, 945, 939, 945].map(|taken| {
            disk = disk.next(at(taken), FullRatios::default());
            disk.free_space.until_full
        });
        assert_eq!(until_full, [1, 0, 0, 11, 5]);
    }

    #[test]
    fn a_raised_ratio_counts_at_once() {
        let full = Disk::default().next(at(955), FullRatios::default());
        let raised = FullRatios { full: Ratio::from_f64(0.96), ..FullRatios::default() };
        assert_eq!(full.next(at(955), raised).fullness, Fullness::Backfillfull);
    }
}
