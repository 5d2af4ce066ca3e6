//! Taking and removing snapshots, and finding their clones.

use spirula_client::{Errno, Error, Result, SnapId};
use spirula_commands::{OsdPoolSelfmanagedSnapCreate, PoolRef};
use spirula_rbd_class::header::{self, Grant, Header, SnapState};

use crate::batch::except;
use crate::header_object::HeaderObject;
use crate::view::unexpected;
use crate::{Image, ImageName, Images};

impl Image {
    /// Takes a snapshot, which holds every write that any client had acknowledged before the call.
    pub async fn create_snapshot(&self, name: &str) -> Result<()> {
        let object = &self.lock.header;
        object.load().await?.check_room_for_snapshot(name)?;
        let (_io_lock, held) = self.exclusive().await?;
        let header = &self.view().header;
        header.check_room_for_snapshot(name)?;
        object.free_unrecorded_snaps(held.grant, header).await?;
        let command = OsdPoolSelfmanagedSnapCreate {
            pool: PoolRef::Id(header.meta.data_pool),
            label: Some(object.name.as_str().into()).into(),
        };
        let id = object.cluster().command(&command.to_json()).await?.data["snapid"]
            .as_u64()
            .ok_or_else(unexpected)?;
        object.call(header::SNAP_ADD, (held.grant, SnapId(id), name.into())).await
    }
}

impl Images {
    /// Removes a snapshot, whose space the OSDs free in the background. `EBUSY` if it has clones or is protected.
    pub async fn remove_snapshot(&self, image: &str, name: &str) -> Result<()> {
        let (object, header) = self.header_of(image).await?;
        let snap = header.snapshot(name)?.id;
        object.live_children(snap).await?;
        // Once the snapshot is marked, it cannot be cloned, and the mark shows that its removal is unfinished if this
        // command is killed.
        object.call(header::SNAP_SET_STATE, (snap, SnapState::Removing)).await?;
        let freeing = async {
            self.pool.cluster().pool_by_id(header.meta.data_pool).await?.remove_self_managed_snap(snap).await
        };
        except(Errno::ENOENT, freeing.await)?;
        except(Errno::ENOENT, object.call(header::SNAP_FORGET, snap).await).map(drop)
    }

    /// Protects a snapshot from removal, or lifts that. Cloning does not need a protected snapshot.
    pub async fn protect_snapshot(&self, image: &str, name: &str, is_protected: bool) -> Result<()> {
        let (object, header) = self.header_of(image).await?;
        let snap = header.snapshot(name)?.id;
        if !is_protected {
            object.live_children(snap).await?;
        }
        let state = if is_protected { SnapState::Protected } else { SnapState::Plain };
        object.call(header::SNAP_SET_STATE, (snap, state)).await
    }

    pub async fn rename_snapshot(&self, image: &str, old: &str, new: &str) -> Result<()> {
        let (object, header) = self.header_of(image).await?;
        object.call(header::SNAP_RENAME, (header.snapshot(old)?.id, new.into())).await
    }

    /// The clones of one snapshot, or of all.
    pub async fn children(&self, image: &str, snapshot: Option<&str>) -> Result<Vec<ImageName>> {
        let (object, header) = self.header_of(image).await?;
        let snapshots = match snapshot {
            Some(name) => std::slice::from_ref(header.snapshot(name)?),
            None => &header.snapshots,
        };
        let mut names = Vec::new();
        for snapshot in snapshots {
            for child in object.live_children(snapshot.id).await? {
                names.extend(except(Errno::ENOENT, ImageName::of(&child).await)?);
            }
        }
        names.sort();
        Ok(names)
    }
}

impl HeaderObject {
    /// Lists a snapshot's clones, and drops the records that a killed flatten or a deleted pool left. That is safe: a
    /// clone's header names its parent before the parent records it, and never again once it has stopped, so such a
    /// record cannot become true.
    async fn live_children(&self, snap: SnapId) -> Result<Vec<Self>> {
        let mut live = Vec::new();
        for child in self.call(header::CHILDREN, snap).await? {
            let loading = async {
                let object = Self::locate(self.cluster(), child.pool, &child.id).await?;
                object.load().await.map(|header| (object, header))
            };
            match except(Errno::ENOENT, loading.await)? {
                Some((object, header)) if header.meta.parent.is_some() => live.push(object),
                _ => self.call(header::CHILD_REMOVE, child).await?,
            }
        }
        Ok(live)
    }

    /// Frees the snapshot ids that a killed `snap create` got from the monitors and never recorded. They are labelled
    /// with the header's name. The caller has read the header under this grant.
    pub async fn free_unrecorded_snaps(&self, grant: Grant, header: &Header) -> Result<()> {
        self.cluster().refresh().await?;
        let pool = self.cluster().pool_by_id(header.meta.data_pool).await?;
        for (id, snap) in &pool.info()?.snaps {
            if snap.name == self.name && header.snapshots.iter().all(|recorded| recorded.id != *id) {
                // The grant is checked again, since the monitors accept commands from a fenced client too. If the lock
                // was broken before this map was made, the id may be a snapshot that the next holder took.
                if self.call(header::GET_LOCK, ()).await?.grant != grant {
                    return Err(Error::new(Errno::EBUSY, "another client took the image's lock; try again"));
                }
                except(Errno::ENOENT, pool.remove_self_managed_snap(*id).await)?;
            }
        }
        Ok(())
    }
}
