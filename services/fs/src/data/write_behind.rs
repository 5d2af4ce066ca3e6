//! Gathers a file's consecutive writes into whole objects, and stores them in the background.
//!
//! The inode learns of a write before its data is stored. So whenever a mount dies, no object has bytes past
//! its file's end, and none is unknown to its inode.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared, join_all, try_join_all};
use spirula_client::Op;
use spirula_fs_class::inode::{self, Write, object_name};

use super::in_use::State;
use super::{Budgets, Charge, InUse, pieces};
use crate::objects::{Answer, still_there};
use crate::patience::persist;
use crate::{Errno, Error, FileSystem, Ino, OBJECT_SIZE, Result, Room, Time, now};

const LONGEST_WAIT: Duration = Duration::from_secs(2);
/// What a small write counts for, which bounds the number on their way.
const LEAST_CHARGE: usize = 512 << 10;

/// Done when a write is stored or has failed.
pub(super) type Landing = Shared<BoxFuture<'static, ()>>;

#[derive(Default)]
pub(super) struct WriteBehind {
    pub run: Option<Run>,
    flights: Vec<(u64, Range<u64>, Landing)>,
    launched: u64,
    pub failures: u64,
    /// The last one.
    pub failure: Option<Error>,
}

impl WriteBehind {
    pub fn is_empty(&self) -> bool {
        self.run.is_none() && self.flights.is_empty()
    }

    pub fn landings(&self, range: &Range<u64>) -> Vec<Landing> {
        self.flights
            .iter()
            .filter(|flight| overlap(&flight.1, range))
            .map(|flight| flight.2.clone())
            .collect()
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
}

impl Run {
    pub fn new(offset: u64, budgets: &Budgets) -> Self {
        let streaming = offset > 0 && offset.is_multiple_of(OBJECT_SIZE);
        let data = Vec::with_capacity(if streaming { OBJECT_SIZE as usize } else { 0 });
        Self { offset, data, begun: Instant::now(), charge: budgets.gathered.charge(0) }
    }

    pub fn extend(&mut self, data: &[u8]) {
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

/// Runs `work` after the earlier flights that touch its range. It goes on even if nobody waits for it.
fn fly<T: Send + 'static>(
    (file, state): (&Arc<InUse>, &mut State),
    fs: &FileSystem,
    (range, bytes): (Range<u64>, usize),
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Answer<T> {
    let (behind, file) = (&mut state.behind, file.clone());
    behind.launched += 1;
    let (number, earlier) = (behind.launched, behind.landings(&range));
    let charge = fs.0.budgets.flying.charge(bytes.max(LEAST_CHARGE));
    let (sender, outcome) = tokio::sync::oneshot::channel();
    let task = fs.0.runtime.spawn(async move {
        join_all(earlier).await;
        let outcome = work.await;
        file.0.lock().behind.flights.retain(|flight| flight.0 != number);
        drop((charge, file));
        drop(sender.send(outcome));
    });
    behind.flights.push((number, range, task.map(drop).boxed().shared()));
    outcome.map(|outcome| outcome.map_err(|_| Error::new(Errno::EIO, "the write was abandoned"))?).boxed()
}

pub(super) fn launch(file: &Arc<InUse>, state: &mut State, fs: &FileSystem, ino: Ino, run: Run) {
    let (extent, data) = ((run.range(), run.data.len()), Bytes::from(run.data));
    let (offset, owner, mount) = (run.offset, file.clone(), fs.clone());
    drop(fly((file, state), fs, extent, async move {
        still_there(store(&owner, &mount, ino, offset, data).await).inspect_err(|error| {
            tracing::warn!("a write to {ino} failed: {error}");
            mount.0.cache.disturb();
            let behind = &mut owner.0.lock().behind;
            behind.failures += 1;
            behind.failure = Some(error.clone());
        })
    }));
}

async fn store(file: &InUse, fs: &FileSystem, ino: Ino, offset: u64, data: Bytes) -> Result<()> {
    let with_inode = offset < OBJECT_SIZE;
    let announce = || {
        // Submitted under the lock, so the last announcement has the time of the last write.
        let state = file.0.lock();
        let write = Write { offset: Some(offset), length: data.len() as u64, time: state.inode.mtime };
        let mut ops = Vec::from_iter(state.birth.as_ref().map(|birth| inode::BEAR.op(&birth.inode)));
        ops.push(inode::ANNOUNCE.op(&write));
        ops.extend(with_inode.then(|| Op::Write { offset, data: data.clone() }));
        fs.0.cache.changing(ino, || fs.0.objects.run(&object_name(ino, 0), ops, Room::Needed)).1
    };
    persist(announce).await?;
    file.born(fs, ino);
    if with_inode { Ok(()) } else { put(fs, ino, offset, data).await }
}

/// Stores announced bytes that lie in one object.
fn put(fs: &FileSystem, ino: Ino, offset: u64, data: Bytes) -> Answer<()> {
    let write = Op::Write { offset: offset % OBJECT_SIZE, data };
    fs.0.objects
        .run(&object_name(ino, offset / OBJECT_SIZE), vec![write], Room::Needed)
        .map(|it| it.map(drop))
        .boxed()
}

/// At most an object's worth. The OSD picks the offset, so appends from several mounts never overlap.
pub(super) fn append(
    file: &Arc<InUse>,
    state: &mut State,
    fs: &FileSystem,
    ino: Ino,
    data: Bytes,
) -> Answer<u64> {
    let (known_size, length) = (state.inode.size, data.len() as u64);
    let (owner, mount) = (file.clone(), fs.clone());
    fly((file, state), fs, (0..u64::MAX, data.len()), async move {
        let time = now();
        let offset = still_there(store_at_end(&mount, ino, known_size, data, time).await)?;
        owner.0.lock().wrote(offset + length, length, time);
        Ok(offset)
    })
}

async fn store_at_end(
    fs: &FileSystem,
    ino: Ino,
    known_size: u64,
    mut data: Bytes,
    time: Time,
) -> Result<u64> {
    let length = data.len() as u64;
    if known_size + length <= OBJECT_SIZE
        && let Some(offset) =
            persist(|| fs.change(ino, inode::APPEND, &(data.clone(), time), Room::Needed)).await?
    {
        return Ok(offset);
    }
    let write = Write { offset: None, length, time };
    let offset = persist(|| fs.change(ino, inode::ANNOUNCE, &write, Room::Needed)).await?;
    let puts: Vec<_> = pieces(offset, offset + length)
        .map(|(offset, length)| put(fs, ino, offset, data.split_to(length)))
        .collect();
    try_join_all(puts).await.map(|_| offset)
}
