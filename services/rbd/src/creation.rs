//! Creating, cloning and removing images.
//!
//! The directory's entry is the first thing made and the last removed, so the name leads to whatever a killed
//! command left. Until the entry is ready the image cannot be opened, and a new one can take its name.

use std::time::Duration;

use spirula_client::{Errno, Error, Op, Pool, Result};
use spirula_rbd_class::check_name;
use spirula_rbd_class::directory::{self, Entry, Stage};
use spirula_rbd_class::header::{self, MAX_SIZE, NewImage, Parent, check_size};
use tokio::time::sleep;

use crate::batch::{LIGHT, except, for_each_object};
use crate::header_object::HeaderObject;
use crate::images::check_plain;
use crate::lock::Lock;
use crate::objects::objects_in;
use crate::view::{MAX_ANCESTORS, View};
use crate::{Images, Target};

/// Another client gets this many steps of `GRACE_STEP` to finish creating an image, or to close one, before it counts
/// as in the way.
const GRACE_STEPS: u32 = 20;
const GRACE_STEP: Duration = Duration::from_millis(100);

impl Images {
    /// Creates an image, whose data goes to `data_pool` if one is given. It takes no space until it is written.
    pub async fn create(&self, name: &str, size: u64, data_pool: Option<&Pool>) -> Result<()> {
        self.build(name, size, data_pool, None, async |_| Ok(())).await
    }

    /// Makes an image that starts as a snapshot of another, which may be in any pool.
    pub async fn clone_from(
        &self,
        source: &Images,
        snapshot: &Target,
        name: &str,
        data_pool: Option<&Pool>,
    ) -> Result<()> {
        let snap = snapshot.snap.ok_or_else(|| Error::new(Errno::EINVAL, "only a snapshot can be cloned"))?;
        let origin = HeaderObject::new(&source.pool, &snapshot.id);
        let view = View::load(&origin, Some(snap)).await?;
        view.confirm_all(false).await?;
        if view.layers.len() > MAX_ANCESTORS {
            let message = format!("a clone can have {MAX_ANCESTORS} ancestors; flatten the parent first");
            return Err(Error::new(Errno::EDQUOT, message));
        }
        let parent = Parent { pool: source.pool.id(), id: snapshot.id.clone(), snap };
        let add_child =
            async |new: &HeaderObject| origin.call(header::CHILD_ADD, new.as_child(&parent)).await;
        self.build(name, snapshot.size, data_pool, Some(parent.clone()), add_child).await
    }

    /// Makes a draft, lets `populate` complete it, and publishes it. A draft that fails is removed.
    pub(crate) async fn build(
        &self,
        name: &str,
        size: u64,
        data_pool: Option<&Pool>,
        parent: Option<Parent>,
        populate: impl AsyncFnOnce(&HeaderObject) -> Result<()>,
    ) -> Result<()> {
        check_name(name)?;
        check_size(size)?;
        let data_pool = data_pool.unwrap_or(&self.pool);
        self.check_pools(data_pool)?;
        let object = HeaderObject::new(&self.pool, &uuid::Uuid::new_v4().simple().to_string());
        self.claim(name, &object.id).await?;
        let populating = async {
            object.call(header::CREATE, NewImage { size, data_pool: data_pool.id(), parent }).await?;
            populate(&object).await?;
            self.call(directory::SETTLE, (object.id.clone(), Stage::Ready)).await
        };
        let Err(error) = populating.await else { return Ok(()) };
        let draft = Entry { name: name.into(), id: object.id.clone(), stage: Stage::Draft };
        if let Err(also) = self.destroy(draft).await {
            tracing::warn!("cannot remove the unfinished image {name:?}: {also}");
        }
        Err(error)
    }

    fn check_pools(&self, data_pool: &Pool) -> Result<()> {
        check_plain(data_pool)?;
        let (own, data) = (self.pool.info()?, data_pool.info()?);
        for (pool, has, flag) in [
            (&data, data.supports_overwrites, "allow_ec_overwrites"),
            (&own, own.supports_omap, "supports_omap"),
        ] {
            if !has {
                let message =
                    format!("pool {:?} cannot hold images yet; set {flag} with `osd pool set`", pool.name);
                return Err(Error::new(Errno::EOPNOTSUPP, message));
            }
        }
        Ok(())
    }

    /// Adds a draft entry under the name. If another draft has the name and stays unfinished, its creator is taken for
    /// dead, and it is replaced.
    async fn claim(&self, name: &str, id: &str) -> Result<()> {
        let mut steps = 0;
        loop {
            let taken = match self.call(directory::ADD, (name.into(), id.into())).await {
                Err(error) if error.errno == Errno::EEXIST => error,
                other => return other,
            };
            steps += 1;
            match except(Errno::ENOENT, self.entry(name).await)? {
                _ if steps > GRACE_STEPS => return Err(taken),
                Some(entry) if entry.stage == Stage::Ready => return Err(taken),
                Some(entry) if steps == GRACE_STEPS => match self.destroy(entry).await {
                    Err(error) if matches!(error.errno, Errno::EBUSY | Errno::ECANCELED) => {
                        return Err(taken);
                    }
                    other => other?,
                },
                _ => sleep(GRACE_STEP).await,
            }
        }
    }

    /// Removes an image. `ENOTEMPTY` if it has snapshots, and `EBUSY` if a live client has it open.
    pub async fn remove(&self, name: &str) -> Result<()> {
        self.destroy(self.entry(name).await?).await
    }

    /// Removes an image or a draft. `ECANCELED` if the entry was a draft and has become ready.
    async fn destroy(&self, entry: Entry) -> Result<()> {
        let lock = Lock::new(HeaderObject::new(&self.pool, &entry.id), None);
        let watcher = except(Errno::ENOENT, lock.start_watcher(&self.watcher_tasks).await)?;
        let images = Self { pool: self.pool.with_full_try(), ..self.clone() };
        let removal = async {
            if watcher.is_some() {
                check_unused(&lock).await?;
            }
            if entry.stage != Stage::Ready {
                except(
                    Errno::ENOENT,
                    images.call(directory::SETTLE, (entry.id.clone(), Stage::Abandoned)).await,
                )?;
            }
            if watcher.is_some() {
                self.remove_objects(&lock).await?;
            }
            images.call(directory::REMOVE, entry.id.clone()).await
        };
        let outcome = removal.await;
        if let Some(watcher) = watcher {
            watcher.close().await;
        }
        outcome
    }

    /// Removes the data objects and then the header. This works even if the parent or the data pool is gone.
    async fn remove_objects(&self, lock: &Lock) -> Result<()> {
        let object = &lock.header;
        let _io_lock = lock.io_lock.write().await;
        let grant = lock.acquire().await?.grant;
        object.call(header::BEGIN_REMOVE, grant).await?;
        let header = object.load().await?;
        if let Some(data) = &except(Errno::ENOENT, object.cluster().pool_by_id(header.meta.data_pool).await)?
        {
            let remove = |number| async move {
                except(Errno::ENOENT, lock.change(data, number, [Op::Remove]).await).map(drop)
            };
            for_each_object(LIGHT, object.marked(objects_in(&(0..MAX_SIZE))).await?, &self.progress, remove)
                .await?;
            object.free_unrecorded_snaps(grant, &header).await?;
        }
        if let Some(parent) = &header.meta.parent {
            object.leave(parent).await?;
        }
        object.call(header::FINISH_TASK, grant).await
    }
}

async fn check_unused(lock: &Lock) -> Result<()> {
    lock.header.load().await?.check_no_snapshots()?;
    let given_up = tokio::time::Instant::now() + GRACE_STEP * GRACE_STEPS;
    while lock.is_open_elsewhere().await? {
        if tokio::time::Instant::now() > given_up {
            return Err(Error::new(
                Errno::EBUSY,
                "the image is open in another client; disconnect that first",
            ));
        }
        sleep(GRACE_STEP).await;
    }
    Ok(())
}
