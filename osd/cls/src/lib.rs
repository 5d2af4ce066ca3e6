//! Object classes: methods that run on the OSD, next to an object, as part of a request.
//!
//! A method is a plain function of an [`Object`] and an input. Add it to a [`Registry`] under its
//! [`Signature`], which callers use too, and test it on a [`MemoryHost`].
//!
//! ```
//! use spirula_cls::{Error, MemoryHost, Object, OrAbsent, Registry, Signature, Wire};
//!
//! const ADD: Signature<u64, u64> = Signature::new("counter", "add");
//!
//! fn add(object: &mut Object, amount: u64) -> Result<u64, Error> {
//!     let before: u64 = object.omap_get_as("total").or_absent()?.flatten().unwrap_or(0);
//!     let total = before.saturating_add(amount);
//!     object.omap_set("total", total.encode())?;
//!     Ok(total)
//! }
//!
//! let mut registry = Registry::builtin();
//! registry.writer(ADD, add);
//!
//! let mut object = MemoryHost::default();
//! assert_eq!(object.call(&registry, ADD, 2)?, 2);
//! assert_eq!(object.call(&registry, ADD, 3)?, 5);
//! # Ok::<(), Error>(())
//! ```
//!
//! `spirula_osd::main` runs an OSD with a registry, and `Pool::invoke` in `spirula-client` calls a method.
//! Declare inputs, outputs and stored values that may have to grow with [`wire_struct!`].
//!
//! A method must have no effect outside its object, since the OSD may unwind it and run it again. It must
//! not sleep, compute for long or use `catch_unwind`, and it has the [`limits`] of one call.

#![warn(missing_docs)]

mod builtin;
pub mod limits;
mod memory;
mod object;
mod registry;

pub use builtin::{digest, hello, numops, refcount, version};
pub use bytes::Bytes;
pub use memory::MemoryHost;
pub use object::{Object, OrAbsent};
pub use registry::Registry;
// The OSD's side of a call.
#[doc(hidden)]
pub use registry::{Access, Host, Method};
pub use spirula_ops::wire::{Raw, Signature, Wire};
pub use spirula_ops::{
    CloneInfo, Comparison, Contents, Errno, Error, OmapPage, Op, Operand, Output, Stat, Watcher, WatcherId,
    lock, wire, wire_enum, wire_struct,
};
pub use spirula_osdmap::{ClientId, PoolId, SnapId, Timestamp};
