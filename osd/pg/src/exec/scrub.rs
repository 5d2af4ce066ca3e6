//! Compares the shards' copies of one object, in bounded pieces. No write to the object runs meanwhile.
//!
//! Wrong data is rewritten in place, block by block, so a copy's good blocks are never given up. A copy with a
//! wrong record or table is only reported here. The primary then discards it, and rebuilds it as it would a
//! missing one.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;
use spirula_ops::ScrubError;
use spirula_osdmap::{OsdId, PgShard, Shard};

use super::vote::{self, Record, Undecided};
use super::{PushLimits, Shards, check_readable};
use crate::code::{self, shard_len};
use crate::message::{Call, Part, Push, PushEnd, Read, Returned};
use crate::object_info::{ObjectInfo, ObjectSummary, Table, TableKind};
use crate::overlay::next_start;
use crate::shard::BLOCK;
use crate::version::{Generation, Version};

/// What to compare, and what may be repaired.
pub(crate) struct ScrubSpec {
    pub members: Vec<PgShard>,
    /// The members that should have the object.
    pub holders: Vec<PgShard>,
    /// The object's version, if the log still has its last change.
    pub logged: Option<Version>,
    pub deep: bool,
    /// Whether wrong blocks may be rewritten in place.
    pub may_rewrite: bool,
    /// Whether a copy that cannot be repaired in place may be discarded.
    pub may_discard: bool,
    pub distrust: Option<OsdId>,
    pub limits: PushLimits,
}

#[derive(Default)]
pub(crate) struct ScrubResult {
    pub summary: ObjectSummary,
    /// Every holder, with what was found wrong with it.
    pub errors: BTreeMap<PgShard, BTreeSet<ScrubError>>,
    /// What the holders disagree on, with nothing to show which is right.
    pub disputes: BTreeSet<ScrubError>,
    /// The copies with errors that were not repaired in place.
    pub unrepaired: BTreeSet<PgShard>,
    /// Whether the unrepaired copies can be discarded: the others agree, and all of the object was read from them.
    pub may_be_discarded: bool,
}

struct ObjectScrub<'a, 'y> {
    shards: &'a mut Shards<'y>,
    spec: &'a ScrubSpec,
    found: ScrubResult,
    /// The holders on which a write has failed to read the copy.
    suspects: Vec<PgShard>,
}

pub(crate) fn scrub(shards: &mut Shards, spec: &ScrubSpec) -> ScrubResult {
    let errors = spec.holders.iter().map(|at| (*at, BTreeSet::new())).collect();
    let mut scrub = ObjectScrub {
        shards,
        spec,
        found: ScrubResult { errors, ..ScrubResult::default() },
        suspects: Vec::new(),
    };
    let Some(record) = scrub.records() else { return scrub.found };
    scrub.shards.context.object_info.clone_from(&record);
    if let Some(object_info) = record {
        scrub.found.summary = object_info.summary();
        scrub.contents(&object_info);
    }
    // A copy that failed a write counts as unreadable even if no error showed here, or the write would fail again.
    for at in std::mem::take(&mut scrub.suspects) {
        if scrub.found.errors[&at].is_empty() {
            scrub.fail(at, ScrubError::ReadError);
        }
    }
    scrub.check_discardable();
    scrub.found
}

/// What is wrong with a shard's record.
fn compare(shards: &Shards, at: PgShard, held: &Record, right: &Record) -> Option<ScrubError> {
    let stamp = |object_info: &ObjectInfo| object_info.stamp(shards.layout(), at.shard);
    let sizes = |object_info: &ObjectInfo| Vec::from_iter(object_info.bodies().map(|body| body.size));
    match (held.as_deref(), right.as_deref().filter(|right| stamp(right) != Version::ZERO)) {
        (None, None) => None,
        (None, Some(_)) => Some(ScrubError::Missing),
        (Some(_), None) => Some(ScrubError::Unexpected),
        (Some(held), Some(right)) if stamp(held) != stamp(right) => Some(ScrubError::Stale),
        // A data shard's record is as old as the last write that touched it.
        (Some(held), Some(right)) if held.version != right.version || held == right => None,
        (Some(held), Some(right)) if held.clones != right.clones => Some(ScrubError::SnapsetInconsistency),
        (Some(held), Some(right)) if sizes(held) != sizes(right) => Some(ScrubError::SizeMismatch),
        (Some(_), Some(_)) => Some(ScrubError::ObjectInfoInconsistency),
    }
}

impl ObjectScrub<'_, '_> {
    /// Records an error that has been repaired.
    fn note(&mut self, at: PgShard, error: ScrubError) {
        self.found.errors.entry(at).or_default().insert(error);
    }

    /// Records an error that is still there.
    fn fail(&mut self, at: PgShard, error: ScrubError) {
        self.note(at, error);
        self.found.unrepaired.insert(at);
    }

    /// Returns the answers that `accept` takes, and the shards that gave no such answer.
    fn ask<T>(
        &self,
        whom: &[PgShard],
        part: &Part,
        accept: impl Fn(Returned) -> Option<T>,
    ) -> (Vec<(PgShard, T)>, Vec<PgShard>) {
        let read = |at: &PgShard| {
            let (object, stamp) = (self.shards.context.object.clone(), self.shards.stamp(at.shard));
            (*at, Call::Read(Read { object, stamp, part: part.clone() }))
        };
        let (mut answers, mut failed) = (Vec::new(), Vec::new());
        for (at, returned) in whom.iter().zip(self.shards.call(whom.iter().map(read).collect())) {
            match accept(returned) {
                Some(answer) => answers.push((*at, answer)),
                None => failed.push(*at),
            }
        }
        (answers, failed)
    }

    /// Returns once the push is durable.
    fn push(&self, at: PgShard, data: Vec<(Generation, u64, Bytes)>) {
        let object = self.shards.context.object.clone();
        let push = Push { object, begin: None, data, tables: Vec::new(), end: PushEnd::More };
        self.shards.call(vec![(at, Call::Push(push))]);
    }

    /// Compares the holders' records. Returns the true one, if that can be told.
    fn records(&mut self) -> Option<Record> {
        let (copies, failed) = self.ask(&self.spec.holders, &Part::Probe, |returned| {
            let Returned::Probed { record, is_suspect } = returned else { return None };
            Some((record, is_suspect))
        });
        failed.into_iter().for_each(|at| self.fail(at, ScrubError::ReadError));
        self.suspects.extend(copies.iter().filter(|(_, (_, is_suspect))| *is_suspect).map(|(at, _)| *at));
        let copies = Vec::from_iter(copies.into_iter().map(|(at, (record, _))| (at, record)));
        let ScrubSpec { logged, distrust, .. } = *self.spec;
        let Some(right) = vote::true_record(self.shards.layout(), &copies, logged, distrust) else {
            self.found.disputes.insert(ScrubError::ObjectInfoInconsistency);
            return None;
        };
        for (at, held) in copies {
            if let Some(error) = compare(self.shards, at, &held, &right) {
                self.fail(at, error);
            }
        }
        Some(right)
    }

    fn contents(&mut self, object_info: &ObjectInfo) {
        let layout = self.shards.layout();
        let has_copy = |at: &PgShard| {
            !self.found.unrepaired.contains(at) && object_info.stamp(layout, at.shard) != Version::ZERO
        };
        let copies = Vec::from_iter(self.spec.holders.iter().copied().filter(has_copy));
        let (omaps, attributes): (Vec<Table>, Vec<_>) =
            object_info.tables().into_iter().partition(|table| table.kind != TableKind::Xattrs);
        attributes.into_iter().for_each(|table| self.table(&copies, table, ScrubError::AttrValueMismatch));
        // A shallow scrub that has found a bad copy goes on as a deep one, so that the copy is not rebuilt from
        // shards that were never checked.
        if !self.spec.deep && self.found.unrepaired.is_empty() {
            return;
        }
        omaps.into_iter().for_each(|table| self.table(&copies, table, ScrubError::OmapDigestMismatch));
        let piece = self.spec.limits.window();
        for (generation, size) in object_info.data_generations() {
            let len = shard_len(layout, size, Shard(0));
            for offset in (0..len).step_by(piece as usize) {
                self.data(&copies, generation, offset..len.min(offset + piece));
            }
        }
    }

    fn table(&mut self, copies: &[PgShard], table: Table, error: ScrubError) {
        let (layout, mut voters) = (self.shards.layout(), copies.to_vec());
        voters.retain(|at| layout.is_primary_capable(at.shard));
        let mut query = self.spec.limits.first_page();
        loop {
            let part = Part::Page { table, query: query.clone() };
            let (pages, failed) =
                self.ask(
                    &voters,
                    &part,
                    |returned| {
                        if let Returned::Page(page) = returned { Some(page) } else { None }
                    },
                );
            failed.into_iter().for_each(|at| self.fail(at, ScrubError::ReadError));
            let Some(right) = vote::majority(&pages, self.spec.distrust) else {
                self.found.disputes.extend((!pages.is_empty()).then_some(error));
                return;
            };
            voters.clear();
            for (at, page) in pages {
                if page == right { voters.push(at) } else { self.fail(at, error) }
            }
            let Some(next) = next_start(&right) else { return };
            query.from = next;
        }
    }

    fn read(
        &self,
        whom: &[PgShard],
        generation: Generation,
        range: &Range<u64>,
    ) -> (Vec<(PgShard, Bytes)>, Vec<PgShard>) {
        let part = Part::Data { generation, ranges: Vec::from([range.clone()]) };
        self.ask(whom, &part, |returned| {
            let Returned::Data(mut parts) = returned else { return None };
            parts.pop().filter(|it| it.len() as u64 == range.end - range.start)
        })
    }

    fn data(&mut self, copies: &[PgShard], generation: Generation, range: Range<u64>) {
        let (read, failed) = self.read(copies, generation, &range);
        // Judging each block by itself repairs any number of damaged shards, if their damage is in different blocks.
        for offset in range.clone().step_by(BLOCK as usize) {
            let block = offset..range.end.min(offset + BLOCK);
            let within = (block.start - range.start) as usize..(block.end - range.start) as usize;
            let (mut pieces, unreadable) = self.read(&failed, generation, &block);
            pieces.extend(read.iter().map(|(at, bytes)| (*at, bytes.slice(within.clone()))));
            self.block(generation, &block, &pieces, &unreadable);
        }
    }

    fn block(
        &mut self,
        generation: Generation,
        range: &Range<u64>,
        read: &[(PgShard, Bytes)],
        unreadable: &[PgShard],
    ) {
        let codec = self.shards.context.codec.clone();
        let empty = code::shards(codec.layout).filter(|shard| self.shards.stamp(*shard) == Version::ZERO);
        let zeros = || Bytes::from(vec![0; (range.end - range.start) as usize]);
        let empty = Vec::from_iter(empty.map(|shard| (shard, zeros())));
        let basis = vote::true_bytes(&codec, read, &empty, self.spec.distrust);
        for at in unreadable {
            let right = match &basis {
                Ok(basis) => basis.derive(&codec, at.shard),
                Err(Undecided::TooFew) => self.read_from_strays(*at, generation, range),
                Err(Undecided::Disputed) => None,
            };
            self.rewrite(*at, ScrubError::ReadError, generation, range, right);
        }
        match basis {
            Ok(basis) => {
                for at in &basis.outvoted {
                    let right = basis.derive(&codec, at.shard);
                    self.rewrite(*at, ScrubError::DataDigestMismatch, generation, range, right);
                }
            }
            Err(Undecided::Disputed) => drop(self.found.disputes.insert(ScrubError::DataDigestMismatch)),
            Err(Undecided::TooFew) => {}
        }
    }

    /// Reads or decodes a block that too few members can read, in case strays have what is needed.
    fn read_from_strays(
        &mut self,
        target: PgShard,
        generation: Generation,
        range: &Range<u64>,
    ) -> Option<Bytes> {
        let sources = self.shards.context.sources.clone();
        self.shards.exclude_source(target);
        let bytes = self.shards.data(generation, &[(target.shard, range.clone())]);
        self.shards.context.sources = sources;
        bytes.ok()?.pop()
    }

    /// Writes the right bytes over a wrong block, if those are known, and reads them back to check the repair.
    fn rewrite(
        &mut self,
        at: PgShard,
        error: ScrubError,
        generation: Generation,
        range: &Range<u64>,
        right: Option<Bytes>,
    ) {
        let is_repaired = right.filter(|_| self.spec.may_rewrite).is_some_and(|right| {
            self.push(at, vec![(generation, range.start, right.clone())]);
            self.read(&[at], generation, range).0 == [(at, right)]
        });
        if is_repaired { self.note(at, error) } else { self.fail(at, error) }
    }

    /// Finds out whether the object can be rebuilt without the unrepaired copies.
    fn check_discardable(&mut self) {
        let ScrubResult { unrepaired, disputes, .. } = &self.found;
        if !self.spec.may_discard || unrepaired.is_empty() || !disputes.is_empty() {
            return;
        }
        unrepaired.iter().for_each(|at| self.shards.exclude_source(*at));
        if check_readable(self.shards, self.spec.limits).is_ok() {
            // A shard that drops its copy keeps the entries, and peering would take them as proof of their
            // data. So every write must first be durable everywhere, which an empty push waits for.
            self.spec.members.iter().for_each(|at| self.push(*at, Vec::new()));
            self.found.may_be_discarded = true;
        }
    }
}
