//! The loop of a run: it takes everything that is ready, hands it to the workers, and carries out their effects.
//!
//! It is a task on the same thread as the streams. They run first and fill its inbox, it runs once for them all,
//! and they then write one frame each. So batches grow with the load, and nothing waits for one to fill.

use std::ops::ControlFlow;
use std::sync::Arc;

use spirula_ops::mon::PgTemp;
use spirula_osdmap::{Epoch, OsdMap};
use spirula_pg::reserver::{Reservations, Reservers};
use spirula_pg::{Effect, Event, FreeSpace, SlotNews};
use spirula_store::StoreError;
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};

use crate::clients::{ClientInput, Sessions};
use crate::committer::{Committer, Tickets};
use crate::crew::{Crew, Errand, Job};
use crate::error::Fatal;
use crate::peers::{BrokenLink, Links, PeerInput};
use crate::serving::{Osd, Serving};
use crate::ticker::Ticker;

/// Inputs in one batch.
const MAX_BATCH: usize = 256;
/// Idle links acknowledge, and sessions are looked over, at every fifth tick.
const TICKS_PER_ROUND: u64 = 5;

pub enum Input {
    Client(ClientInput),
    Peer(PeerInput),
    Synced(Tickets),
    /// From a worker with a thread of its own.
    Effects {
        worker: usize,
        effects: Vec<Effect>,
    },
    Tick,
    Map(Arc<OsdMap>),
    MapsTrimmed(Epoch),
    SettingsChanged,
    BackfillFull(bool),
    FreeSpace(FreeSpace),
    SuspectBlocks(Vec<Vec<u8>>),
    Errand {
        worker: usize,
        errand: Errand,
    },
    DumpReservations(oneshot::Sender<Reservations>),
    Failed(Fatal),
    Stop,
}

/// Why a run stopped serving.
#[derive(Debug, thiserror::Error)]
pub enum Interruption {
    /// A message could only be dropped, which PGs survive only by starting over.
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
    serving: Arc<Serving>,
    sessions: Sessions,
    links: Links,
    crew: Crew,
    committer: Committer,
    reservers: Reservers,
    /// The budget of this batch's peer frames.
    held: Vec<OwnedSemaphorePermit>,
    ticks: u64,
}

/// When it returns, for whatever reason, the run's workers and streams are gone.
pub async fn serve(
    osd: Arc<Osd>,
    serving: Arc<Serving>,
    maps: Vec<Arc<OsdMap>>,
    mut inbox: mpsc::UnboundedReceiver<Input>,
) -> Result<(), Interruption> {
    let mut router = Router::start(osd.clone(), serving.clone(), maps)?;
    let ticker = Ticker::start(osd, serving);
    let mut batch = Vec::new();
    loop {
        router.finish_batch()?;
        inbox.recv_many(&mut batch, MAX_BATCH).await;
        for input in batch.drain(..) {
            ticker.notice(&input);
            if router.take(input)?.is_break() {
                return Ok(());
            }
        }
    }
}

/// Release 1 reads only the epoch.
fn note_map(osd: &Osd, map: &OsdMap) -> Result<(), StoreError> {
    osd.store.note_epoch(map.epoch)?;
    spirula_pg::followed::note(&*osd.store, map)
}

impl Router {
    fn start(osd: Arc<Osd>, serving: Arc<Serving>, maps: Vec<Arc<OsdMap>>) -> Result<Self, Fatal> {
        let map = maps.last().expect("a run starts from the map that shows it up").clone();
        serving.board.router_pulse.beat();
        note_map(&osd, &map)?;
        Ok(Self {
            sessions: Sessions::new(&osd, serving.clone()),
            links: Links::new(osd.net.clone(), serving.clone(), map),
            crew: Crew::start(&osd, &serving, maps)?,
            committer: Committer::start(osd.clone(), serving.clone())?,
            reservers: Reservers::new(osd.settings().max_backfills),
            held: Vec::new(),
            ticks: 0,
            osd,
            serving,
        })
    }

    fn take(&mut self, input: Input) -> Result<ControlFlow<()>, Interruption> {
        // Any input is progress. A tick can wait long behind others on an OSD that is busy, and not stuck.
        self.serving.board.router_pulse.beat();
        match input {
            Input::Client(input) => self.sessions.take(input, &mut self.crew)?,
            Input::Peer(PeerInput::Frame { from, stream, frame, held }) => {
                self.held.push(held);
                for message in self.links.receive(from, stream, frame) {
                    let message = message?;
                    self.crew.tell_owner(message.pg(), Event::Peer { from: from.osd, message })?;
                }
            }
            Input::Peer(PeerInput::Opened { from, frames, answer }) => {
                self.links.accept(from, *frames, answer)
            }
            Input::Peer(PeerInput::Knocked(from)) => self.links.open(from),
            Input::Synced(tickets) => {
                for (worker, ticket) in tickets {
                    self.crew.give(worker, Job::Event(Event::Synced(ticket)))?;
                }
            }
            Input::Effects { worker, effects } => self.carry_out(worker, effects)?,
            Input::Tick => self.tick()?,
            Input::Map(map) => {
                note_map(&self.osd, &map)?;
                self.links.follow(map.clone());
                self.crew.tell_all(|| Event::Map(map.clone()))?;
            }
            Input::MapsTrimmed(oldest) => self.crew.tell_all(|| Event::MapsTrimmed(oldest))?,
            Input::SettingsChanged => {
                let settings = self.osd.settings();
                self.crew.tell_all(|| Event::Options(settings.pg.clone()))?;
                let news = self.reservers.set_max_backfills(settings.max_backfills);
                self.announce(news)?;
            }
            Input::BackfillFull(is_full) => self.crew.tell_all(|| Event::BackfillFull(is_full))?,
            Input::FreeSpace(free_space) => self.crew.tell_all(|| Event::FreeSpace(free_space))?,
            Input::SuspectBlocks(keys) => self.crew.tell_all(|| Event::SuspectBlocks(keys.clone()))?,
            Input::Errand { worker, errand } => self.crew.give(worker, Job::Errand(errand))?,
            Input::DumpReservations(answer) => drop(answer.send(self.reservers.dump())),
            Input::Failed(fatal) => return Err(fatal.into()),
            Input::Stop => return Ok(ControlFlow::Break(())),
        }
        Ok(ControlFlow::Continue(()))
    }

    fn tick(&mut self) -> Result<(), StoreError> {
        self.ticks += 1;
        if self.ticks.is_multiple_of(TICKS_PER_ROUND) {
            let settings = self.osd.settings();
            self.links.tick(settings.grace);
            self.sessions.evict_deaf(settings.client_read_timeout, &mut self.crew)?;
            if self.sessions.is_crowded() {
                self.crew.tell_all(|| Event::Crowded)?;
            }
            let mut post = self.sessions.post(settings.complaint_time);
            post.reservations = Some(self.reservers.dump());
            *self.serving.board.router.lock() = post;
        }
        self.crew.tick()
    }

    fn finish_batch(&mut self) -> Result<(), Interruption> {
        // Effects can lead to events, such as the grant of a slot.
        loop {
            let effects = self.crew.finish_batch(&mut self.held);
            if effects.is_empty() {
                break;
            }
            self.carry_out(0, effects)?;
        }
        self.sessions.congestion.update(self.links.map(), &self.links.congested());
        Ok(())
    }

    fn carry_out(&mut self, worker: usize, effects: Vec<Effect>) -> Result<(), Interruption> {
        for effect in effects {
            match effect {
                Effect::Peer { to, up_from, message } => self.links.send(to, up_from, message)?,
                Effect::Client { to, message } => self.sessions.send(to, message),
                Effect::HangUp(client) => self.sessions.end(client, &mut self.crew)?,
                Effect::Sync(ticket) => self.committer.request(worker, ticket),
                Effect::Alive(epoch) => {
                    self.serving.board.wishes.change(|wishes| wishes.alive = wishes.alive.max(Some(epoch)));
                }
                Effect::PgTemp { pg, acting, epoch } => {
                    let wish = PgTemp { pg, acting, epoch };
                    self.serving.board.wishes.change(|wishes| drop(wishes.pg_temp.insert(pg, wish)));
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
            self.crew.tell_owner(slot.pg, Event::Slot(news))
        })
    }
}
