//! The methods on the journal.

use std::time::Duration;

use spirula_cls::{Errno, Error, Object, Registry, Wire};

use super::require_free;
use crate::errno::EUSERS;
use crate::journal::*;
use crate::{FORMAT, Ino, MountId, key_number, numbered_key};

const HEAD_KEY: &str = "head";
const MOUNT_PREFIX: &str = "m";
const ORPHANS_IN_A_PAGE: u32 = 256;
const MAX_PLACE: usize = 512;

pub fn register(registry: &mut Registry) {
    registry.writer(CREATE, create).writer(CONDEMN, condemn).reader(STATUS, status);
    registry.writer(JOIN, join).writer(RENEW, renew).writer(LEAVE, leave).writer(ADOPT, adopt);
    registry.writer(ALLOCATE, allocate).writer(BEGIN, begin).writer(DECIDE, decide).writer(FINISH, finish);
    registry.reader(ORPHANS, orphans).writer(RELEASE_ORPHANS, release_orphans);
}

fn mount_key(mount: MountId) -> String {
    numbered_key(MOUNT_PREFIX, mount.0)
}

fn intent_key(intent: IntentId) -> String {
    numbered_key(&numbered_key(INTENT_PREFIX, intent.author.0), intent.serial)
}

/// The key of an orphan, whose value lists the mounts that may have the inode open.
fn orphan_key(ino: Ino) -> String {
    numbered_key(ORPHAN_PREFIX, ino.0)
}

fn all<T: Wire>(object: &mut Object, prefix: &str) -> Result<Vec<T>, Error> {
    object.omap_entries(prefix)?.into_iter().map(|(_, value)| T::decode(value)).collect()
}

fn mount_ids(object: &mut Object) -> Result<Vec<MountId>, Error> {
    Ok(all::<Mount>(object, MOUNT_PREFIX)?.iter().map(|mount| mount.id).collect())
}

fn require_format(stored: u32, known: u32) -> Result<(), Error> {
    if stored == known {
        return Ok(());
    }
    let message = format!("the file system has format {stored}, not {known}; use a release that knows it");
    Err(Error::new(Errno::EOPNOTSUPP, message))
}

fn head(object: &mut Object) -> Result<Head, Error> {
    let head: Option<Head> = object.omap_get_as(HEAD_KEY)?;
    let head = head.ok_or_else(|| Error::new(Errno::EIO, "the journal has no head"))?;
    require_format(head.format, FORMAT).map(|()| head)
}

fn caller(object: &mut Object) -> Result<Mount, Error> {
    let id = MountId(object.client().0);
    let evicted = || Error::new(Errno::EBLOCKLISTED, format!("{id} is no longer a mount; mount again"));
    object.omap_get_as(mount_key(id))?.ok_or_else(evicted)
}

fn create(object: &mut Object, (): ()) -> Result<(), Error> {
    object.create(true)?;
    let head =
        Head { format: FORMAT, next_ino: Ino(Ino::ROOT.0 + 1), joins: 0, mover: None, condemned: false };
    object.omap_set(HEAD_KEY, head.encode())
}

fn status(object: &mut Object, (): ()) -> Result<Status, Error> {
    Ok(Status { head: head(object)?, mounts: all(object, MOUNT_PREFIX)?, now: object.now() })
}

fn condemn(object: &mut Object, (): ()) -> Result<Vec<MountId>, Error> {
    let status = status(object, ())?;
    if let Some(Mount { id, place, timeout, .. }) = status.mounts.iter().find(|it| !status.is_overdue(it)) {
        let cure = format!("unmount it, or wait {} s if it has died", timeout.as_secs());
        return Err(Error::new(Errno::EBUSY, format!("{id} has it mounted at {place:?}; {cure}")));
    }
    object.omap_set(HEAD_KEY, Head { condemned: true, ..status.head }.encode())?;
    mount_ids(object)
}

fn join(
    object: &mut Object,
    (format, place, timeout): (u32, String, Duration),
) -> Result<(Head, bool), Error> {
    let (mut head, mounts, id) = (head(object)?, mount_ids(object)?, MountId(object.client().0));
    require_format(head.format, format)?;
    if head.condemned {
        return Err(Error::new(Errno::ENOENT, "the file system is being removed"));
    }
    if mounts.contains(&id) {
        return Err(Error::new(Errno::EEXIST, format!("{id} has it mounted; connect again for each mount")));
    }
    if mounts.len() >= MAX_MOUNTS {
        return Err(Error::new(
            EUSERS,
            format!("it has {MAX_MOUNTS} mounts, which is the limit; unmount one"),
        ));
    }
    head.joins = head.joins.wrapping_add(1);
    object.omap_set(HEAD_KEY, head.encode())?;
    let mount = Mount { id, place: place.chars().take(MAX_PLACE).collect(), timeout, renewed: object.now() };
    object.omap_set(mount_key(id), mount.encode()).map(|()| (head, !mounts.is_empty()))
}

fn renew(object: &mut Object, (): ()) -> Result<(), Error> {
    let mount = Mount { renewed: object.now(), ..caller(object)? };
    object.omap_set(mount_key(mount.id), mount.encode())
}

fn leave(object: &mut Object, (): ()) -> Result<(), Error> {
    let me = caller(object)?.id;
    let intents: Vec<Intent> = all(object, INTENT_PREFIX)?;
    require_free(intents.iter().find(|intent| intent.owner == me).map(|intent| intent.id))?;
    object.omap_remove(mount_key(me))
}

fn adopt(object: &mut Object, fenced: MountId) -> Result<(), Error> {
    let owner = caller(object)?.id;
    for intent in all::<Intent>(object, INTENT_PREFIX)?.into_iter().filter(|intent| intent.owner == fenced) {
        object.omap_set(intent_key(intent.id), Intent { owner, ..intent }.encode())?;
    }
    object.omap_remove(mount_key(fenced))
}

fn allocate(object: &mut Object, count: u32) -> Result<Ino, Error> {
    caller(object)?;
    let head = head(object)?;
    let first = head.next_ino;
    let next = first.0.checked_add(count.into());
    let next_ino = Ino(next.ok_or_else(|| Error::new(Errno::ENOSPC, "no inode numbers are left"))?);
    object.omap_set(HEAD_KEY, Head { next_ino, ..head }.encode()).map(|()| first)
}

fn begin(object: &mut Object, intent: Intent) -> Result<(), Error> {
    let owner = caller(object)?.id;
    if intent.moves_directory() {
        let head = head(object)?;
        require_free(head.mover)?;
        object.omap_set(HEAD_KEY, Head { mover: Some(intent.id), ..head }.encode())?;
    }
    object.omap_set(intent_key(intent.id), Intent { owner, ..intent }.encode())
}

fn owned(object: &mut Object, id: IntentId) -> Result<Option<Intent>, Error> {
    let me = caller(object)?.id;
    Ok(object.omap_get_as::<Intent>(intent_key(id))?.filter(|intent| intent.owner == me))
}

fn decide(object: &mut Object, (id, stage): (IntentId, Stage)) -> Result<Option<Stage>, Error> {
    let Some(mut intent) = owned(object, id)? else { return Ok(None) };
    if intent.stage == Stage::Begun {
        intent.stage = stage;
        object.omap_set(intent_key(id), intent.encode())?;
    }
    Ok(Some(intent.stage))
}

fn finish(object: &mut Object, (id, orphans): (IntentId, Vec<Ino>)) -> Result<(), Error> {
    let Some(intent) = owned(object, id)? else { return Ok(()) };
    if intent.moves_directory() {
        let head = Head { mover: None, ..head(object)? };
        object.omap_set(HEAD_KEY, head.encode())?;
    }
    for ino in orphans {
        let awaited = mount_ids(object)?;
        object.omap_set(orphan_key(ino), awaited.encode())?;
    }
    object.omap_remove(intent_key(id))
}

fn orphans(object: &mut Object, after: Ino) -> Result<Vec<Orphan>, Error> {
    let (me, mounts) = (caller(object)?.id, mount_ids(object)?);
    let mut orphans = Vec::new();
    for (key, value) in object.omap_page(orphan_key(after), ORPHAN_PREFIX, ORPHANS_IN_A_PAGE)?.entries {
        let awaited = Vec::<MountId>::decode(value)?;
        orphans.extend(key_number(&key).map(|number| Orphan {
            ino: Ino(number),
            awaits_caller: awaited.contains(&me),
            awaits_others: awaited.iter().any(|mount| *mount != me && mounts.contains(mount)),
        }));
    }
    Ok(orphans)
}

fn release_orphans(object: &mut Object, (closed, purged): (Vec<Ino>, Vec<Ino>)) -> Result<(), Error> {
    let me = caller(object)?.id;
    for ino in closed {
        if let Some(mut awaited) = object.omap_get_as::<Vec<MountId>>(orphan_key(ino))? {
            awaited.retain(|mount| *mount != me);
            object.omap_set(orphan_key(ino), awaited.encode())?;
        }
    }
    purged.into_iter().try_for_each(|ino| object.omap_remove(orphan_key(ino)))
}
