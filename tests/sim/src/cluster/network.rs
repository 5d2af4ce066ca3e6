//! One ordered pipe from each node to each other, which can be blocked or cut.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::time::Duration;

use spirula_ops::mon::{Boot, OsdReport};
use spirula_ops::{Request, Target, ToClient};
use spirula_osdmap::{ClientId, Epoch, OsdId};
use spirula_pg::link::{Frame, Run, Weigh};
use spirula_pg::{Format, PeerMessage};

use crate::trace::Short;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Node {
    Monitor,
    Osd(OsdId),
    Client(ClientId),
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Monitor => write!(f, "mon"),
            Self::Osd(id) => write!(f, "{id}"),
            Self::Client(id) => write!(f, "{id}"),
        }
    }
}

/// A message, and the version in which it was encoded as it entered the link.
#[derive(Clone, Debug)]
pub struct Message(pub PeerMessage, pub Format);

impl Weigh for Message {
    fn weight(&self) -> usize {
        1
    }
}

/// A client numbers its streams upwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stream(pub u64);

#[derive(Debug)]
pub enum Packet {
    /// The monitor keeps the maps from `oldest` to `epoch`. Receivers take them from the world's list.
    Maps {
        oldest: Epoch,
        epoch: Epoch,
    },
    Boot {
        attempt: u64,
        boot: Box<Boot>,
    },
    /// With no epoch, the monitor refused.
    Booted {
        attempt: u64,
        up_from: Option<Epoch>,
    },
    Report {
        run: Run,
        report: OsdReport,
    },
    Frame {
        from: Run,
        to: Run,
        frame: Frame<Message>,
    },
    Request {
        stream: Stream,
        opens: bool,
        request: Box<Request>,
    },
    Answer {
        stream: Stream,
        message: ToClient,
    },
    Hangup(Stream),
    /// A client's timer, which it sends to itself.
    Tick,
}

impl fmt::Display for Packet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Frame { frame, .. } if frame.messages.is_empty() => write!(f, "ack"),
            Self::Frame { frame, .. } => frame
                .messages
                .iter()
                .try_for_each(|Message(message, _)| write!(f, "\n    {}", Short(message))),
            Self::Request { request, .. } => {
                let resent = if request.is_resend { " again" } else { "" };
                write!(f, "request {}{resent} for {} in {}: ", request.id.tid.0, request.pg, request.epoch)?;
                match &request.target {
                    Target::Object(request) => write!(f, "{}", Short(request)),
                    listing => write!(f, "{listing:?}"),
                }
            }
            Self::Answer { message: ToClient::Reply { tid, reply }, .. } => {
                write!(f, "reply {}: {}", tid.0, Short(reply))
            }
            Self::Answer { message, .. } => write!(f, "{message:?}"),
            Self::Report { report, .. } => write!(f, "{report:?}"),
            Self::Boot { attempt, .. } => write!(f, "boot {attempt}"),
            other => write!(f, "{other:?}"),
        }
    }
}

#[derive(Default)]
pub struct Pipe {
    queue: VecDeque<(Duration, Packet)>,
    /// Partitions can overlap. A blocked pipe loses nothing, as TCP does not.
    blocks: u32,
}

impl Pipe {
    /// Returns when it will arrive.
    pub fn push(&mut self, not_before: Duration, packet: Packet) -> Duration {
        let due = self.queue.back().map_or(not_before, |(last, _)| not_before.max(*last));
        self.queue.push_back((due, packet));
        due
    }

    pub fn take(&mut self, now: Duration) -> Option<Packet> {
        self.queue.pop_front_if(|(due, _)| self.blocks == 0 && *due <= now).map(|(_, packet)| packet)
    }

    pub fn block(&mut self) {
        self.blocks += 1;
    }

    /// Returns when each packet that it holds was due.
    pub fn unblock(&mut self) -> impl Iterator<Item = Duration> {
        self.blocks = self.blocks.saturating_sub(1);
        self.queue.iter().map(|(due, _)| *due)
    }

    pub fn is_blocked(&self) -> bool {
        self.blocks > 0
    }

    /// Loses all but this share of the packets under way. A hangup is no packet that can be lost.
    pub fn cut(&mut self, share_kept: f64) {
        let kept = if self.is_blocked() { 0 } else { (share_kept * (self.queue.len() + 1) as f64) as usize };
        let mut index = 0;
        self.queue.retain(|(_, packet)| {
            index += 1;
            index <= kept || matches!(packet, Packet::Hangup(_) | Packet::Tick)
        });
    }
}

pub type Pipes = BTreeMap<(Node, Node), Pipe>;
