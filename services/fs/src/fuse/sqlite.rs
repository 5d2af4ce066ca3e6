//! Keeps a SQLite database in WAL mode to one mount at a time.
//!
//! Its connections share the file NAME-shm as memory, and read that with no lock, which cannot work across
//! machines. Each holds an `fcntl` lock on that index for as long as it uses it. So a mount settles those locks among
//! its own processes, and locks the whole index in the pool while there are any. Other mounts find it busy.

use std::future::{pending, ready};

use bytes::Bytes;
use spirula_fs_class::locks::MAX_LOCKS;

use super::kernel::Kernel;
use crate::backoff::Backoff;
use crate::errno::ENOLCK;
use crate::objects::present;
use crate::{Access, Errno, Error, Family, File, Ino, Lock, Result};

#[derive(Clone)]
pub struct Database {
    directory: Ino,
    name: Bytes,
}

impl Database {
    /// The database whose index a file of this name would be.
    pub fn with_index(directory: Ino, name: &[u8]) -> Option<Self> {
        Some(Self { directory, name: Bytes::copy_from_slice(name.strip_suffix(b"-shm")?) })
    }
}

impl Kernel {
    /// The whole mount's lock on an index.
    fn index_lock(&self, access: Access) -> Lock {
        // The lock ends here, since the kernel refuses to report a range that ends any later.
        let last = i64::MAX as u64;
        Lock { mount: self.fs.id(), owner: 0, family: Family::Fcntl, access, first: 0, last, pid: 0 }
    }

    /// Sets a process's lock on an index. `end` is told whether the lock was granted.
    pub async fn lock_index(
        &self,
        index: &File,
        database: &Database,
        lock: Lock,
        give_up: impl Future<Output = Errno>,
        end: impl FnOnce(bool),
    ) -> Result<()> {
        let (turns, mut give_up, mut backoff) =
            (self.index_turns.pin(index.ino()), std::pin::pin!(give_up), Backoff::new());
        loop {
            let turn = turns.lock().await;
            match self.try_lock_index(index, database, lock).await {
                Err(error) if error.errno == Errno::EAGAIN => drop(turn),
                outcome => {
                    end(outcome.is_ok());
                    return outcome.and(self.release_index_if_unlocked(index, database).await);
                }
            }
            tokio::select! {
                biased;
                errno = &mut give_up => {
                    end(false);
                    return Err(Error::new(errno, "another owner has the lock"));
                }
                () = backoff.pause() => {}
            }
        }
    }

    async fn try_lock_index(&self, index: &File, database: &Database, lock: Lock) -> Result<()> {
        self.fs.0.failure.check()?;
        let held = self.locks.held(index.ino(), Family::Fcntl);
        if held.iter().any(|held| held.blocks(&lock)) {
            return Err(Error::new(Errno::EAGAIN, "another process has the lock"));
        }
        let (is_first, after) = (held.is_empty(), lock.replace_in(held));
        if after.len() > MAX_LOCKS {
            return Err(Error::new(ENOLCK, format!("a file has at most {MAX_LOCKS} locked ranges")));
        } else if after.is_empty() {
            // The last lock is going, so the kernel is made to write what was changed in the mapping.
            self.drop_pages(index.ino()).await;
        } else if is_first {
            index.lock(self.index_lock(Access::Exclusive), ready(Errno::EAGAIN)).await?;
            if !self.fs.is_undisturbed() {
                // The cached database and log are dropped too. SQLite takes no lock on the log, nor on the database
                // while it copies the log back, so nothing else would show another mount's changes.
                for ino in self.files_of(database).await? {
                    self.fs.0.in_use.pin(ino).revalidate(&self.fs, ino).await?;
                    self.drop_pages(ino).await;
                }
                self.drop_pages(index.ino()).await;
            }
        }
        Ok(())
    }

    /// Gives up the mount's lock on an index once no process has one. The caller holds the index's mutex in
    /// `index_turns`.
    pub async fn release_index_if_unlocked(&self, index: &File, database: &Database) -> Result<()> {
        if !self.locks.held(index.ino(), Family::Fcntl).is_empty() {
            return Ok(());
        }
        for ino in self.files_of(database).await? {
            self.fs.0.in_use.pin(ino).drain(&self.fs, ino).await?;
        }
        index.lock(self.index_lock(Access::Unlocked), pending()).await
    }

    pub async fn index_blocker(&self, index: &File, wanted: Lock) -> Result<Option<Lock>> {
        match &self.locks.held(index.ino(), Family::Fcntl)[..] {
            [] => index.blocker(self.index_lock(Access::Exclusive)).await,
            held => Ok(held.iter().find(|held| held.blocks(&wanted)).copied()),
        }
    }

    /// The database and its log, where they exist.
    async fn files_of(&self, Database { directory, name }: &Database) -> Result<Vec<Ino>> {
        let mut inos = Vec::new();
        for name in [name.to_vec(), [&name[..], b"-wal"].concat()] {
            match present(self.fs.lookup(*directory, &name).await) {
                // A file that is named just "-shm" leaves no name for a database.
                Err(error) if error.errno == Errno::EINVAL => {}
                found => inos.extend(found?.map(|(ino, _)| ino)),
            }
        }
        Ok(inos)
    }
}
