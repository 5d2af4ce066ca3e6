//! Takes in a body, from a client or from another object, and stores it as a version or a part.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures::StreamExt;
use s3s::dto::StreamingBlob;
use s3s::{S3Error, S3Request, StdError};
use spirula_s3_class::index::{self, Conditions, MAX_INLINE, MAX_PARTS, NewVersion};
use spirula_s3_class::records::{Checksum, Details, Part, Sequence, Summary};
use tokio::sync::Notify;

use super::digests::{self, Claim, Digests, hex};
use super::fault::fault;
use super::unsupported::header;
use super::{Fault, Framing, Result};
use crate::Store;
use crate::store::{Address, Download, Staged};

/// S3's limit on one put, part or copy.
const MAX_BODY: u64 = 5 << 30;

enum Origin {
    Client { body: Option<StreamingBlob>, framing: Option<Framing> },
    Copy { download: Download, begun: Arc<Notify> },
}

pub(super) struct Body {
    origin: Origin,
    size: u64,
    /// A checksum has been announced to follow the body.
    has_trailer: bool,
    pub digests: Digests,
}

/// What the typed input of a put or a part says of its body.
pub(super) struct Sent {
    pub body: Option<StreamingBlob>,
    pub length: Option<i64>,
    pub md5: Option<String>,
    pub claim: Option<Claim>,
}

pub(super) fn part_number(number: i32) -> Result<u32> {
    let number = u32::try_from(number).ok().filter(|number| (1..=MAX_PARTS).contains(number));
    number.ok_or_else(|| fault!(InvalidArgument, "A part's number must be from 1 to {MAX_PARTS}."))
}

fn interruption(error: StdError) -> Fault {
    match error.downcast::<S3Error>() {
        Ok(error) => Fault(*error),
        Err(error) => fault!(IncompleteBody, "The body did not arrive whole: {error}"),
    }
}

impl Body {
    pub fn from_client<T>(request: &S3Request<T>, sent: Sent) -> Result<Self> {
        let header = |name| header(&request.headers, name);
        let framing = request.extensions.get::<Framing>().cloned();
        let size = sent.length.and_then(|length| u64::try_from(length).ok());
        let size = size.ok_or_else(|| fault!(MissingContentLength, "The request needs a Content-Length."))?;
        let mut digests = Digests::expecting(sent.md5.as_deref(), sent.claim)?;
        let trailer = header("x-amz-trailer").filter(|_| matches!(framing, Some(Framing::Chunked(_))));
        for name in [header("x-amz-sdk-checksum-algorithm"), trailer] {
            digests.require(name.map(digests::algorithm).transpose()?)?;
        }
        digests.trust_sha256(header("x-amz-content-sha256").unwrap_or_default());
        let origin = Origin::Client { body: sent.body, framing };
        Self { origin, size, has_trailer: trailer.is_some(), digests }.within_limit()
    }

    /// The body of a copy. `begun` is notified once the bytes start to go to a blob, by when the caller's rights and
    /// the quotas have been checked.
    pub fn from_object(download: Download, size: u64, begun: Arc<Notify>) -> Result<Self> {
        let origin = Origin::Copy { download, begun };
        Self { origin, size, has_trailer: false, digests: Digests::default() }.within_limit()
    }

    fn within_limit(self) -> Result<Self> {
        if self.size > MAX_BODY {
            return Err(fault!(
                EntityTooLarge,
                "One request can store 5 GiB. Use a multipart upload for more."
            ));
        }
        Ok(self)
    }

    async fn next(&mut self) -> Result<Option<Bytes>> {
        match &mut self.origin {
            Origin::Client { body: None, .. } => Ok(None),
            Origin::Client { body: Some(body), .. } => body.next().await.transpose().map_err(interruption),
            Origin::Copy { download, .. } => Ok(download.next().await.transpose()?),
        }
    }

    /// Writes the whole body into `blob`, or returns it if there is no blob. It reads to the very end, since signatures
    /// are checked there.
    async fn receive(mut self, mut blob: Option<&mut Staged>) -> Result<(Bytes, [u8; 16], Option<Checksum>)> {
        let (mut small, mut left) = (BytesMut::new(), self.size);
        if let (Origin::Copy { begun, .. }, Some(_)) = (&self.origin, &blob) {
            begun.notify_one();
        }
        let wrong_length = || fault!(IncompleteBody, "The body does not have the length that was announced.");
        while let Some(data) = self.next().await? {
            left = left.checked_sub(data.len() as u64).ok_or_else(wrong_length)?;
            self.digests.update(&data);
            match &mut blob {
                Some(blob) => blob.write(data).await?,
                None => small.extend_from_slice(&data),
            }
        }
        let framing = match &self.origin {
            Origin::Client { framing, .. } => framing.as_ref(),
            Origin::Copy { .. } => None,
        };
        match (framing, blob) {
            _ if left == 0 => {}
            (Some(Framing::Form), Some(blob)) => blob.end_early().await?,
            (Some(Framing::Form), None) => {}
            _ => return Err(wrong_length()),
        }
        let trailer = match framing {
            Some(Framing::Chunked(trailers)) => trailers.get().map_or(Ok(None), digests::claim_in_headers)?,
            _ => None,
        };
        if self.has_trailer && trailer.is_none() {
            return Err(fault!(IncompleteBody, "The checksum that was announced did not follow the body."));
        }
        let (md5, checksum) = self.digests.finish(trailer)?;
        Ok((small.freeze(), md5, checksum))
    }

    pub async fn store_version(
        self,
        store: &Store,
        address: &Address,
        details: Details,
        conditions: Conditions,
    ) -> Result<(Summary, Option<Checksum>)> {
        let mut staged =
            if self.size > MAX_INLINE { Some(store.stage(address, self.size, None).await?) } else { None };
        let (inline, md5, checksum) = self.receive(staged.as_mut()).await?;
        let extents = staged.iter().map(Staged::extent).collect();
        let details = Details { checksum: checksum.clone(), extents, inline, ..details };
        let new = NewVersion { etag: hex(&md5), details, conditions };
        let summary = match staged {
            Some(staged) => store.commit(address, Some(staged), &index::PUT, new).await?,
            None => store.put_small(address, new).await?,
        };
        Ok((summary, checksum))
    }

    pub async fn store_part(
        mut self,
        store: &Store,
        address: &Address,
        upload: Sequence,
        number: u32,
    ) -> Result<Part> {
        let mut staged = store.stage(address, self.size, Some((upload, number))).await?;
        self.digests.require(staged.algorithm)?;
        let (_, md5, checksum) = self.receive(Some(&mut staged)).await?;
        let md5 = Bytes::copy_from_slice(&md5);
        let part = Part { number, blob: staged.blob, md5, checksum, modified: spirula_client::Timestamp(0) };
        let written = store.commit(address, Some(staged), &index::PUT_PART, (upload, part.clone())).await?;
        Ok(Part { modified: written.modified, ..part })
    }
}
