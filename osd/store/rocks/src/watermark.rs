//! A note of how far the store was durable, kept outside RocksDB.
//!
//! Recovery must tolerate a torn end of the write-ahead log, and cannot tell that from damage in the middle:
//! either way it stops there. The note tells them apart. It is written only after a sync, so whichever value
//! reaches the disk is true, and it needs no sync of its own. After a power cut it may lag by a few seconds.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;

/// The number is stored this many times, in one write within one sector, so that a few flipped bytes leave one copy
/// whole.
const COPIES: usize = 8;
/// What an operator writes in the file, to start a store with whatever it can recover.
const WAIVER: [u8; 9] = *b"unchecked";

/// The file holds copies of a RocksDB sequence number and its complement.
pub struct Watermark(File);

impl Watermark {
    pub fn open(path: &Path) -> io::Result<Self> {
        File::options().read(true).write(true).create(true).truncate(false).open(path).map(Self)
    }

    /// `None` if the note is absent, or every copy is damaged.
    pub fn read(&self) -> io::Result<Option<u64>> {
        let mut start = [0; WAIVER.len()];
        if self.0.read_exact_at(&mut start, 0).is_ok() && start == WAIVER {
            tracing::warn!(
                "the file `durable` says \"unchecked\", so this start does not check for lost writes"
            );
            return Ok(Some(0));
        }
        let mut copies = [[[0; 8]; 2]; COPIES];
        match self.0.read_exact_at(copies.as_flattened_mut().as_flattened_mut(), 0) {
            Ok(()) => {
                let copies = copies.map(|words| words.map(u64::from_le_bytes)).into_iter();
                Ok(copies.filter(|[sequence, complement]| *sequence == !complement).map(|[it, _]| it).max())
            }
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub fn write(&self, sequence: u64) -> io::Result<()> {
        let copies = [[sequence, !sequence].map(u64::to_le_bytes); COPIES];
        self.0.write_all_at(copies.as_flattened().as_flattened(), 0)
    }

    /// Syncs the note, which bounds how far it can lag after a power cut.
    pub fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}
