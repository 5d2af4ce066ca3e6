//! How full the disk counts as, given its usage and the ratios in the map.

use spirula_osdmap::{FullRatios, Fullness};
use spirula_pg::FreeSpace;
use spirula_rocks::DiskUsage;

/// With less free space than this, the disk is measured after every sync, and primaries are told how much is left.
const SHORT: u64 = 4 << 30;
/// Each change of level costs an epoch, so a level ends only when usage is this far below its ratio, or a hundredth
/// of the disk if that is less.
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
    pub fn next(&self, usage: DiskUsage, ratios: FullRatios) -> Self {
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

    pub fn refuses_backfill(&self) -> bool {
        self.fullness >= Fullness::Backfillfull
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
