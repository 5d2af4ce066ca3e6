//! Recovery and backfill: it owns the PG's slots, the objects that are being rebuilt, and those that are unfound.
//!
//! `Active` calls [`Recovery::step`] after every event that is not on a client's path. A step:
//!
//! 1. chooses what the PG needs slots for: recovery first, then backfill, and then a scrub;
//! 2. asks for them, on the primary and then on each OSD that it pushes to (`reservation.rs`). Each OSD hands out
//!    its slots by priority, in `crate::reserver`;
//! 3. once it holds them all, returns a batch of missing objects to rebuild. A backfill with none left scans for
//!    more (`backfill.rs`).
//!
//! A client that needs a missing object does not wait for slots: the scheduler calls [`Recovery::rebuild_first`].
//! A large object takes several turns in its queue (`copies.rs`).

mod backfill;
mod copies;
mod reservation;
mod unfound;

use std::collections::BTreeSet;

use spirula_osdmap::{ObjectId, PgShard, Release};
use spirula_store::StoreError;

pub(super) use reservation::{Purpose, Reservation};
pub(super) use unfound::Unfound;

use self::backfill::Backfill;
use self::copies::Copies;
use self::reservation::Urgency;
use super::jobs::Outcome;
use super::members::{Member, Members};
use super::pace::Pace;
use super::queue::{Work, WorkQueue};
use super::scrub::PendingScrub;
use crate::context::Context;
use crate::driver::Attempt;
use crate::env::Env;
use crate::exec::{self, Job, ObjectContext, PushLimits, Pushed};
use crate::message::Verdict;
use crate::object_info::ObjectSummary;
use crate::version::Version;

#[derive(Default)]
pub(super) struct Recovery {
    reservation: Reservation,
    backfill: Backfill,
    copies: Copies,
    unfound: Unfound,
    /// Objects whose rebuild is queued or running. The next batch waits until there is none.
    rebuilding: BTreeSet<ObjectId>,
    is_recovery_forced: bool,
    is_backfill_forced: bool,
    pace: Pace,
    /// How many missing objects [`Self::next_deletions`] has passed over.
    deletions_cursor: usize,
    recovered_objects: u64,
    recovered_bytes: u64,
}

/// Whether a shard that has objects to recover has no space for them.
pub(super) fn is_too_full(env: &Env, members: &Members) -> bool {
    members.iter().any(|(at, member)| {
        member.is_backfilled && !member.missing.is_empty() && env.known_space.is_full(at.osd)
    })
}

impl Recovery {
    pub fn new(members: &Members) -> Self {
        Self { backfill: Backfill::new(members), ..Self::default() }
    }

    /// The job that takes a step towards giving an object to the members that miss it. Under release 1 one job does all
    /// of that, and so it does on the object's last try. An object can be unfound though no member misses it, so then it
    /// is read in full, to see whether it is still unreadable.
    pub fn job(
        &mut self,
        cx: &mut Context,
        members: &mut Members,
        context: ObjectContext,
        is_last_try: bool,
    ) -> Result<Job<Outcome>, StoreError> {
        let (need, targets) = (cx.own.stored.summary(&context.object)?, members.lacking(&context.object));
        let limits = PushLimits { bytes: cx.env.options.push_bytes, keys: cx.env.options.push_keys };
        if cx.env.map().requires(Release::V2) && !is_last_try {
            let resume = self.copies.resume(cx, members, &context.object, need.version);
            return Ok(Job::new(&mut cx.env.stacks, context, move |shards| {
                exec::copy_step(shards, need, targets, resume, limits).map(Outcome::Pushed).into()
            }));
        }
        self.copies.end(members, &context.object);
        let must_read = targets.is_empty() && is_last_try;
        Ok(Job::new(&mut cx.env.stacks, context, move |shards| {
            let to = targets.iter().map(|(at, _)| *at).collect();
            let readable = if must_read { exec::check_readable(shards, limits) } else { Ok(()) };
            let pushed = readable.and_then(|()| exec::rebuild(shards, need, &targets, limits));
            pushed.map(|bytes| Outcome::Pushed(Pushed { to, bytes, ..Pushed::default() })).into()
        }))
    }

    /// Works towards the slots that the PG needs, and returns the objects to [rebuild](Self::rebuild) next.
    pub fn step(
        &mut self,
        cx: &mut Context,
        members: &mut Members,
        scrub: Option<PendingScrub>,
    ) -> Vec<ObjectId> {
        let needed = self.needs(members);
        self.is_recovery_forced &= needed == Some(Purpose::Recovery);
        self.is_backfill_forced &= self.needs_backfill(members);
        // A scrub keeps its slots while the copies that it discarded are rebuilt.
        let only_repairs = self.reservation.holds() == Some(Purpose::Scrub)
            && needed == Some(Purpose::Recovery)
            && self.missing(members, true).all(|object| self.rebuilding.contains(object));
        let wanted = match needed.filter(|_| !only_repairs) {
            Some(purpose) => purpose.blocking_flag(cx.env.map()).is_none().then_some(purpose),
            None => scrub.map(|_| Purpose::Scrub),
        };
        let too_full = wanted == Some(Purpose::Recovery) && is_too_full(cx.env, members);
        match wanted.filter(|_| !too_full) {
            Some(purpose) => self.reserve(cx, members, purpose, scrub),
            None => self.reservation.release(cx),
        }

        if self.is_rebuilding() || self.backfill.is_scanning() || !self.pace.allows_batch(cx) {
            return Vec::new();
        }
        if too_full {
            return self.next_deletions(cx, members);
        }
        let batch = self.next_batch(cx, members);
        if !batch.is_empty() {
            self.pace.begin_batch(cx);
        } else if self.reservation.holds() == Some(Purpose::Backfill) {
            self.pace.begin_batch(cx);
            self.backfill.step(cx, members, &self.reservation);
        }
        batch.into_iter().collect()
    }

    /// Which of recovery and backfill the PG needs slots for. Unfound objects do not count: they are tried again
    /// without slots, so that a PG which can make no progress keeps none from other PGs.
    pub fn needs(&self, members: &Members) -> Option<Purpose> {
        if self.missing(members, true).any(|object| !self.unfound.contains(object)) {
            Some(Purpose::Recovery)
        } else {
            self.needs_backfill(members).then_some(Purpose::Backfill)
        }
    }

    pub fn needs_backfill(&self, members: &Members) -> bool {
        !self.backfill.is_done(members)
    }

    /// The objects that the backfilled shards miss, or else the backfill targets, and that are worth trying now. One
    /// that several miss comes several times.
    fn missing<'a>(
        &'a self,
        members: &'a Members,
        is_backfilled: bool,
    ) -> impl Iterator<Item = &'a ObjectId> {
        let members = members.iter().filter(move |(_, member)| member.is_backfilled == is_backfilled);
        members
            .flat_map(|(_, member)| member.missing.keys())
            .filter(|object| !self.unfound.awaits_retry(object))
    }

    fn reserve(
        &mut self,
        cx: &mut Context,
        members: &Members,
        purpose: Purpose,
        scrub: Option<PendingScrub>,
    ) {
        let urgency = Urgency {
            purpose,
            forced: match purpose {
                Purpose::Recovery => self.is_recovery_forced,
                Purpose::Backfill => self.is_backfill_forced,
                Purpose::Scrub => scrub == Some(PendingScrub::Requested),
            },
            acting: members.acting().count(),
            size: cx.pool.layout.size(),
            min_size: cx.pool.min_size.into(),
            degraded: members.acting().any(|(_, member)| !member.missing.is_empty()),
            pool_priority: cx.pool.recovery_priority,
        };
        let me = cx.me();
        let remotes = members.iter().filter(|(at, member)| match purpose {
            Purpose::Recovery => member.is_backfilled && *at != me && !member.missing.is_empty(),
            Purpose::Backfill => !member.is_backfilled,
            Purpose::Scrub => *at != me,
        });
        self.reservation.want(cx, &urgency, remotes.map(|(at, _)| at));
    }

    /// The missing objects that the slots allow, and then the unfound ones that are due for another try.
    fn next_batch(&self, cx: &Context, members: &Members) -> BTreeSet<ObjectId> {
        let allowed = match self.reservation.holds() {
            Some(Purpose::Recovery) => Some(self.missing(members, true)),
            Some(Purpose::Backfill) => Some(self.missing(members, false)),
            Some(Purpose::Scrub) | None => None,
        };
        // Looking for retries walks every missing object, so it is skipped when there can be none.
        let all = (!self.unfound.is_empty())
            .then(|| self.missing(members, true).chain(self.missing(members, false)));
        let retries = all.into_iter().flatten().filter(|object| self.unfound.contains(object));
        allowed
            .into_iter()
            .flatten()
            .chain(retries)
            .take(cx.env.options.recovery_max_active.max(1))
            .cloned()
            .collect()
    }

    /// Some of the missing objects that have been deleted. Recovering those only removes copies, and may be the one
    /// thing that can free space on a full OSD.
    fn next_deletions(&mut self, cx: &mut Context, members: &Members) -> Vec<ObjectId> {
        let (mut deleted, mut seen) = (Vec::new(), 0);
        for object in
            self.missing(members, true).skip(self.deletions_cursor).take(cx.env.options.scan_objects.max(1))
        {
            seen += 1;
            if cx.own.stored.summary(object).is_ok_and(|summary| summary == ObjectSummary::default()) {
                deleted.push(object.clone());
            }
        }
        self.deletions_cursor = if seen == 0 { 0 } else { self.deletions_cursor + seen - deleted.len() };
        deleted
    }

    /// Queues a rebuild, unless there is one. It goes ahead of the object's requests, which may be waiting for it.
    pub fn rebuild(&mut self, queue: &mut WorkQueue, object: ObjectId) {
        if self.rebuilding.insert(object.clone()) {
            queue.push_front(object, Work::Rebuild);
        }
    }

    /// Puts a rebuild ahead of the work whose turn it is. One that is queued is behind the work that needs it.
    pub fn rebuild_first(&mut self, queue: &mut WorkQueue, object: &ObjectId) {
        self.rebuilding.insert(object.clone());
        queue.move_first(object, Work::Rebuild);
    }

    /// Call it when a [`Work::Rebuild`] leaves the queue, whether it succeeded or not, unless another step follows.
    pub fn end_rebuild(&mut self, members: &mut Members, object: &ObjectId) {
        self.copies.end(members, object);
        self.rebuilding.remove(object);
    }

    pub fn is_rebuilding(&self) -> bool {
        !self.rebuilding.is_empty()
    }

    /// Whether a copy of the object has begun, and has steps left.
    pub fn is_copying(&self, object: &ObjectId) -> bool {
        self.copies.contains(object)
    }

    /// The acting shards that keep requests waiting for a long copy.
    pub fn too_slow(&self) -> BTreeSet<PgShard> {
        self.copies.too_slow()
    }

    /// A step's pushes are synced. If there is another step, it goes behind the work that has queued up meanwhile.
    pub fn handle_pushed(
        &mut self,
        cx: &mut Context,
        members: &mut Members,
        queue: &mut WorkQueue,
        object: &ObjectId,
        Pushed { to, bytes, rest, paths }: Pushed,
    ) {
        cx.env.add("rebuilt", to.len() as u64);
        cx.env.add(
            "rebuilt_outside_acting",
            to.iter().filter(|at| members.is_recovering_outside(**at)).count() as u64,
        );
        paths.into_iter().for_each(|path| cx.env.count(path));
        tracing::debug!(?to, bytes, "pushed");
        self.recovered_objects += u64::from(!to.is_empty());
        self.recovered_bytes += bytes;
        to.iter().for_each(|at| members.mark_recovered(*at, object));
        let Some(rest) = rest else {
            self.unfound.remove(object);
            return;
        };
        let waits = |work: &Work| !work.restores() && members.must_rebuild_first(object, work.writes());
        let is_waited_for = queue.waiting_on(object).any(waits);
        self.copies.pause(cx, members, object, rest, is_waited_for);
        queue.push_back_once(object.clone(), Work::Rebuild);
    }

    /// A request has run on an object. If no member misses the object, that shows that it is not unfound.
    pub fn handle_served(&mut self, members: &Members, object: &ObjectId) {
        if !self.unfound.is_empty() && members.lacking(object).is_empty() {
            self.unfound.remove(object);
        }
    }

    pub fn unfound(&self) -> &Unfound {
        &self.unfound
    }

    /// `work` could not read enough of the object's shards.
    pub fn mark_unfound(&mut self, cx: &Context, object: &ObjectId, work: &Work) {
        // Every object of a PG can be unfound, and be retried each second, so only the first one is a warning.
        if self.unfound.is_empty() {
            let message = "an object is unfound, as others may be: too few of its shards can be read";
            tracing::warn!(pg = %cx.id().pg, %object, op = work.name(), "{message}");
        }
        tracing::debug!("unfound");
        self.unfound.insert(object.clone());
    }

    /// Returns whether the object was unfound.
    pub fn clear_unfound(&mut self, object: &ObjectId) -> bool {
        self.unfound.remove(object)
    }

    /// Lets the work on unfound objects try again, if that is due.
    pub fn retry_unfound(&mut self, cx: &Context, members: &Members, queue: &mut WorkQueue) {
        for object in self.unfound.take_due(cx.env.now.monotonic) {
            // If no member misses the object, only a request would try it again. With none waiting it would stay
            // unfound for ever, so it is taken to be readable until a request fails again.
            if members.lacking(&object).is_empty() && !queue.has_waiting(&object) {
                self.unfound.remove(&object);
            }
            queue.wake(object);
        }
    }

    /// A stray has appeared. It may have any object, so none is known to be unfound any more.
    pub fn forget_unfound(&mut self, queue: &mut WorkQueue) {
        std::mem::take(&mut self.unfound).iter().for_each(|object| queue.wake(object.clone()));
    }

    pub fn handle_scanned(
        &mut self,
        cx: &mut Context,
        members: &mut Members,
        from: PgShard,
        objects: Vec<(ObjectId, Version)>,
        more: bool,
    ) -> Result<(), StoreError> {
        self.backfill.handle_scanned(cx, members, from, objects, more)
    }

    pub fn handle_backfilled(&mut self, cx: &mut Context, members: &Members, from: PgShard) {
        self.backfill.handle_backfilled(cx, members, from);
    }

    /// The targets that may join the acting set. Those of a backfill join together, in one new interval, once all are
    /// complete. One that recovers outside it joins as soon as it misses nothing. That includes unfound objects, or each
    /// try to copy one could send it out again.
    pub fn ready_to_act(&self, members: &Members) -> Vec<PgShard> {
        let is_done = !self.needs_backfill(members);
        let is_ready =
            |member: &Member| if member.is_backfilled { member.missing.is_empty() } else { is_done };
        members.targets().filter(|(_, member)| is_ready(member)).map(|(at, _)| at).collect()
    }

    pub fn reservation(&self) -> &Reservation {
        &self.reservation
    }

    /// `from` is absent for the primary's local slot.
    pub fn handle_slot(
        &mut self,
        cx: &mut Context,
        from: Option<PgShard>,
        attempt: Attempt,
        verdict: Verdict,
    ) {
        self.reservation.handle_verdict(cx, from, attempt, verdict);
    }

    /// Returns whether recovery is now forced. A PG that needs none is not, and forcing ends with the recovery.
    pub fn force_recovery(&mut self, members: &Members, on: bool) -> bool {
        self.is_recovery_forced = on && self.needs(members) == Some(Purpose::Recovery);
        self.is_recovery_forced
    }

    /// As [`Self::force_recovery`], for backfill.
    pub fn force_backfill(&mut self, members: &Members, on: bool) -> bool {
        self.is_backfill_forced = on && self.needs_backfill(members);
        self.is_backfill_forced
    }

    pub fn is_recovery_forced(&self) -> bool {
        self.is_recovery_forced
    }

    pub fn is_backfill_forced(&self) -> bool {
        self.is_backfill_forced
    }

    /// The objects and the bytes that were rebuilt in this interval.
    pub fn totals(&self) -> (u64, u64) {
        (self.recovered_objects, self.recovered_bytes)
    }

    /// The interval has ended.
    pub fn stop(&mut self, cx: &mut Context) {
        self.reservation.release_local(cx);
    }
}
