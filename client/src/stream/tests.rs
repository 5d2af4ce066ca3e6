//! Tests streams against a mock OSD, for breaks that no change of the map explains.

use futures::stream::BoxStream;
use spirula_net::Net;
use spirula_objecter::{Limits, Objecter, Submission};
use spirula_ops::ToClient;
use spirula_osdmap::{Layout, Osd, PgId, Pool};
use spirula_proto::client::ReplyFrame;
use spirula_proto::client::objects_server::{Objects, ObjectsServer};
use tokio::sync::{mpsc, oneshot};
use tonic::service::Routes;
use tonic::{Request, Response, Streaming};

use super::*;
use crate::dispatch::Waiter;
use crate::{ClientId, Epoch, Errno, PoolId, Reply, Tid};

const PG: PgId = PgId { pool: PoolId(1), seed: 0 };
const CLIENT: ClientId = ClientId(7);

/// The OSD's end of a stream. Dropping it ends the stream.
struct Session {
    frames: Streaming<RequestFrame>,
    replies: futures::channel::mpsc::UnboundedSender<ReplyFrame>,
}

struct MockOsd(mpsc::UnboundedSender<Session>);

#[tonic::async_trait]
impl Objects for MockOsd {
    type SessionStream = BoxStream<'static, Result<ReplyFrame, Status>>;

    async fn session(
        &self,
        request: Request<Streaming<RequestFrame>>,
    ) -> Result<Response<Self::SessionStream>, Status> {
        let (replies, outgoing) = futures::channel::mpsc::unbounded();
        let _ = self.0.send(Session { frames: request.into_inner(), replies });
        Ok(Response::new(outgoing.map(Ok).boxed()))
    }
}

impl Session {
    async fn frame(&mut self) -> Option<RequestFrame> {
        soon(self.frames.message()).await.ok().flatten()
    }

    /// The number of each request in the next frame, and whether it is a resend.
    async fn batch(&mut self) -> Vec<(u64, bool)> {
        let requests = self.frame().await.unwrap().into_requests(CLIENT).unwrap().map(Result::unwrap);
        requests.map(|request| (request.id.tid.0, request.is_resend)).collect()
    }

    fn answer(&self, tid: u64) {
        let reply = ToClient::Reply { tid: Tid(tid), reply: Reply::default() };
        self.replies.unbounded_send(ReplyFrame::gather(reply, || None)).unwrap();
    }
}

struct Harness {
    map: OsdMap,
    dispatcher: Arc<Dispatcher>,
    sessions: mpsc::UnboundedReceiver<Session>,
}

impl Harness {
    async fn new() -> Self {
        let listener = net::listen("127.0.0.1:0").await.unwrap();
        let osd = Osd { up: true, address: listener.local_addr().unwrap().to_string(), ..Osd::default() };
        let (osd_streams, sessions) = mpsc::unbounded_channel();
        let [daemon, client] = Net::for_tests(["osd.0", "client.a"]);
        tokio::spawn(async move {
            daemon.serve(listener, Routes::new(ObjectsServer::new(MockOsd(osd_streams)))).await
        });

        let pool = Pool::new(PG.pool, "data", Epoch(1), Layout::Replicated { size: 1 }, 1);
        let map = OsdMap {
            epoch: Epoch(1),
            osds: [(OsdId(0), Arc::new(osd))].into(),
            pools: [(PG.pool, Arc::new(pool))].into(),
            pg_temp: Arc::new([(PG, vec![Some(OsdId(0))])].into()),
            ..OsdMap::default()
        };
        let objecter = Objecter::new(CLIENT, Arc::new(map.clone()), Limits::default());
        Self { map, dispatcher: Dispatcher::new(CLIENT, client, objecter), sessions }
    }

    fn submit_for(&self, waiter: Waiter) {
        self.dispatcher.submit(Submission::List { pg: PG, namespace: None, after: None, limit: 1 }, waiter);
    }

    fn submit(&self) -> impl Future<Output = Option<Errno>> + use<> {
        let (sender, reply) = oneshot::channel();
        self.submit_for(Waiter::Future(sender));
        async { Reply::from(soon(reply).await.unwrap()).error.map(|error| error.errno) }
    }

    async fn accept(&mut self) -> (Session, Hello) {
        let mut session = soon(self.sessions.recv()).await.unwrap();
        let hello = session.frame().await.unwrap().hello.unwrap();
        (session, hello)
    }
}

async fn soon<T>(step: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(60), step).await.unwrap()
}

#[tokio::test]
async fn a_new_stream_starts_with_what_the_broken_one_left_unanswered() {
    let mut harness = Harness::new().await;
    let [first, second, third] = [(); 3].map(|()| harness.submit());
    let (mut session, hello) = harness.accept().await;
    assert_eq!(session.batch().await, [(1, false), (2, false), (3, false)]);
    session.answer(2);
    assert_eq!(second.await, None);
    drop(session);

    let (mut session, next_hello) = harness.accept().await;
    assert!(next_hello.attempt > hello.attempt && next_hello.client == CLIENT.0);
    assert_eq!(session.batch().await, [(1, true), (3, true)]);
    session.answer(1);
    assert_eq!(first.await, None);

    harness.dispatcher.shut_down();
    assert_eq!((third.await, harness.submit().await), (Some(Errno::ENOTCONN), Some(Errno::ENOTCONN)));
    assert!(session.frame().await.is_none());
}

#[tokio::test]
async fn the_stream_to_an_osd_that_booted_again_is_replaced() {
    let mut harness = Harness::new().await;
    let reply = harness.submit();
    let (mut old, _) = harness.accept().await;
    assert_eq!(old.batch().await, [(1, false)]);

    harness.map.epoch = Epoch(2);
    Arc::make_mut(harness.map.osds.get_mut(&OsdId(0)).unwrap()).up_from = Epoch(2);
    harness.dispatcher.update(|state| state.objecter.handle_map(Arc::new(harness.map.clone())));
    assert!(old.frame().await.is_none());
    let (mut new, _) = harness.accept().await;
    assert_eq!(new.batch().await, [(1, true)]);
    new.answer(1);
    assert_eq!(reply.await, None);
}

#[tokio::test]
async fn a_callback_that_panics_does_not_stop_the_replies_to_others() {
    let mut harness = Harness::new().await;
    harness.submit_for(Waiter::Callback(Box::new(|_| panic!("a fault in the program"))));
    let reply = harness.submit();
    let (mut session, _) = harness.accept().await;
    assert_eq!(session.batch().await.len(), 2);
    (1..=2).for_each(|tid| session.answer(tid));
    assert_eq!(reply.await, None);
}
