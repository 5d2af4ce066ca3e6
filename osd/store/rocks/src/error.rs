//! Why a data folder cannot be used, and what to do about it.

use std::io;
use std::path::{Path, PathBuf};

use spirula_osdmap::OsdId;
use spirula_store::StoreError;
use uuid::Uuid;

/// The cure for a damaged store, with the check that makes it safe.
pub const REPLACE_STORE: &str = "To replace the store, which may hold the only copy of some data, first run `spirula osd out ID`, \
    and wait until `spirula osd safe-to-destroy ID` agrees. If no other OSD can take its shards, check instead that \
    `spirula status` shows every PG active or peered, and no unfound object, while this OSD is down. Only then run \
    `spirula osd lost ID --yes-i-really-mean-it`, empty the folder, start the OSD and run `spirula osd in ID`";

/// The system's messages for errors that end when space or another resource is freed. They are matched as text, since
/// RocksDB passes on no error number.
const EXHAUSTION: [&str; 4] =
    ["No space left on device", "Disk quota exceeded", "Too many open files", "Cannot allocate memory"];

pub(crate) fn is_exhaustion(message: &str) -> bool {
    EXHAUSTION.iter().any(|words| message.contains(words))
}

/// Whether a read failed because of what is on the disk, so that it may fail for good.
pub(crate) fn is_unreadable(error: &StoreError) -> bool {
    matches!(error, StoreError::Damaged(_) | StoreError::Read(_)) && !is_exhaustion(&error.to_string())
}

/// Whether this is RocksDB's message for a file that failed earlier, which leaves out the original cause.
pub(crate) fn hides_its_cause(message: &str) -> bool {
    ["Seen error", "has previous error"].iter().any(|words| message.contains(words))
}

pub(crate) fn read_error(error: rocksdb::Error) -> StoreError {
    match error.kind() {
        rocksdb::ErrorKind::Corruption => StoreError::Damaged(error.into_string()),
        _ => StoreError::Read(error.into_string()),
    }
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("cannot use {path}: {cause}. Check that the disk is mounted and writable")]
    Io { path: PathBuf, cause: String },
    #[error(
        "cannot use {path} yet: {cause}. The store is not damaged, so remove nothing from its folder. Free some \
         space on its file system, enlarge that, or raise the limit that was reached"
    )]
    Exhausted { path: PathBuf, cause: String },
    #[error("{0} is in use by another process. Stop that one, or give this OSD a folder of its own")]
    InUse(PathBuf),
    #[error("{folder} is not an OSD's data folder, and holds {found:?}. Give the OSD an empty folder")]
    Foreign { folder: PathBuf, found: String },
    #[error(
        "{folder} has the format {found:?}, and this release reads only those up to {known:?}. \
         Run the release that wrote it, or a newer one. If no release has that format, the file is \
         damaged. {REPLACE_STORE}"
    )]
    UnknownFormat { folder: PathBuf, found: String, known: &'static str },
    #[error(
        "{folder} belongs to the cluster {found}, not to {wanted}. \
         Use that cluster's configuration file, or an empty folder"
    )]
    OtherCluster { folder: PathBuf, found: Uuid, wanted: Uuid },
    #[error("{folder} belongs to {found}, not to {wanted}. Start it as {found}, or use an empty folder")]
    OtherOsd { folder: PathBuf, found: OsdId, wanted: OsdId },
    #[error("the store in {folder} is damaged: {cause}. {REPLACE_STORE}")]
    Damaged { folder: PathBuf, cause: String },
    #[error(
        "the store in {folder} has lost acknowledged writes: its write-ahead log is damaged or missing \
         after change {recovered} of {durable}. {REPLACE_STORE}"
    )]
    RolledBack { folder: PathBuf, recovered: u64, durable: u64 },
    #[error(
        "{note} is missing or damaged, so nothing shows that the store has kept all its acknowledged \
         writes. {REPLACE_STORE}"
    )]
    Unverifiable { note: PathBuf },
}

impl OpenError {
    /// What is wrong with the store, unless the fault lies with how the OSD was started.
    pub fn damage(&self) -> Option<String> {
        match self {
            Self::InUse(_) | Self::Foreign { .. } | Self::OtherCluster { .. } | Self::OtherOsd { .. } => None,
            _ => Some(self.to_string().trim_end_matches(REPLACE_STORE).trim_end_matches(". ").to_owned()),
        }
    }

    pub(crate) fn io(path: &Path) -> impl Fn(io::Error) -> Self {
        move |error| Self::of_system(path, error.to_string())
    }

    pub(crate) fn of_system(path: &Path, cause: String) -> Self {
        let path = path.into();
        if is_exhaustion(&cause) { Self::Exhausted { path, cause } } else { Self::Io { path, cause } }
    }

    pub(crate) fn store(folder: &Path) -> impl Fn(StoreError) -> Self {
        move |error| match error {
            StoreError::Damaged(cause) => Self::Damaged { folder: folder.into(), cause },
            other => Self::of_system(folder, other.to_string()),
        }
    }

    pub(crate) fn rocks(folder: &Path) -> impl Fn(rocksdb::Error) -> Self {
        move |error| match error.kind() {
            rocksdb::ErrorKind::IOError => Self::of_system(folder, error.into_string()),
            _ => Self::Damaged { folder: folder.into(), cause: error.into_string() },
        }
    }
}
