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

use super::wire::{Outgoing, StreamId, Wire, unwrap_frame};
use super::{Exchange, PeerInput, run_to_wire};
use crate::router::Input;
use crate::serving::Serving;

/// The bytes from all peers that are read but not yet handled.
pub const INTAKE_BYTES: usize = 32 << 20;
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub struct Connector {
    pub peer: Run,
    pub address: String,
    pub wire: Arc<Wire>,
    pub net: Net,
    pub serving: Arc<Serving>,
    pub intake: Arc<Semaphore>,
}

impl Connector {
    /// It is always the lower id that opens, so two streams never cross.
    pub async fn establish(self) {
        let mut pause = FIRST_PAUSE;
        loop {
            let began = Instant::now();
            let outcome = if self.serving.run.osd < self.peer.osd {
                let (stream, outgoing) = self.wire.attach();
                let outcome = self.exchange(stream, outgoing).await;
                self.wire.detach(stream);
                outcome
            } else {
                match self.knock().await {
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
        self.wire.detach(stream);
        self.note_break(outcome);
    }

    fn note_break(&self, outcome: Result<(), Status>) {
        let why = outcome.map_or_else(|status| net::describe(&status), |()| "it was closed".into());
        tracing::debug!("no stream to {}: {why}", self.peer.osd);
        self.serving.board.contacts.change(|contacts| {
            contacts.suspects.insert(self.peer);
        });
    }

    fn channel(&self) -> Result<Channel, Status> {
        self.net.to_osd(self.peer.osd, &self.address).map_err(|bad| Status::unavailable(bad.to_string()))
    }

    fn greeting(&self) -> Greeting {
        Greeting { from: Some(run_to_wire(self.serving.run)), to: Some(run_to_wire(self.peer)) }
    }

    async fn knock(&self) -> Result<(), Status> {
        PeersClient::new(self.channel()?).knock(self.greeting()).await.map(drop)
    }

    async fn exchange(&self, stream: StreamId, outgoing: Outgoing) -> Result<(), Status> {
        let greeting = PeerFrame { greeting: Some(self.greeting()), ..PeerFrame::default() };
        let frames =
            bulk::call::<Exchange>(self.channel()?, stream::iter([greeting]).chain(outgoing)).await?;
        self.read(stream, frames).await
    }

    async fn read(&self, stream: StreamId, mut frames: Incoming<PeerFrame>) -> Result<(), Status> {
        while let Some(frame) = frames.message().await? {
            let frame = unwrap_frame(frame);
            let bytes = size_of::<Input>() + frame.messages.iter().map(Weigh::weight).sum::<usize>();
            let held = self.intake.clone().acquire_many_owned(bytes.min(INTAKE_BYTES) as u32).await;
            let held = held.expect("the semaphore is never closed");
            self.serving.send(Input::Peer(PeerInput::Frame { from: self.peer, stream, frame, held }));
        }
        Ok(())
    }
}
