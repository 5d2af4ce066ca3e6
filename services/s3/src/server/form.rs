//! Replaces `${filename}` in a browser's form, which must happen before `s3s` holds the fields to their policy.

use bytes::{Bytes, BytesMut};
use futures::{StreamExt, TryStreamExt, stream};
use s3s::dto::StreamingBlob;
use s3s::{Body, s3_error};

use crate::api::{Fault, Result};

/// All that comes before the content of a form's file.
pub(super) const MAX_PREAMBLE: usize = 64 << 10;
const VARIABLE: &str = "${filename}";

struct Preamble<'a> {
    fields: &'a str,
    file_headers: &'a str,
}

impl<'a> Preamble<'a> {
    /// `None` unless all of it is at the start of these bytes.
    fn find(start: &'a [u8]) -> Option<Self> {
        let text = start.utf8_chunks().next()?.valid();
        let boundary = text.trim_start_matches("\r\n").split_inclusive("\r\n").next()?;
        let mut offset = 0;
        for part in text.split_inclusive(boundary) {
            if let Some((headers, _)) = part.split_once("\r\n\r\n")
                && headers.to_ascii_lowercase().contains("; name=\"file\"")
            {
                return Some(Self { fields: &text[..offset], file_headers: &part[..headers.len() + 4] });
            }
            offset += part.len();
        }
        None
    }

    /// Without the folders that some browsers put before it.
    fn file_name(&self) -> &str {
        let quoted = self.file_headers.split_once("; filename=\"").and_then(|(_, rest)| rest.split_once('"'));
        quoted.and_then(|(path, _)| path.rsplit(['/', '\\']).next()).unwrap_or_default()
    }

    fn len(&self) -> usize {
        self.fields.len() + self.file_headers.len()
    }

    fn substituted(&self) -> Result<Bytes> {
        let name = self.file_name();
        let growth = self.fields.matches(VARIABLE).count() * name.len().saturating_sub(VARIABLE.len());
        if self.len() + growth > MAX_PREAMBLE {
            return Err(too_long());
        }
        Ok((self.fields.replace(VARIABLE, name) + self.file_headers).into())
    }
}

fn too_long() -> Fault {
    Fault(s3_error!(MaxPostPreDataLengthExceededError, "A form's fields can take {MAX_PREAMBLE} bytes."))
}

/// The preamble becomes a chunk of its own, or `s3s` would count what arrived with it against its limit.
pub(super) async fn with_file_name(mut body: Body) -> Result<Body> {
    let mut start = BytesMut::new();
    let (preamble, length) = loop {
        if let Some(preamble) = Preamble::find(&start) {
            break (preamble.substituted()?, preamble.len());
        }
        if start.len() > MAX_PREAMBLE {
            return Err(too_long());
        }
        let Some(Ok(data)) = body.next().await else {
            return Err(Fault(s3_error!(
                MalformedPOSTRequest,
                "A form needs fields in UTF-8, and then a file."
            )));
        };
        start.extend_from_slice(&data);
    };
    let arrived = stream::iter([preamble, start.freeze().slice(length..)].map(Ok));
    Ok(StreamingBlob::wrap(arrived.chain(body.map_err(std::io::Error::other))).into())
}
