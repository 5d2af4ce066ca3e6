//! Compares the shards' copies of one object, in bounded pieces. No write to the object runs meanwhile.
//!
//! Wrong data is rewritten in place, block by block, so a copy's good blocks are never given up. A copy with a
//! wrong record or table is only condemned here: it is then rebuilt as a missing one is.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;
use spirula_ops::Flaw;
use spirula_osdmap::{OsdId, PgShard, Shard};

use super::vote::{self, Doubt, Record};
use super::{PushLimits, Shards, read_through};
use crate::code::{self, shard_len};
use crate::message::{Call, Part, Push, PushEnd, Read, Returned};
use crate::object_info::{ObjectInfo, ObjectSummary, Table, TableKind};
use crate::overlay::next_start;
use crate::shard::BLOCK;
use crate::version::{Generation, Version};

pub(crate) struct Brief {
    pub members: Vec<PgShard>,
    /// The members that should have the object.
    pub holders: Vec<PgShard>,
    /// The object's version, if the log tells it.
    pub logged: Option<Version>,
    pub deep: bool,
    pub may_rewrite: bool,
    pub may_condemn: bool,
    pub distrust: Option<OsdId>,
    pub limits: PushLimits,
}

#[derive(Default)]
pub(crate) struct Examined {
    pub summary: ObjectSummary,
    /// Every holder, with what was found wrong with it.
    pub flaws: BTreeMap<PgShard, BTreeSet<Flaw>>,
    pub disputes: BTreeSet<Flaw>,
    /// The flawed copies that are still wrong.
    pub unmended: BTreeSet<PgShard>,
    /// Whether those can be thrown away: the others agree, and all of the object was read from them.
    pub are_condemned: bool,
}

struct Examiner<'a, 'y> {
    shards: &'a mut Shards<'y>,
    brief: &'a Brief,
    found: Examined,
    suspects: Vec<PgShard>,
}

pub(crate) fn examine(shards: &mut Shards, brief: &Brief) -> Examined {
    let flaws = brief.holders.iter().map(|at| (*at, BTreeSet::new())).collect();
    let mut examiner =
        Examiner { shards, brief, found: Examined { flaws, ..Examined::default() }, suspects: Vec::new() };
    let Some(record) = examiner.records() else { return examiner.found };
    examiner.shards.scene.object_info.clone_from(&record);
    if let Some(object_info) = record {
        examiner.found.summary = object_info.summary();
        examiner.contents(&object_info);
    }
    // Whatever a write failed on and this did not find would fail it again.
    for at in std::mem::take(&mut examiner.suspects) {
        if examiner.found.flaws[&at].is_empty() {
            examiner.fail(at, Flaw::ReadError);
        }
    }
    examiner.condemn();
    examiner.found
}

/// What is wrong with a shard's record.
fn compare(shards: &Shards, at: PgShard, held: &Record, right: &Record) -> Option<Flaw> {
    let stamp = |object_info: &ObjectInfo| object_info.stamp(shards.layout(), at.shard);
    let sizes = |object_info: &ObjectInfo| Vec::from_iter(object_info.bodies().map(|body| body.size));
    match (held.as_deref(), right.as_deref().filter(|right| stamp(right) != Version::ZERO)) {
        (None, None) => None,
        (None, Some(_)) => Some(Flaw::Missing),
        (Some(_), None) => Some(Flaw::Unexpected),
        (Some(held), Some(right)) if stamp(held) != stamp(right) => Some(Flaw::Stale),
        // A data shard's record is as old as the last write that touched it.
        (Some(held), Some(right)) if held.version != right.version || held == right => None,
        (Some(held), Some(right)) if held.clones != right.clones => Some(Flaw::SnapsetInconsistency),
        (Some(held), Some(right)) if sizes(held) != sizes(right) => Some(Flaw::SizeMismatch),
        (Some(_), Some(_)) => Some(Flaw::ObjectInfoInconsistency),
    }
}

impl Examiner<'_, '_> {
    fn note(&mut self, at: PgShard, flaw: Flaw) {
        self.found.flaws.entry(at).or_default().insert(flaw);
    }

    fn fail(&mut self, at: PgShard, flaw: Flaw) {
        self.note(at, flaw);
        self.found.unmended.insert(at);
    }

    /// Returns the answers that `accept` takes, and the shards that gave no such answer.
    fn ask<T>(
        &self,
        whom: &[PgShard],
        part: &Part,
        accept: impl Fn(Returned) -> Option<T>,
    ) -> (Vec<(PgShard, T)>, Vec<PgShard>) {
        let read = |at: &PgShard| {
            let (object, stamp) = (self.shards.scene.object.clone(), self.shards.stamp(at.shard));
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
        let object = self.shards.scene.object.clone();
        let push = Push { object, begin: None, data, tables: Vec::new(), end: PushEnd::More };
        self.shards.call(vec![(at, Call::Push(push))]);
    }

    /// The true record, if that can be told.
    fn records(&mut self) -> Option<Record> {
        let (copies, failed) = self.ask(&self.brief.holders, &Part::Probe, |returned| match returned {
            Returned::Probed { record, is_suspect } => Some((record, is_suspect)),
            _ => None,
        });
        failed.into_iter().for_each(|at| self.fail(at, Flaw::ReadError));
        self.suspects.extend(copies.iter().filter(|(_, (_, is_suspect))| *is_suspect).map(|(at, _)| *at));
        let copies = Vec::from_iter(copies.into_iter().map(|(at, (record, _))| (at, record)));
        let Brief { logged, distrust, .. } = *self.brief;
        let Some(right) = vote::true_record(self.shards.layout(), &copies, logged, distrust) else {
            self.found.disputes.insert(Flaw::ObjectInfoInconsistency);
            return None;
        };
        for (at, held) in copies {
            if let Some(flaw) = compare(self.shards, at, &held, &right) {
                self.fail(at, flaw);
            }
        }
        Some(right)
    }

    fn contents(&mut self, object_info: &ObjectInfo) {
        let layout = self.shards.layout();
        let has_copy = |at: &PgShard| {
            !self.found.unmended.contains(at) && object_info.stamp(layout, at.shard) != Version::ZERO
        };
        let copies = Vec::from_iter(self.brief.holders.iter().copied().filter(has_copy));
        let (omaps, attributes): (Vec<Table>, Vec<_>) =
            object_info.tables().into_iter().partition(|table| table.kind != TableKind::Xattrs);
        attributes.into_iter().for_each(|table| self.table(&copies, table, Flaw::AttrValueMismatch));
        // Nothing is rebuilt from shards that have not been checked in full.
        if !self.brief.deep && self.found.unmended.is_empty() {
            return;
        }
        omaps.into_iter().for_each(|table| self.table(&copies, table, Flaw::OmapDigestMismatch));
        let piece = self.brief.limits.window();
        for (generation, size) in object_info.data_generations() {
            let len = shard_len(layout, size, Shard(0));
            for offset in (0..len).step_by(piece as usize) {
                self.data(&copies, generation, offset..len.min(offset + piece));
            }
        }
    }

    fn table(&mut self, copies: &[PgShard], table: Table, flaw: Flaw) {
        let (layout, mut voters) = (self.shards.layout(), copies.to_vec());
        voters.retain(|at| layout.is_primary_capable(at.shard));
        let mut query = self.brief.limits.first_page();
        loop {
            let part = Part::Page { table, query: query.clone() };
            let (pages, failed) = self.ask(&voters, &part, |returned| match returned {
                Returned::Page(page) => Some(page),
                _ => None,
            });
            failed.into_iter().for_each(|at| self.fail(at, Flaw::ReadError));
            let Some(right) = vote::majority(&pages, self.brief.distrust) else {
                self.found.disputes.extend((!pages.is_empty()).then_some(flaw));
                return;
            };
            voters.clear();
            for (at, page) in pages {
                if page == right { voters.push(at) } else { self.fail(at, flaw) }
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
        self.ask(whom, &part, |returned| match returned {
            Returned::Data(mut parts) => parts.pop().filter(|it| it.len() as u64 == range.end - range.start),
            _ => None,
        })
    }

    fn data(&mut self, copies: &[PgShard], generation: Generation, range: Range<u64>) {
        let (read, failed) = self.read(copies, generation, &range);
        // Block by block, damage to different blocks of any number of shards can be mended.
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
        let codec = self.shards.scene.codec.clone();
        let empty = code::shards(codec.layout).filter(|shard| self.shards.stamp(*shard) == Version::ZERO);
        let zeros = || Bytes::from(vec![0; (range.end - range.start) as usize]);
        let empty = Vec::from_iter(empty.map(|shard| (shard, zeros())));
        let basis = vote::true_bytes(&codec, read, &empty, self.brief.distrust);
        for at in unreadable {
            let right = match &basis {
                Ok(basis) => basis.derive(&codec, at.shard),
                Err(Doubt::TooFew) => self.borrow(*at, generation, range),
                Err(Doubt::Disputed) => None,
            };
            self.rewrite(*at, Flaw::ReadError, generation, range, right);
        }
        match basis {
            Ok(basis) => {
                for at in &basis.outvoted {
                    let right = basis.derive(&codec, at.shard);
                    self.rewrite(*at, Flaw::DataDigestMismatch, generation, range, right);
                }
            }
            Err(Doubt::Disputed) => drop(self.found.disputes.insert(Flaw::DataDigestMismatch)),
            Err(Doubt::TooFew) => {}
        }
    }

    /// Strays may have what too few members can read.
    fn borrow(&mut self, target: PgShard, generation: Generation, range: &Range<u64>) -> Option<Bytes> {
        let sources = self.shards.scene.sources.clone();
        self.shards.give_up_on(target);
        let bytes = self.shards.data(generation, &[(target.shard, range.clone())]);
        self.shards.scene.sources = sources;
        bytes.ok()?.pop()
    }

    fn rewrite(
        &mut self,
        at: PgShard,
        flaw: Flaw,
        generation: Generation,
        range: &Range<u64>,
        right: Option<Bytes>,
    ) {
        let is_mended = right.filter(|_| self.brief.may_rewrite).is_some_and(|right| {
            self.push(at, vec![(generation, range.start, right.clone())]);
            self.read(&[at], generation, range).0 == [(at, right)]
        });
        if is_mended { self.note(at, flaw) } else { self.fail(at, flaw) }
    }

    fn condemn(&mut self) {
        let Examined { unmended, disputes, .. } = &self.found;
        if !self.brief.may_condemn || unmended.is_empty() || !disputes.is_empty() {
            return;
        }
        unmended.iter().for_each(|at| self.shards.give_up_on(*at));
        if read_through(self.shards, self.brief.limits).is_ok() {
            // A shard that drops its copy keeps the entries, and peering would take them as proof of their
            // data. So every write must first be durable everywhere, which an empty push waits for.
            self.brief.members.iter().for_each(|at| self.push(*at, Vec::new()));
            self.found.are_condemned = true;
        }
    }
}
