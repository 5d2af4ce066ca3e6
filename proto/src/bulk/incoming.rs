//! Cuts the body of a stream into messages, and checks them.

use std::future::poll_fn;
use std::marker::PhantomData;
use std::pin::Pin;

use bytes::{Buf, Bytes, BytesMut};
use http_body::Body as _;
use prost::Message;
use tonic::body::Body;
use tonic::{Code, Status};

use super::{CHECKSUM_LEN, CHECKSUM_TAG, PREFIX_LEN, Rope, checksum};

/// A message in more parts than this is joined as it arrives, since each part holds memory of its own.
const MAX_PARTS: usize = 256;

pub struct Incoming<M> {
    // The lock is never contended. It makes a body, which is only `Send`, fit where `Sync` is needed.
    body: parking_lot::Mutex<Body>,
    received: Rope,
    /// Follows `received`.
    joined: BytesMut,
    /// The length of the message whose prefix has been read.
    expected: Option<usize>,
    limit: usize,
    kind: PhantomData<fn() -> M>,
}

impl<M: Message + Default> Incoming<M> {
    pub(super) fn new(body: Body, limit: usize) -> Self {
        let (received, joined) = Default::default();
        Self { body: body.into(), received, joined, expected: None, limit, kind: PhantomData }
    }

    /// `None` once the peer has ended the stream. Dropping the future loses nothing.
    pub async fn message(&mut self) -> Result<Option<M>, Status> {
        let Some(len) = self.next_len().await? else { return Ok(None) };
        while self.received.remaining() + self.joined.len() < len {
            self.receive().await?;
        }
        if !self.joined.is_empty() {
            self.received.push(std::mem::take(&mut self.joined).freeze());
        }
        self.expected = None;
        decode(Rope::take_from(&mut self.received, len)).map(Some)
    }

    /// The length of the next message. HTTP/2's window holds back the rest of it until it is asked for.
    pub async fn next_len(&mut self) -> Result<Option<usize>, Status> {
        while self.expected.is_none() {
            if self.received.remaining() >= PREFIX_LEN {
                self.expected = Some(self.read_prefix()?);
            } else if !self.receive().await? {
                break;
            }
        }
        Ok(self.expected)
    }

    fn read_prefix(&mut self) -> Result<usize, Status> {
        match (self.received.get_u8(), self.received.get_u32() as usize, self.limit) {
            (0, len, limit) if len <= limit => Ok(len),
            (0, len, limit) => {
                Err(Status::out_of_range(format!("a message has {len} bytes; the limit is {limit}")))
            }
            _ => Err(Status::unimplemented("compressed messages are not supported")),
        }
    }

    /// Takes in more of the body, or returns false if that ended between two messages.
    async fn receive(&mut self) -> Result<bool, Status> {
        let frame = poll_fn(|context| Pin::new(self.body.get_mut()).poll_frame(context)).await;
        let status = match frame.transpose()?.map(|frame| frame.into_data()) {
            Some(Ok(data)) => {
                self.keep(data);
                return Ok(true);
            }
            Some(Err(trailers)) => trailers.trailers_ref().and_then(Status::from_header_map),
            None => None,
        };
        match status {
            Some(status) if status.code() != Code::Ok => Err(status),
            _ if self.expected.is_none() && !self.received.has_remaining() => Ok(false),
            _ => Err(Status::data_loss("the stream ended within a message")),
        }
    }

    fn keep(&mut self, data: Bytes) {
        if self.received.part_count() < MAX_PARTS {
            self.received.push(data);
        } else {
            self.joined.extend_from_slice(&data);
        }
    }
}

fn decode<M: Message + Default>(mut message: Rope) -> Result<M, Status> {
    if message.remaining() >= CHECKSUM_LEN && message.chunk()[0] == CHECKSUM_TAG {
        message.advance(1);
        if message.get_u32_le() != checksum(message.parts()) {
            tracing::warn!("a message failed its checksum; check this machine's network and memory");
            return Err(Status::data_loss("a message was damaged on its way, and failed its checksum"));
        }
    }
    // Decoding is fastest from one buffer.
    match message.part_count() {
        1 => M::decode(message.copy_to_bytes(message.remaining())),
        _ => M::decode(message),
    }
    .map_err(|error| Status::invalid_argument(format!("a message is malformed: {error}")))
}
