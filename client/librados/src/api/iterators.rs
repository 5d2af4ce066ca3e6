//! Stepping through the omap entries or xattrs that a request returned.

use std::ffi::{c_int, c_uint};

use crate::guard::status;
use crate::pointers::{Handle, Out};
use crate::rows::Rows;

#[unsafe(no_mangle)]
extern "C" fn rados_omap_get_next2(
    rows: Handle<Rows>,
    key: Out<*const u8>,
    value: Out<*const u8>,
    key_len: Out<usize>,
    value_len: Out<usize>,
) -> c_int {
    status(|| {
        let row = rows.get()?.next();
        key.set(row.key);
        key_len.set(row.key_len);
        value.set(row.value);
        value_len.set(row.value_len);
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_omap_get_next(
    rows: Handle<Rows>,
    key: Out<*const u8>,
    value: Out<*const u8>,
    len: Out<usize>,
) -> c_int {
    rados_omap_get_next2(rows, key, value, Out::NOWHERE, len)
}

#[unsafe(no_mangle)]
extern "C" fn rados_getxattrs_next(
    rows: Handle<Rows>,
    name: Out<*const u8>,
    value: Out<*const u8>,
    len: Out<usize>,
) -> c_int {
    rados_omap_get_next2(rows, name, value, Out::NOWHERE, len)
}

#[unsafe(no_mangle)]
extern "C" fn rados_omap_iter_size(rows: Handle<Rows>) -> c_uint {
    rows.get().map_or(0, |rows| rows.count() as c_uint)
}

#[unsafe(no_mangle)]
extern "C" fn rados_omap_get_end(rows: Handle<Rows>) {
    rows.release();
}

#[unsafe(no_mangle)]
extern "C" fn rados_getxattrs_end(rows: Handle<Rows>) {
    rows.release();
}
