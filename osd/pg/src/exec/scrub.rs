//! Compares the shards' copies of one object, in bounded pieces. No write to the object runs meanwhile.
//!
//! Wrong data is rewritten in place, block by block, so a copy's good blocks are never given up. A copy with a
//! wrong record or table is only reported here. The primary then discards it, and rebuilds it as it would a
//! missing one.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;
use spirula_ops::{OmapPage, ScrubError};
use spirula_osdmap::{OsdId, PgShard, Shard};

use super::views::{ChangeQuery, Differences, KEYS_IN_A_READ, answered, block_span};
use super::vote::{self, Record, Undecided};
use super::{PushLimits, Shards, check_readable};
use crate::code::{self, shard_len};
use crate::message::{Call, Part, Push, Read, Returned};
use crate::object_info::{ObjectInfo, ObjectSummary, Readers, Table, TableKind};
use crate::overlay::{KeySpan, next_start};
use crate::shard::BLOCK;
use crate::version::{Generation, Version, View};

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
    fn push(&self, at: PgShard, data: Vec<(View, u64, Bytes)>) {
        let push = Push { data, ..Push::new(self.shards.context.object.clone()) };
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
        self.tables(&copies, object_info, TableKind::Xattrs, ScrubError::AttrValueMismatch);
        // A shallow scrub that has found a bad copy goes on as a deep one, so that the copy is not rebuilt from
        // shards that were never checked.
        if !self.spec.deep && self.found.unrepaired.is_empty() {
            return;
        }
        for kind in [TableKind::Header, TableKind::Omap] {
            self.tables(&copies, object_info, kind, ScrubError::OmapDigestMismatch);
        }
        let piece = self.spec.limits.window();
        for (generation, readers) in object_info.generations(None) {
            let len = shard_len(layout, readers.size, Shard(0));
            for offset in (0..len).step_by(piece as usize) {
                self.window(&copies, generation, &readers, offset..len.min(offset + piece));
            }
        }
    }

    fn tables(&mut self, copies: &[PgShard], object_info: &ObjectInfo, kind: TableKind, error: ScrubError) {
        let layout = self.shards.layout();
        for (generation, readers) in object_info.generations(Some(kind)) {
            let mut voters =
                Vec::from_iter(copies.iter().copied().filter(|at| layout.is_primary_capable(at.shard)));
            self.table(&mut voters, kind, generation, &readers, error);
        }
    }

    /// Compares all of the newest view, and of the others the keys that any copy has history for. It stops at a dispute.
    fn table(
        &mut self,
        voters: &mut Vec<PgShard>,
        kind: TableKind,
        generation: Generation,
        readers: &Readers,
        error: ScrubError,
    ) -> Option<()> {
        let (table, mut query) =
            (Table { kind, view: readers.base(generation) }, self.spec.limits.first_page());
        while let Some(next) =
            next_start(&self.vote(voters, &Part::Page { table, query: query.clone() }, error)?)
        {
            query.from = next;
        }
        let mut query =
            ChangeQuery::new(Some(kind), generation, readers, KeySpan::all(), self.spec.limits.keys);
        let mut differences = Differences::default();
        while let Some(failed) = self.list_changes(voters, &mut query, readers, &mut differences) {
            voters.retain(|at| !failed.contains(at));
            failed.into_iter().for_each(|at| self.fail(at, ScrubError::ReadError));
            for (view, keys) in std::mem::take(&mut differences).keys(generation, readers, Version::ZERO) {
                let mut keys = &keys[..];
                while !keys.is_empty() {
                    let asked = keys.iter().take(KEYS_IN_A_READ).cloned().collect();
                    let part = Part::Values { table: Table { kind, view }, keys: asked };
                    answered(&mut keys, self.vote(voters, &part, error)?);
                }
            }
        }
        Some(())
    }

    /// The page that most voters have. The others stop being voters.
    fn vote(&mut self, voters: &mut Vec<PgShard>, part: &Part, error: ScrubError) -> Option<OmapPage> {
        let (pages, failed) =
            self.ask(
                voters,
                part,
                |returned| if let Returned::Page(page) = returned { Some(page) } else { None },
            );
        failed.into_iter().for_each(|at| self.fail(at, ScrubError::ReadError));
        let Some(right) = vote::majority(&pages, self.spec.distrust) else {
            self.found.disputes.extend((!pages.is_empty()).then_some(error));
            return None;
        };
        voters.clear();
        for (at, page) in pages {
            if page == right { voters.push(at) } else { self.fail(at, error) }
        }
        Some(right)
    }

    /// Adds a query's next page from each copy, and returns the copies that failed. `None` if the query has ended.
    fn list_changes(
        &self,
        copies: &[PgShard],
        query: &mut ChangeQuery,
        readers: &Readers,
        differences: &mut Differences,
    ) -> Option<Vec<PgShard>> {
        let (pages, failed) = self.ask(copies, &query.part()?, |returned| {
            if let Returned::Changes(page) = returned { Some(page) } else { None }
        });
        query.advance(differences.add(readers, pages.into_iter().map(|(_, page)| page).collect()));
        Some(failed)
    }

    /// Checks all of the newest view, and of the others the blocks that any copy has history for. Newer views go first,
    /// so that a row is repaired through the newest view that reads it.
    fn window(&mut self, copies: &[PgShard], generation: Generation, readers: &Readers, window: Range<u64>) {
        self.data(copies, readers.base(generation), std::slice::from_ref(&window));
        let mut query =
            ChangeQuery::new(None, generation, readers, block_span(&window), self.spec.limits.keys);
        let mut differences = Differences::default();
        while let Some(failed) = self.list_changes(copies, &mut query, readers, &mut differences) {
            failed.into_iter().for_each(|at| self.fail(at, ScrubError::ReadError));
        }
        for (view, ranges) in differences.blocks(generation, readers, Version::ZERO, window) {
            self.data(copies, view, &ranges);
        }
    }

    fn read(
        &self,
        whom: &[PgShard],
        view: View,
        ranges: &[Range<u64>],
    ) -> (Vec<(PgShard, Vec<Bytes>)>, Vec<PgShard>) {
        self.ask(whom, &Part::Data { view, ranges: ranges.to_vec() }, |returned| {
            let Returned::Data(parts) = returned else { return None };
            let lengths = ranges.iter().map(|range| range.end - range.start);
            parts.iter().map(|part| part.len() as u64).eq(lengths).then_some(parts)
        })
    }

    fn data(&mut self, copies: &[PgShard], view: View, ranges: &[Range<u64>]) {
        let (read, failed) = self.read(copies, view, ranges);
        // Judging each block by itself repairs any number of damaged shards, if their damage is in different blocks.
        for (place, range) in ranges.iter().enumerate() {
            for offset in range.clone().step_by(BLOCK as usize) {
                let block = offset..range.end.min(offset + BLOCK);
                let within = (block.start - range.start) as usize..(block.end - range.start) as usize;
                let (again, unreadable) = self.read(&failed, view, std::slice::from_ref(&block));
                let again = again.into_iter().filter_map(|(at, mut parts)| Some((at, parts.pop()?)));
                let read = read.iter().map(|(at, parts)| (*at, parts[place].slice(within.clone())));
                self.block(view, &block, &Vec::from_iter(again.chain(read)), &unreadable);
            }
        }
    }

    fn block(&mut self, view: View, range: &Range<u64>, read: &[(PgShard, Bytes)], unreadable: &[PgShard]) {
        let codec = self.shards.context.codec.clone();
        let empty = code::shards(codec.layout).filter(|shard| self.shards.stamp(*shard) == Version::ZERO);
        let zeros = || Bytes::from(vec![0; (range.end - range.start) as usize]);
        let empty = Vec::from_iter(empty.map(|shard| (shard, zeros())));
        let basis = vote::true_bytes(&codec, read, &empty, self.spec.distrust);
        for at in unreadable {
            let right = match &basis {
                Ok(basis) => basis.derive(&codec, at.shard),
                Err(Undecided::TooFew) => self.read_from_strays(*at, view, range),
                Err(Undecided::Disputed) => None,
            };
            self.rewrite(*at, ScrubError::ReadError, view, range, right);
        }
        match basis {
            Ok(basis) => {
                for at in &basis.outvoted {
                    let right = basis.derive(&codec, at.shard);
                    self.rewrite(*at, ScrubError::DataDigestMismatch, view, range, right);
                }
            }
            Err(Undecided::Disputed) => drop(self.found.disputes.insert(ScrubError::DataDigestMismatch)),
            Err(Undecided::TooFew) => {}
        }
    }

    /// Reads or decodes a block that too few members can read, in case strays have what is needed.
    fn read_from_strays(&mut self, target: PgShard, view: View, range: &Range<u64>) -> Option<Bytes> {
        let sources = self.shards.context.sources.clone();
        self.shards.exclude_source(target);
        let bytes = self.shards.data(view, &[(target.shard, range.clone())]);
        self.shards.context.sources = sources;
        bytes.ok()?.pop()
    }

    /// Writes the right bytes over a wrong block, if those are known, and reads them back to check the repair.
    fn rewrite(
        &mut self,
        at: PgShard,
        error: ScrubError,
        view: View,
        range: &Range<u64>,
        right: Option<Bytes>,
    ) {
        let is_repaired = right.filter(|_| self.spec.may_rewrite).is_some_and(|right| {
            self.push(at, vec![(view, range.start, right.clone())]);
            self.read(&[at], view, std::slice::from_ref(range)).0 == [(at, vec![right])]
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
