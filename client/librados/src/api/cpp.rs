//! Refuses programs that use Ceph's C++ API, directly or through librbd, libcephfs and the like.
//!
//! Ceph's own code would take our handles for its objects and crash, and it quotes our keys in its errors when
//! it reads a keyring. This library comes first in the loader's search, so the symbols here replace the ways
//! into that code, also for a library that is loaded later. A program that only links with it never calls them.

use std::ffi::c_int;
use std::sync::Once;

use spirula_client::Errno;

use crate::guard::tell_user;
use crate::pointers::Out;

fn explain(what: &str) {
    tell_user(&format_args!(
        "{what} is not supported: it needs Ceph's C++ API, and Spirula has only the C API of librados. \
         `spirula rados`, `spirula rbd` and `spirula fs` work on objects, images and files"
    ));
}

/// Ends the program with an explanation. This is for calls that cannot report an error, or whose callers abort on one.
fn end_program() -> ! {
    explain("this program");
    // SAFETY: `_exit` takes a plain number. It skips the exit handlers, since Ceph's expect its setup to have finished.
    unsafe { libc::_exit(Errno::EOPNOTSUPP.0) }
}

fn refuse(library: &str) -> c_int {
    static EXPLAINED: Once = Once::new();
    EXPLAINED.call_once(|| explain(library));
    -Errno::EOPNOTSUPP.0
}

macro_rules! end_program_at {
    ($($name:ident = $symbol:literal,)*) => {$(
        #[unsafe(export_name = $symbol)]
        extern "C" fn $name() {
            end_program()
        }
    )*};
}

end_program_at! {
    // Ceph's tools and libraries all call this before they read a configuration file or a keyring.
    common_preinit = "_Z14common_preinitRK18CephInitParameters18code_environment_ti",
    // The ways in which a `librados::Rados` or a `librados::IoCtx` gets its handle.
    init = "_ZN8librados7v14_2_05Rados4initEPKc",
    init2 = "_ZN8librados7v14_2_05Rados5init2EPKcS3_m",
    init_with_context = "_ZN8librados7v14_2_05Rados17init_with_contextEPv",
    from_rados_t = "_ZN8librados7v14_2_05Rados12from_rados_tEPvRS1_",
    from_rados_ioctx_t = "_ZN8librados7v14_2_05IoCtx18from_rados_ioctx_tEPvRS1_",
}

macro_rules! refuse_for {
    ($library:literal: $($name:ident,)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name() -> c_int {
            refuse($library)
        }
    )*};
}

// These are the calls that programs begin with. An error from them lets the program go on with its other work.
refuse_for! {
    "librbd":
    rbd_aio_open,
    rbd_aio_open_by_id,
    rbd_aio_open_by_id_read_only,
    rbd_aio_open_read_only,
    rbd_create,
    rbd_create2,
    rbd_create3,
    rbd_create4,
    rbd_list,
    rbd_open,
    rbd_open_by_id,
    rbd_open_by_id_read_only,
    rbd_open_read_only,
    rbd_pool_init,
    rbd_remove,
    rbd_remove_with_progress,
}

refuse_for! {
    "libcephfs":
    ceph_create,
    ceph_create_from_rados,
    ceph_create_with_context,
}

/// This sets `count` to 0, because Python's binding frees `count` entries of `images` even after an error.
#[unsafe(no_mangle)]
extern "C" fn rbd_list2(_io: usize, _images: usize, count: Out<usize>) -> c_int {
    count.set(0);
    refuse("librbd")
}
