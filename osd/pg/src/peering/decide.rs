//! The decisions of peering, as pure functions of the maps and of what the shards said.

use std::collections::{BTreeMap, BTreeSet};

use spirula_osdmap::{Epoch, Layout, Mapping, OsdId, OsdMap, PgShard, Release};

use super::Interval;
use crate::log::Log;
use crate::message::Info;
use crate::shard::LastBackfill;
use crate::version::Version;

pub(crate) type Infos = BTreeMap<PgShard, Info>;

impl Info {
    /// Its newest entry.
    pub fn head(&self) -> Version {
        self.chain.last().copied().unwrap_or_default()
    }

    /// The newest entry that it can no longer undo.
    pub fn settled(&self) -> Version {
        self.chain.first().copied().unwrap_or_default()
    }

    pub fn is_complete(&self) -> bool {
        self.state.last_backfill == LastBackfill::Complete
    }

    /// Whether this shard's answer tells what happened in an interval in which it was acting: either it has
    /// kept its history, or it never joined, and so the interval never started.
    fn knows_about(&self, interval: &Interval) -> bool {
        self.exists && self.is_complete() || !interval.truncated && self.state.served_in < interval.first
    }
}

/// Whether an OSD's store is no longer the one that it had in an interval.
fn is_wiped(map: &OsdMap, osd: OsdId, interval: &Interval) -> bool {
    map.osd(osd).is_none_or(|osd| osd.created_at > interval.first)
}

/// Whether a shard may have lost entries that it acknowledged up to an epoch, because its store was put back
/// from a backup after that, and it has not joined an interval since.
pub(crate) fn is_restored(map: &OsdMap, at: PgShard, info: &Info, epoch: Epoch) -> bool {
    map.osd(at.osd).is_some_and(|osd| osd.restored_at > Some(epoch.max(info.state.started)))
}

/// Whether an OSD that is down may come back with what it held in an interval.
fn may_return(map: &OsdMap, osd: OsdId, interval: &Interval) -> bool {
    !is_wiped(map, osd, interval) && map.osd(osd).is_some_and(|osd| !osd.up && osd.lost_at <= interval.first)
}

/// The OSDs that are down, and may come back with what they held in any of these intervals.
pub(crate) fn osds_that_may_return(map: &OsdMap, intervals: &[Interval]) -> BTreeSet<OsdId> {
    let mut osds = BTreeSet::new();
    for interval in intervals {
        osds.extend(interval.everyone().map(|at| at.osd).filter(|osd| may_return(map, *osd, interval)));
    }
    osds
}

/// Whether the shards that answered know of all the writes of earlier intervals.
#[derive(Debug, PartialEq)]
pub(crate) enum PriorSet {
    /// Every acknowledged write is known to a shard that answered.
    Sufficient,
    /// Enough shards answered, but some are from backups and may have lost writes. No other OSD will return.
    Restored,
    /// Too few shards answered, so acknowledged writes may be lost. No other OSD will return.
    GivenUp,
    /// Too few trusted shards answered for the interval of these epochs, and these OSDs may still return.
    Blocked { by: BTreeSet<OsdId>, epochs: (Epoch, Epoch) },
}

/// Each interval needs answers from k of its acting shards. An acknowledged write is on every primary-capable shard
/// that was acting, and any k shards include one of those.
pub(crate) fn prior_set<'a>(
    map: &OsdMap,
    intervals: impl Iterator<Item = &'a Interval>,
    infos: &Infos,
) -> PriorSet {
    let (mut by, mut epochs, mut verdict) = (BTreeSet::new(), None, PriorSet::Sufficient);
    for interval in intervals {
        let knows = |member: &PgShard| {
            !is_wiped(map, member.osd, interval)
                && infos.get(member).is_some_and(|info| info.knows_about(interval))
        };
        let is_trusted = |member: &PgShard| !is_restored(map, *member, &infos[member], interval.first);
        let k = interval.members.layout.k();
        if interval.acting().filter(knows).filter(is_trusted).count() < k {
            if interval.acting().filter(knows).count() < k {
                verdict = PriorSet::GivenUp;
            } else if verdict == PriorSet::Sufficient {
                verdict = PriorSet::Restored;
            }
            for member in interval.acting().filter(|member| may_return(map, member.osd, interval)) {
                by.insert(member.osd);
                epochs.get_or_insert((interval.first, interval.last));
            }
        }
    }
    match epochs {
        Some(epochs) => PriorSet::Blocked { by, epochs },
        None => verdict,
    }
}

/// The shards that have a say in the PG's history: those that are fully backfilled, and whose logs descend from the
/// last interval that started.
pub(crate) struct Candidates<'a> {
    /// The first epoch of that interval.
    pub started: Epoch,
    /// The newest entry that is known to be durable on every shard, so the head is never cut below it.
    pub committed_to: Version,
    layout: Layout,
    shards: Vec<(PgShard, &'a Info)>,
}

impl<'a> Candidates<'a> {
    pub fn among(map: &OsdMap, layout: Layout, infos: &'a Infos) -> Self {
        let complete = || infos.iter().filter(|(_, info)| info.is_complete());
        let own = complete()
            .filter(|(at, _)| layout.is_primary_capable(at.shard))
            .map(|(_, info)| info.state.started);
        let started = own.chain(infos.values().map(|info| info.state.pg_started)).max().unwrap_or_default();
        let mut shards: Vec<_> = complete()
            .filter(|(_, info)| info.state.started >= started)
            .map(|(at, info)| (*at, info))
            .collect();
        let committed_to = shards.iter().map(|(_, info)| info.state.committed_to).max().unwrap_or_default();
        // A shard from a backup may lack acknowledged entries, so it is left out if another can be the authority.
        let is_trusted = |(at, info): &(PgShard, &Info)| !is_restored(map, *at, info, started);
        let can_lead = |(at, info): &&(PgShard, &Info)| {
            layout.is_primary_capable(at.shard) && info.head() >= committed_to
        };
        if shards.iter().filter(can_lead).any(is_trusted) {
            shards.retain(is_trusted);
        }
        Self { started, committed_to, layout, shards }
    }

    /// The shard whose log wins: the primary-capable candidate with the *oldest* head that is not behind a known
    /// commit. Among equals it is the one with the longest log, and then the primary's own.
    ///
    /// An acknowledged write is on all these candidates, so the oldest head loses none. An entry beyond it was never
    /// acknowledged, and may be on too few shards to decode.
    pub fn authority(&self, me: PgShard) -> Option<PgShard> {
        let capable = self.shards.iter().filter(|(at, _)| self.layout.is_primary_capable(at.shard));
        let sound = capable.filter(|(_, info)| info.head() >= self.committed_to);
        sound.min_by_key(|(at, info)| (info.head(), info.tail, *at != me)).map(|(at, _)| *at)
    }

    /// The authority's head, cut back to just before the first entry that a candidate should have and lacks.
    pub fn head(&self, log: &Log) -> Version {
        let mut head = log.last_up_to(self.committed_to);
        for entry in log.after(head) {
            // A shard that lacks even a committed entry has lost what it once acknowledged. That it lacks later
            // entries then proves nothing, so it does not cut the head.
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

    /// Whether a shard has every committed entry that touches it.
    fn has_committed(&self, log: &Log, at: PgShard, info: &Info) -> bool {
        log.versions_touching(at.shard)
            .find(|version| *version <= self.committed_to)
            .is_none_or(|version| info.head() >= version)
    }
}

/// The newest entry that a shard shares with the PG's log. With none, it can only be backfilled.
pub(crate) fn common_base(log: &Log, at: PgShard, info: &Info) -> Option<Version> {
    if !info.exists && log.head() != Version::ZERO {
        return None;
    }
    log.versions_touching(at.shard).find(|version| info.chain.binary_search(version).is_ok())
}

/// The acting set to have, given the shards that the log can bring up to date. It prefers the up set, and
/// then the present acting set, so that asking again gives the same answer.
pub(crate) fn choose_acting(
    map: &OsdMap,
    layout: Layout,
    mapping: &Mapping,
    usable: &BTreeSet<PgShard>,
) -> Vec<Option<OsdId>> {
    let preferred =
        layout.members(&mapping.up).chain(layout.members(&mapping.acting)).chain(usable.iter().copied());
    let mut acting = if layout.is_erasure() { vec![None; layout.size()] } else { Vec::new() };
    let preferred = preferred.filter(|member| usable.contains(member));
    for member in preferred.clone() {
        if layout.is_erasure() {
            acting[usize::from(member.shard.0)].get_or_insert(member.osd);
        } else if acting.len() < layout.size() && !acting.contains(&Some(member.osd)) {
            acting.push(Some(member.osd));
        }
    }
    // While shards change places one OSD can have two. Losing it would cost both, so another copy acts if it can.
    // A primary of release 1 would undo this choice, and the two would never agree, so it waits for release 2.
    for member in preferred.filter(|_| layout.is_erasure() && map.requires(Release::V2)) {
        let chosen = acting[usize::from(member.shard.0)];
        if acting.iter().filter(|osd| **osd == chosen).count() > 1 && !acting.contains(&Some(member.osd)) {
            acting[usize::from(member.shard.0)] = Some(member.osd);
        }
    }
    acting
}

/// As [`choose_acting`], but without the shards that are `recovering`, if the PG can then still serve, and still peer
/// after one more failure: [`prior_set`] counts only acting shards. Only a shard of the up set is left out, because any
/// other would become a stray and never recover.
pub(crate) fn choose_acting_without(
    map: &OsdMap,
    interval: &Interval,
    usable: &BTreeSet<PgShard>,
    mut recovering: BTreeSet<PgShard>,
) -> Vec<Option<OsdId>> {
    let (layout, mapping) = (interval.members.layout, &interval.members.mapping);
    recovering.retain(|at| layout.members(&mapping.up).any(|up| up == *at));
    let without = choose_acting(map, layout, mapping, &(usable - &recovering));
    let needed = (layout.k() + 1).max(interval.members.min_size.into());
    if without.iter().flatten().count() >= needed {
        without
    } else {
        choose_acting(map, layout, mapping, usable)
    }
}

#[cfg(test)]
mod tests {
    use spirula_osdmap::Shard;

    use super::*;

    #[test]
    fn an_osd_acts_for_two_shards_only_if_no_other_has_one_of_them() {
        let layout = Layout::Erasure { k: 2, m: 1, stripe_unit: 4096 };
        let set = |osds: [u32; 3]| Vec::from(osds.map(|osd| Some(OsdId(osd))));
        let up = vec![Some(OsdId(1)), None, Some(OsdId(2))];
        let mapping = Mapping { up, acting: set([0, 1, 2]), primary: None };
        let copies =
            [(1, 0), (1, 1), (2, 2), (0, 0)].map(|(osd, at)| PgShard { osd: OsdId(osd), shard: Shard(at) });
        let map = OsdMap { required_release: Release::V2, ..OsdMap::default() };
        assert_eq!(choose_acting(&map, layout, &mapping, &copies.into()), set([0, 1, 2]));
        assert_eq!(choose_acting(&OsdMap::default(), layout, &mapping, &copies.into()), set([1, 1, 2]));
        assert_eq!(
            choose_acting(&map, layout, &mapping, &copies[..3].iter().copied().collect()),
            set([1, 1, 2])
        );
    }
}
