//! Object classes: methods that run on the OSD, next to an object, as part of a request.

mod registry;

pub use registry::{Access, Host, Method, Registry};
