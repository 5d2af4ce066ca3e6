//! Synchronous calls on an object's data and xattrs, and class calls.

use std::ffi::c_int;

use libc::time_t;
use spirula_client::Op;

use crate::action::Action;
use crate::ioctx::Io;
use crate::pointers::{Data, Handle, Len, Out, Room, Text};
use crate::rows::Rows;

#[unsafe(no_mangle)]
extern "C" fn rados_write(io: Io, object: Text, data: Data, len: Len, offset: u64) -> c_int {
    io.run(object, || Action::write(data, len, offset))
}

#[unsafe(no_mangle)]
extern "C" fn rados_write_full(io: Io, object: Text, data: Data, len: Len) -> c_int {
    io.run(object, || Action::write_full(data, len))
}

#[unsafe(no_mangle)]
extern "C" fn rados_writesame(
    io: Io,
    object: Text,
    data: Data,
    len: Len,
    length: usize,
    offset: u64,
) -> c_int {
    io.run(object, || Action::write_same(data, len, length, offset))
}

#[unsafe(no_mangle)]
extern "C" fn rados_append(io: Io, object: Text, data: Data, len: Len) -> c_int {
    io.run(object, || Action::append(data, len))
}

#[unsafe(no_mangle)]
extern "C" fn rados_read(io: Io, object: Text, buffer: Room, len: Len, offset: u64) -> c_int {
    io.run(object, || Action::read(buffer.of(len), offset, Out::NOWHERE))
}

#[unsafe(no_mangle)]
extern "C" fn rados_remove(io: Io, object: Text) -> c_int {
    io.run(object, || Ok(Op::Remove))
}

#[unsafe(no_mangle)]
extern "C" fn rados_trunc(io: Io, object: Text, size: u64) -> c_int {
    io.run(object, || Ok(Op::Truncate { size }))
}

#[unsafe(no_mangle)]
extern "C" fn rados_cmpext(io: Io, object: Text, data: Data, len: Len, offset: u64) -> c_int {
    io.run(object, || Action::cmpext(data, len, offset))
}

#[unsafe(no_mangle)]
extern "C" fn rados_stat(io: Io, object: Text, size: Out<u64>, mtime: Out<time_t>) -> c_int {
    io.run(object, || Action::stat(size, mtime))
}

#[unsafe(no_mangle)]
extern "C" fn rados_set_alloc_hint(io: Io, object: Text, _size: u64, _write_size: u64) -> c_int {
    io.run(object, Action::alloc_hint)
}

#[unsafe(no_mangle)]
extern "C" fn rados_set_alloc_hint2(
    io: Io,
    object: Text,
    _size: u64,
    _write_size: u64,
    _flags: u32,
) -> c_int {
    io.run(object, Action::alloc_hint)
}

#[unsafe(no_mangle)]
extern "C" fn rados_getxattr(io: Io, object: Text, name: Text, buffer: Room, len: Len) -> c_int {
    io.run(object, || Action::get_xattr(name, buffer.of(len)))
}

#[unsafe(no_mangle)]
extern "C" fn rados_setxattr(io: Io, object: Text, name: Text, value: Data, len: Len) -> c_int {
    io.run(object, || Action::set_xattr(name, value, len))
}

#[unsafe(no_mangle)]
extern "C" fn rados_rmxattr(io: Io, object: Text, name: Text) -> c_int {
    io.run(object, || Action::remove_xattr(name))
}

#[unsafe(no_mangle)]
extern "C" fn rados_getxattrs(io: Io, object: Text, iterator: Out<Handle<Rows>>) -> c_int {
    io.run(object, || Action::get_xattrs(iterator))
}

#[unsafe(no_mangle)]
extern "C" fn rados_exec(
    io: Io,
    object: Text,
    class: Text,
    method: Text,
    input: Data,
    input_len: Len,
    buffer: Room,
    len: Len,
) -> c_int {
    io.run(object, || {
        Ok(Action::filling(Action::call(class, method, input, input_len)?, buffer.of(len), Out::NOWHERE))
    })
}
