//! Gives shards their copy of an object, in bounded pushes. Recovery, backfill and repair all end up here.

use std::ops::Range;

use bytes::Bytes;
use spirula_osdmap::{PgShard, Shard};

use super::rows::{KeyPage, read_window};
use super::views::block_span;
use super::{Shards, Unavailable};
use crate::code::{self, shard_len};
use crate::message::{Call, Clear, Push, PushEnd, Returned};
use crate::object_info::{ObjectInfo, ObjectSummary, Readers, Subject, TableKind};
use crate::overlay::{KeySpan, PageQuery};
use crate::shard::BLOCK;
use crate::version::{Generation, Version};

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
pub(super) struct Outgoing {
    pub pushes: Vec<(PgShard, Push)>,
    limits: PushLimits,
    pub bytes: usize,
    pub keys: usize,
    pub total_bytes: u64,
    /// Whether a target could not read its own copy, and has dropped it.
    pub is_dropped: bool,
}

impl Outgoing {
    pub fn new(
        shards: &Shards,
        targets: impl Iterator<Item = PgShard>,
        begin: Option<ObjectSummary>,
        limits: PushLimits,
    ) -> Self {
        let push = Push { begin, ..Push::new(shards.context.object.clone()) };
        Self {
            pushes: targets.map(|target| (target, push.clone())).collect(),
            limits,
            bytes: 0,
            keys: 0,
            total_bytes: 0,
            is_dropped: false,
        }
    }

    /// Returns once the pushes are durable.
    pub fn send(&mut self, shards: &Shards) -> Result<(), Unavailable> {
        let take = |(target, push): &mut (PgShard, Push)| {
            let next = Push::new(push.object.clone());
            (*target, Call::Push(std::mem::replace(push, next)))
        };
        let answers = shards.call(self.pushes.iter_mut().map(take).collect());
        self.total_bytes += self.bytes as u64;
        (self.bytes, self.keys) = (0, 0);
        self.is_dropped |= answers.iter().any(|answer| matches!(answer, Returned::Failed));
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

    /// Has the targets clear a span whose rows were right at `since`, and returns the first point to send them. Their
    /// views before that point stay right, because those read either their own rows or the same as that point.
    fn clear(
        &mut self,
        shards: &Shards,
        (subject, generation, readers): (Subject, Generation, &Readers),
        span: &KeySpan,
        since: Option<Version>,
    ) -> Version {
        let Some(since) = since else { return Version::ZERO };
        let from = readers.point_of(since).unwrap_or_default();
        for (target, push) in &mut self.pushes {
            if subject.is_none() || shards.layout().is_primary_capable(target.shard) {
                push.clears.push(Clear { subject, generation, span: span.clone(), from });
            }
        }
        self.keys += 1;
        from
    }

    /// Adds the blocks that a range of each target's shard crosses, with their history. `since` is absent if the
    /// targets hold nothing there, and is otherwise the version as of which they hold it.
    pub fn add_blocks(
        &mut self,
        shards: &mut Shards,
        generation: Generation,
        readers: &Readers,
        range: Range<u64>,
        since: Option<Version>,
    ) -> Result<(), Unavailable> {
        self.send_if_full(shards)?;
        let from = self.clear(shards, (None, generation, readers), &block_span(&range), since);
        let targets = Vec::from_iter(self.pushes.iter().map(|(target, _)| target.shard));
        let len = shard_len(shards.layout(), readers.size, Shard(0)).min(range.end).next_multiple_of(BLOCK);
        let (limits, step) = (self.limits, self.limits.window());
        for offset in (range.start / BLOCK * BLOCK..len).step_by(step as usize) {
            let window = offset..len.min(offset + step);
            read_window(
                shards,
                (generation, readers),
                (window, from),
                (&targets, limits),
                |shards, blocks| {
                    if self.bytes > 0 || self.keys > 1 {
                        self.send_if_full(shards)?;
                    }
                    for (place, view, offset, bytes) in blocks {
                        (self.bytes, self.keys) =
                            (self.bytes + bytes.len(), self.keys + usize::from(!view.is_live()));
                        self.pushes[place].1.data.push((view, offset, bytes));
                    }
                    Ok(())
                },
            )?;
        }
        Ok(())
    }

    /// As [`Self::add_blocks`], for the first page of a span of a table. Returns where the rest of the span starts.
    pub fn add_keys(
        &mut self,
        shards: &mut Shards,
        kind: TableKind,
        generation: Generation,
        readers: &Readers,
        span: KeySpan,
        since: Option<Version>,
    ) -> Result<Option<Bytes>, Unavailable> {
        let layout = shards.layout();
        let keeps_tables = |target: &PgShard| layout.is_primary_capable(target.shard);
        if !self.pushes.iter().any(|(target, _)| keeps_tables(target)) {
            return Ok(None);
        }
        self.send_if_full(shards)?;
        let page = KeyPage::read(shards, (kind, generation, readers), span, self.limits)?;
        let (from, next) =
            (self.clear(shards, (Some(kind), generation, readers), &page.span, since), page.next.clone());
        page.rows(shards, readers, from, |shards, table, entries| {
            if !table.view.is_live() {
                self.send_if_full(shards)?;
            }
            self.keys += entries.len();
            let (mut present, mut absent) = (Vec::new(), Vec::new());
            for (key, value) in entries {
                self.bytes += key.len() + value.as_ref().map_or(0, Bytes::len);
                match value {
                    Some(value) => present.push((key, value)),
                    None => absent.push(key),
                }
            }
            for (_, push) in self.pushes.iter_mut().filter(|(target, _)| keeps_tables(target)) {
                push.tables.extend((!present.is_empty()).then(|| (table, present.clone())));
                push.absent.extend((!absent.is_empty()).then(|| (table, absent.clone())));
            }
            Ok(())
        })?;
        Ok(next)
    }

    fn add_everything(&mut self, shards: &mut Shards, object_info: &ObjectInfo) -> Result<(), Unavailable> {
        for (generation, readers) in object_info.generations(None) {
            self.add_blocks(shards, generation, &readers, 0..readers.size, None)?;
        }
        for kind in TableKind::ALL {
            for (generation, readers) in object_info.generations(Some(kind)) {
                let mut span = KeySpan::all();
                while let Some(next) =
                    self.add_keys(shards, kind, generation, &readers, span.clone(), None)?
                {
                    span.start = next;
                }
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
        outgoing.add_everything(shards, &object_info)?;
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
    let (Some(object_info), layout) = (shards.context.object_info.clone(), shards.layout()) else {
        return Ok(());
    };
    let (data, step) = (Vec::from_iter(code::shards(layout).take(layout.k())), limits.window());
    for (generation, readers) in object_info.generations(None) {
        for offset in (0..shard_len(layout, readers.size, Shard(0))).step_by(step as usize) {
            let window = (offset..offset + step, Version::ZERO);
            read_window(shards, (generation, &readers), window, (&data, limits), |_, _| Ok(()))?;
        }
    }
    for kind in TableKind::ALL {
        for (generation, readers) in object_info.generations(Some(kind)) {
            let mut next = Some(Bytes::new());
            while let Some(start) = next {
                let page = KeyPage::read(
                    shards,
                    (kind, generation, &readers),
                    KeySpan { start, end: None },
                    limits,
                )?;
                next = page.next.clone();
                page.rows(shards, &readers, Version::ZERO, |_, _, _| Ok(()))?;
            }
        }
    }
    Ok(())
}
