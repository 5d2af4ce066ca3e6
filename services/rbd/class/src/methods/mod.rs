//! The side of the class that runs on an OSD.

mod directory;
mod image;
mod lock;
mod snapshots;

use spirula_cls::{Error, Object, Registry, Wire};

/// Adds the `rbd` class. Every OSD of a pool that holds image headers needs it.
pub fn register(registry: &mut Registry) {
    directory::register(registry);
    image::register(registry);
    lock::register(registry);
    snapshots::register(registry);
}

/// The decoded values of all omap keys with this prefix.
fn records<T: Wire>(object: &mut Object, prefix: &str) -> Result<Vec<T>, Error> {
    object.omap_entries(prefix)?.into_iter().map(|(_, value)| T::decode(value)).collect()
}

/// One page of the decoded values with this prefix, after a key, and whether there are more.
fn page<T: Wire>(
    object: &mut Object,
    prefix: &str,
    after: &str,
    limit: u64,
) -> Result<(Vec<T>, bool), Error> {
    let page = object.omap_page(after, prefix, u32::try_from(limit).unwrap_or(u32::MAX))?;
    let values: Result<_, _> = page.entries.into_iter().map(|(_, value)| T::decode(value)).collect();
    Ok((values?, page.more))
}
