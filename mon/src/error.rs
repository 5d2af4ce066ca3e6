//! Why a monitor cannot start, or cannot go on.

use std::path::PathBuf;

use spirula_net::NetError;
use uuid::Uuid;

#[derive(Debug, thiserror::Error)]
pub enum MonError {
    #[error(transparent)]
    Config(#[from] spirula_config::Error),
    #[error(transparent)]
    Net(#[from] NetError),
    #[error("fsid is {0:?}; set it to the cluster's UUID, the same for every daemon")]
    BadFsid(String),
    #[error("{0} is not an address that others can find a monitor at; set public_addr to a fixed HOST:PORT")]
    NoAddress(String),
    #[error(
        "mon_host needs an address for each of mon_initial_members, and at least one; list them in that order"
    )]
    NoFounders,
    #[error("the data folder {0} is in use; stop the monitor that has it, or set mon_data to another")]
    FolderInUse(PathBuf),
    #[error("the folder {0} holds something other than a monitor's data; set mon_data to an empty one")]
    NotOurFolder(PathBuf),
    #[error(
        "the data folder {path} belongs to another cluster, {theirs}, and not to {ours}; check mon_data and fsid"
    )]
    OtherCluster { path: PathBuf, theirs: Uuid, ours: Uuid },
    #[error("the data folder {path} is that of mon.{owner}; start it under that name, or check mon_data")]
    OtherMonitor { path: PathBuf, owner: String },
    #[error(
        "the data folder {path} has format {found:?}, which this release cannot read; run the one that wrote it"
    )]
    UnknownFormat { path: PathBuf, found: String },
    #[error("cannot use the data folder {path}: {cause}; check mon_data, its permissions and its disk")]
    Folder { path: PathBuf, cause: std::io::Error },
    #[error(
        "the monitor's database failed: {0}; check that its disk works and has space. Its data folder may be the \
         cluster's only record: empty it only if `spirula quorum_status` shows a quorum of the other monitors"
    )]
    Database(String),
    #[error("{0}")]
    CannotJoin(spirula_ops::Error),
    #[error("{0}")]
    Key(spirula_ops::Error),
    #[error("this monitor was removed from the cluster; to add it again, empty its data folder and start it")]
    Removed,
    #[error("cannot set up the process: {0}")]
    Process(std::io::Error),
}

impl MonError {
    pub(crate) fn database(cause: impl std::fmt::Display) -> Self {
        Self::Database(cause.to_string())
    }
}
