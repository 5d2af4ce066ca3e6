//! Object classes: methods that run on the OSD, next to an object, as part of a request.
//!
//! A method is a plain function of an [`Object`] and an input. Add it to a [`Registry`] under its
//! [`Signature`], which callers use too, and test it on a [`MemoryHost`].

mod builtin;
pub mod limits;
mod memory;
mod object;
mod registry;

pub use builtin::{digest, hello, numops, refcount, version};
pub use bytes::Bytes;
pub use memory::MemoryHost;
pub use object::{Object, OrAbsent};
pub use registry::{Access, Host, Method, Registry};
pub use spirula_ops::wire::{Raw, Signature, Wire};
pub use spirula_ops::{Errno, Error, wire_enum, wire_struct};
