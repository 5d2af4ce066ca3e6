//! How the PG's working types are stored and sent. `docs/formats.md` says how to add a field or a message.
//!
//! The working types know nothing of encodings. Each version has types of its own, in [`v1`] and [`v2`], and a
//! value is converted as it passes to or from the store or a peer. Every version is read. The map decides which
//! one is written, so a stored record changes its version when it is next written.
//!
//! Shards may therefore hold the same record as different bytes. Compare working types, and never encodings.

mod convert;
mod convert_v1;
mod records;
mod release_1;
#[cfg(test)]
mod tests;
mod v1;
mod v2;

use bytes::Bytes;
use serde::Serialize;
use spirula_osdmap::{BadName, OsdMap, Release};

pub(crate) use records::{
    ClientRow, EncodedChanged, EncodedReply, JournalHead, JournalRow, Record, RepairRow, ShardRow, repair_key,
};
pub use release_1::{check_message_for_release_1, check_row_for_release_1};

use self::convert::Convert;
use crate::message::PeerMessage;

/// A version of the PG's records and messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Format {
    /// postcard, which release 1 reads.
    V1,
    /// Protocol Buffers.
    V2,
}

/// From version 2 on, an encoding begins with the version plus 128, and then a zero.
///
/// Every encoding of version 1 begins with a varint. These two bytes would be a varint with a needless zero at its
/// end, which postcard never writes, so no record or message of version 1 begins with them.
const MARK_OF_V2: [u8; 2] = [0x80 | 2, 0];

impl Format {
    /// The version to write and send: the newest that every OSD which this map admits can read.
    pub fn allowed_by(map: &OsdMap) -> Self {
        if map.requires(Release::V2) { Self::V2 } else { Self::V1 }
    }

    /// The version of an encoded record, or of a message's header.
    pub fn of(encoded: &[u8]) -> Result<Self, FormatError> {
        match *encoded {
            [first, second, ..] if [first, second] == MARK_OF_V2 => Ok(Self::V2),
            [first @ 0x80..=0xff, 0, ..] => Err(FormatError::UnknownVersion(first - 0x80)),
            _ => Ok(Self::V1),
        }
    }
}

/// Why some bytes from the store or from a peer are not a record or a message.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    #[error("it has version {0}, which this release cannot read")]
    UnknownVersion(u8),
    #[error("it is not valid in version 1: {0}")]
    V1(#[from] postcard::Error),
    #[error("it is not valid in version 2: {0}")]
    V2(#[from] prost::DecodeError),
    #[error("its field `{0}` is absent, or is of a kind that this release does not know")]
    Absent(&'static str),
    #[error("{value} is not a valid {what}")]
    OutOfRange { what: &'static str, value: i128 },
    #[error("it names an object wrongly: {0}")]
    Name(#[from] BadName),
    #[error("{0}")]
    Invalid(&'static str),
}

pub(crate) fn encode<R: Record>(format: Format, record: &R) -> Bytes {
    match format {
        Format::V1 => encode_v1(&R::V1::from_working(record)),
        Format::V2 => encode_v2(&R::V2::from_working(record)),
    }
}

pub(crate) fn decode<R: Record>(encoded: &[u8]) -> Result<R, FormatError> {
    match Format::of(encoded)? {
        Format::V1 => postcard::from_bytes::<R::V1>(encoded)?.into_working(),
        Format::V2 => <R::V2 as prost::Message>::decode(&encoded[MARK_OF_V2.len()..])?.into_working(),
    }
}

fn encode_v1(value: &impl Serialize) -> Bytes {
    postcard::to_extend(value, Vec::with_capacity(256)).expect("encoding to memory cannot fail").into()
}

/// The buffer has exactly the right size, so it is allocated once and `Bytes` takes it over as it is.
fn encode_v2(value: &impl prost::Message) -> Bytes {
    let mut encoded = Vec::with_capacity(MARK_OF_V2.len() + value.encoded_len());
    encoded.extend_from_slice(&MARK_OF_V2);
    value.encode_raw(&mut encoded);
    encoded.into()
}

impl PeerMessage {
    /// Returns a header, and the bulk data that it refers to. The bulk data is not copied.
    pub fn encode(&self, format: Format) -> (Bytes, Vec<Bytes>) {
        match format {
            Format::V1 => {
                let mut message = v1::PeerMessage::from_working(self);
                let payloads = message.payloads().into_iter().map(std::mem::take).collect();
                (encode_v1(&message), payloads)
            }
            Format::V2 => {
                let mut message = v2::pb::PeerMessage::from_working(self);
                let payloads = message.detach_payloads();
                (encode_v2(&message), payloads)
            }
        }
    }

    /// Reads every version, whatever the receiver's map requires, since the sender's map may be newer.
    pub fn decode(header: &[u8], payloads: Vec<Bytes>) -> Result<Self, FormatError> {
        match Format::of(header)? {
            Format::V1 => {
                let mut message: v1::PeerMessage = postcard::from_bytes(header)?;
                let places = message.payloads();
                if places.len() != payloads.len() {
                    return Err(FormatError::Invalid("it came with the wrong number of payloads"));
                }
                places.into_iter().zip(payloads).for_each(|(place, payload)| *place = payload);
                message.into_working()
            }
            Format::V2 => {
                // Omap keys and values become slices of this one copy. As slices of the connection's buffer they
                // would keep all of that in memory until their write commits.
                let header = Bytes::copy_from_slice(&header[MARK_OF_V2.len()..]);
                let mut message = <v2::pb::PeerMessage as prost::Message>::decode(header)?;
                message.attach_payloads(payloads);
                message.into_working()
            }
        }
    }
}
