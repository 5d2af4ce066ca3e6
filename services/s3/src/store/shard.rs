//! Finds the index shard of a key, and calls its methods.

use std::sync::Arc;

use spirula_client::wire::{Signature, Wire};
use spirula_client::{Errno, Error, Pending, Pool, Result};
use spirula_s3_class::Refusal;
use spirula_s3_class::index::Target;
use spirula_s3_class::records::Identity;
use xxhash_rust::xxh3::xxh3_64;

use super::Store;
use super::buckets::CachedBucket;

/// How often a request starts again because its cached bucket was deleted or closed.
const TRIES: usize = 8;

/// A key in a bucket, and who asks for it.
#[derive(Clone)]
pub(crate) struct Address {
    pub bucket: String,
    pub target: Target,
}

#[derive(Clone)]
pub(crate) struct Shard {
    pub(super) store: Store,
    pub(super) bucket: Arc<CachedBucket>,
    name: String,
}

pub(super) fn shard_name(identity: &Identity, number: u32) -> String {
    format!("index.{}.{number}", identity.id)
}

impl Shard {
    pub fn owner(&self) -> &str {
        &self.bucket.identity.owner
    }

    /// Calls a method that keeps track of blobs, which has to work in a full pool too.
    pub(super) fn call_for_blobs<In: Wire, Out: Wire>(
        &self,
        method: &Signature<In, Out>,
        input: &In,
    ) -> Pending<Result<Out>> {
        self.store.0.full_try.invoke(&self.name, method, input)
    }
}

impl Store {
    /// Runs a step on the cached bucket of this name, and again if its shards say that it is gone.
    pub(super) async fn on_bucket<T, Step: Future<Output = Result<T>>>(
        &self,
        name: &str,
        step: impl Fn(Arc<CachedBucket>) -> Step,
    ) -> Result<T> {
        for _ in 0..TRIES {
            match step(self.cached(name).await?).await {
                Err(error)
                    if error.errno == Errno::ENOENT || Refusal::of(&error) == Some(Refusal::Closed) =>
                {
                    self.0.buckets.lock().remove(name);
                }
                outcome => return outcome,
            }
        }
        Err(Error::new(Errno::EAGAIN, format!("the index of the bucket {name:?} is closed or missing")))
    }

    async fn call_through<In: Wire, Out: Wire>(
        &self,
        pool: &Pool,
        address: &Address,
        method: &Signature<In, Out>,
        input: &In,
    ) -> Result<(Shard, Out)> {
        self.on_bucket(&address.bucket, |bucket| {
            let number = xxh3_64(address.target.key.as_bytes()) % u64::from(bucket.identity.shards.max(1));
            let shard =
                Shard { store: self.clone(), name: shard_name(&bucket.identity, number as u32), bucket };
            let output = pool.invoke(&shard.name, method, input);
            async move { Ok((shard, output.await?)) }
        })
        .await
    }

    pub(crate) async fn call<In: Wire, Out: Wire>(
        &self,
        address: &Address,
        method: &Signature<In, Out>,
        input: &In,
    ) -> Result<(Shard, Out)> {
        self.call_through(&self.0.pool, address, method, input).await
    }

    /// [`Self::call`] for a method that frees space, which a full pool lets through.
    pub(crate) async fn call_to_free<In: Wire, Out: Wire>(
        &self,
        address: &Address,
        method: &Signature<In, Out>,
        input: &In,
    ) -> Result<Out> {
        Ok(self.call_through(&self.0.full_try, address, method, input).await?.1)
    }
}
