//! Requests and rebuilds, as straight-line code. Each runs in a coroutine that yields when it needs a shard.

mod draft;
mod examine;
mod ops;
mod proposal;
mod rebuild;
mod request;
mod shards;
mod vote;

use std::panic::{AssertUnwindSafe, catch_unwind};

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult};
use spirula_osdmap::PgShard;

pub(crate) use examine::{Brief, Examined, examine};
pub(crate) use proposal::Proposal;
pub(crate) use rebuild::{PushLimits, read_through, rebuild};
pub(crate) use request::{Invocation, Served, WatchEvent, serve};
pub(crate) use shards::{Scene, Shards, Source, Unavailable};

use crate::message::{Call, Returned};

const STACK_BYTES: usize = 1 << 20;
const POOLED_STACKS: usize = 64;

type Calls = Vec<(PgShard, Call)>;

#[derive(Default)]
pub(crate) struct Stacks(Vec<DefaultStack>);

pub(crate) enum Step<T> {
    /// Resume it with one answer for each.
    Calls(Calls),
    Done(T),
    Panicked,
}

/// Dropping a suspended job unwinds its stack.
pub(crate) struct Job<T>(Coroutine<Vec<Returned>, Calls, T, DefaultStack>);

impl<T: 'static> Job<T> {
    pub fn new(stacks: &mut Stacks, scene: Scene, run: impl FnOnce(&mut Shards) -> T + 'static) -> Self {
        // Failing to map a stack is running out of memory, which aborts the process elsewhere too.
        let stack =
            stacks.0.pop().unwrap_or_else(|| DefaultStack::new(STACK_BYTES).expect("no memory for a stack"));
        Self(Coroutine::with_stack(stack, move |yielder, _| run(&mut Shards::new(yielder, scene))))
    }

    /// A job only proposes changes, so one that panics has changed nothing.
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
