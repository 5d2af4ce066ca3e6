//! What the primary knows about the shards of its PG: which act, which are strays, and which objects each misses.

use std::collections::{BTreeMap, BTreeSet};

use spirula_osdmap::{Epoch, ObjectId, OsdId, PgShard};
use spirula_store::StoreError;

use crate::context::Context;
use crate::exec::{Source, Written};
use crate::log::{ChangedPart, DupOps, Log, Tail};
use crate::message::{Activation, History, Info, Start, ToReplica};
use crate::peering::{Plan, choose_acting_without, common_base};
use crate::shard::LastBackfill;
use crate::version::Version;

/// An acting shard, or a target of backfill or of asynchronous recovery.
pub(crate) struct Member {
    pub acting: bool,
    /// Whether it needed no backfill when the interval began. That is so of every acting shard, and of one that has
    /// left the acting set while it recovers.
    pub is_backfilled: bool,
    /// Its backfill cursor, as it will be once it has handled all the messages sent to it so far.
    pub last_backfill: LastBackfill,
    /// The objects up to the cursor that it lacks, each with the stamp of the copy that it has instead, or zero.
    pub missing: BTreeMap<ObjectId, Version>,
}

impl Member {
    pub fn has(&self, object: &ObjectId) -> bool {
        self.last_backfill.covers(object) && !self.missing.contains_key(object)
    }
}

/// A shard outside the interval. It may have objects that no member has.
struct Stray {
    /// The epoch in which its OSD booted. What it said is forgotten when that run ends.
    run: Epoch,
    info: Info,
}

pub(crate) struct Members {
    me: PgShard,
    all: BTreeMap<PgShard, Member>,
    strays: BTreeMap<PgShard, Stray>,
    /// For each object whose copy is between two steps, what has been written since the last. Only the writes that
    /// were queued by the end of a step run before the next, which bounds this.
    written: BTreeMap<ObjectId, Written>,
}

/// What a shard is told when it has no entry in common with the log, and so must be backfilled.
fn replaced_history(log: &Log, at: PgShard, capable: bool, info: &Info) -> History {
    // The shard must not undo entries that the PG has since committed, because it may have their last copy.
    let valid = info.chain.iter().copied().rfind(|version| log.tail.includes(*version)).unwrap_or_default();
    if capable {
        return History::Replaced { valid, tail: log.tail.clone(), dups: log.dups.clone() };
    }
    let version = log.tail.touched.get(&at.shard).copied().unwrap_or_default();
    History::Replaced { valid, tail: Tail { version, ..Tail::default() }, dups: DupOps::default() }
}

impl Members {
    /// Sends each member the history that it lacks. Each counts as having nothing until [`Self::handle_activated`].
    pub fn activate(cx: &mut Context, plan: &Plan) -> Result<Self, StoreError> {
        let is_alive = cx.env.map().osd(cx.env.osd).is_some_and(|me| me.up_thru >= cx.interval.first);
        assert!(
            is_alive || !cx.interval.reaches_min_size(),
            "a PG must not serve before up_thru is recorded"
        );
        let acting: BTreeSet<PgShard> = cx.interval.acting().collect();
        let mut members =
            Self { me: cx.me(), all: BTreeMap::new(), strays: BTreeMap::new(), written: BTreeMap::new() };
        let everyone: BTreeSet<PgShard> = cx.interval.everyone().collect();
        for (at, info) in &plan.infos {
            if !everyone.contains(at) {
                members.handle_stray_info(cx, *at, info.clone());
                continue;
            }
            let (log, capable) = (&plan.log, cx.pool.layout.is_primary_capable(at.shard));
            let (after, history) = match common_base(log, *at, info) {
                Some(base) => (base, History::Shared { base }),
                None => (Version::ZERO, replaced_history(log, *at, capable, info)),
            };
            let entries = log.after(after).filter(|entry| entry.touched.contains(at.shard));
            let activation = Activation {
                history,
                entries: entries.map(|entry| entry.for_shard(capable)).collect(),
                head: log.head(),
                committed_to: plan.committed_to,
                pg_started: plan.pg_started,
                start: match cx.interval.reaches_min_size() {
                    true => Start::Serving { acting: acting.contains(at) },
                    false => Start::Peered { started: plan.started },
                },
            };
            members.all.insert(
                *at,
                Member {
                    acting: acting.contains(at),
                    is_backfilled: false,
                    last_backfill: LastBackfill::UpTo(None),
                    missing: BTreeMap::new(),
                },
            );
            cx.send(*at, ToReplica::Activate(Box::new(activation)))?;
        }
        assert!(
            members.acting().count() >= cx.pool.layout.k(),
            "a PG must not activate with fewer than k shards"
        );
        Ok(members)
    }

    /// A member has stored the log, and says what it lacks.
    pub fn handle_activated(
        &mut self,
        at: PgShard,
        missing: Vec<(ObjectId, Version)>,
        last_backfill: LastBackfill,
    ) {
        if let Some(member) = self.all.get_mut(&at) {
            member.is_backfilled = member.acting || last_backfill == LastBackfill::Complete;
            (member.missing, member.last_backfill) = (missing.into_iter().collect(), last_backfill);
        }
    }

    pub fn handle_stray_info(&mut self, cx: &Context, at: PgShard, info: Info) {
        if let Some(run) = cx.env.run_of(at.osd).filter(|_| info.exists && !self.all.contains_key(&at)) {
            self.strays.insert(at, Stray { run, info });
        }
    }

    /// Forgets the strays whose OSDs went down or restarted, and returns them.
    pub fn drop_gone_strays(&mut self, cx: &Context) -> Vec<PgShard> {
        self.strays
            .extract_if(.., |at, stray| cx.env.run_of(at.osd) != Some(stray.run))
            .map(|(at, _)| at)
            .collect()
    }

    pub fn has_strays(&self) -> bool {
        !self.strays.is_empty()
    }

    pub fn take_strays(&mut self) -> Vec<PgShard> {
        std::mem::take(&mut self.strays).into_keys().collect()
    }

    pub fn is_reachable(&self, at: PgShard) -> bool {
        self.all.contains_key(&at) || self.strays.contains_key(&at)
    }

    /// The acting shards and the backfill targets.
    pub fn shards(&self) -> impl ExactSizeIterator<Item = PgShard> {
        self.all.keys().copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = (PgShard, &Member)> + Clone {
        self.all.iter().map(|(at, member)| (*at, member))
    }

    pub fn get(&self, at: PgShard) -> Option<&Member> {
        self.all.get(&at)
    }

    /// Whether a shard is a member whose copy of an object should be up to date.
    pub fn has(&self, at: PgShard, object: &ObjectId) -> bool {
        self.get(at).is_some_and(|member| member.has(object))
    }

    pub fn is_acting(&self, at: PgShard) -> bool {
        self.get(at).is_some_and(|member| member.acting)
    }

    pub fn is_recovering_outside(&self, at: PgShard) -> bool {
        self.get(at).is_some_and(|member| member.is_backfilled && !member.acting)
    }

    pub fn acting(&self) -> impl Iterator<Item = (PgShard, &Member)> + Clone {
        self.iter().filter(|(_, member)| member.acting)
    }

    pub fn targets(&self) -> impl Iterator<Item = (PgShard, &Member)> + Clone {
        self.iter().filter(|(_, member)| !member.acting)
    }

    /// A read needs the object on the primary. A write needs it on every acting shard, or it would be acknowledged
    /// with fewer copies than the acting set promises.
    pub fn must_rebuild_first(&self, object: &ObjectId, writes: bool) -> bool {
        self.acting().any(|(at, member)| (writes || at == self.me) && member.missing.contains_key(object))
    }

    /// The members that miss an object, with the stamp that each has instead. Acting shards come first.
    pub fn lacking(&self, object: &ObjectId) -> Vec<(PgShard, Version)> {
        let members = self.acting().chain(self.targets());
        members.filter_map(|(at, member)| Some((at, *member.missing.get(object)?))).collect()
    }

    /// Keeps what is written to an object from now on, until [`Self::take_written`].
    pub fn note_writes_to(&mut self, object: &ObjectId) {
        self.written.insert(object.clone(), Written::new());
    }

    pub fn note_write(&mut self, object: &ObjectId, version: Version, parts: &[ChangedPart]) {
        if let Some(written) = self.written.get_mut(object) {
            // A write that the primary's shard refused has left its version for this one.
            written.pop_if(|(refused, _)| *refused == version);
            written.push((version, parts.to_vec()));
        }
    }

    pub fn take_written(&mut self, object: &ObjectId) -> Option<Written> {
        self.written.remove(object)
    }

    /// `has` is the stamp of the copy that the member has instead. An object beyond a target's cursor is not
    /// recorded, because the backfill will come to it.
    pub fn mark_missing(&mut self, at: PgShard, object: &ObjectId, has: Version) {
        if let Some(member) = self.all.get_mut(&at).filter(|member| member.last_backfill.covers(object)) {
            member.missing.insert(object.clone(), has);
        }
    }

    pub fn mark_recovered(&mut self, at: PgShard, object: &ObjectId) {
        if let Some(member) = self.all.get_mut(&at) {
            member.missing.remove(object);
        }
    }

    pub fn set_last_backfill(&mut self, at: PgShard, last_backfill: LastBackfill) {
        let target = self.all.get_mut(&at).filter(|member| !member.acting);
        target.expect("only a backfill target is backfilled").last_backfill = last_backfill;
    }

    /// Every shard that may have a copy, in the order to try: the primary, acting shards, targets and then strays.
    pub fn sources(&self, object: &ObjectId) -> Vec<Source> {
        let source =
            |(at, member): (PgShard, &Member)| Source { at, stale: member.missing.get(object).copied() };
        let mut sources: Vec<Source> = self.acting().chain(self.targets()).map(source).collect();
        sources.sort_by_key(|source| source.at != self.me);
        sources.extend(self.strays.keys().map(|at| Source { at: *at, stale: None }));
        sources
    }

    /// A better acting set than the present one: with `backfilled` targets, with a stray in a hole, or without the
    /// shards that are `too_slow` to recover.
    pub fn better_acting(
        &self,
        cx: &Context,
        backfilled: Vec<PgShard>,
        too_slow: BTreeSet<PgShard>,
    ) -> Option<Vec<Option<OsdId>>> {
        if backfilled.is_empty() && self.strays.is_empty() && too_slow.is_empty() {
            return None;
        }
        let fits = |(at, stray): &(&PgShard, &Stray)| {
            stray.info.is_complete() && common_base(&cx.own.stored.log, **at, &stray.info).is_some()
        };
        let strays = self.strays.iter().filter(fits).map(|(at, _)| *at);
        let usable = self.acting().map(|(at, _)| at).chain(backfilled).chain(strays).collect();
        Some(choose_acting_without(cx.env.map(), cx.interval, &usable, too_slow))
            .filter(|want| *want != cx.interval.members.mapping.acting)
    }

    pub fn describe(&self) -> Vec<(PgShard, String)> {
        let members = self.all.iter().map(|(at, member)| {
            let role = match (member.acting, member.is_backfilled) {
                (true, _) => "is acting",
                (false, true) => "recovers outside the acting set",
                (false, false) => "is a backfill target",
            };
            (*at, format!("{role}, and misses {} objects that it knows of", member.missing.len()))
        });
        members.chain(self.strays.keys().map(|at| (*at, "is a stray".to_owned()))).collect()
    }
}
