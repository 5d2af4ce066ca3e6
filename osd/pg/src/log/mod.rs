//! A PG's recent history, as one shard holds it.

mod changed;
mod dups;

use std::collections::{BTreeMap, VecDeque};

use spirula_ops::{FirstSent, Request, RequestId, Tid, Usage};
use spirula_osdmap::{Epoch, ObjectId, Shard};

pub(crate) use changed::{Changed, ChangedPart, ObjectWrites};
pub(crate) use dups::{ClientReplies, DupOps, Recall};

use crate::format::{EncodedChanged, EncodedReply};
use crate::object_info::ObjectSummary;
use crate::version::{ShardSet, Version};

/// A log is trimmed to this many bytes, however few entries that leaves.
const MAX_BYTES: usize = 16 << 20;
const MAX_ERAS: usize = 16;

/// The request behind an entry, and the answer that a resend of it gets.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LoggedReply {
    pub id: RequestId,
    pub lowest_unanswered: Tid,
    pub first_sent: FirstSent,
    pub reply: EncodedReply,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Entry {
    pub version: Version,
    pub object: ObjectId,
    /// The shards whose logs should have this entry, including those that are down.
    pub touched: ShardSet,
    pub before: ObjectSummary,
    pub after: ObjectSummary,
    pub logged_reply: Option<LoggedReply>,
    /// If this is absent, as it is in release 1, anything in the object may have changed.
    pub changed: Option<EncodedChanged>,
}

impl Entry {
    /// A write that failed changes nothing. It is logged all the same, so that a resend gets the same answer.
    pub fn changes_object(&self) -> bool {
        self.before != self.after
    }

    /// The entry as a shard stores it. Only a shard that can become the primary answers resends and recovers
    /// others, so the rest get neither the reply nor what changed.
    pub fn for_shard(&self, primary_capable: bool) -> Self {
        Self {
            logged_reply: self.logged_reply.clone().filter(|_| primary_capable),
            changed: self.changed.clone().filter(|_| primary_capable),
            object: self.object.clone(),
            ..*self
        }
    }

    fn bytes(&self) -> usize {
        128 + self.object.as_bytes().len()
            + self.logged_reply.as_ref().map_or(0, |logged_reply| logged_reply.reply.len())
            + self.changed.as_ref().map_or(0, EncodedChanged::len)
    }
}

/// What is left of the entries that were trimmed.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Tail {
    pub version: Version,
    /// The last trimmed entry that touched each shard. A shard that has that entry lacks nothing up to the tail.
    pub touched: BTreeMap<Shard, Version>,
    /// The last trimmed counter of each of the last few intervals that had writes.
    pub eras: BTreeMap<Epoch, u64>,
    pub totals: Totals,
    /// The latest of the requests whose answers were dropped while their clients might still resend them.
    pub forgotten: FirstSent,
}

impl Tail {
    /// Counts a version, and the earlier ones of its interval, among the trimmed ones.
    pub fn include(&mut self, version: Version) {
        let last = self.eras.entry(version.epoch).or_default();
        *last = version.counter.max(*last);
        if self.eras.len() > MAX_ERAS {
            self.eras.pop_first();
        }
    }

    /// Whether a version is among the trimmed ones. One from before the oldest era is assumed to be, because nearly
    /// all writes are committed and few are undone.
    pub fn includes(&self, version: Version) -> bool {
        match self.eras.get(&version.epoch) {
            Some(last) => version.counter <= *last,
            None => self.eras.len() == MAX_ERAS && self.eras.keys().all(|era| *era > version.epoch),
        }
    }
}

/// A primary-capable shard's log has every entry. Any other shard's has only the entries that touch it and are not
/// yet committed. Versions rise strictly, from the tail to the head.
#[derive(Clone, Debug, Default)]
pub(crate) struct Log {
    pub tail: Tail,
    pub dups: DupOps,
    entries: VecDeque<Entry>,
    totals: Totals,
    bytes: usize,
}

/// The sum of the summaries of all objects in the PG.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Totals {
    pub usage: Usage,
    pub large_omaps: u64,
}

impl Totals {
    pub fn shift(&mut self, less: ObjectSummary, more: ObjectSummary) {
        let shift = |total: &mut u64, part: fn(ObjectSummary) -> u64| {
            *total = total.saturating_add(part(more)).saturating_sub(part(less))
        };
        shift(&mut self.usage.objects, |summary| summary.usage.objects);
        shift(&mut self.usage.clones, |summary| summary.usage.clones);
        shift(&mut self.usage.bytes, |summary| summary.usage.bytes);
        shift(&mut self.large_omaps, |summary| summary.large_omap.into());
    }
}

impl Log {
    pub fn new(tail: Tail, dups: DupOps) -> Self {
        Self { totals: tail.totals, tail, dups, entries: VecDeque::new(), bytes: 0 }
    }

    pub fn head(&self) -> Version {
        self.entries.back().map_or(self.tail.version, |entry| entry.version)
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn after(&self, version: Version) -> impl DoubleEndedIterator<Item = &Entry> {
        self.entries.range(self.count_up_to(version)..)
    }

    /// The last entry at or before a version, or the tail.
    pub fn last_up_to(&self, version: Version) -> Version {
        self.count_up_to(version).checked_sub(1).map_or(self.tail.version, |at| self.entries[at].version)
    }

    fn count_up_to(&self, version: Version) -> usize {
        self.entries.partition_point(|entry| entry.version <= version)
    }

    /// The versions that touch a shard, newest first, and then the last trimmed one that did.
    pub fn versions_touching(&self, shard: Shard) -> impl Iterator<Item = Version> {
        let entries = self.entries.iter().rev().filter(move |entry| entry.touched.contains(shard));
        entries.map(|entry| entry.version).chain([self.tail.touched.get(&shard).copied().unwrap_or_default()])
    }

    /// # Panics
    /// Unless the entry is later than the head. Check that first for an entry from the store or from a peer.
    pub fn push(&mut self, entry: Entry) {
        assert!(entry.version > self.head(), "{:?} is logged after {:?}", entry.version, self.head());
        self.totals.shift(entry.before, entry.after);
        self.bytes += entry.bytes();
        self.entries.push_back(entry);
    }

    /// Takes off the newest entry, if it is after `version`.
    pub fn pop_after(&mut self, version: Version) -> Option<Entry> {
        let entry = self.entries.pop_back_if(|entry| entry.version > version)?;
        self.totals.shift(entry.after, entry.before);
        self.bytes -= entry.bytes();
        Some(entry)
    }

    /// Folds the oldest entry into the tail, if it is at or before `version`. The caller must keep its reply for
    /// resends.
    pub fn trim_one(&mut self, version: Version) -> Option<Entry> {
        let entry = self.entries.pop_front_if(|entry| entry.version <= version)?;
        self.tail.version = entry.version;
        self.tail.include(entry.version);
        self.tail.touched.extend(entry.touched.iter().map(|shard| (shard, entry.version)));
        self.tail.totals.shift(entry.before, entry.after);
        self.bytes -= entry.bytes();
        Some(entry)
    }

    /// Where to trim so that `keep` entries are left. The log may first grow an eighth longer, so that entries are
    /// trimmed in batches.
    pub fn trim_point(&self, keep: usize) -> Version {
        let excess = match self.len() {
            len if self.bytes > MAX_BYTES => len.saturating_sub(keep).max(len.div_ceil(8)),
            len if len > keep + keep / 8 => len - keep,
            _ => return self.tail.version,
        };
        self.entries[excess - 1].version
    }

    /// What became of the earlier attempts of a resent write.
    pub fn recall(&self, request: &Request) -> Recall {
        let mut answered = false;
        for entry in self.entries.iter().rev() {
            match &entry.logged_reply {
                Some(logged_reply) if logged_reply.id == request.id => {
                    return Recall::Applied(entry.version, logged_reply.reply.clone());
                }
                Some(logged_reply) if logged_reply.id.client == request.id.client => {
                    answered |= request.id.tid < logged_reply.lowest_unanswered;
                }
                _ => {}
            }
        }
        if answered { Recall::Unknown } else { self.dups.recall(request, self.tail.forgotten) }
    }
}
