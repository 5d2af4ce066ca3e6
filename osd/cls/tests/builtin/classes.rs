//! `hello`, `numops`, `digest`, `refcount` and `version`.

use spirula_cls::refcount::{Query, Reference, Tags};
use spirula_cls::version::{Condition, Conditions, Test, Version, Versioned};
use spirula_cls::{Bytes, Errno, MemoryHost, Raw, digest, hello, numops, refcount, version};

use crate::call;

fn raw(text: &str) -> Raw {
    Raw(text.to_owned().into())
}

fn holding(data: impl Into<Bytes>) -> MemoryHost {
    let mut host = MemoryHost::default();
    host.object().write_full(data).unwrap();
    host
}

fn omap_value(host: &mut MemoryHost, key: &'static str) -> Bytes {
    host.object().omap_get(key).unwrap().unwrap()
}

#[test]
fn hello_greets_records_and_shouts() {
    let host = &mut MemoryHost::default();
    assert_eq!(call(host, hello::SAY_HELLO, raw("")), Err(Errno::ENOENT));
    call(host, hello::RECORD_HELLO, raw("you")).unwrap();
    assert_eq!(call(host, hello::RECORD_HELLO, raw("")), Err(Errno::EEXIST));
    assert_eq!(call(host, hello::RECORD_HELLO, raw(&"n".repeat(101))), Err(Errno::EINVAL));
    assert_eq!(call(host, hello::SAY_HELLO, raw("")), Ok(raw("Hello, world!")));
    assert_eq!(call(host, hello::TURN_IT_TO_11, raw("x")), Err(Errno::EINVAL));
    call(host, hello::TURN_IT_TO_11, raw("")).unwrap();
    assert_eq!(call(host, hello::BAD_WRITER, raw("")), Err(Errno::EIO));
    assert_eq!(call(host, hello::WRITE_TOO_MUCH_RETURN_DATA, ()), Err(Errno::EOVERFLOW));
    assert_eq!(call(host, hello::REPLAY, ()), Ok(raw("HELLO, YOU!")));
}

#[test]
fn shouting_creates_an_absent_object_and_cuts_a_long_one() {
    for (mut host, size) in [(MemoryHost::default(), 0), (holding("a".repeat(2000)), 1100)] {
        call(&mut host, hello::TURN_IT_TO_11, raw("")).unwrap();
        assert_eq!(host.object().read_all().unwrap(), "A".repeat(size));
    }
}

#[test]
fn numops_starts_from_zero_and_refuses_what_is_no_number() {
    let host = &mut MemoryHost::default();
    call(host, numops::ADD, ("n".into(), "-3".into())).unwrap();
    call(host, numops::MUL, ("n".into(), "0.5".into())).unwrap();
    assert_eq!(call(host, numops::ADD, ("n".into(), "x".into())), Err(Errno::EINVAL));
    assert_eq!(omap_value(host, "n"), "-1.5");
    host.object().omap_set("n", "text").unwrap();
    assert_eq!(call(host, numops::ADD, ("n".into(), "1".into())), Err(Errno::EBADMSG));
}

#[test]
fn digest_agrees_with_sha256sum_across_pieces() {
    let empty = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";
    assert_eq!(call(&mut holding(""), digest::SHA256, ()), Ok(raw(empty)));
    let host = &mut holding("abc".repeat(1_000_000));
    call(host, digest::STORE, ()).unwrap();
    assert_eq!(
        omap_value(host, "sha256"),
        "f4096a131e7e6ebfa7a512b5c299e13b065df34d15624ee1202ab394cc4d7e90"
    );
    assert_eq!(call(&mut MemoryHost::default(), digest::STORE, ()), Err(Errno::ENOENT));
}

#[test]
fn an_object_goes_with_its_last_reference_and_a_tag_counts_once() {
    let reference = |tag: &'static str| Reference { tag: tag.into(), implicit: true };
    let tags =
        |host: &mut MemoryHost| call(host, refcount::READ, Query { implicit: true }).map(|read| read.tags);
    assert_eq!(call(&mut MemoryHost::default(), refcount::GET, reference("a")), Err(Errno::ENOENT));
    let host = &mut holding("data");
    assert_eq!(call(host, refcount::PUT, Reference { tag: "a".into(), implicit: false }), Err(Errno::EINVAL));
    call(host, refcount::GET, reference("a")).unwrap();
    assert_eq!(tags(host).unwrap(), ["", "a"]);
    call(host, refcount::PUT, reference("a")).unwrap();
    call(host, refcount::PUT, reference("a")).unwrap();
    assert_eq!(tags(host).unwrap(), [""]);
    call(host, refcount::PUT, reference("b")).unwrap();
    assert_eq!(tags(host), Err(Errno::ENOENT));

    call(host, refcount::SET, Tags { tags: vec!["y".into(), "x".into()] }).unwrap();
    assert_eq!(tags(host).unwrap(), ["x", "y"]);
    call(host, refcount::SET, Tags { tags: vec![] }).unwrap();
    assert_eq!(tags(host), Err(Errno::ENOENT));
}

#[test]
fn references_are_stored_in_cephs_second_layout() {
    let host = &mut holding("");
    call(host, refcount::GET, Reference { tag: "a".into(), implicit: false }).unwrap();
    let stored = host.object().xattr("refcount").unwrap().unwrap();
    assert_eq!(stored, b"\x02\x01\x0e\0\0\0\x01\0\0\0\x01\0\0\0a\x01\0\0\0\0"[..]);
}

#[test]
fn a_version_moves_only_when_its_conditions_hold() {
    let when = |test, counter, tag: &'static str| Conditions {
        all: vec![Condition { version: Version { counter, tag: tag.into() }, test }],
        ..Conditions::default()
    };
    let host = &mut holding("");
    assert_eq!(call(host, version::READ, ()).unwrap().version, Version::default());
    call(host, version::INC, Conditions::default()).unwrap();
    let first = call(host, version::READ, ()).unwrap().version;
    assert_eq!((first.counter, first.tag.len()), (2, 24));

    call(host, version::SET, Versioned { version: Version { counter: 5, tag: "t".into() } }).unwrap();
    assert_eq!(call(host, version::INC_CONDS, when(Test::Equal, 5, "u")), Err(Errno::ECANCELED));
    call(host, version::INC_CONDS, when(Test::Equal, 5, "t")).unwrap();
    for (test, counter, holds) in [
        (Test::Greater, 5, true),
        (Test::Greater, 6, false),
        (Test::GreaterOrEqual, 6, true),
        (Test::Less, 6, false),
        (Test::LessOrEqual, 6, true),
        (Test::SameTag, 0, true),
        (Test::OtherTag, 0, false),
    ] {
        assert_eq!(call(host, version::CHECK_CONDS, when(test, counter, "t")).is_ok(), holds, "{test:?}");
    }
}
