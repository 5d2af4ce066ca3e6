//! What the kernel holds of a mount, and having it drop what it has cached.

use std::convert::Infallible;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, Notifier};

use super::handles::{Handles, Opened};
use super::inodes::Inodes;
use super::lock_table::LockTable;
use super::pages::Pages;
use crate::pins::Pins;
use crate::session::HEARTBEAT;
use crate::{FileSystem, Ino};

pub struct Kernel {
    pub fs: FileSystem,
    pub notifier: OnceLock<Notifier>,
    pub inodes: Inodes,
    pub files: Handles<Opened>,
    pub locks: LockTable,
    pub pages: Arc<Pages>,
    /// A mutex for each SQLite index, which puts the changes to its locks in order.
    pub index_turns: Pins<Ino, tokio::sync::Mutex<()>>,
}

impl Kernel {
    pub fn new(fs: FileSystem) -> Self {
        let (notifier, inodes, files, index_turns) = Default::default();
        let pages = Arc::new(Pages::default());
        Self { fs, notifier, inodes, files, locks: LockTable::new(pages.clone()), pages, index_turns }
    }

    /// Has the kernel drop a file's attributes. Unlike [`Self::drop_pages`], this may be called while the kernel has
    /// the file's pages locked.
    pub fn drop_attributes(&self, ino: Ino) {
        drop(self.notifier.get().map(|notifier| notifier.inval_inode(INodeNo(ino.0), -1, 0)));
    }

    /// Has the kernel drop the attributes and the pages. It first writes each page that a mapping has changed, and
    /// waits for our answer.
    pub async fn drop_pages(&self, ino: Ino) {
        // A length of 0 reaches to the end.
        self.drop_range(ino, 0..0).await;
    }

    pub async fn drop_range(&self, ino: Ino, range: Range<u64>) {
        let Some(notifier) = self.notifier.get().cloned() else { return };
        let (offset, length) = (range.start as i64, (range.end - range.start) as i64);
        let notify = move || notifier.inval_inode(INodeNo(ino.0), offset, length);
        if let Ok(Err(error)) = tokio::task::spawn_blocking(notify).await {
            tracing::debug!("the kernel did not drop the pages of {ino}: {error}");
        }
    }

    /// The kernel answers reads from its cache without asking, so a fenced mount has to empty that.
    pub async fn drop_caches_when_fenced(&self) -> Infallible {
        while tokio::time::timeout(HEARTBEAT, self.fs.0.failure.wait()).await.is_err() {
            if self.fs.0.session.has_lapsed() {
                self.drop_locked_files().await;
            }
        }
        for ino in self.fs.0.in_use.all().into_iter().map(|(ino, _)| ino).chain(self.inodes.all()) {
            self.drop_pages(ino).await;
        }
        std::future::pending().await
    }

    /// Drops the cached pages of locked files. A mount that is cut off does not learn that it is fenced and that its
    /// locks have passed to others, so it must assume so.
    async fn drop_locked_files(&self) {
        for ino in self.locks.files() {
            // A busy file is skipped. The kernel would wait for its request, which waits for the cluster, and no signal
            // ends such a wait.
            if let Some(file) = self.fs.0.in_use.get(&ino).filter(|_| !self.files.is_busy(ino)) {
                file.forget_reads();
                self.drop_pages(ino).await;
            }
        }
    }
}
