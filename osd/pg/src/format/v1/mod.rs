//! Version 1 of what PGs store and send. **Nothing in this folder may ever change.**
//!
//! The encoding is postcard, which writes fields and variants by position. The types have the names that
//! `released.txt` lists, and none comes from another part of Spirula, so no change elsewhere can reach them.
//! `format/convert_v1.rs` says which working type each one stands for.

#[allow(clippy::large_enum_variant, reason = "a message lives only while it is encoded or decoded")]
mod messages;
mod records;
mod reply;

pub use messages::*;
pub use records::*;
pub use reply::*;

/// The value of the key `S`.
pub type ShardRow = (State, Tail);
/// A value in the section `r`. The number is the client's id.
pub type ClientRow = (u64, ClientReplies);
/// A value in the section `j`: an entry's counter, its change, and the edits that restore the bytes it overwrote.
pub type JournalRow = (u64, Pending, Vec<Edit>);
/// The start of a [`JournalRow`].
pub type JournalHead = (u64, Pending);
/// The value of a key `R`, whose rest is the encoded [`PgId`].
pub type RepairRow = (PgId, u64);

/// Declares types with the traits that the encoding needs.
macro_rules! layouts {
    ($($item:item)*) => { $(#[derive(serde::Serialize, serde::Deserialize)] $item)* };
}
use layouts;
