//! The part of a primary that exists only while the PG may serve clients: it logs writes and gives answers.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use spirula_ops::limits::MAX_PAGE_ENTRIES;
use spirula_ops::{Errno, Error, IoTotals, Op, Output, Reply, Request, RequestId, Target, WatcherId};
use spirula_osdmap::{ObjectId, PgShard};
use spirula_store::StoreError;

use super::answers::{Answer, Answers};
use super::degraded_writes::DegradedWrites;
use super::lease::Lease;
use super::listing;
use super::members::Members;
use super::pipeline::Pipeline;
use super::queues::Asked;
use super::relay::Relay;
use super::watches::Watches;
use crate::code;
use crate::context::Context;
use crate::exec::{Proposal, Served, WatchEvent};
use crate::gauge::Held;
use crate::log::{Entry, LoggedReply, Recall};
use crate::message::Survey;
use crate::object_info::{ObjectInfo, ObjectSummary};
use crate::shard::encode;
use crate::version::{ShardSet, Version};

/// An error's message is logged with its entry, so it is cut to this many bytes.
const MAX_LOGGED_MESSAGE: usize = 1024;

pub(crate) struct Service {
    pub pipeline: Pipeline,
    degraded_writes: DegradedWrites,
    pub lease: Lease,
    pub watches: Watches,
    pub answers: Answers,
    pub relay: Relay,
    /// Members that have not yet stored the PG's `last_epoch_started`.
    pub unstarted: BTreeSet<PgShard>,
    pub clean: bool,
    pub io: IoTotals,
    /// Uncommitted writes that count against an OSD which is short of space.
    pub writing: VecDeque<(Version, Held)>,
}

pub(crate) fn fenced(cx: &Context, id: RequestId) -> Option<Error> {
    let fenced = cx.env.map().blocklist.contains_key(&id.client);
    fenced.then(|| {
        Error::new(
            Errno::EBLOCKLISTED,
            format!("{} is blocklisted; connect again as a new client", id.client),
        )
    })
}

impl Service {
    pub fn start(cx: &mut Context, members: &Members) -> Result<Self, StoreError> {
        let mut service = Self {
            degraded_writes: DegradedWrites::new(cx),
            pipeline: Pipeline::start(cx, members)?,
            lease: Lease::new(cx),
            watches: Watches::default(),
            answers: Answers::default(),
            relay: Relay::default(),
            unstarted: members.all.keys().copied().collect(),
            clean: false,
            io: IoTotals::default(),
            writing: VecDeque::new(),
        };
        service.lease.renew(cx)?;
        Ok(service)
    }

    /// Gives every answer that no longer has to wait.
    pub fn release(&mut self, cx: &mut Context) {
        if cx.interval.acting().count() < cx.pool.layout.size() {
            self.pipeline.announce_commits(cx);
            self.degraded_writes.tell(cx, self.pipeline.committed_to());
        }
        let lease_holds = self.lease.holds(cx.env.now.monotonic);
        while let Some(answer) = self.answers.next_ready(self.pipeline.committed_to(), lease_holds) {
            self.watches.release(cx.env, answer);
        }
    }

    /// Answers a resent write that must not run again, and says whether it did.
    pub fn answer_resend(&mut self, cx: &mut Context, Asked { request, arrived, .. }: &Asked) -> bool {
        let unknown = || {
            Error::new(
                Errno::OUTCOME_UNKNOWN,
                "the write was resent too late to tell whether it had been applied",
            )
            .into()
        };
        let (after, reply) = match cx.own.stored.log.recall(request) {
            Recall::Never => return false,
            Recall::Applied(version, reply) => {
                cx.env.count(if version == Version::ZERO {
                    "duplicate_remembered"
                } else {
                    "duplicate_in_log"
                });
                (version, postcard::from_bytes(&reply).unwrap_or_else(|_| unknown()))
            }
            Recall::Unknown => {
                cx.env.count("outcome_unknown");
                (Version::ZERO, unknown())
            }
        };
        self.answers.add(Answer {
            to: Some(request.id),
            arrived: *arrived,
            reply,
            after,
            needs_lease: false,
            events: None,
        });
        true
    }

    pub fn list(&mut self, cx: &mut Context, request: Request, arrived: Duration) {
        let Target::List { after, limit, .. } = &request.target else { return };
        match listing::survey(cx.env, &cx.own.stored, after.as_ref(), MAX_PAGE_ENTRIES.min(*limit as usize)) {
            Some(survey) => self.answer_listing(cx, &request, arrived, cx.own.stored.log.head(), survey),
            None => self.relay.add(request, arrived),
        }
    }

    pub fn relayed(&mut self, cx: &Context, id: u64, survey: Option<Survey>) {
        match (self.relay.take(id), survey) {
            (Some(it), Some(survey)) => self.answer_listing(cx, &it.request, it.arrived, it.after, survey),
            (Some(relayed), None) => self.relay.retry(relayed),
            (None, _) => {}
        }
    }

    fn answer_listing(
        &mut self,
        cx: &Context,
        request: &Request,
        arrived: Duration,
        after: Version,
        survey: Survey,
    ) {
        let Target::List { namespace, .. } = &request.target else { return };
        let reply = match fenced(cx, request.id) {
            Some(error) => error.into(),
            None => Reply { outputs: vec![listing::page(survey, namespace.as_ref())], ..Reply::default() },
        };
        self.answers.add(Answer {
            to: Some(request.id),
            arrived,
            reply,
            after,
            needs_lease: true,
            events: None,
        });
    }

    /// Logs a request that may write, whether it did or not, and queues its answer.
    pub fn conclude(
        &mut self,
        cx: &mut Context,
        members: &mut Members,
        object: &ObjectId,
        asked: &Asked,
        mut served: Served,
    ) -> Result<(), StoreError> {
        let &Asked { ref request, arrived, writes, .. } = asked;
        // Checked last, because a method may have been suspended while its client was fenced.
        if let Some(error) = fenced(cx, request.id) {
            served = Reply::from(error).into();
        }
        let Served { mut reply, proposal, events } = served;
        if writes {
            self.io.writes += 1;
            self.io.write_bytes += payload_len(request);
            let version = cx.next_version();
            if proposal.as_ref().is_some_and(|proposal| proposal.modifies) {
                reply.version = version.counter;
            }
            let held = proposal.as_ref().and_then(|proposal| cx.env.known_space.begin_write(proposal.bytes));
            if let Some(error) = &mut reply.error {
                error.message.truncate(error.message.floor_char_boundary(MAX_LOGGED_MESSAGE));
            }
            let Request { id, lowest_unanswered, first_sent, .. } = *request;
            let logged_reply = LoggedReply {
                id,
                lowest_unanswered,
                first_sent,
                reply: bytes::Bytes::copy_from_slice(&encode(&reply)),
            };
            self.log(cx, members, object, proposal, Some(logged_reply))?;
            // A write that was not logged never commits, and would hold its space for ever.
            self.writing.extend(held.map(|held| (version, held)));
        } else {
            self.io.reads += 1;
            self.io.read_bytes += reply.outputs.iter().map(Output::payload_len).sum::<usize>() as u64;
        }
        self.watches.apply(cx.env, object, &events);
        let (after, events) =
            (self.pipeline.last_on(object), (!events.is_empty()).then(|| (object.clone(), events)));
        self.answers.add(Answer {
            to: Some(request.id),
            arrived,
            reply,
            after,
            needs_lease: !writes,
            events,
        });
        Ok(())
    }

    fn log(
        &mut self,
        cx: &mut Context,
        members: &mut Members,
        object: &ObjectId,
        proposal: Option<Proposal>,
        logged_reply: Option<LoggedReply>,
    ) -> Result<(), StoreError> {
        let (layout, version) = (cx.pool.layout, cx.next_version());
        let record = cx.own.stored.disk.record(object)?;
        let summary =
            |object_info: Option<&ObjectInfo>| object_info.map(ObjectInfo::summary).unwrap_or_default();
        let sealed = proposal.map(|proposal| proposal.seal(layout, version, record.as_deref()));
        let before = summary(record.as_deref());
        let (after, touched) = match &sealed {
            Some(sealed) => (summary(sealed.object_info.as_deref()), sealed.touched),
            None => {
                (before, code::shards(layout).filter(|shard| layout.is_primary_capable(*shard)).collect())
            }
        };
        if let Some(sealed) = &sealed {
            self.watches.observe(
                cx.env.now.monotonic,
                object,
                sealed.object_info.as_ref().map_or(&[], |object_info| &object_info.watchers),
            );
        }
        let entry = Entry { version, object: object.clone(), touched, before, after, logged_reply };
        self.pipeline.submit(cx, members, self.clean, entry, |at| {
            sealed.as_ref().map(|sealed| sealed.change_for(at.shard))
        })
    }

    pub fn trim(
        &mut self,
        cx: &mut Context,
        members: &mut Members,
        object: &ObjectId,
        object_info: &ObjectInfo,
    ) -> Result<(), StoreError> {
        let mut trimmed = object_info.clone();
        trimmed.clones.retain(|clone| clone.is_needed(&cx.pool.snaps));
        if trimmed.clones.len() == object_info.clones.len() {
            return Ok(());
        }
        cx.env.count("clone_trimmed");
        self.log(cx, members, object, Some(Proposal::of_record(trimmed)), None)
    }

    pub fn expire(
        &mut self,
        cx: &mut Context,
        members: &mut Members,
        object: &ObjectId,
        object_info: &ObjectInfo,
        watcher: WatcherId,
    ) -> Result<(), StoreError> {
        if !self.watches.has_expired(cx.env, object, watcher) {
            return Ok(());
        }
        cx.env.count("watch_expired");
        let watchers = object_info.watchers.iter().filter(|held| held.id != watcher).copied().collect();
        self.log(
            cx,
            members,
            object,
            Some(Proposal::of_record(ObjectInfo { watchers, ..object_info.clone() })),
            None,
        )?;
        let (after, events) =
            (self.pipeline.last_on(object), Some((object.clone(), vec![WatchEvent::Lost(watcher)])));
        self.answers.add(Answer {
            to: None,
            arrived: cx.env.now.monotonic,
            reply: Reply::default(),
            after,
            needs_lease: false,
            events,
        });
        Ok(())
    }

    /// Logs a lost delete. The entry is bare, so every member then misses the object's absence, and recovery
    /// removes whatever each has left of it.
    pub fn give_up(
        &mut self,
        cx: &mut Context,
        members: &mut Members,
        object: &ObjectId,
    ) -> Result<(), StoreError> {
        // If no record can be read, the object's size is unknown, and stays in the PG's totals.
        let unknown = ObjectSummary { version: cx.own.stored.log.head(), ..ObjectSummary::default() };
        let before = cx.own.stored.summary(object).unwrap_or(unknown);
        if before == ObjectSummary::default() {
            return Ok(());
        }
        cx.env.count("lost_delete");
        let version = cx.next_version();
        let touched: ShardSet = code::shards(cx.pool.layout).collect();
        let entry = Entry {
            version,
            object: object.clone(),
            touched,
            before,
            after: ObjectSummary::default(),
            logged_reply: None,
        };
        self.pipeline.submit(cx, members, self.clean, entry, |_| None)
    }
}

fn payload_len(request: &Request) -> u64 {
    match &request.target {
        Target::Object(target) => target.steps.iter().map(|step| Op::payload_len(&step.op) as u64).sum(),
        Target::List { .. } => 0,
    }
}
