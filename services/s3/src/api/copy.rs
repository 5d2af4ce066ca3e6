//! Copies into an object or a part. The bytes pass through the gateway, so no two entries share a blob.

use std::pin::pin;
use std::sync::Arc;

use http::HeaderMap;
use s3s::dto::{
    CopyObjectInput, CopyObjectOutput, CopyObjectResult, CopyPartResult, CopySource, Range,
    UploadPartCopyInput, UploadPartCopyOutput,
};
use s3s::{S3ErrorCode, S3Request, S3Response};
use spirula_config::options::client::S3_KEEPALIVE_INTERVAL;
use spirula_s3_class::Refusal;
use spirula_s3_class::index::Conditions;
use spirula_s3_class::records::{Details, Versioning};
use tokio::sync::Notify;
use tokio::time::sleep;

use super::body::{Body, part_number};
use super::convert::{self, address};
use super::description::described;
use super::digests::{self, hex, with_claim};
use super::fault::fault;
use super::read::{self, Version};
use super::unsupported::header;
use super::{EarlyAnswer, Fault, Reply, Result};
use crate::Store;
use crate::store::{Address, Download};

/// How many keepalive intervals a copy into a versioned bucket stays silent. Its version id is a header, and is known
/// only at the end, so an early answer has to go without it.
const INTERVALS_FOR_A_VERSION_ID: u32 = 20;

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
            Ok((convert::address_of(request, bucket, key), version_id.as_deref()))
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

/// Keeps the client of a long copy from timing out.
struct Keepalive<'a> {
    store: &'a Store,
    answer: Option<&'a EarlyAnswer>,
    source_version: Option<&'a str>,
    /// The bucket that gets an object, unless the copy makes a part.
    destination: Option<&'a str>,
    /// Notified once the copy has passed its checks. No early `200 OK` is sent before then, so that a refusal keeps its
    /// own status.
    begun: Arc<Notify>,
}

impl Keepalive<'_> {
    async fn during<T>(self, copy: impl Future<Output = T>) -> T {
        let mut copy = pin!(copy);
        tokio::select! {
            outcome = &mut copy => outcome,
            () = self.answer_when_due() => copy.await,
        }
    }

    async fn answer_when_due(&self) {
        let interval = self.store.pool().cluster().config().get(&S3_KEEPALIVE_INTERVAL);
        tokio::join!(sleep(interval), self.begun.notified());
        if let Some(name) = self.destination
            && let Ok(bucket) = self.store.bucket(name).await
            && bucket.settings.versioning == Versioning::Enabled
        {
            sleep(interval * (INTERVALS_FOR_A_VERSION_ID - 1)).await;
        }
        let mut headers = HeaderMap::new();
        if let Some(Ok(id)) = self.source_version.map(str::parse) {
            headers.insert("x-amz-copy-source-version-id", id);
        }
        if let Some(EarlyAnswer(answer)) = self.answer {
            let _ = answer.try_send(headers);
        }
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
    let keepalive = Keepalive {
        store,
        answer: request.extensions.get(),
        source_version: id.as_deref(),
        destination: Some(&input.bucket),
        begun: Arc::default(),
    };
    let download = Download::new(shard, &old, 0..summary.size);
    let mut body = Body::from_object(download, summary.size, keepalive.begun.clone())?;
    body.digests.require(algorithm.or(old.checksum.map(|checksum| checksum.algorithm)))?;
    let (headers, metadata) =
        if new_metadata { (given.headers, given.metadata) } else { (old.headers, old.metadata) };
    let details = Details { headers, metadata, tags: if new_tags { given.tags } else { old.tags }, ..given };
    let etag = |name| header(&request.headers, name).map(|etag| etag.trim_matches('"').to_owned());
    let conditions =
        Conditions { matches: etag("if-match"), differs: etag("if-none-match"), ..Conditions::default() };
    let (written, checksum) =
        keepalive.during(body.store_version(store, &address, details, conditions)).await?;
    let result = CopyObjectResult {
        e_tag: convert::etag(&written.etag),
        last_modified: Some(convert::time(written.modified)),
        checksum_type: checksum.as_ref().map(digests::type_name),
        ..Default::default()
    };
    Ok(S3Response::new(CopyObjectOutput {
        copy_object_result: Some(with_claim!(result, checksum.map(|checksum| digests::claim(&checksum, 1)))),
        copy_source_version_id: id,
        version_id: convert::new_version(&written),
        ..Default::default()
    }))
}

pub(super) async fn upload_part_copy(
    store: &Store,
    request: S3Request<UploadPartCopyInput>,
) -> Reply<UploadPartCopyOutput> {
    let (address, input) = (address!(request), &request.input);
    let (upload, number) = (convert::upload(&input.upload_id)?, part_number(input.part_number)?);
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
    let (answer, source_version) = (request.extensions.get(), id.as_deref());
    let keepalive = Keepalive { store, answer, source_version, destination: None, begun: Arc::default() };
    let body = Body::from_object(Download::new(shard, &details, range), size, keepalive.begun.clone())?;
    let part = keepalive.during(body.store_part(store, &address, upload, number)).await?;
    let (e_tag, last_modified) = (convert::etag(&hex(&part.md5)), Some(convert::time(part.modified)));
    let claim = part.checksum.map(|checksum| digests::claim(&checksum, 1));
    let copy_part_result =
        Some(with_claim!(CopyPartResult { e_tag, last_modified, ..Default::default() }, claim));
    Ok(S3Response::new(UploadPartCopyOutput {
        copy_part_result,
        copy_source_version_id: id,
        ..Default::default()
    }))
}
