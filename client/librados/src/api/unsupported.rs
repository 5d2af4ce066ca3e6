//! The rest of `librados.h`. Each is exported so that Ceph's own library is never called with our handles.

use std::ffi::c_int;

use spirula_client::Op;

use crate::batch::Compound;
use crate::guard::{status, unsupported};
use crate::pointers::Handle;

// In the C calling convention the caller cleans up, so a function may leave out arguments that it ignores.
macro_rules! refuse {
    ($($name:ident,)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name() -> c_int {
            status(|| Err(unsupported(stringify!($name))))
        }
    )*};
}

macro_rules! ignore {
    ($($name:ident,)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name() {}
    )*};
}

refuse! {
    rados_cache_pin,
    rados_cache_unpin,
    rados_checksum,
    rados_get_min_compatible_client,
    rados_get_min_compatible_osd,
    rados_ioctx_pool_get_auid,
    rados_ioctx_pool_set_auid,
    rados_monitor_log,
    rados_monitor_log2,
    rados_objects_list_get_pg_hash_position,
    rados_objects_list_next,
    rados_objects_list_open,
    rados_objects_list_seek,
    rados_service_register,
    rados_service_update_status,
}

ignore! {
    rados_objects_list_close,
}

/// This call cannot return an error, so it makes the request that it is added to fail.
#[unsafe(no_mangle)]
extern "C" fn rados_read_op_checksum(op: Handle<Compound>) {
    op.add::<Op>(|| Err(unsupported("rados_read_op_checksum")));
}
