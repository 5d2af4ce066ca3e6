//! The `lock` class.

use std::time::Duration;

use spirula_cls::lock::{self, Acquire, Break, Held, Kind, Name, Release, SetCookie};
use spirula_cls::{ClientId, Errno, MemoryHost, Raw, Signature, Timestamp};

use crate::call;

fn request(kind: Kind, cookie: &'static str) -> Acquire {
    Acquire { name: "l".into(), kind, cookie: cookie.into(), ..Acquire::default() }
}

fn assert_locked(host: &mut MemoryHost, kind: Kind, cookie: &'static str) -> Result<(), Errno> {
    call(host, lock::ASSERT_LOCKED, Held { name: "l".into(), kind, cookie: cookie.into(), tag: "".into() })
}

fn unlock(host: &mut MemoryHost, cookie: &'static str) -> Result<(), Errno> {
    call(host, lock::UNLOCK, Release { name: "l".into(), cookie: cookie.into() })
}

#[test]
fn conflicts_are_judged_by_tag_then_holder_then_kind() {
    let host = &mut MemoryHost::default();
    assert_eq!(call(host, lock::LOCK, request(Kind::None, "a")), Err(Errno::EINVAL));
    assert_eq!(unlock(host, "a"), Err(Errno::ENOENT));
    call(host, lock::LOCK, request(Kind::Shared, "a")).unwrap();
    let tagged = Acquire { tag: "t".into(), ..request(Kind::Shared, "a") };
    assert_eq!(call(host, lock::LOCK, tagged), Err(Errno::EBUSY));
    assert_eq!(call(host, lock::LOCK, request(Kind::Exclusive, "a")), Err(Errno::EEXIST));
    assert_eq!(call(host, lock::LOCK, request(Kind::Exclusive, "b")), Err(Errno::EBUSY));
    call(host, lock::LOCK, request(Kind::Shared, "b")).unwrap();
    unlock(host, "a").unwrap();
    unlock(host, "b").unwrap();
    assert_eq!(unlock(host, "b"), Err(Errno::ENOENT));
    call(host, lock::LOCK, request(Kind::Exclusive, "a")).unwrap();
    assert_eq!(call(host, lock::LOCK, request(Kind::Shared, "b")), Err(Errno::EBUSY));
    assert_eq!(call(host, lock::LIST_LOCKS, ()).unwrap().names, ["l"]);
}

#[test]
fn a_lock_expires_unless_it_is_renewed() {
    let timed = |flags| Acquire { duration: Duration::from_secs(10), flags, ..request(Kind::Exclusive, "a") };
    let at = |seconds| Timestamp(0).plus(Duration::from_secs(seconds));
    let host = &mut MemoryHost::default();
    assert_eq!(call(host, lock::LOCK, timed(lock::MAY_RENEW | lock::MUST_RENEW)), Err(Errno::EINVAL));
    call(host, lock::LOCK, timed(lock::MAY_RENEW)).unwrap();
    host.now = at(9);
    call(host, lock::LOCK, timed(lock::MUST_RENEW)).unwrap();
    host.now = at(18);
    assert_locked(host, Kind::Exclusive, "a").unwrap();
    host.now = at(20);
    assert_eq!(assert_locked(host, Kind::Exclusive, "a"), Err(Errno::EBUSY));
    assert_eq!(call(host, lock::LOCK, timed(lock::MUST_RENEW)), Err(Errno::ENOENT));
    call(host, lock::LOCK, request(Kind::Exclusive, "b")).unwrap();
}

#[test]
fn another_client_can_break_a_lock_but_not_use_it() {
    let host = &mut MemoryHost::default();
    host.client = ClientId(1);
    call(host, lock::LOCK, request(Kind::Exclusive, "a")).unwrap();
    host.client = ClientId(2);
    assert_eq!(unlock(host, "a"), Err(Errno::ENOENT));
    assert_eq!(assert_locked(host, Kind::Exclusive, "a"), Err(Errno::EBUSY));
    call(host, lock::BREAK_LOCK, Break { name: "l".into(), client: ClientId(1), cookie: "a".into() })
        .unwrap();
    assert!(call(host, lock::GET_INFO, Name { name: "l".into() }).unwrap().holders.is_empty());
}

#[test]
fn a_cookie_changes_only_to_a_free_one() {
    let rename = |to: &'static str| SetCookie {
        name: "l".into(),
        kind: Kind::Shared,
        cookie: "a".into(),
        tag: "".into(),
        new_cookie: to.into(),
    };
    let host = &mut MemoryHost::default();
    call(host, lock::LOCK, request(Kind::Shared, "a")).unwrap();
    call(host, lock::LOCK, request(Kind::Shared, "b")).unwrap();
    assert_eq!(call(host, lock::SET_COOKIE, rename("b")), Err(Errno::EBUSY));
    call(host, lock::SET_COOKIE, rename("c")).unwrap();
    assert_eq!(assert_locked(host, Kind::Shared, "a"), Err(Errno::EBUSY));
    assert_locked(host, Kind::Shared, "c").unwrap();
}

#[test]
fn an_ephemeral_lock_takes_its_object_with_it() {
    let host = &mut MemoryHost::default();
    call(host, lock::LOCK, request(Kind::Ephemeral, "a")).unwrap();
    unlock(host, "a").unwrap();
    assert_eq!(call(host, lock::LIST_LOCKS, ()), Err(Errno::ENOENT));
}

#[test]
fn requests_and_replies_have_cephs_layout() {
    let host = &mut MemoryHost::default();
    host.client = ClientId(7);
    let acquire = b"\x01\x01\x1d\0\0\0\x01\0\0\0l\x01\x01\0\0\0c\0\0\0\0\x01\0\0\0d\x05\0\0\0\0\0\0\0\0";
    call(host, Signature::<Raw, ()>::new("lock", "lock"), Raw(acquire[..].into())).unwrap();
    let info =
        call(host, Signature::<Name, Raw>::new("lock", "get_info"), Name { name: "l".into() }).unwrap();
    let expected: [&[u8]; 6] = [
        b"\x01\x01\x43\0\0\0\x01\0\0\0",
        b"\x01\x01\x0e\0\0\0\x08\x07\0\0\0\0\0\0\0\x01\0\0\0c",
        b"\x01\x01\x20\0\0\0\x05\0\0\0\0\0\0\0",
        b"\x01\x01\x01\x0c\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0",
        b"\x01\0\0\0d",
        b"\x01\0\0\0\0",
    ];
    assert_eq!(info.0, expected.concat());
}
