//! Calls on an object's data and xattrs, and class calls, both synchronous and asynchronous.

use std::ffi::c_int;

use libc::time_t;
use spirula_client::Op;

use crate::action::Action;
use crate::completion::Completion;
use crate::ioctx::Io;
use crate::pointers::{Data, Handle, Len, Out, OutBuffer, Text};
use crate::rows::Rows;

/// Exports both forms of each call. Before the arguments given here they take the context and the object,
/// and the asynchronous form then a completion.
macro_rules! sync_and_aio {
    ($(fn $sync:ident, $aio:ident($($argument:ident: $type:ty),*) $action:block)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $sync(io: Io, object: Text, $($argument: $type),*) -> c_int {
            io.run(object, || $action)
        }

        #[unsafe(no_mangle)]
        extern "C" fn $aio(io: Io, object: Text, done: Handle<Completion>, $($argument: $type),*) -> c_int {
            io.start(object, done, || $action)
        }
    )*};
}

sync_and_aio! {
    fn rados_write, rados_aio_write(data: Data, len: Len, offset: u64) {
        Action::write(data, len, offset)
    }

    fn rados_write_full, rados_aio_write_full(data: Data, len: Len) {
        Action::write_full(data, len)
    }

    fn rados_writesame, rados_aio_writesame(data: Data, len: Len, length: usize, offset: u64) {
        Action::write_same(data, len, length, offset)
    }

    fn rados_append, rados_aio_append(data: Data, len: Len) {
        Action::append(data, len)
    }

    fn rados_read, rados_aio_read(buffer: OutBuffer, len: Len, offset: u64) {
        Action::read(buffer.of(len), offset, Out::NOWHERE)
    }

    fn rados_remove, rados_aio_remove() {
        Ok(Op::Remove)
    }

    fn rados_cmpext, rados_aio_cmpext(data: Data, len: Len, offset: u64) {
        Action::cmpext(data, len, offset)
    }

    fn rados_stat, rados_aio_stat(size: Out<u64>, mtime: Out<time_t>) {
        Action::stat(size, mtime)
    }

    fn rados_getxattr, rados_aio_getxattr(name: Text, buffer: OutBuffer, len: Len) {
        Action::get_xattr(name, buffer.of(len))
    }

    fn rados_setxattr, rados_aio_setxattr(name: Text, value: Data, len: Len) {
        Action::set_xattr(name, value, len)
    }

    fn rados_rmxattr, rados_aio_rmxattr(name: Text) {
        Action::remove_xattr(name)
    }

    fn rados_getxattrs, rados_aio_getxattrs(iterator: Out<Handle<Rows>>) {
        Action::get_xattrs(iterator)
    }

    fn rados_exec, rados_aio_exec(
        class: Text, method: Text, input: Data, input_len: Len, buffer: OutBuffer, len: Len
    ) {
        Ok(Action::filling(Action::call(class, method, input, input_len)?, buffer.of(len), Out::NOWHERE))
    }
}

#[unsafe(no_mangle)]
extern "C" fn rados_trunc(io: Io, object: Text, size: u64) -> c_int {
    io.run(object, || Ok(Op::Truncate { size }))
}

#[unsafe(no_mangle)]
extern "C" fn rados_set_alloc_hint(io: Io, object: Text, _size: u64, _write_size: u64) -> c_int {
    io.run(object, Action::alloc_hint)
}

#[unsafe(no_mangle)]
extern "C" fn rados_set_alloc_hint2(io: Io, object: Text, size: u64, write_size: u64, _flags: u32) -> c_int {
    rados_set_alloc_hint(io, object, size, write_size)
}
