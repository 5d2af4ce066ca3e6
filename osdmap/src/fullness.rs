//! How full OSDs and pools may get.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{OsdId, OsdMap};

/// Each level implies those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Fullness {
    #[default]
    Roomy,
    /// Health warns.
    Nearfull,
    /// The OSD takes no backfill.
    Backfillfull,
    /// Requests may only remove.
    Full,
}

impl fmt::Display for Fullness {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Roomy => "roomy",
            Self::Nearfull => "nearfull",
            Self::Backfillfull => "backfillfull",
            Self::Full => "full",
        })
    }
}

/// A fraction from 0 to 1, in millionths.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ratio(u32);

impl Ratio {
    const ONE: u32 = 1_000_000;

    /// A fraction below 0 or above 1 is clamped to that range.
    pub fn from_f64(fraction: f64) -> Self {
        Self((fraction.clamp(0.0, 1.0) * f64::from(Self::ONE)).round() as u32)
    }

    pub fn as_f64(self) -> f64 {
        f64::from(self.0) / f64::from(Self::ONE)
    }

    pub fn of(self, bytes: u64) -> u64 {
        (u128::from(bytes) * u128::from(self.0.min(Self::ONE)) / u128::from(Self::ONE)) as u64
    }
}

/// The fraction of an OSD's space at which each level begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FullRatios {
    pub nearfull: Ratio,
    pub backfillfull: Ratio,
    pub full: Ratio,
}

impl Default for FullRatios {
    fn default() -> Self {
        Self { nearfull: Ratio(850_000), backfillfull: Ratio(900_000), full: Ratio(950_000) }
    }
}

impl FullRatios {
    /// Where the ratios are out of order, the highest level that is reached counts.
    pub fn level(&self, taken: u64, total: u64) -> Fullness {
        let levels = [
            (self.full, Fullness::Full),
            (self.backfillfull, Fullness::Backfillfull),
            (self.nearfull, Fullness::Nearfull),
        ];
        levels.into_iter().find(|(ratio, _)| taken >= ratio.of(total)).map_or(Fullness::Roomy, |it| it.1)
    }

    pub fn are_in_order(&self) -> bool {
        [self.nearfull, self.backfillfull, self.full].is_sorted()
    }
}

/// A pool's limits. Zero means no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quota {
    pub max_bytes: u64,
    pub max_objects: u64,
    /// Whether a limit is reached, according to the usage that the PGs have reported to the monitors.
    pub is_reached: bool,
}

impl Quota {
    pub fn is_set(&self) -> bool {
        self.max_bytes > 0 || self.max_objects > 0
    }

    pub fn is_reached_by(&self, bytes: u64, objects: u64) -> bool {
        (1..=bytes).contains(&self.max_bytes) || (1..=objects).contains(&self.max_objects)
    }
}

impl OsdMap {
    /// The fullest of the OSDs that take new data. Every pool spreads over all of them, so each pool counts as that
    /// full.
    pub fn fullest(&self) -> Option<(Fullness, OsdId)> {
        let taking = self.osds.iter().filter(|(_, osd)| osd.up && osd.is_in());
        taking.map(|(id, osd)| (osd.fullness, *id)).max()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_level_begins_at_its_ratio() {
        let levels = [84, 85, 89, 90, 94, 95, 200].map(|taken| FullRatios::default().level(taken, 100) as u8);
        assert_eq!(levels, [0, 1, 1, 2, 2, 3, 3]);
        assert_eq!(FullRatios::default().level(u64::MAX / 2, u64::MAX), Fullness::Roomy);
    }

    #[test]
    fn a_quota_is_reached_at_either_limit_and_zero_is_none() {
        let quota = Quota { max_objects: 3, ..Quota::default() };
        assert!(!quota.is_reached_by(u64::MAX, 2) && quota.is_reached_by(0, 3));
        assert!(Quota { max_bytes: 10, ..quota }.is_reached_by(10, 0));
    }
}
