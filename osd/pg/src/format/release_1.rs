//! Tells whether an OSD of release 1 could read a stored row or a message. The simulator asks this of all that is
//! written or sent before the map requires release 2.
//!
//! It goes by the layouts of version 1 alone, and not by the marks of versions or the conversions, which it checks.

use serde::Serialize;
use serde::de::DeserializeOwned;
use spirula_store::Column;

use super::{encode_v1, v1};

/// The length of `P`, the PG and the shard, which come before the letter of a section.
const SECTION_AT: usize = 10;

/// postcard skips what follows a value and accepts a padded varint, so bytes can decode and still be misread.
fn exactly<T: Serialize + DeserializeOwned>(encoded: &[u8]) -> Result<T, String> {
    let name = std::any::type_name::<T>();
    let value = postcard::from_bytes(encoded).map_err(|error| format!("it is no {name}: {error}"))?;
    if encode_v1(&value) == encoded { Ok(value) } else { Err(format!("it would be misread as a {name}")) }
}

fn check_reply(reply: &v1::EncodedReply) -> Result<(), String> {
    exactly::<v1::Reply>(&reply.0).map(drop)
}

fn check_entry(entry: &v1::Entry) -> Result<(), String> {
    entry.receipt.iter().try_for_each(|receipt| check_reply(&receipt.reply))
}

fn check_client((_, client): &v1::ClientRow) -> Result<(), String> {
    client.replies.iter().try_for_each(|(_, (_, reply))| check_reply(reply))
}

pub fn check_row_for_release_1(column: Column, key: &[u8], value: &[u8]) -> Result<(), String> {
    match (column, key.first(), key.get(SECTION_AT)) {
        (Column::Data | Column::Tables, ..) => Ok(()),
        (Column::Objects, ..) => exactly::<v1::Meta>(value).map(drop),
        // Release 1 never looks at this key.
        (Column::Log, ..) if key == crate::followed::KEY => Ok(()),
        (Column::Log, Some(b'R'), _) => exactly::<v1::RepairRow>(value).map(drop),
        (Column::Log, Some(b'S'), _) => exactly::<v1::ShardRow>(value).map(drop),
        (Column::Log, Some(b'P'), Some(b'c' | b'u')) => exactly::<()>(value),
        (Column::Log, Some(b'P'), Some(b'e')) => check_entry(&exactly(value)?),
        (Column::Log, Some(b'P'), Some(b'j')) => exactly::<v1::JournalRow>(value).map(drop),
        (Column::Log, Some(b'P'), Some(b'm')) => exactly::<v1::Standing>(value).map(drop),
        (Column::Log, Some(b'P'), Some(b'r')) => check_client(&exactly(value)?),
        (Column::Log, Some(b'P'), Some(b's')) => exactly::<v1::ScrubRecord>(value).map(drop),
        (Column::Log, ..) => Err("release 1 has no such key".to_owned()),
    }
}

pub fn check_message_for_release_1(header: &[u8]) -> Result<(), String> {
    use v1::Content::{Order, Report};

    match exactly::<v1::PeerMessage>(header)?.content {
        Order(v1::Order::DegradedWrites(_) | v1::Order::ListHoldings { .. } | v1::Order::TakeHistory(_))
        | Report(v1::Report::Holdings { .. } | v1::Report::CannotWrite) => {
            Err("release 1 has no such message".to_owned())
        }
        Order(v1::Order::Write(write)) => check_entry(&write.entry),
        Order(v1::Order::Activate(activation)) => {
            if let v1::History::Replaced { remembered, .. } = &activation.history {
                remembered.clients.iter().try_for_each(check_client)?;
            }
            activation.entries.iter().try_for_each(check_entry)
        }
        Report(v1::Report::Log(log)) => {
            log.remembered.clients.iter().try_for_each(check_client)?;
            log.entries.iter().try_for_each(check_entry)
        }
        // The enums of version 1 never gain a variant, and the rest hold no encoded reply.
        Order(_) | Report(_) => Ok(()),
    }
}
