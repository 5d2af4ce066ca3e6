//! What an update does next, with its queue and with the manager's refusals. No I/O.

use std::collections::BTreeSet;
use std::time::Duration;

use spirula_ops::{Errno, Error};
use spirula_osdmap::{OsdId, OsdMap};

use crate::Policy;
use crate::orchestrator::may_pass;

#[derive(Debug, PartialEq, Eq)]
pub enum Recourse {
    Wait,
    /// Restart one OSD all the same.
    Force,
    GiveUp,
}

impl Policy {
    /// The next batch, if it needs no leave from the manager.
    pub fn unchecked_batch(
        &self,
        queue: &BTreeSet<OsdId>,
        map: &OsdMap,
        max: usize,
    ) -> Option<BTreeSet<OsdId>> {
        // These serve nobody. An update that was killed leaves some, and nothing else is safe until they are back.
        let down = BTreeSet::from_iter(queue.iter().copied().filter(|osd| !map.is_up(*osd)).take(max));
        if !down.is_empty() {
            return Some(down);
        }
        self.skip_checks.then(|| queue.first().into_iter().copied().collect())
    }

    /// `waited` counts from the end of the last batch, so a forced one gets its time to recover too.
    pub fn recourse(&self, refusal: &Error, waited: Duration, has_failures: bool) -> Recourse {
        let is_overdue = waited >= self.patience;
        if self.continue_if_unhealthy && (may_pass(refusal) || refusal.errno == Errno::EBUSY) {
            return if is_overdue { Recourse::Force } else { Recourse::Wait };
        }
        // Recovery may rightly take hours, but an OSD that failed to start needs a person.
        if !may_pass(refusal) || is_overdue && has_failures { Recourse::GiveUp } else { Recourse::Wait }
    }
}
