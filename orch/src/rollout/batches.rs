//! Decides which OSDs an update may restart unasked, and what it does when the manager refuses a batch. No I/O.

use std::collections::BTreeSet;
use std::time::Duration;

use spirula_ops::{Errno, Error};
use spirula_osdmap::{OsdId, OsdMap};

use crate::Policy;
use crate::orchestrator::is_temporary;

#[derive(Debug, PartialEq, Eq)]
pub enum OnRefusal {
    Wait,
    /// Restart one OSD all the same.
    Force,
    GiveUp,
}

impl Policy {
    /// The next batch, if it can be restarted without asking the manager.
    pub fn unchecked_batch(
        &self,
        queue: &BTreeSet<OsdId>,
        map: &OsdMap,
        max: usize,
    ) -> Option<BTreeSet<OsdId>> {
        // Restarting an OSD that is down disturbs no client. An update that was killed leaves such OSDs, and no
        // other is safe to stop until they are back.
        let down = BTreeSet::from_iter(queue.iter().copied().filter(|osd| !map.is_up(*osd)).take(max));
        if !down.is_empty() {
            return Some(down);
        }
        self.skip_checks.then(|| queue.first().into_iter().copied().collect())
    }

    /// `waited` counts from the end of the last batch, so that a forced batch also gets time to recover.
    pub fn on_refusal(&self, refusal: &Error, waited: Duration, has_failures: bool) -> OnRefusal {
        let is_overdue = waited >= self.health_timeout;
        if self.continue_if_unhealthy && (is_temporary(refusal) || refusal.errno == Errno::EBUSY) {
            return if is_overdue { OnRefusal::Force } else { OnRefusal::Wait };
        }
        // Recovery may rightly take hours, but an OSD that failed to start needs a person.
        if !is_temporary(refusal) || is_overdue && has_failures { OnRefusal::GiveUp } else { OnRefusal::Wait }
    }
}
