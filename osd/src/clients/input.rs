//! What clients' streams send to the router.

use std::sync::Arc;

use spirula_net::{Peer, Window};
use spirula_ops::Request;
use spirula_osdmap::ClientId;
use spirula_proto::bulk::Incoming;
use spirula_proto::client::RequestFrame;
use tokio::sync::oneshot;
use tonic::Status;

use super::outbox::Outbox;
use super::throttle::Charge;

// Nearly every input is a request, so a box would only add an allocation.
#[allow(clippy::large_enum_variant)]
pub enum ClientInput {
    Opened(Box<NewSession>),
    Request { stream: StreamId, request: Request, charge: Charge },
    Ended(StreamId),
}

/// One stream of a client. No two in a run have the same serial.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct StreamId {
    pub(super) client: ClientId,
    pub(super) serial: u64,
}

/// A stream whose hello has been read.
pub struct NewSession {
    pub client: ClientId,
    /// The client numbers its streams to this OSD, so that the newest can be told.
    pub attempt: u64,
    pub frames: Incoming<RequestFrame>,
    pub window: Window,
    /// What the client may send after its hello without a grant.
    pub open_window: usize,
    pub caller: Arc<Peer>,
    pub answer: oneshot::Sender<Result<Arc<Outbox>, Status>>,
}
