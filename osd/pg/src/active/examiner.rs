//! Which objects are being examined, with what brief, and what follows from the results.

use std::collections::BTreeSet;

use spirula_ops::{Flaw, Inconsistency};
use spirula_osdmap::ObjectId;
use spirula_store::StoreError;

use super::members::Members;
use crate::context::Context;
use crate::driver::Scrub;
use crate::exec::{Brief, Examined, PushLimits};
use crate::message::ToReplica;
use crate::version::Version;

/// The most that is read of each shard at a time.
const MAX_PIECE: usize = 256 << 10;

#[derive(Default)]
pub(crate) struct Examiner {
    /// Objects that a shard failed to read. No write runs on one before it is mended.
    pub suspects: BTreeSet<ObjectId>,
    /// Objects whose scrub is queued or running.
    pub scrubbing: BTreeSet<ObjectId>,
    /// For the scrubber to take: each object that all shards had a say on, and what is still wrong with it.
    pub results: Vec<(ObjectId, Option<Inconsistency>)>,
    /// Whether damage was met outside a scrub. There is often more.
    pub is_alarmed: bool,
}

pub(crate) fn brief(cx: &Context, members: &Members, object: &ObjectId, scrub: Scrub) -> Brief {
    let (own, options) = (&cx.own.stored, &cx.env.options);
    let last_change =
        || own.log.after(Version::ZERO).rfind(|entry| entry.object == *object && entry.changes_object());
    let logged = own.missing.get(object).or_else(|| last_change().map(|entry| &entry.after));
    let may_rewrite = scrub.repair || options.scrub_auto_repair;
    Brief {
        members: members.all.keys().copied().collect(),
        holders: members.all.iter().filter(|(_, member)| member.has(object)).map(|(at, _)| *at).collect(),
        logged: logged.map(|summary| summary.version),
        deep: scrub.deep,
        may_rewrite,
        // Below `min_size` entries stay uncommitted, and a copy may be needed to undo them.
        may_condemn: may_rewrite && cx.interval.reaches_min_size(),
        distrust: scrub.distrust,
        limits: PushLimits { bytes: options.push_bytes.min(MAX_PIECE), keys: options.push_keys },
    }
}

impl Examiner {
    /// Makes condemned copies missing. Returns whether a copy is left that a write would fail on.
    pub fn conclude(
        &mut self,
        cx: &mut Context,
        members: &mut Members,
        object: &ObjectId,
        examined: Examined,
    ) -> Result<bool, StoreError> {
        let Examined { summary, mut flaws, disputes, unmended, are_condemned } = examined;
        let pg = cx.id().pg;
        let voters = members.acting().filter(|(at, _)| flaws.contains_key(at)).count();
        for (at, flaws) in flaws.iter_mut().filter(|(_, flaws)| !flaws.is_empty()) {
            cx.env.add("scrub_mismatch", flaws.iter().any(|flaw| *flaw != Flaw::ReadError).into());
            if unmended.contains(at) && !are_condemned {
                tracing::warn!(%pg, %object, shard = %at, ?flaws, "a copy is damaged, and stays so");
                continue;
            }
            tracing::warn!(%pg, %object, shard = %at, ?flaws, "repairing a damaged copy");
            flaws.clear();
            cx.send_later(*at, ToReplica::Repaired);
            cx.env.count(if unmended.contains(at) { "copy_condemned" } else { "copy_rewritten" });
            if unmended.contains(at) {
                members.mark_missing(*at, object);
                if *at == cx.me() {
                    cx.own.stored.discard(object, summary);
                    cx.own.stored.disk.flush()?;
                }
            }
        }
        let is_unreadable = flaws.values().any(|flaws| flaws.contains(&Flaw::ReadError));
        let is_flawed = flaws.values().any(|flaws| !flaws.is_empty());
        let is_stuck = is_flawed || disputes.contains(&Flaw::ObjectInfoInconsistency);
        if !is_stuck {
            self.suspects.remove(object);
        }
        if voters == cx.pool.layout.size() {
            if !disputes.is_empty() {
                cx.env.add("scrub_mismatch", (!is_unreadable).into());
                tracing::warn!(%pg, %object, ?disputes, "the shards disagree, and none is certainly wrong");
            }
            let is_wrong = is_flawed || !disputes.is_empty();
            let (version, shards) = (summary.version.counter, flaws.into_iter().collect());
            let finding = Inconsistency { object: object.clone(), version, disputes, shards };
            self.results.push((object.clone(), is_wrong.then_some(finding)));
        }
        Ok(is_stuck)
    }
}
