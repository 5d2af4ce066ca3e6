//! Keeps a worker from waiting for the disk.
//!
//! While [`Options::read_ahead`](crate::Options) is set, an event that will read the store is held back, and the
//! driver makes the same reads on another thread and throws the results away. The worker then finds them in the
//! caches. To a PG this is only a slower network, so it cannot change what any read returns.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use spirula_ops::{Request, ShardRead, Target};
use spirula_osdmap::{ObjectId, PgId, Pool, Shard, ShardId};
use spirula_store::{Store, StoreError};

use crate::change::{Edit, ShardChange};
use crate::code;
use crate::driver::{Effect, Event};
use crate::env::Env;
use crate::format::Format;
use crate::message::{Call, Content, Part, Read, ToReplica};
use crate::pg::Pg;
use crate::shard::{BLOCK, StoredShard};
use crate::shard_reads;

/// The most events, and bytes of writes, that a worker holds back. Past that it waits for the disk itself.
const MAX_EVENTS: usize = 256;
const MAX_BYTES: u64 = 4 << 20;
/// An event goes on after this long in any case, so that a disk which hangs stops the worker, whose watchdog notices.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

/// Names a [`ReadAhead`] within its worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReadAheadId(Lane, u64);

/// The reads that an event is going to make.
#[derive(Debug)]
pub struct ReadAhead {
    pub id: ReadAheadId,
    pool: Arc<Pool>,
    shard: ShardId,
    object: ObjectId,
    /// What is read besides the object's record.
    part: Option<Part>,
    /// A client's read of this shard, whose part only the record shows.
    shard_read: Option<ShardRead>,
}

impl ReadAhead {
    /// Makes the reads, on any thread. An error is left for the worker to meet when it repeats them.
    pub fn run(self, store: Arc<dyn Store>) {
        let _ = self.try_run(store);
    }

    fn try_run(self, store: Arc<dyn Store>) -> Result<(), StoreError> {
        // Nothing is written here, so the format makes no difference.
        let mut shard = StoredShard::absent(store, &self.pool, self.shard, Format::V1);
        let record = shard.disk.record(&self.object)?;
        if let Some(read) = &self.shard_read {
            shard_reads::read_ahead(&self.pool, &mut shard, read);
        }
        let Some(part) = self.part else { return Ok(()) };
        let stamp = shard.disk.stamp_of(record.as_deref());
        shard.read(Read { object: self.object, stamp, part }).map(drop)
    }
}

/// Events that must keep their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Lane(PgId, Sender);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Sender {
    Clients,
    RemotePrimary,
    /// A job of the primary, which reads the primary's own shard.
    OwnJobs,
}

impl Lane {
    pub fn pg(self) -> PgId {
        self.0
    }

    /// `None` for an event that is never held back.
    pub fn of(env: &Env, event: &Event) -> Option<Self> {
        if let Event::Request(request) = event {
            return Some(Self(request.pg, Sender::Clients));
        }
        let Event::Peer { from, message } = event else { return None };
        let Content::ToReplica(content) = &message.content else { return None };
        if *from != env.osd {
            return Some(Self(message.pg, Sender::RemotePrimary));
        }
        let is_own_read =
            message.from == message.to && matches!(content, ToReplica::Call { call: Call::Read(_), .. });
        is_own_read.then_some(Self(message.pg, Sender::OwnJobs))
    }
}

/// The worker has not checked the request yet, so one that passes a limit is left out here.
fn shard_read_of(event: &Event) -> Option<&ShardRead> {
    let Event::Request(request @ Request { target: Target::Shard(read), .. }) = event else { return None };
    request.check().is_ok().then_some(read)
}

/// What an event will read, if anything.
fn reads_of(pg: &Pg, event: &Event) -> Option<(Shard, ObjectId, Option<Part>)> {
    if let Some(read) = shard_read_of(event) {
        return Some((read.shard, read.object.clone(), None));
    }
    if let Event::Request(request) = event {
        let Target::Object(target) = &request.target else { return None };
        let primary = pg.interval.members.mapping.primary?;
        return Some((primary.shard, target.object.clone(), None));
    }
    let Event::Peer { message, .. } = event else { return None };
    if let Content::ToReplica(ToReplica::Call { call: Call::Read(read), .. }) = &message.content {
        let part = (!matches!(read.part, Part::Record | Part::Probe)).then(|| read.part.clone());
        return Some((message.to, read.object.clone(), part));
    }
    let Content::ToReplica(ToReplica::Write(write)) = &message.content else { return None };
    Some((message.to, write.entry.object.clone(), old_bytes(write.change.as_ref()?)))
}

/// A write reads only the bytes that it replaces in part of a block.
fn old_bytes(change: &ShardChange) -> Option<Part> {
    let ranges = change.edits.iter().filter(|edit| !matches!(edit, Edit::Xor(..))).map(Edit::range);
    let ranges = Vec::from_iter(ranges.filter(|range| range.end.saturating_sub(range.start) < BLOCK));
    (!ranges.is_empty()).then_some(Part::Data { view: change.source, ranges })
}

/// The bytes that holding an event back keeps in memory. `None` if they are not known. A request counts for none,
/// since it is charged to its client until it is answered.
fn weight_of(event: &Event) -> Option<u64> {
    let Event::Peer { message, .. } = event else { return Some(0) };
    let Content::ToReplica(content) = &message.content else { return None };
    if let ToReplica::Write(write) = content {
        let Some(change) = &write.change else { return Some(0) };
        let data = change.edits.iter().map(|edit| match edit {
            Edit::Put(_, bytes) | Edit::Xor(_, bytes) => bytes.len(),
            Edit::Zero(_) => 0,
        });
        let entries = change.tables.iter().flat_map(|table| &table.updates.entries);
        let tables = entries.map(|(key, value)| key.len() + value.as_ref().map_or(0, |value| value.len()));
        return Some(data.chain(tables).sum::<usize>() as u64);
    }
    matches!(
        content,
        ToReplica::Call { call: Call::Read(_), .. }
            | ToReplica::Commit(_)
            | ToReplica::Lease { .. }
            | ToReplica::ShardLease(_)
    )
    .then_some(0)
}

struct Held {
    event: Event,
    /// The number of its read-ahead, until that has ended.
    waits_for: Option<u64>,
    since: Duration,
    weight: u64,
}

#[derive(Default)]
pub(crate) struct HeldEvents {
    /// No lane is empty.
    lanes: BTreeMap<Lane, VecDeque<Held>>,
    count: usize,
    weight: u64,
    last_number: u64,
    /// Events that wait no longer, in order. The worker handles them before any other.
    released: VecDeque<Event>,
}

impl HeldEvents {
    pub fn is_empty(&self) -> bool {
        self.count == 0 && self.released.is_empty()
    }

    /// Holds an event back, or releases it. One that cannot be held takes along those that it must not overtake.
    pub fn offer(&mut self, env: &mut Env, pg: Option<&Pg>, lane: Lane, event: Event) {
        let weight =
            weight_of(&event).filter(|weight| self.count < MAX_EVENTS && self.weight + weight <= MAX_BYTES);
        let Some(weight) = weight else {
            self.release(lane, |_| true);
            return self.released.push_back(event);
        };
        let waits_for =
            pg.filter(|_| env.options.read_ahead).and_then(|pg| self.start_read_ahead(env, pg, lane, &event));
        if waits_for.is_none() && !self.lanes.contains_key(&lane) {
            return self.released.push_back(event);
        }
        (self.count, self.weight) = (self.count + 1, self.weight + weight);
        self.lanes.entry(lane).or_default().push_back(Held {
            event,
            waits_for,
            since: env.now.monotonic,
            weight,
        });
    }

    fn start_read_ahead(&mut self, env: &mut Env, pg: &Pg, lane: Lane, event: &Event) -> Option<u64> {
        let (shard, object, part) = reads_of(pg, event)?;
        let pool = pg.pool.clone();
        if !code::shards(pool.layout).any(|valid| valid == shard) {
            return None;
        }
        self.last_number += 1;
        let (id, shard) = (ReadAheadId(lane, self.last_number), ShardId { pg: lane.pg(), shard });
        env.count("read_ahead");
        let shard_read = shard_read_of(event).cloned();
        env.effects.push(Effect::ReadAhead(Box::new(ReadAhead {
            id,
            pool,
            shard,
            object,
            part,
            shard_read,
        })));
        Some(self.last_number)
    }

    /// An id whose event has gone on meanwhile is ignored.
    pub fn finish(&mut self, ReadAheadId(lane, number): ReadAheadId) {
        for held in self.lanes.get_mut(&lane).into_iter().flatten() {
            held.waits_for.take_if(|awaited| *awaited == number);
        }
        self.release(lane, |held| held.waits_for.is_none());
    }

    pub fn release_overdue(&mut self, now: Duration) {
        for lane in Vec::from_iter(self.lanes.keys().copied()) {
            self.release(lane, |held| held.waits_for.is_none() || held.since + LONGEST_WAIT <= now);
        }
    }

    pub fn release_all(&mut self) {
        while let Some(lane) = self.lanes.keys().next().copied() {
            self.release(lane, |_| true);
        }
    }

    fn release(&mut self, lane: Lane, may_go: impl Fn(&Held) -> bool) {
        let Some(queue) = self.lanes.get_mut(&lane) else { return };
        while let Some(held) = queue.pop_front_if(|held| may_go(held)) {
            (self.count, self.weight) = (self.count - 1, self.weight - held.weight);
            self.released.push_back(held.event);
        }
        if queue.is_empty() {
            self.lanes.remove(&lane);
        }
    }

    pub fn next_released(&mut self) -> Option<Event> {
        self.released.pop_front()
    }
}
