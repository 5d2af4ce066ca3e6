//! The exclusive lock. It lives in the header so that each change of the header can check it.

use std::time::Duration;

use spirula_cls::{Errno, Error, Object, Registry, Wire};

use crate::header::{self, Grant, Lock, Owner, Release};

const LOCK: &str = "lock";
/// How long a released lock is kept for its successor.
const SUCCESSOR_WAIT: Duration = Duration::from_secs(2);

pub(super) fn register(registry: &mut Registry) {
    registry
        .writer(header::ACQUIRE, acquire)
        .reader(header::GET_LOCK, |object, ()| load(object))
        .writer(header::RELEASE, release);
}

fn load(object: &mut Object) -> Result<Lock, Error> {
    Ok(object.omap_get_as(LOCK)?.unwrap_or_default())
}

pub(super) fn check(object: &mut Object, grant: Grant) -> Result<(), Error> {
    let lock = load(object)?;
    if lock.grant != grant || lock.holder.is_none_or(|holder| holder.client != object.client()) {
        return Err(Error::new(Errno::EBUSY, "this client does not hold the image's lock"));
    }
    Ok(())
}

fn acquire(object: &mut Object, cookie: u64) -> Result<Lock, Error> {
    let caller = Owner { client: object.client(), cookie };
    let lock = load(object)?;
    // The lower bound matters too. If the next primary's clock is far behind, the lock would otherwise stay reserved
    // for that long.
    let is_recent = (lock.released..lock.released.plus(SUCCESSOR_WAIT)).contains(&object.now());
    if lock.holder.is_some() || (is_recent && lock.successor.is_some_and(|successor| successor != caller)) {
        return Ok(lock);
    }
    let grant = Grant { number: lock.grant.number.wrapping_add(1) };
    let lock = Lock { holder: Some(caller), grant, successor: None, ..lock };
    object.omap_set(LOCK, lock.encode())?;
    Ok(lock)
}

fn release(object: &mut Object, Release { grant, successor, fenced_at }: Release) -> Result<(), Error> {
    let lock = load(object)?;
    if lock.grant != grant || lock.holder.is_none() {
        return Ok(());
    }
    if fenced_at.is_none() {
        check(object, grant)?;
    }
    let fenced_at = lock.fenced_at.max(fenced_at.unwrap_or(0));
    object.omap_set(LOCK, Lock { holder: None, grant, successor, released: object.now(), fenced_at }.encode())
}
