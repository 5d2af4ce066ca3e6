//! Drives the objecter: one lock around it, and its effects carried out by whichever thread caused them.
//!
//! No task stands between a caller and a stream. A submission wakes the stream, which pulls a batch; the task
//! that reads replies completes them.

use std::collections::{HashMap, VecDeque};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use spirula_net::Net;
use spirula_objecter::{Effect, Gathered, Objecter, Submission, TICK};
use spirula_osdmap::OsdId;
use tokio::runtime::Handle;
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use crate::stream::Streams;
use crate::subscribers::Subscriber;
use crate::{ClientId, Errno, Error, Reply, Tid, Timestamp};

/// What came of a request. A read across shards stays in parts, so that whoever takes it copies its bytes only once.
pub enum Outcome {
    /// Any request but a read across shards.
    Reply(Reply),
    /// A read across shards, which has succeeded.
    Gathered(Gathered),
}

impl Outcome {
    /// The object's version, as in [`Reply::version`].
    pub fn version(&self) -> u64 {
        match self {
            Self::Reply(reply) => reply.version,
            Self::Gathered(read) => read.version,
        }
    }
}

impl From<Outcome> for Reply {
    fn from(outcome: Outcome) -> Self {
        match outcome {
            Outcome::Reply(reply) => reply,
            Outcome::Gathered(read) => read.into(),
        }
    }
}

/// Who gets a reply.
pub(crate) enum Waiter {
    Future(oneshot::Sender<Outcome>),
    Callback(Box<dyn FnOnce(Outcome) + Send>),
    Nobody,
}

impl Waiter {
    fn complete(self, reply: Outcome) {
        match self {
            Self::Future(sender) => _ = sender.send(reply),
            // A callback's panic is caught, and the panic hook has already printed it. It must not end the task that
            // reads all other replies.
            Self::Callback(callback) => _ = catch_unwind(AssertUnwindSafe(|| callback(reply))),
            Self::Nobody => {}
        }
    }
}

pub(crate) struct State {
    pub objecter: Objecter<Waiter>,
    pub streams: Streams,
    /// Watches, by cookie.
    pub subscribers: HashMap<u64, Subscriber>,
    pub closed: bool,
    /// The error that requests fail with once the connection is closed.
    close_error: Error,
}

pub(crate) struct Dispatcher {
    pub client: ClientId,
    pub net: Net,
    pub runtime: Handle,
    /// Lock this directly only for changes that give the objecter no effects. Otherwise use [`Self::update`].
    pub state: Mutex<State>,
    room: Notify,
}

/// Wake-ups and completions, which run only after the lock is released, since they may submit more requests.
#[derive(Default)]
struct Deferred {
    wakers: Vec<Waker>,
    completions: Vec<(Waiter, Outcome)>,
}

impl Dispatcher {
    pub fn new(client: ClientId, net: Net, objecter: Objecter<Waiter>) -> Arc<Self> {
        let state = State {
            objecter,
            streams: Streams::default(),
            subscribers: HashMap::new(),
            closed: false,
            close_error: shut_down(),
        };
        Arc::new(Self {
            client,
            net,
            runtime: Handle::current(),
            state: Mutex::new(state),
            room: Notify::new(),
        })
    }

    pub fn submit(self: &Arc<Self>, submission: Submission, waiter: Waiter) -> Tid {
        self.update(|state| {
            let tid = state.objecter.submit(submission, waiter);
            if state.closed {
                state.objecter.cancel(tid, state.close_error.clone());
            }
            tid
        })
    }

    /// Changes the state, and carries out what follows from that.
    pub fn update<R>(self: &Arc<Self>, change: impl FnOnce(&mut State) -> R) -> R {
        let mut deferred = Deferred::default();
        let mut state = self.state.lock();
        let had_room = state.objecter.has_room();
        let result = change(&mut state);
        while let Some(effect) = state.objecter.next_effect() {
            self.carry_out(effect, &mut state, &mut deferred);
        }
        let made_room = !had_room && state.objecter.has_room();
        drop(state);

        deferred.wakers.into_iter().for_each(Waker::wake);
        if made_room {
            self.room.notify_waiters();
        }
        deferred.completions.into_iter().for_each(|(waiter, reply)| waiter.complete(reply));
        result
    }

    fn carry_out(self: &Arc<Self>, effect: Effect<Waiter>, state: &mut State, deferred: &mut Deferred) {
        match effect {
            Effect::Complete { token, reply, .. } => {
                deferred.completions.push((token, Outcome::Reply(reply)))
            }
            Effect::Gathered { token, read, .. } => {
                deferred.completions.push((token, Outcome::Gathered(read)))
            }
            Effect::WantTick => {
                let dispatcher = Arc::downgrade(self);
                self.runtime.spawn(async move {
                    tokio::time::sleep(TICK).await;
                    if let Some(dispatcher) = dispatcher.upgrade() {
                        dispatcher.update(|state| state.objecter.tick());
                    }
                });
            }
            Effect::Ready(_) if state.closed => {}
            Effect::Ready(osd) => deferred.wakers.extend(state.streams.wake(self, osd, state.objecter.map())),
            Effect::Close(osd) => state.streams.close(osd),
            // There is no need to ask for a map, since the monitors push each one as it is made.
            Effect::WantMap(_) => {}
            Effect::Interrupted(pg) => state.subscribers.values().for_each(|watch| watch.ping_if_in(pg)),
            Effect::Notify(notification) => {
                let watch = state.subscribers.get_mut(&notification.cookie);
                if let Some(ack) = watch.and_then(|watch| watch.deliver(notification)) {
                    state.objecter.submit(ack, Waiter::Nobody);
                }
            }
            Effect::WatchLost { cookie } => state.end_watch(cookie, crate::subscribers::lost()),
        }
    }

    pub fn has_room(&self) -> bool {
        self.state.lock().objecter.has_room()
    }

    pub async fn room(&self) {
        loop {
            let made = self.room.notified();
            if self.has_room() {
                return;
            }
            made.await;
        }
    }

    /// Fails requests that take longer than `timeout`. Request ids grow with time, so sampling the newest id now and
    /// then replaces a timer for each request.
    pub async fn expire_after(self: Arc<Self>, timeout: Duration) {
        let message = format!(
            "no answer within rados_osd_op_timeout ({timeout:?}), so a write may or may not have been applied; \
             `spirula health detail` shows what is stuck"
        );
        let mut samples = VecDeque::new();
        loop {
            tokio::time::sleep((timeout / 16).clamp(Duration::from_millis(1), Duration::from_secs(1))).await;
            self.update(|state| {
                let now = Instant::now();
                samples.extend(state.objecter.unanswered().next_back().map(|newest| (now, newest)));
                while let Some((_, newest)) = samples.pop_front_if(|(at, _)| now - *at >= timeout) {
                    state.fail_up_to(newest, &Error::new(Errno::ETIMEDOUT, &message));
                }
            });
        }
    }

    pub fn shut_down(self: &Arc<Self>) {
        self.end_with(shut_down());
    }

    pub fn end_with(self: &Arc<Self>, error: Error) {
        self.update(|state| {
            (state.closed, state.close_error) = (true, error.clone());
            state.fail_up_to(Tid(u64::MAX), &error);
            let osds: Vec<OsdId> = state.streams.osds().collect();
            osds.into_iter().for_each(|osd| state.streams.close(osd));
            let cookies: Vec<u64> = state.subscribers.keys().copied().collect();
            cookies.into_iter().for_each(|cookie| state.end_watch(cookie, error.clone()));
        });
    }
}

impl State {
    pub fn end_watch(&mut self, cookie: u64, why: Error) {
        if let Some(watch) = self.subscribers.remove(&cookie) {
            self.objecter.unfollow(watch.end(why));
        }
    }

    fn fail_up_to(&mut self, newest: Tid, error: &Error) {
        let tids: Vec<Tid> = self.objecter.unanswered().take_while(|tid| *tid <= newest).collect();
        tids.into_iter().for_each(|tid| self.objecter.cancel(tid, error.clone()));
    }
}

pub(crate) fn shut_down() -> Error {
    Error::new(Errno::ENOTCONN, "the connection to the cluster has been shut down")
}

pub(crate) fn wall_clock() -> Timestamp {
    Timestamp(0).plus(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default())
}
