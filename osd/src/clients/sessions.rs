//! The one live stream of each client, and its requests in flight.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use spirula_cls::Access;
use spirula_ops::{OpKind, Request, Target, Tid, ToClient};
use spirula_osdmap::{ClientId, OsdMap, PoolId};
use spirula_pg::{Event, PeerMessage};
use spirula_store::StoreError;
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;
use tracing::{debug, warn};

use super::attempts::Attempts;
use super::caps::CapsCheck;
use super::congestion::Congestion;
use super::cost::Estimator;
use super::input::{ClientInput, NewSession, StreamId};
use super::intake::Intake;
use super::limits::Limits;
use super::outbox::{Outbox, weigh};
use super::reader::Reader;
use super::throttle::{Charge, Throttle};
use crate::clock;
use crate::inbox::Inbox;
use crate::osd::Osd;
use crate::run_state::RunState;
use crate::stats::RouterStats;
use crate::workers::Workers;

const MAX_CLIENTS: usize = 8192;
/// A write that sends more than this to one shard is taken to be a heavy client's.
const SMALL_SUB_WRITE: u64 = 64 << 10;

struct InFlight {
    charge: Charge,
    since: Duration,
    pool: PoolId,
    writes: bool,
}

struct Session {
    stream: StreamId,
    attempt: u64,
    outbox: Arc<Outbox>,
    key: Arc<str>,
    estimator: Arc<Estimator>,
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
    osd: Arc<Osd>,
    state: Arc<RunState>,
    inbox: Inbox<ClientInput>,
    intake: Arc<Intake>,
    limits: Arc<Limits>,
    throttle: Throttle,
    /// What the workers were last told.
    is_background_held: bool,
    sessions: HashMap<ClientId, Session>,
    attempts: Attempts,
    serials: u64,
    totals: RouterStats,
}

impl Sessions {
    pub fn new(osd: Arc<Osd>, state: Arc<RunState>, inbox: Inbox<ClientInput>) -> Self {
        let memory = osd.settings().memory;
        let sessions = Self {
            congestion: Congestion::default(),
            intake: Intake::new(memory.frames as usize, memory.credit as usize),
            limits: Arc::default(),
            throttle: Throttle::new(memory.requests),
            is_background_held: false,
            sessions: HashMap::new(),
            attempts: Attempts::default(),
            serials: 0,
            totals: RouterStats::default(),
            osd,
            state,
            inbox,
        };
        sessions.follow(&sessions.state.map());
        sessions
    }

    pub fn follow(&self, map: &OsdMap) {
        self.limits.follow(map);
        self.osd.net.set_daemon_window(self.osd.settings().memory.peer_window(map.osds.len()));
    }

    /// Light clients of other primaries show here by their writes to this OSD's shards.
    pub fn note_peer_message(&self, message: &PeerMessage) {
        if let Some((client, bytes)) = message.client_write() {
            self.throttle.note_sub_write(client, bytes <= SMALL_SUB_WRITE);
        }
    }

    pub fn tick(&mut self, workers: &mut Workers) -> Result<(), StoreError> {
        let is_held = self.throttle.tick(self.osd.settings().light_client_share, self.intake.overhead());
        match std::mem::replace(&mut self.is_background_held, is_held) == is_held {
            true => Ok(()),
            false => workers.tell_all(|| Event::HoldBackground(is_held)),
        }
    }

    pub fn take(&mut self, input: ClientInput, workers: &mut Workers) -> Result<(), StoreError> {
        self.serials += 1;
        match input {
            ClientInput::Opened(new) => self.admit(*new, workers),
            ClientInput::Request { stream, request, charge } => {
                let (pool, writes) = (request.pg.pool, self.writes(&request));
                let flight = InFlight { charge, since: clock::monotonic(), pool, writes };
                let key = (request.id.tid, self.serials);
                // A request of a stream that has been replaced is dropped, since the client resends it on the new one.
                let Some(session) = self.live(stream) else { return Ok(()) };
                session.in_flight.insert(key, flight);
                workers.tell_owner(request.pg, Event::Request(request))
            }
            ClientInput::Ended(stream) if self.live(stream).is_some() => self.end(stream.client, workers),
            ClientInput::Ended(_) => Ok(()),
        }
    }

    fn live(&mut self, stream: StreamId) -> Option<&mut Session> {
        self.sessions.get_mut(&stream.client).filter(|session| session.stream == stream)
    }

    fn writes(&self, request: &Request) -> bool {
        let Target::Object(object) = &request.target else { return false };
        object.steps.iter().any(|step| match step.op.kind() {
            OpKind::Call { class, method } => {
                self.osd.classes.find(class, method).is_some_and(|method| method.access() == Access::Write)
            }
            OpKind::Add | OpKind::Discard | OpKind::Watch => true,
            OpKind::Read | OpKind::WatchPing => false,
        })
    }

    fn admit(&mut self, new: NewSession, workers: &mut Workers) -> Result<(), StoreError> {
        let NewSession { client, attempt, frames, window, open_window, caller, answer } = new;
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
            debug!(%client, name = %caller.name(), attempt, cause = refusal.message(), "refusing a client's stream");
            let _ = answer.send(Err(refusal));
            return Ok(());
        }
        self.end(client, workers)?;
        let stream = StreamId { client, serial: self.serials };
        let (outbox, estimator) = (Arc::new(Outbox::default()), Arc::new(Estimator::default()));
        let key = Arc::<str>::from(caller.name().to_string());
        let reader = Reader {
            stream,
            key: key.clone(),
            caps: CapsCheck { caller, osd: self.osd.clone(), state: self.state.clone() },
            inbox: self.inbox.clone(),
            outbox: outbox.clone(),
            window: self.intake.window(open_window, move |bytes| window.grant(bytes)),
            limits: self.limits.clone(),
            estimator: estimator.clone(),
            account: self.throttle.account(client),
            admission: self.congestion.admission(),
        };
        let _reader = AbortOnDropHandle::new(tokio::spawn(reader.run(frames)));
        let _ = answer.send(Ok(outbox.clone()));
        let session =
            Session { stream, attempt, outbox, key, estimator, in_flight: BTreeMap::new(), _reader };
        self.sessions.insert(client, session);
        Ok(())
    }

    pub fn end(&mut self, client: ClientId, workers: &mut Workers) -> Result<(), StoreError> {
        match self.sessions.remove(&client) {
            Some(_) => workers.tell_all(|| Event::ClientLeft(client)),
            None => Ok(()),
        }
    }

    pub fn send(&mut self, to: ClientId, message: ToClient) {
        let Some(session) = self.sessions.get_mut(&to) else { return };
        let now = clock::monotonic();
        let flight = match message {
            ToClient::Reply { tid, .. } | ToClient::Part { tid, .. } | ToClient::Dropped { tid, .. } => {
                session.in_flight.extract_if((tid, 0)..=(tid, u64::MAX), |_, _| true).next()
            }
            ToClient::Notify(_) | ToClient::WatchLost { .. } => None,
        };
        if let (Some((_, flight)), ToClient::Reply { .. } | ToClient::Part { .. }) = (&flight, &message) {
            let RouterStats { read_latency, write_latency, .. } = &mut self.totals;
            if flight.writes { write_latency } else { read_latency }.record(now.saturating_sub(flight.since));
            let bytes = weigh(&message);
            session.estimator.note_reply(bytes);
            if self.limits.is_any_set() {
                // The client's next request makes up for it.
                self.limits.take(&session.key, flight.pool, (0, (bytes - size_of::<ToClient>()) as u64), now);
            }
        }
        let mut charge = flight.map(|(_, flight)| flight.charge);
        charge.iter_mut().for_each(|charge| charge.note_answer(now));
        session.outbox.push(message, charge, now);
    }

    /// Whether some client is waiting for memory.
    pub fn is_any_throttled(&self) -> bool {
        self.throttle.is_crowded()
    }

    /// Disconnects the clients that do not read their replies, because those replies hold a share of the budget.
    pub fn evict_stalled(&mut self, timeout: Duration, workers: &mut Workers) -> Result<(), StoreError> {
        let now = clock::monotonic();
        let stalled = self.sessions.iter().filter(|(_, session)| session.outbox.is_stalled(now, timeout));
        for client in Vec::from_iter(stalled.map(|(client, _)| *client)) {
            warn!(?timeout, "disconnecting {client}, which has gone or does not read its replies");
            self.end(client, workers)?;
        }
        Ok(())
    }

    pub fn stats(&self, complaint_time: Duration) -> RouterStats {
        let now = clock::monotonic();
        let flights = self.sessions.values().flat_map(|session| session.in_flight.values());
        let slow = flights.filter(|flight| now.saturating_sub(flight.since) > complaint_time);
        RouterStats { slow_requests: slow.count() as u64, ..self.totals.clone() }
    }
}
