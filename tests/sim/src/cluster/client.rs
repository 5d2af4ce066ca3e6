//! A client: the real objecter, its streams, and the little that the library does for a watch.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use spirula_objecter::{Effect, Limits, Objecter, Submission, TICK};
use spirula_ops::{Notification, ObjectRequest, Op, Output, Reply, RequestId, Target, Tid};
use spirula_osdmap::{ClientId, Epoch, ObjectId, OsdId, PgId, PoolId, Release, Timestamp};

use super::network::{Node, Packet, Stream};
use super::world::{Counters, World};
use crate::check::Exchange;

#[derive(Debug)]
struct Token {
    submission: Submission,
    began: u64,
    epoch: Epoch,
    /// False for the pings and acknowledgements that the client sends by itself.
    is_wanted: bool,
}

struct Watch {
    pg: PgId,
    object: ObjectId,
}

pub struct Client {
    id: ClientId,
    objecter: Objecter<Token>,
    streams: BTreeMap<OsdId, Stream>,
    streams_opened: u64,
    resent: BTreeSet<Tid>,
    watches: BTreeMap<u64, Watch>,
    /// Answers that have not been taken.
    pub replies: BTreeMap<Tid, Reply>,
}

/// A request for the head of an object, with no snap context.
pub fn plain_request(object: &ObjectId, ops: impl IntoIterator<Item = Op>) -> ObjectRequest {
    ObjectRequest::new(object.clone(), Timestamp(1), ops)
}

/// What a watcher answers a notify with.
fn echo(cookie: u64, payload: &[u8]) -> Bytes {
    [payload, &cookie.to_be_bytes()].concat().into()
}

impl Client {
    pub fn new(world: &World, id: ClientId, limits: Limits) -> Self {
        Self {
            id,
            objecter: Objecter::new(id, world.latest().clone(), limits),
            streams: BTreeMap::new(),
            streams_opened: 0,
            resent: BTreeSet::new(),
            watches: BTreeMap::new(),
            replies: BTreeMap::new(),
        }
    }

    pub fn unanswered(&self) -> impl ExactSizeIterator<Item = Tid> {
        self.objecter.unanswered()
    }

    pub fn counters(&self) -> &Counters {
        self.objecter.counters()
    }

    pub fn epoch(&self) -> Epoch {
        self.objecter.map().epoch
    }

    pub fn submit(&mut self, world: &mut World, submission: Submission) -> Tid {
        if let Submission::Object { pool, request } = &submission {
            world.history.introduce(*pool, &request.object);
            self.note_watches(*pool, request);
        }
        let tid = self.enqueue(world, submission, true);
        self.pump(world);
        tid
    }

    pub fn receive(&mut self, world: &mut World, from: Node, packet: Packet) {
        match (from, packet) {
            (_, Packet::Maps { epoch, .. }) => self.objecter.handle_map(world.map(epoch).clone()),
            (Node::Osd(osd), Packet::Answer { stream, message })
                if self.streams.get(&osd) == Some(&stream) =>
            {
                self.objecter.handle_message(message);
            }
            (Node::Osd(osd), Packet::Hangup(stream)) if self.streams.get(&osd) == Some(&stream) => {
                self.streams.remove(&osd);
                self.objecter.stream_broke(osd);
            }
            (_, Packet::Tick) => self.objecter.tick(),
            // It is for an earlier stream.
            _ => {}
        }
        self.pump(world);
    }

    /// Its stream to an OSD broke, and it has noticed.
    pub fn lose_stream(&mut self, world: &mut World, osd: OsdId) {
        self.hang_up(world, osd);
        self.objecter.stream_broke(osd);
        self.pump(world);
    }

    fn hang_up(&mut self, world: &mut World, osd: OsdId) {
        if let Some(stream) = self.streams.remove(&osd) {
            world.send(Node::Client(self.id), Node::Osd(osd), Packet::Hangup(stream));
        }
    }

    fn enqueue(&mut self, world: &mut World, submission: Submission, is_wanted: bool) -> Tid {
        // Once its fence is acknowledged, no OSD may serve it from an older map, whichever the client has.
        let epoch = self.epoch().max(world.fences.get(&self.id).copied().unwrap_or_default());
        let began = world.history.moment();
        self.objecter.submit(submission.clone(), Token { submission, began, epoch, is_wanted })
    }

    fn note_watches(&mut self, pool: PoolId, request: &ObjectRequest) {
        for step in &request.steps {
            if let (Op::Watch { cookie, .. }, Some(pool)) = (&step.op, self.objecter.map().pool(pool)) {
                let pg = pool.pg_of(&request.object);
                self.watches.insert(*cookie, Watch { pg, object: request.object.clone() });
                self.objecter.follow(pg);
            }
        }
    }

    fn pump(&mut self, world: &mut World) {
        while let Some(effect) = self.objecter.next_effect() {
            match effect {
                Effect::Ready(osd) => self.send_to(world, osd),
                Effect::Close(osd) => self.hang_up(world, osd),
                Effect::Complete { tid, token, reply } => self.complete(world, tid, token, reply),
                Effect::Gathered { tid, token, read } => self.complete(world, tid, token, read.into()),
                Effect::WantTick => {
                    world.send_slowly(Node::Client(self.id), Node::Client(self.id), Packet::Tick, TICK)
                }
                // Every map is on its way already.
                Effect::WantMap(_) => {}
                Effect::Interrupted(pg) => {
                    let cookies =
                        self.watches.iter().filter(|(_, watch)| watch.pg == pg).map(|(cookie, _)| *cookie);
                    for cookie in cookies.collect::<Vec<_>>() {
                        self.send_watch_op(world, cookie, Op::WatchPing { cookie });
                    }
                }
                Effect::Notify(Notification { cookie, id, payload, .. }) => {
                    self.send_watch_op(
                        world,
                        cookie,
                        Op::NotifyAck { id, cookie, payload: echo(cookie, &payload) },
                    );
                }
                Effect::WatchLost { .. } => world.count("sim.watch_lost"),
            }
        }
    }

    fn send_watch_op(&mut self, world: &mut World, cookie: u64, op: Op) {
        let watch = self.watches.get(&cookie).expect("a notify names a cookie that its client has used");
        let submission =
            Submission::Object { pool: watch.pg.pool, request: plain_request(&watch.object, [op]) };
        self.enqueue(world, submission, false);
    }

    fn send_to(&mut self, world: &mut World, osd: OsdId) {
        // Each client's clock is off by its own amount.
        let clock = world.wall().plus(std::time::Duration::from_secs(self.id.0 % 3));
        while let Some(request) = self.objecter.next_request(osd, clock) {
            assert!(
                !matches!(request.target, Target::Shard(_)) || world.latest().requires(Release::V2),
                "formats: {} reads from a shard of {osd} too early",
                self.id
            );
            if request.is_resend {
                world.count("sim.request_resent");
                self.resent.insert(request.id.tid);
            }
            let opens = !self.streams.contains_key(&osd);
            self.streams_opened += u64::from(opens);
            let stream = *self.streams.entry(osd).or_insert(Stream(self.streams_opened));
            let packet = Packet::Request { stream, opens, request: Box::new(request) };
            world.send(Node::Client(self.id), Node::Osd(osd), packet);
        }
    }

    fn complete(&mut self, world: &mut World, tid: Tid, token: Token, reply: Reply) {
        if let (Submission::Object { request, .. }, [Output::Notified(result)]) =
            (&token.submission, &reply.outputs[..])
            && let Op::Notify { payload, .. } = &request.steps[0].op
        {
            for (watcher, answer) in &result.acks {
                assert_eq!(*answer, echo(watcher.cookie, payload), "a notify got an answer that nobody gave");
            }
        }
        let has_written = matches!(&token.submission, Submission::Object { request, .. }
            if reply.error.is_none() && request.steps.iter().any(|step| step.op.writes()));
        world.count(if has_written { "sim.writes_acknowledged" } else { "sim.other_answers" });
        if token.is_wanted {
            self.replies.insert(tid, reply.clone());
        }
        let exchange = Exchange {
            id: RequestId { client: self.id, tid },
            began: token.began,
            epoch: token.epoch,
            resent: self.resent.remove(&tid),
            submission: token.submission,
            reply,
        };
        world.history.record(exchange, world.maps.last().expect("the client has a map"));
    }
}
