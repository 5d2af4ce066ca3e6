//! The task that reads one client's stream, no faster than its limits, its turns and its share of memory allow.

use std::sync::Arc;
use std::time::Duration;

use spirula_ops::{Request, RequestId, ToClient};
use spirula_osdmap::PoolId;
use spirula_proto::bulk::{Incoming, PREFIX_LEN};
use spirula_proto::client::RequestFrame;
use tonic::Status;
use tracing::debug;

use super::caps::CapsCheck;
use super::congestion::Admission;
use super::cost::{self, Cost, Estimator};
use super::input::{ClientInput, StreamId};
use super::intake::{FrameMemory, StreamWindow};
use super::limits::{Delay, Limits};
use super::outbox::Outbox;
use super::throttle::Account;
use crate::clock;
use crate::inbox::Inbox;

/// An idle stream is closed after between one and two times this, if others need its credit.
const CREDIT_KEPT: Duration = Duration::from_secs(10);

/// A request that has no room to wait for its limit goes ahead, and its client waits afterwards. A client that then
/// leaves never does, so once this much is owed, such a request is dropped, and sent again later.
const LONGEST_DEBT: Duration = Duration::from_secs(1);

pub struct Reader {
    pub stream: StreamId,
    /// The name of the client's key.
    pub key: Arc<str>,
    pub caps: CapsCheck,
    pub inbox: Inbox<ClientInput>,
    pub outbox: Arc<Outbox>,
    pub window: StreamWindow,
    pub limits: Arc<Limits>,
    pub estimator: Arc<Estimator>,
    pub account: Arc<Account>,
    pub admission: Admission,
}

impl Reader {
    pub async fn run(self, frames: Incoming<RequestFrame>) {
        let outcome = tokio::select! {
            biased;
            outcome = self.read(frames) => outcome,
            () = self.admission.resend_is_due() => {
                Err(Status::unavailable("the OSD can take the requests that it gave back"))
            }
            () = self.until_window_is_wasted() => Err(Status::unavailable("the stream is idle")),
        };
        if let Err(why) = outcome {
            debug!(client = %self.stream.client, cause = why.message(), "closing a client's stream");
            self.outbox.close(why);
        }
        self.inbox.send(ClientInput::Ended(self.stream));
    }

    async fn until_window_is_wasted(&self) {
        while !(self.window.is_wasted() && self.account.is_idle()) {
            tokio::time::sleep(CREDIT_KEPT).await;
        }
    }

    async fn read(&self, mut frames: Incoming<RequestFrame>) -> Result<(), Status> {
        while let Some((frame, mut memory)) = self.next_frame(&mut frames).await? {
            let mut owed = None;
            let mut requests = frame.into_requests(self.stream.client)?;
            while let Some(request) = requests.next() {
                let request = match self.caps.authorize(request).await? {
                    Ok(request) => request,
                    Err(malformed) => {
                        self.refuse(malformed.into()).await;
                        continue;
                    }
                };
                let cost = self.estimator.cost(&request);
                if cost.work > 0 && self.limits.is_any_set() {
                    let (pool, usage) = (request.pg.pool, cost::usage(&request));
                    let (id, now) = (request.id, clock::monotonic());
                    if !self.limits.redeem(id, pool, usage, now) {
                        if self.limits.has_debt_over(LONGEST_DEBT, &self.key, pool, now)
                            && !memory.set_aside()
                        {
                            drop((request, requests, memory));
                            return Err(Box::pin(self.wait_for_resend(id, pool, usage)).await);
                        }
                        owed = Box::pin(self.keep_to_limits(pool, usage, &mut memory)).await.or(owed);
                    }
                }
                self.admit(request, cost).await;
            }
            drop(memory);
            if let Some(delay) = owed {
                Box::pin(self.limits.wait(&self.key, delay, clock::monotonic())).await;
            }
        }
        Ok(())
    }

    /// Waits until the limits allow a request. If that would keep memory from other clients, it returns the wait instead,
    /// for when the frame is gone.
    async fn keep_to_limits(
        &self,
        pool: PoolId,
        usage: (u64, u64),
        memory: &mut FrameMemory<'_>,
    ) -> Option<Delay> {
        loop {
            let now = clock::monotonic();
            let delay = self.limits.take(&self.key, pool, usage, now)?;
            if !memory.set_aside() {
                return Some(delay);
            }
            if self.limits.wait(&self.key, delay, now).await {
                return None;
            }
        }
    }

    /// Waits in place of a request that there was no room to keep. Ending the stream then makes the client resend it.
    async fn wait_for_resend(&self, id: RequestId, pool: PoolId, usage: (u64, u64)) -> Status {
        let now = clock::monotonic();
        if let Some(delay) = self.limits.prepay(id, &self.key, pool, usage, now) {
            self.limits.wait(&self.key, delay, now).await;
        }
        Status::unavailable("there was no room to keep a request until its limit allowed it")
    }

    async fn admit(&self, request: Request, cost: Cost) {
        if !self.admission.admits(request.pg).await {
            let (client, tid, pg) = (request.id.client, request.id.tid.0, request.pg);
            debug!(%client, tid, %pg, "giving back a request, since a peer of its PG is congested");
            return self.refuse(ToClient::Dropped { tid: request.id.tid, epoch: request.epoch }).await;
        }
        let charge = self.account.charge(cost).await;
        self.inbox.send(ClientInput::Request { stream: self.stream, request, charge });
    }

    async fn refuse(&self, answer: ToClient) {
        let charge = self.account.charge(Cost::REFUSAL).await;
        self.outbox.push(answer, Some(charge), clock::monotonic());
    }

    async fn next_frame(
        &self,
        frames: &mut Incoming<RequestFrame>,
    ) -> Result<Option<(RequestFrame, FrameMemory<'_>)>, Status> {
        let Some(len) = frames.next_len().await? else { return Ok(None) };
        if self.limits.is_any_set() {
            self.window.expect_limit();
        }
        let memory = self.window.accept(PREFIX_LEN + len).await;
        if !memory.is_reserved() {
            return Ok(frames.message().await?.map(|frame| (frame, memory)));
        }
        // Other clients may be waiting for the reserved memory, so this one must send a mebibyte a second.
        let limit = self.caps.osd.settings().client_read_timeout + Duration::from_secs(len as u64 >> 20);
        let slow = |_| Status::unavailable(format!("a frame of {len} bytes took over {limit:?} to arrive"));
        let frame = tokio::time::timeout(limit, frames.message()).await.map_err(slow)??;
        Ok(frame.map(|frame| (frame, memory)))
    }
}
