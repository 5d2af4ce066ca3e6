//! Multipart uploads. Completing one moves no data: its parts become the object's extents.

use s3s::crypto::{Checksum as _, Md5};
use s3s::dto::{
    self, AbortMultipartUploadInput, AbortMultipartUploadOutput, CompleteMultipartUploadInput,
    CompleteMultipartUploadOutput, CompletedPart, CreateMultipartUploadInput, CreateMultipartUploadOutput,
    Initiator, ListPartsInput, ListPartsOutput, StorageClass, UploadPartInput, UploadPartOutput,
};
use s3s::{S3ErrorCode, S3Request, S3Response};
use spirula_s3_class::Refusal;
use spirula_s3_class::index::{self, MAX_PARTS, NewVersion};
use spirula_s3_class::records::{Algorithm, Checksum, Details, Extent, Part, Sequence, Summary};

use super::body::{Body, Sent, part_number};
use super::convert::{self, address};
use super::description::described;
use super::digests::{self, Claim, claim_in, hex, with_claim};
use super::fault::fault;
use super::{Reply, Result, listing, read};
use crate::Store;
use crate::store::Address;

const MIN_PART: u64 = 5 << 20;

fn claim_of(part: &Part) -> Option<Claim> {
    part.checksum.as_ref().map(|checksum| digests::claim(checksum, 1))
}

/// The kind of checksum that an upload is to have. Only CRCs can be combined into one of the whole body.
fn checksum_kind(algorithm: Option<&str>, kind: Option<&str>) -> Result<Option<Checksum>> {
    let invalid = || fault!(InvalidRequest, "That type of checksum does not go with that algorithm.");
    let Some(algorithm) = algorithm.map(digests::algorithm).transpose()? else {
        return kind.map_or(Ok(None), |_| Err(invalid()));
    };
    let composite = match kind {
        None => algorithm != Algorithm::Crc64Nvme,
        Some("COMPOSITE") if algorithm != Algorithm::Crc64Nvme => true,
        Some("FULL_OBJECT") if digests::crc(algorithm).is_some() => false,
        Some(_) => return Err(invalid()),
    };
    Ok(Some(Checksum { algorithm, composite, digest: Default::default() }))
}

pub(super) async fn create_multipart_upload(
    store: &Store,
    request: S3Request<CreateMultipartUploadInput>,
) -> Reply<CreateMultipartUploadOutput> {
    let (address, details, input) = (address!(request), described!(request)?, request.input);
    let algorithm = input.checksum_algorithm.as_ref().map(|name| name.as_str());
    let checksum = checksum_kind(algorithm, input.checksum_type.as_ref().map(|name| name.as_str()))?;
    let start = (address.target.clone(), Details { checksum: checksum.clone(), ..details });
    let (_, upload) = store.call(&address, &index::START_UPLOAD, &start).await?;
    Ok(S3Response::new(CreateMultipartUploadOutput {
        bucket: Some(input.bucket),
        key: Some(input.key),
        upload_id: Some(convert::id(upload)),
        checksum_algorithm: checksum.as_ref().map(digests::algorithm_name),
        checksum_type: checksum.as_ref().map(digests::type_name),
        ..Default::default()
    }))
}

pub(super) async fn upload_part(
    store: &Store,
    mut request: S3Request<UploadPartInput>,
) -> Reply<UploadPartOutput> {
    let input = &mut request.input;
    let (upload, number) = (convert::upload(&input.upload_id)?, part_number(input.part_number)?);
    let (body, md5) = (input.body.take(), input.content_md5.take());
    let sent = Sent { body, length: input.content_length, md5, claim: claim_in!(input)? };
    let (address, body) = (address!(request), Body::from_client(&request, sent)?);
    let part = body.store_part(store, &address, upload, number).await?;
    let output = UploadPartOutput { e_tag: convert::etag(&hex(&part.md5)), ..Default::default() };
    Ok(S3Response::new(with_claim!(output, claim_of(&part))))
}

pub(super) async fn list_parts(store: &Store, request: S3Request<ListPartsInput>) -> Reply<ListPartsOutput> {
    let (address, input) = (address!(request), request.input);
    let (after, limit) = (input.part_number_marker.unwrap_or(0).max(0), convert::page_size(input.max_parts)?);
    let query = (address.target.clone(), convert::upload(&input.upload_id)?, (after as u32, limit));
    let (shard, (details, (parts, more))) = store.call(&address, &index::UPLOAD, &query).await?;
    let describe = |part: &Part| {
        let fields = dto::Part {
            e_tag: convert::etag(&hex(&part.md5)),
            last_modified: Some(convert::time(part.modified)),
            part_number: Some(part.number as i32),
            size: Some(part.blob.size as i64),
            ..Default::default()
        };
        with_claim!(fields, claim_of(part))
    };
    let owner = convert::owner(shard.owner());
    Ok(S3Response::new(ListPartsOutput {
        bucket: Some(input.bucket),
        key: Some(input.key),
        upload_id: Some(input.upload_id),
        checksum_algorithm: details.checksum.as_ref().map(digests::algorithm_name),
        checksum_type: details.checksum.as_ref().map(digests::type_name),
        initiator: Some(Initiator { id: owner.id.clone(), display_name: owner.display_name.clone() }),
        owner: Some(owner),
        is_truncated: Some(more && limit > 0),
        max_parts: Some(limit as i32),
        part_number_marker: Some(after),
        next_part_number_marker: parts.last().map(|part| part.number as i32),
        parts: Some(parts.iter().map(describe).collect()),
        storage_class: Some(StorageClass::from_static(StorageClass::STANDARD)),
        ..Default::default()
    }))
}

/// The uploaded parts that a client's list names. Both are in order of number.
fn choose<'a>(named: &[CompletedPart], uploaded: &'a [Part]) -> Result<Vec<&'a Part>> {
    if !named.is_sorted_by(|a, b| a.part_number < b.part_number) {
        return Err(fault!(InvalidPartOrder, "The parts must be listed in ascending order."));
    }
    let find = |named: &CompletedPart| {
        let claim = claim_in!(named)?;
        let index = uploaded.binary_search_by_key(&named.part_number, |part| Some(part.number as i32));
        let is_named = |part: &&Part| {
            named.e_tag.as_ref().is_some_and(|etag| etag.value() == hex(&part.md5))
                && (claim.is_none() || claim == claim_of(part))
        };
        Ok(index.ok().map(|index| &uploaded[index]).filter(is_named).ok_or(Refusal::InvalidPart)?)
    };
    let parts = named.iter().map(find).collect::<Result<Vec<_>>>()?;
    match parts.iter().rev().skip(1).find(|part| part.blob.size < MIN_PART) {
        Some(part) => {
            Err(fault!(EntityTooSmall, "Part {} is under 5 MiB, and is not the last.", part.number))
        }
        None => Ok(parts),
    }
}

fn assemble(
    input: &CompleteMultipartUploadInput,
    upload: Sequence,
    start: Details,
    parts: &[&Part],
) -> Result<NewVersion> {
    let extent = |part: &&Part| {
        let checksum = start.checksum.as_ref().and(part.checksum.as_ref());
        Extent {
            number: part.number,
            blob: part.blob,
            digest: checksum.map(|own| own.digest.clone()).unwrap_or_default(),
        }
    };
    let extents: Vec<_> = parts.iter().map(extent).collect();
    if input
        .mpu_object_size
        .is_some_and(|size| size as u64 != parts.iter().map(|part| part.blob.size).sum::<u64>())
    {
        return Err(fault!(InvalidRequest, "The parts do not add up to x-amz-mp-object-size."));
    }
    let sums = || extents.iter().map(|extent| (&extent.digest[..], extent.blob.size));
    let checksum = start.checksum.as_ref().map(|kind| digests::combine(kind, sums()));
    if let Some((algorithm, text)) = claim_in!(input)? {
        // Clients send the checksum with or without the count of parts.
        let actual = checksum.as_ref().map(|checksum| digests::claim(checksum, parts.len()));
        let counted = format!("{text}-{}", parts.len());
        if actual != Some((algorithm, text)) && actual != Some((algorithm, counted)) {
            return Err(fault!(
                BadDigest,
                "The parts do not match the checksum, or the upload began without one."
            ));
        }
    }
    let md5s: Vec<u8> = parts.iter().flat_map(|part| part.md5.iter().copied()).collect();
    Ok(NewVersion {
        etag: format!("{}-{}", hex(&Md5::checksum(&md5s)), parts.len()),
        details: Details { checksum, upload: Some(upload), extents, ..start },
        conditions: convert::conditions(input.if_match.as_ref(), input.if_none_match.as_ref()),
    })
}

async fn complete(
    store: &Store,
    address: &Address,
    upload: Sequence,
    input: &CompleteMultipartUploadInput,
) -> Result<(Summary, Details)> {
    let named = input.multipart_upload.as_ref().and_then(|list| list.parts.as_deref()).unwrap_or_default();
    if named.is_empty() {
        return Err(fault!(MalformedXML, "An upload needs at least one part."));
    }
    let query = (address.target.clone(), upload, (0, MAX_PARTS));
    let (_, (start, (uploaded, _))) = store.call(address, &index::UPLOAD, &query).await?;
    let new = assemble(input, upload, start, &choose(named, &uploaded)?)?;
    let details = new.details.clone();
    Ok((store.commit(address, None, &index::COMPLETE, new).await?, details))
}

pub(super) async fn complete_multipart_upload(
    store: &Store,
    request: S3Request<CompleteMultipartUploadInput>,
) -> Reply<CompleteMultipartUploadOutput> {
    let (address, input) = (address!(request), request.input);
    let upload = convert::upload(&input.upload_id)?;
    let (summary, details) = match complete(store, &address, upload, &input).await {
        // A client that missed the first answer gets it again.
        Err(fault) if *fault.0.code() == S3ErrorCode::NoSuchUpload => {
            let current = read::find(store, &address, None, false).await.ok();
            let current = current.filter(|current| current.details.upload == Some(upload)).ok_or(fault)?;
            (current.summary, current.details)
        }
        outcome => outcome?,
    };
    let output = CompleteMultipartUploadOutput {
        location: Some(format!("/{}/{}", input.bucket, listing::url_encoded(&input.key))),
        bucket: Some(input.bucket),
        key: Some(input.key),
        e_tag: convert::etag(&summary.etag),
        version_id: convert::new_version(&summary),
        checksum_type: details.checksum.as_ref().map(digests::type_name),
        ..Default::default()
    };
    let claim = details.checksum.as_ref().map(|checksum| digests::claim(checksum, details.extents.len()));
    Ok(S3Response::new(with_claim!(output, claim)))
}

pub(super) async fn abort_multipart_upload(
    store: &Store,
    request: S3Request<AbortMultipartUploadInput>,
) -> Reply<AbortMultipartUploadOutput> {
    let (address, upload) = (address!(request), convert::upload(&request.input.upload_id)?);
    store.call_to_free(&address, &index::ABORT, &(address.target.clone(), upload)).await?;
    Ok(S3Response::new(Default::default()))
}
