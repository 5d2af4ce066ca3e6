//! What every request passes first: who sent it, and whether it asks for something that would go unheeded.

use std::sync::Arc;
use std::time::SystemTime;

use http::HeaderMap;
use s3s::S3Result;
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};
use spirula_s3_class::Refusal;
use spirula_s3_class::records::Key;
use time::format_description::well_known::Rfc2822;

use super::fault::fault;
use super::{Api, Fault, Result};

const MAX_SKEW: time::Duration = time::Duration::minutes(15);
const MAX_PRESIGNED_SECONDS: u64 = 7 * 24 * 3600;

/// The starts of the names of headers whose wish the gateway cannot grant, and what they ask for.
const UNSUPPORTED: &[(&str, &str)] = &[
    ("x-amz-server-side-encryption", "encryption"),
    ("x-amz-copy-source-server-side-encryption", "encryption"),
    ("x-amz-object-lock-", "object locks"),
    ("x-amz-grant-", "grants; use the canned ACL private or public-read"),
    ("x-amz-object-ownership", "ownership controls"),
    ("x-amz-website-redirect-location", "websites"),
    ("x-amz-write-offset-bytes", "appending"),
    ("x-amz-mfa", "MFA"),
    ("x-amz-security-token", "temporary credentials"),
    ("x-amz-rename-source", "renaming"),
    ("x-amz-if-match-initiated-time", "conditional aborts"),
    ("x-amz-checksum-md5", "that checksum"),
    ("x-amz-checksum-sha512", "that checksum"),
    ("x-amz-checksum-xxhash", "that checksum"),
];

/// The key that signed a request.
#[derive(Clone)]
pub(super) struct Caller(pub Arc<Key>);

pub(super) fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

impl Api {
    async fn key(&self, access_key: &str) -> Result<Arc<Key>> {
        self.0
            .key(access_key)
            .await?
            .ok_or_else(|| fault!(InvalidAccessKeyId, "No user has this access key."))
    }

    async fn admit(&self, request: &mut S3AccessContext<'_>) -> Result<()> {
        let query: Vec<_> =
            form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes()).collect();
        let query: Vec<(&str, &str)> = query.iter().map(|(name, value)| (&**name, &**value)).collect();
        let (operation, headers) = (request.s3_op().name(), request.headers());
        let mut caller = None;
        if let Some(credentials) = request.credentials() {
            let key = self.key(&credentials.access_key).await?;
            if key.secret_key != credentials.secret_key.expose() {
                return Err(Refusal::AccessDenied.into());
            }
            caller = Some(Caller(key));
            check_signature_reach(headers, &query)?;
        }
        for (name, value) in headers {
            check_wish(name.as_str(), value.to_str().unwrap_or_default())?;
        }
        for (name, value) in &query {
            let name = name.to_ascii_lowercase();
            check_wish(&name, value)?;
            check_parameter(operation, &name)?;
        }
        if let Some(expected) = header(headers, "x-amz-expected-bucket-owner")
            && let Some(bucket) = request.s3_path().get_bucket_name()
            && self.0.bucket(bucket).await?.identity.owner != expected
        {
            return Err(Refusal::AccessDenied.into());
        }
        if let Some(caller) = caller {
            request.extensions_mut().insert(caller);
        }
        Ok(())
    }
}

#[async_trait::async_trait]
impl S3Auth for Api {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        self.key(access_key).await.map(|key| key.secret_key.as_str().into()).map_err(|Fault(error)| error)
    }
}

#[async_trait::async_trait]
impl S3Access for Api {
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result<()> {
        self.admit(request).await.map_err(|Fault(error)| error)
    }
}

fn check_wish(name: &str, value: &str) -> Result<()> {
    let what = match name {
        "x-amz-bucket-object-lock-enabled" if !value.eq_ignore_ascii_case("false") => Some("object locks"),
        "x-amz-storage-class" if !matches!(value, "" | "STANDARD") => {
            Some("storage classes other than STANDARD")
        }
        _ => UNSUPPORTED.iter().find(|(start, _)| name.starts_with(start)).map(|(_, what)| *what),
    };
    what.map_or(Ok(()), |what| Err(Fault::unsupported(format_args!("{what} ({name})"))))
}

/// `s3s` takes a request with a subresource that it does not know for a plain put or delete, which would do harm.
fn check_parameter(operation: &str, name: &str) -> Result<()> {
    let known = match operation {
        "DeleteObject" if name == "versionid" => true,
        "PutObject" | "CopyObject" | "DeleteObject" | "CreateBucket" | "DeleteBucket" => {
            matches!(
                name,
                "x-id" | "awsaccesskeyid" | "signature" | "expires" | "content-type" | "content-md5"
            ) || (name.starts_with("x-amz-") && !name.starts_with("x-amz-copy-source"))
        }
        _ => true,
    };
    if known { Ok(()) } else { Err(Fault::unsupported(format_args!("the parameter {name:?} here"))) }
}

/// What `s3s` leaves unchecked of a correct signature: its age, and that no header was added to the request.
fn check_signature_reach(headers: &HeaderMap, query: &[(&str, &str)]) -> Result<()> {
    let parameter = |wanted| query.iter().find(|(name, _)| *name == wanted).map(|(_, value)| *value);
    let authorization = header(headers, "authorization").unwrap_or_default();
    // In the order in which `s3s` tries the kinds. Version 2 signs every header that matters.
    let signed = if parameter("Signature").is_some() {
        return Ok(());
    } else if authorization.starts_with("AWS ") {
        return check_date(header(headers, "x-amz-date").or(header(headers, "date")).unwrap_or_default());
    } else if parameter("X-Amz-Signature").is_some() {
        let lifetime = parameter("X-Amz-Expires").and_then(|seconds| seconds.parse::<u64>().ok());
        if lifetime.is_none_or(|seconds| seconds > MAX_PRESIGNED_SECONDS) {
            return Err(fault!(AccessDenied, "A presigned URL can be valid for a week at most."));
        }
        parameter("X-Amz-SignedHeaders")
    } else {
        authorization.split_once("SignedHeaders=").and_then(|(_, rest)| rest.split([',', ' ']).next())
    };
    let is_signed =
        |name| name == "x-amz-content-sha256" || signed.unwrap_or_default().split(';').any(|one| one == name);
    match headers
        .keys()
        .map(|name| name.as_str())
        .find(|name| name.starts_with("x-amz-") && !is_signed(*name))
    {
        Some(name) => Err(fault!(AccessDenied, "The header {name} is not signed.")),
        None => Ok(()),
    }
}

fn check_date(date: &str) -> Result<()> {
    let signed = time::OffsetDateTime::parse(date, &Rfc2822);
    let signed =
        signed.map_err(|_| fault!(AccessDenied, "The request needs a valid Date or x-amz-date header."))?;
    if (time::OffsetDateTime::from(SystemTime::now()) - signed).abs() > MAX_SKEW {
        return Err(fault!(
            RequestTimeTooSkewed,
            "The request's time is over 15 minutes from the gateway's."
        ));
    }
    Ok(())
}
