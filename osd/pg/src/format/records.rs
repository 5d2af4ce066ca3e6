//! Every kind of value that a PG stores, with the type that holds it in each version.
//!
//! Shard data, xattrs and omap values are stored as they are, and the sections that only list objects have empty
//! values. Keys have no versions: `shard/keys.rs` lays them out.

use std::borrow::Cow;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use spirula_ops::{Errno, Error, Output, Reply};
use spirula_osdmap::{ClientId, PgId};

use super::convert::Convert;
use super::v2::pb;
use super::{Format, FormatError, decode, encode, encode_v1, v1};
use crate::change::Edit;
use crate::holding::ObjectAt;
use crate::log::{Changed, ClientReplies, Entry, Tail};
use crate::object_info::{ObjectInfo, ObjectSummary};
use crate::shard::{Pending, ScrubRecord, State};

/// A working type that is encoded by itself, and so begins with the mark of its version.
pub(crate) trait Record: Sized {
    /// What an error calls it.
    const NAME: &'static str;
    type V1: Convert<Self> + Serialize + DeserializeOwned;
    type V2: Convert<Self> + prost::Message + Default;
}

macro_rules! records {
    ($($name:literal: $working:ty = $v1:ty, $v2:ty;)*) => {$(
        impl Record for $working {
            const NAME: &'static str = $name;
            type V1 = $v1;
            type V2 = $v2;
        }
    )*};
}

records! {
    "object record": ObjectInfo = v1::Meta, pb::ObjectInfo;
    "shard state": ShardRow<'_> = v1::ShardRow, pb::ShardRow;
    "log entry": Entry = v1::Entry, pb::LogEntry;
    "journal entry": JournalRow<'_> = v1::JournalRow, pb::JournalRow;
    "journal entry": JournalHead = v1::JournalHead, pb::JournalHead;
    "missing object": ObjectSummary = v1::Standing, pb::ObjectSummary;
    "list of a client's replies": ClientRow<'_> = v1::ClientRow, pb::ClientRow;
    "scrub record": ScrubRecord = v1::ScrubRecord, pb::ScrubRecord;
    "degraded write": ObjectAt = v1::ObjectAt, pb::ObjectAt;
    "count of repairs": RepairRow = v1::RepairRow, pb::RepairRow;
    "reply": Reply = v1::Reply, pb::Reply;
}

/// What a shard stores anew with every write. Rows borrow their parts, so that storing one clones nothing.
#[derive(Debug)]
pub(crate) struct ShardRow<'a> {
    pub state: Cow<'a, State>,
    pub tail: Cow<'a, Tail>,
}

#[derive(Debug)]
pub(crate) struct ClientRow<'a> {
    pub client: ClientId,
    pub replies: Cow<'a, ClientReplies>,
}

/// How to roll the log entry with this counter forward, or to undo it.
#[derive(Debug)]
pub(crate) struct JournalRow<'a> {
    pub counter: u64,
    pub pending: Cow<'a, Pending>,
    /// The edits that restore the bytes which the entry overwrote.
    pub undo: Vec<Edit>,
}

/// A [`JournalRow`], read without its undo data. That is seldom needed, and damage to it must not stop a start.
#[derive(Debug)]
pub(crate) struct JournalHead {
    pub counter: u64,
    pub pending: Pending,
}

#[derive(Debug)]
pub(crate) struct RepairRow {
    pub pg: PgId,
    pub count: u64,
}

/// The part of a [`RepairRow`]'s key that names the PG. It is the same in every version, so that a new row replaces
/// an old one.
pub(crate) fn repair_key(pg: PgId) -> Bytes {
    encode_v1(&v1::PgId::from_working(&pg))
}

/// The answer to a write, as the primary encoded it.
///
/// Logs hold thousands of these and seldom read one, so they stay encoded. Shards pass the bytes on unchanged, and
/// so all count the same size against the limits of the log, in whichever version they store the entry around it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct EncodedReply(pub(super) Bytes);

impl EncodedReply {
    pub fn new(format: Format, reply: &Reply) -> Self {
        let encoded = encode(format, reply);
        Self(match format {
            // The encoder's buffer has spare capacity, which the log would hold on to.
            Format::V1 => Bytes::copy_from_slice(&encoded),
            Format::V2 => encoded,
        })
    }

    pub fn decode(&self) -> Result<Reply, FormatError> {
        decode(&self.0)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }
}

/// What a write changed. It stays encoded for the same reasons as a reply, and version 1 has no layout for it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct EncodedChanged(pub(super) Bytes);

impl EncodedChanged {
    pub fn new(changed: &Changed) -> Self {
        Self(prost::Message::encode_to_vec(&pb::Changed::from_working(changed)).into())
    }

    pub fn decode(&self) -> Result<Changed, FormatError> {
        <pb::Changed as prost::Message>::decode(self.0.clone())?.into_working()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }
}

/// What is logged for an output that no version has a layout for. [`Output`] is `non_exhaustive`, so the compiler
/// cannot tell that the conversions cover it. A test does.
pub(super) fn unlisted_output() -> Output {
    Output::Failed(Error::new(
        Errno::OUTCOME_UNKNOWN,
        "the write was applied, but this op's output was not kept",
    ))
}
