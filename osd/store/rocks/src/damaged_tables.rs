//! A note that compaction has met a damaged table file.
//!
//! RocksDB takes no more writes after that, and would meet the same file after every start. With the note, the store
//! starts with no compaction of that column family. It then serves all that it can read while it is being replaced.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use crate::family::Db;

/// Noted in place of a family's name if the damage was in a blob file. RocksDB's own garbage collection then stays off.
pub const BLOB_FILES: &str = "blob files";

/// The file has RocksDB's message on its first line, and the name of a column family on each of the others.
#[derive(Clone, Debug, Default)]
pub struct DamagedTables {
    cause: Option<String>,
    families: Vec<String>,
}

impl DamagedTables {
    pub fn read(path: &Path) -> io::Result<Self> {
        let bytes = match fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            bytes => bytes?,
        };
        let text = String::from_utf8_lossy(&bytes);
        let mut lines = text.lines().map(str::to_owned);
        Ok(Self { cause: lines.next(), families: lines.collect() })
    }

    /// Why some family is not compacted, if one is not.
    pub fn cause(&self) -> Option<String> {
        self.cause.clone().filter(|_| self.families.iter().any(|family| family != BLOB_FILES))
    }

    pub fn includes(&self, family: &str) -> bool {
        self.families.iter().any(|name| name == family)
    }

    /// Adds the family of the table that the message `cause` names. If it names none, this adds the blob files while
    /// their garbage is being collected, and otherwise every family. Returns whether anything was added: if not,
    /// another start would fail in the same way.
    pub fn add(&self, path: &Path, db: &Db, cause: &str, is_collecting: bool) -> io::Result<bool> {
        let files = db.live_files().map_err(io::Error::other)?;
        let mut families = match files.iter().find(|file| cause.contains(&file.name)) {
            Some(file) => vec![file.column_family_name.clone()],
            None if is_collecting => vec![BLOB_FILES.to_owned()],
            None => files.into_iter().map(|file| file.column_family_name).collect(),
        };
        if families.iter().all(|family| self.includes(family)) {
            return Ok(false);
        }
        families.extend(self.families.iter().cloned());
        families.sort();
        families.dedup();
        let mut note = File::create(path)?;
        writeln!(note, "{}\n{}", cause.replace('\n', " "), families.join("\n"))?;
        note.sync_all().map(|()| true)
    }
}
