//! Raft's messages between monitors, both sent and received.

use std::collections::BTreeMap;
use std::error::Error;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures::FutureExt;
use futures::future::BoxFuture;
use openraft::error::{InstallSnapshotError, RPCError, RaftError, RemoteError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest, InstallSnapshotResponse,
    VoteRequest, VoteResponse,
};
use openraft::{RaftNetwork, RaftNetworkFactory};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use spirula_net::{Channel, Net};
use spirula_osdmap::{Release, Timestamp};
use spirula_proto::packed::{pack, unpack};
use spirula_proto::pb::mon::raft_client::RaftClient;
use spirula_proto::pb::mon::{RaftMessage, raft_server};
use spirula_proto::sized;
use tokio::sync::watch;
use tonic::{Request, Response, Status};

use crate::committed::{OTHER_HISTORY, conflicts};
use crate::condition::{Disk, Readings};
use crate::delays::Delays;
use crate::gate::Gate;
use crate::machine::Applied;
use crate::raft::{LogId, Node, Raft, StoreId, Types, Vote, read_metrics};

/// A connection that has been silent for this long is replaced, since the peer's name may point elsewhere now.
const STALE: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(100);

type Failure<E = openraft::error::Infallible> = RPCError<StoreId, Node, RaftError<StoreId, E>>;
type Appended = Result<AppendEntriesResponse<StoreId>, Failure>;

/// The connections to other monitors. Clones share them.
#[derive(Clone)]
pub(crate) struct Peers {
    pub delays: Delays,
    net: Net,
    pub gate: Gate,
    links: Arc<Mutex<BTreeMap<StoreId, Link>>>,
}

struct Link {
    address: String,
    stub: RaftClient<Channel>,
    /// When the connection was made, or when the peer last answered.
    since: Instant,
    answer: Option<(Release, Readings)>,
    /// Whether the last call ended in an error. The peer is then not merely slow, and gets only the usual timeout.
    has_failed: bool,
}

impl Peers {
    pub fn new(net: Net, gate: Gate, delays: Delays) -> Self {
        Self { delays, net, gate, links: Arc::default() }
    }

    /// The release and readings in a monitor's last reply, if that came within the timeout.
    pub fn last_reported(&self, peer: StoreId) -> Option<(Release, Readings)> {
        let links = self.links.lock();
        let link = links.get(&peer)?;
        let within = if link.has_failed { self.delays.usual_timeout() } else { self.delays.timeout() };
        link.answer.filter(|_| link.since.elapsed() < within)
    }

    fn stub(&self, peer: StoreId, address: &str) -> Result<RaftClient<Channel>, Status> {
        let (stale, mut links) = (STALE.max(self.delays.timeout()), self.links.lock());
        links.retain(|_, link| link.since.elapsed() < stale);
        if let Some(link) = links.get(&peer).filter(|link| link.address == address) {
            return Ok(link.stub.clone());
        }
        let channel =
            self.net.to_monitor(address).map_err(|bad| Status::invalid_argument(bad.to_string()))?;
        let stub = sized!(RaftClient::new(channel));
        links.insert(
            peer,
            Link {
                address: address.to_owned(),
                stub: stub.clone(),
                since: Instant::now(),
                answer: None,
                has_failed: false,
            },
        );
        Ok(stub)
    }
}

impl RaftNetworkFactory<Types> for Peers {
    type Network = Sender;

    async fn new_client(&mut self, id: StoreId, node: &Node) -> Sender {
        Sender {
            peer: Peer { peers: self.clone(), id, address: node.address.clone() },
            heartbeat: Mutex::default(),
            appending: Mutex::default(),
        }
    }
}

#[derive(Clone)]
struct Peer {
    peers: Peers,
    id: StoreId,
    address: String,
}

#[derive(Clone, Copy)]
enum Method {
    Append,
    Vote,
    InstallSnapshot,
}

fn message(body: &impl Serialize) -> RaftMessage {
    RaftMessage { body: pack(body), release: Release::CURRENT.0.into(), ..RaftMessage::default() }
}

impl Peer {
    fn request(&self, body: &impl Serialize) -> RaftMessage {
        let required = self.peers.gate.required();
        let (target, gated_target) = if required >= Release::V2 { (0, self.id) } else { (self.id, 0) };
        RaftMessage { target, gated_target, required_release: required.0.into(), ..message(body) }
    }

    async fn call<T, E>(self, method: Method, request: impl Serialize) -> Result<T, Failure<E>>
    where
        T: DeserializeOwned,
        E: Error + DeserializeOwned,
    {
        let reply = self.exchange(method, self.request(&request)).await;
        let result: Result<T, _> =
            reply.and_then(|reply| unpack(&reply.body)).map_err(|status| Unreachable::new(&status))?;
        result.map_err(|error| RemoteError::new(self.id, error).into())
    }

    async fn exchange(&self, method: Method, request: RaftMessage) -> Result<RaftMessage, Status> {
        let (mut stub, asked) = (self.peers.stub(self.id, &self.address)?, SystemTime::now());
        let reply = match method {
            Method::Append => {
                tokio::time::timeout(STALE.max(self.peers.delays.timeout()), stub.append(request))
                    .await
                    .map_err(|_| Status::deadline_exceeded("no answer"))?
            }
            Method::Vote => stub.vote(request).await,
            Method::InstallSnapshot => stub.install_snapshot(request).await,
        };
        let reply = reply.map(Response::into_inner);
        if let Some(link) = self.peers.links.lock().get_mut(&self.id) {
            let had_failed = std::mem::replace(&mut link.has_failed, reply.is_err());
            if let Ok(reply) = &reply {
                if matches!(method, Method::Append) && link.answer.is_some() && !had_failed {
                    self.peers.delays.note_follower_reply(link.since.elapsed());
                }
                let release = reply.release.try_into().ok().map(Release);
                link.answer = release.map(|release| (release, Readings::of(reply, asked)));
                link.since = Instant::now();
            }
        }
        reply
    }
}

pub(crate) struct Sender {
    peer: Peer,
    /// Raft sends heartbeats between its retries of entries, so each of the two has its own call in flight. The locks
    /// are never contended, and only make the futures `Sync`.
    heartbeat: Mutex<Option<Appending>>,
    appending: Mutex<Option<Appending>>,
}

/// An append call in flight. Raft gives an append one heartbeat's time, and then starts over. The reply of a slower
/// follower would never arrive, so the retry waits for the earlier call. An old reply cannot confirm a stale read,
/// since Raft makes a new [`Sender`] for each confirmation.
struct Appending {
    after: (Vote, Option<LogId>),
    last: Option<LogId>,
    call: BoxFuture<'static, Appended>,
}

impl RaftNetwork<Types> for Sender {
    async fn append_entries(&mut self, request: AppendEntriesRequest<Types>, _: RPCOption) -> Appended {
        let (after, last) =
            ((request.vote, request.prev_log_id), request.entries.last().map(|entry| entry.log_id));
        let slot = if last.is_none() { self.heartbeat.get_mut() } else { self.appending.get_mut() };
        slot.take_if(|earlier| earlier.after != after || earlier.last > last);
        let call = || self.peer.clone().call(Method::Append, request).boxed();
        let appending = slot.get_or_insert_with(|| Appending { after, last, call: call() });
        let (result, reached) = ((&mut appending.call).await, appending.last);
        *slot = None;
        match result {
            Ok(AppendEntriesResponse::Success) if reached < last => {
                Ok(AppendEntriesResponse::PartialSuccess(reached))
            }
            other => other,
        }
    }

    async fn vote(
        &mut self,
        request: VoteRequest<StoreId>,
        _: RPCOption,
    ) -> Result<VoteResponse<StoreId>, Failure> {
        self.peer.clone().call(Method::Vote, request).await
    }

    async fn install_snapshot(
        &mut self,
        request: InstallSnapshotRequest<Types>,
        _: RPCOption,
    ) -> Result<InstallSnapshotResponse<StoreId>, Failure<InstallSnapshotError>> {
        self.peer.clone().call(Method::InstallSnapshot, request).await
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(RETRY))
    }
}

pub(crate) struct Receiver {
    pub raft: Raft,
    pub store: StoreId,
    pub gate: Gate,
    pub delays: Delays,
    pub disk: Disk,
    pub applied: watch::Receiver<Applied>,
    /// The last leader that was refused, so that its retries are not logged.
    pub refused: Mutex<Option<Vote>>,
}

impl Receiver {
    fn open<T: DeserializeOwned>(&self, request: Request<RaftMessage>) -> Result<T, Status> {
        let RaftMessage { target, gated_target, body, release, required_release, .. } = request.into_inner();
        if target != self.store && gated_target != self.store {
            return Err(Status::not_found("the monitor at this address has another store now"));
        }
        if required_release > Release::CURRENT.0.into() {
            return Err(Status::failed_precondition(format!("it is older than release {required_release}")));
        }
        if let Err(why) = self.gate.admit(release) {
            tracing::warn!("refusing a monitor that {why}");
            return Err(Status::failed_precondition(format!("the calling monitor {why}")));
        }
        unpack(&body)
    }

    /// Refuses a current leader whose entries show that it lacks a committed one. A deposed leader is let through: it
    /// may rightly lack the entry, and needs Raft's own reply to learn of the later term.
    fn check_entries(&self, vote: Vote, mut entries: impl Iterator<Item = LogId>) -> Result<(), Status> {
        let Some(committed) = self.applied.borrow().last else { return Ok(()) };
        let is_current = vote >= read_metrics(&self.raft, |now| now.vote);
        if is_current && entries.any(|entry| conflicts(committed, entry)) {
            if self.refused.lock().replace(vote) != Some(vote) {
                tracing::error!("{OTHER_HISTORY}");
            }
            return Err(Status::failed_precondition(
                "it has committed entries that the calling monitor lacks",
            ));
        }
        Ok(())
    }

    /// Records a sign of life from the leader when its message arrives. Raft may be busy with a sync and handle the
    /// message late, which must not look like the leader's silence.
    fn note_leader_message(&self, vote: Vote) {
        if vote >= read_metrics(&self.raft, |now| now.vote) {
            self.delays.note_leader_message(vote);
        }
    }

    fn answer(&self, result: &impl Serialize) -> Response<RaftMessage> {
        let clock = Some(Timestamp::from(SystemTime::now()).0);
        Response::new(RaftMessage { clock, avail_percent: self.disk.avail_percent(), ..message(result) })
    }
}

#[tonic::async_trait]
impl raft_server::Raft for Receiver {
    async fn append(&self, request: Request<RaftMessage>) -> Result<Response<RaftMessage>, Status> {
        let request: AppendEntriesRequest<Types> = self.open(request)?;
        let entries = request.entries.iter().map(|entry| entry.log_id);
        self.check_entries(request.vote, request.prev_log_id.into_iter().chain(entries))?;
        self.note_leader_message(request.vote);
        Ok(self.answer(&self.raft.append_entries(request).await))
    }

    async fn vote(&self, request: Request<RaftMessage>) -> Result<Response<RaftMessage>, Status> {
        Ok(self.answer(&self.raft.vote(self.open(request)?).await))
    }

    async fn install_snapshot(&self, request: Request<RaftMessage>) -> Result<Response<RaftMessage>, Status> {
        let request: InstallSnapshotRequest<Types> = self.open(request)?;
        self.note_leader_message(request.vote);
        Ok(self.answer(&self.raft.install_snapshot(request).await))
    }
}
