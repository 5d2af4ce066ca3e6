//! Scrubbing: when a PG is due, which objects come next, and the record of what was found.

use std::collections::BTreeSet;
use std::time::Duration;

use spirula_ops::{Inconsistency, PgState, ScrubStats};
use spirula_osdmap::{Flag, ObjectId, PgId, PgShard, Timestamp};

use super::members::Members;
use super::recovery::Pace;
use super::scheduler::Scheduler;
use crate::context::Context;
use crate::driver::Scrub;
use crate::message::{Survey, SurveyId, ToReplica};
use crate::shard::{Pass, ScrubRecord};

const MAX_FINDINGS: usize = 256;
const OBJECTS_AT_ONCE: usize = 4;

/// The objects that any shard has in a stretch of the PG.
struct Window {
    waiting_for: BTreeSet<PgShard>,
    objects: BTreeSet<ObjectId>,
    /// The last object that it covers, unless it reaches the end of the PG.
    end: Option<ObjectId>,
}

pub(crate) struct Scrubber {
    record: ScrubRecord,
    /// Whether some member lacks the record as it is now.
    is_unsaved: bool,
    window: Option<Window>,
    surveys: u64,
    pace: Pace,
}

/// Each PG waits up to half as long again, so that a pool's PGs are not all due together.
fn is_due(pg: PgId, last: Timestamp, interval: Duration, now: Timestamp) -> bool {
    let spread = pg.seed.wrapping_add(pg.pool.0 << 16).wrapping_mul(0x9e37_79b9);
    let wait = interval.mul_f64(1.0 + f64::from(spread) / f64::from(u32::MAX) / 2.0);
    // A stamp far in the future is from a wrong clock, and must not put scrubbing off for ever.
    last.plus(wait) <= now || last > now.plus(wait)
}

impl Scrubber {
    pub fn start(cx: &Context, records: Vec<ScrubRecord>) -> Self {
        let stored = records.iter().map(|record| record.written).min();
        let mut record = records.into_iter().max_by_key(|record| record.written).unwrap_or_default();
        let is_new = record.stamp == Timestamp::default();
        if is_new {
            (record.stamp, record.deep_stamp) = (cx.env.now.wall, cx.env.now.wall);
        }
        let is_unsaved = is_new || stored != Some(record.written);
        Self { record, is_unsaved, window: None, surveys: 0, pace: Pace::default() }
    }

    /// A scrub that is running begins again, so that all of the PG is looked at after the request.
    pub fn request(&mut self, mut scrub: Scrub) {
        if let Some(pass) = &self.record.pass {
            scrub.deep |= pass.scrub.deep && pass.is_requested;
            scrub.repair |= pass.scrub.repair;
        }
        self.set_pass(Some(Pass { scrub, is_requested: true, after: None }));
    }

    fn set_pass(&mut self, pass: Option<Pass>) {
        (self.record.pass, self.window, self.is_unsaved) = (pass, None, true);
    }

    /// Takes in results, and starts a scrub that is due. Returns the pass that is ready to go on, if any.
    pub fn plan(&mut self, cx: &Context, scheduler: &mut Scheduler) -> Option<&Pass> {
        for (object, finding) in scheduler.examiner.results.drain(..) {
            self.note(object, finding);
        }
        let allows =
            |deep| !cx.env.map().flags.contains(if deep { &Flag::NoDeepScrub } else { &Flag::NoScrub });
        if self.record.pass.as_ref().is_some_and(|pass| !pass.is_requested && !allows(pass.scrub.deep)) {
            self.set_pass(None);
        }
        let is_alarmed = std::mem::take(&mut scheduler.examiner.is_alarmed);
        if self.record.pass.is_none() {
            let (options, record) = (&cx.env.options, &self.record);
            let due = |last, interval| is_due(cx.id().pg, last, interval, cx.env.now.wall);
            let deep = (is_alarmed || due(record.deep_stamp, options.deep_scrub_interval)) && allows(true);
            if deep || due(record.stamp, options.scrub_interval) && allows(false) {
                let scrub = Scrub { deep, ..Scrub::default() };
                self.set_pass(Some(Pass { scrub, is_requested: false, after: None }));
            }
        }
        // With a shard away, a clean result would prove little.
        let has_all = || scheduler.members.acting().count() == cx.pool.layout.size();
        self.record.pass.as_ref().filter(|_| has_all())
    }

    fn note(&mut self, object: ObjectId, finding: Option<Inconsistency>) {
        let findings = &mut self.record.findings;
        if findings.get(&object) == finding.as_ref() {
            return;
        }
        self.is_unsaved = true;
        findings.remove(&object);
        match finding {
            Some(_) if findings.len() >= MAX_FINDINGS => {
                self.record.overflow = self.record.overflow.saturating_add(1)
            }
            finding => findings.extend(finding.map(|finding| (object, finding))),
        }
    }

    pub fn surveyed(&mut self, from: PgShard, id: u64, survey: Option<Survey>) {
        let Some(window) = self.window.as_mut().filter(|_| id == self.surveys) else { return };
        window.waiting_for.remove(&from);
        match survey {
            Some(Survey { objects, end }) => {
                window.objects.extend(objects.into_iter().map(|(object, _)| object));
                window.end = window.end.take().into_iter().chain(end).min();
            }
            None => self.is_unsaved |= self.record.unlistable.insert(from),
        }
    }

    /// Call it while the PG holds its slots.
    pub fn step(&mut self, cx: &mut Context, scheduler: &mut Scheduler) {
        let is_busy = !scheduler.examiner.scrubbing.is_empty() || !scheduler.rebuilding.is_empty();
        let Some(pass) = self.record.pass.clone().filter(|_| !is_busy) else { return };
        let Some(window) = &mut self.window else { return self.survey(cx, &scheduler.members, &pass) };
        if !window.waiting_for.is_empty() || !self.pace.allows_batch(cx) {
            return;
        }
        let next = || window.objects.pop_first().filter(|it| window.end.as_ref().is_none_or(|end| it <= end));
        let batch = Vec::from_iter(std::iter::from_fn(next).take(OBJECTS_AT_ONCE));
        if batch.is_empty() {
            let end = window.end.take();
            return self.end_window(cx, &scheduler.members, Pass { after: end, ..pass });
        }
        self.pace.begin_batch(cx);
        for object in batch {
            // Only a deep look can clear what a deep look found.
            let deep = pass.scrub.deep || self.record.findings.contains_key(&object);
            scheduler.scrub(object, Scrub { deep, ..pass.scrub });
        }
    }

    fn survey(&mut self, cx: &mut Context, members: &Members, pass: &Pass) {
        if pass.after.is_none() {
            self.record.unlistable.clear();
            self.record.overflow = if pass.scrub.deep { 0 } else { self.record.overflow };
        }
        self.surveys += 1;
        let (id, limit) = (SurveyId::Scrub(self.surveys), cx.env.options.scan_objects);
        let waiting_for = BTreeSet::from_iter(members.acting().map(|(at, _)| at));
        for at in &waiting_for {
            cx.send_later(*at, ToReplica::Survey { id, after: pass.after.clone(), limit });
        }
        // A finding's object may be gone from every shard.
        let found = self.record.findings.keys().filter(|object| Some(*object) > pass.after.as_ref());
        self.window = Some(Window { waiting_for, objects: found.cloned().collect(), end: None });
    }

    fn end_window(&mut self, cx: &mut Context, members: &Members, pass: Pass) {
        if pass.after.is_some() {
            self.survey(cx, members, &pass);
            (self.record.pass, self.is_unsaved) = (Some(pass), true);
            return;
        }
        self.set_pass(None);
        self.record.stamp = cx.env.now.wall;
        if pass.scrub.deep {
            self.record.deep_stamp = cx.env.now.wall;
        }
        cx.env.count(if pass.scrub.deep { "deep_scrubbed" } else { "scrubbed" });
        tracing::info!(pg = %cx.id().pg, deep = pass.scrub.deep, errors = self.stats().errors, "scrubbed");
    }

    pub fn save(&mut self, cx: &mut Context, members: &Members) {
        if std::mem::take(&mut self.is_unsaved) {
            self.record.written = self.record.written.next(cx.interval.first);
            for at in members.all.keys() {
                cx.send_later(*at, ToReplica::Scrubbed(Box::new(self.record.clone())));
            }
        }
    }

    pub fn stats(&self) -> ScrubStats {
        let ScrubRecord { stamp, deep_stamp, pass, findings, overflow, unlistable, .. } = &self.record;
        ScrubStats {
            stamp: *stamp,
            deep_stamp: *deep_stamp,
            is_pending: pass.is_some(),
            errors: overflow.saturating_add(findings.len() as u64),
            unlistable: unlistable.iter().copied().collect(),
        }
    }

    pub fn states(&self, has_slots: bool) -> [(PgState, bool); 4] {
        let running = self.record.pass.as_ref().filter(|_| has_slots).map(|pass| pass.scrub);
        let stats = self.stats();
        [
            (PgState::Scrubbing, running.is_some()),
            (PgState::Deep, running.is_some_and(|scrub| scrub.deep)),
            (PgState::Repair, running.is_some_and(|scrub| scrub.repair)),
            (PgState::Inconsistent, stats.errors > 0 || !stats.unlistable.is_empty()),
        ]
    }

    pub fn findings(&self) -> Vec<Inconsistency> {
        self.record.findings.values().cloned().collect()
    }
}
