//! Advisory locks, which the `lock` class keeps.

use std::ffi::c_int;
use std::time::Duration;

use libc::timeval;
use spirula_client::lock::{self, Acquire, Kind};
use spirula_client::{ClientId, Op, Result};

use super::strings::{address_of, fill_all};
use crate::completion::Completion;
use crate::guard::{count, invalid};
use crate::ioctx::Io;
use crate::pointers::{Handle, Out, OutBuffer, Size, Text};

fn acquire(
    name: Text,
    cookie: Text,
    description: Text,
    time: Option<&timeval>,
    flags: u8,
) -> Result<Acquire> {
    let part = |number: i64| u64::try_from(number).map_err(|_| invalid("a lock's duration is negative"));
    let (seconds, micros) = time.map_or((0, 0), |time| (time.tv_sec, time.tv_usec));
    let duration = Duration::from_secs(part(seconds)?).saturating_add(Duration::from_micros(part(micros)?));
    let (name, cookie, description) = (name.copy(), cookie.copy(), description.copy());
    Ok(Acquire { name, cookie, description, duration, flags, kind: Kind::Exclusive, ..Acquire::default() })
}

fn release(name: Text, cookie: Text) -> Result<Op> {
    Ok(lock::UNLOCK.op(&lock::Release { name: name.copy(), cookie: cookie.copy() }))
}

#[unsafe(no_mangle)]
extern "C" fn rados_lock_exclusive(
    io: Io,
    object: Text,
    name: Text,
    cookie: Text,
    description: Text,
    duration: Option<&timeval>,
    flags: u8,
) -> c_int {
    io.run(object, || Ok(lock::LOCK.op(&acquire(name, cookie, description, duration, flags)?)))
}

#[unsafe(no_mangle)]
extern "C" fn rados_lock_shared(
    io: Io,
    object: Text,
    name: Text,
    cookie: Text,
    tag: Text,
    description: Text,
    duration: Option<&timeval>,
    flags: u8,
) -> c_int {
    io.run(object, || {
        let exclusive = acquire(name, cookie, description, duration, flags)?;
        Ok(lock::LOCK.op(&Acquire { kind: Kind::Shared, tag: tag.copy(), ..exclusive }))
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_unlock(io: Io, object: Text, name: Text, cookie: Text) -> c_int {
    io.run(object, || release(name, cookie))
}

#[unsafe(no_mangle)]
extern "C" fn rados_aio_unlock(
    io: Io,
    object: Text,
    name: Text,
    cookie: Text,
    completion: Handle<Completion>,
) -> c_int {
    io.start(object, completion, || release(name, cookie))
}

#[unsafe(no_mangle)]
extern "C" fn rados_break_lock(io: Io, object: Text, name: Text, client: Text, cookie: Text) -> c_int {
    io.run(object, || {
        let id = client.str()?.strip_prefix("client.").and_then(|digits| digits.parse().ok());
        let client = ClientId(id.ok_or_else(|| invalid("name the holder as client.N"))?);
        Ok(lock::BREAK_LOCK.op(&lock::Break { name: name.copy(), client, cookie: cookie.copy() }))
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_list_lockers(
    io: Io,
    object: Text,
    name: Text,
    exclusive: Out<c_int>,
    tag: OutBuffer,
    tag_size: Size,
    clients: OutBuffer,
    clients_size: Size,
    cookies: OutBuffer,
    cookies_size: Size,
    addresses: OutBuffer,
    addresses_size: Size,
) -> isize {
    count(|| {
        let context = io.open()?;
        let info = context.wait(context.pool().lock_info(object.bytes()?, name.copy()))?;
        let holders = || info.holders.keys();
        exclusive.set(matches!(info.kind, Kind::Exclusive | Kind::Ephemeral).into());
        // Every buffer is tried even after one has failed, so that one call tells the program all the sizes that it
        // needs.
        fill_all(tag, tag_size, [&info.tag])
            .and(fill_all(clients, clients_size, holders().map(|holder| holder.client.to_string())))
            .and(fill_all(cookies, cookies_size, holders().map(|holder| &holder.cookie)))
            .and(fill_all(addresses, addresses_size, holders().map(|holder| address_of(holder.client))))?;
        Ok(info.holders.len())
    }) as isize
}
