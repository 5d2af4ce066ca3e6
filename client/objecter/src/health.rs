//! Which shards a client leaves out of its reads for a while, because they keep refusing or do not answer.
//!
//! Time is counted in the objecter's ticks.

use std::collections::BTreeMap;

use spirula_osdmap::{OsdId, PgId};

/// A refusal costs only a round trip, and any recent write causes one. So it takes this many in a row.
const REFUSALS: u32 = 8;
const FIRST_PAUSE: u64 = 4;
const LONGEST_PAUSE: u64 = 128;
/// An OSD that owes an answer is silent after this long without sending any.
const SILENT_AFTER: u64 = 3;
/// No shard is waited for longer than this, however many other reads its OSD answers.
const LATE_AFTER: u64 = 16;

#[derive(Debug, Default)]
struct Failures {
    in_a_row: u32,
    /// The last pause, which doubles if the first read after it fails too.
    pause: u64,
    avoided_until: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Health {
    now: u64,
    /// An OSD's refusals are counted for each PG, and its silence for all of them.
    failures: BTreeMap<(OsdId, Option<PgId>), Failures>,
    last_heard: BTreeMap<OsdId, u64>,
}

impl Health {
    pub(crate) fn now(&self) -> u64 {
        self.now
    }

    pub(crate) fn tick(&mut self) {
        self.now += 1;
        self.failures.retain(|_, failures| self.now < failures.avoided_until + LONGEST_PAUSE);
        self.last_heard.retain(|_, at| self.now < *at + SILENT_AFTER);
    }

    pub(crate) fn needs_ticks(&self) -> bool {
        !self.failures.is_empty()
    }

    pub(crate) fn avoids(&self, osd: OsdId, pg: PgId) -> bool {
        let failures = [None, Some(pg)].into_iter().filter_map(|pg| self.failures.get(&(osd, pg)));
        failures.into_iter().any(|failures| self.now < failures.avoided_until)
    }

    /// Whether to stop waiting for an OSD that was asked at this tick.
    pub(crate) fn is_overdue(&self, osd: OsdId, asked: u64) -> bool {
        let heard = self.last_heard.get(&osd).map_or(asked, |heard| asked.max(*heard));
        self.now >= heard + SILENT_AFTER || self.now >= asked + LATE_AFTER
    }

    pub(crate) fn heard_from(&mut self, osd: OsdId) {
        self.last_heard.insert(osd, self.now);
    }

    pub(crate) fn served(&mut self, osd: OsdId, pg: PgId) {
        for pg in [None, Some(pg)] {
            self.failures.remove(&(osd, pg));
        }
    }

    pub(crate) fn refused(&mut self, osd: OsdId, pg: PgId) {
        self.fail((osd, Some(pg)), REFUSALS);
    }

    pub(crate) fn unreachable(&mut self, osd: OsdId) {
        self.fail((osd, None), 1);
    }

    fn fail(&mut self, who: (OsdId, Option<PgId>), limit: u32) {
        let failures = self.failures.entry(who).or_default();
        // Reads that were already in flight when the pause began do not lengthen it.
        if self.now < failures.avoided_until {
            return;
        }
        failures.in_a_row = failures.in_a_row.saturating_add(1);
        if failures.in_a_row >= limit {
            failures.pause = (2 * failures.pause).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        }
        failures.avoided_until = self.now + failures.pause;
    }
}
