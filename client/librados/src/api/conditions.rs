//! What read and write ops have alike: the tests that guard a request, and the flags of an op.

use std::ffi::c_int;

use spirula_client::Op;

use crate::action::Action;
use crate::batch::Compound;
use crate::pointers::{Data, Handle, Len, Out, Text};

/// Exports each function under both of its names.
macro_rules! twice {
    ($(fn $read:ident, $write:ident $arguments:tt $body:block)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $read $arguments $body

        #[unsafe(no_mangle)]
        extern "C" fn $write $arguments $body
    )*};
}

twice! {
    fn rados_read_op_set_flags, rados_write_op_set_flags(op: Handle<Compound>, flags: c_int) {
        op.set_flags(flags);
    }

    fn rados_read_op_assert_exists, rados_write_op_assert_exists(op: Handle<Compound>) {
        op.add(|| Ok(Op::AssertExists));
    }

    fn rados_read_op_assert_version, rados_write_op_assert_version(op: Handle<Compound>, version: u64) {
        op.add(|| Ok(Op::AssertVersion { version }));
    }

    fn rados_read_op_cmpext, rados_write_op_cmpext(
        op: Handle<Compound>, data: Data, len: Len, offset: u64, result: Out<c_int>
    ) {
        op.add_reporting(result, || Action::cmpext(data, len, offset));
    }

    fn rados_read_op_cmpxattr, rados_write_op_cmpxattr(
        op: Handle<Compound>, name: Text, operator: u8, value: Data, len: Len
    ) {
        op.add(|| Action::cmp_xattr(name, operator, value, len));
    }

    fn rados_read_op_omap_cmp, rados_write_op_omap_cmp(
        op: Handle<Compound>, key: Text, operator: u8, value: Data, len: Len, result: Out<c_int>
    ) {
        op.add_reporting(result, || Action::omap_cmp(key.copy(), operator, value, len));
    }

    fn rados_read_op_omap_cmp2, rados_write_op_omap_cmp2(
        op: Handle<Compound>, key: Data, operator: u8, value: Data, key_len: Len, len: Len, result: Out<c_int>
    ) {
        op.add_reporting(result, || Action::omap_cmp(key.copy(key_len)?, operator, value, len));
    }
}
