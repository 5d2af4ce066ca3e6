//! Batches of requests and of replies.
//!
//! [`RequestFrame`] is written by hand, because a generated decoder would build whatever a client sent before
//! any limit could apply, and would end the whole stream for one bad request.

use bytes::{Buf, BufMut};
use prost::encoding::{self, DecodeContext, WireType};
use prost::{DecodeError, Message};
use spirula_ops::limits::{MAX_KEYS, MAX_OPS};
use spirula_ops::{Errno, Error, Request, Tid, ToClient};
use spirula_osdmap::ClientId;

use super::wire::{self, Hello, ReplyFrame};
use crate::MAX_MESSAGE;
use crate::bulk::Rope;

/// A batch ends once it is this large, so that the far side can start on it.
const BATCH_BYTES: usize = 256 << 10;
const MAX_BATCH: usize = 1024;
/// A request this small cannot decode to anything large.
const HARMLESS_BYTES: usize = 16 << 10;

const FRAME_HELLO: u32 = 1;
const FRAME_REQUESTS: u32 = 2;
const REQUEST_OBJECT: u32 = 9;
const OBJECT_STEPS: u32 = 6;

/// A request that must be answered with an error.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Malformed {
    /// Zero if not even the request's id could be read.
    pub tid: Tid,
    pub error: Error,
}

impl From<Malformed> for ToClient {
    fn from(malformed: Malformed) -> Self {
        Self::Reply { tid: malformed.tid, reply: malformed.error.into() }
    }
}

#[derive(Clone, Debug, Default)]
pub struct RequestFrame {
    pub hello: Option<Hello>,
    outgoing: Vec<wire::Request>,
    /// Still encoded, and not copied out of the stream's buffer.
    incoming: Vec<Rope>,
    overfull: bool,
}

impl From<Hello> for RequestFrame {
    fn from(hello: Hello) -> Self {
        Self { hello: Some(hello), ..Self::default() }
    }
}

impl RequestFrame {
    /// A frame of `first` and as many more as fit. Every request that `more` returns is in it.
    pub fn gather(first: Request, mut more: impl FnMut() -> Option<Request>) -> Self {
        Self { outgoing: batch(first.into(), || more().map(Into::into)), ..Self::default() }
    }

    /// `None` unless a hello is all that the frame holds.
    pub fn into_hello(self) -> Option<Hello> {
        self.hello.filter(|_| self.incoming.is_empty())
    }

    /// Decodes and checks the requests of a received frame, one at a time.
    ///
    /// A frame with too many is refused whole: to drop only some would reorder a client's writes.
    pub fn into_requests(
        self,
        client: ClientId,
    ) -> Result<impl Iterator<Item = Result<Request, Malformed>>, tonic::Status> {
        if self.overfull {
            return Err(tonic::Status::invalid_argument(format!("a frame holds over {MAX_BATCH} requests")));
        }
        Ok(self.incoming.into_iter().map(move |bytes| {
            decode(bytes.clone(), client).map_err(|error| Malformed { tid: tid_of(bytes), error })
        }))
    }
}

impl ReplyFrame {
    /// A frame of `first` and as many more as fit. Every message that `more` returns is in it.
    pub fn gather(first: ToClient, mut more: impl FnMut() -> Option<ToClient>) -> Self {
        Self { messages: batch(sendable(first), || more().map(sendable)) }
    }

    /// Kinds of message that this release does not know are left out.
    pub fn into_messages(self) -> impl Iterator<Item = ToClient> {
        self.messages.into_iter().filter_map(|message| Some(message.kind?.into()))
    }
}

fn batch<M: Message>(first: M, mut more: impl FnMut() -> Option<M>) -> Vec<M> {
    let mut bytes = first.encoded_len();
    let mut batch = vec![first];
    while bytes < BATCH_BYTES
        && batch.len() < MAX_BATCH
        && let Some(next) = more()
    {
        bytes += next.encoded_len();
        batch.push(next);
    }
    batch
}

/// Replaces a reply that no frame can hold by an error. Such a reply would break the stream, and the client would
/// resend its request without end.
fn sendable(message: ToClient) -> wire::ToClient {
    let message = wire::ToClient::from(message);
    match &message.kind {
        Some(wire::to_client::Kind::Reply(reply)) if reply.encoded_len() > MAX_MESSAGE - 2 * BATCH_BYTES => {
            let error = Error::new(Errno::E2BIG, "the reply is too large to send; ask for less at a time");
            ToClient::from(Malformed { tid: Tid(reply.tid), error }).into()
        }
        _ => message,
    }
}

fn decode(bytes: Rope, client: ClientId) -> Result<Request, Error> {
    if bytes.remaining() > HARMLESS_BYTES {
        count_before_decoding(&bytes)?;
    }
    let garbled = |error| Error::new(Errno::EINVAL, format!("the request is malformed: {error}"));
    let request = wire::Request::decode(bytes).map_err(garbled)?.sent_by(client)?;
    request.check()?;
    Ok(request)
}

/// Counts ops and keys before they are decoded, because an empty one takes two bytes on the wire and dozens in memory.
fn count_before_decoding(request: &Rope) -> Result<(), Error> {
    let numbered =
        |message, number| nested(message).filter(move |field| field.0 == number).map(|field| field.1);
    let steps =
        || numbered(request.clone(), REQUEST_OBJECT).flat_map(|object| numbered(object, OBJECT_STEPS));
    if steps().nth(MAX_OPS).is_some() {
        return Err(Error::new(Errno::E2BIG, format!("a request may have at most {MAX_OPS} ops")));
    }
    // No op has more than three such fields besides its keys.
    if steps().flat_map(nested).flat_map(|(_, op)| nested(op)).nth(MAX_KEYS + 3 * MAX_OPS).is_some() {
        return Err(Error::new(Errno::E2BIG, format!("a request may name at most {MAX_KEYS} keys")));
    }
    Ok(())
}

/// The numbers and contents of a message's length-delimited fields, as far as it is well formed.
fn nested(mut message: Rope) -> impl Iterator<Item = (u32, Rope)> {
    std::iter::from_fn(move || {
        loop {
            let (number, wire_type) = encoding::decode_key(&mut message).ok()?;
            if wire_type == WireType::LengthDelimited {
                return Some((number, delimited(&mut message)?));
            }
            encoding::skip_field(wire_type, number, &mut message, DecodeContext::default()).ok()?;
        }
    })
}

/// `None` if the length is malformed, or reaches past the end.
fn delimited(buffer: &mut impl Buf) -> Option<Rope> {
    let length = prost::decode_length_delimiter(&mut *buffer).ok()?;
    (length <= buffer.remaining()).then(|| Rope::take_from(buffer, length))
}

fn tid_of(request: Rope) -> Tid {
    // A Number's only field has the number and type of a request's id. What was read before an error is kept.
    let mut tid = wire::Number::default();
    let _ = tid.merge(request);
    Tid(tid.value)
}

impl Message for RequestFrame {
    fn encode_raw(&self, buffer: &mut impl BufMut) {
        encoding::message::encode_repeated(FRAME_HELLO, self.hello.as_slice(), buffer);
        encoding::message::encode_repeated(FRAME_REQUESTS, &self.outgoing, buffer);
    }

    fn encoded_len(&self) -> usize {
        encoding::message::encoded_len_repeated(FRAME_HELLO, self.hello.as_slice())
            + encoding::message::encoded_len_repeated(FRAME_REQUESTS, &self.outgoing)
    }

    fn merge_field(
        &mut self,
        number: u32,
        wire_type: WireType,
        buffer: &mut impl Buf,
        context: DecodeContext,
    ) -> Result<(), DecodeError> {
        match number {
            FRAME_HELLO => {
                encoding::message::merge(wire_type, self.hello.get_or_insert_default(), buffer, context)
            }
            FRAME_REQUESTS if self.incoming.len() < MAX_BATCH => {
                encoding::check_wire_type(WireType::LengthDelimited, wire_type)?;
                let Some(request) = delimited(buffer) else {
                    // prost makes its errors itself, and this one says that the buffer ran out.
                    return encoding::decode_varint(&mut &[][..]).map(drop);
                };
                self.incoming.push(request);
                Ok(())
            }
            _ => {
                self.overfull |= number == FRAME_REQUESTS;
                encoding::skip_field(wire_type, number, buffer, context)
            }
        }
    }

    fn clear(&mut self) {
        *self = Self::default();
    }
}
