//! Putting and deleting objects.

use futures::{StreamExt, stream};
use s3s::dto::{
    DeleteObjectInput, DeleteObjectOutput, DeleteObjectsInput, DeleteObjectsOutput, DeletedObject, Error,
    ObjectIdentifier, PutObjectInput, PutObjectOutput,
};
use s3s::{S3Request, S3Response};
use spirula_s3_class::index::{self, Conditions, MAX_KEY};

use super::body::{Body, Sent};
use super::convert::{self, address};
use super::description::described;
use super::digests::{self, claim_in, with_claim};
use super::fault::fault;
use super::{Fault, Reply, Result, buckets};
use crate::Store;
use crate::store::Address;

const MAX_DELETED: usize = 1000;
const DELETES_IN_FLIGHT: usize = 64;

/// Checks a key's length. Keys that come in XML have not been checked by the parser of paths.
fn check_key(key: &str) -> Result<()> {
    match key.len() {
        0 => Err(fault!(InvalidArgument, "A key cannot be empty.")),
        1..=MAX_KEY => Ok(()),
        _ => Err(fault!(KeyTooLongError, "A key can take {MAX_KEY} bytes.")),
    }
}

pub(super) async fn put_object(
    store: &Store,
    mut request: S3Request<PutObjectInput>,
) -> Reply<PutObjectOutput> {
    let input = &mut request.input;
    let (body, md5) = (input.body.take(), input.content_md5.take());
    let sent = Sent { body, length: input.content_length, md5, claim: claim_in!(input)? };
    let (address, details, body) =
        (address!(request), described!(request)?, Body::from_client(&request, sent)?);
    let conditions =
        convert::conditions(request.input.if_match.as_ref(), request.input.if_none_match.as_ref());
    let (summary, checksum) = body.store_version(store, &address, details, conditions).await?;
    let output = PutObjectOutput {
        e_tag: convert::etag(&summary.etag),
        version_id: convert::new_version(&summary),
        checksum_type: checksum.as_ref().map(digests::type_name),
        ..Default::default()
    };
    Ok(S3Response::new(with_claim!(output, checksum.map(|checksum| digests::claim(&checksum, 1)))))
}

/// Returns the id of the delete marker that it added or removed, if it did.
async fn delete(
    store: &Store,
    address: &Address,
    version: Option<&str>,
    conditions: Conditions,
) -> Result<Option<String>> {
    check_key(&address.target.key)?;
    let input = (address.target.clone(), convert::version(version)?, conditions);
    let affected = store.call_to_free(address, &index::DELETE, &input).await?;
    Ok(affected.filter(|summary| summary.is_marker()).map(|marker| convert::id(marker.version())))
}

pub(super) async fn delete_object(
    store: &Store,
    request: S3Request<DeleteObjectInput>,
) -> Reply<DeleteObjectOutput> {
    let (address, input) = (address!(request), request.input);
    let conditions = Conditions {
        size: input.if_match_size.map(|size| size as u64),
        modified: input.if_match_last_modified_time.as_ref().map(convert::seconds),
        ..convert::conditions(input.if_match.as_ref(), None)
    };
    let marker = delete(store, &address, input.version_id.as_deref(), conditions).await?;
    let delete_marker = marker.is_some().then_some(true);
    Ok(S3Response::new(DeleteObjectOutput {
        delete_marker,
        version_id: marker.or(input.version_id),
        ..Default::default()
    }))
}

async fn delete_one(
    store: &Store,
    address: Address,
    object: ObjectIdentifier,
) -> std::result::Result<DeletedObject, Error> {
    let conditions = Conditions {
        matches: object.e_tag.map(|etag| etag.into_value()),
        differs: None,
        size: object.size.map(|size| size as u64),
        modified: object.last_modified_time.as_ref().map(convert::seconds),
    };
    let (key, version_id) = (Some(object.key), object.version_id);
    match delete(store, &address, version_id.as_deref(), conditions).await {
        Ok(marker) => {
            let delete_marker = marker.is_some().then_some(true);
            Ok(DeletedObject { key, version_id, delete_marker, delete_marker_version_id: marker })
        }
        Err(Fault(error)) => {
            let (code, message) =
                (Some(error.code().as_str().to_owned()), error.message().map(str::to_owned));
            Err(Error { key, version_id, code, message })
        }
    }
}

pub(super) async fn delete_objects(
    store: &Store,
    mut request: S3Request<DeleteObjectsInput>,
) -> Reply<DeleteObjectsOutput> {
    let objects = std::mem::take(&mut request.input.delete.objects);
    if !(1..=MAX_DELETED).contains(&objects.len()) {
        return Err(fault!(MalformedXML, "One request deletes 1 to {MAX_DELETED} objects."));
    }
    let bucket = buckets::owned(store, convert::caller(&request), &request.input.bucket).await?;
    let address = |key: &str| convert::address_of(&request, &bucket.name, key);
    let deletes: Vec<_> =
        objects.into_iter().map(|object| delete_one(store, address(&object.key), object)).collect();
    let outcomes: Vec<_> = stream::iter(deletes).buffered(DELETES_IN_FLIGHT).collect().await;
    let (mut deleted, mut errors) = (Vec::new(), Vec::new());
    for outcome in outcomes {
        match outcome {
            Ok(object) => deleted.push(object),
            Err(error) => errors.push(error),
        }
    }
    let deleted = (request.input.delete.quiet != Some(true)).then_some(deleted);
    Ok(S3Response::new(DeleteObjectsOutput { deleted, errors: Some(errors), ..Default::default() }))
}
