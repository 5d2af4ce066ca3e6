//! Turns messages into the body of a stream.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::buf::UninitSlice;
use bytes::{Buf, BufMut, Bytes, BytesMut};
use futures::StreamExt;
use futures::stream::BoxStream;
use http::HeaderMap;
use http_body::Frame;
use prost::Message;
use tonic::Status;

use super::{CHECKSUM_LEN, CHECKSUM_TAG, PREFIX_LEN, checksum};

/// A field this large is sent without being copied. That takes a system call of its own, so smaller ones are copied.
const LARGE: usize = 64 << 10;

pub struct Outgoing<M> {
    /// `None` once it has ended.
    messages: Option<BoxStream<'static, Result<M, Status>>>,
    parts: VecDeque<Bytes>,
    /// A server ends its stream with a status.
    has_trailers: bool,
}

impl<M> Outgoing<M> {
    pub fn of_client(messages: BoxStream<'static, Result<M, Status>>) -> Self {
        Self { messages: Some(messages), parts: VecDeque::new(), has_trailers: false }
    }

    pub fn of_server(messages: BoxStream<'static, Result<M, Status>>) -> Self {
        Self { has_trailers: true, ..Self::of_client(messages) }
    }
}

impl<M: Message> http_body::Body for Outgoing<M> {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        if let Some(part) = self.parts.pop_front() {
            return Poll::Ready(Some(Ok(Frame::data(part))));
        }
        let Some(messages) = &mut self.messages else { return Poll::Ready(None) };
        let status = match ready!(messages.poll_next_unpin(context)) {
            Some(Ok(message)) => {
                return Poll::Ready(Some(Ok(Frame::data(encode(&message, &mut self.parts)))));
            }
            Some(Err(status)) => status,
            None => Status::ok(""),
        };
        self.messages = None;
        let mut trailers = HeaderMap::new();
        let added = status.add_header(&mut trailers);
        Poll::Ready(self.has_trailers.then(|| added.map(|()| Frame::trailers(trailers))))
    }
}

/// Returns the first part of a message, and leaves the others in `rest`, which was empty.
fn encode(message: &impl Message, rest: &mut VecDeque<Bytes>) -> Bytes {
    const START: usize = PREFIX_LEN + CHECKSUM_LEN;
    let len = message.encoded_len();
    // Until a small field needs more room, a long message may be all large ones.
    let capacity = START + len.min(LARGE);
    let mut writer =
        Writer { first: None, rest, tail: BytesMut::with_capacity(capacity), uncut: START + len };
    writer.put_bytes(0, START);
    message.encode_raw(&mut writer);
    writer.cut();

    let mut first = writer.first.unwrap_or_default();
    let sum = checksum([&first[START..]].into_iter().chain(rest.iter().map(|part| &part[..])));
    let mut start = &mut first[1..START];
    start.put_u32((CHECKSUM_LEN + len) as u32);
    start.put_u8(CHECKSUM_TAG);
    start.put_u32_le(sum);
    first.freeze()
}

/// Copies what is small, and keeps a reference to what is large.
struct Writer<'a> {
    /// It stays writable, for the checksum.
    first: Option<BytesMut>,
    rest: &'a mut VecDeque<Bytes>,
    tail: BytesMut,
    /// The bytes of the message from the start of `tail` on.
    uncut: usize,
}

impl Writer<'_> {
    fn cut(&mut self) {
        self.uncut -= self.tail.len();
        match self.first {
            None => self.first = Some(std::mem::take(&mut self.tail)),
            Some(_) if self.tail.is_empty() => {}
            Some(_) => self.rest.push_back(self.tail.split().freeze()),
        }
    }
}

// prost encodes only into a `BufMut`, and `put` is the one place that sees a field before it is copied.
#[allow(unsafe_code)]
// SAFETY: the three methods that the trait's contract is about are those of `tail`, which keeps it.
unsafe impl BufMut for Writer<'_> {
    fn remaining_mut(&self) -> usize {
        self.tail.remaining_mut()
    }

    unsafe fn advance_mut(&mut self, count: usize) {
        // SAFETY: the caller has initialised so much of the last `chunk_mut`, which was `tail`'s.
        unsafe { self.tail.advance_mut(count) }
    }

    fn chunk_mut(&mut self) -> &mut UninitSlice {
        self.tail.chunk_mut()
    }

    #[inline]
    fn put_slice(&mut self, bytes: &[u8]) {
        self.tail.extend_from_slice(bytes);
    }

    fn put<T: Buf>(&mut self, mut field: T) {
        if field.remaining() < LARGE {
            if field.remaining() > self.tail.capacity() - self.tail.len() {
                self.tail.reserve(self.uncut - self.tail.len());
            }
            return self.tail.put(field);
        }
        self.cut();
        self.uncut -= field.remaining();
        self.rest.push_back(field.copy_to_bytes(field.remaining()));
    }
}
