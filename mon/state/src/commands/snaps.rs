//! Commands that take and remove snapshots, of a whole pool or self-managed.

use serde_json::json;
use spirula_commands::{
    OsdPoolMksnap, OsdPoolRmsnap, OsdPoolSelfmanagedSnapCreate, OsdPoolSelfmanagedSnapRm, PoolRef,
};
use spirula_ops::Error;
use spirula_osdmap::{Pool, Snap, SnapId, SnapMode};

use super::Done;
use super::args::{check_label, find_pool};
use crate::draft::Draft;

/// A pool's snapshots are limited, because every change to the pool sends the list of them to every subscriber.
const MAX_SNAPS: usize = 10_000;

fn require_mode(pool: &Pool, mode: SnapMode) -> Result<(), Error> {
    let name = &pool.name;
    match pool.snaps.mode {
        SnapMode::Pool if mode != SnapMode::Pool => refuse!(
            EINVAL,
            "pool '{name}' uses pool snapshots, and those cannot be mixed with self-managed ones, such as an \
             image's; these can be taken once `spirula rados -p {name} lssnap` lists none"
        ),
        SnapMode::SelfManaged if mode != SnapMode::SelfManaged => refuse!(
            EINVAL,
            "pool '{name}' uses self-managed snapshots, such as an image's, and those cannot be mixed with pool \
             snapshots; keep objects that need pool snapshots in another pool"
        ),
        _ => Ok(()),
    }
}

/// Whether an OSD may still have a map in which the pool takes pool snapshots. It would ignore the snap context of
/// a write, and so overwrite what a self-managed snapshot should keep.
fn recently_had_pool_snaps(draft: &Draft, pool: &Pool) -> bool {
    let mut maps = draft.base.maps().since(pool.created).chain([&draft.map]);
    maps.any(|map| map.pool(pool.id).is_some_and(|pool| pool.snaps.mode == SnapMode::Pool))
}

fn find(pool: &Pool, name: &str) -> Option<SnapId> {
    pool.snaps.live.iter().find(|(_, snap)| snap.name == name).map(|(id, _)| *id)
}

fn create(draft: &mut Draft, pool: &PoolRef, mode: SnapMode, name: &str) -> Result<Done, Error> {
    let (pool, taken) = (find_pool(&draft.map, pool)?, draft.wall);
    // A pool may leave the mode of pool snapshots once it has none. That is safe because ids only rise, so the clones
    // of the removed snapshots belong to no later snapshot, and are trimmed.
    if pool.snaps.mode != SnapMode::Pool || !pool.snaps.live.is_empty() {
        require_mode(&pool, mode)?;
    }
    let fences = mode == SnapMode::SelfManaged && recently_had_pool_snaps(draft, &pool);
    if pool.snaps.live.len() >= MAX_SNAPS {
        refuse!(ERANGE, "a pool has at most {MAX_SNAPS} snapshots; remove one");
    }
    let id = SnapId(pool.snaps.seq.0 + 1);
    let snaps = &mut draft.pool_mut(pool.id).snaps;
    (snaps.mode, snaps.seq) = (mode, id);
    snaps.live.insert(id, Snap { name: name.to_owned(), taken });
    let label = if mode == SnapMode::Pool { name.to_owned() } else { id.to_string() };
    Ok(Done {
        message: format!("created pool {} snap {label}", pool.name),
        fences,
        ..Done::showing(json!({"snapid": id}))
    })
}

pub(super) fn create_self_managed(
    draft: &mut Draft,
    args: &OsdPoolSelfmanagedSnapCreate,
) -> Result<Done, Error> {
    create(draft, &args.pool, SnapMode::SelfManaged, args.label.get()?.as_deref().unwrap_or_default())
}

pub(super) fn create_named(draft: &mut Draft, args: &OsdPoolMksnap) -> Result<Done, Error> {
    let (pool, name) = (find_pool(&draft.map, &args.pool)?, &args.snap);
    check_label("a snapshot", name)?;
    if find(&pool, name).is_some() {
        refuse!(EEXIST, "pool '{}' already has a snapshot '{name}'; choose another name", pool.name);
    }
    let done = create(draft, &args.pool, SnapMode::Pool, name)?;
    let warning = "Warning: `rbd snap create` and other self-managed snapshots are refused in this pool until \
                   all its pool snapshots are removed";
    Ok(Done { message: format!("{}\n{warning}", done.message), ..done })
}

pub(super) fn remove_named(draft: &mut Draft, args: &OsdPoolRmsnap) -> Result<Done, Error> {
    let (pool, name) = (find_pool(&draft.map, &args.pool)?, &args.snap);
    require_mode(&pool, SnapMode::Pool)?;
    let Some(id) = find(&pool, name) else {
        refuse!(ENOENT, "pool '{}' has no snapshot {name:?}", pool.name)
    };
    draft.pool_mut(pool.id).snaps.live.remove(&id);
    Ok(Done::saying(format!("removed pool {} snap {name}", pool.name)))
}

/// Removing a snapshot twice succeeds, so that a program can finish what a crash interrupted.
pub(super) fn remove_self_managed(draft: &mut Draft, args: &OsdPoolSelfmanagedSnapRm) -> Result<Done, Error> {
    let (pool, id) =
        (find_pool(&draft.map, &args.pool)?, SnapId(args.snapid.get()?.within("snapid", 0..=u64::MAX)?));
    require_mode(&pool, SnapMode::SelfManaged)?;
    if id.0 == 0 || id > pool.snaps.seq {
        refuse!(ENOENT, "pool '{}' never had a snapshot {id}", pool.name);
    }
    draft.pool_mut(pool.id).snaps.live.remove(&id);
    Ok(Done::saying(format!("removed pool {} snap {id}", pool.name)))
}
