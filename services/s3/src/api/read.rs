//! Reading an object, a range or a part of it, or only what is known about it.

use std::ops::Range;

use futures::{FutureExt, StreamExt, stream};
use s3s::dto::{
    self, ETagCondition, GetObjectAttributesInput, GetObjectAttributesOutput, GetObjectAttributesParts,
    GetObjectInput, GetObjectOutput, HeadObjectInput, HeadObjectOutput, ObjectPart, StorageClass,
    StreamingBlob, Timestamp,
};
use s3s::{S3Request, S3Response};
use spirula_s3_class::Refusal;
use spirula_s3_class::index::{self, Found};
use spirula_s3_class::records::{Checksum, Details, Extent, Summary, Versioning};

use super::body::part_number;
use super::convert::{self, address};
use super::digests::{self, Claim, with_claim};
use super::fault::fault;
use super::unsupported::header;
use super::{Fault, Reply, Result, Verbatim};
use crate::Store;
use crate::store::{Address, Download, Shard};

/// A version that is not a delete marker.
pub(super) struct Version {
    pub shard: Shard,
    /// `None` in a bucket that never had versioning.
    pub id: Option<String>,
    pub summary: Summary,
    pub details: Details,
}

pub(super) async fn find(
    store: &Store,
    address: &Address,
    version: Option<&str>,
    with_body: bool,
) -> Result<Version> {
    let input = (address.target.clone(), convert::version(version)?, with_body);
    let (shard, Found { versioning, summary, details }) = store.call(address, &index::GET, &input).await?;
    let id = convert::id(summary.version());
    if summary.is_marker() {
        let fault = Fault::from(if version.is_some() { Refusal::DeleteMarker } else { Refusal::NoSuchKey });
        return Err(fault.with_header("x-amz-delete-marker", "true").with_header("x-amz-version-id", &id));
    }
    Ok(Version { shard, id: (versioning != Versioning::Never).then_some(id), summary, details })
}

/// Finds a version for a request that only the bucket's owner may make, even if the version is public.
pub(super) async fn find_owned(store: &Store, address: &Address, version: Option<&str>) -> Result<Version> {
    let version = find(store, address, version, false).await?;
    if address.target.caller.as_deref() == Some(version.shard.owner()) {
        Ok(version)
    } else {
        Err(Refusal::AccessDenied.into())
    }
}

/// What a client holds: an ETag, or else a date.
pub(super) type Validator<'a> = (&'a Option<ETagCondition>, &'a Option<Timestamp>);

impl Version {
    /// Whether it is still the version that the client knows. `None` if the client named none.
    pub fn is(&self, (etag, date): Validator<'_>) -> Option<bool> {
        let modified = convert::seconds(&convert::time(self.summary.modified));
        let by_etag =
            etag.as_ref().map(|etag| etag.as_etag().is_none_or(|etag| etag.value() == self.summary.etag));
        by_etag.or(date.as_ref().map(|date| modified <= convert::seconds(date)))
    }

    fn last_modified(&self) -> String {
        convert::http_date(&convert::time(self.summary.modified))
    }

    fn check(&self, required: Validator<'_>, cached: Validator<'_>) -> Result<()> {
        if self.is(required) == Some(false) {
            return Err(Refusal::PreconditionFailed.into());
        }
        if self.is(cached) == Some(true) {
            let fault =
                fault!(NotModified, "Not Modified").with_header("last-modified", &self.last_modified());
            return Err(fault.with_header("etag", &format!("\"{}\"", self.summary.etag)));
        }
        Ok(())
    }

    fn claim(&self) -> Option<Claim> {
        self.details.checksum.as_ref().map(|checksum| digests::claim(checksum, self.details.extents.len()))
    }

    fn claim_of_part(&self, part: &Extent) -> Option<Claim> {
        let algorithm = self.details.checksum.as_ref()?.algorithm;
        Some(digests::claim(&Checksum { algorithm, composite: false, digest: part.digest.clone() }, 1))
    }

    fn select(
        &self,
        range: Option<dto::Range>,
        part: Option<i32>,
        if_range: Option<&str>,
    ) -> Result<Selection> {
        let size = self.summary.size;
        let whole = Selection { range: 0..size, partial: false, parts: None, claim: self.claim() };
        let is_same =
            |known: &str| known.trim_matches('"') == self.summary.etag || known == self.last_modified();
        match (range, part.map(part_number).transpose()?) {
            (Some(_), Some(_)) => {
                Err(fault!(InvalidRequest, "A request can name a range or a part, not both."))
            }
            (Some(range), None) if if_range.is_none_or(is_same) => {
                let outside = || {
                    let fault = fault!(InvalidRange, "The range is outside the object's {size} bytes.");
                    fault.with_header("content-range", &format!("bytes */{size}"))
                };
                let range = range.check(size).ok().filter(|range| !range.is_empty()).ok_or_else(outside)?;
                Ok(Selection { range, partial: true, parts: None, claim: None })
            }
            (_, None) => Ok(whole),
            (None, Some(1)) if self.details.upload.is_none() => Ok(whole),
            (None, Some(number)) => {
                let (extents, index) = (&self.details.extents, number as usize - 1);
                let part =
                    extents.get(index).ok_or_else(|| fault!(InvalidPart, "The object has no such part."))?;
                let start: u64 = extents[..index].iter().map(|extent| extent.blob.size).sum();
                let (parts, claim) = (Some(extents.len() as i32), self.claim_of_part(part));
                Ok(Selection {
                    range: start..start + part.blob.size,
                    partial: part.blob.size > 0,
                    parts,
                    claim,
                })
            }
        }
    }
}

/// The bytes that a request asks for.
struct Selection {
    range: Range<u64>,
    partial: bool,
    parts: Option<i32>,
    claim: Option<Claim>,
}

fn response_expires<T>(request: &S3Request<T>) -> Option<&String> {
    request.extensions.get::<Verbatim>()?.response_expires.as_ref()
}

/// Checks a GET or a HEAD against a version, and gives the range of its body and what the two answers share.
macro_rules! answer {
    ($output:ident, $request:ident, $version:ident) => {{
        let (input, details) = (&$request.input, &$version.details);
        $version.check(
            (&input.if_match, &input.if_unmodified_since),
            (&input.if_none_match, &input.if_modified_since),
        )?;
        let Selection { range, partial, parts, claim } =
            $version.select(input.range, input.part_number, header(&$request.headers, "if-range"))?;
        let claim = claim.filter(|_| input.checksum_mode.is_some());
        let stored =
            |name: &str, instead: &Option<String>| instead.as_ref().or(details.headers.get(name)).cloned();
        let output = $output {
            accept_ranges: Some("bytes".to_owned()),
            cache_control: stored("cache-control", &input.response_cache_control),
            content_disposition: stored("content-disposition", &input.response_content_disposition),
            content_encoding: stored("content-encoding", &input.response_content_encoding),
            content_language: stored("content-language", &input.response_content_language),
            content_type: stored("content-type", &input.response_content_type)
                .or(Some("binary/octet-stream".into())),
            content_length: Some((range.end - range.start) as i64),
            content_range: partial
                .then(|| format!("bytes {}-{}/{}", range.start, range.end - 1, $version.summary.size)),
            checksum_type: claim.as_ref().and(details.checksum.as_ref()).map(digests::type_name),
            e_tag: convert::etag(&$version.summary.etag),
            last_modified: Some(convert::time($version.summary.modified)),
            metadata: Some(details.metadata.clone().into_iter().collect()),
            parts_count: parts,
            version_id: $version.id.clone(),
            ..Default::default()
        };
        let mut response = S3Response::new(with_claim!(output, claim));
        if let Some(expires) = response_expires(&$request).or(details.headers.get("expires")) {
            let invalid =
                |_| fault!(InvalidArgument, "response-expires has a character that HTTP cannot carry.");
            response.headers.insert("expires", expires.try_into().map_err(invalid)?);
        }
        if !details.tags.is_empty() {
            response.headers.insert("x-amz-tagging-count", details.tags.len().into());
        }
        (range, response)
    }};
}

pub(super) async fn get_object(store: &Store, request: S3Request<GetObjectInput>) -> Reply<GetObjectOutput> {
    // An anonymous request may not override response headers, or a link could have a browser run any public object as a
    // page.
    let mut query = form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes());
    let overrides =
        response_expires(&request).is_some() || query.any(|(name, _)| name.starts_with("response-"));
    if overrides && convert::caller(&request).is_none() {
        return Err(fault!(
            InvalidRequest,
            "An anonymous request cannot choose the headers of its response."
        ));
    }
    let version = find(store, &address!(request), request.input.version_id.as_deref(), true).await?;
    let (range, mut response) = answer!(GetObjectOutput, request, version);
    let mut download = Download::new(version.shard, &version.details, range);
    // The first piece is read before the answer starts, since once the headers have gone, a failure can only close the
    // connection.
    let first = download.next().map(Option::transpose).await?;
    response.output.body = Some(StreamingBlob::wrap(stream::iter(first.map(Ok)).chain(download)));
    Ok(response)
}

pub(super) async fn head_object(
    store: &Store,
    request: S3Request<HeadObjectInput>,
) -> Reply<HeadObjectOutput> {
    let version = find(store, &address!(request), request.input.version_id.as_deref(), false).await?;
    Ok(answer!(HeadObjectOutput, request, version).1)
}

pub(super) async fn get_object_attributes(
    store: &Store,
    request: S3Request<GetObjectAttributesInput>,
) -> Reply<GetObjectAttributesOutput> {
    let (address, input) = (address!(request), request.input);
    let version = find(store, &address, input.version_id.as_deref(), false).await?;
    let wants = |name| {
        input.object_attributes.iter().any(|list| list.as_str().split(',').any(|one| one.trim() == name))
    };
    let (limit, after) = (convert::page_size(input.max_parts)?, input.part_number_marker.unwrap_or(0));
    let mut rest = version.details.extents.iter().filter(|part| part.number as i32 > after);
    let describe = |part: &Extent| {
        let (part_number, size) = (Some(part.number as i32), Some(part.blob.size as i64));
        with_claim!(ObjectPart { part_number, size, ..Default::default() }, version.claim_of_part(part))
    };
    let parts: Vec<_> = rest.by_ref().take(limit as usize).map(describe).collect();
    let object_parts = GetObjectAttributesParts {
        is_truncated: Some(rest.next().is_some()),
        max_parts: Some(limit as i32),
        next_part_number_marker: parts.last().and_then(|part| part.part_number),
        part_number_marker: Some(after),
        parts: Some(parts),
        total_parts_count: Some(version.details.extents.len() as i32),
    };
    let checksum = version.details.checksum.as_ref().filter(|_| wants("Checksum")).map(|checksum| {
        let fields =
            dto::Checksum { checksum_type: Some(digests::type_name(checksum)), ..Default::default() };
        with_claim!(fields, version.claim())
    });
    Ok(S3Response::new(GetObjectAttributesOutput {
        checksum,
        e_tag: convert::etag(&version.summary.etag).filter(|_| wants("ETag")),
        last_modified: Some(convert::time(version.summary.modified)),
        object_parts: (wants("ObjectParts") && version.details.upload.is_some()).then_some(object_parts),
        object_size: wants("ObjectSize").then_some(version.summary.size as i64),
        storage_class: wants("StorageClass").then(|| StorageClass::from_static(StorageClass::STANDARD)),
        version_id: version.id,
        ..Default::default()
    }))
}
