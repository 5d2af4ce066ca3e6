//! Why the launcher could not do what it was asked.

use std::io;
use std::path::{Path, PathBuf};

use spirula_config::Name;
use spirula_ops::Errno;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{} holds no cluster; name one with --dir, or make one with `spirula cluster up`", .0.display())]
    NoCluster(PathBuf),
    #[error("{} exists, and belongs to no cluster of this launcher; choose an empty folder with --dir", .0.display())]
    Occupied(PathBuf),
    #[error("{} is missing, though daemons have data beside it; restore it, or give up all that data with `spirula cluster destroy`", .0.display())]
    LostConf(PathBuf),
    #[error("{0}")]
    BadPlan(String),
    #[error("this cluster has no {name}; its daemons are {known}")]
    NoDaemon { name: String, known: String },
    #[error("{0} is not running; start it with `spirula cluster start {0}`")]
    NotRunning(Name),
    #[error("cannot run {}: {cause}; all four Spirula programs must be in one folder", program.display())]
    NoProgram { program: PathBuf, cause: io::Error },
    #[error("{name} did not start: {message}\nIts log is {}", log.display())]
    Exited { name: Name, message: String, log: PathBuf },
    #[error("cannot signal {name}: {cause}")]
    Signal { name: Name, cause: io::Error },
    #[error("cannot listen on the loopback address: {0}")]
    NoPort(io::Error),
    #[error("gave up after {seconds} s of waiting for {what}; the daemons' logs are in {}", logs.display())]
    Timeout { what: String, seconds: u64, logs: PathBuf },
    #[error("{}: {cause}", path.display())]
    File { path: PathBuf, cause: io::Error },
    #[error(transparent)]
    Config(#[from] spirula_config::Error),
    #[error(transparent)]
    Cluster(#[from] spirula_ops::Error),
}

impl Error {
    pub fn errno(&self) -> Errno {
        match self {
            Self::NoCluster(_) | Self::LostConf(_) | Self::NoDaemon { .. } | Self::NoProgram { .. } => {
                Errno::ENOENT
            }
            Self::Occupied(_) => Errno::EEXIST,
            Self::BadPlan(_) | Self::Config(_) => Errno::EINVAL,
            Self::Timeout { .. } => Errno::ETIMEDOUT,
            Self::NotRunning(_)
            | Self::Exited { .. }
            | Self::Signal { .. }
            | Self::NoPort(_)
            | Self::File { .. } => Errno::EIO,
            Self::Cluster(error) => error.errno,
        }
    }
}

impl From<Error> for spirula_ops::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Cluster(error) => error,
            other => Self::new(other.errno(), other.to_string()),
        }
    }
}

/// Names the file that an I/O error is about.
pub(crate) trait At<T> {
    fn at(self, path: &Path) -> Result<T, Error>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T, Error> {
        self.map_err(|cause| Error::File { path: path.to_owned(), cause })
    }
}
