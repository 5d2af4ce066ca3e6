//! Who signed a request. The check takes the signature out of the request, and leaves what was signed.

pub(super) mod v2;
pub(super) mod v4;

use std::sync::Arc;

use ring::hmac;
use spirula_s3_class::records::Key;
use time::{Duration, OffsetDateTime};

use super::head::Head;
use crate::Store;
use crate::api::{Caller, Fault, Result, fault};

const MAX_SKEW: Duration = Duration::minutes(15);

/// Notes the [`Caller`] unless the request is anonymous. Returns what checks the chunks of its body, if they can be
/// signed.
pub(super) async fn authenticate(store: &Store, head: &mut Head) -> Result<Option<v4::Chain>> {
    let authorization = head.headers.remove("authorization");
    let authorization = authorization.as_ref().map(|value| String::from_utf8_lossy(value.as_bytes()));
    let (key, chain) =
        match (authorization, head.query.remove("Signature"), head.query.remove("X-Amz-Signature")) {
            (None, None, None) => return head.move_headers_out_of_query().map(|()| None),
            (None, Some(signature), None) => (v2::check_url(store, head, &signature).await?, None),
            (None, None, Some(signature)) => (v4::check_url(store, head, &signature).await?, None),
            (Some(authorization), None, None) => match authorization.strip_prefix("AWS ") {
                Some(rest) => (v2::check_header(store, head, rest).await?, None),
                None => {
                    let (key, chain) = v4::check_header(store, head, &authorization).await?;
                    (key, Some(chain))
                }
            },
            _ => return Err(fault!(InvalidArgument, "A request can have only one signature.")),
        };
    head.extensions.insert(Caller(key));
    Ok(chain)
}

async fn find_key(store: &Store, access_key: &str) -> Result<Arc<Key>> {
    store.key(access_key).await?.ok_or_else(|| fault!(InvalidAccessKeyId, "No user has this access key."))
}

/// Checks a signature in constant time. `None` is a signature that could not be decoded.
fn verify(key: &hmac::Key, text: &[u8], signature: Option<Vec<u8>>) -> Result<()> {
    hmac::verify(key, text, &signature.unwrap_or_default()).map_err(|_| {
        fault!(SignatureDoesNotMatch, "The signature does not match the request. Check the secret key.")
    })
}

fn check_skew(signed: OffsetDateTime) -> Result<()> {
    if (OffsetDateTime::now_utc() - signed).abs() > MAX_SKEW {
        return Err(skewed());
    }
    Ok(())
}

fn skewed() -> Fault {
    fault!(RequestTimeTooSkewed, "The request's time is over 15 minutes from the gateway's.")
}

pub(super) fn expired() -> Fault {
    fault!(AccessDenied, "Request has expired")
}
