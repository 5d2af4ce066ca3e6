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

use crate::key_server::KeyServer;
use crate::machine::Applied;
use crate::members::Members;
use crate::raft::{self, Raft};

/// The most requests that wait for a round, and the most in one round. The calls of further clients block.
pub(crate) const QUEUE: usize = 4096;
const PAUSE: Duration = Duration::from_millis(20);

/// Takes a request's answer back to its client. If it is dropped, the client looks for the leader again.
type ReplyTo = oneshot::Sender<Answer>;
pub(crate) type Submission = (ReplyTo, Request);

pub(crate) struct Leading {
    pub raft: Raft,
    pub config: Config,
    pub members: Members,
    pub applied: watch::Receiver<Applied>,
    pub requests: mpsc::Receiver<Submission>,
    pub serving: watch::Sender<bool>,
    pub key_server: KeyServer,
}

impl Leading {
    /// Leads whenever this monitor has a quorum, and returns when Raft has stopped.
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
                info!("mon.{} is no longer leading a quorum", self.members.me.name);
            }
            sleep(PAUSE).await;
            while self.requests.try_recv().is_ok() {}
        }
    }

    /// Runs the leader's rounds. It returns when a proposal fails, since the leader's memory may then assume changes
    /// that were never committed.
    async fn lead(&mut self) -> Option<()> {
        // This commits an empty entry. Once an entry of our term is applied, so is every one that was ever committed.
        self.commit(None).await?;
        if self.applied.borrow().membership.membership().get_joint_config().len() > 1 {
            // The last leader stopped halfway through a change of members. An empty change makes Raft finish it.
            self.raft.change_membership(ChangeMembers::AddVoterIds(BTreeSet::new()), false).await.ok()?;
        }
        let epoch = self.applied.borrow().state.map().epoch;
        info!("mon.{} is leading the monitors, at epoch {epoch}", self.members.me.name);
        self.members.net.set_leading(true);
        self.serving.send_replace(true);

        let (mut leader, began) = (Leader::<ReplyTo>::new(Options::from(&self.config)), Instant::now());
        let mut central: Option<CentralConfig> = None;
        loop {
            while leader.backlog() < QUEUE
                && let Ok((reply_to, request)) = self.requests.try_recv()
            {
                submit(&mut leader, reply_to, request);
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
            for (reply_to, answer) in round.answers {
                // The client may have gone.
                let _ = reply_to.send(answer);
            }
            if leader.backlog() >= QUEUE {
                sleep(PAUSE).await;
            } else if !proposed && let Ok(next) = timeout(Leader::<ReplyTo>::TICK, self.requests.recv()).await
            {
                let (reply_to, request) = next?;
                submit(&mut leader, reply_to, request);
            }
        }
    }

    async fn commit(&self, proposal: Option<Proposal>) -> Option<()> {
        self.raft.client_write(proposal).await.ok()?.data.then_some(())?;
        // Keys are published before any answer is sent, so that a removed key has stopped working when its removal is
        // acknowledged.
        self.key_server.publish(&self.applied.borrow().state);
        Some(())
    }

    /// Makes sure that answers which were worked out from this version of the state are not stale.
    async fn confirm(&self, version: u64) -> Option<()> {
        raft::confirm_leading(&self.raft).await?;
        (self.applied.borrow().state.version() == version).then_some(())
    }
}

/// Drops a request whose client has stopped waiting, since it must not take effect unknown to that client. A beacon is
/// kept however long it has waited, or our own delay would be taken for the OSD's silence.
fn submit(leader: &mut Leader<ReplyTo>, reply_to: ReplyTo, request: Request) {
    if !reply_to.is_closed() || matches!(request, Request::Osd { report: OsdReport::Beacon(_), .. }) {
        leader.submit(reply_to, request);
    }
}
