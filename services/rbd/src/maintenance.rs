//! Changes to a whole image: resize, rollback and flatten.
//!
//! Shrinking and rolling back change the header first and leave a task in it. Whoever holds the lock finishes
//! that task before anything else, so a killed command is completed by the next writer. The task begins by fencing
//! the image's guests.

use spirula_client::{Errno, Error, Op, Result, SnapId};
use spirula_rbd_class::header::{self, Child, Grant, ImageMetadata, MAX_SIZE, OBJECT_SIZE, Task, check_size};

use crate::Image;
use crate::batch::{HEAVY, LIGHT, except, for_each_object};
use crate::header_object::HeaderObject;
use crate::objects::objects_in;
use crate::view::{is_removed, live_snapshot, lost};

impl Image {
    /// Resizes the image. What is added reads as zeros, also in a clone. Shrinking fails with `EINVAL` unless it is
    /// allowed.
    pub async fn resize(&self, size: u64, allow_shrink: bool) -> Result<()> {
        check_size(size)?;
        let (_io_lock, held) = self.exclusive().await?;
        let view = self.view();
        if size < view.size() && !allow_shrink {
            let message =
                format!("the image has {} bytes, and shrinking drops data; pass --allow-shrink", view.size());
            return Err(Error::new(Errno::EINVAL, message));
        }
        if view.header.snapshots.iter().any(|snapshot| snapshot.overlap > size) {
            let cut =
                self.with_view(|view| async move { view.candidates(1, &(size..MAX_SIZE)).await }).await?;
            for_each_object(HEAVY, cut, &self.progress, |object| self.copy_up(&held, object)).await?;
        }
        if size < view.size() {
            self.lock.check_guests_can_be_fenced().await?;
        }
        self.lock.header.call(header::SET_SIZE, (held.grant, size)).await?;
        self.catch_up(held.grant).await
    }

    /// Gives the image the size and the contents of one of its snapshots.
    pub async fn rollback(&self, snapshot: &str) -> Result<()> {
        self.lock.header.load().await?.snapshot(snapshot)?;
        let (_io_lock, held) = self.exclusive().await?;
        let header = &self.view().header;
        let snap = live_snapshot(header, header.snapshot(snapshot)?.id)?.id;
        if self.has_lost(snap).await? {
            return Err(lost("the image is unchanged"));
        }
        self.lock.check_guests_can_be_fenced().await?;
        self.lock.header.call(header::BEGIN_ROLLBACK, (held.grant, snap)).await?;
        self.catch_up(held.grant).await
    }

    async fn has_lost(&self, snap: SnapId) -> Result<bool> {
        self.lock.header.cluster().refresh().await?;
        is_removed(&self.view().top().data, Some(snap))
    }

    /// Copies in all that a clone and its snapshots share with the parent. Other writers take turns with it.
    pub async fn flatten(&self) -> Result<()> {
        let Some(parent) = self.lock.header.load().await?.meta.parent else {
            return Err(Error::new(Errno::EINVAL, "the image has no parent, so it is already flat"));
        };
        let permit = self.permit().await?;
        let inherited =
            self.with_view(|view| async move { view.candidates(1, &(0..MAX_SIZE)).await }).await?;
        drop(permit);
        let copy = |object| async move { self.copy_up(&*self.permit().await?, object).await };
        for_each_object(HEAVY, inherited, &self.progress, copy).await?;

        let (_io_lock, held) = self.exclusive().await?;
        self.with_view(|view| async move { view.confirm_all(true).await }).await?;
        self.lock.header.call(header::DETACH, held.grant).await?;
        self.reload().await?;
        self.lock.header.leave(&parent).await
    }

    /// Loads the header and finishes its task, if it has one. The caller holds the exclusive lock and `io_lock`.
    pub(crate) async fn catch_up(&self, grant: Grant) -> Result<()> {
        let view = self.reload().await?;
        let ImageMetadata { task, size, rollback_to, generation, .. } = view.header.meta;
        if task == Task::None {
            return Ok(());
        }
        self.lock.fence_guests(generation).await?;
        let kept = if task == Task::Trim { size } else { 0 };
        let op = |object: u64| match kept.saturating_sub(object * OBJECT_SIZE) {
            _ if task == Task::Rollback => Op::Rollback { snap: rollback_to },
            0 => Op::Remove,
            // Zeroing to the end is used because, unlike a truncation, it never grows the object.
            offset => Op::Zero { offset, length: OBJECT_SIZE - offset },
        };
        let objects = self.lock.header.marked(objects_in(&(kept..MAX_SIZE))).await?;
        let data = &view.top().data;
        let apply = |object| async move {
            except(Errno::ENOENT, self.lock.change(data, object, [op(object)]).await).map(drop)
        };
        for_each_object(if task == Task::Trim { LIGHT } else { HEAVY }, objects, &self.progress, apply)
            .await?;
        let is_lost = task == Task::Rollback && self.has_lost(rollback_to).await?;
        // The task ends even if the snapshot's data was lost, or the image could be neither changed nor removed.
        self.lock.header.call(header::FINISH_TASK, grant).await?;
        self.reload().await?;
        if is_lost { Err(lost("the image may be only partly rolled back")) } else { Ok(()) }
    }
}

impl HeaderObject {
    /// How a parent records this image.
    pub fn as_child(&self, parent: &header::Parent) -> Child {
        Child { snap: parent.snap, pool: self.pool.id(), id: self.id.clone() }
    }

    /// Takes this image off its parent's list of children, if the parent is still there.
    pub async fn leave(&self, parent: &header::Parent) -> Result<()> {
        let leaving = async {
            let header = Self::locate(self.cluster(), parent.pool, &parent.id).await?;
            header.call(header::CHILD_REMOVE, self.as_child(parent)).await
        };
        except(Errno::ENOENT, leaving.await).map(drop)
    }
}
