//! A pool's application tags and their metadata.

use std::collections::BTreeMap;
use std::ffi::c_int;

use serde_json::Value;
use spirula_client::{Errno, Error, Result};
use spirula_commands::{OsdPoolApplicationEnable, OsdPoolApplicationRm, OsdPoolApplicationSet, PoolRef};

use super::strings::fill_all;
use crate::guard::status;
use crate::ioctx::Io;
use crate::pointers::{OutBuffer, Size, Text};

/// Sends the command that `build` makes from the context's pool and the application's name.
fn change(io: Io, application: Text, build: impl FnOnce(PoolRef, String) -> Value) -> Result<()> {
    let context = io.open()?;
    context.session.ask(&build(PoolRef::Id(context.pool().id()), application.str()?.to_owned())).map(drop)
}

fn metadata(io: Io, application: Text) -> Result<BTreeMap<String, String>> {
    let (pool, name) = (io.open()?.pool().info()?, application.str()?);
    let absent = || Error::new(Errno::ENOENT, format!("application {name:?} is not enabled"));
    pool.applications.get(name).cloned().ok_or_else(absent)
}

#[unsafe(no_mangle)]
extern "C" fn rados_application_enable(io: Io, application: Text, force: c_int) -> c_int {
    let yes_i_really_mean_it = (force != 0).into();
    status(|| {
        change(io, application, |pool, app| {
            OsdPoolApplicationEnable { pool, app, yes_i_really_mean_it }.to_json()
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_application_list(io: Io, names: OutBuffer, size: Size) -> c_int {
    status(|| fill_all(names, size, io.open()?.pool().info()?.applications.keys()))
}

#[unsafe(no_mangle)]
extern "C" fn rados_application_metadata_get(
    io: Io,
    application: Text,
    key: Text,
    value: OutBuffer,
    size: Size,
) -> c_int {
    status(|| {
        let found = metadata(io, application)?.remove(key.str()?);
        fill_all(value, size, [found.ok_or_else(|| Error::new(Errno::ENOENT, "there is no such key"))?])
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_application_metadata_set(io: Io, application: Text, key: Text, value: Text) -> c_int {
    status(|| {
        let (key, value) = (key.str()?.to_owned(), value.str()?.into());
        change(io, application, |pool, app| OsdPoolApplicationSet { pool, app, key, value }.to_json())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_application_metadata_remove(io: Io, application: Text, key: Text) -> c_int {
    status(|| {
        let key = key.str()?.to_owned();
        change(io, application, |pool, app| OsdPoolApplicationRm { pool, app, key }.to_json())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_application_metadata_list(
    io: Io,
    application: Text,
    keys: OutBuffer,
    keys_size: Size,
    values: OutBuffer,
    values_size: Size,
) -> c_int {
    status(|| {
        let metadata = metadata(io, application)?;
        fill_all(keys, keys_size, metadata.keys()).and(fill_all(values, values_size, metadata.values()))
    })
}
