//! Makes, finds and removes file systems. Each pool lists its own in one object, and each has a namespace.

use std::sync::Arc;
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{StreamExt, TryStreamExt};
use spirula_client::{Cluster, Op, Pool};
use spirula_fs_class::inode::{self, object_name};
use spirula_fs_class::journal::{self, Status};

use crate::objects::{Objects, present};
use crate::{Backend, Errno, Error, FileSystem, IfFull, Ino, Inode, Kind, Result, Settings, now, session};

const CATALOG: &str = "fs_directory";
const MAX_NAME: usize = 64;
const REMOVALS_AT_A_TIME: usize = 64;
/// How long the other pools may take to answer, once one has the file system.
const STRAGGLERS: Duration = Duration::from_secs(2);

/// A file system that a pool lists.
#[derive(Clone)]
pub struct Listed {
    pub name: String,
    pub pool: Pool,
}

fn check_name(name: &str) -> Result<()> {
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if plain && (1..=MAX_NAME).contains(&name.len()) {
        return Ok(());
    }
    let shown: String = name.chars().take(MAX_NAME).collect();
    let rule = format!("use 1 to {MAX_NAME} letters, digits, '-', '_' or '.'");
    Err(Error::new(Errno::EINVAL, format!("{shown:?} cannot name a file system; {rule}")))
}

/// The file systems of a pool. One that this client may not read counts as having none.
async fn listed_in(pool: Pool) -> Result<Vec<Listed>> {
    let keys: Vec<_> = match pool.omap_keys(CATALOG, "").try_collect().await {
        Err(error)
            if [Errno::ENOENT, Errno::EPERM, Errno::EACCES, Errno::EOPNOTSUPP].contains(&error.errno) =>
        {
            Vec::new()
        }
        keys => keys?,
    };
    Ok(keys
        .iter()
        .map(|key| Listed { name: String::from_utf8_lossy(key).into_owned(), pool: pool.clone() })
        .collect())
}

/// Lists the file systems of one pool, or of all pools. With a name, it lists only those of that name.
pub async fn list(cluster: &Cluster, pool: Option<&str>, name: Option<&str>) -> Result<Vec<Listed>> {
    let mut answers = FuturesUnordered::new();
    match pool {
        Some(pool) => answers.push(listed_in(cluster.pool(pool).await?)),
        None => {
            for pool in cluster.pools() {
                answers.push(listed_in(cluster.pool_by_id(pool.id).await?));
            }
        }
    }
    let mut found: Vec<Listed> = Vec::new();
    loop {
        let limit = if name.is_some() && !found.is_empty() { STRAGGLERS } else { Duration::MAX };
        let Ok(Some(listed)) = tokio::time::timeout(limit, answers.next()).await else { break };
        found.extend(listed?.into_iter().filter(|listed| name.is_none_or(|name| name == listed.name)));
    }
    found.sort_by_key(|listed| (listed.name.clone(), listed.pool.id()));
    Ok(found)
}

pub async fn find(cluster: &Cluster, pool: Option<&str>, name: &str) -> Result<Listed> {
    check_name(name)?;
    match &list(cluster, pool, Some(name)).await?[..] {
        [only] => Ok(only.clone()),
        [] => {
            let cure = "`spirula fs ls` lists them, and `spirula fs new` makes one";
            let proviso = format!("in a pool whose object {CATALOG} this key may read");
            Err(Error::new(Errno::ENOENT, format!("there is no file system {name:?} {proviso}; {cure}")))
        }
        _ => Err(Error::new(Errno::EINVAL, format!("several pools have a file system {name:?}; add --pool"))),
    }
}

/// Creates a file system whose root belongs to `owner`, a uid and a gid. Running it again completes a creation that was
/// cut short.
pub async fn create(pool: Pool, name: &str, owner: (u32, u32)) -> Result<Listed> {
    check_name(name)?;
    if !pool.namespace.is_empty() || !pool.locator.is_empty() {
        let message = "a file system has a namespace of its own; use a handle with no namespace or locator";
        return Err(Error::new(Errno::EINVAL, message));
    }
    let info = pool.info()?;
    if !(info.supports_omap && info.supports_overwrites) {
        let cure = "set allow_ec_overwrites, allow_ec_optimizations and supports_omap on it";
        return Err(Error::new(
            Errno::EINVAL,
            format!("pool {:?} cannot hold a file system; {cure}", info.name),
        ));
    }
    let exists =
        |pool: &str| Error::new(Errno::EEXIST, format!("pool {pool:?} has a file system {name:?} already"));
    if let Some(other) =
        list(pool.cluster(), None, Some(name)).await?.iter().find(|it| it.pool.id() != pool.id())
    {
        return Err(exists(&other.pool.info()?.name));
    }
    pool.omap_set(CATALOG, [(name.to_owned(), "")]).await?;
    let listed = Listed { name: name.to_owned(), pool };
    match format(listed.backend(), owner).await {
        Err(error) if error.errno == Errno::EEXIST => Err(exists(&info.name)),
        outcome => outcome.map(|()| listed),
    }
}

/// Writes an empty file system. The journal comes last, since nothing can be mounted without it.
pub async fn format(backend: Arc<dyn Backend>, (uid, gid): (u32, u32)) -> Result<()> {
    let (objects, time) = (Objects(backend), now());
    let root = Inode {
        kind: Kind::Directory,
        mode: 0o755,
        uid,
        gid,
        links: 1,
        parent: Ino::ROOT,
        ..Inode::default()
    };
    let root = Inode { atime: time, mtime: time, ctime: time, ..root };
    objects.call(&object_name(Ino::ROOT, 0), inode::CREATE_OBJECT, &root, IfFull::Fail).await?;
    objects.journal(journal::CREATE, &()).await
}

impl Listed {
    pub fn backend(&self) -> Arc<dyn Backend> {
        Arc::new(self.pool.with_namespace(format!("fs.{}", self.name)).with_balanced_reads())
    }

    /// The journal's status, or `None` if the creation or the removal of the file system was cut short.
    pub async fn status(&self) -> Result<Option<Status>> {
        let status = present(Objects(self.backend()).journal(journal::STATUS, &()).await)?;
        Ok(status.filter(|status| !status.head.condemned))
    }

    pub async fn require_whole(&self) -> Result<Status> {
        let cure = "run `spirula fs new` or `spirula fs rm` again";
        let message = || format!("the file system {:?} is half made or half removed; {cure}", self.name);
        self.status().await?.ok_or_else(|| Error::new(Errno::ENOENT, message()))
    }

    /// Does what the next mount would: evicts the overdue mounts, ends their intents and purges orphans.
    pub async fn recover(&self) -> Result<()> {
        let settings = Settings { place: "spirula fs check".into(), ..Settings::default() };
        let fs = FileSystem::join(self.backend(), settings).await?;
        let recovered = async {
            for _ in 0..=session::HEARTBEATS_OF_GRACE {
                fs.heartbeat().await?;
                tokio::time::sleep(session::HEARTBEAT).await;
            }
            fs.upkeep().await
        };
        recovered.await.and(fs.close().await)
    }

    /// Removes the file system, unless it is mounted. Running it again completes a removal that was cut short.
    pub async fn remove(&self, progress: impl Fn()) -> Result<()> {
        let objects = Objects(self.backend());
        for overdue in present(objects.journal(journal::CONDEMN, &()).await)?.unwrap_or_default() {
            objects.0.fence(overdue).await?;
        }
        let others = objects.0.names().try_filter(|name| std::future::ready(name != journal::OBJECT));
        let removals = others.map_ok(|name| objects.take(&name, Op::Remove));
        removals.try_buffer_unordered(REMOVALS_AT_A_TIME).map_ok(|()| progress()).try_collect::<()>().await?;
        objects.take(journal::OBJECT, Op::Remove).await?;
        self.pool.omap_remove(CATALOG, [self.name.clone()]).await
    }
}
