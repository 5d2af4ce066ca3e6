//! The kernel's requests for locks: those that wait, what they do to its cache, and the locks that end when a file
//! is closed.

use std::sync::Arc;
use std::time::Duration;

use fuser::{FileHandle, ReplyEmpty, RequestId};

use super::convert::errno;
use super::handles::Opened;
use super::kernel::Kernel;
use super::lock_table::Owner;
use super::pages::{page_size, split_by};
use super::sqlite::Database;
use crate::errno::EINTR;
use crate::{Access, Errno, Error, Family, File, Ino, Lock, Result};

/// How long a non-blocking `flock` waits all the same. The kernel lets `close` return before it tells us to remove the
/// file's `flock`, so the lock in the way may be about to go.
const RELEASE_LAG: Duration = Duration::from_millis(50);

pub struct LockRequest {
    pub id: RequestId,
    pub handle: FileHandle,
    pub opened: Arc<Opened>,
    pub lock: Lock,
    pub wait: bool,
}

impl Kernel {
    /// Sets a lock, and replies from a task. Waiting on a FUSE thread could leave none for the request that ends the
    /// wait.
    pub fn set_lock(self: &Arc<Self>, request: LockRequest, reply: ReplyEmpty) {
        let LockRequest { id, handle, opened, lock, wait } = request;
        let (kernel, ino) = (self.clone(), opened.file.ino());
        let interrupted = self.locks.begin(id, ino, handle, lock);
        self.fs.0.runtime.spawn(async move {
            let give_up = async {
                match (wait, lock.family) {
                    (true, _) => interrupted.cancelled().await,
                    (false, Family::Flock) => tokio::time::sleep(RELEASE_LAG).await,
                    (false, Family::Fcntl) => {}
                }
                if wait { EINTR } else { Errno::EAGAIN }
            };
            let mut closed = false;
            let end = |granted| closed = kernel.locks.end(id, granted);
            let mut outcome = match kernel.inodes.database(ino).filter(|_| lock.family == Family::Fcntl) {
                Some(database) => kernel.lock_index(&opened.file, &database, lock, give_up, end).await,
                None => kernel.lock_in_pool(&opened.file, lock, give_up, end).await,
            };
            // The kernel fails a wait whose descriptor was closed, and does not tell us to remove the lock. A
            // process that has no descriptor of the file left will not have it removed by a `close` either.
            if outcome.is_ok() && closed && lock.access != Access::Unlocked && !has_open(lock.pid, ino) {
                let unlocked =
                    kernel.unlock(&opened.file, |owner, _| owner == (lock.family, lock.owner)).await;
                outcome = unlocked.and(Err(Error::new(Errno(libc::EBADF), "the file was closed meanwhile")));
            }
            match outcome {
                Ok(()) => reply.ok(),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    /// Sets a lock in the pool, and keeps the kernel's pages in step with it. `end` is told whether the lock was
    /// granted.
    async fn lock_in_pool(
        &self,
        file: &File,
        lock: Lock,
        give_up: impl Future<Output = Errno>,
        end: impl FnOnce(bool),
    ) -> Result<()> {
        let ino = file.ino();
        let is_given_up = |held: &Lock| {
            held.has_owner_of(&lock)
                && (held.access == Access::Exclusive && lock.access != Access::Exclusive)
                && (held.first <= lock.last && lock.first <= held.last)
        };
        // Mapped pages are written before an exclusive lock is given up. A mount that is alone does this too, since
        // another may have joined by the time that the kernel would write them.
        if self.locks.held(ino, lock.family).iter().any(is_given_up) {
            self.drop_pages(ino).await;
        }
        let outcome = file.lock(lock, give_up).await;
        end(outcome.is_ok());
        outcome?;
        if lock.access != Access::Unlocked && !self.fs.is_undisturbed() {
            self.drop_pages(ino).await;
        } else if lock.access == Access::Exclusive {
            // The pages that the lock covers in part are dropped, so that the kernel reads them again and `Pages` gets
            // copies of them.
            for page in split_by(&lock) {
                self.drop_range(ino, page..page + page_size()).await;
            }
        }
        Ok(())
    }

    pub async fn blocker(&self, file: &File, wanted: Lock) -> Result<Option<Lock>> {
        match self.inodes.database(file.ino()) {
            Some(_) => self.index_blocker(file, wanted).await,
            None => file.blocker(wanted).await,
        }
    }

    /// A process closes a descriptor, which ends its `fcntl` locks on the file.
    pub async fn flush(&self, handle: FileHandle, process: u64) -> Result<()> {
        let opened = self.files.get(handle)?;
        let synced = if opened.writable { opened.file.sync().await } else { Ok(()) };
        self.locks.note_close(handle, process);
        synced.and(self.unlock(&opened.file, |owner, _| owner == (Family::Fcntl, process)).await)
    }

    /// Removes all locks of the owners that `ended` picks. The kernel writes mapped pages before it closes a file.
    pub async fn unlock(&self, file: &File, ended: impl Fn(Owner, FileHandle) -> bool) -> Result<()> {
        self.unlock_as(file, self.inodes.database(file.ino()), ended).await
    }

    /// As `unlock`, but the caller gives the SQLite database whose index the file is, since that is known only until
    /// the kernel forgets the inode.
    pub async fn unlock_as(
        &self,
        file: &File,
        database: Option<Database>,
        ended: impl Fn(Owner, FileHandle) -> bool,
    ) -> Result<()> {
        let ino = file.ino();
        if !self.locks.has_owner(ino, &ended) {
            return Ok(());
        }
        let turns = self.index_turns.pin(ino);
        let _turn = if database.is_some() { Some(turns.lock().await) } else { None };
        for (family, owner) in self.locks.remove_owners(ino, ended) {
            match &database {
                Some(database) if family == Family::Fcntl => {
                    self.release_index_if_unlocked(file, database).await?
                }
                _ => {
                    let (mount, access) = (self.fs.id(), Access::Unlocked);
                    let lock = Lock { mount, owner, family, access, first: 0, last: u64::MAX, pid: 0 };
                    file.lock(lock, std::future::pending()).await?;
                }
            }
        }
        Ok(())
    }
}

/// Whether a process is seen to have a descriptor of an inode with this number.
fn has_open(pid: u32, ino: Ino) -> bool {
    // This reads `fdinfo`, since following the links in `fd` would send requests to this mount.
    let (descriptors, line) =
        (std::fs::read_dir(format!("/proc/{pid}/fdinfo")), format!("\nino:\t{}\n", ino.0));
    let mut descriptors = descriptors.into_iter().flatten().flatten();
    descriptors
        .any(|descriptor| std::fs::read_to_string(descriptor.path()).is_ok_and(|info| info.contains(&line)))
}
