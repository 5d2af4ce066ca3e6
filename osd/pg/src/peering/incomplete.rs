//! Why a PG that cannot start from any shard's log is not being salvaged, and what an operator can do.

use std::collections::BTreeSet;

use spirula_osdmap::{Epoch, Layout, OsdId, OsdMap, PgId, PgShard, Release};

use super::decide::is_restored;
use super::{Infos, Interval, names, osds_that_may_return};
use crate::shard::State;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Incomplete {
    /// These OSDs are down, and may have what the others lack.
    Awaits(BTreeSet<OsdId>),
    /// Only this many of its shards have an OSD.
    TooFewOsds(usize),
    /// A salvage sends messages that older OSDs do not know.
    NeedsUpgrade,
    /// A salvage would lose most objects, or lose writes without knowing of them. An operator must ask for it.
    Lost,
}

/// How many different shards these are, whichever OSDs hold them.
fn positions<'a>(shards: impl Iterator<Item = &'a PgShard>) -> usize {
    BTreeSet::from_iter(shards.map(|at| at.shard)).len()
}

impl Incomplete {
    /// `None` if the PG can be salvaged without asking anyone.
    pub fn of(map: &OsdMap, current: &Interval, past: &[Interval], infos: &Infos) -> Option<Self> {
        let layout = current.members.layout;
        let awaited = osds_that_may_return(map, past);
        let stored = || infos.iter().filter(|(_, info)| info.exists);
        let members = Vec::from_iter(current.everyone());
        let placed = positions(stored().map(|(at, _)| at).chain(&members));
        // Data shards keep the names of the writes that an absent shard missed, but only until the PG is clean. So
        // a salvage knows of every object only if a primary-capable shard is at least as new as that.
        let latest = |epoch: fn(&State) -> Epoch| infos.values().map(|info| epoch(&info.state)).max();
        let knows_every_name = stored().any(|(at, info)| {
            let is_restored = is_restored(map, *at, info, Epoch(0));
            let needed = latest(if is_restored { |state| state.pg_started } else { |state| state.clean });
            layout.is_primary_capable(at.shard) && info.is_complete() && Some(info.state.started) >= needed
        });
        if !awaited.is_empty() {
            Some(Self::Awaits(awaited))
        } else if placed < layout.k() {
            Some(Self::TooFewOsds(placed))
        } else if !map.requires(Release::V2) {
            Some(Self::NeedsUpgrade)
        } else {
            (!knows_every_name || positions(stored().map(|(at, _)| at)) < layout.k()).then_some(Self::Lost)
        }
    }

    /// `lost` are the OSDs that held the PG and are down.
    pub fn explain(&self, pg: PgId, layout: Layout, lost: &BTreeSet<OsdId>) -> String {
        let cause = "It cannot start, because too few shards have its latest history.";
        let hope = match lost.is_empty() {
            true => String::new(),
            false => format!(" Start {} if you can, which held it before.", names(lost.iter().copied())),
        };
        match self {
            Self::Awaits(osds) => format!(
                "{cause} Start {}, which held it before. If their disks are gone for good, `spirula osd lost ID \
                 --yes-i-really-mean-it` gives up what only they had.",
                names(osds.iter().copied())
            ),
            Self::TooFewOsds(placed) => format!(
                "It cannot start, because it needs {} shards and only {placed} have an OSD that is up.{hope} Add OSDs \
                 in other failure domains, and run `spirula osd out ID` for each dead one, which gives up nothing.",
                layout.k()
            ),
            Self::NeedsUpgrade => format!(
                "{cause}{hope} It can be salvaged from the shards that are left once every daemon is upgraded and \
                 `spirula osd require-osd-release latest --yes-i-really-mean-it` has given up the way back."
            ),
            Self::Lost => format!(
                "It cannot start, because too few of its shards are left.{hope} As a last resort, `spirula osd \
                 force-create-pg {pg} --yes-i-really-mean-it` starts it again. That gives up for good every object \
                 that the remaining shards cannot rebuild, which may be all of them. If a shard is far out of date, \
                 others return as they were then."
            ),
        }
    }
}
