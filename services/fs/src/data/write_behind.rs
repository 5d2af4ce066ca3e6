//! Gathers a file's consecutive writes into whole objects, and stores them in the background.
//!
//! Writes within the file go in parallel. Those that lengthen it go in batches, one after another, since a size
//! that passed a write still on its way would show zeros in its place.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared, join_all};
use parking_lot::Mutex;
use spirula_fs_class::growth::MAX_WRITES;

use super::in_use::State;
use super::store::{Piece, Store};
use super::{Budgets, Charge, InUse, MAX_IN_FLIGHT, Revoke};
use crate::objects::{Answer, still_there};
use crate::{Errno, Error, FileSystem, Ino, OBJECT_SIZE, Result, now};

/// A batch takes half of what may be in flight, so that one is gathered while another is stored.
const MAX_BATCH: usize = MAX_IN_FLIGHT / 2;
const LONGEST_WAIT: Duration = Duration::from_secs(2);
/// The least that a write counts for in the budget, which bounds the number of small ones in flight.
const LEAST_CHARGE: usize = 512 << 10;

/// Done when a write is stored or has failed.
pub(super) type WriteDone = Shared<BoxFuture<'static, ()>>;

#[derive(Default)]
pub(super) struct WriteBehind {
    pub run: Option<Run>,
    pending: Vec<PendingWrite>,
    /// The batch of the last pending write, if that lengthens the file. More runs are added to it until that write
    /// starts.
    open: Option<Arc<Mutex<Option<Batch>>>>,
    started: u64,
    /// The file's size in the pool, as far as this mount knows.
    pub stored_size: u64,
    pub failures: u64,
    /// The error of the last write that failed.
    pub failure: Option<Error>,
}

struct PendingWrite {
    number: u64,
    /// Any read or write that touches this range waits for this write.
    range: Range<u64>,
    /// The end of its last byte, or 0 if that is not known.
    end: u64,
    done: WriteDone,
}

/// Runs in ascending order, which are stored together.
struct Batch {
    pieces: Vec<Piece>,
    charge: Charge,
    writer: Writer,
}

/// What a write takes from the descriptor and the process that made it.
#[derive(Clone, Copy)]
pub(crate) struct Writer {
    /// How many writes to the file had failed when it was opened.
    pub earlier_failures: u64,
    pub revoke: Revoke,
}

impl Writer {
    fn join(&mut self, other: Self) {
        self.earlier_failures = self.earlier_failures.min(other.earlier_failures);
        self.revoke = self.revoke.max(other.revoke);
    }
}

impl WriteBehind {
    pub fn is_empty(&self) -> bool {
        self.run.is_none() && self.pending.is_empty()
    }

    pub fn writes_in(&self, range: &Range<u64>) -> Vec<WriteDone> {
        let touching = self.pending.iter().filter(|write| overlap(&write.range, range));
        touching.map(|write| write.done.clone()).collect()
    }

    /// The size that the file will have once every pending write is stored.
    fn coming_size(&self) -> u64 {
        self.pending.iter().map(|write| write.end).fold(self.stored_size, u64::max)
    }

    /// Adds a piece to the open batch, and returns whether that could take it.
    fn add_to_open_batch(&mut self, (offset, data): &Piece, writer: Writer) -> bool {
        let (Some(open), Some(write)) = (&self.open, self.pending.last_mut()) else { return false };
        let mut open = open.lock();
        let has_room = |batch: &&mut Batch| batch.pieces.len() < MAX_WRITES && batch.charge.1 < MAX_BATCH;
        let Some(batch) = open.as_mut().filter(has_room).filter(|_| *offset >= write.end) else {
            return false;
        };
        write.end = offset + data.len() as u64;
        batch.pieces.push((*offset, data.clone()));
        batch.charge.add(data.len().max(LEAST_CHARGE));
        batch.writer.join(writer);
        true
    }
}

pub(super) fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}

/// Consecutive bytes of one object.
pub(super) struct Run {
    offset: u64,
    data: Vec<u8>,
    begun: Instant,
    charge: Charge,
    writer: Writer,
}

impl Run {
    pub fn new(offset: u64, budgets: &Budgets, writer: Writer) -> Self {
        let streaming = offset > 0 && offset.is_multiple_of(OBJECT_SIZE);
        let data = Vec::with_capacity(if streaming { OBJECT_SIZE as usize } else { 0 });
        Self { offset, data, begun: Instant::now(), charge: budgets.gathered.charge(0), writer }
    }

    pub fn extend(&mut self, data: &[u8], writer: Writer) {
        self.writer.join(writer);
        self.data.extend_from_slice(data);
        self.charge.add(data.len());
    }

    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.data.len() as u64
    }

    pub fn ends_its_object(&self) -> bool {
        self.range().end.is_multiple_of(OBJECT_SIZE)
    }

    pub fn is_old(&self) -> bool {
        self.begun.elapsed() > LONGEST_WAIT
    }
}

/// Runs `work` after the earlier pending writes that touch its range. It goes on even if nobody waits for it.
fn spawn_write<T: Send + 'static>(
    (file, state): (&Arc<InUse>, &mut State),
    fs: &FileSystem,
    (range, end): (Range<u64>, u64),
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Answer<T> {
    let (behind, file) = (&mut state.behind, file.clone());
    behind.started += 1;
    behind.open = None;
    let (number, earlier) = (behind.started, behind.writes_in(&range));
    let (sender, outcome) = tokio::sync::oneshot::channel();
    let task = fs.0.runtime.spawn(async move {
        join_all(earlier).await;
        let outcome = work.await;
        file.0.lock().behind.pending.retain(|write| write.number != number);
        drop(file);
        drop(sender.send(outcome));
    });
    behind.pending.push(PendingWrite { number, range, end, done: task.map(drop).boxed().shared() });
    outcome.map(|outcome| outcome.map_err(|_| Error::new(Errno::EIO, "the write was abandoned"))?).boxed()
}

pub(super) fn start_write(file: &Arc<InUse>, state: &mut State, fs: &FileSystem, ino: Ino, run: Run) {
    let (bytes, writer, coming_size) = (run.range(), run.writer, state.behind.coming_size());
    let (piece, lengthens) = ((run.offset, Bytes::from(run.data)), bytes.end > coming_size);
    if lengthens && state.behind.add_to_open_batch(&piece, writer) {
        return;
    }
    let charge = fs.0.budgets.in_flight.charge(piece.1.len().max(LEAST_CHARGE));
    let batch = Arc::new(Mutex::new(Some(Batch { pieces: vec![piece], charge, writer })));
    // A write that lengthens the file claims a range with no end. Any two such ranges overlap, which keeps the batches
    // in order.
    let range = if lengthens { bytes.start.min(coming_size)..u64::MAX } else { bytes.clone() };
    let (owner, mount, open) = (file.clone(), fs.clone(), batch.clone());
    drop(spawn_write((file, state), fs, (range, bytes.end), async move {
        let batch = batch.lock().take().expect("only its own write takes a batch");
        store(&owner, &mount, ino, batch).await.inspect_err(|error| {
            tracing::warn!("a write to {ino} failed: {error}");
            mount.0.cache.disturb();
            let behind = &mut owner.0.lock().behind;
            behind.failures += 1;
            behind.failure = Some(error.clone());
        })
    }));
    state.behind.open = lengthens.then_some(open);
}

async fn store(file: &InUse, fs: &FileSystem, ino: Ino, batch: Batch) -> Result<()> {
    let end = batch.pieces.last().map_or(0, |(offset, data)| offset + data.len() as u64);
    if end > file.0.lock().behind.stored_size {
        // The file must not grow past a write that has failed, which would then read as zeros.
        file.failure_since(batch.writer.earlier_failures)?;
    }
    still_there(Store { fs, file, ino, revoke: batch.writer.revoke, time: None }.write(&batch.pieces).await)?;
    let behind = &mut file.0.lock().behind;
    behind.stored_size = behind.stored_size.max(end);
    Ok(())
}

/// Appends at most 4 MiB, and gives the offset at which it was stored.
pub(super) fn append(
    (file, state): (&Arc<InUse>, &mut State),
    fs: &FileSystem,
    ino: Ino,
    data: Bytes,
    revoke: Revoke,
) -> Answer<u64> {
    let (known_size, length) = (state.inode.size, data.len() as u64);
    let (owner, mount) = (file.clone(), fs.clone());
    let charge = fs.0.budgets.in_flight.charge(data.len().max(LEAST_CHARGE));
    spawn_write((file, state), fs, (0..u64::MAX, 0), async move {
        let (time, _charge) = (now(), charge);
        let store = Store { fs: &mount, file: &owner, ino, revoke, time: Some(time) };
        let offset = still_there(store.append(data, known_size).await)?;
        let mut state = owner.0.lock();
        state.wrote(offset + length, length, time);
        state.behind.stored_size = offset + length;
        Ok(offset)
    })
}
