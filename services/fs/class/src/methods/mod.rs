//! The side of the class that runs on an OSD.

mod directory;
mod growth;
mod inode;
mod journal;

use spirula_cls::{Errno, Error, Object, Registry, Wire};

use crate::inode::{Inode, RECORD_KEY};
use crate::journal::IntentId;

/// Adds the `fs` class. Every OSD of a pool that holds a file system needs it.
pub fn register(registry: &mut Registry) {
    directory::register(registry);
    growth::register(registry);
    inode::register(registry);
    journal::register(registry);
}

fn load(object: &mut Object) -> Result<Inode, Error> {
    object.omap_get_as(RECORD_KEY)?.ok_or_else(|| Error::new(Errno::EIO, "the object is not an inode"))
}

fn save(object: &mut Object, inode: &Inode) -> Result<(), Error> {
    object.omap_set(RECORD_KEY, inode.encode())
}

fn require_free(hold: Option<IntentId>) -> Result<(), Error> {
    match hold {
        Some(intent) => {
            Err(Error::new(Errno::EBUSY, format!("an operation of {} is under way", intent.author)))
        }
        None => Ok(()),
    }
}

fn outdated() -> Error {
    Error::new(Errno::EAGAIN, "the operation was planned before another changed its files")
}
