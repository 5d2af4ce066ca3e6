//! Snapshots of a pool, and self-managed ones.

use std::collections::BTreeMap;
use std::ffi::c_int;

use libc::time_t;
use spirula_client::{Errno, Error, Op, Result, Snap, SnapContext, SnapId};

use crate::action::seconds;
use crate::completion::Completion;
use crate::guard::{self, count, status};
use crate::ioctx::Io;
use crate::pointers::{Array, Handle, Len, Out, OutBuffer, Text};

const SNAP_HEAD: u64 = u64::MAX - 1;

fn pool_snaps(io: Io) -> Result<BTreeMap<SnapId, Snap>> {
    let pool = io.open()?.pool().info()?;
    Ok(if pool.has_self_managed_snaps { BTreeMap::new() } else { pool.snaps })
}

fn numbered(io: Io, id: u64) -> Result<Snap> {
    let absent = || Error::new(Errno::ENOENT, format!("the pool has no snapshot {id}"));
    pool_snaps(io)?.remove(&SnapId(id)).ok_or_else(absent)
}

fn named(io: Io, name: Text) -> Result<SnapId> {
    let context = io.open()?;
    context.wait(context.pool().snap_named(name.str()?))
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_snap_create(io: Io, name: Text) -> c_int {
    status(|| io.open()?.wait(io.get()?.pool().create_snap(name.str()?)).map(drop))
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_snap_remove(io: Io, name: Text) -> c_int {
    status(|| io.open()?.wait(io.get()?.pool().remove_snap(name.str()?)))
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_snap_rollback(io: Io, object: Text, name: Text) -> c_int {
    io.run(object, || Ok(Op::Rollback { snap: named(io, name)? }))
}

#[unsafe(no_mangle)]
extern "C" fn rados_rollback(io: Io, object: Text, name: Text) -> c_int {
    rados_ioctx_snap_rollback(io, object, name)
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_snap_set_read(io: Io, snap: u64) {
    io.configure(|pool| pool.read_snap = (!matches!(snap, 0 | SNAP_HEAD)).then_some(SnapId(snap)));
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_snap_list(io: Io, ids: OutBuffer<u64>, len: Len<c_int>) -> c_int {
    count(|| ids.of(len.widen()?).fill(&Vec::from_iter(pool_snaps(io)?.keys().map(|id| id.0))))
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_snap_lookup(io: Io, name: Text, id: Out<u64>) -> c_int {
    status(|| named(io, name).map(|snap| id.set(snap.0)))
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_snap_get_name(io: Io, id: u64, name: OutBuffer, len: Len<c_int>) -> c_int {
    status(|| name.of(len.widen()?).fill_text(numbered(io, id)?.name).map(drop))
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_snap_get_stamp(io: Io, id: u64, time: Out<time_t>) -> c_int {
    status(|| numbered(io, id).map(|snap| time.set(seconds(snap.taken))))
}

fn create_self_managed(io: Io, id: Out<u64>) -> Result<impl Future<Output = Result<()>> + use<>> {
    let (pool, id) = (io.open()?.pool(), id.required()?);
    Ok(async move { pool.create_self_managed_snap().await.map(|snap| id.set(snap.0)) })
}

fn remove_self_managed(io: Io, id: u64) -> Result<impl Future<Output = Result<()>> + use<>> {
    let pool = io.open()?.pool();
    Ok(async move { pool.remove_self_managed_snap(SnapId(id)).await })
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_selfmanaged_snap_create(io: Io, id: Out<u64>) -> c_int {
    status(|| io.open()?.wait(create_self_managed(io, id)?))
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_ioctx_selfmanaged_snap_create(io: Io, id: Out<u64>, completion: Handle<Completion>) {
    guard::or((), || io.get()?.session.start(completion, || create_self_managed(io, id)));
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_selfmanaged_snap_remove(io: Io, id: u64) -> c_int {
    status(|| io.open()?.wait(remove_self_managed(io, id)?))
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_ioctx_selfmanaged_snap_remove(io: Io, id: u64, completion: Handle<Completion>) {
    guard::or((), || io.get()?.session.start(completion, || remove_self_managed(io, id)));
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_selfmanaged_snap_rollback(io: Io, object: Text, id: u64) -> c_int {
    io.run(object, || Ok(Op::Rollback { snap: SnapId(id) }))
}

#[unsafe(no_mangle)]
extern "C" fn rados_ioctx_selfmanaged_snap_set_write_ctx(
    io: Io,
    seq: u64,
    snaps: Array<u64>,
    count: Len<c_int>,
) -> c_int {
    status(|| {
        let snaps = snaps.items(count.widen()?)?.iter().copied().map(SnapId).collect();
        let context = SnapContext { seq: SnapId(seq), snaps };
        context.check().and(io.open())?;
        io.configure(|pool| pool.snap_context = context);
        Ok(())
    })
}
