//! Frees the blobs and the indexes that nothing refers to. Any number of collectors can run at once.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use spirula_client::{Error, Result};
use spirula_config::options::client::S3_GC_GRACE;
use spirula_s3_class::records::{Blob, Identity, LooseIndex, PIECE};
use spirula_s3_class::{catalog, index};

use super::shard::shard_name;
use super::{CATALOG, FAN_OUT, Store, piece_name, unless_absent};

/// The pause between buckets, so that a gateway with thousands of them spends little on collection.
const PAUSE: Duration = Duration::from_millis(50);

#[derive(Debug, Default)]
pub struct Collected {
    pub blobs: u64,
    pub bytes: u64,
    /// The indexes of deleted buckets that were removed.
    pub indexes: u64,
}

impl Store {
    pub(crate) async fn collect_for_ever(self) {
        let mut is_counted = false;
        loop {
            // This is retried until it succeeds, since it fails while the pool is full, or has an OSD of release 1.
            is_counted = is_counted || self.count_inline_bodies().await.is_ok();
            let period = self.0.pool.cluster().config().get(&S3_GC_GRACE) / 4;
            tokio::time::sleep(period.mul_f64(0.5 + fastrand::f64())).await;
            if let Err(error) = self.sweep(PAUSE).await {
                tracing::warn!("cannot collect unused data, and will try again: {error}");
            }
        }
    }

    /// Brings the small bodies that the first release stored into the pool's usage, also in shards that get no write.
    async fn count_inline_bodies(&self) -> Result<()> {
        for bucket in self.buckets(None).await? {
            for number in 0..bucket.identity.shards {
                let shard = shard_name(&bucket.identity, number);
                unless_absent(self.0.pool.invoke(shard, &index::COUNT_INLINE, &()).await)?;
            }
            tokio::time::sleep(PAUSE).await;
        }
        Ok(())
    }

    /// Frees all that is due.
    pub async fn collect(&self) -> Result<Collected> {
        self.sweep(Duration::ZERO).await
    }

    /// Collects in every bucket. An error in one does not stop the others, and is returned at the end.
    async fn sweep(&self, pause: Duration) -> Result<Collected> {
        let (mut collected, mut outcome) = (Collected::default(), Ok(()));
        for bucket in self.buckets(None).await? {
            let name = bucket.name.clone();
            let swept = self.sweep_index(&bucket.identity, &mut collected).await;
            let swept = swept.and(self.settled(bucket).await.map(drop));
            let named = |error: Error| Error::new(error.errno, format!("bucket {name:?}: {}", error.message));
            outcome = outcome.and(swept.map_err(named));
            tokio::time::sleep(pause).await;
        }
        let id = |last: Option<&LooseIndex>| last.map(|loose| loose.identity.id.clone()).unwrap_or_default();
        for loose in self.all(&catalog::LOOSE_INDEXES, id).await? {
            outcome = outcome.and(self.remove_index(&loose.identity, &mut collected).await);
        }
        outcome.map(|()| collected)
    }

    async fn sweep_index(&self, identity: &Identity, collected: &mut Collected) -> Result<()> {
        for number in 0..identity.shards {
            unless_absent(self.sweep_shard(&shard_name(identity, number), collected).await)?;
        }
        Ok(())
    }

    async fn sweep_shard(&self, shard: &str, collected: &mut Collected) -> Result<()> {
        let (pool, mut after) = (&self.0.full_try, None);
        loop {
            let (due, next) = pool.invoke(shard, &index::DUE, &after).await?;
            if !due.is_empty() {
                let blobs = pool.invoke(shard, &index::CONDEMN, &due).await?;
                self.remove_pieces(&blobs).await?;
                pool.invoke(shard, &index::FORGET, &blobs.iter().map(|blob| blob.id).collect()).await?;
                collected.blobs += blobs.len() as u64;
                collected.bytes += blobs.iter().map(|blob| blob.size).sum::<u64>();
            }
            after = next;
            if after.is_none() {
                return Ok(());
            }
        }
    }

    pub(super) async fn remove_pieces(&self, blobs: &[Blob]) -> Result<()> {
        for blobs in blobs.chunks(FAN_OUT) {
            let pieces = |blob: &Blob| {
                (0..blob.size.div_ceil(PIECE)).map(|index| piece_name(blob.id, index)).collect()
            };
            let names: Vec<String> = blobs.iter().flat_map::<Vec<_>, _>(pieces).collect();
            let removals =
                stream::iter(names).map(|name| self.0.full_try.remove(name)).buffer_unordered(FAN_OUT);
            removals.map(|removed| unless_absent(removed).map(drop)).try_collect::<()>().await?;
        }
        Ok(())
    }

    async fn remove_index(&self, identity: &Identity, collected: &mut Collected) -> Result<()> {
        let pool = &self.0.full_try;
        if !pool.invoke(CATALOG, &catalog::CONDEMN_INDEX, &identity.id).await? {
            return Ok(());
        }
        self.sweep_index(identity, collected).await?;
        let mut gone = true;
        for number in 0..identity.shards {
            let removed = pool.invoke(shard_name(identity, number), &index::REMOVE_SHARD, &()).await;
            gone &= unless_absent(removed)?.unwrap_or(true);
        }
        if gone {
            pool.invoke(CATALOG, &catalog::FORGET_INDEX, &identity.id).await?;
            collected.indexes += 1;
        }
        Ok(())
    }
}
