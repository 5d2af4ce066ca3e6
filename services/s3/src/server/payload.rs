//! The content of a request's body, checked against `x-amz-content-sha256`.
//!
//! Bytes are passed on before they have been checked. A body that is wrong ends in an error, so whoever reads one
//! must reach its end before acting on it.

use bytes::Bytes;
use futures::{TryStreamExt, stream};
use http::header::CONTENT_LENGTH;
use ring::digest::{Context, SHA256};
use s3s::Body;
use s3s::dto::StreamingBlob;

use super::body_reader::BodyReader;
use super::chunks::Chunks;
use super::form::File;
use super::head::Head;
use super::signature::v4::{Chain, from_hex};
use crate::api::{Fault, Framing, Result, fault};

pub(super) enum Payload {
    Unsigned(BodyReader),
    Hashed { incoming: BodyReader, hasher: Box<Context>, expected: Vec<u8> },
    Chunked(Box<Chunks>),
    Form(File),
}

impl Payload {
    /// Chooses how to read and check a body. For a chunked one, it sets `Content-Length` to the length of the content.
    pub fn open(head: &mut Head, incoming: BodyReader, chain: Option<Chain>) -> Result<Self> {
        let invalid = || fault!(InvalidArgument, "x-amz-content-sha256 is not a hash or a known encoding.");
        let kind = head.headers.get("x-amz-content-sha256").map(|kind| kind.to_str());
        let chain = match kind.transpose().map_err(|_| invalid())? {
            None | Some("UNSIGNED-PAYLOAD") => {
                return check_unframed(head).map(|()| Self::Unsigned(incoming));
            }
            Some("STREAMING-UNSIGNED-PAYLOAD-TRAILER") => None,
            Some("STREAMING-AWS4-HMAC-SHA256-PAYLOAD" | "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER") => {
                let what = "signed chunks without a version 4 signature in the headers";
                Some(chain.ok_or_else(|| Fault::unsupported(what))?)
            }
            Some(hash) => {
                let expected = from_hex(hash).ok_or_else(invalid)?;
                check_unframed(head)?;
                return Ok(Self::Hashed { incoming, hasher: Box::new(Context::new(&SHA256)), expected });
            }
        };
        let length = head.header("x-amz-decoded-content-length").and_then(|text| text.parse::<u64>().ok());
        let unstated = || fault!(MissingContentLength, "A chunked body needs x-amz-decoded-content-length.");
        head.headers.insert(CONTENT_LENGTH, length.ok_or_else(unstated)?.into());
        let chunks = Chunks::new(incoming, chain);
        head.extensions.insert(Framing::Chunked(chunks.trailers()));
        Ok(Self::Chunked(Box::new(chunks)))
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        match self {
            Self::Unsigned(incoming) => incoming.next().await,
            Self::Chunked(chunks) => chunks.next().await,
            Self::Form(file) => file.next().await,
            Self::Hashed { incoming, hasher, expected } => {
                let data = incoming.next().await?;
                match &data {
                    Some(data) => hasher.update(data),
                    None if hasher.clone().finish().as_ref() == *expected => {}
                    None => {
                        let message = "The body does not match its x-amz-content-sha256.";
                        return Err(Fault::custom(
                            "XAmzContentSHA256Mismatch",
                            http::StatusCode::BAD_REQUEST,
                            message,
                        ));
                    }
                }
                Ok(data)
            }
        }
    }

    /// The content as a body for `s3s`, whose errors are [`s3s::S3Error`]s.
    pub fn into_body(self) -> Body {
        let step = |mut payload: Self| async move { Ok(payload.next().await?.map(|data| (data, payload))) };
        StreamingBlob::wrap(stream::try_unfold(self, step).map_err(|Fault(error)| error)).into()
    }
}

/// Refuses a chunked body that is not declared as one, since its chunk sizes and trailers would be stored as part of
/// the object.
fn check_unframed(head: &Head) -> Result<()> {
    match (head.header("x-amz-decoded-content-length"), head.header("content-length")) {
        (Some(decoded), Some(sent)) if decoded != sent => {
            Err(fault!(InvalidRequest, "A chunked body needs a STREAMING- value in x-amz-content-sha256."))
        }
        _ => Ok(()),
    }
}
