//! The tags of objects and buckets.

use http::StatusCode;
use s3s::dto::{
    DeleteBucketTaggingInput, DeleteBucketTaggingOutput, DeleteObjectTaggingInput, DeleteObjectTaggingOutput,
    GetBucketTaggingInput, GetBucketTaggingOutput, GetObjectTaggingInput, GetObjectTaggingOutput,
    PutBucketTaggingInput, PutBucketTaggingOutput, PutObjectTaggingInput, PutObjectTaggingOutput, Tag,
    Tagging,
};
use s3s::{S3Request, S3Response};
use spirula_s3_class::catalog::Change;
use spirula_s3_class::index::{self, Amendment};
use spirula_s3_class::records::Pairs;

use super::convert::{self, address, caller};
use super::fault::fault;
use super::{Fault, Reply, Result, buckets, read};
use crate::Store;
use crate::store::Address;

const MAX_ON_OBJECT: usize = 10;
const MAX_ON_BUCKET: usize = 50;

fn checked(given: impl Iterator<Item = (String, String)>, most: usize) -> Result<Pairs> {
    let mut tags = Pairs::new();
    for (key, value) in given {
        if !(1..=128).contains(&key.chars().count()) || value.chars().count() > 256 {
            return Err(fault!(
                InvalidTag,
                "A tag's key takes 1 to 128 characters, and its value up to 256."
            ));
        }
        if key.chars().chain(value.chars()).any(char::is_control) {
            return Err(fault!(InvalidTag, "A tag cannot have control characters."));
        }
        if tags.insert(key, value).is_some() || tags.len() > most {
            return Err(fault!(InvalidTag, "There can be up to {most} tags, each with a key of its own."));
        }
    }
    Ok(tags)
}

pub(super) fn from_header(text: &str) -> Result<Pairs> {
    checked(form_urlencoded::parse(text.as_bytes()).into_owned(), MAX_ON_OBJECT)
}

fn from_xml(tagging: Tagging, most: usize) -> Result<Pairs> {
    checked(
        tagging.tag_set.into_iter().map(|tag| (tag.key.unwrap_or_default(), tag.value.unwrap_or_default())),
        most,
    )
}

pub(super) fn of_bucket(tag_set: Vec<Tag>) -> Result<Pairs> {
    from_xml(Tagging { tag_set }, MAX_ON_BUCKET)
}

fn to_xml(tags: Pairs) -> Vec<Tag> {
    tags.into_iter().map(|(key, value)| Tag { key: Some(key), value: Some(value) }).collect()
}

pub(super) async fn get_bucket_tagging(
    store: &Store,
    request: S3Request<GetBucketTaggingInput>,
) -> Reply<GetBucketTaggingOutput> {
    let tags = buckets::owned(store, caller(&request), &request.input.bucket).await?.tags;
    if tags.is_empty() {
        return Err(Fault::custom("NoSuchTagSet", StatusCode::NOT_FOUND, "The bucket has no tags."));
    }
    Ok(S3Response::new(GetBucketTaggingOutput { tag_set: to_xml(tags) }))
}

pub(super) async fn put_bucket_tagging(
    store: &Store,
    request: S3Request<PutBucketTaggingInput>,
) -> Reply<PutBucketTaggingOutput> {
    let (caller, input) = (caller(&request), request.input);
    let tags = Some(of_bucket(input.tagging.tag_set)?);
    buckets::change(store, caller, &input.bucket, Change { tags, ..Change::default() }).await
}

pub(super) async fn delete_bucket_tagging(
    store: &Store,
    request: S3Request<DeleteBucketTaggingInput>,
) -> Reply<DeleteBucketTaggingOutput> {
    let change = Change { tags: Some(Pairs::new()), ..Change::default() };
    buckets::change(store, caller(&request), &request.input.bucket, change).await
}

pub(super) async fn get_object_tagging(
    store: &Store,
    request: S3Request<GetObjectTaggingInput>,
) -> Reply<GetObjectTaggingOutput> {
    let version = read::find_owned(store, &address!(request), request.input.version_id.as_deref()).await?;
    Ok(S3Response::new(GetObjectTaggingOutput {
        tag_set: to_xml(version.details.tags),
        version_id: version.id,
    }))
}

/// Returns the id of the version that it changed.
async fn retag(
    store: &Store,
    address: Address,
    version: Option<&str>,
    tags: Pairs,
) -> Result<Option<String>> {
    let amendment =
        (address.target.clone(), convert::version(version)?, Amendment { tags: Some(tags), public: None });
    Ok(convert::new_version(&store.call(&address, &index::AMEND, &amendment).await?.1))
}

pub(super) async fn put_object_tagging(
    store: &Store,
    request: S3Request<PutObjectTaggingInput>,
) -> Reply<PutObjectTaggingOutput> {
    let (address, input) = (address!(request), request.input);
    let version_id =
        retag(store, address, input.version_id.as_deref(), from_xml(input.tagging, MAX_ON_OBJECT)?).await?;
    Ok(S3Response::new(PutObjectTaggingOutput { version_id }))
}

pub(super) async fn delete_object_tagging(
    store: &Store,
    request: S3Request<DeleteObjectTaggingInput>,
) -> Reply<DeleteObjectTaggingOutput> {
    let version_id =
        retag(store, address!(request), request.input.version_id.as_deref(), Pairs::new()).await?;
    Ok(S3Response::new(DeleteObjectTaggingOutput { version_id }))
}
