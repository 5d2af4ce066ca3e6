//! What client I/O needs to know about one request: the job that runs it, and the reply that a resend of it gets.

use spirula_ops::{Errno, Error, Reply, Request, RequestId, Target};
use spirula_osdmap::ObjectId;

use crate::active::jobs::Outcome;
use crate::active::members::Members;
use crate::active::queue::ClientRequest;
use crate::context::Context;
use crate::exec::{self, Invocation, Job, ObjectContext};
use crate::format::EncodedReply;
use crate::log::{LoggedReply, Recall};
use crate::version::Version;

/// An error's message is logged with its entry, so it is cut to this many bytes.
const MAX_LOGGED_MESSAGE: usize = 1024;

/// The job gets a copy of all that it needs, because a coroutine can borrow nothing from its PG.
pub(in crate::active) fn job(
    cx: &mut Context,
    members: &Members,
    context: ObjectContext,
    ClientRequest { request, writes, .. }: &ClientRequest,
) -> Option<Job<Outcome>> {
    let Target::Object(target) = &request.target else { return None };
    let call = Invocation {
        request: target.clone(),
        client: request.id.client,
        writes: *writes,
        allowance: cx.env.known_space.allowance(members.shards().map(|at| at.osd)),
        map: cx.env.map().clone(),
        pool: cx.pool.clone(),
        classes: cx.env.classes.clone(),
        now: cx.env.now.wall,
        large_omap_keys: cx.env.options.large_omap_keys,
    };
    Some(Job::new(&mut cx.env.stacks, context, |shards| {
        exec::serve(shards, call).map(|served| Outcome::Served(Box::new(served))).into()
    }))
}

pub(super) fn check_blocklist(cx: &Context, RequestId { client, .. }: RequestId) -> Result<(), Error> {
    if cx.env.map().blocklist.contains_key(&client) {
        return Err(Error::new(
            Errno::EBLOCKLISTED,
            format!("{client} is blocklisted; connect again as a new client"),
        ));
    }
    Ok(())
}

/// The reply to a write that cannot be logged, because no version can follow the log's head.
pub(super) fn refuse_for_damaged_log(cx: &Context, object: &ObjectId, id: RequestId) -> Reply {
    let (pg, head, interval) = (cx.id().pg, cx.own.stored.log.head(), cx.interval.first);
    let op = format!("{}:{}", id.client, id.tid.0);
    tracing::error!(%pg, %object, %op, ?head, %interval, "refusing a write, because the log is damaged");
    let message =
        format!("pg {pg} takes no writes, because its log is damaged: no version can follow {head:?}");
    Error::new(Errno::EIO, message).into()
}

/// The form of a reply that goes in the log. A long error message is cut in the reply itself, so that the first
/// attempt and a resend are told the same.
pub(super) fn reply_to_log(cx: &Context, request: &Request, reply: &mut Reply) -> LoggedReply {
    if let Some(error) = &mut reply.error {
        error.message.truncate(error.message.floor_char_boundary(MAX_LOGGED_MESSAGE));
    }
    let Request { id, lowest_unanswered, first_sent, .. } = *request;
    LoggedReply { id, lowest_unanswered, first_sent, reply: EncodedReply::new(cx.env.format(), reply) }
}

/// The reply to a resent write that has run before, or may have, with the entry that must commit before it is sent.
pub(super) fn earlier_reply(
    cx: &mut Context,
    ClientRequest { request, writes, .. }: &ClientRequest,
) -> Option<(Version, Reply)> {
    if !(*writes && request.is_resend) {
        return None;
    }
    let unknown = || {
        let message = "the write was resent too late to tell whether it had been applied";
        Reply::from(Error::new(Errno::OUTCOME_UNKNOWN, message))
    };
    match cx.own.stored.log.recall(request) {
        Recall::Never => None,
        Recall::Applied(version, reply) => {
            cx.env.count(if version == Version::ZERO { "duplicate_remembered" } else { "duplicate_in_log" });
            Some((version, reply.decode().unwrap_or_else(|_| unknown())))
        }
        Recall::Unknown => {
            cx.env.count("outcome_unknown");
            Some((Version::ZERO, unknown()))
        }
    }
}

pub(super) fn payload_len(request: &Request) -> u64 {
    match &request.target {
        Target::Object(target) => target.steps.iter().map(|step| step.op.payload_len() as u64).sum(),
        Target::List { .. } | Target::Shard(_) => 0,
    }
}
