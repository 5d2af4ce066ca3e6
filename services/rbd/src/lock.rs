//! The exclusive lock, as one handle on an image takes it, keeps it and hands it over.
//!
//! Whoever wants the lock notifies the header's watchers. The holder answers at once, finishes its requests
//! in flight and releases. A holder that stays silent is blocklisted, and only then is its lock broken.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use spirula_client::wire::Wire;
use spirula_client::{Epoch, Errno, Error, NotifyResult, Op, Pending, Pool, Result, Watch};
use spirula_config::options::client::RBD_LOCK_TIMEOUT;
use spirula_ops::{wire_enum, wire_struct};
use spirula_rbd_class::header::{self, Grant, Owner, Release};
use tokio::sync::{Notify, RwLock, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use crate::batch::{LIGHT, except, run_all};
use crate::guests::Guest;
use crate::header_object::{HeaderObject, removed};
use crate::objects::ObjectSet;

/// The least time for which the lock is kept. Two busy writers would otherwise spend all their time handing it over.
const MIN_HOLD: Duration = Duration::from_millis(200);
/// How often a waiter looks at the lock when no notice comes.
const POLL: Duration = Duration::from_millis(250);
/// How long a silent holder is blocklisted. A frozen process can resume much later, with writes still in its buffers.
pub(crate) const FENCED_FOR: Duration = Duration::from_secs(365 * 86_400);

wire_enum! {
    enum Topic: u8 {
        /// Asks who has the image open.
        Probe = 0,
        Request = 1,
        Released = 2,
        /// The image is being rolled back or shrunk. Release 1 does not know this one, and answers as to any other.
        Reset = 3,
    }
}

wire_struct! {
    /// Each watcher answers with its cookie. To [`Topic::Reset`] it adds whether it has a guest that is fenced.
    #[derive(Copy)]
    struct Notice {
        topic: Topic,
        from: Owner,
        grant: Grant,
        /// The header's generation in which a reset began.
        generation: u64 = 0,
    }
}

/// What a handle knows while it holds the lock. It stays true only until the lock is released.
pub(crate) struct HeldLock {
    pub grant: Grant,
    since: Instant,
    /// Objects that are known to be in the object map.
    pub marked: Mutex<ObjectSet>,
    /// Objects that need no copy-up.
    pub copied_up: Mutex<ObjectSet>,
}

pub(crate) struct Lock {
    pub header: HeaderObject,
    /// Present if the handle serves a guest.
    pub guest: Option<Guest>,
    me: Owner,
    /// Orders this handle's requests. Each read and write holds it shared. Taking the exclusive lock, giving it up and
    /// changing the header hold it exclusively. `None` means that the next write must ask the header, which may still
    /// name this handle.
    pub io_lock: RwLock<Option<HeldLock>>,
    released: Notify,
    /// The data objects with a write that timed out or was dropped, and so may yet be applied.
    in_doubt: Mutex<BTreeMap<u64, Pool>>,
    /// Whether the last try to resolve `in_doubt` failed. This handle then answers no request for the lock, so that
    /// another can fence it.
    is_stuck: AtomicBool,
    is_removed: AtomicBool,
}

/// The task that answers other clients. When this is dropped, it releases the lock and ends.
pub(crate) struct ImageWatcher {
    stop: DropGuard,
    /// Cancelled once releasing the lock has timed out, so that `close` returns. The task goes on trying, or this
    /// connection could never have the lock again.
    overdue: CancellationToken,
    task: JoinHandle<()>,
}

impl ImageWatcher {
    pub async fn close(self) {
        drop(self.stop);
        if let Some(Err(error)) = self.overdue.run_until_cancelled(self.task).await {
            tracing::warn!("the task that keeps an image's lock failed: {error}");
        }
    }
}

/// Adds an object to `in_doubt` when it is dropped, which happens unless its write was answered.
struct Unanswered<'a>(&'a Lock, &'a Pool, u64);

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        let Self(lock, pool, object) = *self;
        lock.in_doubt.lock().insert(object, pool.clone());
    }
}

impl Lock {
    pub fn new(header: HeaderObject, guest: Option<Guest>) -> Arc<Self> {
        static COOKIES: AtomicU64 = AtomicU64::new(0);
        let me = Owner { client: header.cluster().id(), cookie: COOKIES.fetch_add(1, Ordering::Relaxed) };
        let (io_lock, released, in_doubt, is_stuck, is_removed) = Default::default();
        Arc::new(Self { header, guest, me, io_lock, released, in_doubt, is_stuck, is_removed })
    }

    /// Watches the header. This must come before the lock is taken, or others would think its holder dead.
    pub async fn start_watcher(self: &Arc<Self>, watcher_tasks: &TaskTracker) -> Result<ImageWatcher> {
        let mut watch = except(Errno::ENOENT, self.watch().await)?.ok_or_else(removed)?;
        let (stop, overdue) = (CancellationToken::new(), CancellationToken::new());
        let (lock, stopping, is_overdue) = (self.clone(), stop.clone(), overdue.clone());
        let task = watcher_tasks.spawn(async move {
            let (requests, wanted) = watch::channel(None);
            let mut listening = Box::pin(async {
                lock.listen(&mut watch, &requests).await;
                std::future::pending::<()>().await;
            });
            tokio::select! {
                () = &mut listening => {}
                () = lock.hand_over(wanted, &stopping, &is_overdue) => {}
            }
            drop(listening);
            // An error is ignored, since the watch then times out by itself.
            let _ = watch.unwatch().await;
        });
        Ok(ImageWatcher { stop: stop.drop_guard(), overdue, task })
    }

    /// Fails if the image is known to be removed, or this handle's guest to be fenced.
    pub fn check_usable(&self) -> Result<()> {
        self.guest.as_ref().map_or(Ok(()), Guest::check)?;
        if self.is_removed.load(Ordering::Relaxed) { Err(removed()) } else { Ok(()) }
    }

    /// Changes a data object. Every such request goes through here, so that one which gets no answer is recorded in
    /// `in_doubt`.
    pub async fn change(&self, pool: &Pool, object: u64, ops: impl IntoIterator<Item = Op>) -> Result<()> {
        let unanswered = Unanswered(self, pool, object);
        let outcome = pool.operate(self.header.data_name(object), ops).await;
        if !outcome.as_ref().is_err_and(|error| matches!(error.errno, Errno::ETIMEDOUT | Errno::ECANCELED)) {
            std::mem::forget(unanswered);
        }
        outcome.map(drop)
    }

    /// Returns once no write that was given up on can still be applied. The caller holds `io_lock` exclusively.
    ///
    /// It reads each object in doubt, since a read is answered after all of this client's earlier writes to its object
    /// that will ever be applied.
    pub async fn resolve_doubts(&self) -> Result<()> {
        let doubted = self.in_doubt.lock().clone();
        let resolve = |(object, pool): (u64, Pool)| async move {
            except(Errno::ENOENT, pool.stat(self.header.data_name(object)).await)?;
            self.in_doubt.lock().remove(&object);
            Ok(())
        };
        let outcome = run_all(LIGHT, doubted.into_iter().map(resolve), || ()).await;
        self.is_stuck.store(outcome.is_err(), Ordering::Relaxed);
        outcome
    }

    /// Waits until the header names this handle as the holder. The caller holds `io_lock` exclusively.
    pub async fn acquire(&self) -> Result<HeldLock> {
        loop {
            let lock = except(Errno::ENOENT, self.header.call(header::ACQUIRE, self.me.cookie).await)?;
            let lock = lock.ok_or_else(removed)?;
            match lock.holder {
                Some(holder) if holder == self.me => {
                    self.header.cluster().wait_for_epoch(Epoch(lock.fenced_at)).await?;
                    let (marked, copied_up) = Default::default();
                    return Ok(HeldLock { grant: lock.grant, since: Instant::now(), marked, copied_up });
                }
                Some(holder) => tokio::select! {
                    changed = self.until_changed(lock) => changed?,
                    silent = self.ask_until_silent(holder, lock.grant) => {
                        silent?;
                        self.fence(holder, lock).await?;
                    }
                },
                None => sleep(POLL / 10).await,
            }
        }
    }

    /// Whether another handle that still answers has the image open.
    pub async fn is_open_elsewhere(&self) -> Result<bool> {
        Ok(self.notify(Topic::Probe, Grant::default()).await?.iter().any(|owner| *owner != self.me))
    }

    fn lock_timeout(&self) -> Duration {
        self.header.cluster().config().get(&RBD_LOCK_TIMEOUT)
    }

    async fn watch(&self) -> Result<Arc<Watch>> {
        let watch = Arc::new(self.header.pool.watch(&self.header.name, None).await?);
        self.look_for_reset(&watch).await;
        Ok(watch)
    }

    async fn look_for_reset(&self, watch: &Arc<Watch>) {
        if let Some(guest) = &self.guest {
            guest.rely_on(watch, &self.header).await;
        }
    }

    fn send(&self, notice: Notice) -> Pending<Result<NotifyResult>> {
        self.header.pool.notify(&self.header.name, notice.encode(), Some(self.lock_timeout() / 2))
    }

    pub fn notify_of_reset(&self, generation: u64) -> Pending<Result<NotifyResult>> {
        self.send(Notice { topic: Topic::Reset, from: self.me, grant: Grant::default(), generation })
    }

    /// Sends a notice at once. The future gives the handles that answered.
    fn notify(&self, topic: Topic, grant: Grant) -> impl Future<Output = Result<Vec<Owner>>> + use<> {
        let pending = self.send(Notice { topic, from: self.me, grant, generation: 0 });
        async move {
            let acks = pending.await?.acks.into_iter();
            Ok(acks
                .filter_map(|(id, ack)| Some(Owner { client: id.client, cookie: u64::decode(ack).ok()? }))
                .collect())
        }
    }

    async fn until_changed(&self, lock: header::Lock) -> Result<()> {
        loop {
            let _ = timeout(POLL, self.released.notified()).await;
            if self.header.call(header::GET_LOCK, ()).await? != lock {
                return Ok(());
            }
        }
    }

    async fn ask_until_silent(&self, holder: Owner, grant: Grant) -> Result<()> {
        let mut silence = Duration::ZERO;
        while silence < self.lock_timeout() {
            let asked = Instant::now();
            let has_answered = self.notify(Topic::Request, grant).await?.contains(&holder);
            sleep_until(asked + 2 * POLL).await;
            // One round counts for at most half the timeout, since a long one may mean that the cluster or this process
            // stood still, and not the holder.
            let waited = asked.elapsed().min(self.lock_timeout() / 2);
            silence = if has_answered { Duration::ZERO } else { silence + waited };
        }
        Ok(())
    }

    async fn fence(&self, holder: Owner, lock: header::Lock) -> Result<()> {
        if self.header.call(header::GET_LOCK, ()).await? != lock {
            return Ok(());
        }
        if holder.client == self.me.client {
            let message =
                "another handle of this connection has the image's lock and does not answer; reconnect";
            return Err(Error::new(Errno::EBUSY, message));
        }
        tracing::warn!(
            "blocklisting {}, which holds the lock of {} and is silent",
            holder.client,
            self.header.name
        );
        let cluster = self.header.cluster();
        cluster.blocklist_add(holder.client, Some(FENCED_FOR)).await?;
        let release =
            Release { grant: lock.grant, successor: Some(self.me), fenced_at: Some(cluster.epoch().0) };
        self.header.call(header::RELEASE, release).await
    }

    /// Answers notices. This never waits for `io_lock`, so that a busy holder is not taken for a dead one.
    async fn listen(&self, watch: &mut Arc<Watch>, requests: &watch::Sender<Option<Notice>>) {
        loop {
            let Ok(notification) = watch.next().await else {
                match self.watch().await {
                    Ok(renewed) => *watch = renewed,
                    Err(error) if error.errno == Errno::ENOENT => {
                        return self.is_removed.store(true, Ordering::Relaxed);
                    }
                    Err(error) if error.errno == Errno::EBLOCKLISTED => return,
                    Err(_) => sleep(POLL).await,
                }
                continue;
            };
            match Notice::decode(notification.payload.clone()) {
                Ok(notice @ Notice { topic: Topic::Request, from, .. }) if from != self.me => {
                    requests.send_replace(Some(notice));
                    if self.is_stuck.load(Ordering::Relaxed) {
                        continue;
                    }
                }
                Ok(Notice { topic: Topic::Released, from, .. }) => {
                    self.released.notify_one();
                    // A command of release 1 announces no reset, but it does release the lock afterwards.
                    if from != self.me {
                        self.look_for_reset(watch).await;
                    }
                }
                Ok(Notice { topic: Topic::Reset, generation, .. }) => {
                    let is_fenced = self.guest.as_ref().is_some_and(|guest| {
                        guest.note_reset(generation);
                        guest.check().is_err()
                    });
                    drop(watch.ack(&notification, (self.me.cookie, is_fenced).encode()));
                    continue;
                }
                _ => {}
            }
            drop(watch.ack(&notification, self.me.cookie.encode()));
        }
    }

    async fn hand_over(
        &self,
        mut wanted: watch::Receiver<Option<Notice>>,
        stop: &CancellationToken,
        overdue: &CancellationToken,
    ) {
        loop {
            let is_last = stop.run_until_cancelled(wanted.changed()).await.is_none();
            let request = if is_last { None } else { *wanted.borrow_and_update() };
            match self.release(request).await {
                Err(error) if is_last && error.errno == Errno::ETIMEDOUT => {
                    if !overdue.is_cancelled() {
                        tracing::warn!("cannot release the lock of {} yet: {error}", self.header.name);
                    }
                    overdue.cancel();
                    continue;
                }
                Err(error) if error.errno != Errno::ENOENT => {
                    tracing::warn!("cannot release the lock of {}: {error}", self.header.name);
                }
                _ => {}
            }
            if is_last {
                return;
            }
        }
    }

    /// Releases the lock. Given another handle's request, it does so only if that names the present grant.
    async fn release(&self, request: Option<Notice>) -> Result<()> {
        let lock = self.header.call(header::GET_LOCK, ()).await?;
        if lock.holder != Some(self.me) || request.is_some_and(|request| request.grant != lock.grant) {
            return Ok(());
        }
        let since = self.io_lock.read().await.as_ref().map(|held| held.since);
        if let (Some(since), Some(_)) = (since, request) {
            sleep_until(since + MIN_HOLD).await;
        }
        let mut io_lock = self.io_lock.write().await;
        self.resolve_doubts().await?;
        *io_lock = None;
        let release =
            Release { grant: lock.grant, successor: request.map(|request| request.from), fenced_at: None };
        self.header.call(header::RELEASE, release).await?;
        // Waiters also poll, so nothing depends on this arriving.
        drop(self.notify(Topic::Released, lock.grant));
        Ok(())
    }
}
