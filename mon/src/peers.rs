//! Raft's messages between monitors, both sent and received.

use std::collections::BTreeMap;
use std::error::Error;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::BoxFuture;
use openraft::error::{InstallSnapshotError, RPCError, RaftError, RemoteError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest, InstallSnapshotResponse,
    VoteRequest, VoteResponse,
};
use openraft::{RaftNetwork, RaftNetworkFactory, Vote};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use spirula_osdmap::Release;
use spirula_proto::net::{Channel, Net};
use spirula_proto::packed::{pack, unpack};
use spirula_proto::pb::mon::raft_client::RaftClient;
use spirula_proto::pb::mon::{RaftMessage, raft_server};
use spirula_proto::sized;
use tonic::{Request, Response, Status};

use crate::gate::Gate;
use crate::raft::{LogId, Node, Raft, StoreId, Types};

/// A connection that has been silent for this long is replaced, since the peer's name may point elsewhere now.
const STALE: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(100);

type Failure<E = openraft::error::Infallible> = RPCError<StoreId, Node, RaftError<StoreId, E>>;
type Appended = Result<AppendEntriesResponse<StoreId>, Failure>;

/// The connections to other monitors. Clones share them.
#[derive(Clone)]
pub(crate) struct Peers {
    net: Net,
    pub gate: Gate,
    links: Arc<Mutex<BTreeMap<StoreId, Link>>>,
}

struct Link {
    address: String,
    stub: RaftClient<Channel>,
    /// When it was made or last answered, and the peer's release if it has.
    since: Instant,
    release: Option<Release>,
}

impl Peers {
    pub fn new(net: Net, gate: Gate) -> Self {
        Self { net, gate, links: Arc::default() }
    }

    /// A monitor's release, if it has answered lately.
    pub fn heard(&self, peer: StoreId, within: Duration) -> Option<Release> {
        self.links.lock().get(&peer).filter(|link| link.since.elapsed() < within)?.release
    }

    fn stub(&self, peer: StoreId, address: &str) -> Result<RaftClient<Channel>, Status> {
        let mut links = self.links.lock();
        links.retain(|_, link| link.since.elapsed() < STALE);
        if let Some(link) = links.get(&peer).filter(|link| link.address == address) {
            return Ok(link.stub.clone());
        }
        let channel =
            self.net.to_monitor(address).map_err(|bad| Status::invalid_argument(bad.to_string()))?;
        let stub = sized!(RaftClient::new(channel));
        links.insert(
            peer,
            Link { address: address.to_owned(), stub: stub.clone(), since: Instant::now(), release: None },
        );
        Ok(stub)
    }
}

impl RaftNetworkFactory<Types> for Peers {
    type Network = Sender;

    async fn new_client(&mut self, id: StoreId, node: &Node) -> Sender {
        Sender {
            peer: Peer { peers: self.clone(), id, address: node.address.clone() },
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
        let mut stub = self.peers.stub(self.id, &self.address)?;
        let reply = match method {
            Method::Append => tokio::time::timeout(STALE, stub.append(request))
                .await
                .map_err(|_| Status::deadline_exceeded("no answer"))?,
            Method::Vote => stub.vote(request).await,
            Method::InstallSnapshot => stub.install_snapshot(request).await,
        };
        let reply = reply?.into_inner();
        if let Some(link) = self.peers.links.lock().get_mut(&self.id) {
            (link.since, link.release) = (Instant::now(), reply.release.try_into().ok().map(Release));
        }
        Ok(reply)
    }
}

pub(crate) struct Sender {
    peer: Peer,
    /// Never contended: the lock only makes the future `Sync`.
    appending: Mutex<Option<Appending>>,
}

/// Raft gives an append one heartbeat's time, and then starts over. Entries that take longer to send or to
/// store would never get through, so the retry takes up the call that is under way.
struct Appending {
    after: (Vote<StoreId>, Option<LogId>),
    last: Option<LogId>,
    call: BoxFuture<'static, Appended>,
}

impl RaftNetwork<Types> for Sender {
    async fn append_entries(&mut self, request: AppendEntriesRequest<Types>, _: RPCOption) -> Appended {
        let (after, last) =
            ((request.vote, request.prev_log_id), request.entries.last().map(|entry| entry.log_id));
        let slot = self.appending.get_mut();
        slot.take_if(|earlier| earlier.after != after || earlier.last.is_none() || earlier.last > last);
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
}

impl Receiver {
    fn open<T: DeserializeOwned>(&self, request: Request<RaftMessage>) -> Result<T, Status> {
        let RaftMessage { target, gated_target, body, release, required_release } = request.into_inner();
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
}

#[tonic::async_trait]
impl raft_server::Raft for Receiver {
    async fn append(&self, request: Request<RaftMessage>) -> Result<Response<RaftMessage>, Status> {
        Ok(Response::new(message(&self.raft.append_entries(self.open(request)?).await)))
    }

    async fn vote(&self, request: Request<RaftMessage>) -> Result<Response<RaftMessage>, Status> {
        Ok(Response::new(message(&self.raft.vote(self.open(request)?).await)))
    }

    async fn install_snapshot(&self, request: Request<RaftMessage>) -> Result<Response<RaftMessage>, Status> {
        Ok(Response::new(message(&self.raft.install_snapshot(self.open(request)?).await)))
    }
}
