//! Stops a leader that lacks committed entries from overwriting them on this monitor.
//!
//! Raft assumes that no member forgets anything. Monitors that were restored from a backup can elect a leader that
//! lacks committed entries, which would then overwrite the only store that the OSDs still accept.

use std::cmp::Ordering;
use std::sync::{Arc, OnceLock};

use openraft::StorageHelper;
use openraft::storage::RaftLogStorage;
use spirula_mon_state::State;
use spirula_ops::{Errno, Error};

use crate::MonError;
use crate::log::Log;
use crate::machine::Machine;
use crate::raft::{LogId, StorageError, StoreId, Vote};

pub(crate) const OTHER_HISTORY: &str = "the leading monitor lacks entries that this one has committed, so some \
    monitors were restored from a backup. Do not empty this data folder unless it is a restored one. Stop all \
    monitors, and see \"After a restore\" in docs/monitors.md";

/// Whether the two entries cannot be in the same log. Raft does not check this: it assumes that an entry at a committed
/// index is the one that it has.
pub(crate) fn conflicts(committed: LogId, theirs: LogId) -> bool {
    match theirs.index.cmp(&committed.index) {
        Ordering::Less => theirs > committed,
        Ordering::Equal => theirs != committed,
        Ordering::Greater => theirs < committed,
    }
}

/// Refuses snapshots whose maps do not continue ours. A refusal stops Raft with a storage error, so this remembers the
/// real cause for the exit message. Clones share that state.
#[derive(Clone, Default)]
pub(crate) struct SnapshotCheck(Arc<OnceLock<()>>);

impl SnapshotCheck {
    pub fn admit(&self, ours: &State, theirs: &State) -> Result<(), MonError> {
        // An empty store accepts any snapshot, since a cluster's first proposal may replace the map that such a store
        // starts with.
        if ours.version() > 0 && theirs.maps().check(ours.map().fingerprint()).is_err() {
            self.0.get_or_init(|| ());
        }
        self.outcome()
    }

    /// Fails once a snapshot has been refused.
    pub fn outcome(&self) -> Result<(), MonError> {
        self.0.get().map_or(Ok(()), |()| Err(MonError::CannotJoin(Error::new(Errno::ESTALE, OTHER_HISTORY))))
    }
}

/// Makes a monitor that led when it stopped stand for election again, which compares its log with the others'.
/// Raft would let it go on in the same term, and a restored one would then reuse the ids of committed entries.
pub(crate) async fn resign(log: &mut Log, machine: &mut Machine, store: StoreId) -> Result<(), StorageError> {
    let Some(vote) = log.read_vote().await? else { return Ok(()) };
    if vote.committed && vote.leader_id.node_id == store {
        let members = StorageHelper::new(log, machine).get_membership().await?;
        if members.effective().voter_ids().any(|voter| voter != store) {
            log.save_vote(&Vote { committed: false, ..vote }).await?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use openraft::CommittedLeaderId;

    use super::*;

    #[test]
    fn only_entries_that_cannot_share_a_log_with_the_committed_one_conflict() {
        let id = |term, index| LogId::new(CommittedLeaderId::new(term, 1), index);
        let conflicts = |(term, index)| conflicts(id(5, 10), id(term, index));
        assert_eq!([(4, 9), (5, 9), (5, 10), (5, 11), (6, 11)].map(conflicts), [false; 5]);
        assert_eq!([(6, 9), (4, 10), (6, 10), (4, 11)].map(conflicts), [true; 4]);
    }
}
