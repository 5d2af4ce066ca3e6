//! The `s3` class. It keeps a pool's [`catalog`] of users and buckets, and the shards of each bucket's [`index`].

pub mod catalog;
pub mod index;
#[cfg(feature = "methods")]
mod methods;
pub mod records;
mod refusal;

#[cfg(feature = "methods")]
pub use methods::register;
pub use refusal::Refusal;
use spirula_ops::wire::{Signature, Wire};

/// The version of everything that the gateway stores: the names of objects, their keys and their records.
pub const FORMAT: u32 = 1;

const fn method<In: Wire, Out: Wire>(name: &'static str) -> Signature<In, Out> {
    Signature::new("s3", name)
}
