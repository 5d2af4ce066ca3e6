//! The decisions of peering, as pure functions of the maps and of what the shards said.

use std::collections::{BTreeMap, BTreeSet};

use spirula_osdmap::{Epoch, Layout, Mapping, OsdId, OsdMap, PgShard};

use super::Interval;
use crate::log::Log;
use crate::message::Info;
use crate::shard::Fill;
use crate::version::Version;

pub(crate) type Infos = BTreeMap<PgShard, Info>;

impl Info {
    pub fn head(&self) -> Version {
        self.chain.last().copied().unwrap_or_default()
    }

    pub fn is_complete(&self) -> bool {
        self.state.fill == Fill::Complete
    }

    /// Whether this shard's answer tells what happened in an interval in which it was acting: either it has
    /// kept its history, or it never joined, and so the interval never started.
    fn can_testify(&self, interval: &Interval) -> bool {
        self.exists && self.is_complete() || !interval.truncated && self.state.served_in < interval.first
    }
}

/// Whether an OSD's store is no longer the one that it had in an interval.
fn is_wiped(map: &OsdMap, osd: OsdId, interval: &Interval) -> bool {
    map.osd(osd).is_none_or(|osd| osd.created_at > interval.first)
}

/// Whether an OSD that is down may come back with what it held in an interval.
pub(crate) fn may_return(map: &OsdMap, osd: OsdId, interval: &Interval) -> bool {
    !is_wiped(map, osd, interval) && map.osd(osd).is_some_and(|osd| !osd.up && osd.lost_at <= interval.first)
}

#[derive(Debug, PartialEq)]
pub(crate) enum Testimony {
    /// Every acknowledged write is known to a shard that answered.
    Whole,
    /// Some may not be, and no OSD that could tell will ever return.
    GivenUp,
    Blocked {
        by: BTreeSet<OsdId>,
        epochs: (Epoch, Epoch),
    },
}

/// A write is on every acting shard that it touches. Any k shards include a primary-capable one, which has it.
pub(crate) fn testimony<'a>(
    map: &OsdMap,
    intervals: impl Iterator<Item = &'a Interval>,
    infos: &Infos,
) -> Testimony {
    let (mut by, mut epochs, mut whole) = (BTreeSet::new(), None, true);
    for interval in intervals {
        let testifies = |member: &PgShard| {
            !is_wiped(map, member.osd, interval)
                && infos.get(member).is_some_and(|info| info.can_testify(interval))
        };
        if interval.acting().filter(testifies).count() < interval.members.layout.k() {
            whole = false;
            for member in interval.acting().filter(|member| may_return(map, member.osd, interval)) {
                by.insert(member.osd);
                epochs.get_or_insert((interval.first, interval.last));
            }
        }
    }
    match epochs {
        Some(epochs) => Testimony::Blocked { by, epochs },
        None if whole => Testimony::Whole,
        None => Testimony::GivenUp,
    }
}

/// The shards whose logs descend from the last interval that started.
pub(crate) struct Candidates<'a> {
    pub started: Epoch,
    /// Known to be durable on every shard, so the head is never cut below it.
    pub committed_to: Version,
    layout: Layout,
    shards: Vec<(PgShard, &'a Info)>,
}

impl<'a> Candidates<'a> {
    pub fn among(layout: Layout, infos: &'a Infos) -> Self {
        let complete = || infos.iter().filter(|(_, info)| info.is_complete());
        let own = complete()
            .filter(|(at, _)| layout.is_primary_capable(at.shard))
            .map(|(_, info)| info.state.started);
        let started = own.chain(infos.values().map(|info| info.state.pg_started)).max().unwrap_or_default();
        let shards: Vec<_> = complete()
            .filter(|(_, info)| info.state.started >= started)
            .map(|(at, info)| (*at, info))
            .collect();
        let committed_to = shards.iter().map(|(_, info)| info.state.committed_to).max().unwrap_or_default();
        Self { started, committed_to, layout, shards }
    }

    /// The primary-capable candidate with the oldest head. Among equals, the one with the longest log.
    pub fn authority(&self, me: PgShard) -> Option<PgShard> {
        let capable = self.shards.iter().filter(|(at, _)| self.layout.is_primary_capable(at.shard));
        let sound = capable.filter(|(_, info)| info.head() >= self.committed_to);
        sound.min_by_key(|(at, info)| (info.head(), info.tail, *at != me)).map(|(at, _)| *at)
    }

    /// The authority's head, cut back to just before the first entry that a candidate should have and lacks.
    pub fn head(&self, log: &Log) -> Version {
        let mut head = log.last_up_to(self.committed_to);
        for entry in log.after(head) {
            // A shard whose disk came back older than what it acknowledged says nothing about later entries.
            let lacks = |(at, info): &(PgShard, &Info)| {
                entry.touched.contains(at.shard)
                    && info.head() < entry.version
                    && self.has_committed(log, *at, info)
            };
            if self.shards.iter().any(lacks) {
                break;
            }
            head = entry.version;
        }
        head
    }

    fn has_committed(&self, log: &Log, at: PgShard, info: &Info) -> bool {
        log.chain(at.shard)
            .find(|version| *version <= self.committed_to)
            .is_none_or(|version| info.head() >= version)
    }
}

/// The newest entry that a shard shares with the PG's log. With none, it can only be backfilled.
pub(crate) fn common_base(log: &Log, at: PgShard, info: &Info) -> Option<Version> {
    if !info.exists && log.head() != Version::ZERO {
        return None;
    }
    log.chain(at.shard).find(|version| info.chain.binary_search(version).is_ok())
}

/// The acting set to have, given the shards that the log can bring up to date. It prefers the up set, and
/// then the present acting set, so that asking again gives the same answer.
pub(crate) fn choose_acting(
    layout: Layout,
    mapping: &Mapping,
    usable: &BTreeSet<PgShard>,
) -> Vec<Option<OsdId>> {
    let preferred =
        layout.members(&mapping.up).chain(layout.members(&mapping.acting)).chain(usable.iter().copied());
    let mut acting = if layout.is_erasure() { vec![None; layout.size()] } else { Vec::new() };
    for member in preferred.filter(|member| usable.contains(member)) {
        if layout.is_erasure() {
            acting[usize::from(member.shard.0)].get_or_insert(member.osd);
        } else if acting.len() < layout.size() && !acting.contains(&Some(member.osd)) {
            acting.push(Some(member.osd));
        }
    }
    acting
}
