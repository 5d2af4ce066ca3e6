//! Which version of an object a salvage keeps, as a pure function of what the shards know and hold.

use std::collections::BTreeMap;
use std::sync::Arc;

use spirula_osdmap::{Layout, ObjectId, PgShard};

use super::Infos;
use crate::code;
use crate::holding::{Holding, ObjectAt, Shortfall};
use crate::log::Entry;
use crate::message::Info;
use crate::object_info::{ObjectInfo, ObjectSummary};
use crate::version::Version;

/// All that is known of one object.
pub(super) struct Versions<'a> {
    pub layout: Layout,
    pub object: &'a ObjectId,
    pub infos: &'a Infos,
    /// Shards whose stores were put back from a backup, and so may have lost entries which they acknowledged.
    pub restored: &'a [PgShard],
    /// A shard that knows nothing of the object is left out.
    pub holdings: &'a BTreeMap<PgShard, Holding>,
}

pub(super) struct Choice {
    pub kept: ObjectAt,
    /// Whether a later write is undone that a client may have been told was done.
    pub undoes_write: bool,
}

impl Versions<'_> {
    /// A committed version is never given up for an older one: if it cannot be read, the object is unfound.
    /// A write that no shard knows to be committed is kept only if it can be read, or nothing else can.
    pub fn choose(&self) -> Choice {
        let committed = self.last_committed();
        let claims =
            self.holdings.iter().flat_map(|(at, it)| it.uncommitted.iter().map(move |entry| (at, entry)));
        let open =
            claims.filter(|(at, entry)| entry.version > committed.as_of && !self.is_refuted(**at, entry));
        let mut open = Vec::from_iter(open.map(|(_, entry)| ObjectAt::after(entry)));
        open.sort_by_key(|state| std::cmp::Reverse(state.as_of));
        let newest = open.first().copied().unwrap_or(committed);
        let kept = open
            .into_iter()
            .chain([committed])
            .find(|state| self.is_readable(state.summary))
            .unwrap_or(newest);
        Choice { kept, undoes_write: kept != newest }
    }

    fn last_committed(&self) -> ObjectAt {
        // A primary-capable shard has every object. If it knows nothing of this one, then the object did not exist at
        // the last version for which the shard was up to date.
        let absent_as_of = |info: &Info| match info.state.last_backfill.covers(self.object) {
            true => info.settled(),
            false => info.state.complete_as_of,
        };
        let absent = (self.infos.iter())
            .filter(|(at, _)| self.layout.is_primary_capable(at.shard) && !self.holdings.contains_key(at))
            .map(|(_, info)| ObjectAt { as_of: absent_as_of(info), ..ObjectAt::default() });
        let is_committed = |entry: &&Entry| {
            let commits = self.infos.values().map(|info| info.state.committed_to);
            commits.into_iter().any(|to| to.epoch == entry.version.epoch && to >= entry.version)
        };
        let entries = self.holdings.values().flat_map(|it| &it.uncommitted).filter(is_committed);
        let known = self.holdings.values().map(|it| it.committed).chain(entries.map(ObjectAt::after));
        known.chain(absent).max_by_key(|state| state.as_of).unwrap_or_default()
    }

    /// Whether an entry was certainly never acknowledged, because a shard that would then have it does not.
    fn is_refuted(&self, holder: PgShard, entry: &Entry) -> bool {
        let started = self.infos[&holder].state.started;
        let would_have = |(at, info): &(&PgShard, &Info)| {
            entry.touched.contains(at.shard) && info.state.started >= started && !self.restored.contains(at)
        };
        self.infos.iter().filter(would_have).any(|(at, info)| {
            let holding = self.holdings.get(at);
            if info.state.committed_to < entry.version {
                return holding
                    .is_none_or(|it| it.uncommitted.iter().all(|own| own.version != entry.version));
            }
            let record = holding.filter(|it| !it.is_missing).and_then(|it| it.record.as_ref());
            info.state.last_backfill.covers(self.object)
                && record.is_some_and(|object_info| object_info.version < entry.version)
        })
    }

    fn record(&self, version: Version) -> Option<&Arc<ObjectInfo>> {
        self.holdings.values().flat_map(Holding::records).find(|object_info| object_info.version == version)
    }

    /// Whether k shards of this version exist. A shard that would hold none of its bytes counts even if it is lost.
    pub fn is_readable(&self, summary: ObjectSummary) -> bool {
        let Some(object_info) = self.record(summary.version) else {
            return summary == ObjectSummary::default();
        };
        let right = code::shards(self.layout).filter(|shard| {
            let stamp = object_info.stamp(self.layout, *shard);
            let copies =
                self.holdings.iter().filter(|(at, _)| at.shard == *shard).flat_map(|(_, it)| it.records());
            stamp == Version::ZERO || copies.into_iter().any(|copy| copy.stamp(self.layout, *shard) == stamp)
        });
        right.count() >= self.layout.k()
    }

    /// What a shard lacks if the object is to be as `need` says.
    pub fn shortfall(&self, at: PgShard, need: ObjectSummary) -> Option<Shortfall> {
        let stamp_of = |object_info: &Arc<ObjectInfo>| object_info.stamp(self.layout, at.shard);
        let has = self.holdings.get(&at).and_then(|it| it.record.as_ref()).map_or(Version::ZERO, stamp_of);
        let wanted = match need == ObjectSummary::default() {
            true => Some(Version::ZERO),
            false => self.record(need.version).map(stamp_of),
        };
        let keep = wanted.unwrap_or(need.version);
        (wanted != Some(has)).then(|| Shortfall { object: self.object.clone(), need, keep })
    }
}
