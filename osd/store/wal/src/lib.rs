//! Checks RocksDB's write-ahead logs and manifest before RocksDB reads them.
//!
//! RocksDB's own reader cannot be given a log that is not sound:
//!
//! - Past the end of a recycled log it reads on into the file's old contents, which are users' bytes, and it
//!   replays whatever looks like a record there.
//! - It skips a block that starts with zeros, and can go on after the hole.
//! - It takes a damaged length in the last block for a torn write, and drops the records that follow.
//! - One flipped bit in a record's type makes it loop for ever.

mod scan;

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use crc_fast::{CrcAlgorithm, Digest};

/// What follows the last whole record of a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tail {
    None,
    /// The start of a write that never finished, and so was never synced.
    Torn,
    /// Damage, the old contents of a recycled log, or a write that a power cut left with holes.
    Invalid,
}

#[derive(Debug)]
pub struct Log {
    pub path: PathBuf,
    /// Where the last whole record ends.
    pub valid_len: u64,
    pub tail: Tail,
}

impl Log {
    fn check(path: PathBuf, number: u64) -> io::Result<Self> {
        let (valid_len, tail) = scan::scan(File::open(&path)?, number)?;
        Ok(Self { path, valid_len, tail })
    }

    /// Durably removes the tail.
    pub fn truncate(&self) -> io::Result<()> {
        if self.tail == Tail::None {
            return Ok(());
        }
        let file = File::options().write(true).open(&self.path)?;
        file.set_len(self.valid_len)?;
        file.sync_all()
    }

    /// Says where the log is damaged, if it is.
    pub fn damage(&self) -> Option<String> {
        let describe =
            || format!("{} has a damaged record after byte {}", self.path.display(), self.valid_len);
        (self.tail == Tail::Invalid).then(describe)
    }
}

/// The files of a folder that RocksDB named with a number and this extension, oldest first.
pub fn numbered_files(folder: &Path, extension: &str) -> io::Result<Vec<(u64, PathBuf)>> {
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries?,
    };
    let mut files = Vec::new();
    for entry in entries {
        let path = entry?.path();
        let number = path.file_stem().and_then(|stem| stem.to_str()?.parse().ok());
        if path.extension().is_some_and(|found| found == extension) {
            files.extend(number.map(|number| (number, path)));
        }
    }
    files.sort();
    Ok(files)
}

/// Checks every write-ahead log in a folder.
pub fn check_logs(folder: &Path) -> io::Result<Vec<Log>> {
    numbered_files(folder, "log")?.into_iter().map(|(number, path)| Log::check(path, number)).collect()
}

/// Checks a database's manifest, which has the format of a log. If there is none, RocksDB decides what that means.
pub fn check_manifest(database: &Path) -> io::Result<Option<Log>> {
    let check = || {
        let current = fs::read(database.join("CURRENT"))?;
        let name = str::from_utf8(&current).unwrap_or_default().trim_end();
        let number = name.strip_prefix("MANIFEST-").and_then(|number| number.parse().ok());
        number.map(|number| Log::check(database.join(name), number)).transpose()
    };
    check().or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(None) } else { Err(error) })
}

/// The checksum that RocksDB stores for these bytes, in logs and in blob files.
pub fn checksum(bytes: &[u8]) -> u32 {
    checksum_of([bytes])
}

/// The same for bytes that lie in several places. Tables use it too.
pub fn checksum_of<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> u32 {
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    parts.into_iter().for_each(|part| digest.update(part));
    masked(&digest)
}

fn masked(digest: &Digest) -> u32 {
    (digest.finalize() as u32).rotate_right(15).wrapping_add(0xa282_ead8)
}
