//! Signatures of version 4, which cover the whole URL, the headers that they name, and perhaps the body.

use std::sync::Arc;

use ring::digest::{SHA256, digest};
use ring::hmac;
use spirula_s3_class::records::Key;
use time::format_description::well_known::Iso8601;
use time::{Duration, OffsetDateTime};

use super::{MAX_SKEW, check_skew, expired, find_key, skewed, verify};
use crate::Store;
use crate::api::{Fault, Result, fault, hex, url_encoded};
use crate::server::head::{Head, decoded};

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const MAX_LIFETIME: Duration = Duration::days(7);
const CONTENT_SHA256: &str = "x-amz-content-sha256";
const UNSIGNED: &str = "UNSIGNED-PAYLOAD";

/// Who made a signature, when, and for which scope.
pub(in crate::server) struct Credential<'a> {
    access_key: &'a str,
    /// `DAY/REGION/s3/aws4_request`, with any region.
    scope: &'a str,
    date: &'a str,
    time: OffsetDateTime,
}

impl<'a> Credential<'a> {
    pub fn parse(algorithm: &str, credential: &'a str, date: &'a str) -> Result<Self> {
        if algorithm != ALGORITHM {
            return Err(Fault::unsupported(format_args!("the signature algorithm {algorithm:?}")));
        }
        let time = OffsetDateTime::parse(date, &Iso8601::DEFAULT).ok().filter(|_| date.len() == 16);
        let time =
            time.ok_or_else(|| fault!(AccessDenied, "x-amz-date must have the form 20260131T235959Z."))?;
        let (access_key, scope) = credential.split_once('/').unwrap_or_default();
        match scope.split('/').collect::<Vec<_>>()[..] {
            [day, _, "s3", "aws4_request"] if date.get(..8) == Some(day) => {
                Ok(Self { access_key, scope, date, time })
            }
            _ => Err(fault!(
                AuthorizationHeaderMalformed,
                "The credential must be ACCESS_KEY/DAY/REGION/s3/aws4_request, with the day of x-amz-date."
            )),
        }
    }

    async fn keys(&self, store: &Store) -> Result<(Arc<Key>, hmac::Key)> {
        let key = find_key(store, self.access_key).await?;
        let first = hmac::Key::new(hmac::HMAC_SHA256, format!("AWS4{}", key.secret_key).as_bytes());
        let derive =
            |key, part: &str| hmac::Key::new(hmac::HMAC_SHA256, hmac::sign(&key, part.as_bytes()).as_ref());
        Ok((key, self.scope.split('/').fold(first, derive)))
    }

    /// Checks the signature of a form's policy. Its date can be of any age, since a form lasts as long as its policy
    /// says.
    pub async fn check_policy(&self, store: &Store, policy: &str, signature: &str) -> Result<Arc<Key>> {
        let (key, signing) = self.keys(store).await?;
        verify(&signing, policy.as_bytes(), from_hex(signature)).map(|()| key)
    }

    async fn check_request(
        &self,
        store: &Store,
        head: &Head,
        signed_headers: &str,
        payload: &str,
        signature: &str,
    ) -> Result<(Arc<Key>, Chain)> {
        let (key, signing) = self.keys(store).await?;
        let (query, headers) = (head.canonical_query(), canonical_headers(head, signed_headers)?);
        let context = format!("{}\n{}", self.date, self.scope);
        let verify_path = |path: &str| {
            let start = format!("{}\n{path}\n{query}\n", head.method);
            let request = sha256(&[start.as_bytes(), &headers, payload.as_bytes()].concat());
            verify(&signing, format!("{ALGORITHM}\n{context}\n{request}").as_bytes(), from_hex(signature))
        };
        // Some clients sign the path as they send it. Either way it names the same key.
        verify_path(&url_encoded(&decoded(&head.raw_path)?)).or_else(|_| verify_path(&head.raw_path))?;
        Ok((key, Chain { signing, context, previous: signature.to_owned() }))
    }
}

pub(super) async fn check_header(store: &Store, head: &mut Head, text: &str) -> Result<(Arc<Key>, Chain)> {
    let malformed = || fault!(InvalidArgument, "The Authorization header is of neither version 2 nor 4.");
    let (algorithm, fields) = text.split_once(' ').ok_or_else(malformed)?;
    let field =
        |start| fields.split(',').find_map(|one| one.trim().strip_prefix(start)).ok_or_else(malformed);
    let (credential, signed, signature) =
        (field("Credential=")?, field("SignedHeaders=")?, field("Signature=")?);
    let credential = Credential::parse(algorithm, credential, head.header("x-amz-date").unwrap_or_default())?;
    check_skew(credential.time)?;
    let payload = head.header(CONTENT_SHA256);
    let payload = payload.ok_or_else(|| fault!(InvalidRequest, "The request needs {CONTENT_SHA256}."))?;
    let checked = credential.check_request(store, head, signed, payload, signature).await?;
    head.move_headers_out_of_query().map(|()| checked)
}

pub(super) async fn check_url(store: &Store, head: &mut Head, signature: &str) -> Result<Arc<Key>> {
    const FIELDS: [&str; 5] =
        ["X-Amz-Algorithm", "X-Amz-Credential", "X-Amz-Date", "X-Amz-Expires", "X-Amz-SignedHeaders"];
    let [Some(algorithm), Some(credential), Some(date), Some(lifetime), Some(signed)] =
        FIELDS.map(|name| head.query.get(name))
    else {
        return Err(fault!(InvalidRequest, "A presigned URL needs {}.", FIELDS.join(", ")));
    };
    let credential = Credential::parse(algorithm, credential, date)?;
    let (age, lifetime) =
        (OffsetDateTime::now_utc() - credential.time, lifetime.parse().map(Duration::seconds));
    match lifetime.ok().filter(|lifetime| *lifetime <= MAX_LIFETIME) {
        None => return Err(fault!(AccessDenied, "A presigned URL can be valid for a week at most.")),
        Some(lifetime) if age > lifetime || lifetime.is_negative() => return Err(expired()),
        Some(_) if age < -MAX_SKEW => return Err(skewed()),
        Some(_) => {}
    }
    let payload = head.query.get("X-Amz-Content-Sha256").map_or(UNSIGNED, String::as_str);
    let (key, _) = credential.check_request(store, head, signed, payload, signature).await?;
    // AWS's older library for JavaScript puts the type in the URL, and browsers send their own beside it.
    if head.query.keys().any(|name| name.eq_ignore_ascii_case("content-type"))
        && !signed.split(';').any(|name| name == "content-type")
    {
        head.headers.remove("content-type");
    }
    head.query.retain(|name, value| !FIELDS.contains(&name.as_str()) && !is_placeholder(name, value));
    head.move_headers_out_of_query().map(|()| key)
}

/// Whether a parameter is a placeholder that AWS's library for JavaScript adds for a body that it has not seen: no
/// hash, or the CRC32 of no bytes.
fn is_placeholder(name: &str, value: &str) -> bool {
    matches!(
        (name, value),
        ("X-Amz-Content-Sha256", UNSIGNED)
            | ("x-amz-checksum-crc32", "AAAAAA==")
            | ("x-amz-sdk-checksum-algorithm", _)
    )
}

/// The canonical text of the signed headers, followed by their names. Every header that can choose the bucket or the
/// operation must be signed.
fn canonical_headers(head: &Head, signed: &str) -> Result<Vec<u8>> {
    let mut names: Vec<_> = signed.split(';').collect();
    names.sort_unstable();
    let matters = |name: &&str| *name == "host" || name.starts_with("x-amz-") && *name != CONTENT_SHA256;
    let mut required = head.headers.keys().map(|name| name.as_str()).filter(matters);
    if let Some(name) = required.find(|name| names.binary_search(name).is_err()) {
        return Err(fault!(AccessDenied, "The header {name} is not signed."));
    }
    // Repeated names are refused, or a short list could make us copy a long value many times.
    if names.windows(2).any(|pair| pair[0].eq_ignore_ascii_case(pair[1]))
        || signed.contains(|c: char| c.is_ascii_uppercase() || c.is_control())
    {
        return Err(fault!(
            AuthorizationHeaderMalformed,
            "Signed headers are named once each, in lower case."
        ));
    }
    let mut text = Vec::new();
    for name in &names {
        let value = head.headers.get(*name).map_or(&[][..], |value| value.as_bytes());
        let words: Vec<_> = value.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
        text.extend([name.as_bytes(), b":", &words.join(&b' '), b"\n"].concat());
    }
    text.extend(format!("\n{}\n", names.join(";")).into_bytes());
    Ok(text)
}

/// Checks the signatures in a chunked body, each of which covers the one before.
pub(in crate::server) struct Chain {
    signing: hmac::Key,
    /// The date and the scope.
    context: String,
    previous: String,
}

impl Chain {
    pub fn check_chunk(&mut self, data_sha256: &[u8], signature: &str) -> Result<()> {
        self.check("PAYLOAD", &format!("{}\n{}", sha256(b""), hex(data_sha256)), signature)
    }

    pub fn check_trailers(&mut self, lines: &str, signature: &str) -> Result<()> {
        self.check("TRAILER", &sha256(lines.as_bytes()), signature)
    }

    fn check(&mut self, kind: &str, hashes: &str, signature: &str) -> Result<()> {
        let text = format!("{ALGORITHM}-{kind}\n{}\n{}\n{hashes}", self.context, self.previous);
        signature.clone_into(&mut self.previous);
        verify(&self.signing, text.as_bytes(), from_hex(signature))
    }
}

fn sha256(data: &[u8]) -> String {
    hex(digest(&SHA256, data).as_ref())
}

/// The 32 bytes of a signature or a hash.
pub(in crate::server) fn from_hex(text: &str) -> Option<Vec<u8>> {
    let digit = |byte: u8| char::from(byte).to_digit(16).map(|digit| digit as u8);
    let byte = |pair: &[u8]| Some(digit(pair[0])? << 4 | digit(pair[1])?);
    (text.len() == 64).then(|| text.as_bytes().chunks(2).map(byte).collect())?
}
