//! A pool's directory of images: listing, finding, describing and renaming.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use spirula_client::wire::{Signature, Wire};
use spirula_client::{Errno, Error, Pool, Result, SnapContext, SnapId};
use spirula_rbd_class::check_name;
use spirula_rbd_class::directory::{self, Entry, Stage};
use spirula_rbd_class::header::{Header, ImageMetadata, Task};
use tokio_util::task::TaskTracker;

use crate::Image;
use crate::batch::{LIGHT, Progress, except};
use crate::guests::Guest;
use crate::header_object::{HeaderObject, invoke, removed};
use crate::view::live_snapshot;

/// The images of one pool.
#[derive(Clone)]
pub struct Images {
    pub(crate) pool: Pool,
    pub(crate) progress: Progress,
    /// A task for each image that is open, or has yet to release its lock.
    pub(crate) watcher_tasks: TaskTracker,
}

/// What a name stood for when it was looked up.
#[derive(Clone, Debug)]
pub struct Target {
    pub id: String,
    pub snap: Option<SnapId>,
    pub size: u64,
    /// The image's header at that time, unless this is a snapshot, which never changes.
    pub(crate) meta: Option<ImageMetadata>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ImageName {
    pub pool: String,
    pub image: String,
    pub id: String,
}

#[derive(Clone, Debug)]
pub struct Info {
    pub name: String,
    pub id: String,
    pub header: Header,
    /// The parent image, and its snapshot.
    pub parent: Option<(ImageName, String)>,
    /// The name of the data pool, unless that is the image's own pool.
    pub data_pool: Option<String>,
}

impl ImageName {
    pub(crate) async fn of(object: &HeaderObject) -> Result<Self> {
        let entry = invoke(&object.pool, directory::OBJECT, directory::FIND_ID, object.id.clone()).await?;
        Ok(Self { pool: object.pool.info()?.name, image: entry.name, id: entry.id })
    }
}

/// Refuses a pool handle with a namespace, a locator or snapshots. A header names its data pool and its parent's pool
/// only by id, so those settings would be lost.
pub(crate) fn check_plain(pool: &Pool) -> Result<()> {
    let has_snapshots = pool.read_snap.is_some() || pool.snap_context != SnapContext::default();
    if has_snapshots || !pool.namespace.is_empty() || !pool.locator.is_empty() {
        let message =
            "images cannot have a namespace, a locator or a pool's snapshot; use a handle with none";
        return Err(Error::new(Errno::EINVAL, message));
    }
    Ok(())
}

impl Images {
    /// `EINVAL` if the handle has a namespace, a locator or snapshots.
    pub fn new(pool: Pool) -> Result<Self> {
        check_plain(&pool)?;
        Ok(Self { pool, progress: Arc::new(|_, _| ()), watcher_tasks: TaskTracker::new() })
    }

    /// Waits until every image that was opened through this or its clones is closed and unlocked. That includes
    /// those of commands whose futures were dropped.
    pub async fn until_closed(&self) {
        self.watcher_tasks.close();
        self.watcher_tasks.wait().await;
    }

    /// Long commands report the bytes that they have covered and, where it is known, their total.
    pub fn with_progress(self, progress: impl Fn(u64, Option<u64>) + Send + Sync + 'static) -> Self {
        Self { progress: Arc::new(progress), ..self }
    }

    pub(crate) async fn call<In: Wire, Out: Wire>(
        &self,
        method: Signature<In, Out>,
        input: In,
    ) -> Result<Out> {
        invoke(&self.pool, directory::OBJECT, method, input).await
    }

    async fn entries(&self) -> Result<Vec<Entry>> {
        let mut entries: Vec<Entry> = Vec::new();
        loop {
            let after = entries.last().map(|entry| entry.name.clone()).unwrap_or_default();
            let (page, more) =
                except(Errno::ENOENT, self.call(directory::LIST, after).await)?.unwrap_or_default();
            entries.extend(page);
            if !more {
                return Ok(entries);
            }
        }
    }

    /// Every name that is taken, also by what a killed command left.
    pub async fn list(&self) -> Result<Vec<String>> {
        Ok(self.entries().await?.into_iter().map(|entry| entry.name).collect())
    }

    /// Every image that can be opened.
    pub async fn list_long(&self) -> Result<Vec<Info>> {
        let describe = |entry| async move { except(Errno::ENOENT, self.describe(entry).await) };
        let all: Vec<_> =
            stream::iter(self.entries().await?).map(describe).buffered(LIGHT).try_collect().await?;
        Ok(all.into_iter().flatten().collect())
    }

    pub(crate) async fn entry(&self, name: &str) -> Result<Entry> {
        check_name(name)?;
        match except(Errno::ENOENT, self.call(directory::FIND_NAME, name.into()).await)? {
            Some(entry) => Ok(entry),
            None => {
                let pool = &self.pool.info()?.name;
                Err(Error::new(
                    Errno::ENOENT,
                    format!("there is no image {name:?} in pool {pool:?}; see `rbd ls`"),
                ))
            }
        }
    }

    async fn usable(&self, entry: &Entry) -> Result<(HeaderObject, Header)> {
        if entry.stage != Stage::Ready {
            let cure = "if the command that was making it has died, run it again or run `rbd rm`";
            return Err(Error::new(
                Errno::ENOENT,
                format!("the image {:?} is unfinished; {cure}", entry.name),
            ));
        }
        let object = HeaderObject::new(&self.pool, &entry.id);
        let header = object.load().await?;
        if header.meta.task == Task::Remove { Err(removed()) } else { Ok((object, header)) }
    }

    pub(crate) async fn header_of(&self, name: &str) -> Result<(HeaderObject, Header)> {
        self.usable(&self.entry(name).await?).await
    }

    pub async fn find(&self, name: &str, snapshot: Option<&str>) -> Result<Target> {
        let (object, header) = self.header_of(name).await?;
        let snapshot = snapshot.map(|name| live_snapshot(&header, header.snapshot(name)?.id)).transpose()?;
        let size = snapshot.map_or(header.meta.size, |snapshot| snapshot.size);
        let snap = snapshot.map(|snapshot| snapshot.id);
        Ok(Target { id: object.id, snap, size, meta: snap.is_none().then_some(header.meta) })
    }

    pub async fn open(&self, name: &str, snapshot: Option<&str>) -> Result<Image> {
        self.open_target(&self.find(name, snapshot).await?).await
    }

    pub async fn open_target(&self, target: &Target) -> Result<Image> {
        self.open_as(target, None).await
    }

    /// The handle fails every request once the image has been rolled back or shrunk since it was found.
    pub(crate) async fn open_for_guest(&self, target: &Target) -> Result<Image> {
        self.open_as(target, target.meta.clone().map(Guest::new)).await
    }

    async fn open_as(&self, target: &Target, guest: Option<Guest>) -> Result<Image> {
        let header = HeaderObject::new(&self.pool, &target.id);
        Image::open(header, target.snap, guest, self.progress.clone(), &self.watcher_tasks).await
    }

    pub async fn info(&self, name: &str) -> Result<Info> {
        self.describe(self.entry(name).await?).await
    }

    async fn describe(&self, entry: Entry) -> Result<Info> {
        let (_, header) = self.usable(&entry).await?;
        let cluster = self.pool.cluster();
        let naming_parent = async {
            let Some(parent) = &header.meta.parent else { return Ok(None) };
            let object = HeaderObject::locate(cluster, parent.pool, &parent.id).await?;
            let snapshot = live_snapshot(&object.load().await?, parent.snap)?.name.clone();
            Ok(Some((ImageName::of(&object).await?, snapshot)))
        };
        let parent = except(Errno::ENOENT, naming_parent.await)?.flatten();
        let id = header.meta.data_pool;
        let data_pool = match except(Errno::ENOENT, cluster.pool_by_id(id).await)? {
            _ if id == self.pool.id() => None,
            Some(pool) => Some(pool.info()?.name),
            None => Some(format!("(deleted pool {id})")),
        };
        Ok(Info { name: entry.name, id: entry.id, header, parent, data_pool })
    }

    /// Renames an image. Open handles and clones are not disturbed, since they know the image by its id.
    pub async fn rename(&self, old: &str, new: &str) -> Result<()> {
        check_name(new)?;
        self.header_of(old).await?;
        self.call(directory::RENAME, (old.into(), new.into())).await
    }
}
