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
pub enum Standing {
    /// The map is older than the run. A connection from it must wait, unread, for newer maps.
    NotYet,
    Up,
    /// Its links are discarded and its connections refused.
    Over,
}

impl Run {
    /// The run of `osd` that is up in this map.
    pub fn current(map: &OsdMap, osd: OsdId) -> Option<Self> {
        map.osd(osd).filter(|state| state.up).map(|state| Self { osd, up_from: state.up_from })
    }

    pub fn standing(self, map: &OsdMap) -> Standing {
        if map.epoch < self.up_from {
            Standing::NotYet
        } else if Self::current(map, self.osd) == Some(self) {
            Standing::Up
        } else {
            Standing::Over
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use spirula_osdmap::Osd;

    use super::*;

    #[test]
    fn a_run_stands_from_its_boot_until_it_is_down_or_boots_again() {
        let run = Run { osd: OsdId(1), up_from: Epoch(5) };
        let map = |epoch, up, up_from| {
            let osd = Arc::new(Osd { up, up_from: Epoch(up_from), ..Osd::default() });
            OsdMap { epoch: Epoch(epoch), osds: [(run.osd, osd)].into(), ..OsdMap::default() }
        };
        assert_eq!(run.standing(&map(4, true, 2)), Standing::NotYet);
        assert_eq!(run.standing(&map(5, true, 5)), Standing::Up);
        assert_eq!(run.standing(&map(6, false, 5)), Standing::Over);
        assert_eq!(run.standing(&map(7, true, 7)), Standing::Over);
    }
}
