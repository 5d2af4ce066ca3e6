//! The methods on an inode: its attributes, extents, links, xattrs and locks.

use spirula_cls::{Bytes, Errno, Error, Object, Registry, Wire};

use super::growth::reservation;
use super::{load, outdated, require_free, save};
use crate::directory::{ENTRY_PREFIX, MAX_NAME, Slot};
use crate::errno::{EISDIR, EMLINK, ENOLCK, EXDEV};
use crate::growth::RESERVATION_KEY;
use crate::inode::*;
use crate::journal::{Decision, IntentId};
use crate::locks::{self, Family, LOCKS_KEY, Lock, MAX_LOCKS};
use crate::{MountId, Time, key_number};

/// The most extents that one call shortens. Their indexes must fit the output of a method that writes.
const EXTENTS_IN_A_CUT: u32 = 256;

pub fn register(registry: &mut Registry) {
    registry
        .writer(CREATE_OBJECT, ensure_object)
        .writer(SET_ATTRIBUTES, set_attributes)
        .writer(CHANGE_XATTR, change_xattr);
    registry.writer(ANNOUNCE, announce).writer(APPEND, append).writer(CUT, cut);
    registry.writer(HOLD, hold).writer(SETTLE, settle).writer(locks::SET, set_lock);
}

fn ensure_object(object: &mut Object, inode: Inode) -> Result<(), Error> {
    if object.exists()? { Ok(()) } else { save(object, &inode) }
}

pub fn require_writable(inode: &Inode) -> Result<(), Error> {
    match inode.kind {
        Kind::File => require_free(inode.hold),
        Kind::Directory => Err(Error::new(EISDIR, "a directory has no data")),
        _ => Err(Error::new(Errno::EINVAL, "only a regular file has data")),
    }
}

fn set_attributes(object: &mut Object, (wanted, time): (Attributes, Time)) -> Result<Inode, Error> {
    let mut inode = load(object)?;
    if let Some(size) = wanted.size {
        require_writable(&inode)?;
        checked_end(size, 0)?;
        if (size < inode.size && inode.size > OBJECT_SIZE) || reservation(object)?.is_some() {
            return Err(Error::new(EXDEV, "the file has several objects to cut"));
        }
        resize(object, &mut inode, size)?;
        inode.mtime = time;
    }
    if wanted.drop_privileges {
        inode.mode = inode.unprivileged_mode();
    }
    inode.mode = wanted.mode.unwrap_or(inode.mode) & 0o7777;
    inode.uid = wanted.uid.unwrap_or(inode.uid);
    inode.gid = wanted.gid.unwrap_or(inode.gid);
    inode.atime = wanted.atime.unwrap_or(inode.atime);
    inode.mtime = wanted.mtime.unwrap_or(inode.mtime);
    inode.ctime = time;
    save(object, &inode).map(|()| inode)
}

/// Sets the size, and cuts the data that is in this object.
fn resize(object: &mut Object, inode: &mut Inode, size: u64) -> Result<(), Error> {
    if size < inode.size.min(OBJECT_SIZE) {
        object.zero(size, OBJECT_SIZE - size)?;
        change_extent(object, inode, 0, |length| length.min(size))?;
    }
    inode.size = size;
    Ok(())
}

fn change_extent(
    object: &mut Object,
    inode: &mut Inode,
    index: u64,
    change: impl FnOnce(u64) -> u64,
) -> Result<(), Error> {
    let before: u64 = object.omap_get_as(extent_key(index))?.unwrap_or(0);
    let after = change(before);
    inode.stored = inode.stored.saturating_sub(before).saturating_add(after);
    if after == before { Ok(()) } else { object.omap_set(extent_key(index), after.encode()) }
}

/// Extends the extents of the objects that a write touches, and returns the write's end.
pub fn record_extents(
    object: &mut Object,
    inode: &mut Inode,
    offset: u64,
    length: u64,
) -> Result<u64, Error> {
    if !(1..=OBJECT_SIZE).contains(&length) {
        return Err(Error::new(Errno::EINVAL, "a write has from 1 byte to 4 MiB"));
    }
    let end = checked_end(offset, length)?;
    for index in offset / OBJECT_SIZE..end.div_ceil(OBJECT_SIZE) {
        change_extent(object, inode, index, |length| length.max(bytes_in_object(end, index)))?;
    }
    Ok(end)
}

fn announce(object: &mut Object, write: Write) -> Result<u64, Error> {
    let mut inode = load(object)?;
    require_writable(&inode)?;
    let offset = match write.offset {
        Some(offset) => offset,
        // A mount of release 1 cannot end a dead mount's reservation, so it must not be made to wait for one.
        None => reservation(object)?.map_or(inode.size, |reserved| reserved.end.max(inode.size)),
    };
    let end = record_extents(object, &mut inode, offset, write.length)?;
    (inode.size, inode.mtime, inode.ctime) = (inode.size.max(end), write.time, write.time);
    save(object, &inode).map(|()| offset)
}

fn append(object: &mut Object, (data, time): (Bytes, Time)) -> Result<Option<u64>, Error> {
    let length = data.len() as u64;
    if load(object)?.size.saturating_add(length) > OBJECT_SIZE || reservation(object)?.is_some() {
        return Ok(None);
    }
    let offset = announce(object, Write { offset: None, length, time })?;
    object.write(offset, data).map(|()| Some(offset))
}

fn cut(object: &mut Object, (intent, size, from): (IntentId, u64, u64)) -> Result<Vec<u64>, Error> {
    let mut inode = load(object)?;
    if inode.hold != Some(intent) {
        return Ok(Vec::new());
    }
    resize(object, &mut inode, size)?;
    object.omap_remove(RESERVATION_KEY)?;
    let page = object.omap_page(extent_key(from.saturating_sub(1)), EXTENT_PREFIX, EXTENTS_IN_A_CUT)?;
    let indexes: Vec<u64> = page.entries.iter().filter_map(|(key, _)| key_number(key)).collect();
    for &index in &indexes {
        change_extent(object, &mut inode, index, |length| length.min(bytes_in_object(size, index)))?;
    }
    save(object, &inode).map(|()| indexes)
}

fn hold(object: &mut Object, (intent, change): (IntentId, InodeChange)) -> Result<(), Error> {
    let mut inode = load(object)?;
    require_free(inode.hold)?;
    if let Some(size) = change.size {
        require_writable(&inode)?;
        checked_end(size, 0)?;
    } else if inode.links == 0 {
        return Err(outdated());
    }
    if change.links > 0 && inode.links >= MAX_LINKS {
        return Err(Error::new(EMLINK, format!("a file has at most {MAX_LINKS} links")));
    }
    if change.links < 0
        && inode.is_directory()
        && let Some((_, first)) = object.omap_page("", ENTRY_PREFIX, 1)?.entries.pop()
    {
        require_free(Slot::decode(first)?.hold.filter(|holder| *holder != intent))?;
        return Err(Error::new(Errno::ENOTEMPTY, "the directory is not empty"));
    }
    inode.hold = Some(intent);
    save(object, &inode)
}

fn settle(object: &mut Object, (decision, change): (Decision, InodeChange)) -> Result<bool, Error> {
    let mut inode = load(object)?;
    if inode.hold.take() == Some(decision.intent) {
        if let Some(time) = decision.committed {
            inode.links = inode.links.saturating_add_signed(change.links);
            inode.parent = change.parent.unwrap_or(inode.parent);
            inode.mtime = change.size.map_or(inode.mtime, |_| time);
            inode.ctime = time;
        }
        save(object, &inode)?;
    }
    Ok(inode.links == 0)
}

fn change_xattr(object: &mut Object, change: XattrChange) -> Result<(), Error> {
    let (mut inode, key) = (load(object)?, xattr_key(&change.name));
    let exists = object.omap_get(&key)?.is_some();
    let refusal = match &change.value {
        _ if change.name.len() > MAX_NAME => Some((Errno::ERANGE, "the xattr's name is too long")),
        _ if exists && change.exists == Some(false) => Some((Errno::EEXIST, "the xattr exists")),
        _ if !exists && change.exists == Some(true) => Some((Errno::ENODATA, "there is no such xattr")),
        Some(value) if value.len() > MAX_XATTR_VALUE => Some((Errno::E2BIG, "the xattr's value is too long")),
        Some(_) if !exists && inode.xattrs >= MAX_XATTRS => {
            Some((Errno::ENOSPC, "there are too many xattrs"))
        }
        _ => None,
    };
    if let Some((errno, message)) = refusal {
        return Err(Error::new(errno, message));
    }
    inode.xattrs = inode.xattrs.saturating_add_signed(i32::from(change.value.is_some()) - i32::from(exists));
    inode.ctime = change.time;
    match change.value {
        Some(value) => object.omap_set(key, value)?,
        None => object.omap_remove(key)?,
    }
    save(object, &inode)
}

fn set_lock(object: &mut Object, (wanted, ended): (Lock, Vec<MountId>)) -> Result<bool, Error> {
    let before: Vec<Lock> = object.omap_get_as(LOCKS_KEY)?.unwrap_or_default();
    // Converting an `flock` gives up the old lock even if the new one must wait. Otherwise two owners that both convert
    // theirs would wait for ever.
    let converted = |lock: &Lock| wanted.family == Family::Flock && lock.has_owner_of(&wanted);
    let mut held = before.clone();
    held.retain(|lock| !ended.contains(&lock.mount) && !converted(lock));
    let granted = !held.iter().any(|lock| lock.blocks(&wanted));
    if granted {
        held = wanted.replace_in(held);
    }
    if held.len() > MAX_LOCKS {
        return Err(Error::new(ENOLCK, format!("a file has at most {MAX_LOCKS} locked ranges")));
    }
    if held != before {
        object.omap_set(LOCKS_KEY, held.encode())?;
    }
    Ok(granted)
}
