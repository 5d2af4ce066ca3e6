//! The loop of a run: it takes everything that is ready, hands it to the workers, and carries out their effects.
//!
//! It is a task on the same thread as the streams. They run first and fill its inbox, it runs once for them all,
//! and they then write one frame each. So batches grow with the load, and nothing waits for one to fill.

use std::ops::ControlFlow;
use std::sync::Arc;

use spirula_ops::mon::PgTemp;
use spirula_osdmap::{Epoch, OsdMap};
use spirula_pg::reserver::{Reservations, Reservers};
use spirula_pg::{Effect, Event, SlotNews};
use spirula_store::StoreError;
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};

use crate::clients::{ClientInput, Sessions};
use crate::error::Fatal;
use crate::inbox::Inbox;
use crate::osd::Osd;
use crate::peers::{BrokenLink, Links, PeerInput};
use crate::read_ahead::{ReadDone, Readers};
use crate::run_state::RunState;
use crate::space::{SpaceInput, SpaceMeter};
use crate::syncer::{Syncer, Tickets};
use crate::ticker::Ticker;
use crate::workers::{Job, WorkerCall, WorkerInput, Workers};

/// The most inputs that one batch takes.
const MAX_BATCH: usize = 256;
/// Once in this many ticks, idle links send their acknowledgements and sessions are checked for timeouts.
const TICKS_PER_ROUND: u64 = 5;

pub enum Input {
    Client(ClientInput),
    Peer(PeerInput),
    Synced(Result<Tickets, StoreError>),
    ReadDone(ReadDone),
    Worker(WorkerInput),
    Space(SpaceInput),
    Tick,
    Map(Arc<OsdMap>),
    MapsTrimmed(Epoch),
    SettingsChanged,
    SuspectBlocks(Vec<Vec<u8>>),
    Call { worker: usize, call: WorkerCall },
    DumpReservations(oneshot::Sender<Reservations>),
    Failed(Fatal),
    Stop,
}

impl Input {
    /// Whether it keeps the timer at its full rate. A peer's input does not, since peers renew leases even when idle,
    /// and whatever else they ask for either leads to a sync or needs no timer.
    fn is_activity(&self) -> bool {
        !matches!(self, Self::Tick | Self::Peer(_))
    }
}

/// Why a run stopped serving.
#[derive(Debug, thiserror::Error)]
pub enum Interruption {
    /// A message to or from a peer is lost. PGs rely on getting every message, so they must peer again in a new run.
    #[error(transparent)]
    Link(#[from] BrokenLink),
    #[error(transparent)]
    Fatal(#[from] Fatal),
}

impl From<StoreError> for Interruption {
    fn from(error: StoreError) -> Self {
        Self::Fatal(error.into())
    }
}

struct Router {
    osd: Arc<Osd>,
    state: Arc<RunState>,
    sessions: Sessions,
    links: Links,
    workers: Workers,
    syncer: Syncer,
    readers: Readers,
    reservers: Reservers,
    /// The budget of this batch's peer frames.
    held: Vec<OwnedSemaphorePermit>,
    ticks: u64,
}

/// Serves one run. `inputs` is the other end of `inbox`, and `maps` ends with the map that shows the run up.
///
/// When it returns, for whatever reason, the run's workers and streams are gone.
pub async fn serve(
    osd: Arc<Osd>,
    state: Arc<RunState>,
    maps: Vec<Arc<OsdMap>>,
    inbox: Inbox<Input>,
    mut inputs: mpsc::UnboundedReceiver<Input>,
) -> Result<(), Interruption> {
    let mut router = Router::start(osd.clone(), state, maps, &inbox)?;
    let ticker = Ticker::start(osd, inbox.map(|()| Input::Tick));
    let mut batch = Vec::new();
    loop {
        router.finish_batch()?;
        inputs.recv_many(&mut batch, MAX_BATCH).await;
        for input in batch.drain(..) {
            if input.is_activity() {
                ticker.note_activity();
            }
            if router.take(input)?.is_break() {
                return Ok(());
            }
        }
    }
}

/// Records the newest map that the store has served under. The epoch is also stored alone, which is all that
/// release 1 reads.
fn note_map(osd: &Osd, map: &OsdMap) -> Result<(), StoreError> {
    osd.store.note_epoch(map.epoch)?;
    spirula_pg::followed::note(&*osd.store, map)
}

impl Router {
    fn start(
        osd: Arc<Osd>,
        state: Arc<RunState>,
        maps: Vec<Arc<OsdMap>>,
        inbox: &Inbox<Input>,
    ) -> Result<Self, Fatal> {
        let map = maps.last().expect("a run starts from the map that shows it up").clone();
        state.watchdogs.router.reset();
        note_map(&osd, &map)?;
        let space = SpaceMeter { osd: osd.clone(), state: state.clone(), inbox: inbox.map(Input::Space) };
        let peer_frames = osd.settings().memory.peer_frames as usize;
        Ok(Self {
            sessions: Sessions::new(osd.clone(), state.clone(), inbox.map(Input::Client)),
            links: Links::new(osd.net.clone(), state.clone(), map, peer_frames, inbox.map(Input::Peer)),
            workers: Workers::start(&osd, &state, maps, &inbox.map(Input::Worker))?,
            syncer: Syncer::start(osd.clone(), state.clone(), space, inbox.map(Input::Synced))?,
            readers: Readers::new(osd.store.clone(), state.worker_count(), inbox.map(Input::ReadDone)),
            reservers: Reservers::new(osd.settings().max_backfills),
            held: Vec::new(),
            ticks: 0,
            osd,
            state,
        })
    }

    fn take(&mut self, input: Input) -> Result<ControlFlow<()>, Interruption> {
        // Every input counts as progress, because on a busy OSD a tick can wait long behind other inputs.
        self.state.watchdogs.router.reset();
        match input {
            Input::Client(input) => self.sessions.take(input, &mut self.workers)?,
            Input::Peer(PeerInput::Frame { from, stream, frame, held }) => {
                self.held.push(held);
                for message in self.links.receive(from, stream, frame) {
                    let message = message?;
                    self.sessions.note_peer_message(&message);
                    self.workers.tell_owner(message.pg(), Event::Peer { from: from.osd, message })?;
                }
            }
            Input::Peer(PeerInput::Opened { from, protocol, frames, answer }) => {
                self.links.accept(from, protocol, *frames, answer)
            }
            Input::Peer(PeerInput::StreamRequested(from)) => self.links.open(from),
            Input::Synced(tickets) => {
                for (worker, ticket) in tickets? {
                    self.workers.give(worker, Job::Event(Event::Synced(ticket)))?;
                }
            }
            Input::Worker(WorkerInput::Effects { worker, effects }) => self.apply_effects(worker, effects)?,
            Input::ReadDone(done) => self.workers.give(done.worker, Job::ReadDone(done))?,
            Input::Tick => self.tick()?,
            Input::Map(map) => {
                note_map(&self.osd, &map)?;
                self.sessions.follow(&map);
                self.links.follow(map.clone());
                self.workers.tell_all(|| Event::Map(map.clone()))?;
            }
            Input::MapsTrimmed(oldest) => self.workers.tell_all(|| Event::MapsTrimmed(oldest))?,
            Input::SettingsChanged => {
                let settings = self.osd.settings();
                self.workers.tell_all(|| Event::Options(settings.pg.clone()))?;
                let news = self.reservers.set_max_backfills(settings.max_backfills);
                self.announce(news)?;
            }
            Input::Space(SpaceInput::BackfillFull(is_full)) => {
                self.workers.tell_all(|| Event::BackfillFull(is_full))?
            }
            Input::Space(SpaceInput::FreeSpace(free_space)) => {
                self.workers.tell_all(|| Event::FreeSpace(free_space))?
            }
            Input::SuspectBlocks(keys) => self.workers.tell_all(|| Event::SuspectBlocks(keys.clone()))?,
            Input::Call { worker, call } => self.workers.give(worker, Job::Call(call))?,
            Input::DumpReservations(answer) => drop(answer.send(self.reservers.dump())),
            Input::Failed(fatal) | Input::Worker(WorkerInput::Failed(fatal)) => return Err(fatal.into()),
            Input::Stop => return Ok(ControlFlow::Break(())),
        }
        Ok(ControlFlow::Continue(()))
    }

    fn tick(&mut self) -> Result<(), StoreError> {
        self.ticks += 1;
        if self.ticks.is_multiple_of(TICKS_PER_ROUND) {
            let settings = self.osd.settings();
            self.links.tick(settings.grace);
            self.sessions.evict_stalled(settings.client_read_timeout, &mut self.workers)?;
            if self.sessions.is_any_throttled() {
                self.workers.tell_all(|| Event::Crowded)?;
            }
            let mut stats = self.sessions.stats(settings.complaint_time);
            stats.reservations = Some(self.reservers.dump());
            *self.state.router_stats.lock() = stats;
        }
        self.sessions.tick(&mut self.workers)?;
        self.workers.tick()
    }

    fn finish_batch(&mut self) -> Result<(), Interruption> {
        // An effect can give a worker a new event, such as the grant of a slot, and so lead to more effects.
        loop {
            let effects = self.workers.finish_batch(&mut self.held);
            if effects.is_empty() {
                break;
            }
            self.apply_effects(0, effects)?;
        }
        self.sessions.congestion.update(self.links.map(), &self.links.congested());
        Ok(())
    }

    fn apply_effects(&mut self, worker: usize, effects: Vec<Effect>) -> Result<(), Interruption> {
        for effect in effects {
            match effect {
                Effect::Peer { to, up_from, message } => self.links.send(to, up_from, message)?,
                Effect::Client { to, message } => self.sessions.send(to, message),
                Effect::HangUp(client) => self.sessions.end(client, &mut self.workers)?,
                Effect::Sync(ticket) => self.syncer.request(worker, ticket),
                Effect::ReadAhead(read) => self.readers.start(worker, read),
                Effect::Alive(epoch) => {
                    self.state.mon_requests.change(|asked| asked.up_thru = asked.up_thru.max(Some(epoch)));
                }
                Effect::PgTemp { pg, acting, epoch } => {
                    let request = PgTemp { pg, acting, epoch };
                    self.state.mon_requests.change(|asked| drop(asked.pg_temp.insert(pg, request)));
                }
                Effect::Slot(request) => {
                    let news = self.reservers.request(request);
                    self.announce(news)?;
                }
            }
        }
        Ok(())
    }

    fn announce(&mut self, news: Vec<SlotNews>) -> Result<(), StoreError> {
        news.into_iter().try_for_each(|news| {
            let (SlotNews::Granted(slot) | SlotNews::Preempted(slot)) = news;
            self.workers.tell_owner(slot.pg, Event::Slot(news))
        })
    }
}
