//! Why a data folder cannot be used, and what to do about it.

use std::io;
use std::path::{Path, PathBuf};

use spirula_osdmap::OsdId;
use uuid::Uuid;

const REBUILD: &str = "If the other OSDs are healthy, declare this one lost (`spirula osd lost ID \
    --yes-i-really-mean-it`), empty the folder and start it again: its data is rebuilt from theirs";

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("cannot use {path}: {cause}. Check that the disk is mounted, writable and not full")]
    Io { path: PathBuf, cause: String },
    #[error("{0} is in use by another process. Stop that one, or give this OSD a folder of its own")]
    InUse(PathBuf),
    #[error("{folder} is not an OSD's data folder, and holds {found:?}. Give the OSD an empty folder")]
    Foreign { folder: PathBuf, found: String },
    #[error(
        "{folder} has the format {found:?}, and this release reads only those up to {known:?}. \
         Run the release that wrote it, or a newer one. If no release has that format, the file is \
         damaged. {REBUILD}"
    )]
    UnknownFormat { folder: PathBuf, found: String, known: &'static str },
    #[error(
        "{folder} belongs to the cluster {found}, not to {wanted}. \
         Use that cluster's configuration file, or an empty folder"
    )]
    OtherCluster { folder: PathBuf, found: Uuid, wanted: Uuid },
    #[error("{folder} belongs to {found}, not to {wanted}. Start it as {found}, or use an empty folder")]
    OtherOsd { folder: PathBuf, found: OsdId, wanted: OsdId },
    #[error("the store in {folder} is damaged: {cause}. {REBUILD}")]
    Damaged { folder: PathBuf, cause: String },
    #[error(
        "the store in {folder} has lost acknowledged writes: its write-ahead log is damaged or missing \
         after change {recovered} of {durable}. {REBUILD}"
    )]
    RolledBack { folder: PathBuf, recovered: u64, durable: u64 },
    #[error(
        "{note} is missing or damaged, so nothing shows that the store has kept all its acknowledged \
         writes. {REBUILD}"
    )]
    Unverifiable { note: PathBuf },
}

impl OpenError {
    /// What is wrong with the store, unless the fault lies with how the OSD was started.
    pub fn damage(&self) -> Option<String> {
        match self {
            Self::InUse(_) | Self::Foreign { .. } | Self::OtherCluster { .. } | Self::OtherOsd { .. } => None,
            _ => Some(self.to_string().trim_end_matches(REBUILD).trim_end_matches(". ").to_owned()),
        }
    }

    pub(crate) fn io(path: &Path) -> impl Fn(io::Error) -> Self {
        move |error| Self::Io { path: path.into(), cause: error.to_string() }
    }

    pub(crate) fn rocks(folder: &Path) -> impl Fn(rocksdb::Error) -> Self {
        move |error| match error.kind() {
            rocksdb::ErrorKind::IOError => Self::Io { path: folder.into(), cause: error.into_string() },
            _ => Self::Damaged { folder: folder.into(), cause: error.into_string() },
        }
    }
}
