//! Streams a range of one version's body, a few pieces ahead of its reader.

use std::collections::VecDeque;
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures::{FutureExt, Stream};
use spirula_client::{Errno, Error, Pending, Result};
use spirula_s3_class::records::{BlobId, Details, PIECE};
use tokio::sync::OwnedSemaphorePermit;

use super::lease::Lease;
use super::{Shard, WINDOW, piece_name, unless_absent};

struct Read {
    data: Pending<Result<Bytes>>,
    length: u64,
    _permit: Option<OwnedSemaphorePermit>,
}

pub(crate) struct Download {
    shard: Shard,
    inline: Option<Bytes>,
    /// What has not been asked for yet, as ranges of blobs.
    wanted: VecDeque<(BlobId, Range<u64>)>,
    in_flight: VecDeque<Read>,
    _lease: Option<Lease>,
}

impl Download {
    /// The details must be fresh from the shard. The version may be deleted right after they were read, and its blobs
    /// then last only for their period of grace.
    pub fn new(shard: Shard, details: &Details, range: Range<u64>) -> Self {
        let within = |start: u64, size: u64| {
            range.start.saturating_sub(start).min(size)..range.end.saturating_sub(start).min(size)
        };
        let inline = within(0, details.inline.len() as u64);
        let inline = Some(details.inline.slice(inline.start as usize..inline.end as usize));
        let (mut wanted, mut start) = (VecDeque::new(), 0);
        for extent in &details.extents {
            wanted.extend(
                Some((extent.blob.id, within(start, extent.blob.size))).filter(|(_, part)| !part.is_empty()),
            );
            start += extent.blob.size;
        }
        let lease = (!wanted.is_empty())
            .then(|| Lease::new(shard.clone(), wanted.iter().map(|(id, _)| *id).collect()));
        Self {
            shard,
            inline: inline.filter(|data| !data.is_empty()),
            wanted,
            in_flight: VecDeque::new(),
            _lease: lease,
        }
    }

    fn read_ahead(&mut self) {
        while self.in_flight.len() < WINDOW
            && let Some((id, range)) = self.wanted.front_mut()
        {
            let permit = if self.in_flight.is_empty() { None } else { self.shard.store.spare_piece() };
            if permit.is_none() && !self.in_flight.is_empty() {
                return;
            }
            let (piece, offset) = (range.start / PIECE, range.start % PIECE);
            let length = (range.end - range.start).min(PIECE - offset);
            let data = self.shard.store.0.pool.read(piece_name(*id, piece), offset, length);
            self.in_flight.push_back(Read { data, length, _permit: permit });
            range.start += length;
            if range.is_empty() {
                self.wanted.pop_front();
            }
        }
    }
}

impl Stream for Download {
    type Item = Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if let Some(inline) = self.inline.take() {
            return Poll::Ready(Some(Ok(inline)));
        }
        self.read_ahead();
        let Some(read) = self.in_flight.front_mut() else { return Poll::Ready(None) };
        let (data, length) = (ready!(read.data.poll_unpin(context)), read.length);
        self.in_flight.pop_front();
        let lost = || Error::new(Errno::EIO, "a piece of the object is missing or too short");
        let data = unless_absent(data)
            .and_then(|data| data.filter(|data| data.len() as u64 == length).ok_or_else(lost));
        if let Err(error) = &data {
            tracing::warn!(
                "cannot read an object's data in the bucket {:?}: {error}",
                self.shard.bucket.name
            );
        }
        Poll::Ready(Some(data))
    }
}
