//! A cluster's folder: what is in it, who may change it, and how it is removed.

use std::fs::{self, TryLockError};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use spirula_config::{Name, Role};

use crate::error::{At, Error};

/// Proves that the launcher made what is in the folder. It is written first and removed last.
const MARKER: &str = ".spirula-cluster";
/// Present from creation until the first pool exists, so that an interrupted `up` can finish.
const UNFINISHED: &str = ".unfinished";
const CONF: &str = "spirula.conf";
const OURS: [&str; 5] = [CONF, "run", "log", "keys", UNFINISHED];

#[derive(Clone, Debug)]
pub struct Folder(PathBuf);

/// Held while daemons are started or the configuration is rewritten.
pub struct Lock {
    _marker: fs::File,
}

impl Folder {
    pub fn new(path: &Path) -> Result<Self, Error> {
        Ok(Self(path.canonicalize().or_else(|_| std::path::absolute(path)).at(path)?))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn conf(&self) -> PathBuf {
        self.0.join(CONF)
    }

    pub fn data(&self, name: &Name) -> PathBuf {
        self.0.join(name.to_string())
    }

    pub fn keyring(&self, name: impl std::fmt::Display) -> PathBuf {
        self.0.join("keys").join(format!("{name}.keyring"))
    }

    pub fn logs(&self) -> PathBuf {
        self.0.join("log")
    }

    pub fn log_file(&self, name: &Name) -> PathBuf {
        self.logs().join(format!("{name}.log"))
    }

    pub fn run_file(&self, name: &Name, extension: &str) -> PathBuf {
        self.0.join("run").join(format!("{name}.{extension}"))
    }

    pub fn is_cluster(&self) -> bool {
        self.0.join(MARKER).is_file()
    }

    pub fn require_cluster(&self) -> Result<(), Error> {
        if self.is_cluster() { Ok(()) } else { Err(Error::NoCluster(self.0.clone())) }
    }

    /// Makes the folder a cluster's, unless it holds someone else's files that `remove` would later delete.
    pub fn claim(&self) -> Result<(), Error> {
        fs::create_dir_all(&self.0).at(&self.0)?;
        let taken = self.owned_paths()?.into_iter().find(|path| !is_vacant(path));
        // The marker is checked after the listing, since another `up` may be filling the folder at this moment.
        match taken {
            _ if self.is_cluster() => Ok(()),
            Some(path) => Err(Error::Occupied(path)),
            None => fs::File::create(self.0.join(MARKER)).map(drop).at(&self.0),
        }
    }

    pub async fn lock(&self) -> Result<Lock, Error> {
        self.require_cluster()?;
        let path = self.0.join(MARKER);
        let marker = fs::File::open(&path).at(&path)?;
        loop {
            match marker.try_lock() {
                Ok(()) => break,
                Err(TryLockError::WouldBlock) => tokio::time::sleep(Duration::from_millis(10)).await,
                Err(TryLockError::Error(cause)) => return Err(cause).at(&path),
            }
        }
        self.require_cluster()?;
        for folder in [self.0.join("run"), self.logs()] {
            fs::create_dir_all(&folder).at(&folder)?;
        }
        Ok(Lock { _marker: marker })
    }

    pub fn is_unfinished(&self) -> bool {
        self.0.join(UNFINISHED).exists()
    }

    /// Starts a new cluster, but never over the data of one that has lost its configuration.
    pub fn begin(&self) -> Result<(), Error> {
        if self.launched().iter().any(|name| self.has_data(name)) {
            return Err(Error::LostConf(self.conf()));
        }
        fs::write(self.0.join(UNFINISHED), "").at(&self.0)
    }

    pub fn finish(&self) -> Result<(), Error> {
        fs::remove_file(self.0.join(UNFINISHED)).at(&self.0)
    }

    /// Whether a daemon has ever stored anything.
    pub fn has_data(&self, name: &Name) -> bool {
        !is_vacant(&self.data(name))
    }

    /// Every daemon that was ever started here. Stopping them must not depend on a readable configuration.
    pub fn launched(&self) -> Vec<Name> {
        let files = fs::read_dir(self.0.join("run")).into_iter().flatten().flatten();
        files.filter_map(|file| file.file_name().to_str()?.strip_suffix(".birth")?.parse().ok()).collect()
    }

    /// Removes what the launcher made. Returns false if other files are left, and with them the folder.
    pub fn remove(&self, _lock: Lock) -> Result<bool, Error> {
        for path in self.owned_paths()? {
            if path.is_dir() { fs::remove_dir_all(&path) } else { fs::remove_file(&path) }.at(&path)?;
        }
        fs::remove_file(self.0.join(MARKER)).at(&self.0)?;
        match fs::remove_dir(&self.0) {
            Err(error) if matches!(error.kind(), ErrorKind::DirectoryNotEmpty | ErrorKind::ResourceBusy) => {
                Ok(false)
            }
            other => other.map(|()| true).at(&self.0),
        }
    }

    fn owned_paths(&self) -> Result<Vec<PathBuf>, Error> {
        let is_owned = |entry: &fs::DirEntry| {
            let name = entry.file_name().to_string_lossy().into_owned();
            // `osd.3.bak` and `mon.a.old` are somebody's copies, and no name that the launcher gives.
            let daemon = name
                .parse::<Name>()
                .ok()
                .filter(|daemon| daemon.role != Role::Client && daemon.to_string() == name);
            let given = daemon.is_some_and(|daemon| daemon.role == Role::Osd || daemon.id.len() == 1);
            OURS.contains(&name.as_str()) || (given && entry.path().is_dir())
        };
        Ok(fs::read_dir(&self.0).at(&self.0)?.flatten().filter(is_owned).map(|entry| entry.path()).collect())
    }
}

/// Whether a path is absent, an empty folder, or a freshly mounted file system.
fn is_vacant(path: &Path) -> bool {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().all(|entry| entry.file_name() == "lost+found"),
        Err(error) => error.kind() == ErrorKind::NotFound,
    }
}

/// Replaces a file so that readers see the old text or the new, never a part.
pub fn replace_file(path: &Path, text: &str) -> Result<(), Error> {
    let draft = path.with_added_extension("new");
    let mut file = fs::File::create(&draft).at(&draft)?;
    file.write_all(text.as_bytes()).at(&draft)?;
    // The other files describe running processes, so only the configuration must survive a loss of power.
    if path.ends_with(CONF) {
        file.sync_all().at(&draft)?;
    }
    fs::rename(&draft, path).at(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn removal_spares_what_the_launcher_did_not_make() {
        let dir = tempfile::tempdir().unwrap();
        let folder = Folder::new(dir.path()).unwrap();
        fs::write(dir.path().join("thesis.tex"), "mine").unwrap();
        folder.claim().unwrap();
        for made in ["osd.0/db", "mon.a/db", "mon.a.old/db"] {
            fs::create_dir_all(dir.path().join(made)).unwrap();
        }

        assert!(!folder.remove(folder.lock().await.unwrap()).unwrap());

        let mut left: Vec<_> =
            fs::read_dir(dir.path()).unwrap().map(|entry| entry.unwrap().file_name()).collect();
        left.sort();
        assert_eq!(left, ["mon.a.old", "thesis.tex"]);
    }

    #[tokio::test]
    async fn a_folder_with_logs_of_its_own_is_neither_claimed_nor_locked() {
        let dir = tempfile::tempdir().unwrap();
        let folder = Folder::new(dir.path()).unwrap();
        fs::create_dir_all(dir.path().join("log/nginx")).unwrap();

        assert!(matches!(folder.claim(), Err(Error::Occupied(_))));
        assert!(matches!(folder.lock().await, Err(Error::NoCluster(_))));
    }
}
