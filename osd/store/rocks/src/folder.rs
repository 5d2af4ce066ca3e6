//! The layout of an OSD's data folder, its lock and its format version.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use crate::OpenError;

const FORMAT_1: &str = "spirula-osd 1";
/// In format 2, the store has extents, and may hold records that release 1 would misread.
const FORMAT_2: &str = "spirula-osd 2";
const FORMAT_FILE: &str = "format";
const FORMAT_DRAFT: &str = "format.new";
const DATABASE: &str = "db";
const EXTENTS: &str = "extents";
const WAL: &str = "wal";
const WATERMARK: &str = "durable";
const RESERVE: &str = "reserve";
const DAMAGED_TABLES: &str = "damaged";
/// What a folder may hold before it has a format file: the remains of an interrupted first start, a keyring and
/// `lost+found`.
const EXPECTED: [&str; 7] = [FORMAT_DRAFT, DATABASE, WAL, WATERMARK, RESERVE, "keyring", "lost+found"];

/// A data folder that this process has locked.
pub struct Folder {
    path: PathBuf,
    locked: File,
    is_formatted: bool,
    was_raised: bool,
}

impl Folder {
    pub fn lock(path: &Path) -> Result<Self, OpenError> {
        fs::create_dir_all(path).map_err(OpenError::io(path))?;
        let locked = File::open(path).map_err(OpenError::io(path))?;
        locked.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => OpenError::InUse(path.into()),
            TryLockError::Error(error) => OpenError::io(path)(error),
        })?;
        let format = read_format(&path.join(FORMAT_FILE))?;
        let was_raised = format.as_deref() == Some(FORMAT_2);
        let is_formatted = match format {
            Some(found) if found == FORMAT_1 || found == FORMAT_2 => true,
            Some(found) => {
                return Err(OpenError::UnknownFormat { folder: path.into(), found, known: FORMAT_2 });
            }
            None => refuse_foreign_files(path).map(|()| false)?,
        };
        Ok(Self { path: path.into(), locked, is_formatted, was_raised })
    }

    /// Whether the store has been created. If so, a missing database is damage, and must not be replaced by an empty
    /// one.
    pub fn is_formatted(&self) -> bool {
        self.is_formatted
    }

    /// Whether the folder had format 2 when it was locked.
    pub fn was_raised(&self) -> bool {
        self.was_raised
    }

    /// The last step of creating a store.
    pub fn mark_formatted(&mut self) -> Result<(), OpenError> {
        let write = || {
            self.write_format(FORMAT_1)?;
            // The parent is synced too, since the data folder itself may be new.
            File::open(self.path.join(".."))?.sync_all()
        };
        write().map_err(OpenError::io(&self.path))?;
        self.is_formatted = true;
        Ok(())
    }

    /// Moves the folder to format 2. Once this returns, release 1 refuses the folder.
    pub fn raise_format(&self) -> Result<(), OpenError> {
        let raise = |found: Option<String>| match found.as_deref() {
            // An earlier call may have been cut short between the rename and the sync.
            Some(FORMAT_2) => self.locked.sync_all(),
            _ => self.write_format(FORMAT_2),
        };
        raise(read_format(&self.path.join(FORMAT_FILE))?).map_err(OpenError::io(&self.path))
    }

    fn write_format(&self, format: &str) -> io::Result<()> {
        let draft = self.path.join(FORMAT_DRAFT);
        let mut file = File::create(&draft)?;
        writeln!(file, "{format}")?;
        file.sync_all()?;
        fs::rename(&draft, self.path.join(FORMAT_FILE))?;
        self.locked.sync_all()
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn database(&self) -> PathBuf {
        self.path.join(DATABASE)
    }

    pub fn extents(&self) -> PathBuf {
        self.path.join(EXTENTS)
    }

    pub fn wal(&self) -> PathBuf {
        self.path.join(WAL)
    }

    pub fn watermark(&self) -> PathBuf {
        self.path.join(WATERMARK)
    }

    pub fn reserve(&self) -> PathBuf {
        self.path.join(RESERVE)
    }

    /// The note of damaged tables. It is in the database's folder, so that it is removed along with the files that it
    /// is about.
    pub fn damaged_tables(&self) -> PathBuf {
        self.database().join(DAMAGED_TABLES)
    }
}

impl Drop for Folder {
    /// Unlocks explicitly, since closing the file does not release the lock while a forked child still shares the
    /// descriptor.
    fn drop(&mut self) {
        let _ = self.locked.unlock();
    }
}

fn read_format(path: &Path) -> Result<Option<String>, OpenError> {
    let mut text = Vec::new();
    match File::open(path).and_then(|file| file.take(64).read_to_end(&mut text)) {
        Ok(_) => Ok(Some(String::from_utf8_lossy(&text).trim().to_owned())),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(OpenError::io(path)(error)),
    }
}

fn refuse_foreign_files(folder: &Path) -> Result<(), OpenError> {
    for entry in fs::read_dir(folder).map_err(OpenError::io(folder))? {
        let found = entry.map_err(OpenError::io(folder))?.file_name().to_string_lossy().into_owned();
        if !found.starts_with('.') && !EXPECTED.contains(&found.as_str()) {
            return Err(OpenError::Foreign { folder: folder.into(), found });
        }
    }
    Ok(())
}
