//! The check before every operation, which refuses headers and parameters that the gateway would otherwise ignore.

use http::HeaderMap;
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};
use s3s::{S3Result, s3_error};
use spirula_s3_class::Refusal;

use super::{Api, Fault, Result};

/// Prefixes of the headers that ask for something that the gateway does not support, each with the feature's name.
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

pub(crate) fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

impl Api {
    async fn admit(&self, request: &S3AccessContext<'_>) -> Result<()> {
        let headers = request.headers();
        for (name, value) in headers {
            check_header(name.as_str(), &String::from_utf8_lossy(value.as_bytes()))?;
        }
        for (name, _) in form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes()) {
            check_parameter(request.s3_op().name(), &name)?;
        }
        if let Some(expected) = header(headers, "x-amz-expected-bucket-owner")
            && let Some(bucket) = request.s3_path().get_bucket_name()
            && self.0.bucket(bucket).await?.identity.owner != expected
        {
            return Err(Refusal::AccessDenied.into());
        }
        Ok(())
    }
}

/// The server checks signatures itself and removes them. This exists only because `s3s` calls [`S3Access`] only if it
/// has an `S3Auth` too.
#[async_trait::async_trait]
impl S3Auth for Api {
    async fn get_secret_key(&self, _: &str) -> S3Result<SecretKey> {
        Err(s3_error!(AccessDenied, "The request has a signature in an unexpected place."))
    }
}

#[async_trait::async_trait]
impl S3Access for Api {
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result<()> {
        self.admit(request).await.map_err(|Fault(error)| error)
    }
}

fn check_header(name: &str, value: &str) -> Result<()> {
    let what = match name {
        "x-amz-bucket-object-lock-enabled" if !value.eq_ignore_ascii_case("false") => Some("object locks"),
        "x-amz-storage-class" if !matches!(value, "" | "STANDARD") => {
            Some("storage classes other than STANDARD")
        }
        _ => UNSUPPORTED.iter().find(|(start, _)| name.starts_with(start)).map(|(_, what)| *what),
    };
    what.map_or(Ok(()), |what| Err(Fault::unsupported(format_args!("{what} ({name})"))))
}

/// Refuses an unknown parameter of a plain put or delete. `s3s` takes a request for a subresource that it does not know
/// for one of those, which would overwrite or delete data.
fn check_parameter(operation: &str, name: &str) -> Result<()> {
    let known = match operation {
        "DeleteObject" if name == "versionId" => true,
        "PutObject" | "CopyObject" | "DeleteObject" | "CreateBucket" | "DeleteBucket" => name == "x-id",
        _ => true,
    };
    if known { Ok(()) } else { Err(Fault::unsupported(format_args!("the parameter {name:?} here"))) }
}
