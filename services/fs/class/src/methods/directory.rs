//! The methods on a directory's entries.

use spirula_cls::{Bytes, Errno, Error, Object, Registry, Wire};

use super::{load, outdated, require_free, save};
use crate::directory::{DROP_EMBEDDED, Entry, EntryChange, HOLD, MAKE, SETTLE, Slot, entry_key};
use crate::errno::ENOTDIR;
use crate::inode::{Inode, Kind};
use crate::journal::{Decision, IntentId};
use crate::{Ino, Time};

pub fn register(registry: &mut Registry) {
    registry
        .writer(MAKE, make)
        .writer(DROP_EMBEDDED, drop_embedded)
        .writer(HOLD, hold)
        .writer(SETTLE, settle);
}

/// The directory, if its entries may change now.
fn changeable(object: &mut Object) -> Result<Inode, Error> {
    let directory = load(object)?;
    if !directory.is_directory() {
        return Err(Error::new(ENOTDIR, "not a directory"));
    }
    if directory.links == 0 {
        return Err(Error::new(Errno::ENOENT, "the directory has been removed"));
    }
    require_free(directory.hold).map(|()| directory)
}

fn slot(object: &mut Object, key: &[u8]) -> Result<Slot, Error> {
    Ok(object.omap_get_as(key)?.unwrap_or_default())
}

fn account(directory: &mut Inode, from: Option<Entry>, to: Option<Entry>, time: Time) {
    let subdirectories = |entry: Option<Entry>| i32::from(entry.is_some_and(|it| it.kind == Kind::Directory));
    directory.size =
        directory.size.saturating_add_signed(i64::from(to.is_some()) - i64::from(from.is_some()));
    directory.subdirectories =
        directory.subdirectories.saturating_add_signed(subdirectories(to) - subdirectories(from));
    (directory.mtime, directory.ctime) = (time, time);
}

fn make(object: &mut Object, children: Vec<(Bytes, Ino, Inode)>) -> Result<Inode, Error> {
    let mut directory = changeable(object)?;
    for (name, ino, inode) in children {
        let key = entry_key(&name)?;
        let before = slot(object, &key)?;
        require_free(before.hold)?;
        if before.entry.is_some() {
            return Err(Error::new(Errno::EEXIST, format!("\"{}\" exists", name.escape_ascii())));
        }
        let entry = Some(Entry { ino, kind: inode.kind });
        account(&mut directory, None, entry, inode.ctime);
        object.omap_set(
            key,
            Slot { entry, embedded: Some(inode.created_in(&directory)), hold: None }.encode(),
        )?;
    }
    save(object, &directory).map(|()| directory)
}

fn drop_embedded(object: &mut Object, entries_to_drop: Vec<(Bytes, Ino)>) -> Result<(), Error> {
    for (name, ino) in entries_to_drop {
        let key = entry_key(&name)?;
        let slot = slot(object, &key)?;
        if slot.embedded.is_some() && slot.entry.is_some_and(|entry| entry.ino == ino) {
            object.omap_set(key, Slot { embedded: None, ..slot }.encode())?;
        }
    }
    Ok(())
}

fn hold(object: &mut Object, (intent, change): (IntentId, EntryChange)) -> Result<(), Error> {
    changeable(object)?;
    let key = entry_key(&change.name)?;
    let slot = slot(object, &key)?;
    require_free(slot.hold)?;
    if slot.entry != change.from {
        return Err(outdated());
    }
    object.omap_set(key, Slot { hold: Some(intent), ..slot }.encode())
}

fn settle(object: &mut Object, (decision, change): (Decision, EntryChange)) -> Result<(), Error> {
    let key = entry_key(&change.name)?;
    let mut slot = slot(object, &key)?;
    if slot.hold.take() != Some(decision.intent) {
        return Ok(());
    }
    if let Some(time) = decision.committed {
        let mut directory = load(object)?;
        account(&mut directory, slot.entry, change.to, time);
        save(object, &directory)?;
        slot = Slot { entry: change.to, ..Slot::default() };
    }
    if slot.entry.is_some() { object.omap_set(key, slot.encode()) } else { object.omap_remove(key) }
}
