//! Entries on their way to being durable on every shard that they touch.

use std::collections::{BTreeMap, VecDeque};

use spirula_osdmap::{Epoch, ObjectId, PgShard};
use spirula_store::StoreError;

use super::members::Members;
use crate::change::ShardChange;
use crate::context::Context;
use crate::log::Entry;
use crate::message::{Progress, ToReplica, Write};
use crate::version::{ShardSet, Version};

struct Cursor {
    sent: Version,
    durable: Version,
    /// What it was last told.
    progress: Progress,
}

pub(crate) struct Pipeline {
    in_flight: VecDeque<(Version, ObjectId, ShardSet)>,
    cursors: BTreeMap<PgShard, Cursor>,
    committed_to: Version,
    /// Whether a write went out since the last tick, and so took the news of commits along.
    busy: bool,
}

impl Pipeline {
    /// Every member has stored the log, so all of it is committed.
    pub fn start(cx: &mut Context, members: &Members) -> Result<Self, StoreError> {
        let log = &cx.own.stored.log;
        let progress = Progress { committed_to: log.head(), ..Progress::default() };
        let cursor = |at: &PgShard| {
            let last = log.chain(at.shard).next().unwrap_or_default();
            (*at, Cursor { sent: last, durable: last, progress })
        };
        let cursors = members.all.keys().map(cursor).collect();
        for at in members.all.keys() {
            cx.send(*at, ToReplica::Start(progress))?;
        }
        Ok(Self { in_flight: VecDeque::new(), cursors, committed_to: progress.committed_to, busy: false })
    }

    pub fn committed_to(&self) -> Version {
        self.committed_to
    }

    pub fn len(&self) -> usize {
        self.in_flight.len()
    }

    /// The entry that must commit before anything about an object is shown.
    pub fn last_on(&self, object: &ObjectId) -> Version {
        self.in_flight
            .iter()
            .rev()
            .find(|(_, held, _)| held == object)
            .map_or(Version::ZERO, |(version, ..)| *version)
    }

    fn progress(&self, cx: &Context, clean: bool) -> Progress {
        let options = &cx.env.options;
        let keep = if clean { options.min_log_entries } else { options.max_log_entries };
        let trim_to = cx.own.stored.log.trim_point(keep).min(self.committed_to);
        Progress {
            committed_to: self.committed_to,
            trim_to,
            clean: if clean { cx.interval.first } else { Epoch(0) },
        }
    }

    /// A member that lacks the object gets the entry bare, and goes on lacking it. The primary's own shard goes
    /// first, so that nothing has been logged or sent if it fails with [`StoreError::Skipped`].
    pub fn submit(
        &mut self,
        cx: &mut Context,
        members: &mut Members,
        clean: bool,
        entry: Entry,
        change_for: impl Fn(PgShard) -> Option<ShardChange>,
    ) -> Result<(), StoreError> {
        let progress = self.progress(cx, clean);
        self.busy = true;
        let me = cx.me();
        let others = self.cursors.keys().copied().filter(|at| *at != me && entry.touched.contains(at.shard));
        for at in &Vec::from_iter([me].into_iter().chain(others)) {
            let Some(cursor) = self.cursors.get_mut(at) else { continue };
            let change = members.all[at].has(&entry.object).then(|| change_for(*at)).flatten();
            if change.is_none() && entry.changes_object() {
                members.mark_missing(*at, &entry.object);
            }
            let (entry, version) =
                (entry.for_shard(cx.pool.layout.is_primary_capable(at.shard)), entry.version);
            cx.send(
                *at,
                ToReplica::Write(Box::new(Write { entry, previous: cursor.sent, change, progress })),
            )?;
            (cursor.sent, cursor.progress) = (version, progress);
        }
        self.in_flight.push_back((entry.version, entry.object, entry.touched));
        Ok(())
    }

    pub fn written(&mut self, from: PgShard, version: Version) {
        if let Some(cursor) = self.cursors.get_mut(&from) {
            cursor.durable = cursor.durable.max(version.min(cursor.sent));
        }
        while let Some((version, ..)) = self.in_flight.pop_front_if(|(version, _, touched)| {
            self.cursors.iter().all(|(at, cursor)| !touched.contains(at.shard) || cursor.durable >= *version)
        }) {
            self.committed_to = version;
        }
    }

    /// Tells members of the commits that no later write has told them of.
    pub fn tick(&mut self, cx: &mut Context, clean: bool) -> Result<(), StoreError> {
        let (progress, busy) = (self.progress(cx, clean), std::mem::take(&mut self.busy));
        for (at, cursor) in &mut self.cursors {
            let capable = cx.pool.layout.is_primary_capable(at.shard);
            let behind = cursor.progress.committed_to < cursor.sent.min(progress.committed_to);
            let news = progress.clean > cursor.progress.clean
                || capable && progress.trim_to > cursor.progress.trim_to;
            // Every write goes to the primary-capable shards.
            if (behind || news) && !(busy && capable) {
                cursor.progress = progress;
                cx.send(*at, ToReplica::Commit(progress))?;
            }
        }
        Ok(())
    }

    /// Tells members of commits now, and not with the next write or tick. A salvage may undo a write that no
    /// shard knows to be committed, so a PG that is short of shards sends this along with its answers.
    pub fn announce_commits(&mut self, cx: &mut Context) {
        let committed_to = self.committed_to;
        for (at, cursor) in &mut self.cursors {
            if cursor.progress.committed_to < cursor.sent.min(committed_to) {
                cursor.progress.committed_to = committed_to;
                cx.send_later(*at, ToReplica::Commit(cursor.progress));
            }
        }
    }

    /// The members that the oldest entry waits for.
    pub fn waiting_for(&self) -> impl Iterator<Item = PgShard> {
        self.cursors.iter().filter(|(_, cursor)| cursor.durable < cursor.sent).map(|(at, _)| *at)
    }
}
