//! The class API and the built-in classes, on an object in memory.

mod classes;
mod limits;
mod lock;

use spirula_cls::{Errno, Error, MemoryHost, Registry, Signature, Wire};

fn call<In: Wire, Out: Wire>(
    host: &mut MemoryHost,
    method: Signature<In, Out>,
    input: In,
) -> Result<Out, Errno> {
    host.call(&Registry::builtin(), method, input).map_err(|error: Error| error.errno)
}
