//! Operations on whole buckets. They read the catalog afresh.

use s3s::dto::{
    self, BucketVersioningStatus, CreateBucketInput, CreateBucketOutput, DeleteBucketInput,
    DeleteBucketOutput, GetBucketLocationInput, GetBucketLocationOutput, GetBucketVersioningInput,
    GetBucketVersioningOutput, HeadBucketInput, HeadBucketOutput, ListBucketsInput, ListBucketsOutput,
    PutBucketVersioningInput, PutBucketVersioningOutput,
};
use s3s::{S3Request, S3Response};
use spirula_s3_class::Refusal;
use spirula_s3_class::catalog::Change;
use spirula_s3_class::records::{Bucket, Versioning};

use super::convert::{self, caller};
use super::fault::fault;
use super::{BucketTags, Fault, Reply, Result, acl, tags};
use crate::Store;

const DEFAULT_REGION: &str = "us-east-1";

pub(super) async fn owned(store: &Store, caller: Option<String>, name: &str) -> Result<Bucket> {
    let bucket = store.bucket(name).await?;
    if caller.as_ref() == Some(&bucket.identity.owner) {
        Ok(bucket)
    } else {
        Err(Refusal::AccessDenied.into())
    }
}

/// Changes a bucket of the caller's, with an answer that says nothing more.
pub(super) async fn change<T: Default>(
    store: &Store,
    caller: Option<String>,
    name: &str,
    change: Change,
) -> Reply<T> {
    store.change_bucket(&owned(store, caller, name).await?, change).await?;
    Ok(S3Response::new(T::default()))
}

fn region(bucket: &Bucket) -> &str {
    if bucket.location.is_empty() { DEFAULT_REGION } else { &bucket.location }
}

pub(super) async fn list_buckets(
    store: &Store,
    request: S3Request<ListBucketsInput>,
) -> Reply<ListBucketsOutput> {
    let (owner, input) = (caller(&request), request.input);
    let mut buckets = match &owner {
        Some(owner) => store.buckets(Some(owner)).await?,
        None => Vec::new(),
    };
    buckets.retain(|bucket| {
        input.prefix.as_ref().is_none_or(|prefix| bucket.name.starts_with(prefix))
            && input.continuation_token.as_ref().is_none_or(|after| bucket.name > *after)
            && input.bucket_region.as_ref().is_none_or(|wanted| wanted == region(bucket))
    });
    let limit = convert::page_size(input.max_buckets)?.max(1) as usize;
    let continuation_token = (buckets.len() > limit).then(|| buckets[limit - 1].name.clone());
    let describe = |bucket: Bucket| dto::Bucket {
        creation_date: Some(convert::time(bucket.created)),
        name: Some(bucket.name),
        ..Default::default()
    };
    Ok(S3Response::new(ListBucketsOutput {
        buckets: Some(buckets.into_iter().take(limit).map(describe).collect()),
        continuation_token,
        owner: Some(convert::owner(owner.as_deref().unwrap_or("anonymous"))),
        prefix: input.prefix,
    }))
}

pub(super) async fn create_bucket(
    store: &Store,
    request: S3Request<CreateBucketInput>,
) -> Reply<CreateBucketOutput> {
    let (owner, input) = (caller(&request).ok_or(Refusal::AccessDenied)?, request.input);
    let name = &input.bucket;
    let tags = tags::of_bucket(request.extensions.get().map_or(Vec::new(), |BucketTags(tags)| tags.clone()))?;
    if name.contains(".-") || name.contains("-.") {
        return Err(fault!(InvalidBucketName, "In a bucket's name, a dot cannot be next to a hyphen."));
    }
    let public = input.acl.map_or(Ok(false), |name| acl::canned(name.as_str()))?;
    let configuration = input.create_bucket_configuration.unwrap_or_default();
    if configuration.bucket.is_some() || configuration.location.is_some() {
        return Err(Fault::unsupported("directory buckets"));
    }
    let location = configuration.location_constraint.as_ref().map_or("", |location| location.as_str());
    if location.len() > 64 || !location.chars().all(|c| c.is_ascii_alphanumeric() || c == '-') {
        return Err(fault!(
            InvalidLocationConstraint,
            "A location takes up to 64 letters, digits and hyphens."
        ));
    }
    let existing = match store.find_bucket(name).await? {
        None => match store.create_bucket(name, &owner, location, public).await {
            Ok(()) => None,
            Err(error) if Refusal::of(&error) == Some(Refusal::BucketExists) => {
                Some(store.bucket(name).await?)
            }
            Err(error) => return Err(error.into()),
        },
        existing => existing,
    };
    // As in S3's first region, an owner may create the same bucket again.
    if existing.is_some_and(|bucket| bucket.identity.owner != owner || bucket.settings.public != public) {
        return Err(Refusal::BucketExists.into());
    }
    // The tags are set in a second step. If the gateway dies before it, the client has no answer, and its next try sets
    // them.
    if !tags.is_empty() {
        let bucket = owned(store, Some(owner), name).await?;
        store.change_bucket(&bucket, Change { tags: Some(tags), ..Change::default() }).await?;
    }
    Ok(S3Response::new(CreateBucketOutput { location: Some(format!("/{name}")) }))
}

pub(super) async fn head_bucket(
    store: &Store,
    request: S3Request<HeadBucketInput>,
) -> Reply<HeadBucketOutput> {
    let bucket = store.bucket(&request.input.bucket).await?;
    if !bucket.settings.public && caller(&request).as_ref() != Some(&bucket.identity.owner) {
        return Err(Refusal::AccessDenied.into());
    }
    Ok(S3Response::new(HeadBucketOutput {
        bucket_region: Some(region(&bucket).to_owned()),
        ..Default::default()
    }))
}

pub(super) async fn delete_bucket(
    store: &Store,
    request: S3Request<DeleteBucketInput>,
) -> Reply<DeleteBucketOutput> {
    store.delete_bucket(&owned(store, caller(&request), &request.input.bucket).await?).await?;
    Ok(S3Response::new(Default::default()))
}

pub(super) async fn get_bucket_location(
    store: &Store,
    request: S3Request<GetBucketLocationInput>,
) -> Reply<GetBucketLocationOutput> {
    let bucket = owned(store, caller(&request), &request.input.bucket).await?;
    let location_constraint = (region(&bucket) != DEFAULT_REGION).then(|| bucket.location.into());
    Ok(S3Response::new(GetBucketLocationOutput { location_constraint }))
}

pub(super) async fn get_bucket_versioning(
    store: &Store,
    request: S3Request<GetBucketVersioningInput>,
) -> Reply<GetBucketVersioningOutput> {
    let status = match owned(store, caller(&request), &request.input.bucket).await?.settings.versioning {
        Versioning::Never => None,
        Versioning::Enabled => Some(BucketVersioningStatus::ENABLED),
        Versioning::Suspended => Some(BucketVersioningStatus::SUSPENDED),
    };
    let status = status.map(BucketVersioningStatus::from_static);
    Ok(S3Response::new(GetBucketVersioningOutput { status, ..Default::default() }))
}

pub(super) async fn put_bucket_versioning(
    store: &Store,
    request: S3Request<PutBucketVersioningInput>,
) -> Reply<PutBucketVersioningOutput> {
    let wanted = &request.input.versioning_configuration;
    if wanted.mfa_delete.as_ref().is_some_and(|mfa| mfa.as_str() != "Disabled") {
        return Err(Fault::unsupported("MFA"));
    }
    let versioning = Some(match wanted.status.as_ref().map(|status| status.as_str()) {
        Some(BucketVersioningStatus::ENABLED) => Versioning::Enabled,
        Some(BucketVersioningStatus::SUSPENDED) => Versioning::Suspended,
        _ => return Err(fault!(MalformedXML, "The status must be Enabled or Suspended.")),
    });
    change(store, caller(&request), &request.input.bucket, Change { versioning, ..Change::default() }).await
}
