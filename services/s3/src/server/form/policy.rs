//! Checks a form's signature, and holds its fields to the policy that was signed.

use std::ops::RangeInclusive;
use std::sync::Arc;

use s3s::post_policy::{PostPolicy, PostPolicyCondition};
use spirula_s3_class::records::Key;
use time::OffsetDateTime;

use super::parts::Fields;
use crate::Store;
use crate::api::{Result, fault};
use crate::server::signature::{expired, v2, v4};

/// The fields that a policy need not mention.
const EXEMPT: [&str; 5] = ["policy", "signature", "awsaccesskeyid", "x-amz-signature", "submit"];

/// Returns the key that signed the form, and the sizes that its file may have.
pub(super) async fn check(
    store: &Store,
    bucket: &str,
    fields: &Fields,
) -> Result<(Arc<Key>, RangeInclusive<u64>)> {
    let field = |name| {
        let missing = || fault!(InvalidArgument, "A signed form needs the field {name}.");
        fields.get(name).map(String::as_str).ok_or_else(missing)
    };
    let key = match (fields.get("x-amz-signature"), fields.get("signature")) {
        (Some(signature), _) => {
            let credential = v4::Credential::parse(
                field("x-amz-algorithm")?,
                field("x-amz-credential")?,
                field("x-amz-date")?,
            )?;
            credential.check_policy(store, field("policy")?, signature).await?
        }
        (None, Some(signature)) => {
            v2::check_policy(store, field("awsaccesskeyid")?, field("policy")?, signature).await?
        }
        (None, None) => return Err(fault!(AccessDenied, "A form needs a policy and its signature.")),
    };
    let policy = PostPolicy::from_base64(field("policy")?);
    let policy =
        policy.map_err(|error| fault!(InvalidPolicyDocument, "The policy cannot be read: {error}."))?;
    if OffsetDateTime::from(policy.expiration) <= OffsetDateTime::now_utc() {
        return Err(expired());
    }
    Ok((key, check_conditions(&policy.conditions, bucket, fields)?))
}

fn check_conditions(
    conditions: &[PostPolicyCondition],
    bucket: &str,
    fields: &Fields,
) -> Result<RangeInclusive<u64>> {
    if fields.get("bucket").is_some_and(|named| named != bucket) {
        return Err(fault!(InvalidPolicyDocument, "The form names another bucket than its URL."));
    }
    let actual =
        |name: &str| if name == "bucket" { bucket } else { fields.get(name).map_or("", String::as_str) };
    let (mut least, mut most, mut covered) = (0, u64::MAX, Vec::from(EXEMPT));
    for condition in conditions {
        let (field, holds) = match condition {
            PostPolicyCondition::Eq { field, value } => (field, actual(field) == value),
            // A browser goes by the last of a list of types, so each must match.
            PostPolicyCondition::StartsWith { field, prefix } if field == "content-type" => {
                (field, actual(field).split(',').all(|kind| kind.trim_start().starts_with(prefix)))
            }
            PostPolicyCondition::StartsWith { field, prefix } => (field, actual(field).starts_with(prefix)),
            PostPolicyCondition::ContentLengthRange { min, max } => {
                (least, most) = (least.max(*min), most.min(*max));
                continue;
            }
        };
        if !holds {
            return Err(fault!(InvalidPolicyDocument, "The field {field:?} does not meet the policy."));
        }
        covered.push(field);
    }
    // The policy must have a condition on the bucket, or the form could write to every bucket of its signer.
    let mut names = fields.keys().map(String::as_str).chain(["bucket"]);
    match names.find(|name| !covered.contains(name) && !name.starts_with("x-ignore-")) {
        Some(name) => Err(fault!(AccessDenied, "The policy has no condition for {name:?}.")),
        None => Ok(least..=most),
    }
}
