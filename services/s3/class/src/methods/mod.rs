//! The side of the class that runs on an OSD.

mod blobs;
mod buckets;
mod keys;
mod listing;
mod shard;
mod uploads;
mod users;
mod versions;

use spirula_cls::{Errno, Error, Object, OrAbsent, Registry, Wire};

use crate::FORMAT;
use crate::catalog::{OPEN, Page};

/// The records in one page of the catalog. They are few because a bucket's tags can take 80 KB.
const PAGE: u32 = 128;

/// Adds the `s3` class. Every OSD of a pool that a gateway serves needs it.
pub fn register(registry: &mut Registry) {
    registry.writer(OPEN, |object, ()| open_catalog(object));
    users::register(registry);
    buckets::register(registry);
    shard::register(registry);
    versions::register(registry);
    listing::register(registry);
    uploads::register(registry);
    blobs::register(registry);
}

fn check_format(stored: u32) -> Result<(), Error> {
    if stored == FORMAT {
        return Ok(());
    }
    let message =
        format!("the pool's S3 data has format {stored}, and this OSD knows {FORMAT}; update the OSDs");
    Err(Error::new(Errno::EOPNOTSUPP, message))
}

fn open_catalog(object: &mut Object) -> Result<(), Error> {
    match object.omap_header().or_absent()? {
        Some(header) => check_format(u32::decode(header)?),
        None => object.set_omap_header(FORMAT.encode()),
    }
}

/// One page of the records whose keys are `prefix` and then a name that follows `after`.
fn page<T: Wire>(object: &mut Object, prefix: &str, after: &str) -> Result<Page<T>, Error> {
    let page = object.omap_page(format!("{prefix}{after}"), prefix, PAGE)?;
    let records = page.entries.into_iter().map(|(_, value)| T::decode(value));
    Ok((records.collect::<Result<_, _>>()?, page.more))
}
