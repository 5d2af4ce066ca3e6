//! Block images: the library, `spirula rbd`, and the NBD server with real clients.

mod clients;
mod commands;
mod crashes;
mod faults;
mod guests;
mod model;
mod protocol;
mod qos;
mod raw_client;
mod server;

use futures::TryStreamExt;
use spirula_client::{Namespaces, Pool};

use crate::fixture::{Layout, TestCluster, own_pool};

const MIB: u64 = 1 << 20;

/// The shared cluster, and a new 4+2 pool in it with its name.
async fn setting() -> (&'static TestCluster, Pool, String) {
    let pool = own_pool(Layout::Erasure(4, 2)).await;
    let name = pool.info().unwrap().name;
    (TestCluster::shared().await, pool, name)
}

/// The words of `spirula rbd -p POOL …`.
fn rbd<'a>(pool: &'a str, line: &'a str) -> Vec<&'a str> {
    ["rbd", "-p", pool].into_iter().chain(line.split(' ')).collect()
}

async fn object_names(pool: &Pool) -> Vec<String> {
    let objects: Vec<_> = pool.list(Namespaces::All).try_collect().await.unwrap();
    objects.iter().map(ToString::to_string).collect()
}

async fn assert_nothing_is_left(pool: &Pool) {
    assert_eq!(object_names(pool).await, ["rbd_directory"]);
    assert_eq!(pool.omap_page("rbd_directory", "", "", 10).await.unwrap().entries, []);
    pool.cluster().refresh().await.unwrap();
    assert_eq!(pool.info().unwrap().snaps.len(), 0);
}
