//! Gives shards their copy of an object, in bounded pushes. Recovery, backfill and repair all end up here.

use spirula_osdmap::PgShard;

use super::{Shards, Unavailable};
use crate::code::{ShardRange, is_zero, shard_len};
use crate::message::{Call, Push, PushEnd, Returned};
use crate::object_info::{ObjectInfo, ObjectSummary};
use crate::overlay::{PageQuery, next_start};
use crate::shard::BLOCK;
use crate::version::Version;

#[derive(Clone, Copy)]
pub(crate) struct PushLimits {
    pub bytes: usize,
    pub keys: usize,
}

impl PushLimits {
    pub(super) fn first_page(self) -> PageQuery {
        PageQuery { max_entries: self.keys.max(1), max_bytes: self.bytes.max(1), ..PageQuery::everything() }
    }

    pub(super) fn window(self) -> u64 {
        (self.bytes as u64).max(1).next_multiple_of(BLOCK)
    }
}

/// The next push to each target.
struct Outgoing {
    pushes: Vec<(PgShard, Push)>,
    limits: PushLimits,
    bytes: usize,
    keys: usize,
    total_bytes: u64,
}

impl Outgoing {
    fn new(
        shards: &Shards,
        targets: impl Iterator<Item = PgShard>,
        begin: Option<ObjectSummary>,
        limits: PushLimits,
    ) -> Self {
        let push = Push {
            object: shards.context.object.clone(),
            begin,
            data: Vec::new(),
            tables: Vec::new(),
            end: PushEnd::More,
        };
        Self {
            pushes: targets.map(|target| (target, push.clone())).collect(),
            limits,
            bytes: 0,
            keys: 0,
            total_bytes: 0,
        }
    }

    /// Returns once the pushes are durable.
    fn send(&mut self, shards: &Shards) -> Result<(), Unavailable> {
        let take = |(target, push): &mut (PgShard, Push)| {
            let next = Push {
                object: push.object.clone(),
                begin: None,
                data: Vec::new(),
                tables: Vec::new(),
                end: PushEnd::More,
            };
            (*target, Call::Push(std::mem::replace(push, next)))
        };
        let answers = shards.call(self.pushes.iter_mut().map(take).collect());
        self.total_bytes += self.bytes as u64;
        (self.bytes, self.keys) = (0, 0);
        if answers.iter().all(|answer| matches!(answer, Returned::Pushed)) {
            Ok(())
        } else {
            Err(Unavailable)
        }
    }

    fn send_if_full(&mut self, shards: &Shards) -> Result<(), Unavailable> {
        if self.bytes >= self.limits.bytes || self.keys >= self.limits.keys {
            self.send(shards)
        } else {
            Ok(())
        }
    }

    fn add_data(&mut self, shards: &mut Shards, object_info: &ObjectInfo) -> Result<(), Unavailable> {
        let (layout, window) = (shards.layout(), self.limits.window());
        for (generation, size) in object_info.data_generations() {
            for offset in (0..).step_by(window as usize) {
                let part = |target: PgShard| {
                    (target.shard, offset..shard_len(layout, size, target.shard).min(offset + window))
                };
                let parts = self.pushes.iter().map(|(target, _)| part(*target)).enumerate();
                let (places, wanted): (Vec<usize>, Vec<ShardRange>) =
                    parts.filter(|(_, (_, range))| !range.is_empty()).unzip();
                if wanted.is_empty() {
                    break;
                }
                self.send_if_full(shards)?;
                for (place, bytes) in places.into_iter().zip(shards.data(generation, &wanted)?) {
                    if !is_zero(&bytes) {
                        self.bytes += bytes.len();
                        self.pushes[place].1.data.push((generation, offset, bytes));
                    }
                }
            }
        }
        Ok(())
    }

    fn add_tables(&mut self, shards: &mut Shards, object_info: &ObjectInfo) -> Result<(), Unavailable> {
        let layout = shards.layout();
        let keeps_tables = |target: &PgShard| layout.is_primary_capable(target.shard);
        if !self.pushes.iter().any(|(target, _)| keeps_tables(target)) {
            return Ok(());
        }
        for table in object_info.tables() {
            let mut query = self.limits.first_page();
            loop {
                self.send_if_full(shards)?;
                let page = shards.page(table, &query)?;
                self.keys += page.entries.len();
                self.bytes += page.entries.iter().map(|(key, value)| key.len() + value.len()).sum::<usize>();
                for (_, push) in self.pushes.iter_mut().filter(|(target, _)| keeps_tables(target)) {
                    push.tables.push((table, page.entries.clone()));
                }
                let Some(next) = next_start(&page) else { break };
                query.from = next;
            }
        }
        Ok(())
    }
}

/// Gives each target its copy of the version in `need`, and returns the bytes pushed. Each target comes with the
/// stamp of the copy that it has now, and one whose stamp is already right is only told to keep its copy.
pub(crate) fn rebuild(
    shards: &mut Shards,
    need: ObjectSummary,
    targets: &[(PgShard, Version)],
    limits: PushLimits,
) -> Result<u64, Unavailable> {
    if shards.context.object_info.is_none() && need.version != Version::ZERO {
        shards.context.object_info = Some(shards.record(need.version)?);
    }
    let (mut stale, mut empty, mut right) = (Vec::new(), Vec::new(), Vec::new());
    for (target, has) in targets.iter().copied() {
        match shards.stamp(target.shard) {
            Version::ZERO => empty.push(target),
            stamp if stamp == has => right.push(target),
            _ => stale.push(target),
        }
    }
    let mut outgoing = Outgoing::new(shards, stale.into_iter(), Some(need), limits);
    if let Some(object_info) = shards.context.object_info.clone() {
        outgoing.add_data(shards, &object_info)?;
        outgoing.add_tables(shards, &object_info)?;
        outgoing.pushes.iter_mut().for_each(|(_, push)| push.end = PushEnd::Record(object_info.clone()));
    }
    for (targets, begin) in [(empty, Some(need)), (right, None)] {
        let pushes = Outgoing::new(shards, targets.into_iter(), begin, limits).pushes;
        outgoing
            .pushes
            .extend(pushes.into_iter().map(|(target, push)| (target, Push { end: PushEnd::Keep, ..push })));
    }
    outgoing.send(shards)?;
    Ok(outgoing.total_bytes)
}

/// Reads all of an object, to see whether that can be done.
pub(crate) fn check_readable(shards: &mut Shards, limits: PushLimits) -> Result<(), Unavailable> {
    let window = limits.window() * shards.layout().k() as u64;
    for (generation, size) in
        shards.context.object_info.as_deref().map(ObjectInfo::data_generations).unwrap_or_default()
    {
        for offset in (0..size).step_by(window as usize) {
            shards.object_bytes(generation, offset..size.min(offset + window))?;
        }
    }
    for table in shards.context.object_info.as_deref().map(ObjectInfo::tables).unwrap_or_default() {
        let mut query = limits.first_page();
        while let Some(next) = next_start(&shards.page(table, &query)?) {
            query.from = next;
        }
    }
    Ok(())
}
