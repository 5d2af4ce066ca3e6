//! The kinds of work that run on one object, and what each may run beside.

use std::time::Duration;

use spirula_cls::{Access, Registry};
use spirula_ops::{Op, Request, RequestId, Step, Target, WatcherId};
use spirula_osdmap::ObjectId;
use tracing::{Span, field};

use crate::driver::Scrub;
use crate::object_info::ObjectInfo;

/// A client's request on one object.
pub(crate) struct ClientRequest {
    pub request: Request,
    pub arrived: Duration,
    /// Whether it may write. If so it is logged, even when it fails or changes nothing.
    pub writes: bool,
    /// Writes run alone on their object, and so do class methods, even those that only read.
    is_exclusive: bool,
}

impl ClientRequest {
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
        Self { request, arrived, writes, is_exclusive: calls || writes }
    }
}

pub(crate) enum Work {
    Request(ClientRequest),
    /// One step of giving the object to the members that miss it.
    Rebuild,
    /// Scrubs and repairs an object that a member failed to read.
    Repair,
    /// Compares the copies of the object, as one step of a scrub of the PG.
    Scrub(Scrub),
    /// Drops the clones that no snapshot needs.
    TrimClones,
    ExpireWatch(WatcherId),
    /// Tries once more to find the object, and deletes it if that fails.
    DeleteUnfound,
}

impl Work {
    /// Plain reads and scrubs may run together. All else has its object to itself.
    pub fn is_exclusive(&self) -> bool {
        match self {
            Self::Request(request) => request.is_exclusive,
            Self::Scrub(_) => false,
            Self::Rebuild | Self::Repair | Self::TrimClones | Self::ExpireWatch(_) | Self::DeleteUnfound => {
                true
            }
        }
    }

    /// Whether it deals with missing or damaged copies. Other work waits for that, so this never waits for it.
    pub fn restores(&self) -> bool {
        match self {
            Self::Rebuild | Self::Repair | Self::Scrub(_) | Self::DeleteUnfound => true,
            Self::Request(_) | Self::TrimClones | Self::ExpireWatch(_) => false,
        }
    }

    /// Whether it may add an entry to the log.
    pub fn writes(&self) -> bool {
        match self {
            Self::Request(request) => request.writes,
            Self::TrimClones | Self::ExpireWatch(_) | Self::DeleteUnfound => true,
            Self::Rebuild | Self::Repair | Self::Scrub(_) => false,
        }
    }

    /// Whether queueing both would do the same thing twice.
    pub(super) fn repeats(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::ExpireWatch(watcher), Self::ExpireWatch(other)) => watcher == other,
            pair => matches!(
                pair,
                (Self::Rebuild, Self::Rebuild)
                    | (Self::Repair, Self::Repair)
                    | (Self::TrimClones, Self::TrimClones)
            ),
        }
    }

    /// The size of its largest read. The daemon cannot count that when the request arrives, because a read to the
    /// end of an object names no length.
    pub fn bytes_to_read(&self, info: Option<&ObjectInfo>) -> u64 {
        let Self::Request(ClientRequest { request: Request { target: Target::Object(target), .. }, .. }) =
            self
        else {
            return 0;
        };
        let size = info.and_then(|info| info.bodies().map(|body| body.size).max()).unwrap_or(0);
        let bytes = |step: &Step| {
            let (Op::Read { length, .. } | Op::SparseRead { length, .. }) = step.op else { return 0 };
            if length == 0 { size } else { length.min(size) }
        };
        target.steps.iter().map(bytes).max().unwrap_or(0)
    }

    /// The request behind it, with when that arrived.
    pub fn request(&self) -> Option<(RequestId, Duration)> {
        let Self::Request(ClientRequest { request, arrived, .. }) = self else { return None };
        Some((request.id, *arrived))
    }

    /// Its kind, and for a request Ceph's form of its id, as a field of a log line.
    pub fn name(&self) -> impl tracing::Value {
        field::display(std::fmt::from_fn(move |f| match self {
            Self::Request(ClientRequest { request: Request { id, .. }, .. }) => {
                write!(f, "{}:{}", id.client, id.tid.0)
            }
            Self::Rebuild => f.write_str("rebuild"),
            Self::Repair => f.write_str("repair"),
            Self::Scrub(_) => f.write_str("scrub"),
            Self::TrimClones => f.write_str("trim_clones"),
            Self::ExpireWatch(_) => f.write_str("expire_watch"),
            Self::DeleteUnfound => f.write_str("delete_unfound"),
        }))
    }

    /// The span in which it runs. See [`crate::pg`] for why it is at the debug level.
    pub fn span(&self, object: &ObjectId) -> Span {
        tracing::debug_span!("work", %object, op = self.name())
    }
}
