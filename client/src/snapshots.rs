//! Snapshots of a whole pool, and snapshots that a program manages itself. A pool has one kind or the other.

use crate::internal::Internals;
use crate::pending::output;
use crate::{CloneInfo, Errno, Error, Op, Pending, Pool, Result, SnapId};

/// Snapshots. [`Pool::info`] lists those of the pool, and [`Pool::at_snap`] reads one.
impl Pool {
    /// Takes a snapshot of the whole pool. It holds every write that was acknowledged before the call, and
    /// none that this client submits after. `EEXIST` if the name is taken, and `EINVAL` if the pool's
    /// snapshots are self-managed.
    pub async fn create_snap(&self, name: &str) -> Result<SnapId> {
        let (snap, epoch) = self.cluster().monitors().create_pool_snap(self.id(), name).await?;
        self.cluster().wait_for_epoch(epoch).await.map(|()| snap)
    }

    /// Removes a snapshot of the whole pool, or fails with `ENOENT`. OSDs free its space in the background.
    pub async fn remove_snap(&self, name: &str) -> Result<()> {
        let epoch = self.cluster().monitors().remove_pool_snap(self.id(), name).await?;
        self.cluster().wait_for_epoch(epoch).await
    }

    /// A snapshot's id. `ENOENT` if the latest map has no such snapshot.
    pub async fn snap_named(&self, name: &str) -> Result<SnapId> {
        // A name can be removed and used again, so an older map could give the wrong id.
        self.cluster().refresh().await?;
        let pool = self.definition()?;
        let found = pool.snaps.live.iter().find(|(_, snap)| !name.is_empty() && snap.name == name);
        found.map(|(id, _)| *id).ok_or_else(|| {
            let cure = "`spirula rados lssnap` lists them";
            Error::new(Errno::ENOENT, format!("pool {:?} has no snapshot {name:?}; {cure}", pool.name))
        })
    }

    /// Allocates an id. The snapshot takes effect for the writes that have it in their snap context. `EINVAL`
    /// while the pool has snapshots of the whole pool.
    pub async fn create_self_managed_snap(&self) -> Result<SnapId> {
        let (snap, epoch) = self.cluster().monitors().create_self_managed_snap(self.id()).await?;
        self.cluster().wait_for_epoch(epoch).await.map(|()| snap)
    }

    /// Gives up an id for good. OSDs free the snapshot's space in the background.
    pub async fn remove_self_managed_snap(&self, snap: SnapId) -> Result<()> {
        let epoch = self.cluster().monitors().remove_self_managed_snap(self.id(), snap).await?;
        self.cluster().wait_for_epoch(epoch).await
    }

    /// Makes the object what it was at the snapshot, which removes it if it was absent then. `ENOENT` if the
    /// snapshot has been removed.
    pub fn rollback(&self, name: impl AsRef<[u8]>, snap: SnapId) -> Pending<Result<()>> {
        self.apply(name, Op::Rollback { snap })
    }

    /// The object's clones, oldest first, and then the object itself if it exists.
    pub fn list_snaps(&self, name: impl AsRef<[u8]>) -> Pending<Result<Vec<CloneInfo>>> {
        self.ask(name, Op::ListSnaps, output!(Clones))
    }
}
