//! A job's view of its object's shards. Reads go to any copy with the right stamp, or decode around the rest.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use corosensei::Yielder;
use spirula_ops::OmapPage;
use spirula_osdmap::{Layout, ObjectId, PgShard, Shard};

use super::Calls;
use crate::code::{self, Codec, ShardRange};
use crate::message::{Call, ChangePage, Part, Read, Returned};
use crate::object_info::{ObjectInfo, Table};
use crate::overlay::PageQuery;
use crate::version::{Version, View};

/// Too few shards of the object can be read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Unavailable;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Source {
    pub at: PgShard,
    /// The stamp of its copy, if it misses the object.
    pub stale: Option<Version>,
}

/// What a job knows about its object.
pub(crate) struct ObjectContext {
    pub object: ObjectId,
    pub codec: Rc<Codec>,
    /// Absent if the object does not exist, or the job has yet to get its record from a shard.
    pub object_info: Option<Arc<ObjectInfo>>,
    /// The shards that may have a copy, in the order to try them.
    pub sources: Vec<Source>,
}

pub(crate) struct Shards<'a> {
    yielder: &'a Yielder<Vec<Returned>, Calls>,
    pub context: ObjectContext,
}

/// Sorts ranges, and joins those that touch.
fn joined(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, last| {
        let touches = next.start <= last.end;
        if touches {
            last.end = last.end.max(next.end);
        }
        touches
    });
    ranges
}

/// What was read of one shard: ranges in order, and their bytes.
struct Fetched(Vec<Range<u64>>, Vec<Bytes>);

impl Fetched {
    fn slice(&self, range: &Range<u64>) -> Bytes {
        let at = self.0.partition_point(|held| held.end <= range.start);
        let start = self.0[at].start;
        self.1[at].slice((range.start - start) as usize..(range.end - start) as usize)
    }
}

impl<'a> Shards<'a> {
    pub(super) fn new(yielder: &'a Yielder<Vec<Returned>, Calls>, context: ObjectContext) -> Self {
        Self { yielder, context }
    }

    pub fn layout(&self) -> Layout {
        self.context.codec.layout
    }

    /// Suspends the job until every call has its answer.
    pub fn call(&self, calls: Calls) -> Vec<Returned> {
        let count = calls.len();
        let answers = if count == 0 { Vec::new() } else { self.yielder.suspend(calls) };
        assert_eq!(answers.len(), count, "a job is resumed with one answer for each call");
        answers
    }

    /// The stamp that a shard's copy should have. It is zero if the shard holds nothing of the object.
    pub fn stamp(&self, shard: Shard) -> Version {
        self.context
            .object_info
            .as_ref()
            .map_or(Version::ZERO, |object_info| object_info.stamp(self.layout(), shard))
    }

    fn source(&self, stamp: Version, holds: impl Fn(Shard) -> bool) -> Option<PgShard> {
        let fits = |source: &&Source| holds(source.at.shard) && source.stale.is_none_or(|has| has == stamp);
        self.context.sources.iter().find(fits).map(|source| source.at)
    }

    fn read_call(&self, stamp: Version, part: Part) -> Call {
        Call::Read(Read { object: self.context.object.clone(), stamp, part })
    }

    /// Keeps the rest of this job from reading a shard.
    pub fn exclude_source(&mut self, at: PgShard) {
        self.context.sources.retain(|source| source.at != at);
    }

    /// Asks primary-capable shards in turn, until one gives what `accept` takes.
    fn read_capable<T>(
        &mut self,
        stamp: Version,
        part: Part,
        accept: impl Fn(Returned) -> Option<T>,
    ) -> Result<T, Unavailable> {
        let layout = self.layout();
        loop {
            let at = self.source(stamp, |shard| layout.is_primary_capable(shard)).ok_or(Unavailable)?;
            match self.call(vec![(at, self.read_call(stamp, part.clone()))]).pop().and_then(&accept) {
                Some(answer) => return Ok(answer),
                None => self.exclude_source(at),
            }
        }
    }

    pub fn record(&mut self, version: Version) -> Result<Arc<ObjectInfo>, Unavailable> {
        self.read_capable(version, Part::Record, |returned| {
            let Returned::Record(object_info) = returned else { return None };
            (object_info.version == version).then_some(object_info)
        })
    }

    fn read_table(&mut self, table: Table, part: Part) -> Result<OmapPage, Unavailable> {
        if table.view == View::EMPTY {
            return Ok(OmapPage::default());
        }
        self.read_capable(self.stamp(Shard(0)), part, |returned| {
            if let Returned::Page(page) = returned { Some(page) } else { None }
        })
    }

    pub fn page(&mut self, table: Table, query: &PageQuery) -> Result<OmapPage, Unavailable> {
        self.read_table(table, Part::Page { table, query: query.clone() })
    }

    /// `more` is set if the values are too large to return.
    pub fn values(&mut self, table: Table, keys: Vec<Bytes>) -> Result<OmapPage, Unavailable> {
        self.read_table(table, Part::Values { table, keys })
    }

    /// Asks a primary-capable shard for a [`Part::Changes`] of a table.
    pub fn table_changes(&mut self, part: Part) -> Result<ChangePage, Unavailable> {
        self.read_capable(self.stamp(Shard(0)), part, |returned| {
            if let Returned::Changes(page) = returned { Some(page) } else { None }
        })
    }

    /// Asks for a [`Part::Changes`] of the data, so that the pages list every change to the wanted shards. A shard that
    /// cannot be read follows from any k others, and so changed only where one of those did.
    pub fn block_changes(&mut self, part: &Part, wanted: &[Shard]) -> Result<Vec<ChangePage>, Unavailable> {
        loop {
            let mut asked = wanted.to_vec();
            if !wanted.iter().all(|shard| self.is_readable(*shard)) {
                asked = code::shards(self.layout()).filter(|shard| self.is_readable(*shard)).collect();
                asked.sort_by_key(|shard| self.stamp(*shard) != Version::ZERO);
                asked = asked.get(..self.layout().k()).ok_or(Unavailable)?.to_vec();
            }
            asked.retain(|shard| self.stamp(*shard) != Version::ZERO);
            asked.dedup();
            let source = |shard| self.source(self.stamp(shard), |held| held == shard);
            let sources = Vec::from_iter(asked.into_iter().filter_map(source));
            let calls = sources.iter().map(|at| (*at, self.read_call(self.stamp(at.shard), part.clone())));
            let mut pages = Vec::new();
            for (at, returned) in sources.iter().zip(self.call(calls.collect())) {
                if let Returned::Changes(page) = returned {
                    pages.push(page)
                } else {
                    self.exclude_source(*at)
                }
            }
            if pages.len() == sources.len() {
                return Ok(pages);
            }
        }
    }

    /// A shard that holds nothing of the object is zeros, and needs no source.
    fn is_readable(&self, shard: Shard) -> bool {
        let stamp = self.stamp(shard);
        stamp == Version::ZERO || self.source(stamp, |held| held == shard).is_some()
    }

    /// The bytes of each range. No range may be empty. One on a shard that cannot be read is decoded from k others,
    /// preferring shards that cost no read, then those that are read anyway, and then the primary's own.
    pub fn data(&mut self, view: View, wanted: &[ShardRange]) -> Result<Vec<Bytes>, Unavailable> {
        loop {
            let (direct, lost): (Vec<&ShardRange>, Vec<_>) =
                wanted.iter().partition(|(shard, _)| self.is_readable(*shard));
            let mut plan: BTreeMap<Shard, Vec<Range<u64>>> = BTreeMap::new();
            for (shard, range) in direct {
                plan.entry(*shard).or_default().push(range.clone());
            }
            let mut helpers = Vec::new();
            if !lost.is_empty() {
                helpers = code::shards(self.layout()).filter(|shard| self.is_readable(*shard)).collect();
                let nearest = self.context.sources.first().map(|source| source.at.shard);
                helpers.sort_by_key(|shard| {
                    (self.stamp(*shard) != Version::ZERO, !plan.contains_key(shard), Some(*shard) != nearest)
                });
                helpers = helpers.get(..self.layout().k()).ok_or(Unavailable)?.to_vec();
                for helper in &helpers {
                    plan.entry(*helper).or_default().extend(lost.iter().map(|(_, range)| range.clone()));
                }
            }
            let Some(fetched) = self.fetch(view, plan) else { continue };
            let bytes = |(shard, range): &ShardRange| match fetched.get(shard) {
                Some(fetched) => Some(fetched.slice(range)),
                None => {
                    let known: Vec<_> =
                        helpers.iter().map(|helper| (*helper, fetched[helper].slice(range))).collect();
                    self.context.codec.decode(*shard, &known)
                }
            };
            return wanted.iter().map(bytes).collect::<Option<_>>().ok_or(Unavailable);
        }
    }

    /// Reads ranges of several shards in one round. `None` if a source failed, which is then excluded.
    fn fetch(
        &mut self,
        view: View,
        plan: BTreeMap<Shard, Vec<Range<u64>>>,
    ) -> Option<BTreeMap<Shard, Fetched>> {
        let (mut fetched, mut calls, mut asked) = (BTreeMap::new(), Vec::new(), Vec::new());
        for (shard, ranges) in plan {
            let (stamp, ranges) = (self.stamp(shard), joined(ranges));
            match self.source(stamp, |held| held == shard).filter(|_| stamp != Version::ZERO) {
                Some(at) => {
                    calls.push((at, self.read_call(stamp, Part::Data { view, ranges: ranges.clone() })));
                    asked.push((at, ranges));
                }
                None => {
                    let zeros = ranges
                        .iter()
                        .map(|range| vec![0; (range.end - range.start) as usize].into())
                        .collect();
                    fetched.insert(shard, Fetched(ranges, zeros));
                }
            }
        }
        let mut whole = true;
        for ((at, ranges), returned) in asked.into_iter().zip(self.call(calls)) {
            let lengths = ranges.iter().map(|range| range.end - range.start);
            if let Returned::Data(parts) = returned
                && parts.iter().map(|part| part.len() as u64).eq(lengths)
            {
                fetched.insert(at.shard, Fetched(ranges, parts));
            } else {
                self.exclude_source(at);
                whole = false;
            }
        }
        whole.then_some(fetched)
    }

    /// Reads a range of the object, and not of a shard. The range must not be empty.
    pub fn object_bytes(&mut self, view: View, range: Range<u64>) -> Result<Bytes, Unavailable> {
        let wanted: Vec<ShardRange> = code::shard_ranges(self.layout(), range.clone()).collect();
        let mut parts = self.data(view, &wanted)?;
        if parts.len() == 1 {
            return Ok(parts.remove(0));
        }
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
        for (shard, chunk) in code::chunks(self.layout(), range) {
            let at = wanted.partition_point(|(held, _)| *held < shard);
            let start = wanted[at].1.start;
            bytes.extend_from_slice(&parts[at][(chunk.start - start) as usize..(chunk.end - start) as usize]);
        }
        Ok(bytes.into())
    }
}
