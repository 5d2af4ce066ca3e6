//! The thread that gives back the space of deleted and overwritten data.
//!
//! RocksDB compacts only as new data arrives, so an OSD that deletes everything and goes idle would stay full.

mod copying;
mod count;
mod drain;
mod garbage;
mod mover;
mod relocate;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use spirula_store::StoreError;

use self::copying::{ExtentReclaimer, Load};
use self::garbage::Collector;
use crate::database::Database;
use crate::family::Family;

const MIB: u64 = 1 << 20;
const PERIOD: Duration = Duration::from_secs(1);
/// A period with fewer bytes written is quiet. RocksDB's own flushes are then too far apart to reclaim space.
const QUIET_BYTES: u64 = 64 << 10;
/// A period with more reads than this is busy, and reclaiming that is not urgent waits.
const QUIET_READS: u64 = 16;
/// After this many quiet periods, the store does work that frees no space.
const IDLE_PERIODS: u32 = 15;
const NEARLY_FULL: f64 = 0.75;
/// After a sweep (a flush and a compaction of whole columns), the thread rests this many times as long as it took, and
/// at least [`MIN_REST`].
const REST_FACTOR: u32 = 10;
const MIN_REST: Duration = Duration::from_secs(3);
/// A busy store is swept for deletes no more often than this.
const BUSY_REST: Duration = Duration::from_secs(60);

type Outcome = Result<(), StoreError>;

/// The dead bytes that files of this size may hold. The more are allowed, the less live data each pass moves.
pub fn allowed_garbage(total: u64, load: Load) -> u64 {
    match load.is_eager {
        true if load.is_full => total / 200,
        true => (total / 10).max(MIB),
        false => (total / 2).max(512 * MIB),
    }
}

enum Command {
    Compact(SyncSender<Outcome>),
    Stop,
}

pub struct Reclaimer {
    database: Arc<Database>,
    commands: SyncSender<Command>,
    stopping: Arc<AtomicBool>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Reclaimer {
    pub fn start(database: Arc<Database>) -> io::Result<Self> {
        let (commands, inbox) = sync_channel(1);
        let stopping = Arc::new(AtomicBool::new(false));
        let sweeper = Sweeper::new(database.clone(), stopping.clone());
        let thread = thread::Builder::new().name("reclaim".into()).spawn(move || sweeper.run(&inbox))?;
        Ok(Self { database, commands, stopping, thread: Mutex::new(Some(thread)) })
    }

    pub fn compact(&self) -> Result<(), StoreError> {
        let (done, outcome) = sync_channel(1);
        let outcome = self.commands.send(Command::Compact(done)).ok().and_then(|()| outcome.recv().ok());
        outcome.ok_or_else(|| StoreError::Write("the store is closing".into()))?
    }

    pub fn stop(&self) {
        self.stopping.store(true, Relaxed);
        self.database.db.cancel_all_background_work(true);
        let _ = self.commands.send(Command::Stop);
        let _ = self.thread.lock().take().map(JoinHandle::join);
        self.database.extents.get().iter().for_each(|extents| extents.halt());
    }
}

impl Drop for Reclaimer {
    fn drop(&mut self) {
        self.stop();
    }
}

struct Sweeper {
    database: Arc<Database>,
    stopping: Arc<AtomicBool>,
    collector: Collector,
    extents: ExtentReclaimer,
    extents_after: Instant,
    quiet_periods: u32,
    swept_at: Instant,
    rest: Duration,
    collect_after: Instant,
}

impl Sweeper {
    fn new(database: Arc<Database>, stopping: Arc<AtomicBool>) -> Self {
        Self {
            database,
            stopping,
            collector: Collector::default(),
            extents: ExtentReclaimer::new(),
            extents_after: Instant::now(),
            quiet_periods: 0,
            swept_at: Instant::now(),
            rest: Duration::ZERO,
            collect_after: Instant::now(),
        }
    }

    fn run(mut self, commands: &Receiver<Command>) {
        self.count_earlier_deletes();
        loop {
            match commands.recv_timeout(PERIOD) {
                Ok(Command::Compact(done)) => drop(done.send(self.compact())),
                Ok(Command::Stop) | Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) => match self.tick() {
                    Err(error) if !self.stopping.load(Relaxed) => {
                        tracing::warn!(
                            "cannot reclaim space in {}: {error}",
                            self.database.folder.path().display()
                        );
                        (self.swept_at, self.rest) = (Instant::now(), BUSY_REST);
                    }
                    _ => {}
                },
            }
        }
    }

    /// Counts the deletes that an earlier run left uncompacted.
    fn count_earlier_deletes(&self) {
        let database = &*self.database;
        for family in database.families() {
            let text = database
                .db
                .property_value_cf(&database.family(family), "rocksdb.aggregated-table-properties");
            let text = text.ok().flatten().unwrap_or_default();
            let count =
                |name| text.split("; ").find_map(|field| field.strip_prefix(name)?.parse().ok()).unwrap_or(0);
            let churn = &database.churn[family as usize];
            churn.deletes.fetch_add(count("# deletions="), Relaxed);
            churn.range_deletes.fetch_add(count("# range deletions="), Relaxed);
        }
    }

    fn tick(&mut self) -> Outcome {
        let written = self.database.bytes_written.swap(0, Relaxed);

        let is_busy = (self.database.reads.swap(0, Relaxed) > QUIET_READS) | (written >= QUIET_BYTES);
        self.quiet_periods = if is_busy { 0 } else { self.quiet_periods.saturating_add(1) };
        // A failure here is logged, and `mutate` makes the next write fail too, which stops the OSD.
        if written > 0
            && let Err(error) = self.database.mutate(|_| self.database.watermark.sync())
        {
            tracing::warn!("cannot sync {}: {error}", self.database.folder.watermark().display());
        }
        self.database.hold_reserve();
        let is_full = self.database.is_full.load(Relaxed);
        let is_tight = is_full || self.database.usage().is_ok_and(|usage| usage.fullness() > NEARLY_FULL);
        let is_quiet = self.quiet_periods >= 2;
        let is_eager = is_quiet || is_tight;
        let load = Load { is_full, is_eager, is_idle: self.quiet_periods >= IDLE_PERIODS };
        self.reclaim_extents(load, written);

        let rested = self.swept_at.elapsed();
        let is_due = |family: &Family| match is_eager {
            true if is_full && self.has_deletes(*family) => true,
            true => self.has_many_deletes(*family) || (is_quiet && self.has_many_puts(*family)),
            false => rested > BUSY_REST && *family != Family::Log && self.has_many_deletes(*family),
        };
        let mut due: Vec<_> = self.families().filter(|family| rested > self.rest && is_due(family)).collect();
        if self.collector.review(&self.database) && !due.contains(&Family::Data) {
            due.push(Family::Data);
        }
        if !due.is_empty() {
            let started = Instant::now();
            self.database.sweep(&due)?;
            (self.swept_at, self.rest) = (Instant::now(), MIN_REST.max(started.elapsed() * REST_FACTOR));
        }

        let (total, garbage) = self.blob_bytes();
        if garbage > allowed_garbage(total, load)
            && self.database.may_compact(Family::Data)
            && Instant::now() >= self.collect_after
        {
            let (started, had_met_damage) = (Instant::now(), self.collector.has_met_damage(&self.database));
            self.collector.collect(&self.database, &self.stopping)?;
            // Garbage in a file with a damaged block cannot be freed. So after a pass that freed nothing, the thread
            // rests instead of copying on.
            if had_met_damage && self.blob_bytes().1 >= garbage {
                self.collect_after = Instant::now() + MIN_REST.max(started.elapsed() * REST_FACTOR);
            }
        }
        Ok(())
    }

    /// A failure here must not hold up the sweeps, which may free the space that it lacked.
    fn reclaim_extents(&mut self, load: Load, written: u64) {
        let database = &*self.database;
        // Batches that nobody syncs would otherwise wait for ever, and so would the space that they free.
        let drained = if written == 0 { database.queue.drain(database) } else { Ok(()) };
        if Instant::now() >= self.extents_after
            && let Err(error) = drained.and_then(|()| self.extents.tick(database, &self.stopping, load))
            && !self.stopping.load(Relaxed)
        {
            tracing::warn!("cannot reclaim extents in {}: {error}", database.folder.path().display());
            self.extents_after = Instant::now() + 3 * MIN_REST;
        }
    }

    fn families(&self) -> impl Iterator<Item = Family> {
        self.database.families().filter(|family| self.database.may_compact(*family))
    }

    fn keys(&self, family: Family) -> u64 {
        self.database.property(family, "rocksdb.estimate-num-keys")
    }

    /// Whether a column has any deletes to compact. Those in the log do not count, since every write makes some, even
    /// one that is refused.
    fn has_deletes(&self, family: Family) -> bool {
        family != Family::Log && self.database.churn[family as usize].deletes.load(Relaxed) > 0
    }

    fn has_many_deletes(&self, family: Family) -> bool {
        let churn = &self.database.churn[family as usize];
        let deletes = churn.deletes.load(Relaxed);
        churn.range_deletes.load(Relaxed) > 0 || (deletes > 0 && deletes >= self.keys(family) / 10)
    }

    /// Whether a column has had enough puts to be worth compacting. Any put may have replaced a value, and only a
    /// compaction finds out.
    fn has_many_puts(&self, family: Family) -> bool {
        let puts = self.database.churn[family as usize].puts.load(Relaxed);
        puts >= 256 && puts >= self.keys(family) / 2
    }

    /// The size of the blob files, and the garbage in them.
    fn blob_bytes(&self) -> (u64, u64) {
        let sizes = self.database.sizes(Family::Data);
        (sizes.blobs, sizes.blob_garbage)
    }

    fn compact(&mut self) -> Outcome {
        // The sweep comes whatever happened to the extents, since it is what notes a damaged table.
        let extents = self.extents.compact(&self.database, &self.stopping);
        self.database.sweep(&Vec::from_iter(self.families()))?;
        if let Some(cause) = self.database.damaged.cause() {
            return Err(StoreError::Damaged(format!("a column is not compacted, because of {cause}")));
        }
        // Clients may keep making new garbage, so the loop is bounded by the number of files that exist now.
        let mut files = self.database.property(Family::Data, "rocksdb.num-blob-files");
        while files > 0 && self.blob_bytes().1 > 0 && !self.stopping.load(Relaxed) {
            match self.collector.collect(&self.database, &self.stopping)? {
                0 => break,
                taken => files = files.saturating_sub(taken as u64),
            }
        }
        self.database.check().and(extents)
    }
}
