//! Ceph's `hello` class, which programs and test suites call to see that classes work.

use crate::{Errno, Error, Object, OrAbsent, Raw, Registry, Signature};

/// Greets a name of up to 100 bytes, or else the world.
pub const SAY_HELLO: Signature<Raw, Raw> = Signature::new("hello", "say_hello");
/// Stores the greeting in a new object. `EEXIST` if the object exists.
pub const RECORD_HELLO: Signature<Raw, ()> = Signature::new("hello", "record_hello");
/// Returns the first 1,100 bytes of the data.
pub const REPLAY: Signature<(), Raw> = Signature::new("hello", "replay");
/// Replaces the data with what [`REPLAY`] returns, in upper case.
pub const TURN_IT_TO_11: Signature<Raw, ()> = Signature::new("hello", "turn_it_to_11");
/// Sets an xattr and returns a sentence. Any input gives `EINVAL`.
pub const WRITE_RETURN_DATA: Signature<Raw, Raw> = Signature::new("hello", "write_return_data");
/// Always fails, with `EOVERFLOW`.
pub const WRITE_TOO_MUCH_RETURN_DATA: Signature<(), Raw> =
    Signature::new("hello", "write_too_much_return_data");
/// A reader that writes, and so always fails, with `EIO`.
pub const BAD_WRITER: Signature<Raw, ()> = Signature::new("hello", "bad_writer");

const MAX_NAME: usize = 100;
const REPLAYED: u64 = 1100;

pub(super) fn register(registry: &mut Registry) {
    registry
        .reader(SAY_HELLO, |_, name| greeting(name))
        .writer(RECORD_HELLO, record_hello)
        .reader(REPLAY, |object, ()| object.read(0, REPLAYED).map(Raw))
        .writer(TURN_IT_TO_11, turn_it_to_11)
        .writer(WRITE_RETURN_DATA, |object, input| {
            object.set_xattr("foo", "bar")?;
            expect_empty(input).map(|()| Raw("you might see this".into()))
        })
        .writer(WRITE_TOO_MUCH_RETURN_DATA, |object, ()| {
            object.set_xattr("foo", "bar")?;
            Ok(Raw(vec![b'.'; spirula_ops::limits::MAX_WRITE_OUTPUT + 1].into()))
        })
        .reader(BAD_WRITER, |object, Raw(data)| object.write_full(data));
}

fn greeting(Raw(name): Raw) -> Result<Raw, Error> {
    if name.len() > MAX_NAME {
        return Err(Error::new(Errno::EINVAL, format!("the name is longer than {MAX_NAME} bytes")));
    }
    let name: &[u8] = if name.is_empty() { b"world" } else { &name };
    Ok(Raw([b"Hello, ", name, b"!"].concat().into()))
}

fn expect_empty(Raw(input): Raw) -> Result<(), Error> {
    if input.is_empty() { Ok(()) } else { Err(Error::new(Errno::EINVAL, "this method takes no input")) }
}

fn record_hello(object: &mut Object, name: Raw) -> Result<(), Error> {
    let Raw(text) = greeting(name)?;
    object.create(true)?;
    object.write_full(text)?;
    object.set_xattr("said_by", object.client().to_string())
}

fn turn_it_to_11(object: &mut Object, input: Raw) -> Result<(), Error> {
    expect_empty(input)?;
    let quiet = object.read(0, REPLAYED).or_absent()?.unwrap_or_default();
    object.write_full(quiet.to_ascii_uppercase())?;
    object.set_xattr("amplified_by", object.client().to_string())
}
