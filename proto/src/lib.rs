//! The messages of the gRPC protocol, and their codecs. The connections that carry them are in `spirula-net`.

pub mod bulk;
pub mod client;
pub mod packed;

mod generated {
    #![allow(clippy::large_enum_variant)]
    include!(concat!(env!("OUT_DIR"), "/packages.rs"));
}

/// The generated types: package `spirula.mon` is `pb::mon`.
pub use generated::spirula as pb;

/// The largest message: a request's 128 MiB of data, and room for the rest of it.
pub const MAX_MESSAGE: usize = 160 << 20;
/// The path of every call that the `.proto` files define, one on each line.
pub const CALLS: &str = include_str!(concat!(env!("OUT_DIR"), "/calls.txt"));

/// Gives a generated client or server our limit on message sizes: `sized!(MonitorClient::new(channel))`.
#[macro_export]
macro_rules! sized {
    ($stub:expr) => {
        $stub.max_decoding_message_size($crate::MAX_MESSAGE).max_encoding_message_size($crate::MAX_MESSAGE)
    };
}
