//! The one live stream of each client, and its requests in flight.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use spirula_cls::{Access, Registry};
use spirula_ops::{Op, Request, Target, Tid, ToClient};
use spirula_osdmap::ClientId;
use spirula_pg::Event;
use spirula_proto::bulk::Incoming;
use spirula_proto::client::RequestFrame;
use spirula_store::StoreError;
use tokio::sync::{OwnedSemaphorePermit, oneshot};
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use super::attempts::Attempts;
use super::congestion::{Admission, Congestion};
use super::outbox::{Outbox, weigh};
use super::permit::Permit;
use super::throttle::{Account, Charge, SMALL_FRAME, Throttle};
use crate::board::RouterPost;
use crate::clock;
use crate::crew::Crew;
use crate::router::Input;
use crate::serving::{Osd, Serving};

const MAX_CLIENTS: usize = 8192;

/// One stream of a client. No two in a run have the same serial.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct StreamId {
    client: ClientId,
    serial: u64,
}

pub struct Arrival {
    pub client: ClientId,
    pub attempt: u64,
    pub frames: Incoming<RequestFrame>,
    pub permit: Permit,
    pub answer: oneshot::Sender<Result<Arc<Outbox>, Status>>,
}

pub enum ClientInput {
    Arrived(Box<Arrival>),
    Request { stream: StreamId, request: Request, charge: Charge },
    Ended(StreamId),
}

struct InFlight {
    charge: Charge,
    since: Duration,
    writes: bool,
}

struct Session {
    stream: StreamId,
    attempt: u64,
    outbox: Arc<Outbox>,
    account: Arc<Account>,
    /// A request and its resend can both be in flight, so the key has a serial too.
    in_flight: BTreeMap<(Tid, u64), InFlight>,
    _reader: AbortOnDropHandle<()>,
}

impl Drop for Session {
    fn drop(&mut self) {
        self.outbox.close(Status::unavailable("the OSD closed this stream"));
    }
}

pub struct Sessions {
    pub congestion: Congestion,
    serving: Arc<Serving>,
    classes: Arc<Registry>,
    throttle: Throttle,
    sessions: HashMap<ClientId, Session>,
    attempts: Attempts,
    serials: u64,
    totals: RouterPost,
}

impl Sessions {
    pub fn new(osd: &Osd, serving: Arc<Serving>) -> Self {
        Self {
            congestion: Congestion::default(),
            serving,
            classes: osd.classes.clone(),
            throttle: Throttle::new(osd.settings().client_bytes),
            sessions: HashMap::new(),
            attempts: Attempts::default(),
            serials: 0,
            totals: RouterPost::default(),
        }
    }

    pub fn take(&mut self, input: ClientInput, crew: &mut Crew) -> Result<(), StoreError> {
        self.serials += 1;
        match input {
            ClientInput::Arrived(arrival) => self.admit(*arrival, crew),
            ClientInput::Request { stream, request, charge } => {
                let flight = InFlight { charge, since: clock::monotonic(), writes: self.writes(&request) };
                let key = (request.id.tid, self.serials);
                // What an older stream left in the inbox is dropped. Its client resends it on the newer.
                let Some(session) = self.live(stream) else { return Ok(()) };
                session.in_flight.insert(key, flight);
                crew.tell_owner(request.pg, Event::Request(request))
            }
            ClientInput::Ended(stream) if self.live(stream).is_some() => self.end(stream.client, crew),
            ClientInput::Ended(_) => Ok(()),
        }
    }

    fn live(&mut self, stream: StreamId) -> Option<&mut Session> {
        self.sessions.get_mut(&stream.client).filter(|session| session.stream == stream)
    }

    fn writes(&self, request: &Request) -> bool {
        let Target::Object(object) = &request.target else { return false };
        object.steps.iter().any(|step| match &step.op {
            Op::Call { class, method, .. } => {
                self.classes.find(class, method).is_some_and(|method| method.access() == Access::Write)
            }
            op => op.writes(),
        })
    }

    fn admit(&mut self, arrival: Arrival, crew: &mut Crew) -> Result<(), StoreError> {
        let Arrival { client, attempt, frames, permit, answer } = arrival;
        let refusal = match self.sessions.get(&client) {
            session
                if session.is_some_and(|session| session.attempt > attempt)
                    || !self.attempts.advance(client, attempt) =>
            {
                Some(Status::aborted("the client has opened a newer stream"))
            }
            None if self.sessions.len() >= MAX_CLIENTS => {
                Some(Status::resource_exhausted(format!("an OSD serves at most {MAX_CLIENTS} clients")))
            }
            _ => None,
        };
        if let Some(refusal) = refusal {
            let _ = answer.send(Err(refusal));
            return Ok(());
        }
        self.end(client, crew)?;
        let stream = StreamId { client, serial: self.serials };
        let (outbox, account) = (Arc::new(Outbox::default()), Arc::new(self.throttle.account()));
        let reader = Reader {
            stream,
            permit,
            serving: self.serving.clone(),
            outbox: outbox.clone(),
            account: account.clone(),
            admission: self.congestion.admission(),
        };
        let _reader = AbortOnDropHandle::new(tokio::spawn(reader.run(frames)));
        let _ = answer.send(Ok(outbox.clone()));
        let session = Session { stream, attempt, outbox, account, in_flight: BTreeMap::new(), _reader };
        self.sessions.insert(client, session);
        Ok(())
    }

    pub fn end(&mut self, client: ClientId, crew: &mut Crew) -> Result<(), StoreError> {
        match self.sessions.remove(&client) {
            Some(_) => crew.tell_all(|| Event::ClientLeft(client)),
            None => Ok(()),
        }
    }

    pub fn send(&mut self, to: ClientId, message: ToClient) {
        let Some(session) = self.sessions.get_mut(&to) else { return };
        let now = clock::monotonic();
        let flight = match message {
            ToClient::Reply { tid, .. } | ToClient::Dropped { tid, .. } => {
                session.in_flight.extract_if((tid, 0)..=(tid, u64::MAX), |_, _| true).next()
            }
            ToClient::Notify(_) | ToClient::WatchLost { .. } => None,
        };
        if let (Some((_, flight)), ToClient::Reply { .. }) = (&flight, &message) {
            let RouterPost { read_latency, write_latency, .. } = &mut self.totals;
            if flight.writes { write_latency } else { read_latency }.record(now.saturating_sub(flight.since));
            session.account.note_reply(weigh(&message));
        }
        session.outbox.push(message, flight.map(|(_, flight)| flight.charge), now);
    }

    /// Whether some client is waiting for its turn at the budget.
    pub fn is_crowded(&self) -> bool {
        self.sessions.values().any(|session| session.account.is_spent())
    }

    /// Frees the share of the budget that clients hold by not reading.
    pub fn evict_deaf(&mut self, timeout: Duration, crew: &mut Crew) -> Result<(), StoreError> {
        let now = clock::monotonic();
        let deaf = self.sessions.iter().filter(|(_, session)| session.outbox.is_deaf(now, timeout));
        for client in Vec::from_iter(deaf.map(|(client, _)| *client)) {
            tracing::warn!("disconnecting {client}, which does not read its replies");
            self.end(client, crew)?;
        }
        Ok(())
    }

    pub fn post(&self, complaint_time: Duration) -> RouterPost {
        let now = clock::monotonic();
        let flights = self.sessions.values().flat_map(|session| session.in_flight.values());
        let slow = flights.filter(|flight| now.saturating_sub(flight.since) > complaint_time);
        RouterPost { slow_requests: slow.count() as u64, ..self.totals.clone() }
    }
}

/// The task that reads one stream, no faster than its account allows.
struct Reader {
    stream: StreamId,
    permit: Permit,
    serving: Arc<Serving>,
    outbox: Arc<Outbox>,
    account: Arc<Account>,
    admission: Admission,
}

impl Reader {
    async fn run(self, frames: Incoming<RequestFrame>) {
        let outcome = tokio::select! {
            outcome = self.read(frames) => outcome,
            () = self.admission.resend_is_due() => Err(Status::unavailable("the OSD can take the requests that it gave back")),
        };
        if let Err(why) = outcome {
            self.outbox.close(why);
        }
        self.serving.send(Input::Client(ClientInput::Ended(self.stream)));
    }

    async fn read(&self, mut frames: Incoming<RequestFrame>) -> Result<(), Status> {
        while let Some((frame, _room)) = self.next_frame(&mut frames).await? {
            for request in frame.into_requests(self.stream.client)? {
                let request = self.permit.screen(request, &self.serving).await?;
                if let Ok(request) = &request
                    && !self.admission.admits(request.pg).await
                {
                    let dropped = ToClient::Dropped { tid: request.id.tid, epoch: request.epoch };
                    let charge = self.account.charge(None).await;
                    self.outbox.push(dropped, Some(charge), clock::monotonic());
                    continue;
                }
                let charge = self.account.charge(request.as_ref().ok()).await;
                match request {
                    Ok(request) => {
                        let input = ClientInput::Request { stream: self.stream, request, charge };
                        self.serving.send(Input::Client(input));
                    }
                    Err(malformed) => self.outbox.push(malformed.into(), Some(charge), clock::monotonic()),
                }
            }
        }
        Ok(())
    }

    async fn next_frame(
        &self,
        frames: &mut Incoming<RequestFrame>,
    ) -> Result<Option<(RequestFrame, Option<OwnedSemaphorePermit>)>, Status> {
        let Some(len) = frames.next_len().await?.filter(|len| *len > SMALL_FRAME) else {
            return Ok(frames.message().await?.map(|frame| (frame, None)));
        };
        let room = self.account.room_for_frame(len).await;
        // Others may be waiting for the room, so the sender must keep up a mebibyte a second.
        let patience = self.permit.osd.settings().client_read_timeout + Duration::from_secs(len as u64 >> 20);
        let slow =
            |_| Status::unavailable(format!("a frame of {len} bytes took over {patience:?} to arrive"));
        let frame = tokio::time::timeout(patience, frames.message()).await.map_err(slow)??;
        Ok(frame.map(|frame| (frame, Some(room))))
    }
}
