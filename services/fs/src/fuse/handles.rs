//! The files and directories that the kernel has open.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use fuser::FileHandle;
use parking_lot::Mutex;

use crate::{Errno, Error, File, Ino, Result};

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

impl Handles<Opened> {
    /// Whether any request is using an open handle of the file.
    pub fn is_busy(&self, ino: Ino) -> bool {
        self.open.lock().values().any(|opened| opened.file.ino() == ino && Arc::strong_count(opened) > 1)
    }
}

pub struct Opened {
    pub file: File,
    pub writable: bool,
}
