//! Watch and notify: messages between the clients that take an interest in an object.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use spirula_config::Opt;
use spirula_config::options::client::{CLIENT_NOTIFY_TIMEOUT, OSD_CLIENT_WATCH_TIMEOUT};
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, timeout_at};

use crate::dispatch::shut_down;
use crate::pending::output;
use crate::subscribers::{Subscriber, WatchState, lost};
use crate::{Bytes, Errno, Error, Notification, NotifyResult, Op, Pending, Pool, Result, Step, Watcher};

/// What a configured timeout of 0 stands for, as in Ceph.
const USUAL_TIMEOUT: Duration = Duration::from_secs(30);
const SHORTEST_WATCH: Duration = Duration::from_millis(100);
const SHORTEST_NOTIFY: Duration = Duration::from_millis(1);

/// A registered interest in an object. It survives changes of primary, and ends when it is dropped.
pub struct Watch {
    registration: Registration,
    timeout: Duration,
    notifications: tokio::sync::Mutex<mpsc::Receiver<Notification>>,
    unwatched: AtomicBool,
}

#[derive(Clone)]
struct Registration {
    pool: Pool,
    name: Bytes,
    cookie: u64,
    watch_state: Arc<WatchState>,
}

/// Watch and notify.
impl Pool {
    /// Watches an object that exists. The OSD drops the watch if this client is silent for `timeout`, which
    /// is `osd_client_watch_timeout` unless given.
    pub async fn watch(&self, name: impl AsRef<[u8]>, timeout: Option<Duration>) -> Result<Watch> {
        let timeout =
            timeout.unwrap_or_else(|| self.configured(&OSD_CLIENT_WATCH_TIMEOUT).max(SHORTEST_WATCH));
        let blank = self.request(&name, Vec::<Step>::new())?;
        let (pg, cookie) = (self.definition()?.pg_of(&blank.object), self.cluster().unique_number());
        let watch_state =
            Arc::new(WatchState { confirmed: Mutex::new(Ok(Instant::now())), ping_now: Notify::new() });

        // The subscriber is registered before the watch is sent, since a notification can arrive ahead of the reply.
        let (subscriber, notifications) = Subscriber::new(pg, blank, watch_state.clone());
        let dispatcher = self.cluster().dispatcher();
        dispatcher.update(|state| {
            state.objecter.follow(pg);
            state.subscribers.insert(cookie, subscriber);
        });
        let name = Bytes::copy_from_slice(name.as_ref());
        let registration = Registration { pool: self.clone(), name, cookie, watch_state };
        let watch = Watch {
            registration: registration.clone(),
            timeout,
            notifications: notifications.into(),
            unwatched: false.into(),
        };
        self.apply(&registration.name, Op::Watch { cookie, timeout }).await?;
        dispatcher.runtime.spawn(registration.keep_alive(timeout / 3));
        Ok(watch)
    }

    /// Sends a payload to every watcher, and collects their answers for at most `timeout`, which is
    /// `client_notify_timeout` unless given. Running out of time is no error: see [`NotifyResult::missed`].
    pub fn notify(
        &self,
        name: impl AsRef<[u8]>,
        payload: impl Into<Bytes>,
        timeout: Option<Duration>,
    ) -> Pending<Result<NotifyResult>> {
        let timeout = timeout.unwrap_or_else(|| self.configured(&CLIENT_NOTIFY_TIMEOUT).max(SHORTEST_NOTIFY));
        let op = Op::Notify { id: self.cluster().unique_number(), payload: payload.into(), timeout };
        self.ask(name, op, output!(Notified))
    }

    /// [`Watch::ack`], for a caller that has only the numbers.
    pub fn notify_ack(
        &self,
        name: impl AsRef<[u8]>,
        id: u64,
        cookie: u64,
        payload: impl Into<Bytes>,
    ) -> Pending<Result<()>> {
        let payload = payload.into();
        let op = Op::NotifyAck { id, cookie, payload: payload.clone() };
        if op.check().is_ok()
            && let Some(subscriber) = self.cluster().dispatcher().state.lock().subscribers.get_mut(&cookie)
        {
            subscriber.answered(id, payload);
        }
        self.apply(name, op)
    }

    /// The object's watches, but for those of fenced clients.
    pub fn list_watchers(&self, name: impl AsRef<[u8]>) -> Pending<Result<Vec<Watcher>>> {
        self.ask(name, Op::ListWatchers, output!(Watchers))
    }

    fn configured(&self, timeout: &Opt<Duration>) -> Duration {
        Some(self.cluster().config().get(timeout))
            .filter(|timeout| !timeout.is_zero())
            .unwrap_or(USUAL_TIMEOUT)
    }
}

impl Watch {
    /// Tells this watch from the client's others, in a [`WatcherId`](crate::WatcherId).
    pub fn cookie(&self) -> u64 {
        self.registration.cookie
    }

    /// How long the OSD keeps the watch while this client is silent.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// The next notification, which its sender waits to have acknowledged. Cancelling the call loses nothing.
    ///
    /// An error is final: `ENOTCONN` if the watch was lost, `EBLOCKLISTED` if this client was fenced, and
    /// `ECANCELED` after [`Self::unwatch`]. To go on, watch again and then read the object afresh.
    pub async fn next(&self) -> Result<Notification> {
        let next = self.notifications.lock().await.recv().await;
        next.ok_or_else(|| self.check().err().unwrap_or_else(shut_down))
    }

    /// Answers a notification. The payload reaches its sender in [`NotifyResult::acks`].
    pub fn ack(&self, notification: &Notification, payload: impl Into<Bytes>) -> Pending<Result<()>> {
        let Registration { pool, name, cookie, .. } = &self.registration;
        pool.notify_ack(name, notification.id, *cookie, payload)
    }

    /// How long ago the OSD last had the watch for certain, or why it has ended.
    pub fn check(&self) -> Result<Duration> {
        self.registration.watch_state.confirmed.lock().clone().map(|at| at.elapsed())
    }

    /// Ends the watch, as dropping it does, and lets the caller wait until the OSD knows.
    pub fn unwatch(&self) -> Pending<Result<()>> {
        self.unwatched.store(true, Ordering::Relaxed);
        let Registration { pool, name, cookie, .. } = &self.registration;
        self.registration.end(Error::new(Errno::ECANCELED, "the watch was ended"));
        pool.apply(name, Op::Unwatch { cookie: *cookie })
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        if !*self.unwatched.get_mut() {
            drop(self.unwatch());
        }
    }
}

impl Registration {
    async fn keep_alive(self, interval: Duration) {
        let mut sent = Instant::now();
        loop {
            let _ = timeout_at(sent + interval, self.watch_state.ping_now.notified()).await;
            if self.watch_state.confirmed.lock().is_err() {
                return;
            }
            sent = Instant::now();
            match self.pool.apply(&self.name, Op::WatchPing { cookie: self.cookie }).await {
                Ok(()) => self.watch_state.confirmed.lock().iter_mut().for_each(|at| *at = sent),
                // `rados_osd_op_timeout` ended the ping, which does not mean that the watch is lost.
                Err(error) if error.errno == Errno::ETIMEDOUT => {}
                Err(error) if error.errno == Errno::ENOENT => return self.end(lost()),
                Err(error) => return self.end(error),
            }
        }
    }

    fn end(&self, why: Error) {
        self.pool.cluster().dispatcher().update(|state| state.end_watch(self.cookie, why));
    }
}
