//! A client's unanswered requests.
//!
//! One rule keeps a client's writes to an object in order: whenever any request of a PG may have been lost,
//! *all* of that PG's unanswered requests are sent again, oldest first, before any newer one.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use spirula_ops::{
    Errno, Error, FirstSent, Notification, ObjectRequest, Reply, Request, RequestId, Target, Tid, ToClient,
};
use spirula_osdmap::{ClientId, Epoch, ObjectId, OsdId, OsdMap, PgId, PoolId, Timestamp};

use crate::placements::Placements;
use crate::window::{Cost, Limits, Window};

/// A request, before it has a number.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Submission {
    Object { pool: PoolId, request: ObjectRequest },
    List { pg: PgId, namespace: Option<Bytes>, after: Option<ObjectId>, limit: u32 },
}

#[derive(Debug, PartialEq, Eq)]
pub enum Effect<T> {
    /// [`Objecter::next_request`] has something for this OSD: open a stream if there is none. This is not
    /// repeated until those requests have been taken, or the stream has broken or been closed.
    Ready(OsdId),
    /// The OSD is down or has booted again. Drop its stream, and do not report that as a break.
    Close(OsdId),
    /// The end of a request, with the token that it was submitted with.
    Complete {
        tid: Tid,
        token: T,
        reply: Reply,
    },
    /// An OSD has seen this epoch, and the client has not.
    WantMap(Epoch),
    /// A followed PG has a new interval or stream, so its watches should ping at once.
    Interrupted(PgId),
    Notify(Notification),
    WatchLost {
        cookie: u64,
    },
}

#[derive(Debug)]
struct Pending<T> {
    pg: PgId,
    target: Target,
    cost: Cost,
    /// Where it was sent or is queued. `None` while the window holds it back, or its PG has no primary.
    osd: Option<OsdId>,
    first_sent: Option<FirstSent>,
    token: T,
}

/// `T` is whatever the driver needs to finish a request.
#[derive(Debug)]
pub struct Objecter<T> {
    client: ClientId,
    placements: Placements,
    window: Window,
    last_tid: Tid,
    last_stamp: Timestamp,
    pending: BTreeMap<Tid, Pending<T>>,
    /// For each OSD that has had a request since it booted, those that its stream has yet to take.
    unsent: BTreeMap<OsdId, BTreeSet<Tid>>,
    /// How many watches each PG has.
    followed: BTreeMap<PgId, usize>,
    effects: VecDeque<Effect<T>>,
}

impl<T> Objecter<T> {
    pub fn new(client: ClientId, map: Arc<OsdMap>, limits: Limits) -> Self {
        Self {
            client,
            placements: Placements::new(map),
            window: Window::new(limits),
            last_tid: Tid(0),
            last_stamp: Timestamp(0),
            pending: BTreeMap::new(),
            unsent: BTreeMap::new(),
            followed: BTreeMap::new(),
            effects: VecDeque::new(),
        }
    }

    pub fn map(&self) -> &Arc<OsdMap> {
        self.placements.map()
    }

    /// The requests that have not completed, oldest first.
    pub fn unanswered(&self) -> impl DoubleEndedIterator<Item = Tid> + ExactSizeIterator + use<'_, T> {
        self.pending.keys().copied()
    }

    /// False while requests wait for others to finish. Submitters should then wait too.
    pub fn has_room(&self) -> bool {
        self.window.has_room()
    }

    /// Call this until it returns `None`, after each call that takes `&mut self`.
    pub fn next_effect(&mut self) -> Option<Effect<T>> {
        self.effects.pop_front()
    }

    /// Submits a request, which fixes its place in the order. Each request completes exactly once, and one that exceeds
    /// a limit does so at once.
    pub fn submit(&mut self, submission: Submission, token: T) -> Tid {
        self.last_tid.0 += 1;
        let tid = self.last_tid;
        match self.locate(submission) {
            Ok((pg, target)) => {
                let cost = Cost::of(&target);
                self.pending.insert(tid, Pending { pg, target, cost, osd: None, first_sent: None, token });
                if self.window.enter(tid, cost) {
                    self.route(tid);
                }
            }
            Err(error) => self.effects.push_back(Effect::Complete { tid, token, reply: error.into() }),
        }
        tid
    }

    /// Completes a request with an error, unless it has completed. If it was sent, it may still be applied.
    pub fn cancel(&mut self, tid: Tid, error: Error) {
        self.complete(tid, error.into());
    }

    /// Takes the next request for an OSD. The driver must put it on that OSD's stream in the order taken,
    /// or else report that the stream broke.
    pub fn next_request(&mut self, osd: OsdId, now: Timestamp) -> Option<Request> {
        let tid = self.unsent.get_mut(&osd)?.pop_first()?;
        let lowest_unanswered = *self.pending.first_key_value()?.0;
        let epoch = self.map().epoch;
        // OSDs compare these stamps, so they must not follow a clock that is set back.
        self.last_stamp = now.max(Timestamp(self.last_stamp.0.saturating_add(1)));
        let pending = self.pending.get_mut(&tid).expect("only pending requests are queued");
        Some(Request {
            id: RequestId { client: self.client, tid },
            lowest_unanswered,
            epoch,
            is_resend: pending.first_sent.is_some(),
            first_sent: *pending.first_sent.get_or_insert(FirstSent { epoch, at: self.last_stamp }),
            pg: pending.pg,
            target: pending.target.clone(),
        })
    }

    pub fn has_requests_for(&self, osd: OsdId) -> bool {
        self.unsent.get(&osd).is_some_and(|unsent| !unsent.is_empty())
    }

    /// Handles a message from any OSD. A reply is valid whichever OSD or attempt it comes from.
    pub fn handle_message(&mut self, message: ToClient) {
        match message {
            ToClient::Reply { tid, reply } => self.complete(tid, reply),
            ToClient::Dropped { epoch, .. } if epoch > self.map().epoch => {
                self.effects.push_back(Effect::WantMap(epoch));
            }
            ToClient::Dropped { .. } => {}
            ToClient::Notify(notification) => self.effects.push_back(Effect::Notify(notification)),
            ToClient::WatchLost { cookie } => self.effects.push_back(Effect::WatchLost { cookie }),
        }
    }

    /// Everything that the OSD has not answered is queued again, for its next stream to take.
    pub fn stream_broke(&mut self, osd: OsdId) {
        let Some(unsent) = self.unsent.get_mut(&osd) else { return };
        unsent
            .extend(self.pending.iter().filter(|(_, pending)| pending.osd == Some(osd)).map(|(tid, _)| tid));
        if !unsent.is_empty() {
            self.effects.push_back(Effect::Ready(osd));
        }
        let served = self.followed.keys().filter(|pg| self.placements.primary(**pg) == Some(osd));
        self.effects.extend(served.copied().map(Effect::Interrupted));
    }

    /// Moves to a newer map, and ignores any other. Epochs may be skipped, at the cost of resending every request.
    pub fn handle_map(&mut self, map: Arc<OsdMap>) {
        let before = self.map().clone();
        if map.epoch <= before.epoch {
            return;
        }
        let run = |map: &OsdMap, osd| map.osd(osd).filter(|osd| osd.up).map(|osd| osd.up_from);
        let ended = self.unsent.extract_if(.., |osd, _| run(&before, *osd) != run(&map, *osd));
        self.effects.extend(ended.map(|(osd, _)| Effect::Close(osd)));

        let in_use = self.pending.values().map(|pending| pending.pg).chain(self.followed.keys().copied());
        let changed = self.placements.advance(map.clone(), in_use);
        let moved = self.pending.iter().filter(|(_, pending)| changed.contains(&pending.pg));
        let (kept, orphaned): (Vec<_>, Vec<_>) = moved
            .map(|(tid, pending)| (*tid, pending.pg.pool))
            .partition(|(_, pool)| map.pool(*pool).is_some());
        for (tid, _) in kept {
            if !self.window.holds_back(tid) {
                self.route(tid);
            }
        }
        for (tid, pool) in orphaned {
            self.cancel(tid, no_pool(pool));
        }
        let followed = changed.into_iter().filter(|pg| self.followed.contains_key(pg));
        self.effects.extend(followed.map(Effect::Interrupted));
    }

    /// Asks for [`Effect::Interrupted`], until as many calls of [`Self::unfollow`].
    pub fn follow(&mut self, pg: PgId) {
        *self.followed.entry(pg).or_default() += 1;
    }

    pub fn unfollow(&mut self, pg: PgId) {
        match self.followed.get_mut(&pg) {
            Some(count) if *count > 1 => *count -= 1,
            _ => _ = self.followed.remove(&pg),
        }
    }

    fn locate(&self, submission: Submission) -> Result<(PgId, Target), Error> {
        let pool_of = |id| self.map().pool(id).ok_or_else(|| no_pool(id));
        let (pg, target) = match submission {
            Submission::Object { pool, request } => {
                (pool_of(pool)?.pg_of(&request.object), Target::Object(request))
            }
            Submission::List { pg, .. } if pg.seed >= pool_of(pg.pool)?.pg_num => {
                return Err(Error::new(Errno::ENOENT, format!("there is no PG {pg}")));
            }
            Submission::List { pg, namespace, after, limit } => {
                (pg, Target::List { namespace, after, limit })
            }
        };
        target.check()?;
        Ok((pg, target))
    }

    /// Queues a request for its PG's primary.
    fn route(&mut self, tid: Tid) {
        let pending = self.pending.get_mut(&tid).expect("only pending requests are routed");
        let primary = self.placements.primary(pending.pg);
        let former = std::mem::replace(&mut pending.osd, primary);
        self.unqueue(tid, former);
        let Some(osd) = primary else { return };
        let unsent = self.unsent.entry(osd).or_default();
        if unsent.is_empty() {
            self.effects.push_back(Effect::Ready(osd));
        }
        unsent.insert(tid);
    }

    fn unqueue(&mut self, tid: Tid, osd: Option<OsdId>) {
        if let Some(unsent) = osd.and_then(|osd| self.unsent.get_mut(&osd)) {
            unsent.remove(&tid);
        }
    }

    fn complete(&mut self, tid: Tid, reply: Reply) {
        let Some(pending) = self.pending.remove(&tid) else { return };
        self.unqueue(tid, pending.osd);
        self.window.leave(tid, pending.cost);
        self.effects.push_back(Effect::Complete { tid, token: pending.token, reply });
        while let Some(next) = self.window.admit_next() {
            self.route(next);
        }
    }
}

fn no_pool(pool: PoolId) -> Error {
    Error::new(Errno::ENOENT, format!("pool {pool} does not exist; it may have been deleted"))
}
