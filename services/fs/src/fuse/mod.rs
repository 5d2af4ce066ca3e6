//! Mounts a [`FileSystem`] through FUSE.

mod convert;
mod data;
mod handles;
mod inodes;
mod kernel;
mod lock_table;
mod locks;
mod pages;
mod requests;
mod sqlite;

use std::path::{Path, PathBuf};
use std::time::Duration;

use fuser::{MountOption, Session, SessionACL};

use self::requests::Requests;
use crate::errno::ENOTDIR;
use crate::{Errno, Error, FileSystem, Result};

const DEVICE: &str = "/dev/fuse";
/// The FUSE threads. Each serves one request at a time, except that a wait for a lock takes no thread.
const THREADS: usize = 16;

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub read_only: bool,
    /// Lets users other than the one who mounts use the mount. This is always on when root mounts.
    pub allow_other: bool,
    /// Honours set-user-id bits and device files.
    pub suid_and_dev: bool,
    /// How long the kernel may remember directories while there are other mounts.
    pub directory_cache: Duration,
}

/// Whether this process may use FUSE at all.
pub fn check_device() -> Result<()> {
    let opened = std::fs::File::options().read(true).write(true).open(DEVICE);
    opened.map(drop).map_err(|error| {
        let cure =
            "run `modprobe fuse`, or start the container with `--device /dev/fuse --cap-add SYS_ADMIN`";
        Error::new(errno_of(&error), format!("cannot open {DEVICE}: {error}; {cure}"))
    })
}

/// Checks that a path can be mounted on, and returns its canonical form.
pub fn check_mount_point(path: &Path) -> Result<PathBuf> {
    let refuse = |errno, why: String| Err(Error::new(errno, format!("cannot mount on {path:?}: {why}")));
    // The directory is opened, since the kernel may answer a `stat` from what it has cached of a dead mount.
    match path.read_dir().and_then(|_| path.canonicalize()) {
        Ok(full) => Ok(full),
        Err(error) => match errno_of(&error) {
            Errno::ENOENT => refuse(Errno::ENOENT, "it does not exist; make it with `mkdir -p`".into()),
            ENOTDIR => refuse(ENOTDIR, "it is not a directory; name an empty one".into()),
            Errno::ENOTCONN => refuse(
                Errno::ENOTCONN,
                "a mount that died is still there; remove it with `fusermount3 -uz`".into(),
            ),
            errno => refuse(errno, error.to_string()),
        },
    }
}

fn errno_of(error: &std::io::Error) -> Errno {
    error.raw_os_error().map_or(Errno::EIO, Errno)
}

/// Serves until it is unmounted, or `stop` is done and it unmounts itself. `mounted` is called in between.
/// The caller then closes the file system.
pub async fn serve(
    fs: FileSystem,
    (name, path): (&str, &Path),
    options: &Options,
    mounted: impl FnOnce(),
    stop: impl Future<Output = ()>,
) -> Result<()> {
    let mut config = fuser::Config::default();
    config.n_threads = Some(THREADS);
    let everyone = options.allow_other || rustix::process::geteuid().is_root();
    config.acl = if everyone { SessionACL::All } else { SessionACL::Owner };
    config.mount_options = vec![
        MountOption::FSName(name.into()),
        MountOption::Subtype("spirula".into()),
        MountOption::DefaultPermissions,
        MountOption::NoAtime,
        if options.read_only { MountOption::RO } else { MountOption::RW },
        if options.suid_and_dev { MountOption::Suid } else { MountOption::NoSuid },
        if options.suid_and_dev { MountOption::Dev } else { MountOption::NoDev },
    ];
    let requests = Requests::new(fs, options.directory_cache);
    let (kernel, ended) = (requests.kernel.clone(), requests.ended.clone());
    let failed = |error: std::io::Error| {
        let cure = "mount as root, or install fuse3 and mount on a directory of your own";
        Error::new(errno_of(&error), format!("cannot mount on {path:?}: {error}; {cure}"))
    };
    let session = Session::new(requests, path, &config).map_err(failed)?;
    kernel.notifier.get_or_init(|| session.notifier());
    let session = session.spawn().map_err(failed)?;
    mounted();
    tokio::select! {
        () = stop => {}
        () = ended.cancelled() => {}
        never = kernel.drop_caches_when_fenced() => match never {},
    }
    // A mount that is in use is detached, and its users get errors once this process has gone.
    if let Ok(Err(error)) = tokio::task::spawn_blocking(|| session.umount_and_join()).await {
        tracing::warn!("{path:?} did not unmount cleanly: {error}");
    }
    // The kernel does not say which inodes it forgets at the end, and those that were removed are to be purged.
    kernel.inodes.forget_all();
    Ok(())
}
