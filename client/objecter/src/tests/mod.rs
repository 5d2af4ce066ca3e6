//! Scenarios of sending and resending, on a map of three OSDs and one PG.

mod cancelled_writes;

use std::sync::Arc;

use spirula_ops::{Errno, ObjectRequest, Op, Reply, Request, Tid, ToClient};
use spirula_osdmap::{ClientId, Epoch, Layout, ObjectId, Osd, OsdId, OsdMap, PgId, Pool, PoolId, Timestamp};

use crate::{Effect, Limits, Objecter, Submission};

const PG: PgId = PgId { pool: PoolId(1), seed: 0 };

struct Harness {
    map: OsdMap,
    objecter: Objecter<()>,
}

impl Harness {
    fn new(limits: Limits) -> Self {
        let mut map = OsdMap { epoch: Epoch(1), ..OsdMap::default() };
        for id in 0..3 {
            map.osds.insert(OsdId(id), Arc::new(Osd { up: true, up_from: Epoch(1), ..Osd::default() }));
        }
        let pool = Pool::new(PG.pool, "data", Epoch(1), Layout::Replicated { size: 3 }, 1);
        map.pools.insert(PG.pool, Arc::new(pool));
        map.pg_temp = Arc::new([(PG, (0..3).map(|id| Some(OsdId(id))).collect())].into());
        Self { objecter: Objecter::new(ClientId(7), Arc::new(map.clone()), limits), map }
    }

    /// Starts with requests 1 and 2 sent to osd.0.
    fn with_two_sent() -> Self {
        let mut harness = Self::new(Limits::default());
        harness.write(1);
        harness.write(1);
        assert_eq!(harness.effects(), [Effect::Ready(OsdId(0))]);
        assert_eq!(harness.sent(0), [(1, false), (2, false)]);
        harness
    }

    fn submit(&mut self, op: Op) {
        let request = ObjectRequest::new(ObjectId::new(b"", b"a").unwrap(), Timestamp(0), [op]);
        self.objecter.submit(Submission::Object { pool: PG.pool, request }, ());
    }

    fn write(&mut self, length: usize) {
        self.submit(Op::Append { data: vec![0; length].into() });
    }

    fn answer(&mut self, tid: u64) {
        self.objecter.handle_message(ToClient::Reply { tid: Tid(tid), reply: Reply::default() });
    }

    fn change(&mut self, change: impl FnOnce(&mut OsdMap)) {
        self.map.epoch = self.map.epoch.next();
        change(&mut self.map);
        self.objecter.handle_map(Arc::new(self.map.clone()));
    }

    fn set_up(&mut self, osd: u32, up: bool) {
        self.change(|map| Arc::make_mut(map.osds.get_mut(&OsdId(osd)).unwrap()).up = up);
    }

    fn requests(&mut self, osd: u32) -> Vec<Request> {
        std::iter::from_fn(|| self.objecter.next_request(OsdId(osd), Timestamp(5))).collect()
    }

    /// The number of each request, and whether it is a resend.
    fn sent(&mut self, osd: u32) -> Vec<(u64, bool)> {
        self.requests(osd).iter().map(|request| (request.id.tid.0, request.is_resend)).collect()
    }

    fn effects(&mut self) -> Vec<Effect<()>> {
        std::iter::from_fn(|| self.objecter.next_effect()).collect()
    }

    fn completed(&mut self) -> Vec<(u64, Option<Errno>)> {
        let outcome = |effect| match effect {
            Effect::Complete { tid, reply, .. } => Some((tid.0, reply.error.map(|error| error.errno))),
            _ => None,
        };
        self.effects().into_iter().filter_map(outcome).collect()
    }
}

#[test]
fn a_broken_stream_resends_older_requests_before_newer_ones() {
    let mut harness = Harness::with_two_sent();
    harness.write(1);
    harness.objecter.stream_broke(OsdId(0));
    assert_eq!(harness.sent(0), [(1, true), (2, true), (3, false)]);
}

#[test]
fn a_new_primary_gets_what_is_unanswered_with_its_first_stamp() {
    let mut harness = Harness::with_two_sent();
    harness.answer(1);
    harness.effects();
    harness.set_up(0, false);
    assert_eq!(harness.effects(), [Effect::Close(OsdId(0)), Effect::Ready(OsdId(1))]);
    let [request] = harness.requests(1).try_into().unwrap();
    assert_eq!((request.id.tid, request.lowest_unanswered), (Tid(2), Tid(2)));
    assert_eq!((request.epoch, request.first_sent.epoch), (Epoch(2), Epoch(1)));
}

#[test]
fn an_interval_that_came_and_went_resends_to_the_same_primary() {
    let mut harness = Harness::with_two_sent();
    harness.set_up(2, false);
    harness.set_up(2, true);
    assert_eq!(harness.sent(0), [(1, true), (2, true)]);
}

#[test]
fn skipped_maps_resend_and_an_unrelated_map_does_not() {
    let mut harness = Harness::with_two_sent();
    harness.change(|_| {});
    assert_eq!(harness.sent(0), []);
    harness.change(|map| map.epoch = map.epoch.next());
    assert_eq!(harness.sent(0), [(1, true), (2, true)]);
}

#[test]
fn a_dropped_request_only_asks_for_the_map() {
    let mut harness = Harness::with_two_sent();
    harness.objecter.handle_message(ToClient::Dropped { tid: Tid(2), epoch: Epoch(4) });
    assert_eq!(harness.effects(), [Effect::WantMap(Epoch(4))]);
    assert_eq!(harness.sent(0), []);
}

#[test]
fn the_first_answer_counts_whichever_attempt_it_is_for() {
    let mut harness = Harness::with_two_sent();
    harness.set_up(0, false);
    harness.answer(1);
    harness.answer(1);
    assert_eq!(harness.completed(), [(1, None)]);
    assert_eq!(harness.sent(1), [(2, true)]);
}

#[test]
fn a_pg_with_no_primary_waits() {
    let mut harness = Harness::with_two_sent();
    (0..3).for_each(|osd| harness.set_up(osd, false));
    harness.write(1);
    assert!((0..3).all(|osd| !harness.objecter.has_requests_for(OsdId(osd))));
    harness.set_up(2, true);
    assert_eq!(harness.completed(), []);
    assert_eq!(harness.sent(2), [(1, true), (2, true), (3, false)]);
}

#[test]
fn a_deleted_pool_fails_sent_waiting_and_later_requests() {
    let mut harness = Harness::new(Limits { requests: 1, bytes: 100, ..Limits::default() });
    harness.write(1);
    harness.write(1);
    harness.change(|map| map.pools.clear());
    harness.write(1);
    assert_eq!(harness.completed(), [1, 2, 3].map(|tid| (tid, Some(Errno::ENOENT))));
    assert_eq!(harness.sent(0), []);
}

#[test]
fn a_full_window_keeps_the_order_and_lets_only_pings_pass() {
    let mut harness = Harness::new(Limits { requests: 8, bytes: 100, ..Limits::default() });
    [60, 500, 1].into_iter().for_each(|length| harness.write(length));
    harness.submit(Op::WatchPing { cookie: 1 });
    assert_eq!(harness.sent(0), [(1, false), (4, false)]);
    harness.answer(1);
    assert_eq!(harness.sent(0), [(2, false)]);
    assert!(!harness.objecter.has_room());
    harness.answer(2);
    assert_eq!(harness.sent(0), [(3, false)]);
    assert!(harness.objecter.has_room());
}

#[test]
fn a_followed_pg_hears_of_new_streams_and_intervals() {
    let mut harness = Harness::with_two_sent();
    (1..=2).for_each(|tid| harness.answer(tid));
    harness.effects();
    harness.objecter.follow(PG);
    harness.objecter.stream_broke(OsdId(0));
    harness.set_up(2, false);
    assert_eq!(harness.effects(), [Effect::Interrupted(PG), Effect::Interrupted(PG)]);
    harness.objecter.unfollow(PG);
    harness.set_up(2, true);
    assert_eq!(harness.effects(), []);
}
