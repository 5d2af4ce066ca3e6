//! The versions of the protocol, and what each one added.
//!
//! In the handshake each end gives the range that it speaks, and they use the highest that they share. A change that
//! an older peer cannot skip needs a new version here, and its sender must look at the version of the connection.

use std::ops::RangeInclusive;

/// Release 1: the calls in `proto/released.txt`, and messages between the shards of a PG in postcard.
pub const V1: u32 = 1;

/// Release 2: an OSD also reads messages between the shards of a PG in Protocol Buffers.
pub const V2: u32 = 2;

/// What this release speaks. It begins at 1 for good, because clients of release 1 are never shut out.
pub const SPOKEN: RangeInclusive<u32> = V1..=V2;
