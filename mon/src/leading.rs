//! Drives the state machine's leader for as long as this monitor leads a quorum.

use std::collections::BTreeSet;
use std::time::{Duration, Instant, SystemTime};

use openraft::ChangeMembers;
use spirula_config::Config;
use spirula_mon_state::{Answer, Leader, Now, Options, Proposal, Request};
use spirula_ops::mon::{CentralConfig, OsdReport};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};
use tracing::info;

use crate::machine::Applied;
use crate::members::Members;
use crate::raft::{self, Raft};
use crate::warden::Warden;

/// Requests that wait for a round, and the most in one round. Further ones wait in their clients.
pub(crate) const QUEUE: usize = 4096;
const PAUSE: Duration = Duration::from_millis(20);

/// Dropping it sends the client to look for the leader again.
type Ticket = oneshot::Sender<Answer>;
pub(crate) type Submission = (Ticket, Request);

pub(crate) struct Leading {
    pub raft: Raft,
    pub config: Config,
    pub members: Members,
    pub applied: watch::Receiver<Applied>,
    pub requests: mpsc::Receiver<Submission>,
    pub serving: watch::Sender<bool>,
    pub warden: Warden,
}

impl Leading {
    /// Returns when Raft has stopped.
    pub async fn run(mut self) {
        let (mut metrics, delays) = (self.raft.metrics(), self.members.peers.delays.clone());
        loop {
            let Ok(vote) =
                metrics.wait_for(|now| raft::leads_a_quorum(now, delays.timeout())).await.map(|now| now.vote)
            else {
                return;
            };
            let deposed =
                metrics.wait_for(|now| now.vote != vote || !raft::leads_a_quorum(now, delays.timeout()));
            tokio::select! {
                _ = self.lead() => {}
                () = async { drop(deposed.await) } => {}
            }
            self.members.net.set_leading(false);
            if self.serving.send_replace(false) {
                info!("no longer leading a quorum");
            }
            sleep(PAUSE).await;
            while self.requests.try_recv().is_ok() {}
        }
    }

    /// Returns when a proposal fails, after which the leader's memory cannot be trusted.
    async fn lead(&mut self) -> Option<()> {
        // Once an entry of ours is applied, so is every one that was ever committed.
        self.commit(None).await?;
        if self.applied.borrow().membership.membership().get_joint_config().len() > 1 {
            // The last leader stopped halfway through a change of members.
            self.raft.change_membership(ChangeMembers::AddVoterIds(BTreeSet::new()), false).await.ok()?;
        }
        info!("leading the monitors, at epoch {}", self.applied.borrow().state.map().epoch);
        self.members.net.set_leading(true);
        self.serving.send_replace(true);

        let (mut leader, began) = (Leader::<Ticket>::new(Options::from(&self.config)), Instant::now());
        let mut central: Option<CentralConfig> = None;
        loop {
            while leader.backlog() < QUEUE
                && let Ok((ticket, request)) = self.requests.try_recv()
            {
                submit(&mut leader, ticket, request);
            }
            leader.quorum = self.members.quorum(&self.config);
            let (round, version) = {
                let state = &self.applied.borrow().state;
                if central.as_ref() != Some(state.config()) {
                    self.config.set_central(central.insert(state.config().clone()).entries());
                    leader.options = Options::from(&self.config);
                    leader.options.allow_for(state.config());
                }
                let now = Now { monotonic: began.elapsed(), wall: SystemTime::now().into() };
                (leader.round(state, now), state.version())
            };
            let proposed = round.proposal.is_some();
            if proposed {
                self.commit(round.proposal).await?;
            } else if !round.answers.is_empty() {
                self.confirm(version).await?;
            }
            for (ticket, answer) in round.answers {
                // The client may have gone.
                let _ = ticket.send(answer);
            }
            if leader.backlog() >= QUEUE {
                sleep(PAUSE).await;
            } else if !proposed && let Ok(next) = timeout(Leader::<Ticket>::TICK, self.requests.recv()).await
            {
                let (ticket, request) = next?;
                submit(&mut leader, ticket, request);
            }
        }
    }

    async fn commit(&self, proposal: Option<Proposal>) -> Option<()> {
        self.raft.client_write(proposal).await.ok()?.data.then_some(())?;
        // Before any answer, so that a removed key stops working by the time that its removal is acknowledged.
        self.warden.publish(&self.applied.borrow().state);
        Some(())
    }

    /// Makes sure that answers which were worked out from this version of the state are not stale.
    async fn confirm(&self, version: u64) -> Option<()> {
        raft::confirm_leading(&self.raft).await?;
        (self.applied.borrow().state.version() == version).then_some(())
    }
}

/// A request whose client has moved on must not take effect behind its back. A beacon counts however long it
/// has waited, or our own delay would be taken for the OSD's silence.
fn submit(leader: &mut Leader<Ticket>, ticket: Ticket, request: Request) {
    if !ticket.is_closed() || matches!(request, Request::Osd { report: OsdReport::Beacon(_), .. }) {
        leader.submit(ticket, request);
    }
}
