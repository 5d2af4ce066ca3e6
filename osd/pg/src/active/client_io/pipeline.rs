//! Sends log entries to the shards that they touch, and commits each once all of those have synced it.

use std::collections::{BTreeMap, VecDeque};

use spirula_osdmap::{Epoch, ObjectId, PgShard};
use spirula_store::StoreError;

use crate::active::members::Members;
use crate::change::ShardChange;
use crate::code;
use crate::context::Context;
use crate::gauge::Held;
use crate::log::Entry;
use crate::message::{Progress, ToReplica, Write};
use crate::version::{ShardSet, Version};

/// An entry that has been sent, and is not committed yet.
struct InFlight {
    version: Version,
    object: ObjectId,
    touched: ShardSet,
    /// Counts the write against the OSDs that are short of space, until it commits and this is dropped.
    _space: Option<Held>,
}

/// How far one member has come.
struct Peer {
    sent: Version,
    durable: Version,
    /// What it was last told about commits and trimming.
    told: Progress,
}

impl Peer {
    /// Whether it has an entry that is committed, and has not been told so.
    fn lacks_commit(&self, committed_to: Version) -> bool {
        self.told.committed_to < self.sent.min(committed_to)
    }
}

pub(super) struct Pipeline {
    /// Oldest first.
    in_flight: VecDeque<InFlight>,
    /// Every member, backfill targets and the primary's own shard included.
    peers: BTreeMap<PgShard, Peer>,
    committed_to: Version,
    is_clean: bool,
    /// Whether a write went out since the last tick. Each carries the news of commits, which saves a message.
    wrote_since_tick: bool,
}

impl Pipeline {
    /// Every member has stored the log, so all of it is committed.
    pub fn start(cx: &mut Context, members: &Members) -> Result<Self, StoreError> {
        let log = &cx.own.stored.log;
        let committed_to = log.head();
        let told = Progress { committed_to, ..Progress::default() };
        let peer = |at: PgShard| {
            let last = log.versions_touching(at.shard).next().unwrap_or_default();
            (at, Peer { sent: last, durable: last, told })
        };
        let peers = members.shards().map(peer).collect();
        for at in members.shards() {
            cx.send(at, ToReplica::Start(told))?;
        }
        Ok(Self { in_flight: VecDeque::new(), peers, committed_to, is_clean: false, wrote_since_tick: false })
    }

    pub fn committed_to(&self) -> Version {
        self.committed_to
    }

    pub fn len(&self) -> usize {
        self.in_flight.len()
    }

    pub fn set_clean(&mut self, is_clean: bool) {
        self.is_clean = is_clean;
    }

    /// The entry that must commit before anything about an object is shown, or zero if there is none.
    pub fn last_on(&self, object: &ObjectId) -> Version {
        self.in_flight
            .iter()
            .rfind(|entry| entry.object == *object)
            .map_or(Version::ZERO, |entry| entry.version)
    }

    /// Whether an entry of this version would follow all the others. The log's head comes from a disk or a peer, and
    /// if it is damaged, the next version may not rise above it.
    pub fn can_submit(&self, version: Version) -> bool {
        version.follows(self.in_flight.back().map_or(self.committed_to, |entry| entry.version))
    }

    /// What members are to be told now. The log is never trimmed past the commit, since undoing needs its entries.
    fn progress(&self, cx: &Context) -> Progress {
        let options = &cx.env.options;
        let keep = if self.is_clean { options.min_log_entries } else { options.max_log_entries };
        Progress {
            committed_to: self.committed_to,
            trim_to: cx.own.stored.log.trim_point(keep).min(self.committed_to),
            clean: if self.is_clean { cx.interval.first } else { Epoch(0) },
        }
    }

    /// Sends an entry to each member that it touches. `bytes` is the space that the write takes on a shard.
    ///
    /// A member that lacks the object gets the entry without its change, and goes on lacking the object. The
    /// primary's own shard goes first, so that nothing has been logged or sent if it fails with
    /// [`StoreError::Skipped`].
    pub fn submit(
        &mut self,
        cx: &mut Context,
        members: &mut Members,
        entry: Entry,
        bytes: Option<u64>,
        change_for: impl Fn(PgShard) -> Option<ShardChange>,
    ) -> Result<(), StoreError> {
        let (layout, me, version, progress) = (cx.pool.layout, cx.me(), entry.version, self.progress(cx));
        assert!(self.can_submit(version), "versions must rise");
        assert!(
            code::shards(layout)
                .all(|shard| entry.touched.contains(shard) || !layout.is_primary_capable(shard)),
            "peering relies on every primary-capable shard having every entry"
        );
        self.wrote_since_tick = true;
        let others = self.peers.keys().copied().filter(|at| *at != me && entry.touched.contains(at.shard));
        for at in Vec::from_iter([me].into_iter().chain(others)) {
            let peer = self.peers.get_mut(&at).expect("the primary is one of the members");
            let has_object = members.has(at, &entry.object);
            let change = has_object.then(|| change_for(at)).flatten();
            if has_object && change.is_none() && entry.changes_object() {
                members.mark_missing(at, &entry.object, Version::ZERO);
            }
            let entry = entry.for_shard(layout.is_primary_capable(at.shard));
            cx.send(at, ToReplica::Write(Box::new(Write { entry, previous: peer.sent, change, progress })))?;
            (peer.sent, peer.told) = (version, progress);
        }
        let _space = bytes.and_then(|bytes| cx.env.known_space.begin_write(bytes));
        self.in_flight.push_back(InFlight { version, object: entry.object, touched: entry.touched, _space });
        Ok(())
    }

    /// Commits, in order, each entry that is now durable on every member that it touches.
    pub fn handle_written(&mut self, from: PgShard, version: Version) {
        if let Some(peer) = self.peers.get_mut(&from) {
            // A faulty peer must not commit an entry that it has not been sent.
            peer.durable = peer.durable.max(version.min(peer.sent));
        }
        let is_durable = |entry: &mut InFlight| {
            self.peers
                .iter()
                .all(|(at, peer)| !entry.touched.contains(at.shard) || peer.durable >= entry.version)
        };
        while let Some(entry) = self.in_flight.pop_front_if(is_durable) {
            assert!(entry.version > self.committed_to, "entries must commit in order");
            self.committed_to = entry.version;
        }
    }

    /// Tells members of the commits and trims that no later write has told them of.
    pub fn tick(&mut self, cx: &mut Context) -> Result<(), StoreError> {
        let (progress, wrote) = (self.progress(cx), std::mem::take(&mut self.wrote_since_tick));
        for (at, peer) in &mut self.peers {
            let capable = cx.pool.layout.is_primary_capable(at.shard);
            let has_news = peer.lacks_commit(progress.committed_to)
                || progress.clean > peer.told.clean
                || capable && progress.trim_to > peer.told.trim_to;
            // Every write goes to the primary-capable shards, so in a busy PG the next one will tell them.
            if has_news && !(wrote && capable) {
                peer.told = progress;
                cx.send(*at, ToReplica::Commit(progress))?;
            }
        }
        Ok(())
    }

    /// Tells members of commits now, and not with the next write or tick. A salvage may undo a write that no
    /// shard knows to be committed, so a PG that is short of shards sends this along with its replies.
    pub fn announce_commits(&mut self, cx: &mut Context) {
        for (at, peer) in self.peers.iter_mut().filter(|(_, peer)| peer.lacks_commit(self.committed_to)) {
            peer.told.committed_to = self.committed_to;
            cx.send_later(*at, ToReplica::Commit(peer.told));
        }
    }

    /// The members that have not synced all that they were sent.
    pub fn waiting_for(&self) -> impl Iterator<Item = PgShard> {
        self.peers.iter().filter(|(_, peer)| peer.durable < peer.sent).map(|(at, _)| *at)
    }
}
