//! Each object's line of work. Plain reads run together, and all else runs alone, in the order that it came.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use spirula_cls::{Access, Registry};
use spirula_ops::{Op, Request, RequestId, Step, Target, WatcherId};
use spirula_osdmap::{ClientId, ObjectId};

use crate::driver::Scrub;
use crate::object_info::ObjectInfo;

/// A request on one object.
pub(crate) struct Asked {
    pub request: Request,
    pub arrived: Duration,
    pub writes: bool,
    /// Class methods run alone, even those that only read.
    pub alone: bool,
}

impl Asked {
    pub fn new(request: Request, arrived: Duration, classes: &Registry) -> Self {
        let (mut writes, mut calls) = (false, false);
        if let Target::Object(target) = &request.target {
            for step in &target.steps {
                if let Op::Call { class, method, .. } = &step.op {
                    calls = true;
                    writes |= classes.find(class, method).is_some_and(|it| it.access() == Access::Write);
                }
                writes |= step.op.writes();
            }
            writes &= target.at_snap.is_none();
        }
        Self { request, arrived, writes, alone: calls || writes }
    }
}

pub(crate) enum Work {
    Request(Asked),
    /// Gives the object to each member that misses it.
    Rebuild,
    /// Examines and repairs an object that a member failed to read.
    Mend,
    /// It runs beside plain reads.
    Scrub(Scrub),
    /// Drops the clones that no snapshot needs.
    Trim,
    Expire(WatcherId),
    /// Deletes an unfound object.
    GiveUp,
}

impl Work {
    pub fn runs_alone(&self) -> bool {
        !matches!(self, Self::Request(Asked { alone: false, .. }) | Self::Scrub(_))
    }

    /// Whether it is what other work on its object may be waiting for.
    pub fn restores(&self) -> bool {
        matches!(self, Self::Rebuild | Self::Mend | Self::Scrub(_) | Self::GiveUp)
    }

    pub fn writes(&self) -> bool {
        matches!(
            self,
            Self::Request(Asked { writes: true, .. }) | Self::Trim | Self::Expire(_) | Self::GiveUp
        )
    }

    /// The daemon cannot tell how much a read to the end of an object brings in. The record does.
    pub fn bytes_to_read(&self, object_info: Option<&ObjectInfo>) -> u64 {
        let Self::Request(Asked { request: Request { target: Target::Object(target), .. }, .. }) = self
        else {
            return 0;
        };
        let size =
            object_info.and_then(|object_info| object_info.bodies().map(|body| body.size).max()).unwrap_or(0);
        let bytes = |step: &Step| match step.op {
            Op::Read { length: 0, .. } | Op::SparseRead { length: 0, .. } => size,
            Op::Read { length, .. } | Op::SparseRead { length, .. } => length.min(size),
            _ => 0,
        };
        target.steps.iter().map(bytes).max().unwrap_or(0)
    }

    pub fn request(&self) -> Option<(RequestId, Duration)> {
        match self {
            Self::Request(asked) => Some((asked.request.id, asked.arrived)),
            _ => None,
        }
    }
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Work>,
    running: usize,
    alone: bool,
}

#[derive(Default)]
pub(crate) struct Queues(BTreeMap<ObjectId, Queue>);

impl Queues {
    pub fn push_back(&mut self, object: &ObjectId, work: Work) {
        self.0.entry(object.clone()).or_default().waiting.push_back(work);
    }

    pub fn push_front(&mut self, object: &ObjectId, work: Work) {
        self.0.entry(object.clone()).or_default().waiting.push_front(work);
    }

    /// Puts back a request that has to run again. It stays behind the work that may let it succeed.
    pub fn requeue(&mut self, object: &ObjectId, work: Work) {
        let waiting = &mut self.0.entry(object.clone()).or_default().waiting;
        let ahead = waiting.iter().take_while(|work| work.restores()).count();
        waiting.insert(ahead, work);
    }

    /// Takes out a client's requests that have not started.
    pub fn purge(&mut self, client: ClientId) -> Vec<RequestId> {
        let mut purged = Vec::new();
        self.0.retain(|_, queue| {
            queue.waiting.retain(|work| {
                let id = work.request().map(|(id, _)| id).filter(|id| id.client == client);
                purged.extend(id);
                id.is_none()
            });
            queue.running > 0 || !queue.waiting.is_empty()
        });
        purged
    }

    /// Takes out the requests that wait on an object, but for the first `kept`.
    pub fn shed(&mut self, object: &ObjectId, kept: usize) -> Vec<RequestId> {
        let Some(queue) = self.0.get_mut(object) else { return Vec::new() };
        let mut ids = Vec::new();
        queue.waiting.retain(|work| {
            ids.extend(work.request().map(|(id, _)| id));
            work.request().is_none() || ids.len() <= kept
        });
        if queue.running == 0 && queue.waiting.is_empty() {
            self.0.remove(object);
        }
        ids.split_off(kept.min(ids.len()))
    }

    pub fn has(&self, object: &ObjectId, wanted: impl Fn(&Work) -> bool) -> bool {
        self.0.get(object).is_some_and(|queue| queue.waiting.iter().any(wanted))
    }

    /// The next work on an object, if nothing that is running keeps it from starting.
    pub fn peek(&self, object: &ObjectId) -> Option<&Work> {
        let queue = self.0.get(object)?;
        queue.waiting.front().filter(|work| queue.running == 0 || !queue.alone && !work.runs_alone())
    }

    /// Takes the work that [`Self::peek`] showed. It runs until [`Self::finish`].
    pub fn start(&mut self, object: &ObjectId) -> Option<Work> {
        let queue = self.0.get_mut(object)?;
        let work = queue.waiting.pop_front()?;
        queue.running += 1;
        queue.alone = work.runs_alone();
        Some(work)
    }

    pub fn finish(&mut self, object: &ObjectId) {
        if let Some(queue) = self.0.get_mut(object) {
            queue.running -= 1;
            if queue.running == 0 && queue.waiting.is_empty() {
                self.0.remove(object);
            }
        }
    }

    pub fn requests(&self) -> impl Iterator<Item = (RequestId, Duration)> {
        self.0.values().flat_map(|queue| &queue.waiting).filter_map(Work::request)
    }
}
