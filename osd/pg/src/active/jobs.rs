//! Jobs that are suspended, and the calls to shards that they wait for.

use std::collections::BTreeMap;
use std::time::Duration;

use spirula_ops::RequestId;
use spirula_osdmap::{ObjectId, PgShard};
use spirula_store::StoreError;

use super::members::Members;
use super::queues::Work;
use crate::context::Context;
use crate::exec::{Examined, Job, Served, Step, Unavailable};
use crate::gauge::Held;
use crate::message::{Call, CallId, Returned, ToReplica};

pub(crate) enum Outcome {
    Served(Box<Served>),
    Pushed { to: Vec<PgShard>, bytes: u64 },
    Examined(Box<Examined>),
    Unavailable,
    Panicked,
}

impl From<Result<Outcome, Unavailable>> for Outcome {
    fn from(outcome: Result<Outcome, Unavailable>) -> Self {
        outcome.unwrap_or(Self::Unavailable)
    }
}

pub(crate) struct Task {
    pub object: ObjectId,
    pub work: Work,
    /// Shards that turned out not to have the object, or whose disks failed to read it.
    pub damaged: Vec<PgShard>,
    _reading: Held,
}

impl Task {
    pub fn new(object: ObjectId, work: Work, reading: Held) -> Self {
        Self { object, work, damaged: Vec::new(), _reading: reading }
    }
}

struct Suspended {
    job: Job<Outcome>,
    task: Task,
    calls: Vec<(PgShard, Option<Returned>)>,
}

#[derive(Default)]
pub(crate) struct Jobs {
    suspended: BTreeMap<u64, Suspended>,
    last_id: u64,
}

/// A job that ran to its end, if it did.
type Finished = Result<Option<(Task, Outcome)>, StoreError>;

impl Jobs {
    pub fn len(&self) -> usize {
        self.suspended.len()
    }

    /// Whether any is checking or rebuilding an object.
    pub fn are_restoring(&self) -> bool {
        self.suspended.values().any(|suspended| suspended.task.work.restores())
    }

    pub fn start(&mut self, cx: &mut Context, members: &Members, task: Task, job: Job<Outcome>) -> Finished {
        self.run(cx, members, Suspended { job, task, calls: Vec::new() })
    }

    pub fn returned(
        &mut self,
        cx: &mut Context,
        members: &Members,
        from: PgShard,
        id: CallId,
        returned: Returned,
    ) -> Finished {
        let Some(suspended) = self.suspended.get_mut(&id.job) else { return Ok(None) };
        if let Some((_, slot)) = suspended.calls.get_mut(id.index).filter(|(at, _)| *at == from) {
            slot.get_or_insert(returned);
        }
        if suspended.calls.iter().any(|(_, slot)| slot.is_none()) {
            return Ok(None);
        }
        self.suspended.remove(&id.job).map_or(Ok(None), |suspended| self.run(cx, members, suspended))
    }

    /// The unanswered calls to a shard.
    pub fn calls_to(&self, shard: PgShard) -> Vec<CallId> {
        let calls = self
            .suspended
            .iter()
            .flat_map(|(job, suspended)| suspended.calls.iter().enumerate().map(move |call| (*job, call)));
        calls
            .filter(|(_, (_, (at, slot)))| *at == shard && slot.is_none())
            .map(|(job, (index, _))| CallId { job, index })
            .collect()
    }

    fn run(
        &mut self,
        cx: &mut Context,
        members: &Members,
        Suspended { mut job, mut task, mut calls }: Suspended,
    ) -> Finished {
        let outcome = loop {
            for (at, returned) in &calls {
                if matches!(returned, Some(Returned::Stale | Returned::Failed)) {
                    task.damaged.push(*at);
                }
            }
            let wanted = match job.resume(calls.drain(..).filter_map(|(_, returned)| returned).collect()) {
                Step::Calls(wanted) => wanted,
                Step::Done(outcome) => break outcome,
                Step::Panicked => break Outcome::Panicked,
            };
            self.last_id += 1;
            for (index, (at, call)) in wanted.into_iter().enumerate() {
                let returned = match call {
                    Call::Read(read) if at == cx.me() => Some(cx.own.read(cx.env, read)?),
                    _ if !members.is_reachable(at) => Some(Returned::Gone),
                    call => {
                        cx.send(at, ToReplica::Call { id: CallId { job: self.last_id, index }, call })?;
                        None
                    }
                };
                calls.push((at, returned));
            }
            if calls.iter().any(|(_, returned)| returned.is_none()) {
                self.suspended.insert(self.last_id, Suspended { job, task, calls });
                return Ok(None);
            }
        };
        job.recycle(&mut cx.env.stacks);
        Ok(Some((task, outcome)))
    }

    pub fn requests(&self) -> impl Iterator<Item = (RequestId, Duration)> {
        self.suspended.values().filter_map(|suspended| suspended.task.work.request())
    }
}
