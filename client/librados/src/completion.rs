//! `rados_completion_t`: how a program learns that an asynchronous call has finished.

use std::ffi::c_int;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};
use spirula_client::{Errno, Result, Tid};

use crate::engine::{Callbacks, Engine, before_blocking};
use crate::guard::{code, invalid};
use crate::pointers::{Argument, Handle};

pub type Callback = Option<extern "C-unwind" fn(Handle<Completion>, Argument)>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    #[default]
    Unused,
    InFlight,
    /// The results are in place, and the callbacks are queued.
    Complete,
    Calling,
    Called,
}

pub struct Completion {
    /// The "complete" and the "safe" callback. Both run at the same event, since an acknowledged write is durable.
    callbacks: [Callback; 2],
    argument: Argument,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    stage: Stage,
    /// How many calls have used this completion. It tells them apart, since a callback may reuse it for the next call.
    uses: u64,
    code: c_int,
    version: u64,
    tid: Option<Tid>,
    queue: Option<Arc<Callbacks>>,
}

/// Held by a call in flight, which must finish the completion through it. Dropping it finishes the completion with
/// `ENOTCONN`.
pub struct CompletionGuard(Option<Arc<Completion>>);

impl Completion {
    pub fn new(callbacks: [Callback; 2], argument: Argument) -> Self {
        Self { callbacks, argument, state: Mutex::default(), changed: Condvar::new() }
    }

    pub fn begin(self: Arc<Self>, engine: &Engine) -> Result<CompletionGuard> {
        let mut state = self.state.lock();
        if state.stage == Stage::InFlight {
            return Err(invalid("the completion is in use by another call"));
        }
        let queue = self.callbacks.iter().any(Option::is_some).then(|| engine.callbacks().clone());
        *state = State { stage: Stage::InFlight, uses: state.uses + 1, queue, ..State::default() };
        drop(state);
        Ok(CompletionGuard(Some(self)))
    }

    /// Records the request that `rados_aio_cancel` would cancel.
    pub fn follow(&self, tid: Tid) {
        let mut state = self.state.lock();
        state.tid = state.tid.max(Some(tid));
    }

    pub fn request_in_flight(&self) -> Option<Tid> {
        let state = self.state.lock();
        state.tid.filter(|_| state.stage == Stage::InFlight)
    }

    pub fn code(&self) -> c_int {
        self.state.lock().code
    }

    pub fn version(&self) -> u64 {
        self.state.lock().version
    }

    pub fn has_reached(&self, stage: Stage) -> bool {
        self.state.lock().stage >= stage
    }

    pub fn wait_for(&self, stage: Stage) {
        if !self.has_reached(stage) {
            before_blocking();
            self.changed.wait_while(&mut self.state.lock(), |state| state.stage < stage);
        }
    }

    pub fn wait_for_callbacks(self: &Arc<Self>) {
        self.wait_for(Stage::Complete);
        let state = self.state.lock();
        let (uses, in_callback) =
            (state.uses, state.queue.as_deref().is_some_and(Callbacks::run_on_this_thread));
        drop(state);
        // Callbacks run one at a time, so a callback that waited for these would wait for ever. It runs them itself.
        if in_callback { self.call_back(uses) } else { self.wait_for(Stage::Called) }
    }

    fn finish(self: Arc<Self>, code: c_int, version: u64) {
        let mut state = self.state.lock();
        (state.code, state.version) = (code, version);
        let queued = state.queue.as_ref().is_some_and(|queue| {
            let (this, uses) = (self.clone(), state.uses);
            queue.push(move || this.call_back(uses))
        });
        state.stage = if queued { Stage::Complete } else { Stage::Called };
        drop(state);
        self.changed.notify_all();
    }

    fn call_back(self: &Arc<Self>, uses: u64) {
        let advance = |from, to| {
            let mut state = self.state.lock();
            let reused = state.uses != uses;
            if !reused && state.stage == from {
                state.stage = to;
                return true;
            }
            reused
        };
        if advance(Stage::Complete, Stage::Calling) {
            self.callbacks
                .iter()
                .flatten()
                .for_each(|callback| callback(Handle::existing(self), self.argument));
            advance(Stage::Calling, Stage::Called);
            self.changed.notify_all();
        }
    }
}

impl CompletionGuard {
    pub fn finish(mut self, outcome: &Result<usize>, version: u64) {
        if let Some(completion) = self.0.take() {
            completion.finish(code(outcome), version);
        }
    }
}

impl Drop for CompletionGuard {
    fn drop(&mut self) {
        if let Some(completion) = self.0.take() {
            completion.finish(-Errno::ENOTCONN.0, 0);
        }
    }
}
