//! The asynchronous writes of an I/O context that have not finished, and who waits for them.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::completion::CompletionGuard;

#[derive(Default)]
pub struct Writes(Mutex<State>);

#[derive(Default)]
struct State {
    last: u64,
    unfinished: BTreeSet<u64>,
    /// The flushes that are waiting, each with the number of the last write that it waits for.
    flushes: VecDeque<(u64, CompletionGuard)>,
}

/// A write counts as unfinished until this is dropped.
pub struct Unfinished(Arc<Writes>, u64);

impl Writes {
    pub fn begin(self: &Arc<Self>) -> Unfinished {
        let mut state = self.0.lock();
        state.last += 1;
        let number = state.last;
        state.unfinished.insert(number);
        Unfinished(self.clone(), number)
    }

    /// Finishes the flush's completion once every write begun so far has finished.
    pub fn flush(&self, in_flight: CompletionGuard) {
        let mut state = self.0.lock();
        let last = state.last;
        state.flushes.push_back((last, in_flight));
        state.settle();
    }
}

impl State {
    fn settle(&mut self) {
        let oldest = self.unfinished.first().copied().unwrap_or(u64::MAX);
        while let Some((_, in_flight)) = self.flushes.pop_front_if(|(last, _)| *last < oldest) {
            in_flight.finish(&Ok(0), 0);
        }
    }
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        let mut state = self.0.0.lock();
        state.unfinished.remove(&self.1);
        state.settle();
    }
}
