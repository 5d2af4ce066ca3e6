//! An image's snapshots, and the clones of each.

use spirula_cls::{Errno, Error, Object, Registry, Wire};
use spirula_osdmap::SnapId;

use super::image;
use crate::check_name;
use crate::header::{self, Child, Grant, ImageMetadata, MAX_CHILDREN, SnapState, Snapshot, Task};

const SNAPSHOTS: &str = "snapshot_";
const CHILD_COUNT: &str = "children";

pub(super) fn register(registry: &mut Registry) {
    registry
        .writer(header::SNAP_ADD, add)
        .writer(header::SNAP_SET_STATE, set_state)
        .writer(header::SNAP_RENAME, |object, (snap, name)| {
            image::load_header(object)?.check_free_name(&name)?;
            let snapshot = live(object, snap)?;
            save(object, &Snapshot { name, ..snapshot })
        })
        .writer(header::SNAP_FORGET, forget)
        .reader(header::ASSERT_SNAP, |object, snap| live(object, snap).map(drop))
        .writer(header::CHILD_ADD, |object, child| {
            live(object, child.snap)?;
            set_child(object, &child, true)
        })
        .writer(header::CHILD_REMOVE, |object, child| set_child(object, &child, false))
        .reader(header::CHILDREN, |object, snap| super::records(object, &children_of(snap)));
}

fn key(snap: SnapId) -> String {
    format!("{SNAPSHOTS}{:016x}", snap.0)
}

fn children_of(snap: SnapId) -> String {
    format!("child_{:016x}_", snap.0)
}

pub(super) fn all(object: &mut Object) -> Result<Vec<Snapshot>, Error> {
    super::records(object, SNAPSHOTS)
}

fn load(object: &mut Object, snap: SnapId) -> Result<Snapshot, Error> {
    object.omap_get_as(key(snap))?.ok_or_else(|| Error::new(Errno::ENOENT, "the snapshot has been removed"))
}

pub(super) fn live(object: &mut Object, snap: SnapId) -> Result<Snapshot, Error> {
    let snapshot = load(object, snap)?;
    if snapshot.state == SnapState::Removing {
        return Err(Error::new(Errno::ENOENT, format!("the snapshot {:?} is being removed", snapshot.name)));
    }
    Ok(snapshot)
}

fn save(object: &mut Object, snapshot: &Snapshot) -> Result<(), Error> {
    object.omap_set(key(snapshot.id), snapshot.encode())
}

fn add(object: &mut Object, (grant, id, name): (Grant, SnapId, String)) -> Result<(), Error> {
    let meta = image::load_idle(object, grant)?;
    image::load_header(object)?.check_room_for_snapshot(&name)?;
    if id <= meta.snap_seq {
        return Err(Error::new(Errno::EINVAL, "the snapshot's id is not newer than the last one's"));
    }
    let (size, overlap) = (meta.size, meta.overlap);
    save(object, &Snapshot { id, name, size, overlap, taken: object.now(), state: SnapState::Plain })?;
    image::save(object, ImageMetadata { snap_seq: id, ..meta })
}

fn set_state(object: &mut Object, (snap, state): (SnapId, SnapState)) -> Result<(), Error> {
    let snapshot = if state == SnapState::Removing { load(object, snap) } else { live(object, snap) }?;
    let meta = image::load(object)?;
    let has_children = !object.omap_page("", children_of(snap), 1)?.entries.is_empty();
    let (errno, why) = match (snapshot.state, state) {
        (SnapState::Protected, SnapState::Protected) => (Errno::EBUSY, "is already protected"),
        (SnapState::Plain, SnapState::Plain) => (Errno::EINVAL, "is not protected"),
        (_, SnapState::Plain | SnapState::Removing) if has_children => {
            (Errno::EBUSY, "has clones; flatten or remove those that `rbd children` lists")
        }
        (SnapState::Protected, SnapState::Removing) => {
            (Errno::EBUSY, "is protected; run `rbd snap unprotect` first")
        }
        (_, SnapState::Removing) if meta.task == Task::Rollback && meta.rollback_to == snap => {
            (Errno::EBUSY, "is needed by a rollback that has not finished; run `rbd snap rollback` again")
        }
        _ => return save(object, &Snapshot { state, ..snapshot }),
    };
    Err(Error::new(errno, format!("the snapshot {:?} {why}", snapshot.name)))
}

fn forget(object: &mut Object, snap: SnapId) -> Result<(), Error> {
    if load(object, snap)?.state != SnapState::Removing {
        return Err(Error::new(Errno::EINVAL, "the snapshot is not being removed"));
    }
    object.omap_remove(key(snap))
}

fn set_child(object: &mut Object, child: &Child, present: bool) -> Result<(), Error> {
    check_name(&child.id)?;
    let key = format!("{}{:08x}_{}", children_of(child.snap), child.pool.0, child.id);
    if object.omap_get(&key)?.is_some() == present {
        return Ok(());
    }
    let count: u64 = object.omap_get_as(CHILD_COUNT)?.unwrap_or(0);
    if !present {
        object.omap_set(CHILD_COUNT, count.saturating_sub(1).encode())?;
        return object.omap_remove(key);
    }
    if count >= MAX_CHILDREN as u64 {
        return Err(Error::new(
            Errno::EDQUOT,
            format!("an image can have {MAX_CHILDREN} clones; flatten some"),
        ));
    }
    object.omap_set(CHILD_COUNT, (count + 1).encode())?;
    object.omap_set(key, child.encode())
}
