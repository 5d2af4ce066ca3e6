//! The task that reads one client's stream, no faster than its share of memory allows.

use std::sync::Arc;
use std::time::Duration;

use spirula_ops::ToClient;
use spirula_proto::bulk::Incoming;
use spirula_proto::client::RequestFrame;
use tokio::sync::OwnedSemaphorePermit;
use tonic::Status;
use tracing::debug;

use super::caps::CapsCheck;
use super::congestion::Admission;
use super::input::{ClientInput, StreamId};
use super::outbox::Outbox;
use super::throttle::{Account, SMALL_FRAME};
use crate::clock;
use crate::inbox::Inbox;

pub struct Reader {
    pub stream: StreamId,
    pub caps: CapsCheck,
    pub inbox: Inbox<ClientInput>,
    pub outbox: Arc<Outbox>,
    pub account: Arc<Account>,
    pub admission: Admission,
}

impl Reader {
    pub async fn run(self, frames: Incoming<RequestFrame>) {
        let outcome = tokio::select! {
            outcome = self.read(frames) => outcome,
            () = self.admission.resend_is_due() => {
                Err(Status::unavailable("the OSD can take the requests that it gave back"))
            }
        };
        if let Err(why) = outcome {
            debug!(client = %self.stream.client, cause = why.message(), "closing a client's stream");
            self.outbox.close(why);
        }
        self.inbox.send(ClientInput::Ended(self.stream));
    }

    async fn read(&self, mut frames: Incoming<RequestFrame>) -> Result<(), Status> {
        while let Some((frame, _reserved)) = self.next_frame(&mut frames).await? {
            for request in frame.into_requests(self.stream.client)? {
                let request = self.caps.authorize(request).await?;
                if let Ok(request) = &request
                    && !self.admission.admits(request.pg).await
                {
                    let (client, tid, pg) = (request.id.client, request.id.tid.0, request.pg);
                    debug!(%client, tid, %pg, "giving back a request, since a peer of its PG is congested");
                    let dropped = ToClient::Dropped { tid: request.id.tid, epoch: request.epoch };
                    let charge = self.account.charge(None).await;
                    self.outbox.push(dropped, Some(charge), clock::monotonic());
                    continue;
                }
                let charge = self.account.charge(request.as_ref().ok()).await;
                match request {
                    Ok(request) => {
                        self.inbox.send(ClientInput::Request { stream: self.stream, request, charge });
                    }
                    Err(malformed) => self.outbox.push(malformed.into(), Some(charge), clock::monotonic()),
                }
            }
        }
        Ok(())
    }

    async fn next_frame(
        &self,
        frames: &mut Incoming<RequestFrame>,
    ) -> Result<Option<(RequestFrame, Option<OwnedSemaphorePermit>)>, Status> {
        let Some(len) = frames.next_len().await?.filter(|len| *len > SMALL_FRAME) else {
            return Ok(frames.message().await?.map(|frame| (frame, None)));
        };
        let reserved = self.account.reserve_frame(len).await;
        // Other clients may be waiting for the reserved memory, so this one must send a mebibyte a second.
        let limit = self.caps.osd.settings().client_read_timeout + Duration::from_secs(len as u64 >> 20);
        let slow = |_| Status::unavailable(format!("a frame of {len} bytes took over {limit:?} to arrive"));
        let frame = tokio::time::timeout(limit, frames.message()).await.map_err(slow)??;
        Ok(frame.map(|frame| (frame, Some(reserved))))
    }
}
