//! Users, buckets, indexes and data, as they lie in the pool.

mod buckets;
mod collector;
mod download;
mod lease;
mod listing;
mod quota;
mod shard;
mod upload;
mod users;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

pub use collector::Collected;
pub(crate) use download::Download;
use parking_lot::Mutex;
pub(crate) use shard::{Address, Shard};
use spirula_client::wire::{Signature, Wire};
use spirula_client::{Errno, Pool, Result};
use spirula_s3_class::catalog::{self, Page};
use spirula_s3_class::records::{BlobId, Key};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
pub(crate) use upload::Staged;

use self::buckets::CachedBucket;

const NAMESPACE: &str = "s3";
const CATALOG: &str = "catalog";
/// The most pieces that one transfer has in flight.
const WINDOW: usize = 4;
/// The pieces that all transfers together may have beyond one each.
const SPARE_PIECES: usize = 16;
/// The shards, or the pieces, that one step works on at a time.
const FAN_OUT: usize = 32;
/// A cache that reaches this many entries starts afresh.
const MAX_CACHED: usize = 10_000;

/// A pool's S3 data. Clones share their caches.
#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    pool: Pool,
    /// The pool with `full_try`, for requests that free space or keep a reader going, which have to work in a full pool
    /// too.
    full_try: Pool,
    buckets: Mutex<HashMap<String, Arc<CachedBucket>>>,
    keys: Mutex<HashMap<String, (Arc<Key>, Instant)>>,
    spare_pieces: Arc<Semaphore>,
}

impl Store {
    pub fn new(pool: &Pool) -> Self {
        let pool = pool.with_namespace(NAMESPACE).with_balanced_reads();
        let (buckets, keys) = Default::default();
        let spare_pieces = Arc::new(Semaphore::new(SPARE_PIECES));
        Self(Arc::new(Shared { full_try: pool.with_full_try(), pool, buckets, keys, spare_pieces }))
    }

    pub(crate) fn pool(&self) -> &Pool {
        &self.0.pool
    }

    /// Fails if the pool has no omap, its OSDs lack the class, or its data has another format.
    pub(crate) async fn check(&self) -> Result<()> {
        self.0.full_try.invoke(CATALOG, &catalog::OPEN, &()).await
    }

    /// All pages of one of the catalog's lists. `after` makes the input that follows a record.
    async fn all<In: Wire, T: Wire>(
        &self,
        method: &Signature<In, Page<T>>,
        after: impl Fn(Option<&T>) -> In,
    ) -> Result<Vec<T>> {
        let mut records = Vec::new();
        loop {
            let page = self.0.pool.invoke(CATALOG, method, &after(records.last()));
            let (page, more) = unless_absent(page.await)?.unwrap_or_default();
            records.extend(page);
            if !more {
                return Ok(records);
            }
        }
    }

    fn spare_piece(&self) -> Option<OwnedSemaphorePermit> {
        self.0.spare_pieces.clone().try_acquire_owned().ok()
    }
}

fn unless_absent<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.errno == Errno::ENOENT => Ok(None),
        other => other.map(Some),
    }
}

fn remember<T>(cache: &Mutex<HashMap<String, T>>, name: &str, value: T) {
    let mut cache = cache.lock();
    if cache.len() >= MAX_CACHED {
        cache.clear();
    }
    cache.insert(name.to_owned(), value);
}

fn piece_name((high, low): BlobId, index: u64) -> String {
    format!("data.{high:016x}{low:016x}.{index}")
}
