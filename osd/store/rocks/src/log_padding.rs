//! Keeps zeros ahead of the end of the write-ahead log, so that a small sync writes nothing but its own page.
//!
//! A sync of a file that has grown must also write the inode and the map of free blocks, which takes over twice as long.
//! RocksDB can avoid that by reusing old logs, but those end in users' bytes, which recovery could take for records.
//!
//! The zeros are written with `O_APPEND`, so the kernel puts them after all that RocksDB has written, whatever RocksDB
//! does meanwhile. RocksDB has an offset of its own, and writes over them. A start cuts them off, as it does any tail.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use spirula_wal::numbered_files;

/// A larger sync gains too little to pay for writing its bytes twice.
const SMALL_SYNC: u64 = 32 << 10;
/// Padding begins after this many small syncs in a row.
const SMALL_SYNCS: u32 = 32;
/// A larger write would get a larger unit of the page cache, all of which every later sync would have to go through.
const PAGE: [u8; 4096] = [0; 4096];

#[derive(Default)]
pub struct LogPadding {
    /// About how many zeros are left. A new log has none, and goes without until this has run out.
    left: u64,
    small_syncs: u32,
}

impl LogPadding {
    /// Call it before a sync, with the bytes that were logged since the last one. It adds `step` zeros at a time.
    pub fn keep_up(&mut self, folder: impl FnOnce() -> PathBuf, logged: u64, step: u64) {
        self.left = self.left.saturating_sub(logged);
        self.small_syncs = if logged < SMALL_SYNC { self.small_syncs.saturating_add(1) } else { 0 };
        if self.small_syncs >= SMALL_SYNCS && self.left == 0 {
            // A log with no padding is only slower. It is not tried again until as much has been logged.
            let _ = pad(&folder(), step);
            self.left = step;
        }
    }
}

fn pad(folder: &Path, bytes: u64) -> io::Result<()> {
    let Some((_, path)) = numbered_files(folder, "log")?.pop() else { return Ok(()) };
    let mut log = File::options().append(true).open(path)?;
    (0..bytes / PAGE.len() as u64).try_for_each(|_| log.write_all(&PAGE))
}
