//! The protocol between clients and OSDs, and its conversions to and from the types of `spirula-ops`.

mod frame;
mod reply;
mod request;
mod step;
#[cfg(test)]
mod tests;

use crate::pb::client as wire;

pub use frame::{Malformed, RequestFrame};
pub use wire::{Hello, ReplyFrame, objects_client, objects_server};
