//! An open image or snapshot, and how its reads, writes and changes take turns.

use std::sync::Arc;

use spirula_client::{Errno, Error, Result, SnapId};
use spirula_rbd_class::header::Task;
use tokio::sync::{Mutex, RwLockReadGuard, RwLockWriteGuard};
use tokio_util::task::TaskTracker;

use crate::batch::Progress;
use crate::guests::Guest;
use crate::header_object::HeaderObject;
use crate::lock::{HeldLock, ImageWatcher, Lock};
use crate::qos::Qos;
use crate::view::{STALE, View};

const COPY_UP_STRIPES: usize = 16;
/// How often a request is retried with a fresh view. Each retry follows a change that another client made.
const MAX_RETRIES: usize = 32;

/// An open image or snapshot. It takes the exclusive lock at its first write, and gives it up when asked or closed.
/// Nothing is cached: a write that has returned is durable.
///
/// A write that times out or is dropped may still be applied, but only before the lock changes hands.
pub struct Image {
    pub(crate) lock: Arc<Lock>,
    pub(crate) progress: Progress,
    pub(crate) qos: Arc<Qos>,
    /// Mutexes by object number. They allow one copy-up of an object at a time, and bound the memory of all copy-ups.
    pub(crate) copy_ups: [Mutex<()>; COPY_UP_STRIPES],
    snap: Option<SnapId>,
    /// The view is replaced only while `io_lock` is held, so a holder of the exclusive lock never gets one from before
    /// it took that lock.
    view: parking_lot::RwLock<Arc<View>>,
    acquiring: Mutex<()>,
    /// `None` for a snapshot, which takes no lock.
    watcher: Option<ImageWatcher>,
}

/// A shared hold on `io_lock`, which keeps the exclusive lock with this handle while other reads and writes go on.
pub(crate) type Permit<'a> = RwLockReadGuard<'a, HeldLock>;
pub(crate) type ExclusiveGuard<'a> = RwLockWriteGuard<'a, Option<HeldLock>>;

impl Image {
    pub(crate) async fn open(
        header: HeaderObject,
        snap: Option<SnapId>,
        guest: Option<Guest>,
        progress: Progress,
        watcher_tasks: &TaskTracker,
    ) -> Result<Self> {
        let lock = Lock::new(header, guest);
        let watcher = if snap.is_none() { Some(lock.start_watcher(watcher_tasks).await?) } else { None };
        let view = Arc::new(View::load(&lock.header, snap).await?).into();
        let qos = Qos::load(&lock.header).await?;
        let (copy_ups, acquiring) = Default::default();
        Ok(Self { lock, progress, qos, copy_ups, snap, view, acquiring, watcher })
    }

    /// Releases the lock. Dropping does that too, but in the background: a program that exits before
    /// [`Images::until_closed`](crate::Images::until_closed) leaves a lock that has to be broken.
    pub async fn close(self) {
        if let Some(watcher) = self.watcher {
            watcher.close().await;
        }
    }

    /// The image's size when this handle last read the header.
    pub fn size(&self) -> u64 {
        self.view().size()
    }

    pub(crate) fn view(&self) -> Arc<View> {
        self.view.read().clone()
    }

    /// Loads the view again. The caller holds `io_lock`.
    pub(crate) async fn reload(&self) -> Result<Arc<View>> {
        let view = Arc::new(View::load(&self.lock.header, self.snap).await?);
        if let Some(guest) = &self.lock.guest {
            guest.note_header(&view.header.meta);
            guest.check()?;
        }
        *self.view.write() = view.clone();
        Ok(view)
    }

    /// Runs a job on the view, and again with a fresh one for as long as the job finds it stale. The caller holds
    /// `io_lock`.
    pub(crate) async fn with_view<T, F: Future<Output = Result<T>>>(
        &self,
        job: impl Fn(Arc<View>) -> F,
    ) -> Result<T> {
        let mut outcome = job(self.view()).await;
        for _ in 0..MAX_RETRIES {
            if !outcome.as_ref().is_err_and(|error| error.errno == STALE) {
                break;
            }
            // Rare paths are boxed, here and below, to keep the future of every ordinary request small.
            outcome = job(Box::pin(self.reload()).await?).await;
        }
        outcome
    }

    /// Runs a read that ends at `end`. It needs no lock, and is told whether it has one.
    pub(crate) async fn reading<T, F: Future<Output = Result<T>>>(
        &self,
        end: u64,
        job: impl Fn(Arc<View>, bool) -> F,
    ) -> Result<T> {
        let io_lock = self.enter(end).await?;
        let is_locked = io_lock.is_some();
        let outcome = self.with_view(|view| job(view, is_locked)).await;
        if let Some(guest) = self.lock.guest.as_ref().filter(|_| !is_locked) {
            Box::pin(guest.confirm(&self.lock.header)).await?;
        }
        outcome
    }

    async fn enter(&self, end: u64) -> Result<RwLockReadGuard<'_, Option<HeldLock>>> {
        self.lock.check_usable()?;
        loop {
            let io_lock = self.lock.io_lock.read().await;
            if io_lock.is_none() && end > self.size() {
                // The read ends past the size that we know, but another client may have grown the image.
                Box::pin(self.reload()).await?;
            }
            if io_lock.is_some() || self.snap.is_some() || self.view().header.meta.task != Task::Rollback {
                return Ok(io_lock);
            }
            // A read must not see a rollback that is half done. Taking the exclusive lock finishes it.
            drop(io_lock);
            drop(self.permit().await?);
        }
    }

    pub(crate) async fn permit(&self) -> Result<Permit<'_>> {
        match RwLockReadGuard::try_map(self.lock.io_lock.read().await, Option::as_ref).ok() {
            Some(permit) => Ok(permit),
            None => Box::pin(self.first_permit()).await,
        }
    }

    async fn first_permit(&self) -> Result<Permit<'_>> {
        // Only one write takes the exclusive lock, and the others then share it. If all queued to hold `io_lock`
        // exclusively, each would wait for the one before to finish.
        let _turn = self.acquiring.lock().await;
        if let Ok(permit) = RwLockReadGuard::try_map(self.lock.io_lock.read().await, Option::as_ref) {
            return Ok(permit);
        }
        let (mut io_lock, held) = self.exclusive().await?;
        *io_lock = Some(held);
        Ok(RwLockWriteGuard::downgrade_map(io_lock, |held| held.as_ref().expect("it was just set")))
    }

    /// Takes the exclusive lock and holds `io_lock` exclusively, with a fresh view and no task unfinished.
    ///
    /// The `HeldLock` is returned and not stored in `io_lock`. So however a change of the header ends, the next write
    /// takes the lock and loads the header again.
    pub(crate) async fn exclusive(&self) -> Result<(ExclusiveGuard<'_>, HeldLock)> {
        if self.snap.is_some() {
            return Err(Error::new(Errno::EROFS, "a snapshot is read-only; clone it to write"));
        }
        self.lock.check_usable()?;
        let mut io_lock = self.lock.io_lock.write().await;
        *io_lock = None;
        self.lock.resolve_doubts().await?;
        let held = self.lock.acquire().await?;
        self.catch_up(held.grant).await?;
        Ok((io_lock, held))
    }
}
