//! What a file system needs of its pool. Tests put a pool in memory, or one that dies, behind this.

use std::time::Duration;

use futures::future::{BoxFuture, ready};
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryStreamExt};
use spirula_client::internal::Internals;
use spirula_client::{ClientId, Namespaces, Op, Output, Pool};
use spirula_commands::Df;
use spirula_osdmap::Release;

use crate::{Errno, Error, MountId, Result};

/// How long a mount is blocklisted. It may only be frozen, and must still be fenced when it wakes.
const FENCED_FOR: Duration = Duration::from_secs(365 * 86_400);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IfFull {
    /// A full pool refuses the request.
    Fail,
    /// The request is sent with `full_try`. It must work in a full pool too, or nothing could be removed from one.
    Try,
}

/// The usage and free space of the whole pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    pub used: u64,
    pub available: u64,
    pub objects: u64,
}

/// The objects of one file system, through one connection.
pub trait Backend: Send + Sync + 'static {
    fn id(&self) -> MountId;
    /// Sends a request. It is on its way when this returns, and takes effect after earlier ones on its object.
    fn submit(&self, object: &str, ops: Vec<Op>, if_full: IfFull) -> BoxFuture<'static, Result<Vec<Output>>>;
    /// Blocklists a mount. Once this is done, no request of that mount takes effect.
    fn fence(&self, mount: MountId) -> BoxFuture<'_, Result<()>>;
    fn names(&self) -> BoxStream<'_, Result<String>>;
    fn space(&self) -> BoxFuture<'_, Result<Space>>;

    /// Fetches the latest map. Our later requests then carry its epoch, so no request of a mount that anyone has fenced
    /// can take effect after one of ours.
    fn learn_of_fences(&self) -> BoxFuture<'_, Result<()>> {
        ready(Ok(())).boxed()
    }

    /// Whether every OSD's class knows [reservations](spirula_fs_class::growth).
    fn allows_reservations(&self) -> bool {
        true
    }
}

pub(crate) fn pool_deleted() -> Error {
    Error::new(Errno::EIO, "the file system's pool has been deleted")
}

/// Whether this `ENOENT` means that the pool was deleted. The message is checked too, since an OSD may say so before
/// this client has the map that shows it.
fn is_deleted(pool: &Pool, absent: &Error) -> bool {
    pool.cluster().map().pool(pool.id()).is_none()
        || absent.message.contains(&format!("pool {} does not exist", pool.id()))
}

/// The handle's namespace must be that of the file system.
impl Backend for Pool {
    fn id(&self) -> MountId {
        MountId(self.cluster().id().0)
    }

    fn submit(&self, object: &str, ops: Vec<Op>, if_full: IfFull) -> BoxFuture<'static, Result<Vec<Output>>> {
        let pool = if if_full == IfFull::Try { self.with_full_try() } else { self.clone() };
        let reply = pool.operate(object, ops);
        Box::pin(reply.map(move |reply| match reply {
            // An absent object reads as a hole in a file, so a deleted pool must give another error than `ENOENT`.
            Err(error) if error.errno == Errno::ENOENT && is_deleted(&pool, &error) => Err(pool_deleted()),
            reply => Ok(reply?.outputs),
        }))
    }

    fn fence(&self, mount: MountId) -> BoxFuture<'_, Result<()>> {
        self.cluster().blocklist_add(ClientId(mount.0), Some(FENCED_FOR)).boxed()
    }

    fn names(&self) -> BoxStream<'_, Result<String>> {
        self.list(Namespaces::Own)
            .map_ok(|object| String::from_utf8_lossy(object.name()).into_owned())
            .boxed()
    }

    fn space(&self) -> BoxFuture<'_, Result<Space>> {
        Box::pin(async {
            let answer = self.cluster().command(&Df::default().to_json()).await?.data;
            let mut pools = answer["pools"].as_array().into_iter().flatten();
            let pool = pools.find(|pool| pool["id"] == Pool::id(self).0);
            let pool =
                pool.ok_or_else(|| Error::new(Errno::EIO, "the manager does not know the pool yet"))?;
            let figure = |name: &str| pool["stats"][name].as_u64().unwrap_or(0);
            Ok(Space { used: figure("stored"), available: figure("max_avail"), objects: figure("objects") })
        })
    }

    fn learn_of_fences(&self) -> BoxFuture<'_, Result<()>> {
        self.cluster().refresh().boxed()
    }

    fn allows_reservations(&self) -> bool {
        self.cluster().map().requires(Release::V2)
    }
}
