//! Putting together a request that reads, and sending it.

use std::ffi::c_int;

use libc::time_t;
use spirula_client::Op;

use crate::action::Action;
use crate::batch::Compound;
use crate::completion::Completion;
use crate::ioctx::Io;
use crate::pointers::{Allocation, Array, Data, Handle, Len, Out, OutAllocation, OutBuffer, Text};
use crate::rows::Rows;

type ReadOp = Handle<Compound>;
type NewRows = Out<Handle<Rows>>;

#[unsafe(no_mangle)]
extern "C" fn rados_create_read_op() -> ReadOp {
    Handle::new(Compound::default())
}

#[unsafe(no_mangle)]
extern "C" fn rados_release_read_op(op: ReadOp) {
    op.release();
}

#[unsafe(no_mangle)]
extern "C" fn rados_read_op_getxattrs(op: ReadOp, rows: NewRows, result: Out<c_int>) {
    op.add_reporting(result, || Action::listing(Ok(Op::GetXattrs), rows, Out::NOWHERE));
}

#[unsafe(no_mangle)]
extern "C" fn rados_read_op_stat(op: ReadOp, size: Out<u64>, mtime: Out<time_t>, result: Out<c_int>) {
    op.add_reporting(result, || Action::stat(size, mtime));
}

#[unsafe(no_mangle)]
extern "C" fn rados_read_op_read(
    op: ReadOp,
    offset: u64,
    len: Len,
    buffer: OutBuffer,
    used: Out<usize>,
    result: Out<c_int>,
) {
    op.add_reporting(result, || Action::read(buffer.of(len), offset, used));
}

#[unsafe(no_mangle)]
extern "C" fn rados_read_op_exec(
    op: ReadOp,
    class: Text,
    method: Text,
    input: Data,
    input_len: Len,
    output: Out<Allocation>,
    len: Out<usize>,
    result: Out<c_int>,
) {
    let allocation = OutAllocation::new(output, len);
    op.add_reporting(result, || {
        Ok(Action::allocating(Action::call(class, method, input, input_len)?, allocation))
    });
}

#[unsafe(no_mangle)]
extern "C" fn rados_read_op_exec_user_buf(
    op: ReadOp,
    class: Text,
    method: Text,
    input: Data,
    input_len: Len,
    buffer: OutBuffer,
    len: Len,
    used: Out<usize>,
    result: Out<c_int>,
) {
    op.add_reporting(result, || {
        Ok(Action::filling(Action::call(class, method, input, input_len)?, buffer.of(len), used))
    });
}

fn page_limit(wanted: u64) -> u32 {
    u32::try_from(wanted).unwrap_or(u32::MAX)
}

#[unsafe(no_mangle)]
extern "C" fn rados_read_op_omap_get_vals(
    op: ReadOp,
    after: Text,
    prefix: Text,
    limit: u64,
    rows: NewRows,
    result: Out<c_int>,
) {
    rados_read_op_omap_get_vals2(op, after, prefix, limit, rows, Out::NOWHERE, result);
}

#[unsafe(no_mangle)]
extern "C" fn rados_read_op_omap_get_vals2(
    op: ReadOp,
    after: Text,
    prefix: Text,
    limit: u64,
    rows: NewRows,
    more: Out<u8>,
    result: Out<c_int>,
) {
    op.add_reporting(result, || {
        let page = Op::OmapGetValues { after: after.copy(), prefix: prefix.copy(), limit: page_limit(limit) };
        Action::listing(Ok(page), rows, more)
    });
}

#[unsafe(no_mangle)]
extern "C" fn rados_read_op_omap_get_keys(
    op: ReadOp,
    after: Text,
    limit: u64,
    rows: NewRows,
    result: Out<c_int>,
) {
    rados_read_op_omap_get_keys2(op, after, limit, rows, Out::NOWHERE, result);
}

#[unsafe(no_mangle)]
extern "C" fn rados_read_op_omap_get_keys2(
    op: ReadOp,
    after: Text,
    limit: u64,
    rows: NewRows,
    more: Out<u8>,
    result: Out<c_int>,
) {
    op.add_reporting(result, || {
        Action::listing(Ok(Op::OmapGetKeys { after: after.copy(), limit: page_limit(limit) }), rows, more)
    });
}

#[unsafe(no_mangle)]
extern "C" fn rados_read_op_omap_get_vals_by_keys(
    op: ReadOp,
    keys: Array<Text>,
    count: Len,
    rows: NewRows,
    result: Out<c_int>,
) {
    op.add_reporting(result, || {
        Action::listing(keys.copy_each(count).map(|keys| Op::OmapGetByKeys { keys }), rows, Out::NOWHERE)
    });
}

#[unsafe(no_mangle)]
extern "C" fn rados_read_op_omap_get_vals_by_keys2(
    op: ReadOp,
    keys: Array<Data>,
    count: Len,
    lens: Array<Len>,
    rows: NewRows,
    result: Out<c_int>,
) {
    op.add_reporting(result, || {
        Action::listing(
            keys.copy_each(lens, count).map(|keys| Op::OmapGetByKeys { keys }),
            rows,
            Out::NOWHERE,
        )
    });
}

#[unsafe(no_mangle)]
extern "C" fn rados_read_op_operate(op: ReadOp, io: Io, object: Text, flags: c_int) -> c_int {
    io.run(object, || op.take(None, flags))
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_read_op_operate(
    op: ReadOp,
    io: Io,
    completion: Handle<Completion>,
    object: Text,
    flags: c_int,
) -> c_int {
    io.start(object, completion, || op.take(None, flags))
}
