//! Scrub and repair: it owns the scrub in progress, what scrubs have found, and the objects that are suspect.
//!
//! `Active` calls [`Scrubber::plan`] to learn whether a scrub wants the PG's slots, and [`Scrubber::step`] while it
//! holds them. That walks the PG (`pass.rs`), and queues [`Work::Scrub`] for a few objects at a time. An object that
//! a shard fails to read gets a [`Work::Repair`] at once, with no slots. Both run `exec/scrub.rs`, which compares the
//! copies, and the scheduler brings its result to [`Scrubber::conclude`].

mod pass;

use std::collections::BTreeSet;

use spirula_ops::{Inconsistency, PgState, ScrubError, ScrubStats};
use spirula_osdmap::{ObjectId, PgShard};
use spirula_store::StoreError;

use self::pass::Passes;
use super::jobs::Outcome;
use super::members::Members;
use super::queue::{Work, WorkQueue};
use crate::context::Context;
use crate::driver::Scrub;
use crate::exec::{self, Job, ObjectContext, PushLimits, ScrubResult, ScrubSpec};
use crate::message::{ListPage, ToReplica};
use crate::shard::ScrubRecord;
use crate::version::Version;

/// The most that is read of each shard at a time.
const MAX_PIECE: usize = 256 << 10;

/// A scrub that wants the PG's slots. One that an operator requested has the higher priority.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum PendingScrub {
    Scheduled,
    Requested,
}

/// What the rest of the PG must do about an object whose copies were compared.
pub(super) struct Conclusion {
    /// Damaged copies were discarded, and are now missing.
    pub needs_rebuild: bool,
    /// A damaged copy is left, or the true record is unknown, so a write to the object would fail.
    pub blocks_writes: bool,
}

pub(super) struct Scrubber {
    passes: Passes,
    /// Objects that a shard failed to read. No write runs on one before it is repaired.
    suspects: BTreeSet<ObjectId>,
    /// Objects whose scrub is queued or running. The next batch waits until there is none.
    scrubbing: BTreeSet<ObjectId>,
    /// Each object that was compared on all its shards since the last plan, with what is still wrong with it.
    results: Vec<(ObjectId, Option<Inconsistency>)>,
    /// Whether a repair has found damage since the last plan. There is often more, so a deep scrub follows.
    wants_deep_scrub: bool,
    /// The shards whose copy was discarded in this interval. Such a shard is not told until the copy is rebuilt.
    condemned: BTreeSet<PgShard>,
    /// Whether damage was left in this interval that is not among the findings, because some shard was not compared.
    has_unrecorded_damage: bool,
}

/// The job that compares an object's copies, and repairs them as far as it may.
pub(super) fn job(cx: &mut Context, members: &Members, context: ObjectContext, scrub: Scrub) -> Job<Outcome> {
    let (own, options, object) = (&cx.own.stored, &cx.env.options, &context.object);
    let last_change =
        || own.log.after(Version::ZERO).rfind(|entry| entry.object == *object && entry.changes_object());
    let logged = own.missing.get(object).or_else(|| last_change().map(|entry| &entry.after));
    let may_rewrite = scrub.repair || options.scrub_auto_repair;
    let spec = ScrubSpec {
        members: members.shards().collect(),
        holders: members.iter().filter(|(_, member)| member.has(object)).map(|(at, _)| at).collect(),
        logged: logged.map(|summary| summary.version),
        deep: scrub.deep,
        may_rewrite,
        // Below `min_size` entries stay uncommitted, and even a damaged copy may be needed to undo them.
        may_discard: may_rewrite && cx.interval.reaches_min_size(),
        distrust: scrub.distrust,
        limits: PushLimits { bytes: options.push_bytes.min(MAX_PIECE), keys: options.push_keys },
    };
    Job::new(&mut cx.env.stacks, context, move |shards| {
        Outcome::Scrubbed(Box::new(exec::scrub(shards, &spec)))
    })
}

impl Scrubber {
    /// `records` are what the members have stored about earlier scrubs.
    pub fn start<'a>(cx: &Context, records: impl Iterator<Item = &'a ScrubRecord> + Clone) -> Self {
        Self {
            passes: Passes::start(cx, records),
            suspects: BTreeSet::new(),
            scrubbing: BTreeSet::new(),
            results: Vec::new(),
            wants_deep_scrub: false,
            condemned: BTreeSet::new(),
            has_unrecorded_damage: false,
        }
    }

    /// An operator has asked for a scrub.
    pub fn request(&mut self, scrub: Scrub) {
        self.passes.request(scrub);
    }

    /// Records the latest results, and begins a scrub that is due. Returns the scrub that could run, if any.
    pub fn plan(&mut self, cx: &Context, members: &Members) -> Option<PendingScrub> {
        for (object, inconsistency) in self.results.drain(..) {
            self.passes.record_result(object, inconsistency);
        }
        let pass = self.passes.schedule(cx, std::mem::take(&mut self.wants_deep_scrub))?;
        // A scrub waits for all the shards, because finding nothing wrong without one would prove little.
        let has_all_shards = members.acting().count() == cx.pool.layout.size();
        has_all_shards.then_some(if pass.is_requested {
            PendingScrub::Requested
        } else {
            PendingScrub::Scheduled
        })
    }

    /// Queues the next objects to scrub. Call it only while the PG holds its slots for a scrub.
    pub fn step(&mut self, cx: &mut Context, members: &Members, queue: &mut WorkQueue) {
        if self.is_scrubbing() {
            return;
        }
        for (object, scrub) in self.passes.next_batch(cx, members) {
            self.scrubbing.insert(object.clone());
            // It goes ahead of the object's requests, which may be waiting for the repair that it makes.
            queue.push_front(object, Work::Scrub(scrub));
        }
    }

    pub fn handle_listing(&mut self, from: PgShard, id: u64, page: Option<ListPage>) {
        self.passes.handle_listing(from, id, page);
    }

    /// Call it when a [`Work::Scrub`] has finished, whether it has a result or not.
    pub fn end_scrub(&mut self, object: &ObjectId) {
        self.scrubbing.remove(object);
    }

    pub fn is_scrubbing(&self) -> bool {
        !self.scrubbing.is_empty()
    }

    /// Has the members store the scrub's progress and findings, if those have changed.
    pub fn save(&mut self, cx: &mut Context, members: &Members) {
        self.passes.save(cx, members);
    }

    /// Marks an object as suspect, and queues its repair ahead of all that waits for it.
    pub fn repair(&mut self, queue: &mut WorkQueue, object: &ObjectId) {
        self.suspects.insert(object.clone());
        if !queue.contains(object, &Work::Repair) {
            queue.put_first(object, Work::Repair);
        }
        queue.wake(object.clone());
    }

    /// Puts a repair ahead of the work whose turn it is. It does so even if one is queued, because that one is
    /// behind the work that needs it.
    pub fn repair_first(&mut self, queue: &mut WorkQueue, object: &ObjectId) {
        self.suspects.insert(object.clone());
        queue.put_first(object, Work::Repair);
    }

    /// Queues a repair for each suspect that has none queued and is worth trying.
    pub fn repair_suspects(&self, queue: &mut WorkQueue, is_worth_trying: impl Fn(&ObjectId) -> bool) {
        for object in &self.suspects {
            if is_worth_trying(object) && !queue.contains(object, &Work::Repair) {
                queue.push_front(object.clone(), Work::Repair);
            }
        }
    }

    pub fn is_suspect(&self, object: &ObjectId) -> bool {
        self.suspects.contains(object)
    }

    pub fn has_suspects(&self) -> bool {
        !self.suspects.is_empty()
    }

    /// Whether a copy that was found wrong may still be stored. Its shard does not know, so no shard of the PG may
    /// answer clients meanwhile.
    pub fn knows_of_damage(&self, members: &Members) -> bool {
        let is_rebuilding = |at: &PgShard| members.get(*at).is_some_and(|member| !member.missing.is_empty());
        self.has_unrecorded_damage
            || self.passes.has_findings()
            || self.results.iter().any(|(_, inconsistency)| inconsistency.is_some())
            || self.condemned.iter().any(is_rebuilding)
    }

    /// An unfound object is being deleted, so nothing is wrong with it any more.
    pub fn forget(&mut self, object: &ObjectId) {
        self.suspects.remove(object);
        self.results.push((object.clone(), None));
    }

    /// Acts on the comparison of an object's copies: marks discarded ones as missing, and records what is still wrong.
    pub fn conclude(
        &mut self,
        cx: &mut Context,
        members: &mut Members,
        object: &ObjectId,
        work: &Work,
        result: ScrubResult,
    ) -> Result<Conclusion, StoreError> {
        let ScrubResult { summary, mut errors, disputes, unrepaired, may_be_discarded } = result;
        let (pg, found_damage) = (cx.id().pg, errors.values().any(|errors| !errors.is_empty()));
        let compared = members.acting().filter(|(at, _)| errors.contains_key(at)).count();
        for (at, errors) in errors.iter_mut().filter(|(_, errors)| !errors.is_empty()) {
            cx.env.add("scrub_mismatch", errors.iter().any(|error| *error != ScrubError::ReadError).into());
            if unrepaired.contains(at) && !may_be_discarded {
                tracing::warn!(%pg, %object, shard = %at, ?errors, "a copy is damaged, and was not repaired");
                continue;
            }
            tracing::warn!(%pg, %object, shard = %at, ?errors, "repairing a damaged copy");
            errors.clear();
            cx.send_later(*at, ToReplica::Repaired);
            cx.env.count(if unrepaired.contains(at) { "copy_condemned" } else { "copy_rewritten" });
            if unrepaired.contains(at) {
                members.mark_missing(*at, object, Version::ZERO);
                self.condemned.insert(*at);
                if *at == cx.me() {
                    cx.own.stored.discard(object, summary);
                    cx.own.stored.disk.flush()?;
                }
            }
        }
        let is_unreadable = errors.values().any(|errors| errors.contains(&ScrubError::ReadError));
        let is_damaged = errors.values().any(|errors| !errors.is_empty());
        let blocks_writes = is_damaged || disputes.contains(&ScrubError::ObjectInfoInconsistency);
        if !blocks_writes {
            self.suspects.remove(object);
            self.wants_deep_scrub |= found_damage && matches!(work, Work::Repair);
        }
        let is_inconsistent = is_damaged || !disputes.is_empty();
        // Only a comparison of all the shards may add an inconsistency, or clear one.
        if compared == cx.pool.layout.size() {
            if !disputes.is_empty() {
                cx.env.add("scrub_mismatch", (!is_unreadable).into());
                tracing::warn!(%pg, %object, ?disputes, "the shards disagree, and none is certainly wrong");
            }
            let (version, shards) = (summary.version.counter, errors.into_iter().collect());
            let inconsistency = Inconsistency { object: object.clone(), version, disputes, shards };
            self.results.push((object.clone(), is_inconsistent.then_some(inconsistency)));
        } else {
            self.has_unrecorded_damage |= is_inconsistent;
        }
        Ok(Conclusion { needs_rebuild: may_be_discarded, blocks_writes })
    }

    pub fn stats(&self) -> ScrubStats {
        self.passes.stats()
    }

    pub fn states(&self, has_slots: bool) -> [(PgState, bool); 4] {
        let (running, stats) = (self.passes.current().filter(|_| has_slots), self.stats());
        [
            (PgState::Scrubbing, running.is_some()),
            (PgState::Deep, running.is_some_and(|scrub| scrub.deep)),
            (PgState::Repair, running.is_some_and(|scrub| scrub.repair)),
            (PgState::Inconsistent, stats.errors > 0 || !stats.unlistable.is_empty()),
        ]
    }

    pub fn inconsistencies(&self) -> Vec<Inconsistency> {
        self.passes.inconsistencies().cloned().collect()
    }
}
