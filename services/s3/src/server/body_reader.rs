//! A request's body as it arrives: how long it may stall, and reading it up to a separator.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::{Buf, Bytes, BytesMut};
use futures::StreamExt;
use http_body::Body as _;
use memchr::memmem;
use s3s::Body;

use super::CLIENT_TIMEOUT;
use crate::api::{Result, fault};

pub(super) struct BodyReader {
    body: Body,
    /// What has arrived and not been taken.
    unread: Bytes,
    has_ended: Arc<AtomicBool>,
}

impl BodyReader {
    /// Also returns a flag that tells whether all of the body has arrived. Until then its connection cannot take
    /// another request.
    pub fn new(body: Body) -> (Self, Arc<AtomicBool>) {
        let has_ended = Arc::new(AtomicBool::new(body.is_end_stream()));
        (Self { body, unread: Bytes::new(), has_ended: has_ended.clone() }, has_ended)
    }

    /// The next bytes, which are never empty.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        while self.unread.is_empty() {
            let stalled =
                |_| fault!(RequestTimeout, "The body stalled for {} seconds.", CLIENT_TIMEOUT.as_secs());
            let data =
                tokio::time::timeout(CLIENT_TIMEOUT, self.body.next()).await.map_err(stalled)?.transpose();
            let data =
                data.map_err(|error| fault!(IncompleteBody, "The body did not arrive whole: {error}"))?;
            self.has_ended.store(data.is_none() || self.body.is_end_stream(), Relaxed);
            let Some(data) = data else { return Ok(None) };
            self.unread = data;
        }
        Ok(Some(std::mem::take(&mut self.unread)))
    }

    /// As [`Self::next`], but no more than `limit` bytes.
    pub async fn next_up_to(&mut self, limit: u64) -> Result<Option<Bytes>> {
        let Some(mut data) = self.next().await? else { return Ok(None) };
        self.unread = data.split_off(limit.min(data.len() as u64) as usize);
        Ok(Some(data))
    }

    /// Takes the bytes before a separator, and the separator, if together they fit the limit.
    pub async fn until(&mut self, separator: &[u8], limit: usize) -> Result<Until> {
        let mut text = BytesMut::new();
        while text.len() < limit {
            let Some(mut data) = self.next().await? else { return Ok(Until::Ended(text.freeze())) };
            let (known, from) = (text.len(), text.len().saturating_sub(separator.len()));
            // Most separators are near, so this copies little at a time.
            let taken = data.len().min(limit - known).min(known.max(128));
            text.extend_from_slice(&data[..taken]);
            let found = memmem::find(&text[from..], separator).map(|at| from + at);
            data.advance(found.map_or(taken, |at| at + separator.len() - known));
            self.unread = data;
            if let Some(at) = found {
                return Ok(Until::Found(text.freeze().slice(..at)));
            }
        }
        Ok(Until::TooLong)
    }
}

pub(super) enum Until {
    Found(Bytes),
    /// The body ended after these bytes.
    Ended(Bytes),
    TooLong,
}
