//! Keeps an overloaded cluster from marking its OSDs down again and again.
//!
//! Marking a live OSD down makes its PGs peer twice and all its connections start over, which is more load, and so
//! more silence. When OSDs in several places have proved to be alive, the fault is not theirs, and reports must stand
//! for longer before they count. The wait doubles with each mistake, so the mistakes die out.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use spirula_osdmap::{OsdId, OsdMap};

/// How long a false alarm is remembered.
pub(crate) const WINDOW: Duration = Duration::from_secs(60);
pub(crate) const LONGEST_WAIT: Duration = Duration::from_secs(120);
/// False alarms count only once they are on this many hosts. One host that comes and goes has a fault of its own, which
/// is no reason to doubt other reports.
pub(crate) const FEWEST_PLACES: usize = 2;

/// When each OSD last proved to be alive, after enough peers had reported it.
#[derive(Default)]
pub(crate) struct FalseAlarms(BTreeMap<OsdId, Duration>);

impl FalseAlarms {
    pub fn note(&mut self, osd: OsdId, now: Duration) {
        self.0.insert(osd, now);
    }

    pub fn forget_old(&mut self, now: Duration) {
        self.0.retain(|_, at| now < *at + WINDOW);
    }

    /// How long failure reports on an OSD must stand before they count. `flaps` is how often it was marked down lately,
    /// and `step` is the shortest wait that is not zero.
    pub fn wait(&self, map: &OsdMap, flaps: u32, step: Duration) -> Duration {
        if self.0.len() < FEWEST_PLACES {
            return Duration::ZERO;
        }
        places(map, self.0.keys().copied()).checked_sub(FEWEST_PLACES).map_or(Duration::ZERO, |more| {
            let doublings = flaps.saturating_add(more as u32).min(16);
            step.saturating_mul(1 << doublings).min(LONGEST_WAIT)
        })
    }
}

/// How many hosts these OSDs are on. A cluster with very few hosts counts the OSDs.
pub(crate) fn places(map: &OsdMap, osds: impl Iterator<Item = OsdId>) -> usize {
    let all_hosts: BTreeSet<_> = map.osds.values().map(|osd| &osd.host).collect();
    if all_hosts.len() > FEWEST_PLACES {
        osds.map(|id| map.osd(id).map(|osd| &osd.host)).collect::<BTreeSet<_>>().len()
    } else {
        osds.count()
    }
}
