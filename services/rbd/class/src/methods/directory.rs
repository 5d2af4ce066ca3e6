//! The directory keeps each entry twice: under its name and under its id.

use spirula_cls::{Errno, Error, Object, OrAbsent, Registry, Wire};

use crate::check_name;
use crate::directory::{self, Entry, Stage};

const NAMES: &str = "name_";
const IDS: &str = "id_";
const PAGE: u64 = 1024;

pub(super) fn register(registry: &mut Registry) {
    registry
        .writer(directory::ADD, add)
        .writer(directory::SETTLE, settle)
        .reader(directory::FIND_NAME, |object, name| existing(object, NAMES, &name))
        .reader(directory::FIND_ID, |object, id| existing(object, IDS, &id))
        .reader(directory::LIST, |object, after| super::page(object, NAMES, &format!("{NAMES}{after}"), PAGE))
        .writer(directory::RENAME, rename)
        .writer(directory::REMOVE, remove);
}

fn find(object: &mut Object, index: &str, key: &str) -> Result<Option<Entry>, Error> {
    Ok(object.omap_get_as(format!("{index}{key}")).or_absent()?.flatten())
}

fn existing(object: &mut Object, index: &str, key: &str) -> Result<Entry, Error> {
    find(object, index, key)?.ok_or_else(|| Error::new(Errno::ENOENT, format!("there is no image {key:?}")))
}

fn check_free(object: &mut Object, index: &str, key: &str) -> Result<(), Error> {
    check_name(key)?;
    match find(object, index, key)? {
        Some(_) => Err(Error::new(Errno::EEXIST, format!("the image {key:?} already exists"))),
        None => Ok(()),
    }
}

fn save(object: &mut Object, entry: &Entry) -> Result<(), Error> {
    object.omap_set(format!("{NAMES}{}", entry.name), entry.encode())?;
    object.omap_set(format!("{IDS}{}", entry.id), entry.encode())
}

fn add(object: &mut Object, (name, id): (String, String)) -> Result<(), Error> {
    check_free(object, NAMES, &name)?;
    check_free(object, IDS, &id)?;
    save(object, &Entry { name, id, stage: Stage::Draft })
}

fn settle(object: &mut Object, (id, stage): (String, Stage)) -> Result<(), Error> {
    let entry = existing(object, IDS, &id)?;
    if entry.stage != Stage::Draft && entry.stage != stage {
        return Err(Error::new(
            Errno::ECANCELED,
            format!("another command has taken the name {:?}", entry.name),
        ));
    }
    save(object, &Entry { stage, ..entry })
}

fn rename(object: &mut Object, (old, name): (String, String)) -> Result<(), Error> {
    let entry = existing(object, NAMES, &old)?;
    if entry.stage != Stage::Ready {
        return Err(Error::new(
            Errno::EBUSY,
            format!("the image {old:?} is unfinished, so it cannot be renamed"),
        ));
    }
    check_free(object, NAMES, &name)?;
    object.omap_remove(format!("{NAMES}{old}"))?;
    save(object, &Entry { name, ..entry })
}

fn remove(object: &mut Object, id: String) -> Result<(), Error> {
    let Some(entry) = find(object, IDS, &id)? else { return Ok(()) };
    object.omap_remove(format!("{NAMES}{}", entry.name))?;
    object.omap_remove(format!("{IDS}{id}"))
}
