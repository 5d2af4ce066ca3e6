//! A client's unanswered requests.
//!
//! One rule keeps a client's writes to an object in order: whenever any request of a PG may have been lost,
//! *all* of that PG's unanswered requests are sent again, oldest first, before any newer one.
//!
//! A plain read may go to the object's shards and not to its primary. `reads.rs` has those rules.

mod reads;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use spirula_ops::{
    Errno, Error, FirstSent, Notification, ObjectRequest, Reply, Request, RequestId, Target, Tid, ToClient,
};
use spirula_osdmap::{ClientId, Epoch, ObjectId, OsdId, OsdMap, PgId, PoolId, Timestamp};

pub use self::reads::TICK;
use crate::gathered::Gathered;
use crate::health::Health;
use crate::order::{ObjectKey, Order, may_write};
use crate::placements::Placements;
use crate::shard_read::Read;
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
    /// The end of a read across shards, in place of [`Self::Complete`].
    Gathered {
        tid: Tid,
        token: T,
        read: Gathered,
    },
    /// Call [`Objecter::tick`] once, after [`TICK`].
    WantTick,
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
    place: Place,
    /// When it was first sent to a primary in the usual way.
    first_sent: Option<FirstSent>,
    token: T,
}

/// Where a request was sent or is queued.
#[derive(Debug)]
enum Place {
    /// The window holds it back, or its PG has no primary.
    Nowhere,
    Primary(OsdId),
    /// `asked` is counted in ticks.
    Shards {
        read: Read,
        asked: u64,
    },
}

impl<T> Pending<T> {
    fn object(&self) -> Option<ObjectKey> {
        let Target::Object(request) = &self.target else { return None };
        Some(ObjectKey::of(self.pg.pool, request))
    }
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
    min_shard_read: u64,
    order: Order,
    health: Health,
    is_tick_due: bool,
    counters: BTreeMap<&'static str, u64>,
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
            min_shard_read: limits.min_shard_read,
            order: Order::default(),
            health: Health::default(),
            is_tick_due: false,
            counters: BTreeMap::new(),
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

    /// How many reads the shards have served, and how many went to the primary for each reason.
    pub fn counters(&self) -> &BTreeMap<&'static str, u64> {
        &self.counters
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
                if let Target::Object(request) = &target
                    && may_write(request)
                {
                    for read in self.order.begin_write(ObjectKey::of(pg.pool, request), tid) {
                        self.take_back(read, "shard_read_before_write");
                    }
                }
                let (cost, place) = (Cost::of(&target), Place::Nowhere);
                self.pending.insert(tid, Pending { pg, target, cost, place, first_sent: None, token });
                if self.window.enter(tid, cost) {
                    self.admit(tid);
                }
            }
            Err(error) => self.effects.push_back(Effect::Complete { tid, token, reply: error.into() }),
        }
        tid
    }

    /// Completes a request with an error, unless it has completed. If it was sent, it may still be applied.
    pub fn cancel(&mut self, tid: Tid, error: Error) {
        if let Some(pending) = self.pending.get(&tid)
            && let Target::Object(request) = &pending.target
        {
            self.order.cancelled(pending.pg.pool, request, tid, pending.first_sent.is_some());
        }
        self.finish(tid, |token| Effect::Complete { tid, token, reply: error.into() });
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
        let (now, is_resend) = (FirstSent { epoch, at: self.last_stamp }, pending.first_sent.is_some());
        let (target, first_sent) = match (&pending.place, &pending.target) {
            (Place::Shards { read, .. }, Target::Object(request)) => {
                let question = read.question(osd, request, self.placements.blocklist_epoch());
                (Target::Shard(question.expect("a read is queued only for its shards")), now)
            }
            (_, target) => (target.clone(), *pending.first_sent.get_or_insert(now)),
        };
        let id = RequestId { client: self.client, tid };
        Some(Request { id, lowest_unanswered, epoch, is_resend, first_sent, pg: pending.pg, target })
    }

    pub fn has_requests_for(&self, osd: OsdId) -> bool {
        self.unsent.get(&osd).is_some_and(|unsent| !unsent.is_empty())
    }

    /// Handles a message from any OSD. A reply is valid whichever OSD or attempt it comes from.
    pub fn handle_message(&mut self, message: ToClient) {
        match message {
            ToClient::Reply { tid, reply } => {
                if let Some(Pending { pg, target: Target::Object(request), .. }) = self.pending.get(&tid) {
                    self.order.answered(pg.pool, request, tid, &reply);
                }
                self.finish(tid, |token| Effect::Complete { tid, token, reply });
            }
            ToClient::Part { tid, shard, answer } => self.handle_part(tid, shard, answer),
            ToClient::Dropped { tid, epoch } => {
                self.take_back(tid, "shard_read_dropped");
                self.effects.extend((epoch > self.map().epoch).then_some(Effect::WantMap(epoch)));
            }
            ToClient::Notify(notification) => self.effects.push_back(Effect::Notify(notification)),
            ToClient::WatchLost { cookie } => self.effects.push_back(Effect::WatchLost { cookie }),
        }
    }

    /// Everything that the OSD has not answered is queued again, for its next stream to take.
    pub fn stream_broke(&mut self, osd: OsdId) {
        self.take_back_from(osd);
        let Some(unsent) = self.unsent.get_mut(&osd) else { return };
        let is_there = |pending: &Pending<T>| matches!(pending.place, Place::Primary(at) if at == osd);
        unsent.extend(self.pending.iter().filter(|(_, pending)| is_there(pending)).map(|(tid, _)| tid));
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

    /// Queues a request for the first time.
    fn admit(&mut self, tid: Tid) {
        if !self.ask_shards(tid) {
            self.route(tid);
        }
    }

    /// Queues a request for its PG's primary.
    fn route(&mut self, tid: Tid) {
        let pending = self.pending.get_mut(&tid).expect("only pending requests are routed");
        let primary = self.placements.primary(pending.pg);
        let former = std::mem::replace(&mut pending.place, primary.map_or(Place::Nowhere, Place::Primary));
        let object = pending.object();
        self.unqueue(tid, object, &former);
        if let Some(osd) = primary {
            self.queue(tid, osd);
        }
    }

    fn queue(&mut self, tid: Tid, osd: OsdId) {
        let unsent = self.unsent.entry(osd).or_default();
        if unsent.is_empty() {
            self.effects.push_back(Effect::Ready(osd));
        }
        unsent.insert(tid);
    }

    fn unqueue(&mut self, tid: Tid, object: Option<ObjectKey>, place: &Place) {
        let mut remove = |osd| _ = self.unsent.get_mut(&osd).map(|unsent| unsent.remove(&tid));
        match place {
            Place::Nowhere => {}
            Place::Primary(osd) => remove(*osd),
            Place::Shards { read, .. } => {
                read.osds().for_each(remove);
                self.order.end_read(object.expect("only an object is read from shards"), tid);
            }
        }
    }

    /// Ends a request with an effect that is made from its token.
    fn finish(&mut self, tid: Tid, effect: impl FnOnce(T) -> Effect<T>) {
        let Some(pending) = self.pending.remove(&tid) else { return };
        self.unqueue(tid, pending.object(), &pending.place);
        self.window.leave(tid, pending.cost);
        self.effects.push_back(effect(pending.token));
        while let Some(next) = self.window.admit_next() {
            self.admit(next);
        }
    }
}

fn no_pool(pool: PoolId) -> Error {
    Error::new(Errno::ENOENT, format!("pool {pool} does not exist; it may have been deleted"))
}
