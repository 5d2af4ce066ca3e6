//! The workers of a run. A lone one lives on the data thread, where it costs no hand-off; several get a thread each.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use spirula_osdmap::{OsdMap, PgId};
use spirula_pg::{Effect, Event, Now, Options, Setup, Share, Worker};
use spirula_store::StoreError;
use tokio::sync::OwnedSemaphorePermit;

use crate::board::WorkerPost;
use crate::clock;
use crate::error::Fatal;
use crate::progress::WatchedStore;
use crate::router::Input;
use crate::serving::{Osd, Serving};

/// Of any thread that runs a worker.
pub const STACK_BYTES: usize = 8 << 20;
/// Statistics are posted at every second tick.
const TICKS_PER_POST: u64 = 2;

pub type Errand = Box<dyn FnOnce(&mut Worker, Now) + Send>;

pub enum Job {
    Event(Event),
    Errand(Errand),
}

/// A worker, and its place on the board.
pub struct Seat {
    index: usize,
    worker: Worker,
    store: Arc<WatchedStore>,
    serving: Arc<Serving>,
    ticks: u64,
    has_worked: bool,
    is_post_due: bool,
}

impl Seat {
    fn take(setup: Setup, maps: Vec<Arc<OsdMap>>, serving: Arc<Serving>) -> Result<Self, StoreError> {
        let (Share { index, workers }, watcher) = (setup.share, serving.clone());
        let store = Arc::new(WatchedStore::new(setup.store.clone(), move || {
            watcher.board.worker_pulses[index].beat();
            // A lone worker keeps the router waiting, since they share a thread.
            if workers == 1 {
                watcher.board.router_pulse.beat();
            }
        }));
        let setup = Setup { store: store.clone(), ..setup };
        let worker = store.long_job(|| Worker::start(setup, maps, clock::now()))?;
        Ok(Self { index, worker, store, serving, ticks: 0, has_worked: true, is_post_due: true })
    }

    fn work(&mut self, job: Job) -> Result<(), StoreError> {
        self.has_worked = true;
        self.serving.board.worker_pulses[self.index].beat();
        match &job {
            Job::Event(Event::Tick) => {
                self.ticks += 1;
                self.is_post_due |= self.ticks.is_multiple_of(TICKS_PER_POST);
            }
            Job::Event(Event::Map(_)) => self.is_post_due = true,
            _ => {}
        }
        // The time is read for each job: an earlier one may have blocked for longer than a lease.
        match job {
            Job::Event(map @ Event::Map(_)) => {
                self.store.long_job(|| self.worker.handle(clock::now(), map))?
            }
            Job::Event(event) => self.worker.handle(clock::now(), event)?,
            Job::Errand(errand) => errand(&mut self.worker, clock::now()),
        }
        Ok(())
    }

    fn finish_batch(&mut self) -> Vec<Effect> {
        if !std::mem::take(&mut self.has_worked) {
            return Vec::new();
        }
        let effects = self.worker.effects();
        if std::mem::take(&mut self.is_post_due) {
            let Self { worker, .. } = &*self;
            let post = WorkerPost {
                epoch: worker.epoch(),
                pgs: worker.stats(),
                shards: worker.shards(),
                repairs: worker.repairs(),
            };
            self.serving.board.post(self.index, post);
        }
        effects
    }

    /// The body of a worker's own thread.
    fn work_until_dismissed(mut self, batches: &mpsc::Receiver<Batch>) -> Result<(), StoreError> {
        let mut next_tick = Instant::now() + Options::TICK;
        loop {
            let effects = self.finish_batch();
            if !effects.is_empty() {
                self.serving.send(Input::Effects { worker: self.index, effects });
            }
            match batches.recv_timeout(next_tick.saturating_duration_since(Instant::now())) {
                Ok(first) => {
                    for batch in std::iter::once(first).chain(batches.try_iter().take(MAX_MERGED_BATCHES)) {
                        batch.jobs.into_iter().try_for_each(|job| self.work(job))?;
                    }
                }
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                Err(mpsc::RecvTimeoutError::Disconnected) => return Ok(()),
            }
            if Instant::now() >= next_tick {
                next_tick = Instant::now() + Options::TICK;
                self.work(Job::Event(Event::Tick))?;
            }
        }
    }
}

const MAX_MERGED_BATCHES: usize = 16;

struct Batch {
    jobs: Vec<Job>,
    /// The budget of the peers' frames that the jobs came from. It bounds what queues for a slow worker.
    _held: Arc<Vec<OwnedSemaphorePermit>>,
}

pub struct WorkerThread {
    jobs: Vec<Job>,
    batches: Option<mpsc::Sender<Batch>>,
    thread: Option<JoinHandle<()>>,
}

impl WorkerThread {
    fn start(setup: Setup, maps: Vec<Arc<OsdMap>>, serving: Arc<Serving>) -> Result<Self, Fatal> {
        let (batches, queue) = mpsc::channel();
        let builder =
            thread::Builder::new().name(format!("worker-{}", setup.share.index)).stack_size(STACK_BYTES);
        let thread = builder.spawn(move || {
            let work = || Seat::take(setup, maps, serving.clone())?.work_until_dismissed(&queue);
            match catch_unwind(AssertUnwindSafe(work)) {
                Ok(Ok(())) => {}
                Ok(Err(error)) => serving.send(Input::Failed(error.into())),
                Err(_) => serving.send(Input::Failed(Fatal::Panicked("a worker"))),
            }
        })?;
        Ok(Self { jobs: Vec::new(), batches: Some(batches), thread: Some(thread) })
    }
}

impl Drop for WorkerThread {
    /// No worker may outlive its run, since the next run's would share its PGs.
    fn drop(&mut self) {
        self.batches = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

pub enum Crew {
    Inline(Box<Seat>),
    Threads(Vec<WorkerThread>),
}

impl Crew {
    pub fn start(osd: &Osd, serving: &Arc<Serving>, maps: Vec<Arc<OsdMap>>) -> Result<Self, Fatal> {
        let workers = serving.board.worker_count();
        let setup = |index| Setup {
            osd: osd.id,
            share: Share { index, workers },
            store: osd.store.clone(),
            classes: osd.classes.clone(),
            options: osd.settings().pg.clone(),
        };
        if workers == 1 {
            return Ok(Self::Inline(Box::new(Seat::take(setup(0), maps, serving.clone())?)));
        }
        let start = |index| WorkerThread::start(setup(index), maps.clone(), serving.clone());
        Ok(Self::Threads((0..workers).map(start).collect::<Result<_, _>>()?))
    }

    fn size(&self) -> usize {
        match self {
            Self::Inline(_) => 1,
            Self::Threads(threads) => threads.len(),
        }
    }

    pub fn give(&mut self, worker: usize, job: Job) -> Result<(), StoreError> {
        match self {
            Self::Inline(seat) => seat.work(job)?,
            Self::Threads(threads) => threads[worker].jobs.push(job),
        }
        Ok(())
    }

    pub fn tell_owner(&mut self, pg: PgId, event: Event) -> Result<(), StoreError> {
        self.give(Share::worker_of(pg, self.size()), Job::Event(event))
    }

    pub fn tell_all(&mut self, event: impl Fn() -> Event) -> Result<(), StoreError> {
        (0..self.size()).try_for_each(|worker| self.give(worker, Job::Event(event())))
    }

    /// Threads keep their own time, so that ticks never pile up before a stuck one.
    pub fn tick(&mut self) -> Result<(), StoreError> {
        match self {
            Self::Inline(seat) => seat.work(Job::Event(Event::Tick)),
            Self::Threads(_) => Ok(()),
        }
    }

    /// Returns the effects of a lone worker. Those of threads arrive later, as [`Input::Effects`].
    pub fn finish_batch(&mut self, held: &mut Vec<OwnedSemaphorePermit>) -> Vec<Effect> {
        match self {
            Self::Inline(seat) => {
                held.clear();
                seat.finish_batch()
            }
            Self::Threads(threads) => {
                let held = Arc::new(std::mem::take(held));
                for thread in threads.iter_mut().filter(|thread| !thread.jobs.is_empty()) {
                    let batch = Batch { jobs: std::mem::take(&mut thread.jobs), _held: held.clone() };
                    // A thread that has ended has sent its reason.
                    let _ = thread.batches.as_ref().map(|batches| batches.send(batch));
                }
                Vec::new()
            }
        }
    }
}
