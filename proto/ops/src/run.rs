//! Tells one boot of an OSD from the next.

use serde::{Deserialize, Serialize};
use spirula_osdmap::{Epoch, OsdId, OsdMap};

/// The life of an OSD from one boot until a map shows it down. Messages from or about an earlier run are ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Run {
    pub osd: OsdId,
    pub up_from: Epoch,
}

/// What a map says about a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RunStatus {
    /// The map is older than the run. A connection from it must wait, unread, for newer maps.
    NotYet,
    Up,
    /// The map shows the OSD down, or booted again. Links to the run are discarded, and its connections refused.
    Over,
}

impl Run {
    /// The run of `osd` that is up in this map.
    pub fn current(map: &OsdMap, osd: OsdId) -> Option<Self> {
        map.osd(osd).filter(|state| state.up).map(|state| Self { osd, up_from: state.up_from })
    }

    pub fn status(self, map: &OsdMap) -> RunStatus {
        if map.epoch < self.up_from {
            RunStatus::NotYet
        } else if Self::current(map, self.osd) == Some(self) {
            RunStatus::Up
        } else {
            RunStatus::Over
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use spirula_osdmap::Osd;

    use super::*;

    #[test]
    fn a_run_is_up_from_its_boot_until_it_is_down_or_boots_again() {
        let run = Run { osd: OsdId(1), up_from: Epoch(5) };
        let map = |epoch, up, up_from| {
            let osd = Arc::new(Osd { up, up_from: Epoch(up_from), ..Osd::default() });
            OsdMap { epoch: Epoch(epoch), osds: [(run.osd, osd)].into(), ..OsdMap::default() }
        };
        assert_eq!(run.status(&map(4, true, 2)), RunStatus::NotYet);
        assert_eq!(run.status(&map(5, true, 5)), RunStatus::Up);
        assert_eq!(run.status(&map(6, false, 5)), RunStatus::Over);
        assert_eq!(run.status(&map(7, true, 7)), RunStatus::Over);
    }
}
