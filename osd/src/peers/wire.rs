//! A link, as the router and the stream that currently carries it share it.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures::Stream;
use parking_lot::Mutex;
use spirula_pg::link::{Frame, Link, LinkLimits, Weigh};
use spirula_proto::pb::osd::{Envelope, PeerFrame};

/// An encoded message. Its clones share their bytes.
#[derive(Clone, Debug, PartialEq)]
pub struct Parcel(pub Envelope);

impl Weigh for Parcel {
    fn weight(&self) -> usize {
        let Envelope { header, payloads } = &self.0;
        size_of::<Self>() + header.len() + payloads.iter().map(|payload| payload.len()).sum::<usize>()
    }
}

pub fn unwrap_frame(frame: PeerFrame) -> Frame<Parcel> {
    Frame { first: frame.first, ack: frame.ack, messages: frame.messages.into_iter().map(Parcel).collect() }
}

fn wrap_frame(Frame { first, ack, messages }: Frame<Parcel>) -> PeerFrame {
    PeerFrame { greeting: None, first, ack, messages: messages.into_iter().map(|parcel| parcel.0).collect() }
}

/// Counts the streams of one link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StreamId(u64);

/// The frames of one stream. The connection asks for one only when it has room, so the link's backlog is
/// the only queue.
pub struct Outgoing {
    wire: Arc<Wire>,
    stream: StreamId,
}

impl Stream for Outgoing {
    type Item = PeerFrame;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<PeerFrame>> {
        let mut state = self.wire.0.lock();
        if state.current != self.stream {
            return Poll::Ready(None);
        }
        let Some(frame) = state.link.next_frame() else {
            state.waker = Some(context.waker().clone());
            return Poll::Pending;
        };
        Poll::Ready(Some(wrap_frame(frame)))
    }
}

pub struct Wire(Mutex<State>);

struct State {
    link: Link<Parcel>,
    /// Any other stream has ended.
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

impl Wire {
    pub fn new() -> Arc<Self> {
        let link = Link::new(LinkLimits::default());
        Arc::new(Self(Mutex::new(State { link, current: StreamId::default(), waker: None })))
    }

    pub fn with_link<T>(&self, change: impl FnOnce(&mut Link<Parcel>) -> T) -> T {
        let mut state = self.0.lock();
        let result = change(&mut state.link);
        if state.link.has_frame() {
            state.wake();
        }
        result
    }

    /// Ends the current stream and begins another.
    pub fn attach(self: &Arc<Self>) -> (StreamId, Outgoing) {
        let mut state = self.0.lock();
        state.end_stream();
        state.link.reconnected();
        (state.current, Outgoing { wire: self.clone(), stream: state.current })
    }

    /// Ends a stream, unless another has already replaced it.
    pub fn detach(&self, stream: StreamId) {
        let mut state = self.0.lock();
        if state.current == stream {
            state.end_stream();
        }
    }

    /// Frees the backlog at once, since a stream to a frozen peer can hold the wire for a long time.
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

    fn parcel(text: &'static str) -> Parcel {
        Parcel(Envelope { header: text.into(), payloads: Vec::new() })
    }

    #[test]
    fn a_new_stream_ends_the_old_one_and_repeats_what_that_carried() {
        let wire = Wire::new();
        let (old_id, mut old) = wire.attach();
        wire.with_link(|link| link.send(parcel("a")));
        assert_eq!(old.next().now_or_never().flatten().unwrap().messages.len(), 1);
        wire.with_link(|link| link.send(parcel("b")));

        let (_, mut new) = wire.attach();
        wire.detach(old_id);
        assert_eq!(old.next().now_or_never(), Some(None));
        let frame = unwrap_frame(new.next().now_or_never().flatten().unwrap());
        assert_eq!(frame, Frame { first: 0, ack: 0, messages: vec![parcel("a"), parcel("b")] });
        assert_eq!(new.next().now_or_never(), None);
    }
}
