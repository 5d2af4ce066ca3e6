//! A method that breaks a rule fails, also when it ignores the error.

use spirula_cls::limits::{MAX_OMAP_KEY, MAX_OPS, MAX_OUTPUT, MAX_READ, MAX_WRITTEN};
use spirula_cls::{Access, Bytes, Errno, Error, MemoryHost, Object, Op, Raw, Registry, Signature, hello};

const METHOD: Signature<(), Raw> = Signature::new("test", "method");
const MIB: u64 = 1 << 20;

/// Runs a method on an object of 1 MiB.
fn outcome(
    access: Access,
    body: impl Fn(&mut Object) -> Result<Raw, Error> + Send + Sync + 'static,
) -> Result<Raw, Error> {
    let mut registry = Registry::default();
    match access {
        Access::Read => registry.reader(METHOD, move |object, ()| body(object)),
        Access::Write => registry.writer(METHOD, move |object, ()| body(object)),
    };
    let mut host = MemoryHost::default();
    host.object().write_full(vec![1; MIB as usize]).unwrap();
    host.call(&registry, METHOD, ())
}

/// The error of a method that applies an op so many times and looks at no result.
fn careless(access: Access, times: u64, op: Op) -> Option<Errno> {
    let body = move |object: &mut Object| {
        (0..times).for_each(|_| drop(object.apply(op.clone())));
        Ok(Raw::default())
    };
    outcome(access, body).err().map(|error| error.errno)
}

#[test]
fn each_limit_is_exact() {
    let write = Op::Write { offset: 0, data: vec![2; MIB as usize].into() };
    let read = Op::Read { offset: 0, length: MIB };
    for (allowed, op) in [(MAX_OPS, Op::Stat), (MAX_READ / MIB, read), (MAX_WRITTEN / MIB, write)] {
        assert_eq!(careless(Access::Write, allowed, op.clone()), None);
        assert_eq!(careless(Access::Write, allowed + 1, op), Some(Errno::E2BIG));
    }
}

#[test]
fn writesame_is_charged_for_what_it_expands_to() {
    let op = Op::WriteSame { offset: 0, length: MAX_WRITTEN + 1, data: "x".into() };
    assert_eq!(careless(Access::Write, 1, op), Some(Errno::E2BIG));
}

#[test]
fn a_reader_cannot_write_and_no_method_can_call_or_watch() {
    assert_eq!(careless(Access::Read, 1, Op::Remove), Some(Errno::EIO));
    assert_eq!(careless(Access::Write, 1, hello::REPLAY.op(&())), Some(Errno::EOPNOTSUPP));
    assert_eq!(careless(Access::Write, 1, Op::Unwatch { cookie: 1 }), Some(Errno::EOPNOTSUPP));
}

#[test]
#[should_panic(expected = "went on after its limit")]
fn a_method_that_retries_for_ever_is_unwound() {
    careless(Access::Read, u64::MAX, Op::Remove);
}

#[test]
fn outputs_and_errors_are_bounded() {
    let returning = |length| outcome(Access::Read, move |_| Ok(Raw(Bytes::from(vec![0; length]))));
    assert!(returning(MAX_OUTPUT).is_ok());
    assert_eq!(returning(MAX_OUTPUT + 1).err().map(|error| error.errno), Some(Errno::EOVERFLOW));
    let error = outcome(Access::Write, |_| Err(Error::new(Errno(0), "€".repeat(5000)))).unwrap_err();
    assert_eq!((error.errno, error.message.len()), (Errno::EIO, 1023));
}

#[test]
fn a_method_sees_its_own_writes_over_many_pages() {
    let listed = outcome(Access::Write, |object| {
        (0..2500).try_for_each(|index| object.omap_set(format!("k{index:04}"), ""))?;
        object.omap_set("other", "")?;
        object.omap_remove_range("k0000", "k0100")?;
        Ok(Raw(object.omap_entries("k")?.len().to_string().into()))
    });
    assert_eq!(listed.unwrap().0, "2400");
}

#[test]
fn as_on_an_osd_a_long_key_is_refused_and_the_empty_one_is_in_no_page() {
    let mut host = MemoryHost::default();
    let mut object = host.object();
    assert_eq!(object.omap_set("k".repeat(MAX_OMAP_KEY + 1), "").unwrap_err().errno, Errno::ENAMETOOLONG);
    ["", "k"].iter().for_each(|key| object.omap_set(key, "value").unwrap());
    assert_eq!(object.omap_entries(""), Ok(vec![("k".into(), "value".into())]));
}
