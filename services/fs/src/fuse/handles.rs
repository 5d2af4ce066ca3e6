//! The files and directories that the kernel has open, and the locks that end when they are closed.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use fuser::FileHandle;
use parking_lot::Mutex;

use crate::{Access, Errno, Error, Family, File, Ino, Lock, Result};

pub struct Handles<T> {
    open: Mutex<HashMap<FileHandle, Arc<T>>>,
    last: AtomicU64,
}

impl<T> Default for Handles<T> {
    fn default() -> Self {
        Self { open: Mutex::default(), last: AtomicU64::new(0) }
    }
}

impl<T> Handles<T> {
    pub fn add(&self, value: T) -> FileHandle {
        let handle = FileHandle(self.last.fetch_add(1, Ordering::Relaxed) + 1);
        self.open.lock().insert(handle, Arc::new(value));
        handle
    }

    pub fn get(&self, handle: FileHandle) -> Result<Arc<T>> {
        self.open.lock().get(&handle).cloned().ok_or_else(|| Error::new(Errno(libc::EBADF), "it is not open"))
    }

    pub fn remove(&self, handle: FileHandle) -> Option<Arc<T>> {
        self.open.lock().remove(&handle)
    }
}

pub struct Opened {
    pub file: File,
    pub writable: bool,
}

type Owners = HashMap<(Family, u64), FileHandle>;

/// Who may have locks on each file, and through which handle. Closing a file costs others no request.
#[derive(Default)]
pub struct Lockers(Mutex<HashMap<Ino, Owners>>);

impl Lockers {
    pub fn note(&self, ino: Ino, handle: FileHandle, lock: &Lock) {
        if lock.access != Access::Unlocked {
            self.0.lock().entry(ino).or_default().insert((lock.family, lock.owner), handle);
        }
    }

    /// Removes all locks of the owners that `ended` picks.
    pub async fn unlock(&self, file: &File, ended: impl Fn((Family, u64), FileHandle) -> bool) -> Result<()> {
        let owners: Vec<_> = {
            let mut files = self.0.lock();
            let Some(owners) = files.get_mut(&file.ino()) else { return Ok(()) };
            let ended = owners.extract_if(|owner, handle| ended(*owner, *handle)).collect();
            if owners.is_empty() {
                files.remove(&file.ino());
            }
            ended
        };
        for ((family, owner), _) in owners {
            let (mount, access) = (file.fs.id(), Access::Unlocked);
            let lock = Lock { mount, owner, family, access, first: 0, last: u64::MAX, pid: 0 };
            file.lock(lock, std::future::pending()).await?;
        }
        Ok(())
    }
}
