//! Creating, finding, changing and deleting buckets. Any gateway can finish what another began.

use std::sync::Arc;
use std::time::Instant;

use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use spirula_client::{Pending, Result};
use spirula_config::options::client::{S3_GC_GRACE, S3_INDEX_SHARDS, S3_INLINE_BYTES};
use spirula_s3_class::catalog::{self, Change, NewBucket};
use spirula_s3_class::records::{Bucket, Identity, ShardHeader, Usage};
use spirula_s3_class::{Refusal, index};

use super::shard::shard_name;
use super::{CATALOG, FAN_OUT, Store, remember, unless_absent};

/// What a gateway caches of a bucket: nothing that can change. Its shards say when it has been deleted.
pub(super) struct CachedBucket {
    pub name: String,
    pub identity: Identity,
    /// When a shard last had no room for a small body.
    pub inline_full: Mutex<Option<Instant>>,
}

/// Makes a request of every shard. The answer of one that has been removed is left out.
async fn on_every_shard<T>(
    identity: &Identity,
    ask: impl Fn(String) -> Pending<Result<T>>,
) -> Result<Vec<T>> {
    let answers = stream::iter(0..identity.shards).map(|number| ask(shard_name(identity, number)));
    let answers: Vec<_> = answers.buffer_unordered(FAN_OUT).map(unless_absent).try_collect().await?;
    Ok(answers.into_iter().flatten().collect())
}

fn unless_deleted<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if Refusal::of(&error) == Some(Refusal::NoSuchBucket) => Ok(None),
        other => unless_absent(other),
    }
}

impl Store {
    /// The buckets of one user, or of all, in order of name.
    pub async fn buckets(&self, owner: Option<&str>) -> Result<Vec<Bucket>> {
        let name = |last: Option<&Bucket>| last.map(|bucket| bucket.name.clone()).unwrap_or_default();
        self.all(&catalog::BUCKETS, |last| (owner.map(str::to_owned), name(last))).await
    }

    /// The bucket as it is now.
    pub async fn bucket(&self, name: &str) -> Result<Bucket> {
        Ok(self.find_bucket(name).await?.ok_or(Refusal::NoSuchBucket)?)
    }

    pub async fn find_bucket(&self, name: &str) -> Result<Option<Bucket>> {
        loop {
            let found = self.0.pool.invoke(CATALOG, &catalog::BUCKET, &name.to_owned()).await;
            let Some(bucket) = unless_deleted(found)? else { return Ok(None) };
            if let Some(bucket) = self.settled(bucket).await? {
                return Ok(Some(bucket));
            }
        }
    }

    /// Copies a bucket's settings to its shards if they may lack them. `None` means that the bucket was closed or
    /// deleted, and must be read again.
    pub(super) async fn settled(&self, bucket: Bucket) -> Result<Option<Bucket>> {
        if bucket.settled {
            return Ok(Some(bucket));
        }
        let (pool, settings) = (&self.0.full_try, bucket.settings);
        let empty =
            on_every_shard(&bucket.identity, |shard| pool.invoke(shard, &index::CONFIGURE, &settings))
                .await?;
        let report =
            ((bucket.name.clone(), bucket.identity.id.clone()), settings.revision, !empty.contains(&false));
        let exists = unless_deleted(pool.invoke(CATALOG, &catalog::SETTLE, &report).await)?.is_some();
        Ok((exists && !settings.closed).then_some(bucket))
    }

    pub(super) async fn cached(&self, name: &str) -> Result<Arc<CachedBucket>> {
        if let Some(cached) = self.0.buckets.lock().get(name) {
            return Ok(cached.clone());
        }
        let Bucket { name, identity, .. } = self.bucket(name).await?;
        let cached = Arc::new(CachedBucket { name, identity, inline_full: Mutex::default() });
        remember(&self.0.buckets, &cached.name, cached.clone());
        Ok(cached)
    }

    pub(crate) async fn create_bucket(
        &self,
        name: &str,
        owner: &str,
        location: &str,
        public: bool,
    ) -> Result<()> {
        let (pool, config) = (&self.0.pool, self.0.pool.cluster().config());
        let identity = Identity {
            id: uuid::Uuid::new_v4().simple().to_string(),
            owner: owner.to_owned(),
            shards: config.get(&S3_INDEX_SHARDS) as u32,
            grace: config.get(&S3_GC_GRACE),
            inline_budget: config.get(&S3_INLINE_BYTES),
        };
        pool.invoke(CATALOG, &catalog::DRAFT, &identity).await?;
        let created =
            on_every_shard(&identity, |shard| pool.invoke(shard, &index::CREATE_SHARD, &identity)).await?;
        if created.len() != identity.shards as usize {
            return Err(Refusal::Expired.into());
        }
        let new = NewBucket { name: name.to_owned(), id: identity.id, location: location.to_owned(), public };
        pool.invoke(CATALOG, &catalog::PUBLISH, &new).await?;
        self.find_bucket(name).await.map(drop)
    }

    /// Changes a bucket. Once this returns, every gateway acts on the change.
    pub async fn change_bucket(&self, bucket: &Bucket, change: Change) -> Result<()> {
        let which = (bucket.name.clone(), bucket.identity.id.clone());
        self.0.full_try.invoke(CATALOG, &catalog::CHANGE, &(which, change)).await?;
        self.find_bucket(&bucket.name).await.map(drop)
    }

    pub(crate) async fn delete_bucket(&self, bucket: &Bucket) -> Result<()> {
        // Only closed shards can prove a bucket empty, but closing interrupts its users. So a bucket that plainly has
        // objects is refused first.
        if !self.headers(&bucket.identity).await?.iter().all(ShardHeader::is_empty) {
            return Err(Refusal::BucketNotEmpty.into());
        }
        self.change_bucket(bucket, Change { close: true, ..Change::default() }).await?;
        match self.find_bucket(&bucket.name).await? {
            Some(still) if still.identity.id == bucket.identity.id => Err(Refusal::BucketNotEmpty.into()),
            _ => Ok(()),
        }
    }

    pub(super) async fn headers(&self, identity: &Identity) -> Result<Vec<ShardHeader>> {
        on_every_shard(identity, |shard| self.0.pool.invoke(shard, &index::HEADER, &())).await
    }

    pub async fn usage(&self, bucket: &Bucket) -> Result<Usage> {
        Ok(self
            .headers(&bucket.identity)
            .await?
            .iter()
            .fold(Usage::default(), |sum, shard| sum.plus(shard.used)))
    }
}
