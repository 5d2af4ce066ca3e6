//! A file that holds some of the disk for an emergency.
//!
//! RocksDB cannot start without writing what its logs hold to new files, and deleting data takes space before it gives
//! any back. So a store on a file system that something else has filled needs this room to get going.

use std::fs::{self, File};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rustix::fs::{FallocateFlags, fallocate};

use crate::usage::FileSystem;

/// A file system with more than this free does not need the file yet.
const AMPLE: u64 = 8 << 30;

pub struct ReserveFile {
    path: PathBuf,
    held: AtomicU64,
}

impl ReserveFile {
    pub fn find(path: PathBuf) -> Self {
        Self { held: AtomicU64::new(fs::metadata(&path).map_or(0, |file| file.len())), path }
    }

    pub fn held(&self) -> u64 {
        self.held.load(Relaxed)
    }

    /// Creates the file, once the disk can spare the space. A file system that cannot preallocate goes without one.
    pub fn hold(&self, bytes: u64, disk: FileSystem) {
        if self.held() > 0 || !(disk.reserve()..AMPLE).contains(&disk.free) {
            return;
        }
        let allocate = |file| Ok(fallocate(file, FallocateFlags::empty(), 0, bytes)?);
        match File::create(&self.path).and_then(allocate) {
            Ok(()) => self.held.store(bytes, Relaxed),
            Err(_) => drop(fs::remove_file(&self.path)),
        }
    }

    pub fn release_if_short(&self, disk: FileSystem) {
        if self.held() > 0 && disk.free < disk.reserve() / 2 && fs::remove_file(&self.path).is_ok() {
            self.held.store(0, Relaxed);
            tracing::warn!("the disk is nearly out of space, so {} has been freed", self.path.display());
        }
    }
}
