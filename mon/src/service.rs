//! The service that clients and daemons call.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::BoxStream;
use serde_json::Value;
use spirula_commands::{MemberChange, MonCommand};
use spirula_config::Role;
use spirula_mon_state::{Answer, Request as LeaderRequest, find_pool};
use spirula_net::{Peer, caller};
use spirula_ops::mon::{Boot, Mgr, Reply, Run};
use spirula_ops::{Errno, Error};
use spirula_osdmap::{Epoch, OsdId, Release};
use spirula_proto::packed::unpack;
use spirula_proto::pb::mon as pb;
use tokio::sync::{Semaphore, mpsc, oneshot, watch};
use tonic::{Request, Response, Status};
use uuid::Uuid;

use crate::key_server::KeyServer;
use crate::leading::Submission;
use crate::machine::Applied;
use crate::members::{Change, Members};
use crate::raft::voters;
use crate::subscriber::Subscriber;

/// A request must hold a `config-key cas` with two of the largest values, escaped as JSON.
pub(crate) const MAX_REQUEST: usize = 8 << 20;
const MAX_SUBSCRIBERS: usize = 50_000;
/// Clients take two seconds of silence for a dead leader, so a call that has taken this long is answered `EINPROGRESS`.
const ANSWER_WITHIN: Duration = Duration::from_secs(1);

pub(crate) struct Service {
    members: Members,
    applied: watch::Receiver<Applied>,
    serving: watch::Receiver<bool>,
    requests: mpsc::Sender<Submission>,
    key_server: KeyServer,
    subscriber_permits: Arc<Semaphore>,
}

type Answered = Result<Response<pb::Answer>, Status>;

fn not_leading() -> Status {
    Status::unavailable("it does not lead a quorum")
}

/// Mixes the caller's name into the id that it chose, so that nobody is given the stored answer to another's request.
fn request_id(caller: &Peer, bytes: &[u8]) -> Result<Uuid, Status> {
    let chosen = bytes.try_into().map_err(|_| Status::invalid_argument("a request's id is 16 bytes long"))?;
    Ok(Uuid::from_bytes(spirula_auth::digest(caller.name(), chosen)))
}

fn respond(answer: Answer) -> Response<pb::Answer> {
    Response::new(match answer {
        Ok(Reply { data, message, epoch }) => {
            pb::Answer { errno: 0, message, json: data.to_string(), epoch: epoch.0 }
        }
        Err(Error { errno, message }) => pb::Answer { errno: errno.0, message, ..pb::Answer::default() },
    })
}

impl Service {
    pub fn new(
        members: Members,
        applied: watch::Receiver<Applied>,
        serving: watch::Receiver<bool>,
        requests: mpsc::Sender<Submission>,
        key_server: KeyServer,
    ) -> Self {
        Self {
            members,
            applied,
            serving,
            requests,
            key_server,
            subscriber_permits: Arc::new(Semaphore::new(MAX_SUBSCRIBERS)),
        }
    }

    /// Parses a command and checks that the caller may run it. A refusal comes before any complaint about arguments.
    fn authorize(&self, caller: &Peer, json: &Value) -> Result<MonCommand, Error> {
        let received = MonCommand::receive(json)?;
        let pool = received.pool().and_then(|pool| find_pool(self.applied.borrow().state.map(), pool).ok());
        caller.rights.check_mon_command(&received, pool.as_ref().map(|pool| pool.name.as_str()))?;
        received.into_command()
    }

    async fn run(&self, id: Uuid, command: MonCommand) -> Result<Answer, Status> {
        let (spec, request) = match command {
            MonCommand::Query(query) => (query.spec(), LeaderRequest::Query(query)),
            MonCommand::Change(change) => (change.spec(), LeaderRequest::Change { id, change }),
            MonCommand::Members(command) => return self.change_members(id, command).await,
        };
        let mut answer = self.ask(request).await?;
        if let Ok(reply) = &mut answer
            && spec.group() == "auth"
        {
            self.key_server.reveal(&mut reply.data);
        }
        Ok(answer)
    }

    async fn change_members(&self, id: Uuid, command: MemberChange) -> Result<Answer, Status> {
        let outcome = match Change::new(command) {
            Ok(change) => self.as_leader(self.members.change(id, change)).await?,
            Err(refusal) => Err(refusal),
        };
        Ok(outcome.map(|reply| Reply { epoch: self.applied.borrow().state.map().epoch, ..reply }))
    }

    /// Runs `work` if this monitor leads. `work` returns `None` if this monitor stopped leading before it was done.
    async fn as_leader(&self, work: impl Future<Output = Option<Answer>>) -> Result<Answer, Status> {
        if !*self.serving.borrow() {
            return Err(not_leading());
        }
        let busy = |_| {
            Some(Err(Error::new(Errno::EINPROGRESS, "the monitors are slow to commit; check their disks")))
        };
        tokio::time::timeout(ANSWER_WITHIN, work).await.unwrap_or_else(busy).ok_or_else(not_leading)
    }

    async fn ask(&self, request: LeaderRequest) -> Result<Answer, Status> {
        self.as_leader(async {
            let (reply_to, answer) = oneshot::channel();
            self.requests.send((reply_to, request)).await.ok()?;
            answer.await.ok()
        })
        .await
    }
}

#[tonic::async_trait]
impl pb::monitor_server::Monitor for Service {
    type SubscribeStream = BoxStream<'static, Result<pb::News, Status>>;

    async fn probe(&self, _: Request<pb::Empty>) -> Result<Response<pb::Standing>, Status> {
        let monitors: Vec<_> = voters(&self.members.latest()).map(|(_, node)| node.address.clone()).collect();
        Ok(Response::new(pb::Standing {
            name: self.members.me.name.clone(),
            address: self.members.me.address.clone(),
            store: self.members.store,
            founded: !monitors.is_empty(),
            leading: *self.serving.borrow(),
            monitors,
            release: Release::CURRENT.0.into(),
        }))
    }

    async fn subscribe(
        &self,
        request: Request<pb::SubscribeRequest>,
    ) -> Result<Response<Self::SubscribeStream>, Status> {
        let full = |_| {
            Status::resource_exhausted(format!("it has {MAX_SUBSCRIBERS} subscribers, which is the limit"))
        };
        let permit = self.subscriber_permits.clone().try_acquire_owned().map_err(full)?;
        // This confirms that we still lead, so that the map which the subscriber gets as the current one is not stale.
        self.ask(LeaderRequest::LatestEpoch).await?.map_err(|busy| Status::unavailable(busy.message))?;
        let (key_server, role) = (self.key_server.clone(), caller(&request)?.name().role);
        let subscriber = Subscriber::new(
            request.into_inner(),
            self.applied.clone(),
            self.serving.clone(),
            key_server,
            role,
            permit,
        )?;
        Ok(Response::new(subscriber.into_stream().boxed()))
    }

    async fn latest_epoch(&self, _: Request<pb::Empty>) -> Answered {
        self.ask(LeaderRequest::LatestEpoch).await.map(respond)
    }

    async fn command(&self, request: Request<pb::CommandRequest>) -> Answered {
        let caller = caller(&request)?;
        let id = request_id(&caller, &request.get_ref().id)?;
        let json: Value = serde_json::from_str(&request.get_ref().json)
            .map_err(|cause| Status::invalid_argument(format!("the command is not JSON: {cause}")))?;
        if !*self.serving.borrow() {
            return Err(not_leading());
        }
        Ok(respond(match self.authorize(&caller, &json) {
            Ok(command) => self.run(id, command).await?,
            Err(refusal) => Err(refusal),
        }))
    }

    async fn boot_osd(&self, request: Request<pb::BootRequest>) -> Answered {
        let (caller, pb::BootRequest { id, boot }) = (caller(&request)?, request.into_inner());
        let boot: Boot = unpack(&boot)?;
        caller.must_be_osd(boot.osd)?;
        self.ask(LeaderRequest::Boot { id: request_id(&caller, &id)?, boot }).await.map(respond)
    }

    async fn report_osd(&self, request: Request<pb::OsdReportRequest>) -> Answered {
        caller(&request)?.must_be_osd(OsdId(request.get_ref().osd))?;
        let pb::OsdReportRequest { osd, up_from, report } = request.into_inner();
        let from = Run { osd: OsdId(osd), up_from: Epoch(up_from) };
        self.ask(LeaderRequest::Osd { from, report: unpack(&report)? }).await.map(respond)
    }

    async fn report_mgr(&self, request: Request<pb::MgrReportRequest>) -> Answered {
        let (caller, pb::MgrReportRequest { mgr, stopping, release }) =
            (caller(&request)?, request.into_inner());
        let mgr: Mgr = unpack(&mgr)?;
        caller.must_be(Role::Mgr, &mgr.name)?;
        let release = Release(release.try_into().unwrap_or(u16::MAX));
        self.ask(LeaderRequest::Mgr { mgr, release, stopping }).await.map(respond)
    }
}
