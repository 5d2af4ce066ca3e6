//! Lengthening a file beyond its inode's object, where the size and the data cannot change in one step.
//!
//! A mount reserves the range, stores the data and then publishes the size, so no size shows before its data.
//! The reservation is one omap value of the inode's object. While it is there the file's objects may have bytes
//! past its end, so nobody else lengthens the file until it is published or those bytes are cut off.

use spirula_ops::wire::Signature;
use spirula_ops::wire_struct;

use crate::inode::Write;
use crate::journal::IntentId;
use crate::{Time, method};

pub const RESERVATION_KEY: &str = "r";
/// The writes that one reservation may cover.
pub const MAX_WRITES: usize = 64;

wire_struct! {
    #[derive(Copy)]
    pub struct Reservation {
        /// The reservation's id. It comes from the same counter as the mount's intents, but is not in the journal.
        pub id: IntentId,
        /// The size that publishing it gives the file.
        pub end: u64,
    }

    pub struct Placement {
        /// The offset of the first write.
        pub offset: u64,
        /// Whether a reservation was made. If not, the writes lie within the file, and there is nothing to publish.
        pub reserved: bool,
    }
}

/// Records the writes' extents, which must come before their data, and reserves what lies past the file's end.
/// `EBUSY` if that meets another reservation.
pub const RESERVE: Signature<(IntentId, Vec<Write>), Placement> = method("reserve");
/// Gives the file its reserved size, and ends the reservation. `ECANCELED` if a truncation has ended it already.
pub const PUBLISH: Signature<(IntentId, Time), ()> = method("publish");
/// `EAGAIN` unless the file has this reservation, or none for `None`, and the size if one is given.
pub const EXPECT: Signature<(Option<IntentId>, Option<u64>), ()> = method("expect");
