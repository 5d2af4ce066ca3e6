//! The gRPC protocol, and the set-up of its channels and streams.

pub mod bulk;
pub mod client;
mod mgr_link;
mod mon_client;
pub mod net;
pub mod packed;
mod patience;

mod generated {
    #![allow(clippy::large_enum_variant)]
    include!(concat!(env!("OUT_DIR"), "/packages.rs"));
}

/// The generated types: package `spirula.mon` is `pb::mon`.
pub use generated::spirula as pb;
pub use mgr_link::MgrLink;
pub use mon_client::{MonClient, Start, Subscription, Update};
