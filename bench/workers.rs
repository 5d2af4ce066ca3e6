//! The workers of one OSD over one RocksDB, driven with no network: how throughput grows with their number.

use std::error::Error;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use bytes::Bytes;
use spirula_cls::Registry;
use spirula_ops::{ObjectRequest, Op, Request, RequestId, Target, Tid, ToClient};
use spirula_osdmap::{
    ClientId, Epoch, Layout, ObjectId, Osd, OsdId, OsdMap, Pool, PoolId, Timestamp, Weight,
};
use spirula_pg::{Effect, Event, Now, Options, Setup, Share, Ticket, Worker};
use spirula_rocks::{Budget, RocksStore};
use spirula_store::Store;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const OBJECTS: usize = 64;
const KEYS: u64 = 1000;
/// Requests in flight on each worker.
const DEPTH: u64 = 64;
const SPELL: Duration = Duration::from_secs(3);

type Outcome<T> = Result<T, Box<dyn Error + Send + Sync>>;
/// Makes an op from a random number.
type Workload = fn(u64) -> Op;

const WORKLOADS: [(&str, Workload); 3] = [
    ("4 KiB read", |_| Op::Read { offset: 0, length: 4096 }),
    ("omap list of 100", |draw| Op::OmapGetValues {
        after: key(draw % (KEYS - 100)),
        prefix: Bytes::new(),
        limit: 100,
    }),
    ("omap set", |draw| Op::OmapSet { entries: vec![(key(draw % KEYS), vec![1; 256].into())] }),
];

fn key(number: u64) -> Bytes {
    format!("{number:016x}").into()
}

/// One OSD, and a pool with one copy.
fn map() -> Arc<OsdMap> {
    let (epoch, id) = (Epoch(1), OsdId(0));
    let pool = Pool::new(PoolId(1), "bench", epoch, Layout::Replicated { size: 1 }, 32);
    let osd = Osd { up: true, up_from: epoch, up_thru: epoch, reweight: Weight::ONE, ..Osd::default() };
    Arc::new(OsdMap {
        epoch,
        osds: [(id, Arc::new(osd))].into(),
        pg_temp: Arc::new(pool.pgs().map(|pg| (pg, vec![Some(id)])).collect()),
        pools: [(pool.id, Arc::new(pool))].into(),
        ..OsdMap::default()
    })
}

struct Driver {
    worker: Worker,
    pool: Arc<Pool>,
    objects: Vec<ObjectId>,
    syncs: mpsc::Sender<(Ticket, mpsc::Sender<Ticket>)>,
    synced: (mpsc::Sender<Ticket>, mpsc::Receiver<Ticket>),
    began: Instant,
    ticked: Duration,
    sent: u64,
    answered: u64,
}

impl Driver {
    fn give(&mut self, event: Event) -> Outcome<()> {
        Ok(self.worker.handle(Now { monotonic: self.began.elapsed(), wall: Timestamp(1) }, event)?)
    }

    fn submit(&mut self, object: usize, op: Op) -> Outcome<()> {
        let object = self.objects[object % self.objects.len()].clone();
        self.sent += 1;
        self.give(Event::Request(Request {
            id: RequestId { client: ClientId(1), tid: Tid(self.sent) },
            lowest_unanswered: Tid(self.sent.saturating_sub(16 * DEPTH)),
            epoch: Epoch(1),
            first_sent: Default::default(),
            is_resend: false,
            pg: self.pool.pg_of(&object),
            target: Target::Object(ObjectRequest::new(object, Timestamp(1), [op])),
        }))
    }

    /// Carries on until at most so many requests are unanswered.
    fn drain_to(&mut self, most: u64) -> Outcome<()> {
        loop {
            for effect in self.worker.effects() {
                match effect {
                    Effect::Sync(ticket) => self.syncs.send((ticket, self.synced.0.clone()))?,
                    Effect::Client { message: ToClient::Reply { reply, .. }, .. } => {
                        reply.error.map_or(Ok(()), Err)?;
                        self.answered += 1;
                    }
                    other => return Err(format!("a lone OSD has no cause for {other:?}").into()),
                }
            }
            if self.began.elapsed() > self.ticked + Options::TICK {
                self.ticked = self.began.elapsed();
                self.give(Event::Tick)?;
            } else if self.sent - self.answered <= most {
                return Ok(());
            } else if let Ok(ticket) = self.synced.1.recv_timeout(Options::TICK) {
                self.give(Event::Synced(ticket))?;
            }
        }
    }

    fn fill(&mut self) -> Outcome<()> {
        for object in 0..self.objects.len() {
            self.submit(object, Op::WriteFull { data: vec![1; 4096].into() })?;
            let entries = (0..KEYS).map(|number| (key(number), vec![1; 256].into())).collect();
            self.submit(object, Op::OmapSet { entries })?;
        }
        self.drain_to(0)
    }

    /// Operations a second.
    fn measure(&mut self, workload: Workload) -> Outcome<f64> {
        let (began, before, mut random) = (Instant::now(), self.answered, fastrand::Rng::with_seed(1));
        while began.elapsed() < SPELL {
            while self.sent - self.answered < DEPTH {
                self.submit(random.usize(..), workload(random.u64(..)))?;
            }
            self.drain_to(DEPTH - 1)?;
        }
        self.drain_to(0)?;
        Ok((self.answered - before) as f64 / began.elapsed().as_secs_f64())
    }
}

fn rate(workers: usize, workload: Workload) -> Outcome<f64> {
    let folder = tempfile::tempdir()?;
    let store = Arc::new(RocksStore::open(folder.path(), Budget { memory: 75 << 20, capacity: None })?);
    store.raise_format()?;
    let (syncs, wanted) = mpsc::channel::<(Ticket, mpsc::Sender<Ticket>)>();
    let committed = store.clone();
    let syncer = thread::spawn(move || {
        while let Ok(first) = wanted.recv() {
            let batch: Vec<_> = [first].into_iter().chain(wanted.try_iter()).collect();
            committed.sync().expect("the scratch folder's disk works");
            batch.into_iter().for_each(|(ticket, worker)| _ = worker.send(ticket));
        }
    });
    let work = |index| {
        let (store, syncs) = (store.clone(), syncs.clone());
        thread::spawn(move || {
            let (map, share) = (map(), Share { index, workers });
            let pool = map.pools[&PoolId(1)].clone();
            let names =
                (0..OBJECTS).filter_map(|number| ObjectId::new(b"", number.to_string().as_bytes()).ok());
            let classes = Arc::new(Registry::builtin());
            let setup = Setup { osd: OsdId(0), share, store, classes, options: Options::default() };
            let mut driver = Driver {
                worker: Worker::start(setup, vec![map], Now::default())?,
                objects: names.filter(|object| share.owns(pool.pg_of(object))).collect(),
                pool,
                syncs,
                synced: mpsc::channel(),
                began: Instant::now(),
                ticked: Duration::ZERO,
                sent: 0,
                answered: 0,
            };
            driver.fill()?;
            driver.measure(workload)
        })
    };
    let threads: Vec<_> = (0..workers).map(work).collect();
    let total = threads.into_iter().map(|thread| thread.join().expect("a worker does not panic")).sum();
    drop(syncs);
    syncer.join().expect("the syncer does not panic");
    total
}

fn main() -> Outcome<()> {
    let most = thread::available_parallelism()?.get().max(2);
    for (name, workload) in WORKLOADS {
        for workers in (0..).map(|power| 1 << power).take_while(|workers| *workers <= most) {
            println!("{name:18} {workers:2} workers {:8.0} op/s", rate(workers, workload)?);
        }
    }
    Ok(())
}
