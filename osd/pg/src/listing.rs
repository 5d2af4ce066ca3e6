//! Pages of a shard's objects, for clients, scrubs and backfills. They include the objects that the shard misses.

use std::collections::BTreeMap;
use std::ops::Bound;

use spirula_osdmap::ObjectId;
use spirula_store::StoreError;

use crate::env::Env;
use crate::message::ListPage;
use crate::object_info::{ObjectInfo, ObjectSummary};
use crate::shard::StoredShard;

pub(crate) struct Window {
    /// The record is absent where the shard misses the object.
    pub objects: BTreeMap<ObjectId, (ObjectSummary, Option<ObjectInfo>)>,
    /// The last object that the window covers, unless it reaches the end of the PG.
    pub end: Option<ObjectId>,
}

pub(crate) fn window(
    shard: &StoredShard,
    after: Option<&ObjectId>,
    limit: usize,
) -> Result<Window, StoreError> {
    let limit = limit.max(1);
    let records = shard.disk.records_after(after, limit + 1)?.into_iter();
    let mut objects: BTreeMap<_, _> =
        records.map(|(object, object_info)| (object, (object_info.summary(), Some(object_info)))).collect();
    let missing = shard.missing.range((after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
    objects.extend(missing.take(limit + 1).map(|(object, need)| (object.clone(), (*need, None))));
    let beyond = objects.keys().nth(limit).cloned();
    let end = beyond.and_then(|beyond| {
        objects.split_off(&beyond);
        objects.keys().next_back().cloned()
    });
    Ok(Window { objects, end })
}

/// A window without its records, to send to the primary or a client. `None` if the store cannot list.
pub(crate) fn list_page(
    env: &mut Env,
    shard: &StoredShard,
    after: Option<&ObjectId>,
    limit: usize,
) -> Option<ListPage> {
    let listed = window(shard, after, limit).inspect_err(|error| {
        env.count("list_error");
        tracing::warn!(shard = %shard.id(), %error, "cannot list a shard");
    });
    let Window { objects, end } = listed.ok()?;
    let objects = objects.into_iter().map(|(object, (summary, _))| (object, summary.usage.objects > 0));
    Some(ListPage { objects: objects.collect(), end })
}
