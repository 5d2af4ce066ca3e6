//! Holds writes to quotas that span many shards.
//!
//! A write first reserves its growth in its own shard, and then adds up all shards. Of any writes that race, the
//! last to reserve sees all the others, so together they never pass a quota.

use std::time::Duration;

use spirula_client::Result;
use spirula_s3_class::records::{Quota, ShardHeader, Usage};
use spirula_s3_class::{Refusal, index};

use super::{Staged, Store};

/// How often a write drops its reservation and tries again, when other writes' reservations are in its way. Those may
/// be refused as well.
const TRIES: u32 = 6;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum QuotaCheck {
    Fits,
    /// There would be enough but for what other writes have reserved.
    Contested,
    Exceeded,
}

fn check_quota(quota: Quota, shards: &[ShardHeader], growth: Usage) -> QuotaCheck {
    let sum = |count: fn(&ShardHeader) -> Usage| shards.iter().map(count).fold(Usage::default(), Usage::plus);
    let used = sum(|shard| shard.used);
    if !quota.admits(used.plus(growth), growth) {
        QuotaCheck::Exceeded
    } else if quota.admits(used.plus(sum(|shard| shard.reserved)), growth) {
        QuotaCheck::Fits
    } else {
        QuotaCheck::Contested
    }
}

impl Store {
    /// Checks a reservation that has been made against the quotas, and drops it if they have no room for it.
    pub(super) async fn admit(&self, staged: &Staged, growth: Usage) -> Result<()> {
        if growth.is_zero() {
            return Ok(());
        }
        let reserve = |usage| staged.shard.call_for_blobs(&index::RESERVE, &(staged.blob.id, usage));
        for attempt in 0..TRIES {
            if attempt > 0 {
                tokio::time::sleep(Duration::from_millis(fastrand::u64(..20 << attempt))).await;
                reserve(growth).await?;
            }
            let check = self.check_quota(&staged.shard.bucket.name, growth).await?;
            if check == QuotaCheck::Fits {
                return Ok(());
            }
            reserve(Usage::default()).await?;
            if check == QuotaCheck::Exceeded {
                break;
            }
        }
        Err(Refusal::QuotaExceeded.into())
    }

    async fn check_quota(&self, bucket: &str, growth: Usage) -> Result<QuotaCheck> {
        let bucket = self.bucket(bucket).await?;
        let (owner, mut shards) =
            tokio::try_join!(self.user(&bucket.identity.owner), self.headers(&bucket.identity))?;
        let in_bucket = check_quota(bucket.quota, &shards, growth);
        if owner.quota.is_set() {
            for other in self.buckets(Some(&owner.name)).await? {
                if other.identity.id != bucket.identity.id {
                    shards.extend(self.headers(&other.identity).await?);
                }
            }
        }
        Ok(in_bucket.max(check_quota(owner.quota, &shards, growth)))
    }
}
