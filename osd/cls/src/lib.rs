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
