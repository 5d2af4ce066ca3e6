//! An S3 gateway that keeps everything in one pool, and no state of its own.
//!
//! [`Store`] is what lies in the pool. `api` gives S3's operations their meaning, and `server` speaks HTTP.

mod api;
mod server;
mod store;

pub use server::{Endpoint, serve};
pub use spirula_s3_class::{catalog, records};
pub use store::{Collected, Store};
