//! Who the monitors are, and `mon add` and `mon rm`, which change Raft's members and not the state machine.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use openraft::ChangeMembers;
use parking_lot::Mutex;
use spirula_commands::MemberChange;
use spirula_config::Config;
use spirula_mon_state::{Answer, Member, Quorum, check_name};
use spirula_net::{self as net, Net};
use spirula_ops::mon::Reply;
use spirula_ops::{Errno, Error};
use spirula_osdmap::Release;
use spirula_proto::pb::mon::monitor_client::MonitorClient;
use spirula_proto::pb::mon::{Empty, Standing as ProbeReply};
use tokio::time::timeout;
use uuid::Uuid;

use crate::condition::{Disk, Readings};
use crate::peers::Peers;
use crate::raft::{self, Membership, Metrics, Node, Raft, StoreId, voters};

const MAX_MONITORS: usize = 7;
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(45);

pub(crate) enum Change {
    Add(Node),
    Remove(String),
}

impl Change {
    pub fn new(command: MemberChange) -> Result<Self, Error> {
        let checked = |name: &str| {
            check_name("monitor", name).map(|()| name.strip_prefix("mon.").unwrap_or(name).to_owned())
        };
        Ok(match command {
            MemberChange::MonAdd(add) => Self::Add(Node { name: checked(&add.name)?, address: add.addr }),
            MemberChange::MonRm(remove) => Self::Remove(checked(&remove.name)?),
        })
    }
}

/// The answer to a change of members, or `None` if this monitor stopped leading.
type Outcome = Shared<BoxFuture<'static, Option<Answer>>>;

#[derive(Clone)]
pub(crate) struct Members {
    pub raft: Raft,
    pub net: Net,
    pub peers: Peers,
    pub disk: Disk,
    pub store: StoreId,
    pub me: Node,
    /// The last change of members, with its request's id. Raft allows one change at a time, and a change can outlast
    /// its client's call, so a retry waits for the same one.
    pub changing: Arc<Mutex<Option<(Uuid, Outcome)>>>,
}

fn success(message: String) -> Option<Answer> {
    Some(Ok(Reply { message, ..Reply::default() }))
}

fn refusal(errno: Errno, message: String) -> Option<Answer> {
    Some(Err(Error::new(errno, message)))
}

pub(crate) async fn probe(net: &Net, address: &str) -> Result<ProbeReply, Error> {
    let channel = net.to_monitor(address).map_err(|bad| Error::new(Errno::EINVAL, bad.to_string()))?;
    let (errno, why) = match timeout(PROBE_TIMEOUT, MonitorClient::new(channel).probe(Empty {})).await {
        Ok(Ok(reply)) => return Ok(reply.into_inner()),
        Ok(Err(status)) if net::is_incompatible(&status) || net::denial(&status).is_some() => {
            (Errno::EPERM, net::describe(&status))
        }
        Ok(Err(status)) => (Errno::ENOTCONN, format!("{}; start it first", net::describe(&status))),
        Err(_) => (Errno::ENOTCONN, "no answer; start it first".to_owned()),
    };
    Err(Error::new(errno, format!("cannot use the monitor at {address}: {why}")))
}

impl Members {
    /// The members that Raft works with, which may not be committed yet.
    pub fn latest(&self) -> Arc<Membership> {
        raft::read_metrics(&self.raft, |now| now.membership_config.clone())
    }

    /// The release and readings of a monitor, or `None` if it is not in the quorum.
    fn last_reported(&self, id: StoreId) -> Option<(Release, Readings)> {
        if id == self.store {
            Some((Release::CURRENT, Readings { avail_percent: self.disk.avail_percent(), skew: 0.0 }))
        } else {
            self.peers.last_reported(id)
        }
    }

    pub fn quorum(&self, config: &Config) -> Quorum {
        let member = |(id, node): (_, &Node)| Member {
            name: node.name.clone(),
            address: node.address.clone(),
            release: self.last_reported(id).map(|(release, _)| release),
        };
        let condition = |(id, node): (_, &Node)| {
            Some((node.name.clone(), self.last_reported(id)?.1.to_condition(config)))
        };
        let (term, latest) =
            raft::read_metrics(&self.raft, |now| (now.current_term, now.membership_config.clone()));
        let mut members: Vec<_> = voters(&latest).map(member).collect();
        members.sort_by(|a, b| a.name.cmp(&b.name));
        Quorum {
            term,
            epoch: latest.log_id().map_or(0, |entry| entry.index) + 1,
            leader: self.me.name.clone(),
            members,
            conditions: voters(&latest).filter_map(condition).collect(),
            clock: SystemTime::now().into(),
        }
    }

    pub async fn change(&self, id: Uuid, change: Change) -> Option<Answer> {
        let mut change = Some(change);
        loop {
            let (owner, outcome) = {
                let mut changing = self.changing.lock();
                changing.take_if(|(owner, outcome)| {
                    outcome.peek().is_some_and(|end| *owner != id || end.is_none())
                });
                if changing.is_none() {
                    let (members, change) = (self.clone(), change.take()?);
                    let outcome = async move { members.apply(change).await }.boxed().shared();
                    tokio::spawn(outcome.clone());
                    *changing = Some((id, outcome));
                }
                changing.clone()?
            };
            let answer = outcome.await;
            if owner == id {
                return answer;
            }
        }
    }

    async fn apply(&self, change: Change) -> Option<Answer> {
        raft::confirm_leading(&self.raft).await?;
        let answer = match change {
            Change::Add(node) => self.add(node).await,
            Change::Remove(name) => self.remove(&name).await,
        };
        if let Some(Ok(reply)) = &answer {
            tracing::info!("{}", reply.message);
        }
        answer
    }

    async fn add(&self, node: Node) -> Option<Answer> {
        let Node { name, address } = &node;
        let found = match probe(&self.net, address).await {
            Ok(found) => found,
            Err(error) => return Some(Err(error)),
        };
        if let Err(why) = self.peers.gate.admit(found.release) {
            return refusal(Errno::EPERM, format!("mon.{name} {why}"));
        }
        let (id, latest) = (found.store, self.latest());
        if (&found.name, &found.address) != (name, address) {
            let message =
                format!("that monitor calls itself mon.{} at {}; use those", found.name, found.address);
            return refusal(Errno::EINVAL, message);
        }
        if let Some((_, old)) = voters(&latest).find(|(other, _)| *other == id) {
            if *old != node {
                self.raft
                    .change_membership(ChangeMembers::SetNodes([(id, node.clone())].into()), false)
                    .await
                    .ok()?;
            }
            return success(format!("mon.{name} is a member, at {address}"));
        }
        if found.leading {
            return refusal(
                Errno::EINVAL,
                format!(
                    "mon.{name} leads a quorum of its own; check its address, and empty its data folder only if \
                     no OSD has ever used that quorum"
                ),
            );
        }
        // A member of the same name that no longer answers has lost its store, and the new monitor replaces it.
        let (same, others): (Vec<_>, Vec<_>) = voters(&latest).partition(|(_, old)| old.name == *name);
        if let Some((_, old)) = same.iter().find(|(old, _)| self.last_reported(*old).is_some()) {
            return refusal(
                Errno::EBUSY,
                format!("mon.{name} is running at {}; choose another name", old.address),
            );
        }
        if others.len() >= MAX_MONITORS {
            return refusal(
                Errno::ERANGE,
                format!("a cluster has at most {MAX_MONITORS} monitors; remove one"),
            );
        }

        // The new monitor is a learner until it has the log. As a voter, it would make commits wait while it catches
        // up.
        let added = self.raft.add_learner(id, node.clone(), false).await.ok()?.log_id;
        let has_log = |now: &Metrics| {
            now.replication.as_ref().is_none_or(|matched| matched.get(&id) >= Some(&Some(added)))
        };
        if timeout(CATCH_UP_TIMEOUT, self.raft.metrics().wait_for(has_log)).await.is_err() {
            self.raft.change_membership(ChangeMembers::RemoveNodes([id].into()), false).await.ok()?;
            return refusal(
                Errno::EAGAIN,
                format!("mon.{name} did not catch up with the others; see its log"),
            );
        }
        let wanted: BTreeSet<_> = others.iter().map(|(id, _)| *id).chain([id]).collect();
        self.raft.change_membership(wanted, false).await.ok()?;
        success(format!("added mon.{name} at {address}"))
    }

    async fn remove(&self, name: &str) -> Option<Answer> {
        let latest = self.latest();
        let rest: BTreeSet<_> =
            voters(&latest).filter(|(_, node)| node.name != name).map(|(id, _)| id).collect();
        if rest.len() == voters(&latest).count() {
            return success(format!("mon.{name} does not exist or has already been removed"));
        }
        if rest.is_empty() {
            return refusal(Errno::EINVAL, format!("mon.{name} is the last monitor; add another first"));
        }
        if rest.iter().filter(|id| self.last_reported(**id).is_some()).count() * 2 <= rest.len() {
            let message =
                format!("without mon.{name} there would be no quorum; start or remove those that are down");
            return refusal(Errno::EBUSY, message);
        }
        self.raft.change_membership(rest, false).await.ok()?;
        success(format!("removed mon.{name}; stop it if it still runs"))
    }
}
