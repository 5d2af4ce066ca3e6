//! Client I/O: it logs writes, and decides when each reply may leave. It exists only while the PG has `min_size`.
//!
//! A write is acknowledged in three steps:
//!
//! 1. [`ClientIo::finish_request`] makes the request's result a log entry, sends that to every shard that it
//!    touches, and holds the reply.
//! 2. [`ClientIo::handle_written`] counts the shards that have synced it. The entry is committed once it, and every
//!    entry before it, is durable on all the members that they touch (`pipeline.rs`).
//! 3. [`ClientIo::send_replies`] sends the reply once its entry is committed (`replies.rs`).
//!
//! The reply to a read is held in the same way, until the last write to its object is committed. It also needs the
//! primary's lease to hold (`lease.rs`). The scheduler calls the first and last step, and `Active` the second.

mod degraded_writes;
mod lease;
mod listings;
mod pipeline;
mod replies;
mod request;

use std::collections::BTreeSet;
use std::time::Duration;

use spirula_ops::{IoTotals, Output, Reply, Request, RequestId, WatcherId};
use spirula_osdmap::{ObjectId, PgShard, Release};
use spirula_store::StoreError;

pub(super) use request::job;

use self::degraded_writes::DegradedWrites;
use self::lease::Lease;
use self::listings::Listings;
use self::pipeline::Pipeline;
use self::replies::{HeldReply, Replies};
use super::members::Members;
use super::queue::ClientRequest;
use super::watches::Watches;
use crate::code;
use crate::context::Context;
use crate::exec::{Proposal, Served, WatchEvent};
use crate::format::EncodedChanged;
use crate::log::{Changed, Entry, LoggedReply};
use crate::message::ListPage;
use crate::object_info::{ObjectInfo, ObjectSummary};
use crate::shard_reads::ReadTotals;
use crate::version::Version;

pub(super) struct ClientIo {
    pipeline: Pipeline,
    replies: Replies,
    lease: Lease,
    degraded_writes: DegradedWrites,
    listings: Listings,
    watches: Watches,
    /// Members that have not yet stored the PG's `last_epoch_started`.
    unstarted: BTreeSet<PgShard>,
    totals: IoTotals,
}

impl ClientIo {
    pub fn start(cx: &mut Context, members: &Members) -> Result<Self, StoreError> {
        assert!(cx.interval.reaches_min_size(), "a PG below min_size must not serve");
        let mut client_io = Self {
            // Starting the pipeline moves the shard's `committed_to`, which this must read first.
            degraded_writes: DegradedWrites::new(cx),
            pipeline: Pipeline::start(cx, members)?,
            replies: Replies::default(),
            lease: Lease::new(cx),
            listings: Listings::default(),
            watches: Watches::default(),
            unstarted: members.shards().collect(),
            totals: IoTotals::default(),
        };
        client_io.lease.renew(cx)?;
        Ok(client_io)
    }

    /// Holds the reply to a resent write that must not run again, and says whether the request was one.
    pub fn reply_to_resend(&mut self, cx: &mut Context, request: &ClientRequest) -> bool {
        let Some((after, reply)) = request::earlier_reply(cx, request) else { return false };
        let to = Some((request.request.id, request.arrived));
        self.replies.hold(HeldReply { to, reply, after, needs_lease: false, events: None });
        true
    }

    /// Holds the reply to a request that has run. One that may write is logged first, whether it changed anything
    /// or not, so that a resend gets the same reply.
    pub fn finish_request(
        &mut self,
        cx: &mut Context,
        members: &mut Members,
        object: &ObjectId,
        request: &ClientRequest,
        mut served: Served,
    ) -> Result<(), StoreError> {
        let &ClientRequest { ref request, arrived, mut writes, .. } = request;
        if writes && !self.can_log(cx) {
            (served, writes) = (request::refuse_for_damaged_log(cx, object, request.id).into(), false);
        }
        // The blocklist is checked last, because the request may have been suspended while its client was added.
        if let Err(error) = request::check_blocklist(cx, request.id) {
            served = Reply::from(error).into();
        }
        let Served { mut reply, proposal, events } = served;
        if writes {
            self.totals.writes += 1;
            self.totals.write_bytes += request::payload_len(request);
            if proposal.as_ref().is_some_and(|proposal| proposal.modifies) {
                reply.version = cx.next_version().counter;
            }
            let logged_reply = request::reply_to_log(cx, request, &mut reply);
            self.log(cx, members, object, proposal, Some(logged_reply))?;
        } else {
            let bytes = reply.outputs.iter().map(Output::payload_len).sum::<usize>() as u64;
            self.count_reads(ReadTotals { reads: 1, bytes });
        }
        self.watches.apply_at_once(cx.env, object, &events);
        self.replies.hold(HeldReply {
            to: Some((request.id, arrived)),
            reply,
            after: self.pipeline.last_on(object),
            needs_lease: !writes,
            events: (!events.is_empty()).then(|| (object.clone(), events)),
        });
        Ok(())
    }

    /// A shard has synced the entries that it was sent, up to `version`.
    pub fn handle_written(&mut self, from: PgShard, version: Version) {
        self.pipeline.handle_written(from, version);
    }

    /// Sends every reply that no longer has to wait. Only early refusals and the results of notifies reach a
    /// client by another way, and neither shows an object's contents.
    pub fn send_replies(&mut self, cx: &mut Context) {
        let committed_to = self.pipeline.committed_to();
        if cx.interval.acting().count() < cx.pool.layout.size() {
            self.pipeline.announce_commits(cx);
            self.degraded_writes.send(cx, committed_to);
        }
        let lease_holds = self.lease.holds(cx.env.now.monotonic);
        while let Some(held) = self.replies.next_ready(committed_to, lease_holds) {
            assert!(held.after <= committed_to, "a reply must not show an entry that could be undone");
            assert!(lease_holds || !held.needs_lease, "a read must not be answered without the lease");
            let mut to = held.to.map(|(id, _)| id);
            if let Some((object, events)) = held.events {
                to = self.watches.apply_committed(cx.env, &object, events, to, held.reply.version);
            }
            if let Some(id) = to {
                cx.env.reply(id, held.reply);
            }
        }
    }

    /// False if the log is damaged, so that the next version would not rise. No shard would store such an entry, and
    /// yet it would count as committed and be acknowledged.
    pub fn can_log(&self, cx: &Context) -> bool {
        self.pipeline.can_submit(cx.next_version())
    }

    /// Gives a proposal the next version, and sends it to the shards. With no proposal, the entry only has a reply.
    fn log(
        &mut self,
        cx: &mut Context,
        members: &mut Members,
        object: &ObjectId,
        proposal: Option<Proposal>,
        logged_reply: Option<LoggedReply>,
    ) -> Result<(), StoreError> {
        assert!(!members.must_rebuild_first(object, true), "a write needs its object on every acting shard");
        let (layout, version) = (cx.pool.layout, cx.next_version());
        // Only a client's write can take space. The primary's own just remove things from a record.
        let bytes = proposal.as_ref().filter(|_| logged_reply.is_some()).map(|proposal| proposal.bytes);
        let record = cx.own.stored.disk.record(object)?;
        let summary = |info: Option<&ObjectInfo>| info.map(ObjectInfo::summary).unwrap_or_default();
        let before = summary(record.as_deref());
        let write = proposal.map(|proposal| proposal.with_version(layout, version, record.as_deref()));
        let (after, touched) = match &write {
            Some(write) => {
                self.track_watchers(cx, object, write.object_info.as_deref());
                (summary(write.object_info.as_deref()), write.touched)
            }
            None => {
                (before, code::shards(layout).filter(|shard| layout.is_primary_capable(*shard)).collect())
            }
        };
        let changed = write.as_ref().filter(|_| cx.env.map().requires(Release::V2)).map(|write| {
            let (parts, stamps) = (write.changed_parts(), record.iter().flat_map(|record| &record.stamps));
            members.note_write(object, version, &parts);
            let stamps =
                stamps.map(|(shard, stamp)| (*shard, *stamp)).filter(|(shard, _)| touched.contains(*shard));
            EncodedChanged::new(&Changed::new(version, parts, stamps.collect()))
        });
        let entry = Entry { version, object: object.clone(), touched, before, after, logged_reply, changed };
        self.pipeline.submit(cx, members, entry, bytes, |at| Some(write.as_ref()?.change_for(at.shard)))
    }

    /// Logs a change that the primary makes by itself to an object's record, and to none of its data.
    pub fn replace_record(
        &mut self,
        cx: &mut Context,
        members: &mut Members,
        object: &ObjectId,
        info: ObjectInfo,
    ) -> Result<(), StoreError> {
        if !self.can_log(cx) {
            return Ok(());
        }
        self.log(cx, members, object, Some(Proposal::of_record(info)), None)
    }

    /// Logs the deletion of an unfound object. The entry carries no change for any shard, so every member then
    /// counts the object as missing, and recovery removes whatever each has left of it.
    pub fn log_lost_delete(
        &mut self,
        cx: &mut Context,
        members: &mut Members,
        object: &ObjectId,
    ) -> Result<(), StoreError> {
        // If no record can be read, the object's size is unknown, and stays in the PG's totals.
        let unknown = ObjectSummary { version: cx.own.stored.log.head(), ..ObjectSummary::default() };
        let (before, after) = (cx.own.stored.summary(object).unwrap_or(unknown), ObjectSummary::default());
        if before == after || !self.can_log(cx) {
            return Ok(());
        }
        cx.env.count("lost_delete");
        tracing::warn!(pg = %cx.id().pg, %object, version = ?before.version, "deleting an unfound object, as asked");
        let (version, touched) = (cx.next_version(), code::shards(cx.pool.layout).collect());
        let entry = Entry {
            version,
            object: object.clone(),
            touched,
            before,
            after,
            logged_reply: None,
            changed: None,
        };
        self.pipeline.submit(cx, members, entry, None, |_| None)
    }

    /// Call it whenever an object's record is read or changed, since that is where its watchers are stored.
    pub fn track_watchers(&mut self, cx: &Context, object: &ObjectId, info: Option<&ObjectInfo>) {
        self.watches.track(cx.env.now.monotonic, object, info.map_or(&[], |info| &info.watchers));
    }

    /// Removes a watcher from its object, unless it has pinged since it timed out. Its client is told once that is
    /// committed.
    pub fn expire_watch(
        &mut self,
        cx: &mut Context,
        members: &mut Members,
        object: &ObjectId,
        info: &ObjectInfo,
        watcher: WatcherId,
    ) -> Result<(), StoreError> {
        if !self.watches.has_expired(cx.env, object, watcher) || !self.can_log(cx) {
            return Ok(());
        }
        cx.env.count("watch_expired");
        tracing::debug!(client = %watcher.client, cookie = watcher.cookie, "a watch has expired");
        let watchers = info.watchers.iter().filter(|held| held.id != watcher).copied().collect();
        self.replace_record(cx, members, object, ObjectInfo { watchers, ..info.clone() })?;
        let (after, events) =
            (self.pipeline.last_on(object), Some((object.clone(), vec![WatchEvent::Lost(watcher)])));
        self.replies.hold(HeldReply { to: None, reply: Reply::default(), after, needs_lease: false, events });
        Ok(())
    }

    pub fn list(&mut self, cx: &mut Context, request: Request, arrived: Duration) {
        if let Some(reply) = self.listings.start(cx, request, arrived) {
            self.replies.hold(reply);
        }
    }

    /// Another shard has listed a page that the primary's store could not, or has failed to as well.
    pub fn handle_listing(&mut self, cx: &Context, id: u64, page: Option<ListPage>) {
        if let Some(reply) = self.listings.handle_page(cx, id, page) {
            self.replies.hold(reply);
        }
    }

    pub fn handle_leased(&mut self, cx: &mut Context, from: PgShard, until: Duration) {
        self.lease.handle_grant(cx, from, until);
    }

    pub fn revoke_shard_leases(&mut self, cx: &mut Context) {
        self.lease.revoke(cx);
    }

    pub fn handle_want_lease(&mut self, cx: &mut Context, from: PgShard, asked_at: Duration) {
        self.lease.handle_want(cx, from, asked_at);
    }

    /// The totals saturate, since a faulty peer can report any number.
    pub fn count_reads(&mut self, ReadTotals { reads, bytes }: ReadTotals) {
        self.totals.reads = self.totals.reads.saturating_add(reads);
        self.totals.read_bytes = self.totals.read_bytes.saturating_add(bytes);
    }

    pub fn handle_started(&mut self, from: PgShard) {
        self.unstarted.remove(&from);
    }

    /// Returns the watches that have timed out. Each needs a turn on its object, for [`Self::expire_watch`].
    pub fn tick(
        &mut self,
        cx: &mut Context,
        members: &Members,
    ) -> Result<Vec<(ObjectId, WatcherId)>, StoreError> {
        self.lease.renew(cx)?;
        self.pipeline.tick(cx)?;
        self.listings.tick(cx, members);
        Ok(self.watches.tick(cx.env))
    }

    /// A clean PG keeps a shorter log, and tells its shards that it is clean.
    pub fn set_clean(&mut self, is_clean: bool) {
        self.pipeline.set_clean(is_clean);
    }

    pub fn have_all_started(&self) -> bool {
        self.unstarted.is_empty()
    }

    /// The number of entries that are not committed yet.
    pub fn uncommitted(&self) -> usize {
        self.pipeline.len()
    }

    pub fn has_uncommitted(&self, object: &ObjectId) -> bool {
        self.pipeline.last_on(object) > self.pipeline.committed_to()
    }

    /// The members that have not synced all that they were sent.
    pub fn writes_wait_for(&self) -> impl Iterator<Item = PgShard> {
        self.pipeline.waiting_for()
    }

    /// Whether replies are ready, and wait only for the lease.
    pub fn is_laggy(&self) -> bool {
        self.replies.wait_for_lease()
    }

    pub fn lease_waits_for(&self, now: Duration) -> impl Iterator<Item = PgShard> {
        self.lease.waiting_for(now)
    }

    pub fn totals(&self) -> IoTotals {
        self.totals
    }

    /// The requests whose replies are held, and the listings that wait for another shard.
    pub fn requests(&self) -> impl Iterator<Item = (RequestId, Duration)> {
        self.replies.requests().chain(self.listings.requests())
    }

    /// The notifies that wait for their watchers.
    pub fn notifies(&self) -> impl Iterator<Item = RequestId> {
        self.watches.requests()
    }
}
