//! Requests, rebuilds and scrubs of one object, as straight-line code.
//!
//! Each is a [`Job`]: a coroutine that yields when it needs something from a shard, and that `active/jobs.rs` resumes
//! with the answers. A request runs its ops against a draft of the object (`request.rs`, `ops.rs`, `draft.rs`), and
//! ends with a [`Proposal`], which changes nothing until the primary logs it.

mod copy;
mod draft;
mod op_groups;
mod ops;
mod proposal;
mod rebuild;
mod regions;
mod request;
mod rows;
mod scrub;
mod shards;
mod views;
mod vote;

use std::panic::{AssertUnwindSafe, catch_unwind};

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult};
use spirula_osdmap::PgShard;

pub(crate) use copy::{PartialCopy, Pushed, Resume, Written, copy_step};
pub(crate) use proposal::Proposal;
pub(crate) use rebuild::{PushLimits, check_readable, rebuild};
pub(crate) use request::{Invocation, Served, WatchEvent, serve};
pub(crate) use scrub::{ScrubResult, ScrubSpec, scrub};
pub(crate) use shards::{ObjectContext, Shards, Source, Unavailable};

use crate::message::{Call, Returned};

const STACK_BYTES: usize = 1 << 20;
const POOLED_STACKS: usize = 64;

type Calls = Vec<(PgShard, Call)>;

/// The stacks of finished jobs, kept because mapping a new one costs system calls.
#[derive(Default)]
pub(crate) struct Stacks(Vec<DefaultStack>);

pub(crate) enum Step<T> {
    /// The job waits for these calls. Resume it with one answer for each, in the same order.
    Calls(Calls),
    Done(T),
    Panicked,
}

/// Dropping a suspended job unwinds its stack.
pub(crate) struct Job<T>(Coroutine<Vec<Returned>, Calls, T, DefaultStack>);

impl<T: 'static> Job<T> {
    pub fn new(
        stacks: &mut Stacks,
        context: ObjectContext,
        run: impl FnOnce(&mut Shards) -> T + 'static,
    ) -> Self {
        // Failing to map a stack is running out of memory, which aborts the process elsewhere too.
        let stack =
            stacks.0.pop().unwrap_or_else(|| DefaultStack::new(STACK_BYTES).expect("no memory for a stack"));
        Self(Coroutine::with_stack(stack, move |yielder, _| run(&mut Shards::new(yielder, context))))
    }

    /// A panic, as in a class method, ends only the job. A request only proposes changes, so one that panics has
    /// changed nothing.
    pub fn resume(&mut self, answers: Vec<Returned>) -> Step<T> {
        match catch_unwind(AssertUnwindSafe(|| self.0.resume(answers))) {
            Ok(CoroutineResult::Yield(calls)) => Step::Calls(calls),
            Ok(CoroutineResult::Return(outcome)) => Step::Done(outcome),
            Err(_) => Step::Panicked,
        }
    }

    pub fn recycle(self, stacks: &mut Stacks) {
        if self.0.done() && stacks.0.len() < POOLED_STACKS {
            stacks.0.push(self.0.into_stack());
        }
    }
}
