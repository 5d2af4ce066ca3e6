//! A shard's side of the protocol: it does what the interval's primary tells it.

use std::time::Duration;

use spirula_osdmap::{Epoch, ObjectId, PgShard, Release};
use spirula_store::StoreError;

use super::{Fill, Section, StoredShard};
use crate::active::survey;
use crate::driver::{Attempt, Direction, Slot, SlotRequest};
use crate::env::Env;
use crate::message::{
    Activation, Call, History, Info, LogCopy, Order, Progress, Read, Report, Returned, Start, Verdict, Write,
};
use crate::room::Room;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Role {
    /// It has not described itself to this interval's primary yet.
    Silent,
    /// It takes no writes. It stays so if it is neither acting nor a backfill target.
    Stray,
    Member,
    /// A member that could not take a write. It ignores the primary until the next interval.
    Failed,
}

pub(crate) struct Replica {
    pub stored: StoredShard,
    interval: Epoch,
    primary: Option<PgShard>,
    role: Role,
    /// No lease that it granted, in any interval, lasts beyond this.
    granted_until: Duration,
    /// The remote slot that it holds or waits for, and whether that is for a backfill.
    slot: Option<(Attempt, bool)>,
}

impl Replica {
    /// A shard that was stored before this run may have granted a lease just before it.
    pub fn new(stored: StoredShard, env: &Env) -> Self {
        let granted_until =
            if stored.exists { env.now.monotonic + env.options.lease } else { Duration::ZERO };
        Self { stored, interval: Epoch(0), primary: None, role: Role::Silent, granted_until, slot: None }
    }

    pub fn begin_interval(&mut self, env: &mut Env, interval: Epoch, primary: Option<PgShard>) {
        self.release_slot(env);
        (self.interval, self.primary, self.role) = (interval, primary, Role::Silent);
        // Unasked, because the primary cannot know of every stray.
        if self.stored.exists {
            self.describe(env);
        }
    }

    fn report(&self, env: &mut Env, report: Report) {
        if let Some(primary) = self.primary {
            env.send(self.stored.id(), primary, report.into());
        }
    }

    pub fn report_room(&self, env: &mut Env) {
        self.report(env, Report::Room(env.rooms.own));
    }

    fn report_when_durable(&self, env: &mut Env, report: Report) {
        if let Some(primary) = self.primary {
            env.send_when_durable(self.stored.id(), primary, report.into());
        }
    }

    fn describe(&mut self, env: &mut Env) {
        let (stored, settled) = (&self.stored, self.stored.settled());
        let info = Info {
            exists: stored.exists,
            state: stored.state.clone(),
            tail: stored.log.tail.version,
            chain: [settled]
                .into_iter()
                .chain(stored.log.after(settled).map(|entry| entry.version))
                .collect(),
            lease: self.granted_until.saturating_sub(env.now.monotonic),
        };
        self.role = Role::Stray;
        self.report_when_durable(env, Report::Info(info));
    }

    pub fn obey(&mut self, env: &mut Env, order: Order) -> Result<(), StoreError> {
        match (order, self.role) {
            (_, Role::Failed) => {}
            (Order::Query, Role::Silent) => self.describe(env),
            (Order::Query, _) => {}
            (Order::GetLog, _) => self.report(env, Report::Log(LogCopy::of(&self.stored.log))),
            (Order::Activate(activation), Role::Stray) => self.activate(env, *activation)?,
            (Order::ListHoldings { salvage, after, limit }, Role::Stray) => {
                let page = self.stored.holdings(after.as_ref(), limit).inspect_err(|error| {
                    tracing::warn!(shard = %self.stored.id(), %error, "cannot list a shard for a salvage");
                });
                self.report(env, Report::Holdings { salvage, after, page: page.ok() });
            }
            (Order::TakeHistory(history), Role::Stray) => {
                env.add("undo", self.stored.take_history(*history, self.interval)?);
                self.describe(env);
            }
            (Order::Remove, Role::Stray) => {
                env.count("stray_removed");
                self.stored.destroy()?;
                if let Some(pool) = env.map().pool(self.stored.id().pg.pool) {
                    self.stored = StoredShard::absent(env.store.clone(), pool, self.stored.id());
                }
            }
            (Order::Call { id, call: Call::Read(read) }, _) => {
                let returned = self.read(env, read)?;
                self.report(env, Report::Return { id, returned });
            }
            (order, Role::Member) => self.obey_as_member(env, order)?,
            (order, role) => {
                tracing::warn!(shard = %self.stored.id(), ?role, order = order.kind(), "ignoring an order")
            }
        }
        Ok(())
    }

    fn obey_as_member(&mut self, env: &mut Env, order: Order) -> Result<(), StoreError> {
        match order {
            Order::Start(progress) => {
                self.stored.state.pg_started = self.interval;
                self.advance(env, progress)?;
                self.stored.save()?;
                self.report_when_durable(env, Report::Started);
            }
            Order::Write(write) => self.write(env, *write)?,
            Order::Commit(progress) => {
                self.advance(env, progress)?;
                self.stored.save()?;
            }
            Order::Lease { asked_at, duration } => {
                let duration = duration.min(env.options.lease);
                self.granted_until = self.granted_until.max(env.now.monotonic + duration);
                if env.rooms.own != Room::AMPLE {
                    self.report_room(env);
                }
                self.report(env, Report::Leased { until: asked_at.saturating_add(duration) });
                // A shard has no timer of its own, and leases come steadily.
                self.stored.retry_lingering()?;
                self.report_stalled(env);
            }
            Order::Call { id, call: Call::Push(push) } => {
                self.stored.accept(push)?;
                self.report_when_durable(env, Report::Return { id, returned: Returned::Pushed });
            }
            Order::Scan { after, limit } => {
                let objects = self.stored.stamps_after(after.as_ref(), limit)?;
                self.report(env, Report::Scanned { more: objects.len() >= limit, objects });
            }
            Order::Advance { fill, missing } => {
                self.stored.state.fill = fill;
                for (object, need) in missing {
                    self.stored.mark_missing(&object, need);
                }
                self.stored.save()?;
                if self.stored.state.fill == Fill::Complete {
                    self.report_when_durable(env, Report::Backfilled);
                }
            }
            Order::Reserve { attempt, priority, backfill } => {
                if self.slot.is_some_and(|(held, _)| held != attempt) {
                    self.release_slot(env);
                }
                self.slot = Some((attempt, backfill));
                if !self.refuse_if_full(env) {
                    env.reserve(SlotRequest::Want { slot: self.remote_slot(attempt), priority });
                }
            }
            Order::Release => self.release_slot(env),
            Order::Survey { id, after, limit } => {
                let survey = survey(env, &self.stored, after.as_ref(), limit);
                self.report(env, Report::Surveyed { id, survey });
            }
            Order::Scrubbed(record) => {
                self.stored.disk.put(Section::Scrub, &[], &record);
                self.stored.disk.flush()?;
                self.report_when_durable(env, Report::Noted);
            }
            Order::Repaired => {
                env.repairs.add(&*env.store, self.stored.id().pg)?;
                self.report_when_durable(env, Report::Noted);
            }
            Order::DegradedWrites(writes) => {
                env.count("degraded_write_noted");
                self.stored.note_degraded_writes(&writes)?;
                self.report_when_durable(env, Report::Noted);
            }
            order => tracing::warn!(shard = %self.stored.id(), order = order.kind(), "ignoring an order"),
        }
        Ok(())
    }

    /// A read that the disk fails is the primary's to work around.
    pub fn read(&mut self, env: &mut Env, read: Read) -> Result<Returned, StoreError> {
        if self.role == Role::Stray
            && let Some(base) = self.stored.divergence(&read.object, read.stamp)
        {
            env.count("stray_rewound");
            self.stored.undo_after(base)?;
        }
        let object = read.object.clone();
        Ok(self.stored.read(read).unwrap_or_else(|error| {
            env.count("read_error");
            tracing::warn!(shard = %self.stored.id(), %object, %error, "cannot read a shard");
            Returned::Failed
        }))
    }

    fn activate(&mut self, env: &mut Env, activation: Activation) -> Result<(), StoreError> {
        let Activation { history, entries, head, start, committed_to, pg_started } = activation;
        match history {
            History::Shared { base } => {
                let (undone, bare) = self.stored.undo_after(base)?;
                env.add("undo", undone);
                env.add("undo_left_missing", bare);
            }
            History::Replaced { valid, tail, remembered } => {
                env.count("backfill_from_scratch");
                self.stored.restart_from(valid, tail, remembered)?;
            }
        }
        // It can only be past the head if an operator gave up the OSDs that had those writes.
        if self.stored.state.committed_to > head {
            self.stored.state.committed_to = self.stored.settled();
        }
        env.add("entry_adopted", entries.len() as u64);
        for entry in entries {
            if entry.version > self.stored.log.head() {
                self.stored.append(&entry, None)?;
            }
        }
        let state = &mut self.stored.state;
        state.pg_started = state.pg_started.max(pg_started);
        match start {
            Start::Serving { acting } => {
                state.started = self.interval;
                state.served_in = if acting { self.interval } else { state.served_in };
            }
            Start::Peered { started } => state.started = started,
        }
        self.stored.save()?;
        self.advance(env, Progress { committed_to, ..Progress::default() })?;
        self.stored.save()?;
        self.role = Role::Member;
        // After a start, only a try shows which lingering entries are damaged and which just lacked space.
        self.stored.retry_lingering()?;
        self.stored.journal.stalled.clear();
        let mut damage = Box::new(self.stored.disk.damage());
        damage.suspects.extend(self.stored.lingering());
        let activated = Report::Activated {
            missing: self.stored.missing_stamps(),
            damage,
            fill: self.stored.state.fill.clone(),
        };
        self.report_when_durable(env, activated);
        Ok(())
    }

    fn advance(&mut self, env: &mut Env, progress: Progress) -> Result<(), StoreError> {
        if progress.clean > self.stored.state.clean && !self.stored.disk.is_primary_capable() {
            self.stored.forget_degraded_writes();
        }
        self.stored.state.clean = self.stored.state.clean.max(progress.clean);
        self.stored.roll_forward(progress.committed_to)?;
        self.stored.trim(progress.trim_to, &env.options);
        self.report_stalled(env);
        Ok(())
    }

    /// Has the primary examine the objects of these blocks, as far as they are this shard's.
    pub fn report_suspect_blocks(&self, env: &mut Env, keys: &[Vec<u8>]) {
        let objects = keys.iter().filter_map(|key| self.stored.disk.keys.object_of_block(key));
        for object in std::collections::BTreeSet::from_iter(objects) {
            if matches!(self.role, Role::Member) {
                env.count("suspect_block");
                self.report(env, Report::Suspect(object));
            }
        }
    }

    fn report_stalled(&mut self, env: &mut Env) {
        for object in std::mem::take(&mut self.stored.journal.stalled) {
            env.count("roll_forward_stalled");
            self.report(env, Report::Suspect(object));
        }
    }

    fn write(
        &mut self,
        env: &mut Env,
        Write { entry, previous, change, progress }: Write,
    ) -> Result<(), StoreError> {
        let (id, head) = (self.stored.id(), self.stored.log.head());
        if previous != head
            || entry.version <= head
            || !change.as_ref().is_none_or(|change| change.is_within_limits())
        {
            tracing::error!(shard = %id, ?head, ?previous, version = ?entry.version, "refusing a write that does not follow the log");
            return Ok(());
        }
        self.advance(env, progress)?;
        if let Err(error) = self.stored.append(&entry, change) {
            return self.refuse_write(env, &entry.object, &error);
        }
        self.stored.save()?;
        self.report_when_durable(env, Report::Written { version: entry.version });
        Ok(())
    }

    /// Logging the entry without its data would vouch for a write that may then be on fewer than k shards, and
    /// peering would keep it in place of the last good version. So the write must be taken back, and the copy
    /// repaired before it runs again. The primary can do that by itself for its own shard, which goes first.
    /// For another shard the PG has to peer again.
    fn refuse_write(
        &mut self,
        env: &mut Env,
        object: &ObjectId,
        error: &StoreError,
    ) -> Result<(), StoreError> {
        let id = self.stored.id();
        self.stored.disk.suspect(object);
        self.stored.save()?;
        if self.primary == Some(PgShard { osd: env.osd, shard: id.shard }) || !env.map().requires(Release::V2)
        {
            return Err(StoreError::Skipped(format!("{object} in {id}: {error}")));
        }
        tracing::warn!(shard = %id, %object, %error, "cannot read the bytes under a write, so the PG peers again");
        self.role = Role::Failed;
        self.report(env, Report::CannotWrite);
        Ok(())
    }

    fn remote_slot(&self, attempt: Attempt) -> Slot {
        Slot { direction: Direction::Remote, pg: self.stored.id().pg, attempt }
    }

    pub fn release_slot(&mut self, env: &mut Env) {
        if let Some((attempt, _)) = self.slot.take() {
            env.reserve(SlotRequest::Release(self.remote_slot(attempt)));
        }
    }

    pub fn refuse_if_full(&mut self, env: &mut Env) -> bool {
        let Some((attempt, true)) = self.slot.filter(|_| env.backfill_full) else { return false };
        self.release_slot(env);
        self.report(env, Report::Reservation { attempt, verdict: Verdict::TooFull });
        true
    }

    pub fn hear_of_slot(&mut self, env: &mut Env, attempt: Attempt, verdict: Verdict) {
        if self.slot.is_some_and(|(held, _)| held == attempt) {
            self.report(env, Report::Reservation { attempt, verdict });
        }
    }
}
