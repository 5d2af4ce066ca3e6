//! The two ACLs that a bucket or an object can have: `private` and `public-read`.

use s3s::dto::{
    AccessControlPolicy, GetBucketAclInput, GetBucketAclOutput, GetObjectAclInput, GetObjectAclOutput, Grant,
    Grantee, Permission, PutBucketAclInput, PutBucketAclOutput, PutObjectAclInput, PutObjectAclOutput, Type,
};
use s3s::{S3Request, S3Response};
use spirula_s3_class::catalog::Change;
use spirula_s3_class::index::{self, Amendment};

use super::convert::{self, address, caller};
use super::fault::fault;
use super::{Fault, Reply, Result, buckets, read};
use crate::Store;

const EVERYONE: &str = "http://acs.amazonaws.com/groups/global/AllUsers";

fn unsupported() -> Fault {
    Fault::unsupported("ACLs other than private and public-read")
}

/// Whether a canned ACL is public.
pub(super) fn canned(name: &str) -> Result<bool> {
    match name {
        // Only a bucket's owner writes to it, so these grant nothing more.
        "private" | "bucket-owner-read" | "bucket-owner-full-control" => Ok(false),
        "public-read" => Ok(true),
        "public-read-write" | "authenticated-read" | "aws-exec-read" | "log-delivery-write" => {
            Err(unsupported())
        }
        _ => Err(fault!(InvalidArgument, "There is no canned ACL {name:?}.")),
    }
}

/// Whether a request's ACL is public. It may be canned, or have grants that spell out one of the two ACLs.
fn requested(name: Option<&str>, policy: Option<&AccessControlPolicy>, caller: Option<&str>) -> Result<bool> {
    let grants = match (name, policy) {
        (Some(name), None) => return canned(name),
        (None, Some(policy)) => policy.grants.as_deref().unwrap_or_default(),
        _ => return Err(fault!(InvalidRequest, "The request needs either x-amz-acl or an ACL in its body.")),
    };
    let (mut owner, mut public) = (false, false);
    for grant in grants {
        let grantee = grant.grantee.as_ref().ok_or_else(unsupported)?;
        match grant.permission.as_ref().map(Permission::as_str) {
            Some(Permission::FULL_CONTROL) if caller.is_some() && grantee.id.as_deref() == caller => {
                owner = true
            }
            Some(Permission::READ) if grantee.uri.as_deref() == Some(EVERYONE) => public = true,
            _ => return Err(unsupported()),
        }
    }
    if owner { Ok(public) } else { Err(unsupported()) }
}

fn grants(owner: &str, public: bool) -> Option<Vec<Grant>> {
    let grant = |kind, name: Option<&str>, uri: Option<&str>, permission| {
        let (id, uri, type_) = (name.map(str::to_owned), uri.map(str::to_owned), Type::from_static(kind));
        let grantee = Grantee { display_name: id.clone(), email_address: None, id, type_, uri };
        Grant { grantee: Some(grantee), permission: Some(Permission::from_static(permission)) }
    };
    let everyone = public.then(|| grant(Type::GROUP, None, Some(EVERYONE), Permission::READ));
    Some(
        everyone
            .into_iter()
            .chain([grant(Type::CANONICAL_USER, Some(owner), None, Permission::FULL_CONTROL)])
            .collect(),
    )
}

pub(super) async fn get_bucket_acl(
    store: &Store,
    request: S3Request<GetBucketAclInput>,
) -> Reply<GetBucketAclOutput> {
    let bucket = buckets::owned(store, caller(&request), &request.input.bucket).await?;
    let owner = &bucket.identity.owner;
    Ok(S3Response::new(GetBucketAclOutput {
        grants: grants(owner, bucket.settings.public),
        owner: Some(convert::owner(owner)),
    }))
}

pub(super) async fn put_bucket_acl(
    store: &Store,
    request: S3Request<PutBucketAclInput>,
) -> Reply<PutBucketAclOutput> {
    let (caller, input) = (caller(&request), request.input);
    let name = input.acl.as_ref().map(|name| name.as_str());
    let public = Some(requested(name, input.access_control_policy.as_ref(), caller.as_deref())?);
    buckets::change(store, caller, &input.bucket, Change { public, ..Change::default() }).await
}

pub(super) async fn get_object_acl(
    store: &Store,
    request: S3Request<GetObjectAclInput>,
) -> Reply<GetObjectAclOutput> {
    let version = read::find_owned(store, &address!(request), request.input.version_id.as_deref()).await?;
    let owner = version.shard.owner();
    let grants = grants(owner, version.details.public);
    Ok(S3Response::new(GetObjectAclOutput {
        grants,
        owner: Some(convert::owner(owner)),
        ..Default::default()
    }))
}

pub(super) async fn put_object_acl(
    store: &Store,
    request: S3Request<PutObjectAclInput>,
) -> Reply<PutObjectAclOutput> {
    let (address, input) = (address!(request), request.input);
    let name = input.acl.as_ref().map(|name| name.as_str());
    let public =
        Some(requested(name, input.access_control_policy.as_ref(), address.target.caller.as_deref())?);
    let amendment = (
        address.target.clone(),
        convert::version(input.version_id.as_deref())?,
        Amendment { public, tags: None },
    );
    store.call(&address, &index::AMEND, &amendment).await?;
    Ok(S3Response::new(Default::default()))
}
