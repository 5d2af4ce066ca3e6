//! Turns connections that can break into the lossless, ordered channel that PGs rely on.
//!
//! Each end numbers its messages and keeps them until the other acknowledges them. A new connection
//! starts again from the oldest one kept, and the receiver drops what it has already seen.
//! A link belongs to one run of each of two OSDs, and is discarded when the map shows that either run has ended.

use std::collections::VecDeque;

pub use spirula_ops::{Run, RunStatus};

/// What travels on a connection. With no messages, it only acknowledges.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame<M> {
    /// The number of the first message. A link counts from zero.
    pub first: u64,
    /// How many messages the frame's sender has received.
    pub ack: u64,
    pub messages: Vec<M>,
}

/// The sizes, in bytes, at which a link acts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkLimits {
    /// A frame ends with the message that takes it to this size.
    pub frame: usize,
    /// Having received this much, acknowledge without waiting for other traffic or the timer.
    pub ack_after: usize,
    /// The backlog past which the link is [`Pressure::Congested`].
    pub congested: usize,
    /// The backlog past which it is [`Pressure::Overflowing`].
    pub overflowing: usize,
}

impl Default for LinkLimits {
    fn default() -> Self {
        Self { frame: 1 << 20, ack_after: 1 << 20, congested: 32 << 20, overflowing: 512 << 20 }
    }
}

/// A link never drops a message, so its driver must keep the backlog in bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pressure {
    Normal,
    /// The OSD should stop taking requests from clients. It must go on reading from peers, because their frames carry
    /// the acknowledgements that shrink the backlog.
    Congested,
    /// The OSD should end one of the two runs, which discards the link and makes their PGs peer again.
    Overflowing,
}

/// The peer broke the protocol. The link is unchanged, and the caller should close the connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LinkError {
    #[error("message {got} arrived where {expected} was due")]
    Gap { expected: u64, got: u64 },
    #[error("{ack} messages were acknowledged, of {sent} sent")]
    AckOfUnsent { ack: u64, sent: u64 },
}

/// A message, and about how much memory it holds.
pub trait Weigh {
    fn weight(&self) -> usize;
}

/// One end of the channel. Cloning an `M` should be cheap, since each transmission does it.
#[derive(Debug)]
pub struct Link<M> {
    limits: LinkLimits,
    /// The messages that the peer has not acknowledged. The first has the number `acked`.
    backlog: VecDeque<M>,
    backlog_bytes: usize,
    acked: u64,
    /// The number of the next message to put on the current connection. It is never below `acked`.
    next: u64,
    received: u64,
    ack: Ack,
}

/// Whether the peer knows how much we have received.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Ack {
    Sent,
    /// An acknowledgement is owed, and can wait to be sent with the next message.
    Owed {
        bytes: usize,
    },
    Due,
}

impl<M: Clone + Weigh> Link<M> {
    pub fn new(limits: LinkLimits) -> Self {
        let backlog = VecDeque::new();
        Self { limits, backlog, backlog_bytes: 0, acked: 0, next: 0, received: 0, ack: Ack::Sent }
    }

    pub fn send(&mut self, message: M) {
        self.backlog_bytes += message.weight();
        self.backlog.push_back(message);
    }

    /// Call it before the first frame of each new connection.
    pub fn reconnected(&mut self) {
        self.next = self.acked;
        if self.received > 0 {
            self.ack = Ack::Due;
        }
    }

    /// Call it a few times a second, so that an idle link still acknowledges.
    pub fn tick(&mut self) {
        if self.ack != Ack::Sent {
            self.ack = Ack::Due;
        }
    }

    /// Whether [`Self::next_frame`] would return one.
    pub fn has_frame(&self) -> bool {
        self.ack == Ack::Due || self.next < self.sent()
    }

    /// The next frame to write to the connection.
    pub fn next_frame(&mut self) -> Option<Frame<M>> {
        if !self.has_frame() {
            return None;
        }
        let mut frame = Frame { first: self.next, ack: self.received, messages: Vec::new() };
        let mut bytes = 0;
        for message in self.backlog.range((self.next - self.acked) as usize..) {
            frame.messages.push(message.clone());
            bytes += message.weight();
            if bytes >= self.limits.frame {
                break;
            }
        }
        self.next += frame.messages.len() as u64;
        self.ack = Ack::Sent;
        Some(frame)
    }

    /// Returns the messages to deliver. The frame may come from any connection, old or current.
    pub fn receive(&mut self, frame: Frame<M>) -> Result<Vec<M>, LinkError> {
        let Frame { first, ack, mut messages } = frame;
        if first > self.received {
            return Err(LinkError::Gap { expected: self.received, got: first });
        }
        if ack > self.sent() {
            return Err(LinkError::AckOfUnsent { ack, sent: self.sent() });
        }
        for message in self.backlog.drain(..ack.saturating_sub(self.acked) as usize) {
            self.backlog_bytes -= message.weight();
        }
        self.acked = self.acked.max(ack);
        self.next = self.next.max(ack);

        let duplicates = (self.received - first).min(messages.len() as u64);
        messages.drain(..duplicates as usize);
        if !messages.is_empty() {
            self.received += messages.len() as u64;
            self.owe_ack(messages.iter().map(M::weight).sum());
        }
        Ok(messages)
    }

    fn owe_ack(&mut self, new_bytes: usize) {
        let bytes = match self.ack {
            Ack::Sent => new_bytes,
            Ack::Owed { bytes } => bytes + new_bytes,
            Ack::Due => return,
        };
        self.ack = if bytes < self.limits.ack_after { Ack::Owed { bytes } } else { Ack::Due };
    }

    fn sent(&self) -> u64 {
        self.acked + self.backlog.len() as u64
    }

    /// The weight of the messages that the peer has not acknowledged.
    pub fn backlog_bytes(&self) -> usize {
        self.backlog_bytes
    }

    /// Whether everything sent and received has been acknowledged.
    pub fn is_idle(&self) -> bool {
        self.backlog.is_empty() && self.ack == Ack::Sent
    }

    pub fn pressure(&self) -> Pressure {
        match self.backlog_bytes {
            bytes if bytes > self.limits.overflowing => Pressure::Overflowing,
            bytes if bytes > self.limits.congested => Pressure::Congested,
            _ => Pressure::Normal,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Weigh for u32 {
        fn weight(&self) -> usize {
            10
        }
    }

    fn link() -> Link<u32> {
        Link::new(LinkLimits { frame: 30, ack_after: 50, congested: 70, overflowing: 90 })
    }

    fn carry(from: &mut Link<u32>, to: &mut Link<u32>) -> Vec<u32> {
        std::iter::from_fn(|| from.next_frame()).flat_map(|frame| to.receive(frame).unwrap()).collect()
    }

    #[test]
    fn an_ack_rides_on_a_message_or_waits_for_the_timer() {
        let (mut a, mut b) = (link(), link());
        a.send(1);
        assert_eq!(carry(&mut a, &mut b), [1]);
        assert_eq!(b.next_frame(), None);
        b.send(2);
        assert_eq!(carry(&mut b, &mut a), [2]);
        assert_eq!((a.backlog_bytes(), b.backlog_bytes()), (0, 10));
        a.tick();
        assert_eq!(carry(&mut a, &mut b), [0u32; 0]);
        b.tick();
        assert!(a.is_idle() && b.is_idle(), "an ack is not acknowledged");
    }

    #[test]
    fn a_backlog_presses_until_it_is_acknowledged_and_loses_nothing() {
        let (mut a, mut b) = (link(), link());
        (0..8).for_each(|n| a.send(n));
        assert_eq!(a.pressure(), Pressure::Congested);
        (8..10).for_each(|n| a.send(n));
        assert_eq!(a.pressure(), Pressure::Overflowing);
        assert_eq!(a.next_frame().unwrap().messages, [0, 1, 2]);
        a.reconnected();
        assert_eq!(carry(&mut a, &mut b), Vec::from_iter(0..10));
        carry(&mut b, &mut a);
        assert_eq!(a.pressure(), Pressure::Normal, "so much data is acknowledged without the timer");
    }

    #[test]
    fn a_frame_that_breaks_the_protocol_changes_nothing() {
        let mut a = link();
        a.send(7);
        let gap = Frame { first: u64::MAX, ack: 1, messages: vec![1] };
        assert_eq!(a.receive(gap), Err(LinkError::Gap { expected: 0, got: u64::MAX }));
        let early = Frame { first: 0, ack: 2, messages: vec![1] };
        assert_eq!(a.receive(early), Err(LinkError::AckOfUnsent { ack: 2, sent: 1 }));
        assert_eq!(a.next_frame(), Some(Frame { first: 0, ack: 0, messages: vec![7] }));
    }

    #[test]
    fn messages_arrive_once_and_in_order_however_connections_break() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut ends = [link(), link()];
            let mut sent = [0, 0];
            let mut delivered = [Vec::new(), Vec::new()];
            // What is in flight from each end, on every connection so far.
            let mut wires = [vec![VecDeque::new()], vec![VecDeque::new()]];
            for _ in 0..500 {
                let from = random.usize(..2);
                let current = wires[from].len() - 1;
                match random.u8(..20) {
                    0 => {
                        wires[from][current].truncate(random.usize(..3));
                        wires[from].push(VecDeque::new());
                        ends[from].reconnected();
                    }
                    1 => ends[from].tick(),
                    2..8 => {
                        ends[from].send(sent[from]);
                        sent[from] += 1;
                    }
                    8..13 => wires[from][current].extend(ends[from].next_frame()),
                    _ => {
                        let wire = current.saturating_sub(random.usize(..2));
                        if let Some(frame) = wires[from][wire].pop_front() {
                            delivered[from].extend(ends[1 - from].receive(frame).unwrap());
                        }
                    }
                }
            }
            let [a, b] = &mut ends;
            a.reconnected();
            b.reconnected();
            delivered[0].extend(carry(a, b));
            delivered[1].extend(carry(b, a));
            a.tick();
            carry(a, b);
            assert_eq!(delivered, sent.map(|count| Vec::from_iter(0..count)), "seed {seed}");
            assert!(a.is_idle() && b.is_idle(), "seed {seed}");
        }
    }
}
