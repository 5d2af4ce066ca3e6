//! Clients' requests to list the PG.
//!
//! If the primary's own store cannot list, another shard is asked. Any primary-capable shard knows every object,
//! and gets the question after the writes that were sent before it, so it lists what the primary would have.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use spirula_ops::limits::MAX_PAGE_ENTRIES;
use spirula_ops::{Output, Reply, Request, RequestId, Target};
use spirula_osdmap::ObjectId;

use super::replies::HeldReply;
use super::request::check_blocklist;
use crate::active::members::Members;
use crate::context::Context;
use crate::listing;
use crate::message::{ListId, ListPage, ToReplica};
use crate::version::Version;

struct Listing {
    id: RequestId,
    arrived: Duration,
    namespace: Option<Bytes>,
    after: Option<ObjectId>,
    limit: usize,
    /// How many shards have been asked. Each try goes to the next one.
    tries: usize,
}

impl Listing {
    /// `head` is the head of the log when the page was asked for. The page shows every entry up to it.
    fn reply(self, cx: &Context, head: Version, ListPage { objects, end }: ListPage) -> HeldReply {
        let is_wanted = |object: &ObjectId| self.namespace.as_ref().is_none_or(|it| object.namespace() == it);
        let existing = objects.into_iter().filter(|(_, exists)| *exists).map(|(object, _)| object);
        let output = Output::Objects { objects: existing.filter(is_wanted).collect(), next: end };
        let reply = match check_blocklist(cx, self.id) {
            Ok(()) => Reply { outputs: vec![output], ..Reply::default() },
            Err(error) => error.into(),
        };
        HeldReply { to: Some((self.id, self.arrived)), reply, after: head, needs_lease: true, events: None }
    }
}

#[derive(Default)]
pub(super) struct Listings {
    /// Those that a shard is listing, each with the head of the log when it was asked.
    forwarded: BTreeMap<u64, (Listing, Version)>,
    /// Those that failed. They wait for the next tick, so that a PG in which no shard can list does not spin.
    failed: Vec<Listing>,
    last_id: u64,
}

impl Listings {
    /// Returns the reply, unless another shard has to be asked.
    pub fn start(&mut self, cx: &mut Context, request: Request, arrived: Duration) -> Option<HeldReply> {
        let Target::List { namespace, after, limit } = request.target else { return None };
        let limit = MAX_PAGE_ENTRIES.min(limit as usize);
        let page = listing::list_page(cx.env, &cx.own.stored, after.as_ref(), limit);
        let listing = Listing { id: request.id, arrived, namespace, after, limit, tries: 0 };
        self.reply_or_retry(cx, listing, cx.own.stored.log.head(), page)
    }

    pub fn handle_page(&mut self, cx: &Context, id: u64, page: Option<ListPage>) -> Option<HeldReply> {
        let (listing, head) = self.forwarded.remove(&id)?;
        self.reply_or_retry(cx, listing, head, page)
    }

    fn reply_or_retry(
        &mut self,
        cx: &Context,
        listing: Listing,
        head: Version,
        page: Option<ListPage>,
    ) -> Option<HeldReply> {
        let Some(page) = page else {
            self.failed.push(listing);
            return None;
        };
        Some(listing.reply(cx, head, page))
    }

    /// Forwards each listing that failed to the next primary-capable shard. The primary's own comes last.
    pub fn tick(&mut self, cx: &mut Context, members: &Members) {
        for mut listing in std::mem::take(&mut self.failed) {
            let mut capable = Vec::from_iter(members.acting().map(|(at, _)| at));
            capable.retain(|at| cx.pool.layout.is_primary_capable(at.shard));
            capable.sort_by_key(|at| *at == cx.me());
            self.last_id += 1;
            let (id, after, limit) = (ListId::Listing(self.last_id), listing.after.clone(), listing.limit);
            cx.send_later(capable[listing.tries % capable.len()], ToReplica::List { id, after, limit });
            listing.tries += 1;
            self.forwarded.insert(self.last_id, (listing, cx.own.stored.log.head()));
        }
    }

    pub fn requests(&self) -> impl Iterator<Item = (RequestId, Duration)> {
        let forwarded = self.forwarded.values().map(|(listing, _)| listing);
        forwarded.chain(&self.failed).map(|listing| (listing.id, listing.arrived))
    }
}
