//! Ceph's `lock` class. Each lock is an xattr, so locks work in pools without omap.

use spirula_ops::lock::{self, Acquire, Held, Hold, Holder, Info, Kind, Names, NoAddress, SetCookie};
use spirula_osdmap::Timestamp;

use crate::{Errno, Error, Object, OrAbsent, Registry, Wire};

const PREFIX: &[u8] = b"lock.";
const NEVER: Timestamp = Timestamp(0);

pub(super) fn register(registry: &mut Registry) {
    registry
        .writer(lock::LOCK, acquire)
        .writer(lock::UNLOCK, |object, request| {
            release(object, &request.name, Holder { client: object.client(), cookie: request.cookie })
        })
        .writer(lock::BREAK_LOCK, |object, request| {
            release(object, &request.name, Holder { client: request.client, cookie: request.cookie })
        })
        .reader(lock::GET_INFO, |object, request| load(object, &request.name))
        .reader(lock::LIST_LOCKS, list)
        .reader(lock::ASSERT_LOCKED, |object, held| own_hold(object, held).map(drop))
        .writer(lock::SET_COOKIE, set_cookie);
}

/// Leaves out holds that have expired.
fn load(object: &mut Object, name: &[u8]) -> Result<Info, Error> {
    let mut info: Info = object.xattr_as([PREFIX, name].concat())?.unwrap_or_default();
    info.holders.retain(|_, hold| hold.expires == NEVER || hold.expires >= object.now());
    Ok(info)
}

fn save(object: &mut Object, name: &[u8], info: &Info) -> Result<(), Error> {
    object.set_xattr([PREFIX, name].concat(), info.encode())
}

fn refusal(errno: Errno, name: &[u8], why: impl std::fmt::Display) -> Error {
    Error::new(errno, format!("the lock \"{}\" {why}", name.escape_ascii()))
}

fn validate(name: &[u8], kind: Kind) -> Result<(), Error> {
    if name.is_empty() || kind == Kind::None {
        return Err(Error::new(Errno::EINVAL, "a lock needs a name, and must be exclusive or shared"));
    }
    Ok(())
}

fn acquire(object: &mut Object, request: Acquire) -> Result<(), Error> {
    let Acquire { name, kind, cookie, tag, description, duration, flags } = request;
    validate(&name, kind)?;
    let (may_renew, must_renew) = (flags & lock::MAY_RENEW != 0, flags & lock::MUST_RENEW != 0);
    if may_renew && must_renew {
        return Err(Error::new(Errno::EINVAL, "give at most one of the flags may-renew and must-renew"));
    }
    let mut info = load(object, &name).or_absent()?.unwrap_or_default();
    if info.holders.is_empty() && info.kind == Kind::Ephemeral {
        // An object with an ephemeral lock lasts only as long as the lock is held, and the last hold has expired.
        object.remove()?;
    }
    if !info.holders.is_empty() && info.tag != tag {
        return Err(refusal(Errno::EBUSY, &name, "is held with another tag"));
    }
    let holder = Holder { client: object.client(), cookie };
    match info.holders.remove(&holder) {
        Some(_) if !may_renew && !must_renew => {
            return Err(refusal(Errno::EEXIST, &name, "is already held by this client with this cookie"));
        }
        None if must_renew => {
            return Err(refusal(Errno::ENOENT, &name, "is not held, so it cannot be renewed"));
        }
        _ => {}
    }
    if let Some(other) = info.holders.keys().next()
        && (kind, info.kind) != (Kind::Shared, Kind::Shared)
    {
        return Err(refusal(Errno::EBUSY, &name, format_args!("is held by {}", other.client)));
    }
    let expires = if duration.is_zero() { NEVER } else { object.now().plus(duration) };
    info.holders.insert(holder, Hold { expires, address: NoAddress, description });
    save(object, &name, &Info { kind, tag, ..info })
}

fn release(object: &mut Object, name: &[u8], holder: Holder) -> Result<(), Error> {
    let mut info = load(object, name)?;
    if info.holders.remove(&holder).is_none() {
        return Err(refusal(
            Errno::ENOENT,
            name,
            format_args!("is not held by {} with that cookie", holder.client),
        ));
    }
    if info.kind == Kind::Ephemeral { object.remove() } else { save(object, name, &info) }
}

fn list(object: &mut Object, (): ()) -> Result<Names, Error> {
    let xattrs = object.xattrs()?.into_iter();
    let names =
        xattrs.filter(|(name, _)| name.starts_with(PREFIX)).map(|(name, _)| name.slice(PREFIX.len()..));
    Ok(Names { names: names.collect() })
}

/// The lock and the caller's place among its holders.
fn own_hold(object: &mut Object, held: Held) -> Result<(Info, Holder), Error> {
    validate(&held.name, held.kind)?;
    let info = load(object, &held.name)?;
    let holder = Holder { client: object.client(), cookie: held.cookie };
    if info.kind != held.kind || info.tag != held.tag || !info.holders.contains_key(&holder) {
        return Err(refusal(
            Errno::EBUSY,
            &held.name,
            "is not held by this client with that type, tag and cookie",
        ));
    }
    Ok((info, holder))
}

fn set_cookie(object: &mut Object, request: SetCookie) -> Result<(), Error> {
    let SetCookie { name, kind, cookie, tag, new_cookie } = request;
    let (mut info, old) = own_hold(object, Held { name: name.clone(), kind, cookie, tag })?;
    let new = Holder { client: old.client, cookie: new_cookie };
    if info.holders.contains_key(&new) {
        return Err(refusal(Errno::EBUSY, &name, "is already held with the new cookie"));
    }
    let hold = info.holders.remove(&old);
    info.holders.extend(hold.map(|hold| (new, hold)));
    save(object, &name, &info)
}
