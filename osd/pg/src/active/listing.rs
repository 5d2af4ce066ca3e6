//! Pages of a PG's objects, as its log has them: those that the primary misses count too.

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;
use spirula_ops::Output;
use spirula_ops::limits::MAX_PAGE_ENTRIES;
use spirula_osdmap::ObjectId;
use spirula_store::StoreError;

use crate::meta::{Meta, Standing};
use crate::shard::StoredShard;

pub(crate) struct Window {
    /// The record is absent where the primary misses the object.
    pub objects: BTreeMap<ObjectId, (Standing, Option<Meta>)>,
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
        records.map(|(object, meta)| (object, (meta.standing(), Some(meta)))).collect();
    let missing = shard.missing.range((after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
    objects.extend(missing.take(limit + 1).map(|(object, need)| (object.clone(), (*need, None))));
    let beyond = objects.keys().nth(limit).cloned();
    let end = beyond.and_then(|beyond| {
        objects.split_off(&beyond);
        objects.keys().next_back().cloned()
    });
    Ok(Window { objects, end })
}

pub(crate) fn page(
    shard: &StoredShard,
    namespace: Option<Bytes>,
    after: Option<ObjectId>,
    limit: u32,
) -> Result<Output, StoreError> {
    let Window { objects, end } = window(shard, after.as_ref(), MAX_PAGE_ENTRIES.min(limit as usize))?;
    let existing =
        objects.into_iter().filter(|(_, (standing, _))| standing.usage.objects > 0).map(|(object, _)| object);
    let objects = existing
        .filter(|object| namespace.as_ref().is_none_or(|wanted| object.namespace() == wanted))
        .collect();
    Ok(Output::Objects { objects, next: end })
}
