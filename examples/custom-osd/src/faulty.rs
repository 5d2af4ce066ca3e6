//! Methods that write and then go wrong, to show that the OSD contains them. Leave these out of a real build.

use spirula_cls::limits::{MAX_OPS, MAX_READ, MAX_WRITTEN};
use spirula_cls::{Bytes, Error, Object, Raw, Registry, Signature};

pub const PANIC: Signature<(), Raw> = Signature::new("faulty", "panic");
pub const READ_TOO_MUCH: Signature<(), Raw> = Signature::new("faulty", "read_too_much");
pub const WRITE_TOO_MUCH: Signature<(), Raw> = Signature::new("faulty", "write_too_much");
pub const RETURN_TOO_MUCH: Signature<(), Raw> = Signature::new("faulty", "return_too_much");
pub const TOO_MANY_OPS: Signature<(), Raw> = Signature::new("faulty", "too_many_ops");

const MIB: u64 = 1 << 20;

pub fn register(registry: &mut Registry) {
    let mut add = |signature, fault: fn(&mut Object) -> Raw| {
        registry.writer(signature, move |object, ()| {
            // On an erasure-coded pool this suspends the method, so the fault comes after it has resumed.
            object.read_all()?;
            object.write_full("spoiled")?;
            object.omap_set("spoiled", mebibyte())?;
            Ok(fault(object))
        });
    };
    add(PANIC, |_| panic!("this method always panics"));
    add(READ_TOO_MUCH, |object| ignoring_errors(MAX_READ / MIB + 1, || object.omap_get("spoiled")));
    add(WRITE_TOO_MUCH, |object| ignoring_errors(MAX_WRITTEN / MIB + 1, || object.write(0, mebibyte())));
    add(RETURN_TOO_MUCH, |_| Raw(mebibyte()));
    add(TOO_MANY_OPS, |object| ignoring_errors(MAX_OPS + 1, || object.stat()));
}

fn mebibyte() -> Bytes {
    vec![1; MIB as usize].into()
}

fn ignoring_errors<T>(times: u64, mut call: impl FnMut() -> Result<T, Error>) -> Raw {
    (0..times).for_each(|_| drop(call()));
    Raw::default()
}
