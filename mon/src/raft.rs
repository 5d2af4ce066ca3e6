//! Our types and timings for openraft.

use std::io::Cursor;
use std::time::Duration;

use openraft::error::{CheckIsLeaderError, RaftError};
use openraft::{ServerState, SnapshotPolicy};
use serde::{Deserialize, Serialize};
use spirula_config::Config;
use spirula_config::options::mon::{MON_ELECTION_TIMEOUT, MON_SNAPSHOT_ENTRIES};
use spirula_mon_state::Proposal;

/// Chosen at random when a monitor's store is made. A monitor that lost its store has forgotten its votes and
/// its log, so Raft must never take it for the member that it was.
pub(crate) type StoreId = u64;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Node {
    pub name: String,
    pub address: String,
}

openraft::declare_raft_types!(
    /// An entry with no proposal changes nothing, and is written to confirm leadership. The response says whether the
    /// proposal was applied.
    pub(crate) Types:
        D = Option<Proposal>,
        R = bool,
        NodeId = StoreId,
        Node = Node,
        SnapshotData = Cursor<Vec<u8>>,
);

pub(crate) type Raft = openraft::Raft<Types>;
pub(crate) type Vote = openraft::Vote<StoreId>;
pub(crate) type Entry = openraft::Entry<Types>;
pub(crate) type LogId = openraft::LogId<StoreId>;
pub(crate) type Membership = openraft::StoredMembership<StoreId, Node>;
pub(crate) type Metrics = openraft::RaftMetrics<StoreId, Node>;
pub(crate) type StorageError = openraft::StorageError<StoreId>;

pub(crate) fn settings(config: &Config) -> openraft::Config {
    let timeout = config.get(&MON_ELECTION_TIMEOUT).as_millis() as u64;
    let entries = config.get(&MON_SNAPSHOT_ENTRIES);
    openraft::Config {
        heartbeat_interval: timeout / 6,
        // This is also how long a candidate waits for a vote, which may need a handshake and a sync.
        election_timeout_min: timeout * 9 / 10,
        election_timeout_max: timeout,
        install_snapshot_timeout: 30_000,
        max_payload_entries: 32,
        snapshot_policy: SnapshotPolicy::LogsSinceLast(entries),
        max_in_snapshot_log_to_keep: entries,
        ..openraft::Config::default()
    }
}

/// Copies something out of Raft's metrics. They are behind a lock that Raft's thread writes, so a caller that
/// borrowed them twice at once would wait for ever as soon as Raft came between the two.
pub(crate) fn read_metrics<T>(raft: &Raft, copy: fn(&Metrics) -> T) -> T {
    copy(&raft.metrics().borrow())
}

/// Returns once a quorum has confirmed that this monitor leads, and its state has all that was committed before.
pub(crate) async fn confirm_leading(raft: &Raft) -> Option<()> {
    match raft.ensure_linearizable().await {
        Ok(_) => Some(()),
        // Raft gives the others only one heartbeat's time to confirm. An empty entry waits for as long as they need.
        Err(RaftError::APIError(CheckIsLeaderError::QuorumNotEnough(_))) => {
            raft.client_write(None).await.ok().map(drop)
        }
        Err(_) => None,
    }
}

/// Whether this monitor leads, and a quorum has answered within `silence`. Raft's state alone is not enough, since a
/// leader that is cut off keeps it until it learns of a later term.
pub(crate) fn leads_a_quorum(metrics: &Metrics, silence: Duration) -> bool {
    metrics.state == ServerState::Leader
        && metrics.millis_since_quorum_ack.is_some_and(|millis| Duration::from_millis(millis) < silence)
}

pub(crate) fn voters(membership: &Membership) -> impl Iterator<Item = (StoreId, &Node)> {
    membership.voter_ids().filter_map(|id| Some((id, membership.membership().get_node(&id)?)))
}
