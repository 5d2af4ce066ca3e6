//! Runs jobs, and keeps those that are suspended until shards answer their calls.

use std::collections::BTreeMap;
use std::time::Duration;

use spirula_ops::RequestId;
use spirula_osdmap::{ObjectId, PgShard};
use spirula_store::StoreError;

use super::members::Members;
use super::queue::Work;
use crate::context::Context;
use crate::exec::{Job, Pushed, ScrubResult, Served, Step, Unavailable};
use crate::gauge::Held;
use crate::message::{Call, CallId, Returned, ToReplica};

pub(super) enum Outcome {
    Served(Box<Served>),
    Pushed(Pushed),
    Scrubbed(Box<ScrubResult>),
    Unavailable,
    Panicked,
}

impl From<Result<Outcome, Unavailable>> for Outcome {
    fn from(outcome: Result<Outcome, Unavailable>) -> Self {
        outcome.unwrap_or(Self::Unavailable)
    }
}

/// Work that has started, with the job that does it.
pub(super) struct Running {
    object: ObjectId,
    work: Work,
    job: Job<Outcome>,
    /// The calls that the job last made, each with its answer once that has come.
    calls: Vec<(PgShard, Option<Returned>)>,
    failed_reads: Vec<PgShard>,
    /// Counts the job's reads against the worker's limit until the job is dropped.
    _reading: Held,
}

impl Running {
    pub fn new(object: ObjectId, work: Work, job: Job<Outcome>, reading: Held) -> Self {
        Self { object, work, job, calls: Vec::new(), failed_reads: Vec::new(), _reading: reading }
    }

    pub fn span(&self) -> tracing::Span {
        self.work.span(&self.object)
    }

    fn is_waiting(&self) -> bool {
        self.calls.iter().any(|(_, answer)| answer.is_none())
    }
}

pub(super) struct Finished {
    pub object: ObjectId,
    pub work: Work,
    pub outcome: Outcome,
    /// Shards that turned out not to have the object, or whose disks failed to read it.
    pub failed_reads: Vec<PgShard>,
}

#[derive(Default)]
pub(super) struct Jobs {
    suspended: BTreeMap<u64, Running>,
    last_id: u64,
}

impl Jobs {
    pub fn len(&self) -> usize {
        self.suspended.len()
    }

    /// Whether any is scrubbing, repairing or rebuilding an object.
    pub fn are_restoring(&self) -> bool {
        self.suspended.values().any(|running| running.work.restores())
    }

    /// Stores a shard's answer. If that was the last one that its job waited for, it returns the job, to be run.
    pub fn handle_return(&mut self, from: PgShard, id: CallId, returned: Returned) -> Option<Running> {
        let running = self.suspended.get_mut(&id.job)?;
        if let Some((_, answer)) = running.calls.get_mut(id.index).filter(|(at, _)| *at == from) {
            answer.get_or_insert(returned);
        }
        if running.is_waiting() { None } else { self.suspended.remove(&id.job) }
    }

    /// The unanswered calls to a shard.
    pub fn calls_to(&self, shard: PgShard) -> Vec<CallId> {
        let mut ids = Vec::new();
        for (job, running) in &self.suspended {
            let calls = running.calls.iter().enumerate();
            let unanswered = calls.filter(|(_, (at, answer))| *at == shard && answer.is_none());
            ids.extend(unanswered.map(|(index, _)| CallId { job: *job, index }));
        }
        ids
    }

    /// Runs a job until it finishes, or has to wait for another shard. Reads of the primary's own shard are
    /// answered at once, unless the worker is reading ahead.
    pub fn run(
        &mut self,
        cx: &mut Context,
        members: &Members,
        mut running: Running,
    ) -> Result<Option<Finished>, StoreError> {
        let outcome = loop {
            for (at, answer) in &running.calls {
                if matches!(answer, Some(Returned::Stale | Returned::Failed)) {
                    running.failed_reads.push(*at);
                }
            }
            let answers =
                running.calls.drain(..).map(|(_, it)| it.expect("a job runs only with all its answers"));
            let calls = match running.job.resume(answers.collect()) {
                Step::Calls(calls) => calls,
                Step::Done(outcome) => break outcome,
                Step::Panicked => break Outcome::Panicked,
            };
            self.last_id += 1;
            for (index, (at, call)) in calls.into_iter().enumerate() {
                let answer = match call {
                    Call::Read(read) if at == cx.me() && !cx.env.options.read_ahead => {
                        Some(cx.own.read(cx.env, read)?)
                    }
                    call @ Call::Read(_) if at == cx.me() => {
                        cx.send_later(at, ToReplica::Call { id: CallId { job: self.last_id, index }, call });
                        None
                    }
                    _ if !members.is_reachable(at) => Some(Returned::Gone),
                    call @ (Call::Read(_) | Call::Push(_)) => {
                        cx.send(at, ToReplica::Call { id: CallId { job: self.last_id, index }, call })?;
                        None
                    }
                };
                running.calls.push((at, answer));
            }
            if running.is_waiting() {
                self.suspended.insert(self.last_id, running);
                return Ok(None);
            }
        };
        let Running { object, work, job, failed_reads, .. } = running;
        job.recycle(&mut cx.env.stacks);
        Ok(Some(Finished { object, work, outcome, failed_reads }))
    }

    pub fn requests(&self) -> impl Iterator<Item = (RequestId, Duration)> {
        self.suspended.values().filter_map(|running| running.work.request())
    }
}
