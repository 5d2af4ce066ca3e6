//! Completions, and flushing and cancelling asynchronous calls.

use std::ffi::c_int;
use std::sync::Arc;

use spirula_client::{Errno, Error};

use crate::completion::{Callback, Completion, Stage};
use crate::guard::status;
use crate::ioctx::Io;
use crate::pointers::{Argument, Handle, Out};

#[unsafe(no_mangle)]
extern "C" fn rados_aio_create_completion(
    argument: Argument,
    complete: Callback,
    safe: Callback,
    completion: Out<Handle<Completion>>,
) -> c_int {
    status(|| {
        completion.required()?.set(Handle::new(Completion::new([complete, safe], argument)));
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_create_completion2(
    argument: Argument,
    complete: Callback,
    completion: Out<Handle<Completion>>,
) -> c_int {
    rados_aio_create_completion(argument, complete, None, completion)
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_release(completion: Handle<Completion>) {
    completion.release();
}

/// The wait takes its own reference to the completion, since the callback may release the program's.
#[unsafe(no_mangle)]
extern "C" fn rados_aio_wait_for_complete(completion: Handle<Completion>) -> c_int {
    status(|| completion.share().map(|completion| completion.wait_for(Stage::Complete)))
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_wait_for_safe(completion: Handle<Completion>) -> c_int {
    rados_aio_wait_for_complete(completion)
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_wait_for_complete_and_cb(completion: Handle<Completion>) -> c_int {
    status(|| completion.share().map(|completion| completion.wait_for_callbacks()))
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_wait_for_safe_and_cb(completion: Handle<Completion>) -> c_int {
    rados_aio_wait_for_complete_and_cb(completion)
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_is_complete(completion: Handle<Completion>) -> c_int {
    completion.get().is_ok_and(|completion| completion.has_reached(Stage::Complete)).into()
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_is_safe(completion: Handle<Completion>) -> c_int {
    rados_aio_is_complete(completion)
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_is_complete_and_cb(completion: Handle<Completion>) -> c_int {
    completion.get().is_ok_and(|completion| completion.has_reached(Stage::Called)).into()
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_is_safe_and_cb(completion: Handle<Completion>) -> c_int {
    rados_aio_is_complete_and_cb(completion)
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_get_return_value(completion: Handle<Completion>) -> c_int {
    completion.get().map_or_else(|error| -error.errno.0, Completion::code)
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_get_version(completion: Handle<Completion>) -> u64 {
    completion.get().map_or(0, Completion::version)
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_cancel(io: Io, completion: Handle<Completion>) -> c_int {
    status(|| {
        let tid = completion.get()?.request_in_flight();
        let tid = tid.ok_or_else(|| Error::new(Errno::ENOENT, "the completion has no request in flight"))?;
        io.open()?.pool().cluster().cancel(tid);
        Ok(())
    })
}

/// When it is called from a callback, this waits for the writes but not for their callbacks, which could only run after
/// the caller returns.
#[unsafe(no_mangle)]
extern "C" fn rados_aio_flush(io: Io) -> c_int {
    status(|| {
        let context = io.open()?;
        let flushed = Arc::new(Completion::new([None; 2], Argument::NONE));
        context.writes.flush(flushed.clone().begin(&context.session.engine)?);
        flushed.wait_for(Stage::Complete);
        context.session.engine.callbacks().wait_for_queued();
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_flush_async(io: Io, completion: Handle<Completion>) -> c_int {
    status(|| {
        let context = io.open()?;
        context.writes.clone().flush(completion.share()?.begin(&context.session.engine)?);
        Ok(())
    })
}
