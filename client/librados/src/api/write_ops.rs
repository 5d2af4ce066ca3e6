//! Putting together a request that writes, and sending it.

use std::ffi::c_int;
use std::time::Duration;

use libc::{time_t, timespec};
use spirula_client::{Bytes, Op, Result, Timestamp};

use crate::action::Action;
use crate::batch::Compound;
use crate::completion::Completion;
use crate::guard::invalid;
use crate::ioctx::Io;
use crate::pointers::{Array, Data, Handle, Len, Out, Text};

type WriteOp = Handle<Compound>;

#[unsafe(no_mangle)]
extern "C" fn rados_create_write_op() -> WriteOp {
    Handle::new(Compound::default())
}

#[unsafe(no_mangle)]
extern "C" fn rados_release_write_op(op: WriteOp) {
    op.release();
}

#[unsafe(no_mangle)]
extern "C" fn rados_write_op_setxattr(op: WriteOp, name: Text, value: Data, len: Len) {
    op.add(|| Action::set_xattr(name, value, len));
}

#[unsafe(no_mangle)]
extern "C" fn rados_write_op_rmxattr(op: WriteOp, name: Text) {
    op.add(|| Action::remove_xattr(name));
}

#[unsafe(no_mangle)]
extern "C" fn rados_write_op_create(op: WriteOp, exclusive: c_int, _category: Text) {
    op.add(|| Ok(Op::Create { exclusive: exclusive != 0 }));
}

#[unsafe(no_mangle)]
extern "C" fn rados_write_op_write(op: WriteOp, data: Data, len: Len, offset: u64) {
    op.add(|| Action::write(data, len, offset));
}

#[unsafe(no_mangle)]
extern "C" fn rados_write_op_write_full(op: WriteOp, data: Data, len: Len) {
    op.add(|| Action::write_full(data, len));
}

#[unsafe(no_mangle)]
extern "C" fn rados_write_op_writesame(op: WriteOp, data: Data, len: Len, length: usize, offset: u64) {
    op.add(|| Action::write_same(data, len, length, offset));
}

#[unsafe(no_mangle)]
extern "C" fn rados_write_op_append(op: WriteOp, data: Data, len: Len) {
    op.add(|| Action::append(data, len));
}

#[unsafe(no_mangle)]
extern "C" fn rados_write_op_remove(op: WriteOp) {
    op.add(|| Ok(Op::Remove));
}

#[unsafe(no_mangle)]
extern "C" fn rados_write_op_truncate(op: WriteOp, size: u64) {
    op.add(|| Ok(Op::Truncate { size }));
}

#[unsafe(no_mangle)]
extern "C" fn rados_write_op_zero(op: WriteOp, offset: u64, length: u64) {
    op.add(|| Ok(Op::Zero { offset, length }));
}

#[unsafe(no_mangle)]
extern "C" fn rados_write_op_exec(
    op: WriteOp,
    class: Text,
    method: Text,
    input: Data,
    len: Len,
    result: Out<c_int>,
) {
    op.add_reporting(result, || Action::call(class, method, input, len));
}

#[unsafe(no_mangle)]
extern "C" fn rados_write_op_omap_set(
    op: WriteOp,
    keys: Array<Text>,
    values: Array<Data>,
    lens: Array<Len>,
    count: Len,
) {
    op.add(|| Ok(omap_set(keys.copy_each(count)?, values.copy_each(lens, count)?)));
}

#[unsafe(no_mangle)]
extern "C" fn rados_write_op_omap_set2(
    op: WriteOp,
    keys: Array<Data>,
    values: Array<Data>,
    key_lens: Array<Len>,
    lens: Array<Len>,
    count: Len,
) {
    op.add(|| Ok(omap_set(keys.copy_each(key_lens, count)?, values.copy_each(lens, count)?)));
}

fn omap_set(keys: Vec<Bytes>, values: Vec<Bytes>) -> Op {
    Op::OmapSet { entries: keys.into_iter().zip(values).collect() }
}

#[unsafe(no_mangle)]
extern "C" fn rados_write_op_omap_rm_keys(op: WriteOp, keys: Array<Text>, count: Len) {
    op.add(|| Ok(Op::OmapRemoveKeys { keys: keys.copy_each(count)? }));
}

#[unsafe(no_mangle)]
extern "C" fn rados_write_op_omap_rm_keys2(op: WriteOp, keys: Array<Data>, lens: Array<Len>, count: Len) {
    op.add(|| Ok(Op::OmapRemoveKeys { keys: keys.copy_each(lens, count)? }));
}

#[unsafe(no_mangle)]
extern "C" fn rados_write_op_omap_rm_range2(
    op: WriteOp,
    start: Data,
    start_len: Len,
    end: Data,
    end_len: Len,
) {
    op.add(|| Ok(Op::OmapRemoveRange { start: start.copy(start_len)?, end: end.copy(end_len)? }));
}

#[unsafe(no_mangle)]
extern "C" fn rados_write_op_omap_clear(op: WriteOp) {
    op.add(|| Ok(Op::OmapClear));
}

#[unsafe(no_mangle)]
extern "C" fn rados_write_op_set_alloc_hint(op: WriteOp, _size: u64, _write_size: u64) {
    op.add(Action::alloc_hint);
}

#[unsafe(no_mangle)]
extern "C" fn rados_write_op_set_alloc_hint2(op: WriteOp, _size: u64, _write_size: u64, _flags: u32) {
    op.add(Action::alloc_hint);
}

/// Zero means now: Python's binding passes it when it is given no time.
fn mtime(seconds: time_t, nanoseconds: i64) -> Result<Option<Timestamp>> {
    let (Ok(seconds), Ok(nanoseconds @ ..1_000_000_000)) =
        (u64::try_from(seconds), u32::try_from(nanoseconds))
    else {
        return Err(invalid("an mtime must be a valid time from 1970 on"));
    };
    Ok(Some(Timestamp(0).plus(Duration::new(seconds, nanoseconds))).filter(|time| time.0 > 0))
}

#[unsafe(no_mangle)]
extern "C" fn rados_write_op_operate(
    op: WriteOp,
    io: Io,
    object: Text,
    time: Option<&time_t>,
    flags: c_int,
) -> c_int {
    io.run(object, || op.take(mtime(time.copied().unwrap_or(0), 0)?, flags))
}

#[unsafe(no_mangle)]
extern "C" fn rados_write_op_operate2(
    op: WriteOp,
    io: Io,
    object: Text,
    time: Option<&timespec>,
    flags: c_int,
) -> c_int {
    io.run(object, || op.take(time.map_or(Ok(None), |time| mtime(time.tv_sec, time.tv_nsec))?, flags))
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_write_op_operate(
    op: WriteOp,
    io: Io,
    completion: Handle<Completion>,
    object: Text,
    time: Option<&time_t>,
    flags: c_int,
) -> c_int {
    io.start(object, completion, || op.take(mtime(time.copied().unwrap_or(0), 0)?, flags))
}
