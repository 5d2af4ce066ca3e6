//! What all connections share: the open images, and whether the server is stopping.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use spirula_client::SnapId;
use spirula_ops::{Errno, Error};
use spirula_rbd_class::header::Standing;
use tokio_util::sync::CancellationToken;

use super::handshake::Catalog;
use crate::{Image, Images, Target};

/// An image's id, and one of its snapshots.
type Key = (String, Option<SnapId>);

pub(super) struct Exports {
    images: Images,
    /// Connections to one export share a handle, and so its lock.
    open: Mutex<BTreeMap<Key, Weak<Image>>>,
    fenced: AtomicBool,
    pub stopping: CancellationToken,
}

impl Exports {
    pub fn new(images: Images) -> Self {
        Self { images, open: Mutex::default(), fenced: false.into(), stopping: CancellationToken::new() }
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
        for info in self.images.list_long().await.inspect_err(|error| self.notice(error))? {
            names.push(info.name.clone());
            let snapshots =
                info.header.snapshots.iter().filter(|snapshot| snapshot.standing != Standing::Removing);
            names.extend(snapshots.map(|snapshot| format!("{}@{}", info.name, snapshot.name)));
        }
        Ok(names)
    }

    /// Asks the cluster each time, since images are renamed and resized while they are open.
    async fn find(&self, export: &[u8]) -> Result<Target, Error> {
        let export = str::from_utf8(export).ok().filter(|name| !name.is_empty());
        let export =
            export.ok_or_else(|| Error::new(Errno::ENOENT, "name the export: IMAGE or IMAGE@SNAP"))?;
        let (name, snap) = export.split_once('@').map_or((export, None), |(name, snap)| (name, Some(snap)));
        self.images.find(name, snap).await.inspect_err(|error| self.notice(error))
    }

    async fn open(&self, target: &Target) -> Result<Arc<Image>, Error> {
        let key = (target.id.clone(), target.snap);
        if let Some(image) = self.open.lock().get(&key).and_then(Weak::upgrade) {
            return Ok(image);
        }
        let opened = Arc::new(self.images.open_target(target).await.inspect_err(|error| self.notice(error))?);
        let mut open = self.open.lock();
        open.retain(|_, image| image.strong_count() > 0);
        // Another connection may have opened it meanwhile.
        let image = open.get(&key).and_then(Weak::upgrade).unwrap_or(opened);
        open.insert(key, Arc::downgrade(&image));
        Ok(image)
    }
}
