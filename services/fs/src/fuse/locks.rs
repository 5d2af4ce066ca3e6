//! The kernel's requests for locks: those that wait, and the locks that end when a file is closed.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use fuser::{FileHandle, INodeNo, Notifier, ReplyEmpty, RequestId};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::convert::errno;
use super::handles::Opened;
use crate::errno::EINTR;
use crate::{Access, Errno, Family, File, Ino, Lock, Result};

/// The kernel lets `close` return before it tells us to remove the file's `flock`.
const RELEASE_LAG: Duration = Duration::from_millis(50);

type Owner = (Family, u64);

#[derive(Default)]
pub struct Locks {
    /// Who may have locks on each file, and through which handle. Closing a file costs others no request.
    owners: Mutex<HashMap<Ino, HashMap<Owner, FileHandle>>>,
    waiting: Arc<Mutex<HashMap<RequestId, CancellationToken>>>,
}

pub struct LockRequest {
    pub id: RequestId,
    pub handle: FileHandle,
    pub opened: Arc<Opened>,
    pub lock: Lock,
    pub wait: bool,
}

impl Locks {
    /// Replies from a task, since the request that ends the wait needs a thread too.
    pub fn set(&self, request: LockRequest, notifier: Option<Notifier>, reply: ReplyEmpty) {
        let LockRequest { id, handle, opened, lock, wait } = request;
        let (ino, interrupted) = (opened.file.ino(), CancellationToken::new());
        if lock.access != Access::Unlocked {
            self.owners.lock().entry(ino).or_default().insert((lock.family, lock.owner), handle);
        }
        self.waiting.lock().insert(id, interrupted.clone());
        let (waiting, runtime) = (self.waiting.clone(), opened.file.fs.0.runtime.clone());
        runtime.spawn(async move {
            let give_up = async {
                match (wait, lock.family) {
                    (true, _) => interrupted.cancelled().await,
                    (false, Family::Flock) => tokio::time::sleep(RELEASE_LAG).await,
                    (false, Family::Fcntl) => {}
                }
                if wait { EINTR } else { Errno::EAGAIN }
            };
            let outcome = opened.file.lock(lock, give_up).await;
            let outdated =
                outcome.is_ok() && lock.access != Access::Unlocked && !opened.file.fs.is_undisturbed();
            if let Some(notifier) = notifier.filter(|_| outdated) {
                drop(tokio::task::spawn_blocking(move || notifier.inval_inode(INodeNo(ino.0), 0, 0)).await);
            }
            waiting.lock().remove(&id);
            match outcome {
                Ok(()) => reply.ok(),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    /// Ends the request's wait, if it is waiting for a lock.
    pub fn interrupt(&self, id: RequestId) {
        self.waiting.lock().get(&id).into_iter().for_each(CancellationToken::cancel);
    }

    /// Removes all locks of the owners that `ended` picks.
    pub async fn unlock(&self, file: &File, ended: impl Fn(Owner, FileHandle) -> bool) -> Result<()> {
        let owners: Vec<_> = {
            let mut files = self.owners.lock();
            let Some(owners) = files.get_mut(&file.ino()) else { return Ok(()) };
            let ended = owners.extract_if(|owner, handle| ended(*owner, *handle)).collect();
            if owners.is_empty() {
                files.remove(&file.ino());
            }
            ended
        };
        for ((family, owner), _) in owners {
            let (mount, access) = (file.fs.id(), Access::Unlocked);
            let lock = Lock { mount, owner, family, access, first: 0, last: u64::MAX, pid: 0 };
            file.lock(lock, std::future::pending()).await?;
        }
        Ok(())
    }
}
