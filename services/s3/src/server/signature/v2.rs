//! Signatures of version 2, which cover the `x-amz-` headers and only some parameters.

use std::collections::BTreeMap;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use ring::hmac;
use spirula_s3_class::records::Key;
use time::OffsetDateTime;

use super::{check_skew, expired, find_key, verify};
use crate::Store;
use crate::api::{Result, fault};
use crate::server::head::{Head, decoded};
use crate::server::lenient;

/// The parameters that are signed.
const SUBRESOURCES: &str = "accelerate acl analytics cors defaultObjectAcl delete inventory lifecycle location \
    logging metrics notification object-lock partNumber policy replication requestPayment response-cache-control \
    response-content-disposition response-content-encoding response-content-language response-content-type \
    response-expires restore select select-type storageClass tagging torrent uploadId uploads versionId versioning \
    versions website";

fn is_subresource(name: &str) -> bool {
    SUBRESOURCES.split(' ').any(|one| one == name)
}

pub(super) async fn check_url(store: &Store, head: &mut Head, signature: &str) -> Result<Arc<Key>> {
    let incomplete = || fault!(AccessDenied, "A presigned URL needs AWSAccessKeyId, Expires and Signature.");
    let access_key = head.query.remove("AWSAccessKeyId").ok_or_else(incomplete)?;
    let expires = head.query.remove("Expires").ok_or_else(incomplete)?;
    if expires.parse::<i64>().map_err(|_| incomplete())? <= OffsetDateTime::now_utc().unix_timestamp() {
        return Err(expired());
    }
    // Some libraries encode the signature twice.
    check(store, head, &access_key, &expires, &decoded(signature)?).await
}

/// `credentials` is `ACCESS_KEY:SIGNATURE`.
pub(super) async fn check_header(store: &Store, head: &mut Head, credentials: &str) -> Result<Arc<Key>> {
    let malformed = || fault!(InvalidArgument, "The Authorization header must be AWS ACCESS_KEY:SIGNATURE.");
    let (access_key, signature) = credentials.split_once(':').ok_or_else(malformed)?;
    let (name, date) = match head.headers.contains_key("x-amz-date") {
        true => ("x-amz-date", ""),
        false => ("date", head.header("date").unwrap_or_default()),
    };
    let undated = || fault!(AccessDenied, "The request needs a valid Date or x-amz-date header.");
    check_skew(head.header(name).and_then(lenient::date).ok_or_else(undated)?)?;
    let date = date.to_owned();
    check(store, head, access_key, &date, signature).await
}

pub(in crate::server) async fn check_policy(
    store: &Store,
    access_key: &str,
    policy: &str,
    signature: &str,
) -> Result<Arc<Key>> {
    let key = find_key(store, access_key).await?;
    verify_with(&key, policy.as_bytes(), signature).map(|()| key)
}

fn verify_with(key: &Key, text: &[u8], signature: &str) -> Result<()> {
    let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, key.secret_key.as_bytes());
    verify(&key, text, BASE64_STANDARD.decode(signature).ok())
}

async fn check(
    store: &Store,
    head: &mut Head,
    access_key: &str,
    time: &str,
    signature: &str,
) -> Result<Arc<Key>> {
    // The headers in the query are moved first, since the signature covers them as headers, and would not cover them as
    // parameters.
    head.move_headers_out_of_query()?;
    // The parameter `attributes` is not signed. If someone removed it, a request for an object's attributes would get
    // the object itself.
    if head.headers.contains_key("x-amz-object-attributes") && !head.has_parameter(&["attributes"]) {
        return Err(fault!(AccessDenied, "The request was signed for an object's attributes."));
    }
    let (key, start, end) = (find_key(store, access_key).await?, headers(head, time), subresources(head)?);
    let verify_path =
        |path: &str| verify_with(&key, &[&start, path.as_bytes(), end.as_bytes()].concat(), signature);
    let path = match &head.bucket_in_host {
        Some(bucket) => format!("/{bucket}{}", head.raw_path),
        None => head.raw_path.clone(),
    };
    match (verify_path(&path), head.resource.as_bucket()) {
        // boto3 signs a bucket's path with a slash at its end, and sends it without.
        (Err(_), Some(bucket)) => verify_path(&format!("/{bucket}/"))?,
        (outcome, _) => outcome?,
    }
    Ok(key)
}

fn headers(head: &Head, time: &str) -> Vec<u8> {
    let value = |name| head.headers.get(name).map_or(&[][..], |value| value.as_bytes());
    let lines =
        [head.method.as_str().as_bytes(), value("content-md5"), value("content-type"), time.as_bytes()];
    let mut text = lines.join(&b'\n');
    text.push(b'\n');
    let sorted: BTreeMap<_, _> = head.headers.iter().map(|(name, value)| (name.as_str(), value)).collect();
    for (name, value) in sorted.into_iter().filter(|(name, _)| name.starts_with("x-amz-")) {
        text.extend([name.as_bytes(), b":", value.as_bytes().trim_ascii(), b"\n"].concat());
    }
    text
}

fn subresources(head: &Head) -> Result<String> {
    let mut text = String::new();
    for (name, value) in head.query.iter().filter(|(name, _)| is_subresource(name)) {
        // Values are signed without escapes, so someone could merge a signed parameter into the value before it, and
        // keep the signature valid.
        if value.split('&').skip(1).any(|rest| is_subresource(rest.split('=').next().unwrap_or_default())) {
            return Err(fault!(InvalidArgument, "This value of {name} needs a signature of version 4."));
        }
        let (before, between) =
            (if text.is_empty() { '?' } else { '&' }, if value.is_empty() { "" } else { "=" });
        text += &format!("{before}{name}{between}{value}");
    }
    Ok(text)
}
