//! Advisory locks that hold across mounts. Whoever takes one sees all that its last holder wrote.

use spirula_fs_class::inode::object_name;
use spirula_fs_class::locks::{self, LOCKS_KEY};

use crate::backoff::Backoff;
use crate::objects::{decode, still_there};
use crate::{Access, Errno, Error, File, IfFull, Lock, MountId, Result};

impl File {
    /// A lock that is in the way of this one.
    pub async fn blocker(&self, wanted: Lock) -> Result<Option<Lock>> {
        Ok(self.obstacles(wanted).await?.0)
    }

    /// A lock of a live mount that is in the way, and the mounts that have ended and left such locks.
    async fn obstacles(&self, wanted: Lock) -> Result<(Option<Lock>, Vec<MountId>)> {
        self.in_use.ensure_object(&self.fs, self.ino()).await?;
        let stored = still_there(self.fs.0.objects.value(self.ino(), LOCKS_KEY.into()).await)?;
        let mut held: Vec<Lock> = stored.map(decode).transpose()?.unwrap_or_default();
        held.retain(|lock| lock.blocks(&wanted));
        // The mounts are listed after the locks were read, so a holder that is not listed has ended, and is not one
        // that has just joined.
        let foreign = held.iter().any(|lock| lock.mount != self.fs.id());
        let mounts = if foreign { self.fs.0.session.mounts().await? } else { vec![self.fs.id()] };
        let (live, ended): (Vec<Lock>, Vec<Lock>) =
            held.into_iter().partition(|lock| mounts.contains(&lock.mount));
        Ok((live.first().copied(), ended.iter().map(|lock| lock.mount).collect()))
    }

    /// Sets, changes or removes a lock of this mount. While it is blocked it waits, until `give_up` gives an errno.
    pub async fn lock(&self, wanted: Lock, give_up: impl Future<Output = Errno>) -> Result<()> {
        let (fs, ino) = (&self.fs, self.ino());
        if wanted.mount != fs.id() || wanted.first > wanted.last {
            return Err(Error::new(Errno::EINVAL, "a lock is this mount's, and has at least one byte"));
        }
        self.in_use.drain(fs, ino).await?;
        let (object, mut give_up) = (object_name(ino, 0), std::pin::pin!(give_up));
        let (mut ended, mut backoff) = (Vec::new(), Backoff::new());
        while !still_there(fs.0.objects.call(&object, locks::SET, &(wanted, ended), IfFull::Try).await)? {
            ended = loop {
                if let (None, ended) = self.obstacles(wanted).await? {
                    if !ended.is_empty() {
                        fs.0.objects.0.learn_of_fences().await?;
                    }
                    break ended;
                }
                tokio::select! {
                    biased;
                    errno = &mut give_up => return Err(Error::new(errno, "another owner has the lock")),
                    () = backoff.pause() => {}
                }
            };
        }
        if wanted.access != Access::Unlocked && !fs.is_undisturbed() {
            self.in_use.revalidate(fs, ino).await?;
        }
        Ok(())
    }
}
