//! Gives shards what they lack of an object, in steps between which the object may be written.
//!
//! A shard whose stamp the log connects to the present gets a *patch*: only the blocks and keys that the entries
//! name. Any other gets everything. Each step first sends again what was written since the last, and then a bounded
//! part of what remains. So whichever step leaves nothing can end with the record, and is no longer than the others.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use spirula_osdmap::{PgShard, Shard};

use super::rebuild::Outgoing;
use super::regions::{Region, Regions};
use super::{PushLimits, Shards, Unavailable, rebuild};
use crate::code::shard_len;
use crate::log::{ChangedPart, ObjectWrites};
use crate::message::PushEnd;
use crate::object_info::{ObjectInfo, ObjectSummary, Readers, SUBJECTS, Subject};
use crate::overlay::KeySpan;
use crate::shard::BLOCK;
use crate::version::{Generation, Version};

/// A step reads at most this many separate keys, since each may cost a round trip, and this many spans of keys.
const KEYS_IN_A_STEP: usize = 256;
const SPANS_IN_A_STEP: usize = 8;

/// All that some writes changed, each with its version.
pub(crate) type Written = Vec<(Version, Vec<ChangedPart>)>;

/// How far a copy has come. The targets hold the object as of the last step, except in what remains.
pub(crate) struct PartialCopy {
    pub targets: Vec<PgShard>,
    /// The object's version at the last step. It is absent before the first.
    as_of: Option<Version>,
    remaining: Regions,
    /// The version as of which the targets hold what remains. It is absent if they hold nothing there.
    since: Option<Version>,
    /// The generations that the targets have, or that are in what remains.
    known: BTreeSet<(Subject, Generation)>,
    /// How many pushes a step may fill.
    pushes: u64,
    /// Whether the targets may hold something of an older version. Deleting that makes them read, which can fail.
    prunes: bool,
}

/// Why a step failed.
enum Stopped {
    /// A target could not read what it had, and has dropped it.
    Dropped,
    Unavailable,
}

pub(crate) enum Resume {
    /// The copy begins, and these writes may allow a patch.
    Begin(ObjectWrites),
    /// The copy goes on, and this was written since its last step.
    From(Box<PartialCopy>, Written),
}

#[derive(Default)]
pub(crate) struct Pushed {
    /// The shards that now have the object.
    pub to: Vec<PgShard>,
    pub bytes: u64,
    /// Present if there is to be another step.
    pub rest: Option<Box<PartialCopy>>,
    /// The rare paths that it took.
    pub paths: BTreeSet<&'static str>,
}

/// Takes one step towards giving the version in `need` to the shards that lack it, each with the stamp that it has
/// instead. One copy serves the first of them, and those that need the same. The others are left for a later one.
pub(crate) fn copy_step(
    shards: &mut Shards,
    need: ObjectSummary,
    lacking: Vec<(PgShard, Version)>,
    resume: Resume,
    limits: PushLimits,
) -> Result<Pushed, Unavailable> {
    if shards.context.object_info.is_none() && need.version != Version::ZERO {
        shards.context.object_info = Some(shards.record(need.version)?);
    }
    let needs_nothing =
        |(at, has): &(PgShard, Version)| [Version::ZERO, *has].contains(&shards.stamp(at.shard));
    let (settled, stale): (Vec<_>, Vec<_>) = lacking.into_iter().partition(needs_nothing);
    let mut pushed = Pushed::default();
    match resume {
        Resume::Begin(_) if stale.is_empty() => {}
        Resume::Begin(writes) => {
            let copy = PartialCopy::plan(shards, &stale, &writes);
            let (targets, is_patch) = (copy.targets.clone(), copy.since.is_some());
            match copy.step(shards, need, Vec::new(), limits, &mut pushed) {
                // A target refuses a patch if its old copy is in doubt.
                Err(_) if is_patch => {
                    pushed.paths = ["patch_refused"].into();
                    let whole = PartialCopy::new(targets);
                    whole.step(shards, need, Vec::new(), limits, &mut pushed).or(Err(Unavailable))?
                }
                stepped => stepped.or(Err(Unavailable))?,
            }
        }
        Resume::From(mut copy, written) => {
            copy.targets.retain(|target| stale.iter().any(|(at, _)| at == target));
            let targets = Vec::from_iter(stale.into_iter().filter(|(at, _)| copy.targets.contains(at)));
            if !targets.is_empty() {
                match copy.step(shards, need, written, limits, &mut pushed) {
                    // The damage may outlast the dropped copy. No write interrupts a rebuild, so its targets read nothing.
                    Err(Stopped::Dropped) => {
                        pushed.paths.insert("copy_restarted");
                        pushed.bytes += rebuild(shards, need, &targets, limits)?;
                        pushed.to.extend(targets.iter().map(|(at, _)| *at));
                    }
                    stepped => stepped.or(Err(Unavailable))?,
                }
            }
        }
    }
    rebuild(shards, need, &settled, limits)?;
    pushed.to.extend(settled.iter().map(|(at, _)| *at));
    Ok(pushed)
}

/// The pushes of one step.
struct Step<'a, 'y> {
    shards: &'a mut Shards<'y>,
    outgoing: Outgoing,
    generations: BTreeMap<(Subject, Generation), Readers>,
    limits: PushLimits,
}

impl PartialCopy {
    fn new(targets: Vec<PgShard>) -> Self {
        Self {
            targets,
            as_of: None,
            remaining: Regions::default(),
            since: None,
            known: BTreeSet::new(),
            pushes: 1,
            prunes: false,
        }
    }

    fn plan(shards: &Shards, stale: &[(PgShard, Version)], writes: &ObjectWrites) -> Self {
        let missed = stale.iter().map(|(at, has)| {
            let parts = writes.between(shards.layout(), at.shard, *has, shards.stamp(at.shard));
            (*at, parts.is_some().then_some(*has), parts.unwrap_or_default())
        });
        let mut copy = Self::new(Vec::new());
        for (at, since, parts) in missed {
            if copy.targets.is_empty() || since == copy.since {
                copy.since = since;
                copy.targets.push(at);
                parts.iter().for_each(|part| copy.remaining.add(part));
            }
        }
        copy
    }

    fn step(
        mut self,
        shards: &mut Shards,
        need: ObjectSummary,
        written: Written,
        limits: PushLimits,
        pushed: &mut Pushed,
    ) -> Result<(), Stopped> {
        let record = shards.context.object_info.clone().ok_or(Stopped::Unavailable)?;
        // Only primary-capable shards have tables.
        let has_tables = self.targets.iter().any(|at| shards.layout().is_primary_capable(at.shard));
        let subjects = SUBJECTS.into_iter().filter(|subject| subject.is_none() || has_tables);
        let generations = subjects.flat_map(|subject| {
            record.generations(subject).into_iter().map(move |(name, readers)| ((subject, name), readers))
        });
        let (is_first, base) = (self.as_of.is_none(), self.since.filter(|_| self.as_of.is_none()));
        let begin = (is_first && base.is_none()).then_some(need);
        let mut outgoing = Outgoing::new(shards, self.targets.iter().copied(), begin, limits);
        outgoing.pushes.iter_mut().for_each(|(_, push)| push.base = base.unwrap_or_default());
        let mut step = Step { shards, outgoing, generations: generations.collect(), limits };
        self.prunes |= base.is_some() || self.as_of.is_some_and(|as_of| as_of != record.version);

        let mut changed = Regions::default();
        for (version, parts) in &written {
            let begun = parts.iter().filter(|part| part.generation == Generation(*version));
            self.known.extend(begun.map(|part| (part.subject, part.generation)));
            parts.iter().for_each(|part| changed.add(part));
        }
        if self.add_generations(&step, base) && !is_first {
            // A write has copied a whole generation. Ever longer steps are sure to overtake a stream of such writes.
            pushed.paths.insert("copy_step_doubled");
            self.pushes = self.pushes.saturating_mul(2);
        }
        if self.send(&mut step, changed, &record, pushed).is_err() {
            return Err(if step.outgoing.is_dropped { Stopped::Dropped } else { Stopped::Unavailable });
        }
        pushed.bytes += step.outgoing.total_bytes;
        pushed.paths.extend(base.map(|_| "patched"));
        if self.remaining.is_empty() {
            pushed.to = self.targets;
        } else {
            pushed.paths.insert("copy_stepped");
            pushed.rest = Some(Box::new(Self { as_of: Some(record.version), ..self }));
        }
        Ok(())
    }

    /// Sends what has `changed`, a part of what remains, and the record if that was all.
    fn send(
        &mut self,
        step: &mut Step,
        changed: Regions,
        record: &Arc<ObjectInfo>,
        pushed: &mut Pushed,
    ) -> Result<(), Unavailable> {
        // The step goes further by as much as was written, or it might never reach the end of a growing object.
        let mut budget = self.pushes.saturating_mul(step.limits.bytes.max(1) as u64);
        budget = budget.saturating_add(self.catch_up(step, changed, pushed)?);
        while budget > 0
            && let Some(region) = self.remaining.pop_first()
        {
            let (cost, rest) = step.add(region, self.since)?;
            rest.into_iter().for_each(|rest| self.remaining.insert(rest));
            budget = budget.saturating_sub(cost);
        }
        for (_, push) in step.outgoing.pushes.iter_mut().filter(|_| self.remaining.is_empty()) {
            (push.end, push.prunes) = (PushEnd::Record(record.clone()), self.prunes);
        }
        step.outgoing.send(step.shards)
    }

    /// Adds the generations of which the targets have nothing to what remains, and says whether there were any. A copy
    /// with the stamp `base` has those that had begun by then.
    fn add_generations(&mut self, step: &Step, base: Option<Version>) -> bool {
        let mut has_added = false;
        for (&(subject, generation), readers) in &step.generations {
            if self.known.insert((subject, generation)) && Some(generation.0) > base {
                has_added = true;
                let len = shard_len(step.shards.layout(), readers.size, Shard(0));
                self.remaining.insert(match subject {
                    None => Region::of_blocks(generation, 0..len.div_ceil(BLOCK)),
                    Some(_) => Region { subject, generation, span: KeySpan::all() },
                });
            }
        }
        self.known.retain(|generation| step.generations.contains_key(generation));
        has_added
    }

    /// Sends what was written since the last step, and returns about how much that has added to the cost of what
    /// remains. Blocks that remain cost the same whatever they hold, so those are left for later.
    fn catch_up(
        &mut self,
        step: &mut Step,
        mut changed: Regions,
        pushed: &mut Pushed,
    ) -> Result<u64, Unavailable> {
        let mut added = 0;
        while let Some(region) = changed.pop_first() {
            if region.subject.is_none() && self.remaining.covers(&region) {
                continue;
            }
            pushed.paths.insert("copy_caught_up");
            self.since.get_or_insert(Version::ZERO);
            let (before, may_lengthen) = (step.bytes(), self.remaining.covers(&region));
            let (_, rest) = step.add(region, self.as_of)?;
            rest.into_iter().for_each(|rest| changed.insert(rest));
            if may_lengthen {
                added += (step.bytes() - before).max(step.share_of(step.limits.keys));
            }
        }
        Ok(added)
    }
}

impl Step<'_, '_> {
    fn bytes(&self) -> u64 {
        self.outgoing.total_bytes + self.outgoing.bytes as u64
    }

    /// The cost of something of which a push holds this many.
    fn share_of(&self, count: usize) -> u64 {
        self.limits.bytes.max(1).div_ceil(count.max(1)) as u64
    }

    /// Adds the beginning of a region. Returns what that cost, where a full push costs its bytes, and the rest.
    fn add(&mut self, region: Region, since: Option<Version>) -> Result<(u64, Option<Region>), Unavailable> {
        let (subject, generation, before) = (region.subject, region.generation, self.bytes());
        let Some(readers) = self.generations.get(&(subject, generation)) else { return Ok((0, None)) };
        let (least, rest) = match subject {
            None => {
                let blocks = region.blocks();
                let stored = shard_len(self.shards.layout(), readers.size, Shard(0)).div_ceil(BLOCK);
                // Each block may have a history row for every point.
                let most = (self.limits.window() / BLOCK / (readers.points.len() as u64 + 1)).max(1);
                let end =
                    if blocks.start < stored { blocks.end.min(blocks.start + most) } else { blocks.end };
                let range = blocks.start * BLOCK..end * BLOCK;
                self.outgoing.add_blocks(self.shards, generation, readers, range, since)?;
                let read = end.min(stored).saturating_sub(blocks.start) * BLOCK;
                (read, (end < blocks.end).then(|| Region::of_blocks(generation, end..blocks.end)))
            }
            Some(kind) => {
                let span = region.span;
                let next =
                    self.outgoing.add_keys(self.shards, kind, generation, readers, span.clone(), since)?;
                let in_a_step = match next {
                    Some(_) => 1,
                    None if span == KeySpan::single(span.start.clone()) => KEYS_IN_A_STEP,
                    None => SPANS_IN_A_STEP,
                };
                let rest = next.map(|start| Region { subject, generation, span: KeySpan { start, ..span } });
                (self.share_of(in_a_step), rest)
            }
        };
        Ok((least.max(self.bytes() - before), rest))
    }
}
