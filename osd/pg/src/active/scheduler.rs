//! Starts each object's work when its turn comes, and gives the result to the part of the PG that it concerns.
//!
//! Work passes through [`Scheduler::advance`], which holds all the reasons to wait, then [`Scheduler::start`], and
//! then [`Scheduler::finish`].

use std::rc::Rc;
use std::time::Duration;

use spirula_ops::{Errno, Error, Reply, Request, RequestId};
use spirula_osdmap::{ClientId, ObjectId, PgShard};
use spirula_store::StoreError;

use super::jobs::{Finished, Jobs, Outcome, Running};
use super::parts::Parts;
use super::queue::{ClientRequest, Work, WorkQueue};
use super::recovery::Unfound;
use super::{client_io, scrub, snapshots};
use crate::backoff::Backoff;
use crate::code::Codec;
use crate::context::Context;
use crate::driver::Scrub;
use crate::exec::{Job, ObjectContext, Pushed, ScrubResult, Served};
use crate::message::{CallId, Returned};

pub(super) struct Scheduler {
    queue: WorkQueue,
    jobs: Jobs,
    /// Clients whose requests on unfound objects were dropped, to free their memory.
    backoff: Backoff<ObjectId>,
    codec: Rc<Codec>,
}

impl Scheduler {
    pub fn new(cx: &Context) -> Self {
        let codec = Rc::new(Codec::new(cx.pool.layout));
        Self { queue: WorkQueue::default(), jobs: Jobs::default(), backoff: Backoff::default(), codec }
    }

    /// What is added to it starts in the next [`Self::run`].
    pub fn queue(&mut self) -> &mut WorkQueue {
        &mut self.queue
    }

    pub fn add_request(&mut self, cx: &mut Context, object: ObjectId, request: Request, arrived: Duration) {
        if !self.backoff.refuses(cx.env, &object, request.id) {
            self.queue
                .push_back(object, Work::Request(ClientRequest::new(request, arrived, &cx.env.classes)));
        }
    }

    /// Drops the requests that wait for unfound objects.
    pub fn back_off(&mut self, cx: &mut Context, parts: &Parts) {
        for object in parts.recovery.unfound().awaiting_retry() {
            // Recovery retries only objects that a member misses. For any other, one request stays as the retry.
            let kept = usize::from(parts.members.lacking(object).is_empty());
            for id in self.queue.remove_requests(object, kept) {
                self.backoff.block(cx.env, object.clone(), id);
            }
        }
    }

    /// Has clients resend the requests that were dropped, on the objects that have since been found.
    pub fn end_backoffs(&mut self, cx: &mut Context, unfound: &Unfound) {
        self.backoff.unblock(cx.env, |object| !unfound.contains(object));
    }

    pub fn client_left(&mut self, cx: &mut Context, client: ClientId) {
        self.backoff.client_left(client);
        self.queue.remove_client(client).into_iter().for_each(|id| cx.env.drop_request(id));
    }

    pub fn handle_return(
        &mut self,
        cx: &mut Context,
        parts: &mut Parts,
        from: PgShard,
        id: CallId,
        returned: Returned,
    ) -> Result<(), StoreError> {
        let Some(running) = self.jobs.handle_return(from, id, returned) else { return Ok(()) };
        let _span = running.span().entered();
        self.run_job(cx, parts, running)
    }

    pub fn fail_calls_to(
        &mut self,
        cx: &mut Context,
        parts: &mut Parts,
        gone: PgShard,
    ) -> Result<(), StoreError> {
        let mut calls = self.jobs.calls_to(gone).into_iter();
        calls.try_for_each(|id| self.handle_return(cx, parts, gone, id, Returned::Gone))
    }

    /// Whether a scrub, repair or rebuild of some object is waiting for shards.
    pub fn is_restoring(&self) -> bool {
        self.jobs.are_restoring()
    }

    pub fn suspended_jobs(&self) -> usize {
        self.jobs.len()
    }

    /// The requests that are queued or running, each with when it arrived.
    pub fn requests(&self) -> impl Iterator<Item = (RequestId, Duration)> {
        self.queue.requests().chain(self.jobs.requests())
    }

    /// Runs all the work that can run, and then sends the replies that are due.
    pub fn run(&mut self, cx: &mut Context, parts: &mut Parts) -> Result<(), StoreError> {
        if self.queue.is_waiting_for_space() && !cx.env.known_space.must_wait_for_space() {
            self.queue.wake_waiting_for_space();
        }
        while let Some(object) = self.queue.next_object(self.has_capacity(cx, parts)) {
            self.advance(cx, parts, object)?;
        }
        if let Some(client_io) = &mut parts.client_io {
            client_io.send_replies(cx);
        }
        Ok(())
    }

    fn has_capacity(&self, cx: &Context, parts: &Parts) -> bool {
        let uncommitted = parts.client_io.as_ref().map_or(0, |client_io| client_io.uncommitted());
        !cx.env.reading.is_full() && self.jobs.len() + uncommitted < cx.env.options.max_writes_in_flight
    }

    /// Starts an object's work in order, until some has to wait.
    fn advance(&mut self, cx: &mut Context, parts: &mut Parts, object: ObjectId) -> Result<(), StoreError> {
        while let Some(work) = self.queue.peek(&object) {
            if !work.restores() {
                if parts.recovery.unfound().awaits_retry(&object) {
                    // The next step of a copy would wait behind this work for ever, and the PG's recovery with it.
                    if parts.recovery.is_copying(&object) {
                        parts.recovery.rebuild_first(&mut self.queue, &object);
                        continue;
                    }
                    break;
                }
                if parts.members.must_rebuild_first(&object, work.writes()) {
                    cx.env.count("request_waited_for_recovery");
                    parts.recovery.rebuild_first(&mut self.queue, &object);
                    continue;
                }
                if work.writes() && parts.scrubber.is_suspect(&object) {
                    parts.scrubber.repair_first(&mut self.queue, &object);
                    continue;
                }
            }
            if work.writes() && cx.env.known_space.must_wait_for_space() {
                cx.env.count("cramped");
                self.queue.wait_for_space(object);
                break;
            }
            if !self.has_capacity(cx, parts) {
                cx.env.count("throttled");
                self.queue.throttle(object);
                break;
            }
            let work = self.queue.start(&object);
            let _span = work.span(&object).entered();
            self.start(cx, parts, &object, work)?;
        }
        Ok(())
    }

    fn start(
        &mut self,
        cx: &mut Context,
        parts: &mut Parts,
        object: &ObjectId,
        work: Work,
    ) -> Result<(), StoreError> {
        let (codec, sources) = (self.codec.clone(), parts.members.sources(object));
        let mut context = ObjectContext { object: object.clone(), codec, sources, object_info: None };
        // A scrub or a repair asks every shard for the record, and does not take the primary's on trust.
        if !cx.own.stored.missing.contains_key(object) && !matches!(work, Work::Repair | Work::Scrub(_)) {
            context.object_info = match cx.own.stored.disk.record(object) {
                Ok(info) => info,
                Err(error) => {
                    cx.env.count("record_unreadable");
                    let pg = cx.id().pg;
                    tracing::warn!(%pg, %object, op = work.name(), %error, "cannot read the primary's record");
                    return self.start_without_record(cx, parts, context, work);
                }
            };
            if let Some(client_io) = &mut parts.client_io {
                client_io.track_watchers(cx, object, context.object_info.as_deref());
            }
        }
        let reading = cx.env.reading.add(work.bytes_to_read(context.object_info.as_deref()));
        match begin(cx, parts, context, &work)? {
            Some(job) => return self.run_job(cx, parts, Running::new(object.clone(), work, job, reading)),
            None => self.queue.finish(object),
        }
        Ok(())
    }

    /// The primary cannot read its own record of the object, so that is repaired before the work runs.
    fn start_without_record(
        &mut self,
        cx: &mut Context,
        parts: &mut Parts,
        context: ObjectContext,
        work: Work,
    ) -> Result<(), StoreError> {
        let object = context.object.clone();
        match work {
            // The repair is the object's last try, and it is deleted if that fails.
            Work::DeleteUnfound => {
                let job = scrub::job(cx, &parts.members, context, Scrub::REPAIR);
                let running = Running::new(object, work, job, cx.env.reading.add(0));
                return self.run_job(cx, parts, running);
            }
            // Recovery, or the work that waits for the object, will ask for the rebuild again.
            Work::Rebuild => parts.recovery.end_rebuild(&mut parts.members, &object),
            Work::Request(_) | Work::TrimClones | Work::ExpireWatch(_) => self.queue.requeue(&object, work),
            Work::Repair | Work::Scrub(_) => unreachable!("a scrub does not begin by reading the record"),
        }
        parts.scrubber.repair_first(&mut self.queue, &object);
        self.queue.finish(&object);
        Ok(())
    }

    fn run_job(&mut self, cx: &mut Context, parts: &mut Parts, running: Running) -> Result<(), StoreError> {
        self.jobs
            .run(cx, &parts.members, running)?
            .map_or(Ok(()), |finished| self.finish(cx, parts, finished))
    }

    fn finish(&mut self, cx: &mut Context, parts: &mut Parts, finished: Finished) -> Result<(), StoreError> {
        let (pg, Finished { object, work, outcome, failed_reads }) = (cx.id().pg, finished);
        // Strays, and backfill targets that have not reached the object, are tried without knowing that they have
        // it. So only the failure of a member that should have the object shows damage.
        let met_damage = !matches!(work, Work::Repair | Work::Scrub(_) | Work::DeleteUnfound)
            && failed_reads.iter().any(|at| parts.members.has(*at, &object));
        if matches!(work, Work::Scrub(_)) {
            parts.scrubber.end_scrub(&object);
        }
        if matches!(work, Work::Rebuild) && !matches!(outcome, Outcome::Pushed(Pushed { rest: Some(_), .. }))
        {
            parts.recovery.end_rebuild(&mut parts.members, &object);
        }
        if matches!(outcome, Outcome::Panicked) {
            tracing::error!(%pg, %object, op = work.name(), "a job panicked");
        }

        match (work, outcome) {
            // The shard that failed the read would fail to apply the write as well, so it is repaired first.
            (work, Outcome::Served(_)) if met_damage && work.writes() => self.queue.requeue(&object, work),
            (Work::Request(request), Outcome::Served(served)) => {
                self.finish_request(cx, parts, &object, request, *served)?
            }
            (_, Outcome::Served(_)) => unreachable!("only a request is served"),
            (Work::Request(request), Outcome::Panicked) => {
                cx.env.count("method_panicked");
                let message =
                    "the request panicked on the OSD, and changed nothing; the OSD's log says where";
                let reply = Reply::from(Error::new(Errno::EIO, message));
                self.finish_request(cx, parts, &object, request, reply.into())?;
            }
            (work, Outcome::Scrubbed(result)) => self.finish_scrub(cx, parts, &object, &work, *result)?,
            (_, Outcome::Pushed(pushed)) => {
                let is_own = pushed.to.contains(&cx.me());
                parts.recovery.handle_pushed(cx, &mut parts.members, &mut self.queue, &object, pushed);
                if is_own && parts.client_io.is_some() {
                    snapshots::queue_trim_if_needed(cx, &mut self.queue, &object);
                }
            }
            (Work::DeleteUnfound, Outcome::Unavailable) => delete_unfound(cx, parts, &object)?,
            (work, Outcome::Unavailable | Outcome::Panicked) => {
                cx.env.count("unfound");
                parts.recovery.mark_unfound(cx, &object, &work);
                if work.request().is_some() {
                    self.queue.requeue(&object, work);
                }
            }
        }
        if met_damage {
            cx.env.count("mend");
            parts.scrubber.repair(&mut self.queue, &object);
        }
        self.queue.finish(&object);
        self.queue.wake(object);
        Ok(())
    }

    fn finish_request(
        &mut self,
        cx: &mut Context,
        parts: &mut Parts,
        object: &ObjectId,
        request: ClientRequest,
        served: Served,
    ) -> Result<(), StoreError> {
        let client_io = parts.client_io.as_mut().expect("a request runs only while the PG serves");
        let changes_object = served.proposal.is_some();
        match client_io.finish_request(cx, &mut parts.members, object, &request, served) {
            Err(error @ StoreError::Skipped(_)) => {
                cx.env.count("write_failed_on_primary");
                let (pg, work) = (cx.id().pg, Work::Request(request));
                tracing::warn!(%pg, %object, op = work.name(), %error, "the write waits until the copy is repaired");
                self.queue.requeue(object, work);
                parts.scrubber.repair(&mut self.queue, object);
                return Ok(());
            }
            finished => finished?,
        }
        parts.recovery.handle_served(&parts.members, object);
        if changes_object {
            snapshots::queue_trim_if_needed(cx, &mut self.queue, object);
        }
        Ok(())
    }

    fn finish_scrub(
        &mut self,
        cx: &mut Context,
        parts: &mut Parts,
        object: &ObjectId,
        work: &Work,
        result: ScrubResult,
    ) -> Result<(), StoreError> {
        let conclusion = parts.scrubber.conclude(cx, &mut parts.members, object, work, result)?;
        if let Some(client_io) = &mut parts.client_io
            && parts.scrubber.knows_of_damage(&parts.members)
        {
            client_io.revoke_shard_leases(cx);
        }
        if conclusion.needs_rebuild {
            parts.recovery.rebuild(&mut self.queue, object.clone());
        }
        if conclusion.blocks_writes && matches!(work, Work::Repair) {
            parts.recovery.mark_unfound(cx, object, work);
        }
        if conclusion.blocks_writes && matches!(work, Work::DeleteUnfound) {
            delete_unfound(cx, parts, object)?;
        }
        Ok(())
    }
}

/// Returns the job that does some work. Work that needs nothing from other shards is done here, and has no job.
fn begin(
    cx: &mut Context,
    parts: &mut Parts,
    context: ObjectContext,
    work: &Work,
) -> Result<Option<Job<Outcome>>, StoreError> {
    let Parts { members, client_io, recovery, .. } = parts;
    let (object, info) = (&context.object, context.object_info.as_deref());
    Ok(match work {
        Work::Request(request) => {
            let client_io = client_io.as_mut().expect("a request runs only while the PG serves");
            if client_io.reply_to_resend(cx, request) {
                None
            } else {
                client_io::job(cx, members, context, request)
            }
        }
        Work::Rebuild => Some(recovery.job(cx, members, context, false)?),
        Work::DeleteUnfound if !recovery.unfound().contains(object) => None,
        Work::DeleteUnfound => Some(recovery.job(cx, members, context, true)?),
        Work::Repair => Some(scrub::job(cx, members, context, Scrub::REPAIR)),
        Work::Scrub(scrub) => Some(scrub::job(cx, members, context, *scrub)),
        Work::TrimClones => {
            if let (Some(client_io), Some(info)) = (client_io, info)
                && let Some(trimmed) = snapshots::without_unneeded_clones(cx, info)
            {
                cx.env.count("clone_trimmed");
                client_io.replace_record(cx, members, object, trimmed)?;
            }
            None
        }
        Work::ExpireWatch(watcher) => {
            if let (Some(client_io), Some(info)) = (client_io, info) {
                client_io.expire_watch(cx, members, object, info, *watcher)?;
            }
            None
        }
    })
}

/// Deletes an object whose last try has failed, unless it was found in some other way meanwhile.
fn delete_unfound(cx: &mut Context, parts: &mut Parts, object: &ObjectId) -> Result<(), StoreError> {
    let client_io = parts.client_io.as_mut().expect("only a PG that serves takes the command to delete");
    if parts.recovery.clear_unfound(object) {
        parts.scrubber.forget(object);
        client_io.log_lost_delete(cx, &mut parts.members, object)?;
    }
    Ok(())
}
