//! The slots that a PG must hold before it recovers, backfills or scrubs in the background.
//!
//! A PG takes its slots one at a time: the local one on the primary, and then a remote one on each OSD that it
//! pushes to, in order of OSD id. All PGs use that order, so they cannot deadlock. A PG that is preempted on any OSD,
//! or refused by a full one, gives up all its slots and starts again.

use std::collections::BTreeMap;
use std::time::Duration;

use spirula_osdmap::{Flag, OsdId, OsdMap, PgShard};

use crate::context::Context;
use crate::driver::{Attempt, Direction, Slot, SlotRequest};
use crate::message::{ToReplica, Verdict};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Recovery,
    Backfill,
    Scrub,
}

impl Purpose {
    /// The cluster flag that holds back a recovery or a backfill, if one is set.
    pub fn blocking_flag(self, map: &OsdMap) -> Option<Flag> {
        let flags: &[Flag] =
            if self == Self::Backfill { &[Flag::NoRecover, Flag::NoBackfill] } else { &[Flag::NoRecover] };
        flags.iter().copied().find(|flag| map.flags.contains(flag))
    }
}

/// What decides a PG's place in the reservers' queues.
pub(super) struct Urgency {
    pub purpose: Purpose,
    pub forced: bool,
    pub acting: usize,
    pub size: usize,
    pub min_size: usize,
    pub degraded: bool,
    pub pool_priority: i8,
}

impl Urgency {
    /// The pool's own priority moves a PG within its band, and never into another.
    pub fn priority(&self) -> u8 {
        let (base, max, shortfall) = match self.purpose {
            Purpose::Recovery if self.forced => return 255,
            Purpose::Backfill if self.forced => return 254,
            Purpose::Scrub => return if self.forced { 10 } else { 5 },
            _ if self.acting < self.min_size => (220, 253, self.min_size - self.acting),
            Purpose::Recovery => (180, 219, 0),
            Purpose::Backfill if self.degraded || self.acting < self.size => {
                (140, 179, self.size.saturating_sub(self.acting))
            }
            Purpose::Backfill => (100, 139, 0),
        };
        (base + shortfall + (self.pool_priority.clamp(-10, 10) + 10) as usize).min(max) as u8
    }
}

/// How far one attempt to take all the slots has come.
struct SlotAttempt {
    purpose: Purpose,
    attempt: Attempt,
    priority: u8,
    /// One shard on each OSD whose remote slot is needed, by OSD id.
    remotes: Vec<PgShard>,
    /// How many slots are held. The local one is the first.
    granted: usize,
}

impl SlotAttempt {
    fn local(&self, cx: &Context) -> Slot {
        Slot { direction: Direction::Local, pg: cx.id().pg, attempt: self.attempt }
    }

    /// Asks for a slot, or updates its priority. Step 0 is the local slot, and a step past the last does nothing.
    fn ask(&self, cx: &mut Context, step: usize) {
        let (attempt, priority, backfill) = (self.attempt, self.priority, self.purpose == Purpose::Backfill);
        match step.checked_sub(1).map(|remote| self.remotes.get(remote)) {
            None => cx.env.reserve(SlotRequest::Want { slot: self.local(cx), priority }),
            Some(Some(at)) => cx.send_later(*at, ToReplica::Reserve { attempt, priority, backfill }),
            Some(None) => {}
        }
    }
}

#[derive(Default)]
pub(crate) struct Reservation {
    progress: Option<SlotAttempt>,
    attempts: u64,
    /// When a backfill may try again, after a target was too full for it.
    retry_at: Option<Duration>,
}

impl Reservation {
    /// Works towards holding the slots for a purpose, and gives up any that are held for another.
    pub(super) fn want(
        &mut self,
        cx: &mut Context,
        urgency: &Urgency,
        remotes: impl Iterator<Item = PgShard>,
    ) {
        let (purpose, priority) = (urgency.purpose, urgency.priority());
        if self.progress.as_ref().is_some_and(|progress| progress.purpose != purpose) {
            self.release(cx);
        }
        match &mut self.progress {
            Some(progress) if progress.priority != priority => {
                progress.priority = priority;
                (0..=progress.granted).for_each(|step| progress.ask(cx, step));
            }
            Some(_) => {}
            None if purpose == Purpose::Backfill
                && self.retry_at.is_some_and(|at| cx.env.now.monotonic < at) => {}
            None => {
                self.attempts += 1;
                let attempt = Attempt { interval: cx.interval.first, serial: self.attempts };
                let by_osd: BTreeMap<OsdId, PgShard> = remotes.map(|at| (at.osd, at)).collect();
                let progress = SlotAttempt {
                    purpose,
                    attempt,
                    priority,
                    remotes: by_osd.into_values().collect(),
                    granted: 0,
                };
                progress.ask(cx, 0);
                self.progress = Some(progress);
            }
        }
    }

    /// What all the slots are held for, if they are.
    pub fn holds(&self) -> Option<Purpose> {
        self.progress
            .as_ref()
            .filter(|progress| progress.granted > progress.remotes.len())
            .map(|progress| progress.purpose)
    }

    pub fn is_too_full(&self) -> bool {
        self.retry_at.is_some()
    }

    /// The OSD whose slot it is waiting for.
    pub fn waiting_for(&self, own: OsdId) -> Option<OsdId> {
        let progress = self.progress.as_ref()?;
        progress
            .granted
            .checked_sub(1)
            .map_or(Some(own), |remote| progress.remotes.get(remote).map(|at| at.osd))
    }

    /// `from` is absent for the local slot.
    pub(super) fn handle_verdict(
        &mut self,
        cx: &mut Context,
        from: Option<PgShard>,
        attempt: Attempt,
        verdict: Verdict,
    ) {
        let Some(progress) = self.progress.as_mut().filter(|progress| progress.attempt == attempt) else {
            return cx.env.count("late_grant");
        };
        tracing::debug!(purpose = ?progress.purpose, priority = progress.priority, ?from, ?verdict, "slot");
        match verdict {
            Verdict::Granted
                if from
                    == progress
                        .granted
                        .checked_sub(1)
                        .and_then(|remote| progress.remotes.get(remote).copied()) =>
            {
                progress.granted += 1;
                progress.ask(cx, progress.granted);
                if self.holds() == Some(Purpose::Backfill) {
                    self.retry_at = None;
                }
            }
            Verdict::Granted => {}
            Verdict::Preempted => {
                cx.env.count("preempted");
                self.release(cx);
            }
            Verdict::TooFull => {
                cx.env.count("backfill_toofull");
                self.release(cx);
                self.retry_at = Some(cx.env.now.monotonic + cx.env.options.backfill_retry);
            }
        }
    }

    pub(super) fn release(&mut self, cx: &mut Context) {
        if let Some(progress) = &self.progress {
            progress
                .remotes
                .iter()
                .take(progress.granted)
                .for_each(|at| cx.send_later(*at, ToReplica::Release));
        }
        self.release_local(cx);
    }

    /// This is enough when the interval ends, because the other OSDs then free their slots by themselves.
    pub(super) fn release_local(&mut self, cx: &mut Context) {
        if let Some(progress) = self.progress.take() {
            cx.env.reserve(SlotRequest::Release(progress.local(cx)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Purpose::{Backfill, Recovery};
    use super::*;

    fn priority(purpose: Purpose, acting: usize, degraded: bool, pool_priority: i8) -> u8 {
        Urgency { purpose, forced: false, acting, size: 11, min_size: 9, degraded, pool_priority }.priority()
    }

    #[test]
    fn each_kind_of_work_has_its_own_band() {
        assert_eq!(priority(Backfill, 11, false, -10), 100);
        assert_eq!(priority(Backfill, 11, false, 10), 120);
        assert_eq!(priority(Backfill, 11, true, 0), 150);
        assert_eq!(priority(Backfill, 9, true, 0), 152);
        assert_eq!(priority(Recovery, 9, true, 0), 190);
        assert_eq!(priority(Recovery, 8, true, 0), 231);
        assert_eq!(priority(Backfill, 8, true, -10), 221);
    }

    #[test]
    fn no_pool_priority_reaches_the_forced_ones() {
        let urgency = |purpose, forced| Urgency {
            purpose,
            forced,
            acting: 1,
            size: 20,
            min_size: 20,
            degraded: true,
            pool_priority: 10,
        };
        assert_eq!(urgency(Recovery, false).priority(), 253);
        assert_eq!(urgency(Backfill, true).priority(), 254);
        assert_eq!(urgency(Recovery, true).priority(), 255);
    }
}
