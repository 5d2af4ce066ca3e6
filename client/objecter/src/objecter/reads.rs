//! When the objecter sends a read to the shards, and when it takes the read back and asks the primary.
//!
//! A read goes to the shards at most once. So a shard's answer is never mistaken for that of another attempt.

use std::time::Duration;

use spirula_ops::{ShardAnswer, Target, Tid};
use spirula_osdmap::{OsdId, Release, Shard};

use super::{Effect, Objecter, Place};
use crate::order::ObjectKey;
use crate::shard_read::{Read, Verdict, plain_range};

/// How long after [`Effect::WantTick`] the tick is due.
pub const TICK: Duration = Duration::from_millis(250);

impl<T> Objecter<T> {
    /// Gives up on the shards that are overdue, and ends the pauses of those that were avoided.
    pub fn tick(&mut self) {
        self.is_tick_due = false;
        self.health.tick();
        // The primary is waited for, since the usual way leads there too.
        let overdue = self.reads_at_shards().filter_map(|(tid, read, asked)| {
            let is_overdue = |osd: &OsdId| *osd != read.primary() && self.health.is_overdue(*osd, asked);
            Some((tid, read.awaited().find(is_overdue)?))
        });
        for (tid, osd) in Vec::from_iter(overdue) {
            self.health.unreachable(osd);
            self.take_back(tid, "shard_read_overdue");
        }
        if self.order.reads().len() > 0 || self.health.needs_ticks() {
            self.want_tick();
        }
    }

    /// Queues a request that has just been admitted for its shards. Returns false if it must go to the primary.
    pub(super) fn ask_shards(&mut self, tid: Tid) -> bool {
        let Some((object, read)) = self.plan(tid) else { return false };
        read.osds().for_each(|osd| self.queue(tid, osd));
        self.order.begin_read(object, tid);
        self.pending.get_mut(&tid).expect("only pending requests are admitted").place =
            Place::Shards { read, asked: self.health.now() };
        self.want_tick();
        true
    }

    fn plan(&mut self, tid: Tid) -> Option<(ObjectKey, Read)> {
        let pending = self.pending.get(&tid)?;
        let Target::Object(request) = &pending.target else { return None };
        let (range, pg) = (plain_range(request)?, pending.pg);
        let is_balanced = request.balance_reads && request.at_snap.is_none();
        let is_large = range.end - range.start >= self.min_shard_read;
        if !(is_balanced || is_large) || !self.placements.map().requires(Release::V2) {
            return None;
        }
        let object = ObjectKey::of(pg.pool, request);
        if self.order.is_being_written(pg.pool, request) {
            self.count("shard_read_behind_write");
            return None;
        }
        // A client reads an object from the same copy each time, which keeps it in one OSD's cache.
        let choice = self.client.0.wrapping_add(request.object.hash().into());
        let members = self.placements.membership(pg)?;
        let leased = is_balanced.then(|| Read::leased(members, range.clone(), choice)).flatten();
        let read = leased.or_else(|| is_large.then(|| Read::across(members, range))?)?;
        if read.osds().any(|osd| self.health.avoids(osd, pg)) {
            self.count("shard_read_avoided");
            return None;
        }
        Some((object, read))
    }

    pub(super) fn handle_part(&mut self, tid: Tid, shard: Shard, answer: ShardAnswer) {
        let Some(pending) = self.pending.get_mut(&tid) else { return };
        let Place::Shards { read, .. } = &mut pending.place else { return };
        let Some(from) = read.osd_of(shard) else { return };
        self.health.heard_from(from);
        let (pg, verdict) = (pending.pg, read.handle_answer(shard, answer));
        if matches!(verdict, Verdict::Replied(_) | Verdict::Gathered(_)) {
            read.osds().for_each(|osd| self.health.served(osd, pg));
        }
        match verdict {
            Verdict::Wait => {}
            Verdict::Replied(reply) => {
                self.count("shard_read_leased");
                self.finish(tid, |token| Effect::Complete { tid, token, reply });
            }
            Verdict::Gathered(read) => {
                self.count("shard_read_across");
                self.finish(tid, |token| Effect::Gathered { tid, token, read });
            }
            Verdict::Failed(osd) => {
                self.health.refused(osd, pg);
                self.take_back(tid, "shard_read_failed");
            }
        }
    }

    /// Takes back the reads that wait for an OSD whose stream broke.
    pub(super) fn take_back_from(&mut self, osd: OsdId) {
        let waiting = self.reads_at_shards().filter(|(_, read, _)| read.awaited().any(|it| it == osd));
        for tid in Vec::from_iter(waiting.map(|(tid, ..)| tid)) {
            self.health.unreachable(osd);
            self.take_back(tid, "shard_read_stream_broke");
        }
    }

    /// Sends a read to the primary in the usual way, if it is with its shards. Their answers are ignored from now on.
    pub(super) fn take_back(&mut self, tid: Tid, why: &'static str) {
        if self.pending.get(&tid).is_some_and(|pending| matches!(pending.place, Place::Shards { .. })) {
            self.count(why);
            self.route(tid);
        }
    }

    fn reads_at_shards(&self) -> impl Iterator<Item = (Tid, &Read, u64)> {
        self.order.reads().filter_map(|tid| match &self.pending.get(&tid)?.place {
            Place::Shards { read, asked } => Some((tid, read, *asked)),
            Place::Nowhere | Place::Primary(_) => None,
        })
    }

    fn want_tick(&mut self) {
        if !std::mem::replace(&mut self.is_tick_due, true) {
            self.effects.push_back(Effect::WantTick);
        }
    }

    fn count(&mut self, path: &'static str) {
        *self.counters.entry(path).or_default() += 1;
    }
}
