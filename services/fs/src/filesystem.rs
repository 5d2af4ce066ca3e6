//! One mount of a file system: its state, and how it starts and ends.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures::{FutureExt, TryFutureExt};
use parking_lot::Mutex;
use spirula_client::Op;
use spirula_client::wire::{Signature, Wire};
use spirula_fs_class::inode::object_name;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tracing::warn;

use crate::backoff::retry_while_busy;
use crate::cache::{Cache, SOLE_MOUNT_LEASE};
use crate::data::{Budgets, InUse};
use crate::failure::{Failure, Watched};
use crate::intents::Intents;
use crate::objects::{Answer, Objects, returned};
use crate::pins::Pins;
use crate::session::{HEARTBEAT, Session};
use crate::{Backend, Errno, Error, IfFull, Ino, MountId, Result, Space, Time, orphans};

const UPKEEP_EVERY: Duration = Duration::from_secs(1);
const LEAVE_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug)]
pub struct Settings {
    /// Where this mount is, for messages.
    pub place: String,
    /// How long it may be silent before others evict it.
    pub timeout: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self { place: String::new(), timeout: Duration::from_secs(20) }
    }
}

/// A mounted file system, which is cheap to clone. End it with [`Self::close`], or other mounts will have to evict it.
#[derive(Clone)]
pub struct FileSystem(pub(crate) Arc<Inner>);

pub(crate) struct Inner {
    pub objects: Objects,
    pub session: Session,
    pub cache: Cache,
    pub intents: Intents,
    /// The inodes that this mount is using, which no mount purges.
    pub in_use: Pins<Ino, InUse>,
    pub budgets: Budgets,
    /// The entries, by directory, whose embedded inodes can be dropped because the inodes now have objects.
    pub entries_to_drop: Mutex<BTreeMap<Ino, BTreeMap<Ino, Bytes>>>,
    /// The files on which a failed write may have left a reservation.
    pub abandoned: Mutex<BTreeSet<Ino>>,
    pub failure: Failure,
    pub runtime: Handle,
    pub closing: CancellationToken,
    closed: CancellationToken,
}

pub fn now() -> Time {
    let since = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Time { seconds: since.as_secs() as i64, nanos: since.subsec_nanos() }
}

/// The uid and the gid that this process acts with.
pub fn process_owner() -> (u32, u32) {
    (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw())
}

impl FileSystem {
    /// Becomes a mount, with tasks on the current runtime that call [`Self::heartbeat`], [`Self::upkeep`] and
    /// [`Self::purge`].
    pub async fn start(backend: Arc<dyn Backend>, settings: Settings) -> Result<Self> {
        let fs = Self::join(backend, settings).await?;
        if fs.0.session.joined_others() {
            fs.repeat(HEARTBEAT, Self::heartbeat_and_cache);
            // A mount that was alone may trust its caches for this long. The extra tenth is a margin for the kernel's
            // coarse clock.
            tokio::time::sleep(SOLE_MOUNT_LEASE + SOLE_MOUNT_LEASE / 10).await;
        } else {
            fs.clone().heartbeat_and_cache().await?;
            fs.repeat(HEARTBEAT, Self::heartbeat_and_cache);
        }
        fs.repeat(UPKEEP_EVERY, |fs| async move { fs.upkeep().await });
        // Purging has a task of its own, so that a long purge holds up neither heartbeats nor upkeep.
        fs.repeat(UPKEEP_EVERY, |fs| async move { fs.purge().await });
        Ok(fs)
    }

    /// Becomes a mount with no background tasks. It does not wait for other mounts' caches to expire, so it must change
    /// no file while a mount from [`Self::start`] is live.
    pub async fn join(backend: Arc<dyn Backend>, settings: Settings) -> Result<Self> {
        let failure = Failure::default();
        let objects = Objects(Arc::new(Watched(backend, failure.clone())));
        Ok(Self(Arc::new(Inner {
            session: Session::join(objects.clone(), settings).await?,
            objects,
            cache: Cache::default(),
            intents: Intents::default(),
            in_use: Pins::default(),
            budgets: Budgets::default(),
            entries_to_drop: Mutex::default(),
            abandoned: Mutex::default(),
            failure,
            runtime: Handle::current(),
            closing: CancellationToken::new(),
            closed: CancellationToken::new(),
        })))
    }

    fn repeat<F: Future<Output = Result<()>> + Send + 'static>(&self, pause: Duration, task: fn(Self) -> F) {
        let (inner, closed, failure) =
            (Arc::downgrade(&self.0), self.0.closed.clone(), self.0.failure.clone());
        let id = self.id();
        tokio::spawn(closed.run_until_cancelled_owned(async move {
            let mut last = None;
            while let Some(inner) = inner.upgrade() {
                let error = task(Self(inner)).await.err();
                match &error {
                    Some(_) if failure.check().is_err() => return,
                    Some(error) if last.as_ref() != Some(error) => {
                        warn!("a background task of the mount {id} failed, and will try again: {error}")
                    }
                    _ => {}
                }
                last = error;
                tokio::time::sleep(pause).await;
            }
        }));
    }

    async fn heartbeat_and_cache(self) -> Result<()> {
        let sharing = self.0.session.heartbeat().await?;
        if sharing.ever_shared {
            self.0.cache.disturb();
        }
        if sharing.alone {
            self.0.cache.found_alone(sharing.asked);
        }
        Ok(())
    }

    /// Shows that this mount is alive, and notes which others are overdue.
    pub async fn heartbeat(&self) -> Result<()> {
        self.0.session.heartbeat().await.map(drop)
    }

    /// Evicts mounts that have stayed overdue, ends the intents that nobody is working on, and sends or drops buffers
    /// that have been idle.
    pub async fn upkeep(&self) -> Result<()> {
        for (ino, file) in self.0.in_use.all() {
            file.expire(self, ino);
        }
        for mount in self.0.session.take_silent() {
            warn!(
                "evicting {}, at {:?}, which has been silent for {:?}",
                mount.id, mount.place, mount.timeout
            );
            self.0.session.evict(mount.id).await?;
        }
        self.0.intents.resolve_leftovers(self).await?;
        self.retry_abandoned_reservations().await;
        self.drop_embedded().await
    }

    /// Frees the orphans that no mount has open.
    pub async fn purge(&self) -> Result<()> {
        orphans::purge(&self.0.objects, |ino| self.0.in_use.get(&ino).is_some()).await
    }

    /// Fences another mount, and finishes or undoes what it had begun.
    pub async fn evict(&self, mount: MountId) -> Result<()> {
        self.0.session.evict(mount).await?;
        self.0.intents.resolve_leftovers(self).await
    }

    /// Stores the buffered writes of open files, and stops being a mount. Reports a write that failed meanwhile.
    pub async fn close(&self) -> Result<()> {
        self.0.closing.cancel();
        let mut stored = Ok(());
        for (ino, file) in self.0.in_use.all() {
            let failures = file.failures();
            stored = stored.and(file.drain(self, ino).await).and(file.failure_since(failures));
        }
        let leave = retry_while_busy(|| async {
            self.0.intents.resolve_leftovers(self).await?;
            self.0.session.leave().await
        });
        self.retry_abandoned_reservations().await;
        self.drop_embedded().await?;
        self.purge().await?;
        self.0.closed.cancel();
        let unfinished =
            |_| Error::new(Errno::EBUSY, "an operation is unfinished; the next mount will end it");
        stored.and(tokio::time::timeout(LEAVE_TIMEOUT, leave).await.map_err(unfinished)?)
    }

    pub fn id(&self) -> MountId {
        self.0.objects.0.id()
    }

    pub async fn space(&self) -> Result<Space> {
        self.0.objects.0.space().await
    }

    /// How much longer it is certain that no other mount changes anything.
    pub fn time_alone(&self) -> Duration {
        self.0.cache.time_alone()
    }

    /// Whether every file still holds what this mount last read from it or wrote to it.
    pub fn is_undisturbed(&self) -> bool {
        self.0.cache.is_undisturbed()
    }

    /// Sends ops that may change an inode's record, and gives what the last one returned.
    pub(crate) fn change_with(&self, ino: Ino, ops: Vec<Op>, if_full: IfFull) -> Answer<Bytes> {
        let submit = || self.0.objects.run(&object_name(ino, 0), ops, if_full);
        self.0.cache.changing(ino, submit).1.map_ok(returned).boxed()
    }

    /// Calls a method that may change an inode's record.
    pub(crate) fn change<In: Wire, Out: Wire + 'static>(
        &self,
        ino: Ino,
        method: Signature<In, Out>,
        input: &In,
        if_full: IfFull,
    ) -> Answer<Out> {
        self.0.cache.changing(ino, || self.0.objects.call(&object_name(ino, 0), method, input, if_full)).1
    }
}
