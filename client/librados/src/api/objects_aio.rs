//! Asynchronous calls on an object's data and xattrs, and class calls.

use std::ffi::c_int;

use libc::time_t;
use spirula_client::Op;

use crate::action::Action;
use crate::completion::Completion;
use crate::ioctx::Io;
use crate::pointers::{Data, Handle, Len, Out, Room, Text};
use crate::rows::Rows;

type Done = Handle<Completion>;

#[unsafe(no_mangle)]
extern "C" fn rados_aio_write(io: Io, object: Text, done: Done, data: Data, len: Len, offset: u64) -> c_int {
    io.start(object, done, || Action::write(data, len, offset))
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_write_full(io: Io, object: Text, done: Done, data: Data, len: Len) -> c_int {
    io.start(object, done, || Action::write_full(data, len))
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_writesame(
    io: Io,
    object: Text,
    done: Done,
    data: Data,
    len: Len,
    length: usize,
    offset: u64,
) -> c_int {
    io.start(object, done, || Action::write_same(data, len, length, offset))
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_append(io: Io, object: Text, done: Done, data: Data, len: Len) -> c_int {
    io.start(object, done, || Action::append(data, len))
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_read(io: Io, object: Text, done: Done, buffer: Room, len: Len, offset: u64) -> c_int {
    io.start(object, done, || Action::read(buffer.of(len), offset, Out::NOWHERE))
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_remove(io: Io, object: Text, done: Done) -> c_int {
    io.start(object, done, || Ok(Op::Remove))
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_cmpext(io: Io, object: Text, done: Done, data: Data, len: Len, offset: u64) -> c_int {
    io.start(object, done, || Action::cmpext(data, len, offset))
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_stat(io: Io, object: Text, done: Done, size: Out<u64>, mtime: Out<time_t>) -> c_int {
    io.start(object, done, || Action::stat(size, mtime))
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_getxattr(
    io: Io,
    object: Text,
    done: Done,
    name: Text,
    buffer: Room,
    len: Len,
) -> c_int {
    io.start(object, done, || Action::get_xattr(name, buffer.of(len)))
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_setxattr(
    io: Io,
    object: Text,
    done: Done,
    name: Text,
    value: Data,
    len: Len,
) -> c_int {
    io.start(object, done, || Action::set_xattr(name, value, len))
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_rmxattr(io: Io, object: Text, done: Done, name: Text) -> c_int {
    io.start(object, done, || Action::remove_xattr(name))
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_getxattrs(io: Io, object: Text, done: Done, iterator: Out<Handle<Rows>>) -> c_int {
    io.start(object, done, || Action::get_xattrs(iterator))
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_exec(
    io: Io,
    object: Text,
    done: Done,
    class: Text,
    method: Text,
    input: Data,
    input_len: Len,
    buffer: Room,
    len: Len,
) -> c_int {
    io.start(object, done, || {
        Ok(Action::filling(Action::call(class, method, input, input_len)?, buffer.of(len), Out::NOWHERE))
    })
}
