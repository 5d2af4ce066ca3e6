//! Copies into an object or a part. The bytes pass through the gateway, so no two entries share a blob.

use s3s::dto::{
    CopyObjectInput, CopyObjectOutput, CopyObjectResult, CopyPartResult, CopySource, Range,
    UploadPartCopyInput, UploadPartCopyOutput,
};
use s3s::{S3ErrorCode, S3Request, S3Response};
use spirula_s3_class::Refusal;
use spirula_s3_class::index::Conditions;
use spirula_s3_class::records::Details;

use super::body::{Body, part_number};
use super::description::described;
use super::digests::{self, hex, with_claim};
use super::fault::fault;
use super::gate::header;
use super::read::{self, Version};
use super::words::{self, address};
use super::{Fault, Reply, Result};
use crate::Store;
use crate::store::{Address, Download};

/// The version that a request copies from, if it meets the request's conditions.
macro_rules! source {
    ($store:ident, $request:ident) => {{
        let input = &$request.input;
        let (address, version) = locate(&$request, &input.copy_source)?;
        let source = open($store, &address, version).await?;
        if input.expected_source_bucket_owner.as_ref().is_some_and(|owner| owner != source.shard.owner()) {
            return Err(Refusal::AccessDenied.into());
        }
        if source.is((&input.copy_source_if_match, &input.copy_source_if_unmodified_since)) == Some(false)
            || source.is((&input.copy_source_if_none_match, &input.copy_source_if_modified_since))
                == Some(true)
        {
            return Err(Refusal::PreconditionFailed.into());
        }
        source
    }};
}

fn locate<'a, T>(request: &S3Request<T>, source: &'a CopySource) -> Result<(Address, Option<&'a str>)> {
    match source {
        CopySource::Bucket { bucket, key, version_id } => {
            Ok((words::address_of(request, bucket, key), version_id.as_deref()))
        }
        _ => Err(Fault::unsupported("access points")),
    }
}

async fn open(store: &Store, address: &Address, version: Option<&str>) -> Result<Version> {
    read::find(store, address, version, true).await.map_err(|fault| match fault.0.code() {
        S3ErrorCode::MethodNotAllowed => fault!(InvalidRequest, "A delete marker cannot be copied."),
        _ => fault,
    })
}

fn replaces(directive: Option<&str>) -> Result<bool> {
    match directive {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => Err(fault!(InvalidArgument, "A directive must be COPY or REPLACE.")),
    }
}

pub(super) async fn copy_object(
    store: &Store,
    request: S3Request<CopyObjectInput>,
) -> Reply<CopyObjectOutput> {
    let (address, given, input) = (address!(request), described!(request)?, &request.input);
    let new_metadata = replaces(input.metadata_directive.as_ref().map(|directive| directive.as_str()))?;
    let new_tags = replaces(input.tagging_directive.as_ref().map(|directive| directive.as_str()))?;
    let algorithm =
        input.checksum_algorithm.as_ref().map(|name| digests::algorithm(name.as_str())).transpose()?;
    let Version { shard, id, summary, details: old } = source!(store, request);
    let (from, version) = locate(&request, &input.copy_source)?;
    if (&from.bucket, &from.target.key, version) == (&input.bucket, &input.key, None)
        && !(new_metadata || new_tags || algorithm.is_some() || input.storage_class.is_some())
    {
        return Err(fault!(InvalidRequest, "A copy of an object onto itself must change something."));
    }
    let mut body = Body::from_object(Download::new(shard, &old, 0..summary.size), summary.size)?;
    body.digests.require(algorithm.or(old.checksum.map(|checksum| checksum.algorithm)))?;
    let (headers, metadata) =
        if new_metadata { (given.headers, given.metadata) } else { (old.headers, old.metadata) };
    let details = Details { headers, metadata, tags: if new_tags { given.tags } else { old.tags }, ..given };
    let etag = |name| header(&request.headers, name).map(|etag| etag.trim_matches('"').to_owned());
    let conditions =
        Conditions { matches: etag("if-match"), differs: etag("if-none-match"), ..Conditions::default() };
    let (written, checksum) = body.store_version(store, &address, details, conditions).await?;
    let result = CopyObjectResult {
        e_tag: words::etag(&written.etag),
        last_modified: Some(words::time(written.modified)),
        checksum_type: checksum.as_ref().map(digests::type_name),
        ..Default::default()
    };
    Ok(S3Response::new(CopyObjectOutput {
        copy_object_result: Some(with_claim!(result, checksum.map(|checksum| digests::claim(&checksum, 1)))),
        copy_source_version_id: id,
        version_id: words::new_version(&written),
        ..Default::default()
    }))
}

pub(super) async fn upload_part_copy(
    store: &Store,
    request: S3Request<UploadPartCopyInput>,
) -> Reply<UploadPartCopyOutput> {
    let (address, input) = (address!(request), &request.input);
    let (upload, number) = (words::upload(&input.upload_id)?, part_number(input.part_number)?);
    let Version { shard, id, summary, details } = source!(store, request);
    let range = match input.copy_source_range.as_deref().map(Range::parse) {
        None => 0..summary.size,
        Some(Ok(Range::Int { first, last: Some(last) })) if last < summary.size => first..last + 1,
        Some(Ok(Range::Int { last: Some(_), .. })) => {
            return Err(fault!(InvalidRange, "The range is outside the source's {} bytes.", summary.size));
        }
        Some(_) => {
            return Err(fault!(InvalidArgument, "The source's range must have the form bytes=FIRST-LAST."));
        }
    };
    let size = range.end - range.start;
    let body = Body::from_object(Download::new(shard, &details, range), size)?;
    let part = body.store_part(store, &address, upload, number).await?;
    let (e_tag, last_modified) = (words::etag(&hex(&part.md5)), Some(words::time(part.modified)));
    let claim = part.checksum.map(|checksum| digests::claim(&checksum, 1));
    let copy_part_result =
        Some(with_claim!(CopyPartResult { e_tag, last_modified, ..Default::default() }, claim));
    Ok(S3Response::new(UploadPartCopyOutput {
        copy_part_result,
        copy_source_version_id: id,
        ..Default::default()
    }))
}
