//! Watch and notify.

use std::ffi::c_int;
use std::time::Duration;

use spirula_client::wire::Wire;
use spirula_client::{Bytes, Errno, Error, NotifyResult, Op, Result};

use crate::completion::Completion;
use crate::guard::{self, count, invalid, status};
use crate::ioctx::Io;
use crate::pointers::{Allocation, Argument, Data, Handle, Len, Out, OutAllocation, Text};
use crate::session::Rados;
use crate::watches::{self, Listener, OnAnything, OnError, OnNotify};

/// What a notify returns: each answer with its client and cookie, then the watchers that gave none.
type Response = (Vec<(u64, u64, Bytes)>, Vec<(u64, u64)>);

#[derive(Clone, Copy)]
#[repr(C)]
struct Ack {
    client: u64,
    cookie: u64,
    payload: Allocation,
    payload_len: u64,
}

#[derive(Clone, Copy)]
#[repr(C)]
struct Missed {
    client: u64,
    cookie: u64,
}

fn watch(
    io: Io,
    object: Text,
    cookie: Out<u64>,
    listener: Option<Listener>,
    seconds: u32,
) -> Result<impl Future<Output = Result<()>> + use<>> {
    let (context, listener) = (io.open()?, listener.ok_or_else(|| invalid("a watch needs a callback"))?);
    let timeout = (seconds > 0).then(|| Duration::from_secs(seconds.into()));
    Ok(watches::watch(
        context.session.clone(),
        context.pool(),
        object.copy(),
        timeout,
        listener,
        cookie.required()?,
    ))
}

#[unsafe(no_mangle)]
extern "C" fn rados_watch(
    io: Io,
    object: Text,
    _version: u64,
    cookie: Out<u64>,
    callback: Option<OnAnything>,
    argument: Argument,
) -> c_int {
    let listener = callback.map(|callback| Listener::Passive(callback, argument));
    status(|| io.open()?.wait(watch(io, object, cookie, listener, 0)?))
}

#[unsafe(no_mangle)]
extern "C" fn rados_watch2(
    io: Io,
    object: Text,
    cookie: Out<u64>,
    on_notify: Option<OnNotify>,
    on_error: Option<OnError>,
    argument: Argument,
) -> c_int {
    rados_watch3(io, object, cookie, on_notify, on_error, 0, argument)
}

#[unsafe(no_mangle)]
extern "C" fn rados_watch3(
    io: Io,
    object: Text,
    cookie: Out<u64>,
    on_notify: Option<OnNotify>,
    on_error: Option<OnError>,
    seconds: u32,
    argument: Argument,
) -> c_int {
    let listener = on_notify.map(|on_notify| Listener::Answering(on_notify, on_error, argument));
    status(|| io.open()?.wait(watch(io, object, cookie, listener, seconds)?))
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_watch(
    io: Io,
    object: Text,
    completion: Handle<Completion>,
    cookie: Out<u64>,
    on_notify: Option<OnNotify>,
    on_error: Option<OnError>,
    argument: Argument,
) -> c_int {
    rados_aio_watch2(io, object, completion, cookie, on_notify, on_error, 0, argument)
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_watch2(
    io: Io,
    object: Text,
    completion: Handle<Completion>,
    cookie: Out<u64>,
    on_notify: Option<OnNotify>,
    on_error: Option<OnError>,
    seconds: u32,
    argument: Argument,
) -> c_int {
    let listener = on_notify.map(|on_notify| Listener::Answering(on_notify, on_error, argument));
    status(|| io.open()?.session.start(completion, || watch(io, object, cookie, listener, seconds)))
}

#[unsafe(no_mangle)]
extern "C" fn rados_watch_check(io: Io, cookie: u64) -> c_int {
    count(|| {
        let age = io.open()?.session.watches.check(cookie)?;
        Ok((age.as_millis() + 1).min(c_int::MAX as u128) as usize)
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_unwatch(io: Io, _object: Text, cookie: u64) -> c_int {
    rados_unwatch2(io, cookie)
}

#[unsafe(no_mangle)]
extern "C" fn rados_unwatch2(io: Io, cookie: u64) -> c_int {
    status(|| io.open().and_then(|context| context.wait(context.session.watches.unwatch(cookie)?)))
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_unwatch(io: Io, cookie: u64, completion: Handle<Completion>) -> c_int {
    status(|| {
        let session = &io.open()?.session;
        session.start(completion, || session.watches.unwatch(cookie))
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_watch_flush(cluster: Handle<Rados>) -> c_int {
    status(|| cluster.session().map(|session| _ = session.engine.callbacks().wait_for_queued()))
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_watch_flush(cluster: Handle<Rados>, completion: Handle<Completion>) -> c_int {
    status(|| {
        let session = cluster.session()?.clone();
        let in_flight = completion.share()?.begin(&session.engine)?;
        session.engine.callbacks().push(move || in_flight.finish(&Ok(0), 0));
        Ok(())
    })
}

/// A notify that some watcher did not answer fails with `ETIMEDOUT`, and still has a response.
fn notify(
    io: Io,
    object: Text,
    payload: Bytes,
    milliseconds: u64,
    response: OutAllocation,
) -> Result<impl Future<Output = Result<()>> + use<>> {
    let timeout = (milliseconds > 0).then(|| Duration::from_millis(milliseconds));
    let pending = io.open()?.pool().notify(object.bytes()?, payload, timeout);
    Ok(async move {
        let NotifyResult { acks, missed } = pending.await?;
        let answers: Response = (
            acks.into_iter().map(|(watcher, payload)| (watcher.client.0, watcher.cookie, payload)).collect(),
            missed.iter().map(|watcher| (watcher.client.0, watcher.cookie)).collect(),
        );
        response.store(answers.encode());
        match missed.len() {
            0 => Ok(()),
            silent => Err(Error::new(Errno::ETIMEDOUT, format!("{silent} watchers did not answer in time"))),
        }
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_notify(io: Io, object: Text, _version: u64, payload: Data, len: Len<c_int>) -> c_int {
    rados_notify2(io, object, payload, len, 0, Out::NOWHERE, Out::NOWHERE)
}

#[unsafe(no_mangle)]
extern "C" fn rados_notify2(
    io: Io,
    object: Text,
    payload: Data,
    len: Len<c_int>,
    milliseconds: u64,
    response: Out<Allocation>,
    response_len: Out<usize>,
) -> c_int {
    let response = OutAllocation::new(response, response_len);
    status(|| io.open()?.wait(notify(io, object, payload.copy_message(len)?, milliseconds, response)?))
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_notify(
    io: Io,
    object: Text,
    completion: Handle<Completion>,
    payload: Data,
    len: Len<c_int>,
    milliseconds: u64,
    response: Out<Allocation>,
    response_len: Out<usize>,
) -> c_int {
    let response = OutAllocation::new(response, response_len);
    status(|| {
        let payload = payload.copy_message(len)?;
        io.open()?.session.start(completion, || notify(io, object, payload, milliseconds, response))
    })
}

/// This does not wait for the OSD, so that a callback which acknowledges a notify does not hold up the next callback.
#[unsafe(no_mangle)]
extern "C" fn rados_notify_ack(
    io: Io,
    object: Text,
    id: u64,
    cookie: u64,
    payload: Data,
    len: Len<c_int>,
) -> c_int {
    status(|| {
        let payload = payload.copy_message(len)?;
        Op::NotifyAck { id, cookie, payload: payload.clone() }.check()?;
        drop(io.open()?.pool().notify_ack(object.bytes()?, id, cookie, payload));
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_decode_notify_response(
    response: Data,
    len: Len,
    acks: Out<Allocation<Ack>>,
    ack_count: Out<usize>,
    missed: Out<Allocation<Missed>>,
    missed_count: Out<usize>,
) -> c_int {
    status(|| {
        let (answered, silent) = Response::decode(response.copy(len)?)?;
        if acks.is_wanted() {
            let ack = |(client, cookie, payload): &(u64, u64, Bytes)| Ack {
                client: *client,
                cookie: *cookie,
                payload: Allocation::of(payload),
                payload_len: payload.len() as u64,
            };
            acks.set(Allocation::of(&Vec::from_iter(answered.iter().map(ack))));
        }
        if missed.is_wanted() {
            missed.set(Allocation::of(&Vec::from_iter(
                silent.iter().map(|&(client, cookie)| Missed { client, cookie }),
            )));
        }
        ack_count.set(answered.len());
        missed_count.set(silent.len());
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_free_notify_response(acks: Allocation<Ack>, count: Len, missed: Allocation<Missed>) {
    guard::or((), || acks.as_array().items(count).map(|acks| acks.iter().for_each(|ack| ack.payload.free())));
    acks.free();
    missed.free();
}
