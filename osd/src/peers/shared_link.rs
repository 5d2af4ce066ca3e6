//! A link, as the router and the stream that currently carries it share it.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures::Stream;
use parking_lot::Mutex;
use spirula_net::protocol;
use spirula_osdmap::OsdId;
use spirula_pg::Format;
use spirula_pg::link::{Frame, Link, LinkLimits, Weigh};
use spirula_proto::pb::osd::{Envelope, PeerFrame};

/// An encoded message. Its clones share their bytes.
#[derive(Clone, Debug, PartialEq)]
pub struct EncodedMessage(pub Envelope);

impl EncodedMessage {
    fn is_readable_in(&self, protocol: u32) -> bool {
        match Format::of(&self.0.header) {
            Ok(Format::V1) => true,
            Ok(Format::V2) => protocol >= protocol::V2,
            Err(_) => false,
        }
    }
}

impl Weigh for EncodedMessage {
    fn weight(&self) -> usize {
        let Envelope { header, payloads } = &self.0;
        size_of::<Self>() + header.len() + payloads.iter().map(|payload| payload.len()).sum::<usize>()
    }
}

pub fn unwrap_frame(frame: PeerFrame) -> Frame<EncodedMessage> {
    Frame {
        first: frame.first,
        ack: frame.ack,
        messages: frame.messages.into_iter().map(EncodedMessage).collect(),
    }
}

fn wrap_frame(Frame { first, ack, messages }: Frame<EncodedMessage>) -> PeerFrame {
    PeerFrame {
        greeting: None,
        first,
        ack,
        messages: messages.into_iter().map(|encoded| encoded.0).collect(),
    }
}

/// Tells apart the streams that have carried one link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StreamId(u64);

/// The frames of one stream. The connection asks for one only when it can send it, so the link's backlog is
/// the only queue.
pub struct Outgoing {
    link: Arc<SharedLink>,
    stream: StreamId,
    peer: OsdId,
    /// Gives the version of the protocol that the stream's connection agreed on.
    protocol: Box<dyn Fn() -> u32 + Send>,
}

impl Stream for Outgoing {
    type Item = PeerFrame;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<PeerFrame>> {
        let mut state = self.link.0.lock();
        if state.current != self.stream {
            return Poll::Ready(None);
        }
        let Some(frame) = state.link.next_frame() else {
            state.waker = Some(context.waker().clone());
            return Poll::Pending;
        };
        // The map allows a format only once every OSD that is up has said that it runs that release. If the handshake
        // shows otherwise, the messages stay in the link. It then stalls, and the heartbeats report the peer.
        let protocol = (self.protocol)();
        if !frame.messages.iter().all(|message| message.is_readable_in(protocol)) {
            tracing::error!(peer = %self.peer, protocol, "closing a stream to an OSD that is too old; upgrade it");
            state.end_stream();
            return Poll::Ready(None);
        }
        Poll::Ready(Some(wrap_frame(frame)))
    }
}

pub struct SharedLink(Mutex<State>);

struct State {
    link: Link<EncodedMessage>,
    /// The stream that carries the link now. Every other has ended.
    current: StreamId,
    waker: Option<Waker>,
}

impl State {
    fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    fn end_stream(&mut self) {
        self.current.0 += 1;
        self.wake();
    }
}

impl SharedLink {
    pub fn new() -> Arc<Self> {
        let link = Link::new(LinkLimits::default());
        Arc::new(Self(Mutex::new(State { link, current: StreamId::default(), waker: None })))
    }

    pub fn with_link<T>(&self, change: impl FnOnce(&mut Link<EncodedMessage>) -> T) -> T {
        let mut state = self.0.lock();
        let result = change(&mut state.link);
        if state.link.has_frame() {
            state.wake();
        }
        result
    }

    /// Ends the current stream and begins another.
    pub fn attach(
        self: &Arc<Self>,
        peer: OsdId,
        protocol: impl Fn() -> u32 + Send + 'static,
    ) -> (StreamId, Outgoing) {
        let mut state = self.0.lock();
        state.end_stream();
        state.link.reconnected();
        (
            state.current,
            Outgoing { link: self.clone(), stream: state.current, peer, protocol: Box::new(protocol) },
        )
    }

    /// Ends a stream, unless another has already replaced it.
    pub fn detach(&self, stream: StreamId) {
        let mut state = self.0.lock();
        if state.current == stream {
            state.end_stream();
        }
    }

    /// Frees the backlog at once, since a stream to a frozen peer can keep this structure alive for a long time.
    pub fn discard(&self) {
        let mut state = self.0.lock();
        state.end_stream();
        state.link = Link::new(LinkLimits::default());
    }
}

#[cfg(test)]
mod tests {
    use futures::{FutureExt, StreamExt};

    use super::*;

    fn encoded(text: &'static str) -> EncodedMessage {
        EncodedMessage(Envelope { header: text.into(), payloads: Vec::new() })
    }

    #[test]
    fn a_new_stream_ends_the_old_one_and_repeats_what_that_carried() {
        let link = SharedLink::new();
        let (old_id, mut old) = link.attach(OsdId(1), || protocol::V2);
        link.with_link(|link| link.send(encoded("a")));
        assert_eq!(old.next().now_or_never().flatten().unwrap().messages.len(), 1);
        link.with_link(|link| link.send(encoded("b")));

        let (_, mut new) = link.attach(OsdId(1), || protocol::V2);
        link.detach(old_id);
        assert_eq!(old.next().now_or_never(), Some(None));
        let frame = unwrap_frame(new.next().now_or_never().flatten().unwrap());
        assert_eq!(frame, Frame { first: 0, ack: 0, messages: vec![encoded("a"), encoded("b")] });
        assert_eq!(new.next().now_or_never(), None);
    }

    #[test]
    fn a_message_of_version_2_is_kept_from_a_peer_that_speaks_protocol_1_and_is_not_lost() {
        let newer = EncodedMessage(Envelope { header: b"\x82\0"[..].into(), payloads: Vec::new() });
        let link = SharedLink::new();
        let (_, mut old) = link.attach(OsdId(1), || protocol::V1);
        link.with_link(|link| link.send(encoded("a")));
        assert_eq!(old.next().now_or_never().flatten().unwrap().messages.len(), 1);
        link.with_link(|link| link.send(newer.clone()));
        assert_eq!(old.next().now_or_never(), Some(None));

        let (_, mut new) = link.attach(OsdId(1), || protocol::V2);
        assert_eq!(
            unwrap_frame(new.next().now_or_never().flatten().unwrap()).messages,
            [encoded("a"), newer]
        );
    }
}
