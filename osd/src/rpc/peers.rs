//! Answers other OSDs' calls on the address in the map.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use spirula_net::{Peer, caller};
use spirula_pg::link::Run;
use spirula_proto::bulk::{Handler, Incoming, Replies};
use spirula_proto::pb::osd::peers_server::Peers;
use spirula_proto::pb::osd::{Empty, Greeting, HeartbeatPort, PeerFrame};
use tokio::sync::oneshot;
use tonic::{Request, Response, Status};

use crate::osd::Osd;
use crate::peers::{Exchange, PeerInput, run_from_wire};
use crate::router::Input;
use crate::serving::{CurrentRun, Serving};

const GREETING_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct PeerService {
    pub osd: Arc<Osd>,
    pub current: CurrentRun,
    pub heartbeat_port: u16,
}

impl PeerService {
    /// Waits for a map that knows both runs. The caller tries again after any error, so nothing is lost.
    async fn check_greeting(
        &self,
        caller: &Peer,
        greeting: Option<Greeting>,
    ) -> Result<(Serving, Run), Status> {
        let Some(Greeting { from: Some(from), to: Some(to) }) = greeting else {
            return Err(Status::invalid_argument("a greeting must come first, and name both runs"));
        };
        self.osd.confirm(to.osd)?;
        let (from, to) = (run_from_wire(from), run_from_wire(to));
        caller.must_be_osd(from.osd)?;
        let serving = self.current.at(from.up_from.max(to.up_from)).await?;
        if serving.state.run == to { Ok((serving, from)) } else { Err(run_is_over()) }
    }
}

fn run_is_over() -> Status {
    Status::aborted("one of the two OSDs has been marked down since")
}

impl Handler for PeerService {
    type Rpc = Exchange;

    async fn open(&self, request: Request<Incoming<PeerFrame>>) -> Result<Replies<Exchange>, Status> {
        let caller = caller(&request)?;
        let mut frames = Box::new(request.into_inner());
        let first = tokio::time::timeout(GREETING_TIMEOUT, frames.message()).await.unwrap_or(Ok(None))?;
        let (serving, from) = self.check_greeting(&caller, first.and_then(|frame| frame.greeting)).await?;
        if from.osd >= self.osd.id {
            return Err(Status::invalid_argument("the OSD with the lower id opens the stream"));
        }
        let (answer, outgoing) = oneshot::channel();
        serving.send(Input::Peer(PeerInput::Opened { from, protocol: caller.protocol, frames, answer }));
        Ok(outgoing.await.map_err(|_| run_is_over())?.map(Ok).boxed())
    }
}

#[tonic::async_trait]
impl Peers for PeerService {
    async fn knock(&self, request: Request<Greeting>) -> Result<Response<Empty>, Status> {
        let (serving, from) = self.check_greeting(&*caller(&request)?, Some(request.into_inner())).await?;
        if from.osd <= self.osd.id {
            return Err(Status::invalid_argument("the OSD with the higher id knocks"));
        }
        serving.send(Input::Peer(PeerInput::StreamRequested(from)));
        Ok(Response::new(Empty {}))
    }

    async fn find_heartbeats(&self, _: Request<Empty>) -> Result<Response<HeartbeatPort>, Status> {
        Ok(Response::new(HeartbeatPort { port: self.heartbeat_port.into() }))
    }
}
