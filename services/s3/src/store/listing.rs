//! Merges the listings of a bucket's shards into one page.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::try_join_all;
use spirula_client::Result;
use spirula_s3_class::index::{self, MAX_ROWS, Position, Query, Row};

use super::Store;
use super::buckets::CachedBucket;
use super::shard::shard_name;

pub(crate) struct Listing {
    pub owner: String,
    pub rows: Vec<Row>,
    pub truncated: bool,
}

impl Store {
    pub(crate) async fn list(&self, bucket: &str, query: &Query) -> Result<Listing> {
        self.on_bucket(bucket, |bucket| self.merge(bucket, query)).await
    }

    async fn merge(&self, bucket: Arc<CachedBucket>, query: &Query) -> Result<Listing> {
        let (identity, limit) = (&bucket.identity, query.limit as usize);
        // Keys are spread evenly over the shards, so asking each for a little over its share is nearly always enough.
        let share = query.limit / identity.shards.max(1);
        let mut portion = (share + 3 * share.isqrt() + 4).min(query.limit + 1);
        // The shards that may have more for this page, and how far each has been read.
        let mut open: Vec<(u32, Position)> =
            (0..identity.shards).map(|shard| (shard, query.after.clone())).collect();
        let mut rows = BTreeMap::new();
        while !open.is_empty() {
            let pages = try_join_all(open.iter().map(|(shard, after)| {
                let query = Query { after: after.clone(), limit: portion, ..query.clone() };
                self.0.pool.invoke(shard_name(identity, *shard), &index::LIST, &query)
            }));
            let pages = pages.await?;
            for ((shard, _), (page, more)) in std::mem::take(&mut open).into_iter().zip(pages) {
                open.extend(page.last().filter(|_| more).map(|(place, _)| (shard, place.clone())));
                rows.extend(page);
            }
            // One row beyond the page shows that it is truncated.
            while rows.len() > limit + 1 {
                rows.pop_last();
            }
            if rows.len() > limit {
                open.retain(|(_, after)| rows.last_key_value().is_some_and(|(last, _)| after < last));
            }
            portion = (portion * 2).min(MAX_ROWS);
        }
        let truncated = limit > 0 && rows.len() > limit;
        Ok(Listing { owner: identity.owner.clone(), rows: rows.into_iter().take(limit).collect(), truncated })
    }
}
