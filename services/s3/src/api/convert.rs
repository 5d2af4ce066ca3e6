//! Converts between S3's types and the stored records: names, ids, times and ETags.

use std::time::{Duration, SystemTime};

use s3s::S3Request;
use s3s::dto::{ETag, ETagCondition, Owner, Timestamp, TimestampFormat};
use spirula_s3_class::Refusal;
use spirula_s3_class::index::{Conditions, Target};
use spirula_s3_class::records::{NULL_VERSION, Sequence, Summary};

use super::fault::fault;
use super::{Caller, Result};
use crate::store::Address;

/// The user who signed a request, or `None` if it is anonymous.
pub(super) fn caller<T>(request: &S3Request<T>) -> Option<String> {
    request.extensions.get::<Caller>().map(|Caller(key)| key.user.clone())
}

pub(super) fn address_of<T>(request: &S3Request<T>, bucket: &str, key: &str) -> Address {
    Address { bucket: bucket.to_owned(), target: Target { caller: caller(request), key: key.to_owned() } }
}

/// The [`Address`] of a request for one object.
macro_rules! address {
    ($request:ident) => {
        $crate::api::convert::address_of(&$request, &$request.input.bucket, &$request.input.key)
    };
}
pub(super) use address;

pub(super) fn owner(name: &str) -> Owner {
    Owner { id: Some(name.to_owned()), display_name: Some(name.to_owned()) }
}

/// The id of a version or an upload.
pub(super) fn id(sequence: Sequence) -> String {
    if sequence == NULL_VERSION { "null".to_owned() } else { format!("{sequence:016x}") }
}

fn sequence(id: &str) -> Option<Sequence> {
    Sequence::from_str_radix(id, 16).ok().filter(|sequence| self::id(*sequence) == id)
}

pub(super) fn version(id: Option<&str>) -> Result<Option<Sequence>> {
    let parse = |id| if id == "null" { Some(NULL_VERSION) } else { sequence(id) };
    id.map(|id| parse(id).ok_or_else(|| fault!(InvalidArgument, "Invalid version id specified"))).transpose()
}

pub(super) fn upload(id: &str) -> Result<Sequence> {
    Ok(sequence(id).ok_or(Refusal::NoSuchUpload)?)
}

/// The version id in the answer to a write, which leaves out `null`.
pub(super) fn new_version(summary: &Summary) -> Option<String> {
    (!summary.null).then(|| id(summary.sequence))
}

pub(super) fn time(time: spirula_client::Timestamp) -> Timestamp {
    (SystemTime::UNIX_EPOCH + Duration::from_nanos(time.0)).into()
}

/// A time in whole seconds, since HTTP's dates have no finer unit.
pub(super) fn seconds(time: &Timestamp) -> i64 {
    time::OffsetDateTime::from(time.clone()).unix_timestamp()
}

pub(crate) fn http_date(time: &Timestamp) -> String {
    let mut text = Vec::new();
    time.format(TimestampFormat::HttpDate, &mut text)
        .ok()
        .and_then(|()| String::from_utf8(text).ok())
        .unwrap_or_default()
}

pub(super) fn etag(text: &str) -> Option<ETag> {
    Some(ETag::Strong(text.to_owned()))
}

pub(super) fn conditions(matches: Option<&ETagCondition>, differs: Option<&ETagCondition>) -> Conditions {
    let text = |condition: &ETagCondition| condition.as_etag().map_or("*", ETag::value).to_owned();
    Conditions { matches: matches.map(text), differs: differs.map(text), ..Conditions::default() }
}

/// The size of a page: what was asked for, up to S3's limit, which is also the default.
pub(super) fn page_size(asked: Option<i32>) -> Result<u32> {
    let size = u32::try_from(asked.unwrap_or(1000));
    Ok(size.map_err(|_| fault!(InvalidArgument, "The size of a page cannot be negative."))?.min(1000))
}
