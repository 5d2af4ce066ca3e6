//! The workers of a run. A single worker runs on the data thread, which saves a hand-off. Several get a thread each.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use spirula_osdmap::{OsdMap, PgId};
use spirula_pg::{Effect, Event, Now, Options, Setup, Share, Worker};
use spirula_store::StoreError;
use tokio::sync::OwnedSemaphorePermit;

use crate::clock;
use crate::error::Fatal;
use crate::inbox::Inbox;
use crate::osd::{Osd, enter_log_span};
use crate::progress::WatchedStore;
use crate::read_ahead::{IoAccounts, Mode, ReadDone};
use crate::run_state::RunState;
use crate::stats::WorkerStats;

/// The stack size of any thread that runs a worker.
pub const STACK_BYTES: usize = 8 << 20;
/// A worker publishes its statistics after each new map, and once in this many ticks.
const TICKS_PER_STATS: u64 = 2;

/// How many waiting batches a worker's thread takes in addition to the first, before it sends their effects.
const MAX_MERGED_BATCHES: usize = 16;

/// A function to run on a worker between two events, as for an operator's command.
pub type WorkerCall = Box<dyn FnOnce(&mut Worker, Now) + Send>;

pub enum Job {
    Event(Event),
    ReadDone(ReadDone),
    Call(WorkerCall),
}

/// What a worker with a thread of its own sends to the router.
pub enum WorkerInput {
    Effects { worker: usize, effects: Vec<Effect> },
    Failed(Fatal),
}

/// Gives one worker its jobs, keeps its watchdog, and publishes its statistics.
pub struct Driver {
    index: usize,
    worker: Worker,
    store: Arc<WatchedStore>,
    state: Arc<RunState>,
    read_ahead: Mode,
    accounts: IoAccounts,
    ticks: u64,
    has_worked: bool,
    are_stats_due: bool,
}

impl Driver {
    fn start(setup: Setup, maps: Vec<Arc<OsdMap>>, state: Arc<RunState>) -> Result<Self, StoreError> {
        let (Share { index, workers }, watched) = (setup.share, state.clone());
        let store = Arc::new(WatchedStore::new(setup.store.clone(), move || {
            watched.watchdogs.workers[index].reset();
            // A single worker shares the router's thread, so its progress is the router's too.
            if workers == 1 {
                watched.watchdogs.router.reset();
            }
        }));
        let setup = Setup { store: store.clone(), ..setup };
        let worker = store.long_job(|| Worker::start(setup, maps, clock::now()))?;
        let (read_ahead, accounts) = (Mode::default(), IoAccounts::of_this_thread());
        Ok(Self {
            index,
            worker,
            store,
            state,
            read_ahead,
            accounts,
            ticks: 0,
            has_worked: true,
            are_stats_due: true,
        })
    }

    fn work(&mut self, job: Job) -> Result<(), StoreError> {
        self.has_worked = true;
        self.state.watchdogs.workers[self.index].reset();
        self.read_ahead.note_event(|| self.accounts.bytes_read());
        self.worker.set_read_ahead(self.read_ahead.is_on());
        // The time is read for each job, because an earlier one may have blocked for longer than a lease.
        match job {
            Job::Event(map @ Event::Map(_)) => {
                self.are_stats_due = true;
                self.store.long_job(|| self.worker.handle(clock::now(), map))?;
            }
            Job::Event(event) => {
                if matches!(event, Event::Tick) {
                    self.ticks += 1;
                    self.are_stats_due |= self.ticks.is_multiple_of(TICKS_PER_STATS);
                }
                self.worker.handle(clock::now(), event)?;
            }
            Job::ReadDone(done) => {
                self.read_ahead.note_read(done.took, done.went_to_disk);
                self.worker.handle(clock::now(), Event::ReadAhead(done.id))?;
            }
            Job::Call(call) => call(&mut self.worker, clock::now()),
        }
        Ok(())
    }

    fn finish_batch(&mut self) -> Vec<Effect> {
        if !std::mem::take(&mut self.has_worked) {
            return Vec::new();
        }
        let effects = self.worker.effects();
        if std::mem::take(&mut self.are_stats_due) {
            let Self { worker, .. } = &*self;
            let stats = WorkerStats {
                epoch: worker.epoch(),
                pgs: worker.stats(),
                shards: worker.shards(),
                repairs: worker.repairs(),
            };
            self.state.worker_stats.publish(self.index, stats);
        }
        effects
    }

    /// The body of a worker's own thread. It returns when the sender of batches is dropped.
    fn run(mut self, batches: &mpsc::Receiver<Batch>, inbox: &Inbox<WorkerInput>) -> Result<(), StoreError> {
        let mut next_tick = Instant::now() + Options::TICK;
        loop {
            let effects = self.finish_batch();
            if !effects.is_empty() {
                inbox.send(WorkerInput::Effects { worker: self.index, effects });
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
    fn start(
        setup: Setup,
        maps: Vec<Arc<OsdMap>>,
        state: Arc<RunState>,
        inbox: Inbox<WorkerInput>,
    ) -> Result<Self, Fatal> {
        let (batches, queue) = mpsc::channel();
        let builder =
            thread::Builder::new().name(format!("worker-{}", setup.share.index)).stack_size(STACK_BYTES);
        let thread = builder.spawn(move || {
            let _span = enter_log_span(setup.osd);
            let work = || Driver::start(setup, maps, state)?.run(&queue, &inbox);
            match catch_unwind(AssertUnwindSafe(work)) {
                Ok(Ok(())) => {}
                Ok(Err(error)) => inbox.send(WorkerInput::Failed(error.into())),
                Err(_) => inbox.send(WorkerInput::Failed(Fatal::Panicked("a worker"))),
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

pub enum Workers {
    Inline(Box<Driver>),
    Threads(Vec<WorkerThread>),
}

impl Workers {
    pub fn start(
        osd: &Osd,
        state: &Arc<RunState>,
        maps: Vec<Arc<OsdMap>>,
        inbox: &Inbox<WorkerInput>,
    ) -> Result<Self, Fatal> {
        let workers = state.worker_count();
        let setup = |index| Setup {
            osd: osd.id,
            share: Share { index, workers },
            store: osd.store.clone(),
            classes: osd.classes.clone(),
            options: osd.settings().pg.clone(),
        };
        if workers == 1 {
            return Ok(Self::Inline(Box::new(Driver::start(setup(0), maps, state.clone())?)));
        }
        let start = |index| WorkerThread::start(setup(index), maps.clone(), state.clone(), inbox.clone());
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
            Self::Inline(driver) => driver.work(job)?,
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

    /// Ticks a single worker. Each thread ticks its own, so that ticks never pile up in the queue of a stuck one.
    pub fn tick(&mut self) -> Result<(), StoreError> {
        match self {
            Self::Inline(driver) => driver.work(Job::Event(Event::Tick)),
            Self::Threads(_) => Ok(()),
        }
    }

    /// Returns the effects of a single worker. Those of threads arrive later, as [`WorkerInput::Effects`].
    pub fn finish_batch(&mut self, held: &mut Vec<OwnedSemaphorePermit>) -> Vec<Effect> {
        match self {
            Self::Inline(driver) => {
                held.clear();
                driver.finish_batch()
            }
            Self::Threads(threads) => {
                let held = Arc::new(std::mem::take(held));
                for thread in threads.iter_mut().filter(|thread| !thread.jobs.is_empty()) {
                    let batch = Batch { jobs: std::mem::take(&mut thread.jobs), _held: held.clone() };
                    // Sending fails only if the thread has ended, and then it has told the router why.
                    let _ = thread.batches.as_ref().map(|batches| batches.send(batch));
                }
                Vec::new()
            }
        }
    }
}
