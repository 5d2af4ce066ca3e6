//! What peering is waiting for, and how that is shown to an operator.

use std::collections::BTreeSet;

use spirula_ops::PgState;
use spirula_osdmap::{Epoch, OsdId, OsdMap, PgId, PgShard, Pool};

use super::incomplete::Incomplete;
use super::salvage::Salvage;
use super::{Interval, names};

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Stage {
    GetInfo {
        waiting_for: BTreeSet<PgShard>,
    },
    Down {
        blocked_by: BTreeSet<OsdId>,
        epochs: (Epoch, Epoch),
    },
    Incomplete(Incomplete),
    /// The shards are listing what they hold, or storing the history that was made from it.
    Salvage,
    GetLog {
        authority: PgShard,
    },
    WaitActingChange {
        want: Vec<Option<OsdId>>,
    },
    /// The map must record that we were alive in this interval before we accept a write.
    /// Otherwise a later primary would conclude that the interval is safe to skip.
    WaitUpThru,
    /// An earlier primary may not know that it was replaced, and may still be serving reads.
    WaitLease,
    /// So may a data shard that was marked down.
    WaitShardLease,
}

impl Stage {
    /// Whether it lasts until an OSD returns or an operator acts.
    pub fn is_stuck(&self) -> bool {
        matches!(self, Self::Down { .. } | Self::Incomplete(_))
    }

    /// The name under which reaching this stage is counted.
    pub fn counter(&self) -> Option<&'static str> {
        match self {
            Self::Down { .. } => Some("down"),
            Self::Incomplete(_) => Some("incomplete"),
            Self::WaitActingChange { .. } => Some("pg_temp"),
            Self::WaitUpThru => Some("wait_up_thru"),
            Self::WaitLease => Some("wait_lease"),
            Self::WaitShardLease => Some("wait_shard_lease"),
            Self::GetLog { .. } | Self::GetInfo { .. } | Self::Salvage => None,
        }
    }

    pub fn states(&self) -> &'static [PgState] {
        match self {
            Self::Down { .. } => &[PgState::Down],
            Self::Incomplete(_) => &[PgState::Incomplete],
            Self::WaitLease | Self::WaitShardLease => &[PgState::Peering, PgState::Wait],
            Self::GetInfo { .. }
            | Self::Salvage
            | Self::GetLog { .. }
            | Self::WaitActingChange { .. }
            | Self::WaitUpThru => &[PgState::Peering],
        }
    }

    pub fn blocked_by(&self, salvage: Option<&Salvage>) -> Vec<OsdId> {
        match self {
            Self::GetInfo { waiting_for } => osds_of(waiting_for),
            Self::Salvage => salvage.iter().flat_map(|it| osds_of(it.waiting_for())).collect(),
            Self::Down { blocked_by, .. } | Self::Incomplete(Incomplete::Awaits(blocked_by)) => {
                blocked_by.iter().copied().collect()
            }
            Self::GetLog { authority } => vec![authority.osd],
            Self::Incomplete(_)
            | Self::WaitActingChange { .. }
            | Self::WaitUpThru
            | Self::WaitLease
            | Self::WaitShardLease => Vec::new(),
        }
    }

    pub fn explain(
        &self,
        map: &OsdMap,
        pool: &Pool,
        pg: PgId,
        past: &[Interval],
        salvage: Option<&Salvage>,
    ) -> String {
        let osds = names(self.blocked_by(salvage));
        match self {
            Self::GetInfo { .. } => format!("It is waiting to hear from {osds}."),
            Self::Down { epochs: (first, last), .. } => format!(
                "It may have taken writes in epochs {first} to {last}, and too few of the OSDs that held it then are \
                 up. It is waiting for {osds}. Start them. If their disks are gone for good, `spirula osd lost ID \
                 --yes-i-really-mean-it` gives up the writes that only they had."
            ),
            Self::Incomplete(incomplete) => {
                let earlier = past.iter().flat_map(Interval::everyone).map(|at| at.osd);
                let down = earlier.filter(|osd| map.osd(*osd).is_some_and(|osd| !osd.up));
                incomplete.explain(pg, pool.layout, &down.collect())
            }
            Self::Salvage => match salvage.map(Salvage::unlistable).filter(|it| !it.is_empty()) {
                None => format!(
                    "It is salvaging its objects from the shards that are left, and waits for {osds}."
                ),
                Some(failed) => format!(
                    "It cannot be salvaged, because the store of {} fails to list it. If the disk cannot be \
                         repaired, stop that OSD, and `spirula osd lost ID --yes-i-really-mean-it` gives up what only \
                         it has.",
                    names(osds_of(&failed))
                ),
            },
            Self::GetLog { .. } => format!("It is waiting for the log of {osds}."),
            Self::WaitActingChange { want } => {
                format!(
                    "It is waiting for the monitors to make {} its acting set.",
                    names(want.iter().flatten().copied())
                )
            }
            Self::WaitUpThru => {
                "It is waiting for the monitors to record that its primary is alive (up_thru).".to_owned()
            }
            Self::WaitLease => {
                "It is waiting for the read lease of an earlier primary to run out.".to_owned()
            }
            Self::WaitShardLease => {
                "It is waiting for the read lease of a shard that is down to run out.".to_owned()
            }
        }
    }
}

fn osds_of(shards: &BTreeSet<PgShard>) -> Vec<OsdId> {
    BTreeSet::from_iter(shards.iter().map(|at| at.osd)).into_iter().collect()
}
