//! Makes a new history for a PG that has lost too many of the shards which had the latest one.
//!
//! Every shard lists what it knows and holds, a page at a time, and the newest version of each object is
//! kept. Each shard then swaps its log for an empty one and the list of what it misses, and peering goes on
//! as usual. The list keeps all that the old logs said of each object, so a salvage that is cut short can be run again.

use std::collections::{BTreeMap, BTreeSet};

use spirula_osdmap::{Epoch, ObjectId, PgShard};

use super::Infos;
use super::versions::{Choice, Versions};
use crate::code;
use crate::context::Context;
use crate::holding::{Holding, Holdings, NewHistory, ObjectAt, Shortfall};
use crate::log::{DupOps, Log, Tail, Totals};
use crate::message::{Info, ToReplica};
use crate::object_info::ObjectSummary;
use crate::version::Version;

pub(super) struct Salvage {
    /// The version at which the new history begins. Pages carry it, so that those of an earlier salvage are ignored.
    version: Version,
    /// Whether objects that cannot be read are deleted. Otherwise they are unfound.
    is_forced: bool,
    infos: Infos,
    restored: Vec<PgShard>,
    waiting_for: BTreeSet<PgShard>,
    /// Absent once the new history has been sent.
    listing: Option<Listing>,
}

#[derive(Default)]
struct Listing {
    after: Option<ObjectId>,
    pages: BTreeMap<PgShard, Holdings>,
    /// Shards whose stores failed to list a page. They are asked again at each tick.
    failed: BTreeSet<PgShard>,
    /// The latest log, which has the answers that resent writes must get, and how far it is committed.
    log: Log,
    committed_to: Version,
    last_written: Epoch,
    /// For each object that the log has an uncommitted entry of, the last entry that is kept.
    kept: BTreeMap<ObjectId, Version>,
    /// The last counter of each interval that a kept version is from.
    eras: Tail,
    totals: Totals,
    missing: BTreeMap<PgShard, Vec<Shortfall>>,
}

/// The shards that take part, and what they said.
pub(super) struct Participants {
    pub infos: Infos,
    pub restored: Vec<PgShard>,
    /// The latest log, and how far it is committed.
    pub log: (Log, Version),
    /// The last epoch in which the PG may have taken a write.
    pub last_written: Epoch,
}

impl Salvage {
    pub fn start(cx: &mut Context, version: Version, is_forced: bool, participants: Participants) -> Self {
        let Participants { infos, restored, log: (log, committed_to), last_written } = participants;
        let shards = Vec::from_iter(infos.keys().map(ToString::to_string)).join(", ");
        tracing::warn!(pg = %cx.id().pg, shards, is_forced, "too few shards have the latest history; salvaging");
        cx.env.count(if is_forced { "salvage_forced" } else { "salvage" });
        let kept = log.after(committed_to).map(|entry| (entry.object.clone(), Version::ZERO)).collect();
        let listing = Some(Listing { log, committed_to, last_written, kept, ..Listing::default() });
        let waiting_for = infos.keys().copied().collect();
        let salvage = Self { version, is_forced, infos, restored, waiting_for, listing };
        salvage.ask(cx, &salvage.waiting_for);
        salvage
    }

    pub fn waiting_for(&self) -> &BTreeSet<PgShard> {
        &self.waiting_for
    }

    pub fn unlistable(&self) -> BTreeSet<PgShard> {
        self.listing.as_ref().map(|listing| listing.failed.clone()).unwrap_or_default()
    }

    /// Returns whether the salvage still has something to wait for, given the shards that are up now. While it lists,
    /// a shard that comes or goes ends it, since the pages so far would be incomplete. Peering then starts another.
    pub fn goes_on(&mut self, infos: &Infos) -> bool {
        if self.listing.is_some() {
            let is_new = |(at, info): (&PgShard, &Info)| info.exists && !self.infos.contains_key(at);
            return self.infos.keys().all(|at| infos.contains_key(at)) && !infos.iter().any(is_new);
        }
        self.waiting_for.retain(|at| infos.get(at).is_some_and(|info| info.head() != self.version));
        !self.waiting_for.is_empty()
    }

    pub fn ask_again(&self, cx: &mut Context) {
        self.ask(cx, &self.unlistable());
    }

    fn ask(&self, cx: &mut Context, shards: &BTreeSet<PgShard>) {
        let Some(Listing { after, .. }) = &self.listing else { return };
        for at in shards {
            let limit = cx.env.options.scan_objects;
            cx.send_later(
                *at,
                ToReplica::ListHoldings { salvage: self.version, after: after.clone(), limit },
            );
        }
    }

    pub fn take_page(
        &mut self,
        cx: &mut Context,
        from: PgShard,
        (salvage, after): (Version, Option<ObjectId>),
        page: Option<Holdings>,
    ) {
        let is_due = |it: &&mut Listing| {
            salvage == self.version && after == it.after && self.waiting_for.contains(&from)
        };
        let Some(listing) = self.listing.as_mut().filter(is_due) else { return };
        let Some(page) = page else {
            listing.failed.insert(from);
            return;
        };
        listing.failed.remove(&from);
        listing.pages.insert(from, page);
        self.waiting_for.remove(&from);
        if let Some(listing) = self.listing.take_if(|_| self.waiting_for.is_empty()) {
            self.waiting_for = self.infos.keys().copied().collect();
            self.merge_pages(cx, listing);
        }
    }

    fn merge_pages(&mut self, cx: &mut Context, mut listing: Listing) {
        let end = listing.pages.values().filter_map(|page| page.end.clone()).min();
        let mut objects: BTreeMap<ObjectId, BTreeMap<PgShard, Holding>> = BTreeMap::new();
        for (at, page) in std::mem::take(&mut listing.pages) {
            for (object, holding) in page.objects {
                if end.as_ref().is_none_or(|end| object <= *end) {
                    objects.entry(object).or_default().insert(at, holding);
                }
            }
        }
        for (object, holdings) in &objects {
            let (infos, restored) = (&self.infos, &self.restored[..]);
            let versions = Versions { layout: cx.pool.layout, object, infos, restored, holdings };
            let ObjectAt { as_of, summary } = self.choose(cx, &versions);
            listing.kept.entry(object.clone()).and_modify(|kept| *kept = as_of);
            listing.eras.include(as_of);
            listing.totals.shift(ObjectSummary::default(), summary);
            for at in self.infos.keys() {
                listing.missing.entry(*at).or_default().extend(versions.shortfall(*at, summary));
            }
        }
        if end.is_none() {
            return self.send_history(cx, listing);
        }
        self.listing = Some(Listing { after: end, ..listing });
        self.ask(cx, &self.waiting_for);
    }

    fn choose(&self, cx: &mut Context, versions: &Versions) -> ObjectAt {
        let (pg, object) = (cx.id().pg, versions.object);
        let Choice { kept, undoes_write } = versions.choose();
        if undoes_write {
            cx.env.count("salvage_undid_write");
            tracing::warn!(%pg, %object, "undoing a last write that too few shards have; it may have been acknowledged");
        }
        if versions.is_readable(kept.summary) {
            return kept;
        }
        if self.is_forced {
            cx.env.count("salvage_deleted");
            tracing::warn!(%pg, %object, "deleting an object of which too few shards are left");
            return ObjectAt { summary: ObjectSummary::default(), ..kept };
        }
        cx.env.count("salvage_unfound");
        tracing::warn!(%pg, %object, "too few shards of an object are left, so it is unfound");
        kept
    }

    fn send_history(&self, cx: &mut Context, listing: Listing) {
        let Listing { mut log, committed_to, last_written, kept, eras, totals, mut missing, .. } = listing;
        let versions =
            Vec::from_iter(eras.eras.into_iter().map(|(epoch, counter)| Version { epoch, counter }));
        if versions.last().is_some_and(|newest| *newest > log.head()) {
            // The answers to the later writes are lost, so a resend of one must not run again.
            let forgotten = &mut log.tail.forgotten;
            (forgotten.epoch, forgotten.at) =
                (forgotten.epoch.max(last_written), forgotten.at.max(cx.env.now.wall));
        }
        // A write that is not kept must run again when it is resent, so its answer goes.
        let mut logged_replies = Vec::new();
        while let Some(entry) = log.trim_one(self.version) {
            if entry.version <= committed_to || kept.get(&entry.object) >= Some(&entry.version) {
                logged_replies.extend(entry.logged_reply.map(|logged_reply| (entry.version, logged_reply)));
            }
        }
        log.dups.absorb(logged_replies, &cx.env.options, &mut log.tail.forgotten);
        let touched = code::shards(cx.pool.layout).map(|shard| (shard, self.version)).collect();
        let mut tail = Tail { version: self.version, touched, totals, ..log.tail };
        versions.into_iter().chain([self.version]).for_each(|version| tail.include(version));
        for at in self.infos.keys() {
            let is_capable = cx.pool.layout.is_primary_capable(at.shard);
            let dups = if is_capable { log.dups.clone() } else { DupOps::default() };
            let missing = missing.remove(at).unwrap_or_default();
            cx.send_later(
                *at,
                ToReplica::TakeHistory(Box::new(NewHistory { tail: tail.clone(), dups, missing })),
            );
        }
    }
}
