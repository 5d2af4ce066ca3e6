//! Frees the inodes that have no links, once every mount has reported that it has closed them.
//!
//! An inode with no links cannot be opened anew, so such a report stays true.

use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use spirula_client::Op;
use spirula_fs_class::inode::{EXTENT_PREFIX, object_name};
use spirula_fs_class::{journal, key_number};

use crate::objects::{Objects, present};
use crate::{Ino, Result};

const INODES_AT_A_TIME: usize = 8;
const OBJECTS_AT_A_TIME: usize = 8;

pub(crate) async fn purge(objects: &Objects, in_use: impl Fn(Ino) -> bool) -> Result<()> {
    let mut after = Ino(0);
    loop {
        let orphans = objects.journal(journal::ORPHANS, &after).await?;
        let Some(last) = orphans.last() else { return Ok(()) };
        after = last.ino;
        let (mut closed, mut free) = (Vec::new(), Vec::new());
        for orphan in orphans.into_iter().filter(|orphan| !(orphan.awaits_caller && in_use(orphan.ino))) {
            if !orphan.awaits_others {
                free.push(orphan.ino);
            } else if orphan.awaits_caller {
                closed.push(orphan.ino);
            }
        }
        let removals = stream::iter(free.clone()).map(|ino| remove(objects.clone(), ino));
        removals.buffer_unordered(INODES_AT_A_TIME).try_collect::<()>().await?;
        if !(closed.is_empty() && free.is_empty()) {
            objects.journal(journal::RELEASE_ORPHANS, &(closed, free)).await?;
        }
    }
}

/// The inode's own object goes last, because it lists the others.
async fn remove(objects: Objects, ino: Ino) -> Result<()> {
    let own = object_name(ino, 0);
    let extents = present(objects.entries(&own, EXTENT_PREFIX).await)?.unwrap_or_default();
    let indexes: Vec<u64> =
        extents.iter().filter_map(|(key, _)| key_number(key)).filter(|it| *it > 0).collect();
    for batch in indexes.chunks(OBJECTS_AT_A_TIME) {
        let removals: Vec<_> =
            batch.iter().map(|at| objects.take(&object_name(ino, *at), Op::Remove)).collect();
        try_join_all(removals).await?;
    }
    objects.take(&own, Op::Remove).await
}
