//! A note of how far the store was durable, kept outside RocksDB.
//!
//! Recovery must tolerate a torn end of the write-ahead log, and cannot tell that from damage in the middle:
//! either way it stops there. The note tells them apart. It is written only after a sync, so whichever value
//! reaches the disk is true, and it needs no sync of its own. After a power cut it may lag by a few seconds.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;

/// The file holds a RocksDB sequence number and its complement.
pub struct Watermark(File);

impl Watermark {
    pub fn open(path: &Path) -> io::Result<Self> {
        File::options().read(true).write(true).create(true).truncate(false).open(path).map(Self)
    }

    /// `None` if the note is absent or itself damaged.
    pub fn read(&self) -> io::Result<Option<u64>> {
        let mut words = [[0; 8]; 2];
        match self.0.read_exact_at(words.as_flattened_mut(), 0) {
            Ok(()) => {
                let [sequence, complement] = words.map(u64::from_le_bytes);
                Ok((sequence == !complement).then_some(sequence))
            }
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub fn write(&self, sequence: u64) -> io::Result<()> {
        self.0.write_all_at([sequence, !sequence].map(u64::to_le_bytes).as_flattened(), 0)
    }

    /// Bounds the lag after a power cut.
    pub fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}
