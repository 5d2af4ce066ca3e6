//! The threads of a connection.
//!
//! One thread does the I/O and, between rounds of it, runs the program's callbacks, so a reply reaches its
//! callback with no hand-off. A callback may block, even on I/O of its own: a second thread, which otherwise
//! sleeps, then does the I/O until the callback returns.

use std::cell::OnceCell;
use std::mem::{self, MaybeUninit};
use std::panic::resume_unwind;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Once};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{io, ptr};

use parking_lot::{Condvar, Mutex, MutexGuard};
use spirula_client::{Errno, Error, Result};
use tokio::runtime::{self, Runtime};
use tokio::sync::Notify;

/// How often the standby thread checks on the callbacks. One that blocks outside the library holds up the I/O for at
/// most twice this.
const STANDBY_PERIOD: Duration = Duration::from_millis(5);
/// The stack size of our threads. Callbacks are the program's code, which expects the usual stack of a C thread.
const STACK: usize = 8 << 20;

/// How many forks lie between the first process and this one.
static FORKS: AtomicU64 = AtomicU64::new(0);

thread_local! {
    /// Set on the threads that run callbacks.
    static CALLER: OnceCell<Arc<Callbacks>> = const { OnceCell::new() };
}

type Job = Box<dyn FnOnce() + Send>;

pub struct Engine {
    callbacks: Arc<Callbacks>,
    runtime: runtime::Handle,
    threads: Mutex<Vec<JoinHandle<()>>>,
    refusing: AtomicBool,
    forks: u64,
}

/// The queue of callbacks. They run one at a time, in order, in rounds of all that have queued up.
#[derive(Default)]
pub struct Callbacks {
    state: Mutex<State>,
    queued: Notify,
    round_ended: Notify,
    for_standby: Condvar,
    for_barriers: Condvar,
}

#[derive(Default)]
struct State {
    jobs: Vec<Job>,
    begun: u64,
    ended: u64,
    /// A callback of this round has waited inside the library.
    blocked: bool,
    /// The standby has seen no round for a while, and sleeps until it is woken.
    standby_asleep: bool,
    closed: bool,
    /// A callback has tried to end its thread, which is now parked, so its round will never end.
    thread_parked: bool,
}

impl Engine {
    pub fn start() -> Result<Self> {
        Self::try_start().map_err(|cause| {
            let errno = cause.raw_os_error().map_or(Errno::EIO, Errno);
            Error::new(errno, format!("cannot start the connection's threads: {cause}"))
        })
    }

    fn try_start() -> io::Result<Self> {
        let runtime = Arc::new(runtime::Builder::new_current_thread().enable_all().build()?);
        let engine = Self {
            callbacks: Arc::default(),
            runtime: runtime.handle().clone(),
            threads: Mutex::default(),
            refusing: AtomicBool::new(false),
            forks: count_forks(),
        };
        for (name, work) in [("rados-io", drive as fn(&_, &_)), ("rados-standby", stand_by)] {
            let (callbacks, runtime) = (engine.callbacks.clone(), runtime.clone());
            let builder = thread::Builder::new().name(name.to_owned()).stack_size(STACK);
            let thread = without_signals(|| builder.spawn(move || work(&callbacks, &runtime)))?;
            engine.threads.lock().push(thread);
        }
        Ok(engine)
    }

    pub fn callbacks(&self) -> &Arc<Callbacks> {
        &self.callbacks
    }

    /// Whether a fork has left the threads behind in the parent.
    pub fn is_inherited(&self) -> bool {
        self.forks != FORKS.load(Ordering::Relaxed)
    }

    pub fn check(&self) -> Result<()> {
        if self.is_inherited() || self.refusing.load(Ordering::Relaxed) {
            let message =
                "the connection has been shut down, or belongs to the parent process; connect again";
            return Err(Error::new(Errno::ENOTCONN, message));
        }
        Ok(())
    }

    pub fn wait<T: Send>(&self, work: impl Future<Output = T> + Send) -> T {
        before_blocking();
        let wait = || self.runtime.block_on(work);
        // Exit handlers and the destructors of statics run after tokio's thread-local state has been destroyed, so they
        // need a new thread to wait on.
        if runtime::Handle::try_current().is_err_and(|error| error.is_thread_local_destroyed()) {
            return thread::scope(|scope| scope.spawn(wait).join())
                .unwrap_or_else(|panic| resume_unwind(panic));
        }
        wait()
    }

    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.runtime.spawn(work);
    }

    /// Refuses new calls, lets `end_requests` queue its last callbacks, runs those and ends the threads.
    pub fn stop(&self, end_requests: impl FnOnce()) {
        self.refusing.store(true, Ordering::Relaxed);
        end_requests();
        self.callbacks.close();
        if self.callbacks.wait_for_queued() {
            mem::take(&mut *self.threads.lock()).into_iter().for_each(|thread| drop(thread.join()));
        }
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.callbacks.close();
    }
}

impl Callbacks {
    /// Returns false if the connection has been shut down.
    pub fn push(&self, job: impl FnOnce() + Send + 'static) -> bool {
        let mut state = self.state.lock();
        if state.closed {
            return false;
        }
        state.jobs.push(Box::new(job));
        drop(state);
        self.queued.notify_one();
        true
    }

    /// Waits until the callbacks queued so far have run. Returns false if that could never happen, as when a callback
    /// calls this.
    pub fn wait_for_queued(&self) -> bool {
        if self.run_on_this_thread() {
            return false;
        }
        before_blocking();
        let mut state = self.state.lock();
        let last = state.begun + u64::from(!state.jobs.is_empty());
        self.for_barriers.wait_while(&mut state, |state| state.ended < last && !state.thread_parked);
        !state.thread_parked
    }

    pub fn run_on_this_thread(&self) -> bool {
        let ours = |caller: &OnceCell<Arc<Self>>| caller.get().is_some_and(|own| ptr::eq(&**own, self));
        CALLER.try_with(ours).unwrap_or(false)
    }

    fn close(&self) {
        self.state.lock().closed = true;
        self.queued.notify_one();
        self.for_standby.notify_one();
    }

    async fn next_round(&self) -> Option<Vec<Job>> {
        // Callbacks that keep queueing others must not starve the I/O.
        if !self.state.lock().jobs.is_empty() {
            tokio::task::yield_now().await;
        }
        loop {
            {
                let mut state = self.state.lock();
                if !state.jobs.is_empty() {
                    state.begun += 1;
                    if mem::take(&mut state.standby_asleep) {
                        self.for_standby.notify_one();
                    }
                    return Some(mem::take(&mut state.jobs));
                }
                if state.closed {
                    self.for_standby.notify_one();
                    return None;
                }
            }
            self.queued.notified().await;
        }
    }

    fn end_round(&self) {
        let mut state = self.state.lock();
        (state.ended, state.blocked) = (state.begun, false);
        drop(state);
        self.round_ended.notify_one();
        self.for_barriers.notify_all();
    }

    async fn end_of_round(&self, round: u64) {
        while self.state.lock().ended < round {
            self.round_ended.notified().await;
        }
    }
}

impl State {
    fn in_round(&self) -> bool {
        self.ended < self.begun
    }

    fn is_over(&self) -> bool {
        self.closed && self.jobs.is_empty() && !self.in_round()
    }
}

/// Call this before waiting for I/O. If the caller is a callback, it makes the standby thread take over the I/O at
/// once.
pub fn before_blocking() {
    let _ = CALLER.try_with(|caller| {
        if let Some(callbacks) = caller.get() {
            callbacks.state.lock().blocked = true;
            callbacks.for_standby.notify_one();
        }
    });
}

fn drive(callbacks: &Arc<Callbacks>, runtime: &Runtime) {
    CALLER.with(|caller| drop(caller.set(callbacks.clone())));
    while let Some(jobs) = runtime.block_on(callbacks.next_round()) {
        let park_on_unwind = ParkOnUnwind(callbacks);
        jobs.into_iter().for_each(|job| job());
        mem::forget(park_on_unwind);
        callbacks.end_round();
    }
}

fn stand_by(callbacks: &Arc<Callbacks>, runtime: &Runtime) {
    let mut state = callbacks.state.lock();
    while !state.is_over() {
        let seen = state.begun;
        let waited = !state.blocked && callbacks.for_standby.wait_for(&mut state, STANDBY_PERIOD).timed_out();
        let (round, stalled) = (state.begun, waited && state.begun == seen);
        if state.in_round() && (state.blocked || stalled) {
            MutexGuard::unlocked(&mut state, || runtime.block_on(callbacks.end_of_round(round)));
        } else if stalled && !state.is_over() {
            state.standby_asleep = true;
            callbacks.for_standby.wait(&mut state);
        }
    }
}

/// Parks a thread that a callback tries to end, as Python does to any that enters it during its exit.
/// Unwinding any further would abort the process.
struct ParkOnUnwind<'a>(&'a Callbacks);

impl Drop for ParkOnUnwind<'_> {
    fn drop(&mut self) {
        self.0.state.lock().thread_parked = true;
        self.0.for_barriers.notify_all();
        loop {
            thread::park();
        }
    }
}

fn count_forks() -> u64 {
    extern "C" fn in_child() {
        FORKS.fetch_add(1, Ordering::Relaxed);
    }
    static REGISTER: Once = Once::new();
    // SAFETY: the handler only touches an atomic, and the library is never unmapped.
    REGISTER.call_once(|| _ = unsafe { libc::pthread_atfork(None, None, Some(in_child)) });
    FORKS.load(Ordering::Relaxed)
}

/// Runs `spawn` with signals blocked, so that the new thread inherits that mask. Our threads must take none of the
/// program's signals, nor die of `SIGPIPE`.
fn without_signals<T>(spawn: impl FnOnce() -> T) -> T {
    let (mut blocked, mut before) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: `sigfillset` initialises the one set before it is read, and `pthread_sigmask` the other.
    unsafe {
        libc::sigfillset(blocked.as_mut_ptr());
        // Fault signals stay unblocked, since a fault in a callback must reach the program's handlers.
        for fault in [libc::SIGSEGV, libc::SIGBUS, libc::SIGFPE, libc::SIGILL] {
            libc::sigdelset(blocked.as_mut_ptr(), fault);
        }
        libc::pthread_sigmask(libc::SIG_BLOCK, blocked.as_ptr(), before.as_mut_ptr());
    }
    let thread = spawn();
    // SAFETY: `before` was initialised above.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), ptr::null_mut()) };
    thread
}
