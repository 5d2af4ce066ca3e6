//! The protocol between clients and OSDs, and its conversions to and from the types of `spirula-ops`.

mod frame;
mod reply;
mod request;
mod shard_read;
mod step;
#[cfg(test)]
mod tests;

use crate::pb::client as wire;

pub use frame::{Malformed, RequestFrame};
pub use wire::{Hello, ReplyFrame, objects_server};

/// A client's stream to an OSD.
pub struct Session;

impl crate::bulk::Rpc for Session {
    const SERVICE: &'static str = objects_server::SERVICE_NAME;
    const PATH: &'static str = "/spirula.client.Objects/Session";
    const MAX_MESSAGE: usize = crate::MAX_MESSAGE;
    type Up = RequestFrame;
    type Down = ReplyFrame;
}
