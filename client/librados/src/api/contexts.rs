//! Opening an I/O context, its settings, and what it tells about its pool.

use std::ffi::{c_int, c_uint};
use std::sync::atomic::Ordering;

use serde_json::Value;
use spirula_client::{Pool, Result};
use spirula_commands::Df;

use super::pools;
use crate::guard::{self, count, status};
use crate::ioctx::{Io, IoContext};
use crate::pointers::{Handle, Len, Out, OutBuffer, Text};
use crate::session::Rados;
use crate::settings::Settings;

#[derive(Default)]
#[repr(C)]
struct PoolStat {
    num_bytes: u64,
    num_kb: u64,
    num_objects: u64,
    num_object_clones: u64,
    num_object_copies: u64,
    num_objects_missing_on_primary: u64,
    num_objects_unfound: u64,
    num_objects_degraded: u64,
    num_rd: u64,
    num_rd_kb: u64,
    num_wr: u64,
    num_wr_kb: u64,
    num_user_bytes: u64,
    compressed_bytes_orig: u64,
    compressed_bytes: u64,
    compressed_bytes_alloc: u64,
}

fn open(cluster: Handle<Rados>, pool: Pool, io: Out<Io>) -> Result<()> {
    io.required()?.set(Handle::new(IoContext::new(cluster.share()?, cluster.session()?.clone(), pool)));
    Ok(())
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_create(cluster: Handle<Rados>, name: Text, io: Out<Io>) -> c_int {
    status(|| open(cluster, pools::named(cluster, name)?, io))
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_create2(cluster: Handle<Rados>, id: i64, io: Out<Io>) -> c_int {
    status(|| open(cluster, pools::numbered(cluster, id)?, io))
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_destroy(io: Io) {
    io.release();
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_get_cluster(io: Io) -> Handle<Rados> {
    io.get().map_or(Handle::NULL, |context| Handle::existing(&context.rados))
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_cct(io: Io) -> Handle<Settings> {
    io.get().map_or(Handle::NULL, |context| Handle::existing(&context.rados.settings))
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_get_id(io: Io) -> i64 {
    io.get().map_or_else(|error| (-error.errno.0).into(), |context| context.pool().id().0.into())
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_get_pool_name(io: Io, buffer: OutBuffer, len: Len<c_uint>) -> c_int {
    count(|| buffer.of(len.widen()).fill_text(&io.open()?.pool().info()?.name))
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_locator_set_key(io: Io, key: Text) {
    io.configure(|pool| pool.locator = key.copy());
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_set_namespace(io: Io, namespace: Text) {
    io.configure(|pool| pool.namespace = namespace.copy());
}

#[unsafe(no_mangle)]
extern "C" fn rados_set_pool_full_try(io: Io) {
    io.configure(|pool| pool.full_try = true);
}

#[unsafe(no_mangle)]
extern "C" fn rados_unset_pool_full_try(io: Io) {
    io.configure(|pool| pool.full_try = false);
}

#[unsafe(no_mangle)]
extern "C" fn rados_set_osdmap_full_try(io: Io) {
    io.configure(|pool| pool.full_try = true);
}

#[unsafe(no_mangle)]
extern "C" fn rados_unset_osdmap_full_try(io: Io) {
    io.configure(|pool| pool.full_try = false);
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_get_namespace(io: Io, buffer: OutBuffer, len: Len<c_uint>) -> c_int {
    count(|| buffer.of(len.widen()).fill_text(&io.get()?.pool().namespace))
}

#[unsafe(no_mangle)]
extern "C" fn rados_get_last_version(io: Io) -> u64 {
    io.get().map_or(0, |context| context.last_version.load(Ordering::Relaxed))
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_pool_stat(io: Io, result: Out<PoolStat>) -> c_int {
    status(|| {
        let context = io.open()?;
        let id = context.pool().info()?.id;
        let usage = context.session.ask(&Df::default().to_json())?;
        // A pool that the manager does not know yet is new, and so is reported as empty.
        let pool = usage["pools"].as_array().into_iter().flatten().find(|pool| pool["id"] == id.0);
        let figure = |name| pool.unwrap_or(&Value::Null)["stats"][name].as_u64().unwrap_or(0);
        result.required()?.set(PoolStat {
            num_bytes: figure("bytes_used"),
            num_kb: figure("kb_used"),
            num_objects: figure("objects"),
            num_object_clones: figure("clones"),
            num_object_copies: figure("copies"),
            num_objects_unfound: figure("unfound"),
            num_objects_degraded: figure("degraded"),
            num_rd: figure("rd"),
            num_rd_kb: figure("rd_bytes").div_ceil(1024),
            num_wr: figure("wr"),
            num_wr_kb: figure("wr_bytes").div_ceil(1024),
            num_user_bytes: figure("stored"),
            ..PoolStat::default()
        });
        Ok(())
    })
}

/// Only an append-only pool states an alignment, which is its stripe width. Programs take any alignment to mean that
/// they can only append.
fn alignment(io: Io) -> Result<u64> {
    let pool = io.open()?.pool().info()?;
    Ok(pool.stripe_width.filter(|_| !pool.supports_overwrites).unwrap_or(0))
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_pool_requires_alignment(io: Io) -> c_int {
    (rados_ioctx_pool_required_alignment(io) > 0).into()
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_pool_requires_alignment2(io: Io, requires: Out<c_int>) -> c_int {
    status(|| alignment(io).map(|bytes| requires.set((bytes > 0).into())))
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_pool_required_alignment(io: Io) -> u64 {
    guard::or(0, || alignment(io))
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_pool_required_alignment2(io: Io, result: Out<u64>) -> c_int {
    status(|| alignment(io).map(|bytes| result.set(bytes)))
}
