//! Limits on a request's body as it arrives: how long it may stall, how much may pile up, and how XML may nest.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use parking_lot::Mutex;
use s3s::{S3Error, s3_error};
use tokio::time::Sleep;

use super::PATIENCE;
use crate::api::{Fault, Result};

/// Enough for a list of 10,000 parts with their checksums, or of 1,000 keys.
pub(super) const MAX_XML: usize = 4 << 20;
const MAX_XML_DEPTH: usize = 16;
/// `s3s` gathers each chunk of an `aws-chunked` body before it passes any of it on.
const MAX_BACKLOG: usize = 65 << 20;

/// What has arrived of a body and not yet been used, and how it ended.
#[derive(Default)]
pub(crate) struct Backlog {
    bytes: AtomicUsize,
    ended: AtomicBool,
    fault: Mutex<Option<Fault>>,
}

impl Backlog {
    pub fn clear(&self) {
        self.bytes.store(0, Relaxed);
    }

    pub(super) fn has_ended(&self) -> bool {
        self.ended.load(Relaxed)
    }

    pub(super) fn take_fault(&self) -> Option<Fault> {
        self.fault.lock().take()
    }
}

pub(super) struct Intake {
    body: Incoming,
    backlog: Arc<Backlog>,
    deadline: Option<Pin<Box<Sleep>>>,
}

impl Intake {
    pub fn new(body: Incoming, backlog: Arc<Backlog>) -> Self {
        backlog.ended.store(body.is_end_stream(), Relaxed);
        Self { body, backlog, deadline: None }
    }

    fn fail<T>(&self, error: S3Error) -> Poll<Option<std::io::Result<T>>> {
        *self.backlog.fault.lock() = Some(Fault(error));
        Poll::Ready(Some(Err(std::io::ErrorKind::ConnectionAborted.into())))
    }
}

impl Body for Intake {
    type Data = Bytes;
    type Error = std::io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<std::io::Result<Frame<Bytes>>>> {
        let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(context) else {
            ready!(
                self.deadline
                    .get_or_insert_with(|| Box::pin(tokio::time::sleep(PATIENCE)))
                    .as_mut()
                    .poll(context)
            );
            return self.fail(s3_error!(
                RequestTimeout,
                "The body stalled for {} seconds.",
                PATIENCE.as_secs()
            ));
        };
        self.deadline = None;
        self.backlog.ended.store(frame.is_none() || self.body.is_end_stream(), Relaxed);
        match frame {
            None => Poll::Ready(None),
            Some(Err(error)) => {
                self.fail(s3_error!(IncompleteBody, "The body did not arrive whole: {error}"))
            }
            Some(Ok(frame)) => {
                let length = frame.data_ref().map_or(0, Bytes::len);
                if self.backlog.bytes.fetch_add(length, Relaxed) > MAX_BACKLOG {
                    return self.fail(s3_error!(EntityTooLarge, "One chunk of a body can take 64 MiB."));
                }
                Poll::Ready(Some(Ok(frame)))
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

pub(super) fn check_xml(xml: &[u8]) -> Result<()> {
    let mut depth = 0usize;
    for rest in xml.split(|byte| *byte == b'<').skip(1) {
        let tag = rest.split(|byte| *byte == b'>').next().unwrap_or_default();
        match tag {
            [b'?', ..] | [b'!', b'-', b'-', ..] => {}
            // `s3s` would drop the text of a CDATA section, and so act on another key than the one named.
            [b'!', ..] => return Err(Fault(s3_error!(MalformedXML, "CDATA and DOCTYPE are not accepted."))),
            [b'/', ..] => depth = depth.saturating_sub(1),
            [.., b'/'] => {}
            _ if depth == MAX_XML_DEPTH => {
                return Err(Fault(s3_error!(MalformedXML, "XML can nest {MAX_XML_DEPTH} elements deep.")));
            }
            _ => depth += 1,
        }
    }
    Ok(())
}
