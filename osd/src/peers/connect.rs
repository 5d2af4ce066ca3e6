//! The task behind a link: it opens the stream or asks for it, and reads it.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use spirula_net::{self as net, Channel, Net};
use spirula_pg::link::{Run, Weigh};
use spirula_proto::bulk::{self, Incoming};
use spirula_proto::pb::osd::peers_client::PeersClient;
use spirula_proto::pb::osd::{Greeting, PeerFrame};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};
use tonic::Status;

use super::shared_link::{Outgoing, SharedLink, StreamId, unwrap_frame};
use super::{Exchange, PeerInput, run_to_wire};
use crate::inbox::Inbox;
use crate::run_state::RunState;

/// What a frame counts for besides its messages, so that empty frames cannot queue up without bound.
const FRAME_OVERHEAD: usize = 256;
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub struct Connector {
    pub peer: Run,
    pub address: String,
    pub link: Arc<SharedLink>,
    pub net: Net,
    pub state: Arc<RunState>,
    pub inbox: Inbox<PeerInput>,
    /// Bounds the bytes, from all peers together, that are read but not yet handled.
    pub intake: Arc<Semaphore>,
    pub intake_bytes: usize,
}

impl Connector {
    /// Keeps a stream open to a peer with a higher id, or asks a peer with a lower id to open one. Only the lower id
    /// opens, so that a pair never opens two streams at once.
    pub async fn establish(self) {
        let mut pause = FIRST_PAUSE;
        loop {
            let began = Instant::now();
            let outcome = if self.state.run.osd < self.peer.osd {
                self.open_stream().await
            } else {
                match self.request_stream().await {
                    Ok(()) => return,
                    failed => failed,
                }
            };
            self.note_break(outcome);
            if began.elapsed() > LONGEST_PAUSE {
                pause = FIRST_PAUSE;
            }
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    /// Reads a stream that the peer opened.
    pub async fn adopt(self, stream: StreamId, frames: Incoming<PeerFrame>) {
        let outcome = self.read(stream, frames).await;
        self.link.detach(stream);
        self.note_break(outcome);
    }

    fn note_break(&self, outcome: Result<(), Status>) {
        let why = outcome.map_or_else(|status| net::describe(&status), |()| "it was closed".into());
        let Run { osd, up_from } = self.peer;
        tracing::debug!(peer = %osd, %up_from, address = self.address, "no stream: {why}");
        self.state.links.change(|links| {
            links.broken.insert(self.peer);
        });
    }

    fn channel(&self) -> Result<Channel, Status> {
        self.net.to_osd(self.peer.osd, &self.address).map_err(|bad| Status::unavailable(bad.to_string()))
    }

    fn greeting(&self) -> Greeting {
        Greeting { from: Some(run_to_wire(self.state.run)), to: Some(run_to_wire(self.peer)) }
    }

    async fn request_stream(&self) -> Result<(), Status> {
        PeersClient::new(self.channel()?).knock(self.greeting()).await.map(drop)
    }

    async fn open_stream(&self) -> Result<(), Status> {
        let channel = self.channel()?;
        let connection = channel.clone();
        let (stream, outgoing) = self.link.attach(self.peer.osd, move || connection.protocol());
        let outcome = self.exchange(channel, stream, outgoing).await;
        self.link.detach(stream);
        outcome
    }

    async fn exchange(&self, channel: Channel, stream: StreamId, outgoing: Outgoing) -> Result<(), Status> {
        let greeting = PeerFrame { greeting: Some(self.greeting()), ..PeerFrame::default() };
        let frames = bulk::call::<Exchange>(channel, stream::iter([greeting]).chain(outgoing)).await?;
        self.read(stream, frames).await
    }

    async fn read(&self, stream: StreamId, mut frames: Incoming<PeerFrame>) -> Result<(), Status> {
        while let Some(frame) = frames.message().await? {
            let frame = unwrap_frame(frame);
            let bytes = FRAME_OVERHEAD + frame.messages.iter().map(Weigh::weight).sum::<usize>();
            let held = self.intake.clone().acquire_many_owned(bytes.min(self.intake_bytes) as u32).await;
            let held = held.expect("the semaphore is never closed");
            self.inbox.send(PeerInput::Frame { from: self.peer, stream, frame, held });
        }
        Ok(())
    }
}
