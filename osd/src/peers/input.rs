//! What peers' streams send to the router.

use spirula_ops::Run;
use spirula_pg::link::Frame;
use spirula_proto::bulk::Incoming;
use spirula_proto::pb::osd::PeerFrame;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::shared_link::{EncodedMessage, Outgoing, StreamId};

pub enum PeerInput {
    /// `held` is the frame's share of the memory for frames that are read but not yet handled.
    Frame { from: Run, stream: StreamId, frame: Frame<EncodedMessage>, held: OwnedSemaphorePermit },
    /// A peer with a lower id has opened a stream, on a connection with this version of the protocol.
    Opened { from: Run, protocol: u32, frames: Box<Incoming<PeerFrame>>, answer: oneshot::Sender<Outgoing> },
    /// A peer with a higher id has something to send, and asks this OSD to open their stream.
    StreamRequested(Run),
}
