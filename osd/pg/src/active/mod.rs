//! A primary whose members agree on the log: it serves clients, and brings every shard up to date.
//!
//! Each part owns its state, and none calls the scheduler or [`Active`]:
//!
//! | Part | Decides |
//! |---|---|
//! | [`client_io`] | When an entry is committed, and when a reply may leave |
//! | [`watches`] | When a watch times out, and when a notify is complete. Client I/O drives it |
//! | [`recovery`] | What to recover or backfill next, and which slots the PG holds |
//! | [`scrub`] | What to scrub next, and what follows from a damaged copy |
//! | [`snapshots`] | Which clones to trim |
//! | [`members`] | Which shard has which object |
//!
//! Whatever reads or changes an object is [`Work`](queue::Work) in that object's [`queue`]. The [`scheduler`] starts
//! it when its turn comes, and gives the result to the part that it concerns. [`Active`] routes each event to a part,
//! and then runs the scheduler.

mod client_io;
mod commands;
mod jobs;
mod members;
mod pace;
mod parts;
mod queue;
mod recovery;
mod scheduler;
mod scrub;
mod snapshots;
mod status;
mod watches;

use std::collections::BTreeSet;
use std::time::Duration;

use spirula_ops::{Error, PgQuery, PgStats, Request, RequestId, Target};
use spirula_osdmap::{ClientId, Epoch, ObjectId, OsdId, PgShard, Pool};
use spirula_store::StoreError;

pub(crate) use members::Members;

use self::client_io::ClientIo;
use self::parts::Parts;
use self::queue::Work;
use self::recovery::{Purpose, Recovery};
use self::scheduler::Scheduler;
use self::scrub::Scrubber;
use self::snapshots::SnapTrimmer;
use crate::context::Context;
use crate::driver::{Attempt, Command};
use crate::env::Env;
use crate::message::{ListId, ToPrimary, ToReplica, Verdict};
use crate::peering::{Interval, choose_acting, osds_that_may_return};
use crate::shard::{Damage, StoredShard};

pub(crate) struct Active {
    parts: Parts,
    scheduler: Scheduler,
    /// The intervals since the PG was last clean. Their members may hold objects that are unfound.
    past: Vec<Interval>,
    /// The acting set that was last asked of the monitor, so that it is asked only once in a tick.
    wanted_acting: Option<Vec<Option<OsdId>>>,
    /// A member that failed a write. It takes no more in this interval, so the PG must peer again.
    failed: Option<PgShard>,
    last_clean: Epoch,
}

/// An acting set whose only use is to differ from the present one, which ends the interval of this PG alone.
/// The next primary asks for the right set back.
fn acting_to_peer_again(cx: &Context, failed: PgShard) -> Vec<Option<OsdId>> {
    let alone = if cx.interval.acting().count() > 1 { cx.me() } else { failed };
    choose_acting(cx.env.map(), cx.pool.layout, &cx.interval.members.mapping, &BTreeSet::from([alone]))
}

impl Active {
    /// Every member must have stored the log. `damage` is what each of them then reported.
    pub fn start(
        cx: &mut Context,
        members: Members,
        past: Vec<Interval>,
        damage: Vec<Damage>,
    ) -> Result<Self, StoreError> {
        let client_io = cx.interval.reaches_min_size().then(|| ClientIo::start(cx, &members)).transpose()?;
        cx.env.add("peered_below_min_size", client_io.is_none().into());
        let mut scheduler = Scheduler::new(cx);
        let mut scrubber = Scrubber::start(cx, damage.iter().map(|damage| &damage.record));
        for object in damage.iter().flat_map(|damage| &damage.suspects) {
            scrubber.repair(scheduler.queue(), object);
        }
        let (recovery, snap_trimmer) = (Recovery::new(&members), SnapTrimmer::default());
        let parts = Parts { members, client_io, recovery, scrubber, snap_trimmer };
        Ok(Self { parts, scheduler, past, wanted_acting: None, failed: None, last_clean: Epoch(0) })
    }

    pub fn is_serving(&self) -> bool {
        self.parts.client_io.is_some()
    }

    /// Whether the PG serves, and its lease holds.
    pub fn holds_lease(&self, now: Duration) -> bool {
        self.parts.client_io.as_ref().is_some_and(|client_io| client_io.lease_waits_for(now).next().is_none())
    }

    pub fn knows_of_damage(&self) -> bool {
        self.parts.scrubber.knows_of_damage(&self.parts.members)
    }

    pub fn has_uncommitted(&self, object: &ObjectId) -> bool {
        self.parts.client_io.as_ref().is_none_or(|client_io| client_io.has_uncommitted(object))
    }

    pub fn request(
        &mut self,
        cx: &mut Context,
        request: Request,
        arrived: Duration,
    ) -> Result<(), StoreError> {
        let client_io = self.parts.client_io.as_mut().expect("requests are held until the PG serves");
        match &request.target {
            Target::Object(target) => self.scheduler.add_request(cx, target.object.clone(), request, arrived),
            Target::List { .. } => client_io.list(cx, request, arrived),
            Target::Shard(_) => unreachable!("a shard answers its own reads"),
        }
        self.scheduler.run(cx, &mut self.parts)
    }

    pub fn client_left(&mut self, cx: &mut Context, client: ClientId) {
        self.scheduler.client_left(cx, client);
    }

    pub fn back_off(&mut self, cx: &mut Context) {
        self.scheduler.back_off(cx, &self.parts);
    }

    /// The messages that client I/O waits for run only the scheduler, which keeps background work off its path.
    pub fn handle_from_replica(
        &mut self,
        cx: &mut Context,
        from: PgShard,
        message: ToPrimary,
    ) -> Result<(), StoreError> {
        let Parts { members, client_io, recovery, scrubber, .. } = &mut self.parts;
        match (message, client_io) {
            (ToPrimary::Written { version }, Some(client_io)) => {
                client_io.handle_written(from, version);
                return self.scheduler.run(cx, &mut self.parts);
            }
            (ToPrimary::Leased { until }, Some(client_io)) => {
                client_io.handle_leased(cx, from, until);
                return self.scheduler.run(cx, &mut self.parts);
            }
            (ToPrimary::WantLease { asked_at, served }, Some(client_io)) => {
                client_io.count_reads(served);
                if !scrubber.knows_of_damage(members) {
                    client_io.handle_want_lease(cx, from, asked_at);
                }
                return Ok(());
            }
            (ToPrimary::Return { id, returned }, _) => {
                let batches = |parts: &Parts| {
                    (parts.recovery.is_rebuilding(), parts.recovery.too_slow(), parts.scrubber.is_scrubbing())
                };
                let before = batches(&self.parts);
                self.scheduler.handle_return(cx, &mut self.parts, from, id, returned)?;
                if batches(&self.parts) == before {
                    return self.scheduler.run(cx, &mut self.parts);
                }
            }
            (ToPrimary::Started, Some(client_io)) => client_io.handle_started(from),
            (ToPrimary::Listed { id: ListId::Listing(id), page }, Some(client_io)) => {
                client_io.handle_listing(cx, id, page)
            }
            (ToPrimary::Listed { id: ListId::Scrub(id), page }, _) => scrubber.handle_listing(from, id, page),
            (ToPrimary::Suspect(object), _) => scrubber.repair(self.scheduler.queue(), &object),
            (ToPrimary::CannotWrite, _) => {
                cx.env.count("write_failed_on_replica");
                tracing::warn!(pg = %cx.id().pg, shard = %from, "a shard failed a write, so the PG peers again");
                self.failed = Some(from);
            }
            (ToPrimary::Info(info), _) => {
                cx.env.count("late_stray");
                members.handle_stray_info(cx, from, info);
                recovery.forget_unfound(self.scheduler.queue());
            }
            (ToPrimary::Scanned { objects, more }, _) => {
                recovery.handle_scanned(cx, members, from, objects, more)?
            }
            (ToPrimary::Backfilled, _) => recovery.handle_backfilled(cx, members, from),
            (ToPrimary::Reservation { attempt, verdict }, _) => {
                recovery.handle_slot(cx, Some(from), attempt, verdict)
            }
            // A PG below `min_size` sends nothing that these would answer.
            (
                ToPrimary::Written { .. }
                | ToPrimary::Leased { .. }
                | ToPrimary::WantLease { .. }
                | ToPrimary::Started
                | ToPrimary::Listed { id: ListId::Listing(_), .. },
                None,
            ) => {}
            // These are late answers to peering, which has finished.
            (ToPrimary::Log(_) | ToPrimary::Holdings { .. } | ToPrimary::Activated { .. }, _) => {}
            // The worker keeps track of free space, and nothing waits for `Noted`.
            (ToPrimary::FreeSpace(_) | ToPrimary::Noted, _) => {}
        }
        self.run_background(cx)
    }

    pub fn handle_local_slot(
        &mut self,
        cx: &mut Context,
        attempt: Attempt,
        verdict: Verdict,
    ) -> Result<(), StoreError> {
        self.parts.recovery.handle_slot(cx, None, attempt, verdict);
        self.run_background(cx)
    }

    pub fn new_map(&mut self, cx: &mut Context) -> Result<(), StoreError> {
        for gone in self.parts.members.drop_gone_strays(cx) {
            self.scheduler.fail_calls_to(cx, &mut self.parts, gone)?;
        }
        self.run_background(cx)
    }

    pub fn tick(&mut self, cx: &mut Context) -> Result<(), StoreError> {
        let Parts { members, client_io, recovery, .. } = &mut self.parts;
        self.scheduler.end_backoffs(cx, recovery.unfound());
        recovery.retry_unfound(cx, members, self.scheduler.queue());
        if let Some(client_io) = client_io {
            for (object, watcher) in client_io.tick(cx, members)? {
                self.scheduler.queue().push_back_once(object, Work::ExpireWatch(watcher));
            }
        }
        // A request to the monitor can be lost, so the acting set is asked for again on every tick.
        self.wanted_acting = None;
        self.run_background(cx)
    }

    /// Lets recovery, scrubbing and snapshot trimming queue their next work, and runs it. Then it acts on how far
    /// they have come: it asks for a better acting set, or removes the strays of a clean PG.
    pub fn run_background(&mut self, cx: &mut Context) -> Result<(), StoreError> {
        self.scheduler.run(cx, &mut self.parts)?;
        self.queue_background_work(cx)?;
        self.scheduler.run(cx, &mut self.parts)?;
        self.ask_for_better_acting(cx);

        let is_clean = self.parts.is_clean(cx.interval);
        if let Some(client_io) = &mut self.parts.client_io {
            client_io.set_clean(is_clean);
        }
        if is_clean {
            self.last_clean = cx.env.map().epoch;
            self.past.clear();
            self.remove_strays(cx)?;
        }
        Ok(())
    }

    fn queue_background_work(&mut self, cx: &mut Context) -> Result<(), StoreError> {
        let Parts { members, client_io, recovery, scrubber, snap_trimmer } = &mut self.parts;
        let queue = self.scheduler.queue();
        let pending_scrub = scrubber.plan(cx, members);
        for object in recovery.step(cx, members, pending_scrub) {
            recovery.rebuild(queue, object);
        }
        if recovery.reservation().holds() == Some(Purpose::Scrub) && !recovery.is_rebuilding() {
            scrubber.step(cx, members, queue);
        }
        scrubber.save(cx, members);
        if let Some(client_io) = client_io {
            snap_trimmer.step(cx, members, recovery.unfound(), client_io, queue)?;
        }
        // Strays are kept while any object is suspect, since one may have the only good copy. Waiting for a write
        // to trigger each repair could keep them for ever.
        if members.has_strays() && !self.scheduler.is_restoring() {
            scrubber.repair_suspects(self.scheduler.queue(), |object| !recovery.unfound().contains(object));
        }
        Ok(())
    }

    fn ask_for_better_acting(&mut self, cx: &mut Context) {
        let Parts { members, recovery, .. } = &self.parts;
        let wanted = match self.failed {
            Some(failed) => Some(acting_to_peer_again(cx, failed)),
            None => members.better_acting(cx, recovery.ready_to_act(members), recovery.too_slow()),
        };
        if let Some(acting) = wanted.as_ref().filter(|_| wanted != self.wanted_acting) {
            cx.ask_for_acting(acting);
        }
        self.wanted_acting = wanted;
    }

    /// A stray may have the only good copy of a suspect object, and a running scrub may discard a member's copy
    /// because it could read the stray's. So strays stay until neither is possible.
    fn remove_strays(&mut self, cx: &mut Context) -> Result<(), StoreError> {
        let Parts { members, scrubber, .. } = &mut self.parts;
        if !members.has_strays() || scrubber.has_suspects() || self.scheduler.is_restoring() {
            return Ok(());
        }
        for stray in members.take_strays() {
            tracing::debug!(%stray, "removing a stray");
            cx.send_later(stray, ToReplica::Remove);
            self.scheduler.fail_calls_to(cx, &mut self.parts, stray)?;
        }
        Ok(())
    }

    pub fn command(&mut self, cx: &mut Context, command: Command) -> Result<String, Error> {
        commands::run(cx, &mut self.parts, self.scheduler.queue(), &self.past, command)
    }

    pub fn fill_stats(
        &self,
        env: &Env,
        own: &StoredShard,
        pool: &Pool,
        interval: &Interval,
        stats: &mut PgStats,
    ) {
        stats.last_epoch_clean = self.last_clean;
        let ages = self.requests().map(|(_, arrived)| env.now.monotonic.saturating_sub(arrived));
        stats.oldest_request = ages.fold(stats.oldest_request, Duration::max);
        status::fill_stats(&self.parts, env, own, pool, interval, stats);
    }

    pub fn fill_query(&self, env: &Env, pool: &Pool, query: &mut PgQuery) {
        status::fill_query(&self.parts, env, pool, osds_that_may_return(env.map(), &self.past), query);
    }

    /// Every request that has no reply yet, with when it came. Notifies, which wait by design, are left out.
    fn requests(&self) -> impl Iterator<Item = (RequestId, Duration)> {
        self.scheduler.requests().chain(self.parts.client_io.iter().flat_map(ClientIo::requests))
    }

    /// Ends the interval, and returns the requests that their clients will resend.
    pub fn stop(mut self, cx: &mut Context) -> Vec<RequestId> {
        self.parts.recovery.stop(cx);
        cx.env.add("job_unwound", self.scheduler.suspended_jobs() as u64);
        let notifies = self.parts.client_io.iter().flat_map(ClientIo::notifies);
        self.requests().map(|(id, _)| id).chain(notifies).collect()
    }
}
