//! Shares the fair queue between clients' streams, and wakes each when its request is admitted.
//!
//! A request is charged from before a worker sees it until its reply has been written. A client that cannot be charged
//! is not read, so its window slows it down.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use parking_lot::Mutex;
use spirula_osdmap::ClientId;
use spirula_pg::Options;
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;

use super::cost::Cost;
use super::queue::{Admitted, ClientIndex, Queue};
use crate::clock;

/// While requests wait, the queue is looked at this often, since time alone can let one in.
const RECHECK: Duration = Duration::from_millis(5);

struct Shared {
    state: Mutex<State>,
    has_round: Notify,
}

struct State {
    queue: Queue,
    waiters: BTreeMap<ClientIndex, Waiter>,
}

enum Waiter {
    Waiting(Option<Waker>),
    Admitted(Admitted),
}

impl State {
    fn hand_over(&mut self, request: Admitted) {
        if let Some(Waiter::Waiting(Some(waker))) =
            self.waiters.insert(request.index(), Waiter::Admitted(request))
        {
            waker.wake();
        }
    }
}

impl Shared {
    /// Admits whatever may go on.
    fn dispatch(&self, state: &mut State) {
        if !state.queue.has_round() {
            return;
        }
        let now = clock::monotonic();
        while let Some(request) = state.queue.next(now) {
            state.hand_over(request);
        }
        if state.queue.has_round() {
            self.has_round.notify_one();
        }
    }

    fn release(&self, state: &mut State, mut request: Admitted) {
        if request.is_in_backlog() {
            state.queue.answer(&mut request, clock::monotonic());
        }
        if let Some(next) = state.queue.release(request, clock::monotonic) {
            state.hand_over(next);
        }
        self.dispatch(state);
    }
}

pub struct Throttle {
    shared: Arc<Shared>,
    _timer: AbortOnDropHandle<()>,
}

impl Throttle {
    pub fn new(memory: u64) -> Self {
        let state = State { queue: Queue::new(memory), waiters: BTreeMap::new() };
        let shared = Arc::new(Shared { state: state.into(), has_round: Notify::new() });
        let timed = shared.clone();
        let timer = tokio::spawn(async move {
            loop {
                timed.has_round.notified().await;
                tokio::time::sleep(RECHECK).await;
                timed.dispatch(&mut timed.state.lock());
            }
        });
        Self { shared, _timer: AbortOnDropHandle::new(timer) }
    }

    pub fn account(&self, client: ClientId) -> Arc<Account> {
        Arc::new(Account { shared: self.shared.clone(), index: self.shared.state.lock().queue.join(client) })
    }

    /// Returns whether background work must hold back until the next tick. `overhead` is the memory that connections
    /// need for themselves.
    pub fn tick(&self, light_share: f64, overhead: u64) -> bool {
        let (now, queue) = (clock::now(), &mut self.shared.state.lock().queue);
        queue.set_overhead(overhead);
        queue.light.tick(light_share, now.monotonic, now.wall);
        queue.light.hold_back(Options::TICK, now.monotonic)
    }

    /// Notes a client's write that another primary has sent to a shard here.
    pub fn note_sub_write(&self, client: ClientId, is_small: bool) {
        self.shared.state.lock().queue.light.note(client, is_small, clock::monotonic());
    }

    pub fn is_crowded(&self) -> bool {
        self.shared.state.lock().queue.is_crowded()
    }
}

/// One stream's place in the queue.
pub struct Account {
    shared: Arc<Shared>,
    index: ClientIndex,
}

impl Account {
    /// Waits until the client may have this request in flight. Only one call may wait at a time.
    pub async fn charge(self: &Arc<Self>, cost: Cost) -> Charge {
        let admitted = match self.offer(cost) {
            Some(admitted) => admitted,
            None => Waiting(self).until_admitted().await,
        };
        Charge { account: self.clone(), request: Some(admitted) }
    }

    fn offer(&self, cost: Cost) -> Option<Admitted> {
        let (now, state) = (clock::monotonic(), &mut *self.shared.state.lock());
        let admitted = state.queue.offer(self.index, cost, now);
        if admitted.is_none() {
            state.waiters.insert(self.index, Waiter::Waiting(None));
            self.shared.dispatch(state);
        }
        admitted
    }

    pub fn is_idle(&self) -> bool {
        self.shared.state.lock().queue.is_idle(self.index)
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.shared.state.lock().queue.leave(self.index);
    }
}

/// A request in the queue. Dropping this takes it out.
struct Waiting<'a>(&'a Account);

impl Waiting<'_> {
    async fn until_admitted(self) -> Admitted {
        let Account { shared, index } = self.0;
        poll_fn(|context| {
            let waiters = &mut shared.state.lock().waiters;
            if let Some(Waiter::Admitted(request)) = waiters.remove(index) {
                return Poll::Ready(request);
            }
            waiters.insert(*index, Waiter::Waiting(Some(context.waker().clone())));
            Poll::Pending
        })
        .await
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let Account { shared, index } = self.0;
        let state = &mut *shared.state.lock();
        match state.waiters.remove(index) {
            Some(Waiter::Admitted(request)) => shared.release(state, request),
            Some(Waiter::Waiting(_)) => {
                state.queue.withdraw(*index);
                shared.dispatch(state);
            }
            None => {}
        }
    }
}

/// Dropping it gives the memory back.
pub struct Charge {
    account: Arc<Account>,
    /// `None` only while it is being dropped.
    request: Option<Admitted>,
}

impl Charge {
    /// Makes room for other work, however long the client takes to read the reply.
    pub fn note_answer(&mut self, now: Duration) {
        if let Some(request) = self.request.as_mut().filter(|request| request.is_in_backlog()) {
            let state = &mut *self.account.shared.state.lock();
            state.queue.answer(request, now);
            self.account.shared.dispatch(state);
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        if let Some(request) = self.request.take() {
            self.account.shared.release(&mut self.account.shared.state.lock(), request);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    const LARGE: Cost = Cost { memory: 3 << 20, work: 3 << 20 };

    #[tokio::test]
    async fn a_wait_that_is_given_up_leaves_nothing_behind_even_if_it_was_admitted() {
        let throttle = Throttle::new(8 << 20);
        let account = throttle.account(ClientId(1));
        let first = account.charge(LARGE).await;
        assert!(account.charge(LARGE).now_or_never().is_none());
        assert!(!throttle.is_crowded());

        let mut second = Box::pin(account.charge(LARGE));
        assert!((&mut second).now_or_never().is_none() && throttle.is_crowded());
        drop(first);
        assert!(!account.is_idle());
        drop(second);
        assert!(account.is_idle());
    }

    #[tokio::test]
    async fn requests_that_are_never_answered_do_not_keep_others_waiting() {
        let throttle = Throttle::new(8 << 20);
        let accounts = [1, 2, 3].map(|client| throttle.account(ClientId(client)));
        let _stuck = [accounts[0].charge(LARGE).await, accounts[1].charge(LARGE).await];
        let charged = accounts[2].charge(Cost { memory: 1 << 20, work: 1 << 20 });
        assert!(tokio::time::timeout(Duration::from_secs(60), charged).await.is_ok());
    }
}
