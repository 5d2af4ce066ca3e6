//! A scrub's pass over the PG: when one is due, which objects come next, and the stored record of what was found.

use std::collections::BTreeSet;
use std::time::Duration;

use spirula_ops::{Inconsistency, ScrubStats};
use spirula_osdmap::{Flag, ObjectId, PgId, PgShard, Timestamp};

use crate::active::members::Members;
use crate::active::pace::Pace;
use crate::context::Context;
use crate::driver::Scrub;
use crate::message::{ListId, ListPage, ToReplica};
use crate::shard::{Pass, ScrubRecord};

/// Every member stores the record, so only this many inconsistencies are kept. The rest are counted.
const MAX_FINDINGS: usize = 256;
const OBJECTS_AT_ONCE: usize = 4;

/// The objects that any shard has in a stretch of the PG.
struct Window {
    /// The shards that have not listed it yet.
    waiting_for: BTreeSet<PgShard>,
    objects: BTreeSet<ObjectId>,
    /// The last object that it covers, unless it reaches the end of the PG.
    end: Option<ObjectId>,
}

pub(super) struct Passes {
    record: ScrubRecord,
    /// Whether some member lacks the record as it is now.
    is_unsaved: bool,
    /// Whether the deep scrub that is running has yet to count again the findings that did not fit in the record.
    is_recounting: bool,
    window: Option<Window>,
    /// Numbers the requests to list a window, so that a late answer to an earlier one is ignored.
    last_listing: u64,
    pace: Pace,
}

/// Each PG waits up to half as long again as the interval, so that a pool's PGs are not all due together.
fn is_due(pg: PgId, last: Timestamp, interval: Duration, now: Timestamp) -> bool {
    let spread = pg.seed.wrapping_add(pg.pool.0 << 16).wrapping_mul(0x9e37_79b9);
    let wait = interval.mul_f64(1.0 + f64::from(spread) / f64::from(u32::MAX) / 2.0);
    // A stamp far in the future is from a wrong clock, and must not put scrubbing off for ever.
    last.plus(wait) <= now || last > now.plus(wait)
}

impl Passes {
    /// Goes on from the newest of the members' records.
    pub fn start<'a>(cx: &Context, records: impl Iterator<Item = &'a ScrubRecord> + Clone) -> Self {
        let oldest = records.clone().map(|record| record.written).min();
        let mut record = records.max_by_key(|record| record.written).cloned().unwrap_or_default();
        let is_new = record.stamp == Timestamp::default();
        if is_new {
            (record.stamp, record.deep_stamp) = (cx.env.now.wall, cx.env.now.wall);
        }
        let is_unsaved = is_new || oldest != Some(record.written);
        Self {
            record,
            is_unsaved,
            is_recounting: false,
            window: None,
            last_listing: 0,
            pace: Pace::default(),
        }
    }

    /// A pass that is running begins again, so that every object is scrubbed after the request. The new pass also
    /// does what an earlier request asked for.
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

    /// Cancels a scheduled pass that a flag now forbids, and begins one that is due. Returns the present pass.
    pub fn schedule(&mut self, cx: &Context, wants_deep: bool) -> Option<&Pass> {
        let allows =
            |deep| !cx.env.map().flags.contains(if deep { &Flag::NoDeepScrub } else { &Flag::NoScrub });
        if self.record.pass.as_ref().is_some_and(|pass| !pass.is_requested && !allows(pass.scrub.deep)) {
            self.set_pass(None);
        }
        if self.record.pass.is_none() {
            let (options, record) = (&cx.env.options, &self.record);
            let due = |last, interval| is_due(cx.id().pg, last, interval, cx.env.now.wall);
            let deep = (wants_deep || due(record.deep_stamp, options.deep_scrub_interval)) && allows(true);
            if deep || due(record.stamp, options.scrub_interval) && allows(false) {
                let scrub = Scrub { deep, ..Scrub::default() };
                self.set_pass(Some(Pass { scrub, is_requested: false, after: None }));
            }
        }
        self.record.pass.as_ref()
    }

    /// `None` says that the object is consistent.
    pub fn record_result(&mut self, object: ObjectId, finding: Option<Inconsistency>) {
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

    /// The objects to scrub next, and how. There are none while the shards list a window, or clients need the time.
    pub fn next_batch(&mut self, cx: &mut Context, members: &Members) -> Vec<(ObjectId, Scrub)> {
        let Some(pass) = self.record.pass.clone() else { return Vec::new() };
        let Some(window) = &mut self.window else {
            self.begin_window(cx, members, &pass);
            return Vec::new();
        };
        if !window.waiting_for.is_empty() || !self.pace.allows_batch(cx) {
            return Vec::new();
        }
        let next = || window.objects.pop_first().filter(|it| window.end.as_ref().is_none_or(|end| it <= end));
        let batch = Vec::from_iter(std::iter::from_fn(next).take(OBJECTS_AT_ONCE));
        if batch.is_empty() {
            let end = window.end.take();
            self.end_window(cx, members, Pass { after: end, ..pass });
            return Vec::new();
        }
        self.pace.begin_batch(cx);
        let with_depth = |object| {
            // A shallow scrub would clear an inconsistency that only a deep one can see.
            let deep = pass.scrub.deep || self.record.findings.contains_key(&object);
            (object, Scrub { deep, ..pass.scrub })
        };
        batch.into_iter().map(with_depth).collect()
    }

    /// Asks every acting shard to list the objects after the pass's cursor.
    fn begin_window(&mut self, cx: &mut Context, members: &Members, pass: &Pass) {
        if pass.after.is_none() {
            self.record.unlistable.clear();
            self.is_recounting |= pass.scrub.deep && self.record.overflow > 0;
            self.record.overflow = if pass.scrub.deep { 0 } else { self.record.overflow };
        }
        self.last_listing += 1;
        let (id, limit) = (ListId::Scrub(self.last_listing), cx.env.options.scan_objects);
        let waiting_for = BTreeSet::from_iter(members.acting().map(|(at, _)| at));
        for at in &waiting_for {
            cx.send_later(*at, ToReplica::List { id, after: pass.after.clone(), limit });
        }
        // An inconsistent object may be gone from every shard by now. It is still scrubbed, to clear its finding.
        let found = self.record.findings.keys().filter(|object| Some(*object) > pass.after.as_ref());
        self.window = Some(Window { waiting_for, objects: found.cloned().collect(), end: None });
    }

    /// There is no page if the shard's store failed to list.
    pub fn handle_listing(&mut self, from: PgShard, id: u64, page: Option<ListPage>) {
        let Some(window) = self.window.as_mut().filter(|_| id == self.last_listing) else { return };
        window.waiting_for.remove(&from);
        match page {
            Some(ListPage { objects, end }) => {
                window.objects.extend(objects.into_iter().map(|(object, _)| object));
                window.end = window.end.take().into_iter().chain(end).min();
            }
            None => self.is_unsaved |= self.record.unlistable.insert(from),
        }
    }

    /// `pass` has its cursor at the end of the window, or none if that was the end of the PG.
    fn end_window(&mut self, cx: &mut Context, members: &Members, pass: Pass) {
        if pass.after.is_some() {
            self.begin_window(cx, members, &pass);
            (self.record.pass, self.is_unsaved) = (Some(pass), true);
            return;
        }
        self.set_pass(None);
        self.record.stamp = cx.env.now.wall;
        if pass.scrub.deep {
            self.record.deep_stamp = cx.env.now.wall;
            self.is_recounting = false;
        }
        cx.env.count(if pass.scrub.deep { "deep_scrubbed" } else { "scrubbed" });
        tracing::info!(pg = %cx.id().pg, deep = pass.scrub.deep, errors = self.stats().errors, "scrubbed");
    }

    pub fn save(&mut self, cx: &mut Context, members: &Members) {
        if std::mem::take(&mut self.is_unsaved) {
            self.record.written = self.record.written.next(cx.interval.first);
            for at in members.shards() {
                cx.send_later(at, ToReplica::Scrubbed(Box::new(self.record.clone())));
            }
        }
    }

    /// The scrub that is running, or waiting for its turn.
    pub fn current(&self) -> Option<Scrub> {
        self.record.pass.as_ref().map(|pass| pass.scrub)
    }

    pub fn has_findings(&self) -> bool {
        !self.record.findings.is_empty() || self.record.overflow > 0 || self.is_recounting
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

    pub fn inconsistencies(&self) -> impl Iterator<Item = &Inconsistency> {
        self.record.findings.values()
    }
}
