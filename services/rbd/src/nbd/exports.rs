//! What all connections share: the open images, and whether the server is stopping.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use spirula_client::SnapId;
use spirula_ops::{Errno, Error};
use spirula_rbd_class::header::SnapState;
use tokio_util::sync::CancellationToken;

use super::handshake::Catalog;
use crate::guests::last_reset;
use crate::{Image, Images, Target};

/// An image's id, one of its snapshots, and its last reset. The reset is part of the key so that a fenced handle is
/// never given to a new guest.
type Key = (String, Option<SnapId>, Option<u64>);

pub(super) struct Exports {
    images: Mutex<Images>,
    /// What the pool was called when the server started.
    pool_name: String,
    /// Connections to one export share a handle, and so its lock.
    open: Mutex<BTreeMap<Key, Weak<Image>>>,
    fenced: AtomicBool,
    pub stopping: CancellationToken,
}

impl Exports {
    pub fn new(images: Images) -> Result<Self, Error> {
        let (pool_name, stopping) = (images.pool.info()?.name, CancellationToken::new());
        Ok(Self { images: images.into(), pool_name, open: Mutex::default(), fenced: false.into(), stopping })
    }

    /// Asks the pool, or if that turns out to be deleted, the pool that has its name. Only new connections come
    /// here: an open image knows its pool by an id, which is never used again.
    async fn in_pool<T, F: Future<Output = Result<T, Error>>>(
        &self,
        ask: impl Fn(Images) -> F,
    ) -> Result<T, Error> {
        let images = self.images.lock().clone();
        let mut outcome = ask(images.clone()).await;
        if images.pool.info().is_err() {
            let pool = images.pool.cluster().pool(&self.pool_name).await?;
            tracing::warn!(
                "pool {:?} was deleted and made again, so new connections get the new one",
                self.pool_name
            );
            let images = Images { pool, ..images };
            *self.images.lock() = images.clone();
            outcome = ask(images).await;
        }
        outcome.inspect_err(|error| self.notice(error))
    }

    /// Every error from the cluster passes through here, so that a fenced server stops.
    pub fn notice(&self, error: &Error) {
        if error.errno == Errno::EBLOCKLISTED {
            self.fenced.store(true, Ordering::Relaxed);
            self.stopping.cancel();
        }
    }

    pub fn is_fenced(&self) -> bool {
        self.fenced.load(Ordering::Relaxed)
    }
}

impl Catalog for Exports {
    type Open = Arc<Image>;

    async fn names(&self) -> Result<Vec<String>, Error> {
        let mut names = Vec::new();
        for info in self.in_pool(|images| async move { images.list_long().await }).await? {
            names.push(info.name.clone());
            let snapshots =
                info.header.snapshots.iter().filter(|snapshot| snapshot.state != SnapState::Removing);
            names.extend(snapshots.map(|snapshot| format!("{}@{}", info.name, snapshot.name)));
        }
        Ok(names)
    }

    /// Looks an export up in the cluster each time, since images are renamed and resized while they are open.
    async fn find(&self, export: &[u8]) -> Result<Target, Error> {
        let export = str::from_utf8(export).ok().filter(|name| !name.is_empty());
        let export =
            export.ok_or_else(|| Error::new(Errno::ENOENT, "name the export: IMAGE or IMAGE@SNAP"))?;
        let (name, snap) = export.split_once('@').map_or((export, None), |(name, snap)| (name, Some(snap)));
        self.in_pool(|images| async move { images.find(name, snap).await }).await
    }

    async fn open(&self, target: &Target) -> Result<Arc<Image>, Error> {
        let key = (target.id.clone(), target.snap, target.meta.as_ref().map(last_reset));
        let usable = |image: &Weak<Image>| image.upgrade().filter(|image| image.lock.check_usable().is_ok());
        if let Some(image) = self.open.lock().get(&key).and_then(usable) {
            return Ok(image);
        }
        let opened =
            Arc::new(self.in_pool(|images| async move { images.open_for_guest(target).await }).await?);
        let mut open = self.open.lock();
        open.retain(|_, image| image.strong_count() > 0);
        // Another connection may have opened it meanwhile.
        let image = open.get(&key).and_then(usable).unwrap_or(opened);
        open.insert(key, Arc::downgrade(&image));
        Ok(image)
    }
}
