//! The methods that reserve and publish a file's growth.

use spirula_cls::{Errno, Error, Object, Registry, Wire};

use super::inode::{record_extents, require_writable};
use super::{load, outdated, require_free, save};
use crate::Time;
use crate::growth::*;
use crate::inode::Write;
use crate::journal::IntentId;

pub fn register(registry: &mut Registry) {
    registry.writer(RESERVE, reserve).writer(PUBLISH, publish).reader(EXPECT, expect);
}

pub fn reservation(object: &mut Object) -> Result<Option<Reservation>, Error> {
    object.omap_get_as(RESERVATION_KEY)
}

fn reserve(object: &mut Object, (id, writes): (IntentId, Vec<Write>)) -> Result<Placement, Error> {
    let mut inode = load(object)?;
    require_writable(&inode)?;
    let Some(first) = writes.first().filter(|_| writes.len() <= MAX_WRITES) else {
        return Err(Error::new(Errno::EINVAL, format!("a reservation has from 1 to {MAX_WRITES} writes")));
    };
    let (size, mut end) = (inode.size, 0);
    for write in &writes {
        end = end.max(record_extents(object, &mut inode, write.offset.unwrap_or(size), write.length)?);
    }
    let reserved = end > size;
    if reserved {
        require_free(reservation(object)?.map(|other| other.id))?;
        object.omap_set(RESERVATION_KEY, Reservation { id, end }.encode())?;
    } else {
        (inode.mtime, inode.ctime) = (first.time, first.time);
    }
    save(object, &inode).map(|()| Placement { offset: first.offset.unwrap_or(size), reserved })
}

fn publish(object: &mut Object, (id, time): (IntentId, Time)) -> Result<(), Error> {
    let mut inode = load(object)?;
    require_writable(&inode)?;
    let Some(Reservation { end, .. }) = reservation(object)?.filter(|held| held.id == id) else {
        return Err(Error::new(Errno::ECANCELED, "the file was cut while it was written"));
    };
    (inode.size, inode.mtime, inode.ctime) = (inode.size.max(end), time, time);
    object.omap_remove(RESERVATION_KEY)?;
    save(object, &inode)
}

fn expect(object: &mut Object, (id, size): (Option<IntentId>, Option<u64>)) -> Result<(), Error> {
    let stored = load(object)?.size;
    let holds = reservation(object)?.map(|held| held.id) == id && size.is_none_or(|size| size == stored);
    if holds { Ok(()) } else { Err(outdated()) }
}
