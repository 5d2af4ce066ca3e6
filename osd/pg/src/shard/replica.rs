//! A shard's side of the protocol: it does what the interval's primary tells it.

use std::time::Duration;

use spirula_osdmap::{Epoch, ObjectId, PgShard, Release};
use spirula_store::StoreError;

use super::{LastBackfill, Section, StoredShard};
use crate::driver::{Attempt, Direction, Slot, SlotRequest};
use crate::env::Env;
use crate::free_space::FreeSpace;
use crate::listing::list_page;
use crate::message::{
    Activation, Call, History, Info, LogCopy, Progress, Read, Returned, Start, ToPrimary, ToReplica, Verdict,
    Write,
};
use crate::shard_reads::{ReadTotals, ShardLease};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Role {
    /// The shard has not sent its [`Info`] to this interval's primary yet.
    Silent,
    /// The shard has sent its [`Info`], and takes no writes. It stays a stray unless the primary activates it, as an
    /// acting shard or a backfill target.
    Reported,
    Member,
    /// The shard could not take a write. It ignores the primary until the next interval.
    Failed,
}

/// The role in which a shard accepts a message. `None` means any but [`Role::Failed`].
fn role_for(message: &ToReplica) -> Option<Role> {
    match message {
        ToReplica::Query | ToReplica::GetLog | ToReplica::Call { call: Call::Read(_), .. } => None,
        ToReplica::Activate(_)
        | ToReplica::ListHoldings { .. }
        | ToReplica::TakeHistory(_)
        | ToReplica::Remove => Some(Role::Reported),
        ToReplica::Start(_)
        | ToReplica::Write(_)
        | ToReplica::Commit(_)
        | ToReplica::Lease { .. }
        | ToReplica::ShardLease(_)
        | ToReplica::Call { call: Call::Push(_), .. }
        | ToReplica::Scan { .. }
        | ToReplica::Advance { .. }
        | ToReplica::Reserve { .. }
        | ToReplica::Release
        | ToReplica::List { .. }
        | ToReplica::Scrubbed(_)
        | ToReplica::Repaired
        | ToReplica::DegradedWrites(_) => Some(Role::Member),
    }
}

pub(crate) struct Replica {
    pub stored: StoredShard,
    interval: Epoch,
    primary: Option<PgShard>,
    role: Role,
    /// No lease that the shard has granted, in any interval, lasts beyond this time.
    granted_until: Duration,
    /// The lease under which it answers clients in this interval.
    lease: ShardLease,
    /// No lease that it has given to another shard as their primary, in this run, lasts beyond this time.
    pub lent_until: Duration,
    pub served: ReadTotals,
    /// The remote slot that the shard holds or waits for, and whether that is for a backfill.
    slot: Option<(Attempt, bool)>,
}

impl Replica {
    /// Leases are not stored, so a shard that existed before this run assumes that it granted one just before it.
    pub fn new(stored: StoredShard, env: &Env) -> Self {
        let granted_until =
            if stored.exists { env.now.monotonic + env.options.lease } else { Duration::ZERO };
        let (lease, lent_until, served) = Default::default();
        Self {
            stored,
            interval: Epoch(0),
            primary: None,
            role: Role::Silent,
            granted_until,
            lease,
            lent_until,
            served,
            slot: None,
        }
    }

    pub fn begin_interval(&mut self, env: &mut Env, interval: Epoch, primary: Option<PgShard>) {
        self.release_slot(env);
        (self.interval, self.primary, self.role) = (interval, primary, Role::Silent);
        self.lease = ShardLease::default();
        // The shard reports without being asked, because the primary cannot know of every stray.
        if self.stored.exists {
            self.describe(env);
        }
    }

    fn report(&self, env: &mut Env, report: ToPrimary) {
        if let Some(primary) = self.primary {
            env.send(self.stored.id(), primary, report.into());
        }
    }

    /// The shard's lease, if that holds.
    pub fn lease(&self, now: Duration) -> Option<ShardLease> {
        (self.role == Role::Member && now < self.lease.until).then_some(self.lease)
    }

    /// Only a data shard has a use for a lease. A parity shard has reads to report if it is the primary.
    fn ask_for_lease(&mut self, env: &mut Env) {
        let is_data = usize::from(self.stored.id().shard.0) < self.stored.disk.layout.k();
        if env.map().requires(Release::V2) && (is_data || self.served != ReadTotals::default()) {
            let served = std::mem::take(&mut self.served);
            self.report(env, ToPrimary::WantLease { asked_at: env.now.monotonic, served });
        }
    }

    pub fn report_suspect(&self, env: &mut Env, object: &ObjectId) {
        self.report(env, ToPrimary::Suspect(object.clone()));
    }

    pub fn report_free_space(&self, env: &mut Env) {
        self.report(env, ToPrimary::FreeSpace(env.known_space.own));
    }

    fn report_when_durable(&self, env: &mut Env, report: ToPrimary) {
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
            has_missing: !stored.missing.is_empty() && env.map().requires(Release::V2),
        };
        self.role = Role::Reported;
        self.report_when_durable(env, ToPrimary::Info(info));
    }

    pub fn handle_from_primary(&mut self, env: &mut Env, message: ToReplica) -> Result<(), StoreError> {
        if self.role == Role::Failed {
            return Ok(());
        }
        if role_for(&message).is_some_and(|needed| needed != self.role) {
            let (shard, role, kind) = (self.stored.id(), self.role, message.kind());
            tracing::warn!(%shard, ?role, kind, "ignoring a message that is not for a shard in this role");
            return Ok(());
        }
        match message {
            ToReplica::Query if self.role == Role::Silent => self.describe(env),
            // The shard has already sent its info in this interval.
            ToReplica::Query => {}
            ToReplica::GetLog => self.report(env, ToPrimary::Log(LogCopy::of(&self.stored.log))),
            ToReplica::Activate(activation) => self.activate(env, *activation)?,
            ToReplica::ListHoldings { salvage, after, limit } => {
                let page = self.stored.holdings(after.as_ref(), limit).inspect_err(|error| {
                    tracing::warn!(shard = %self.stored.id(), %error, "cannot list a shard for a salvage");
                });
                self.report(env, ToPrimary::Holdings { salvage, after, page: page.ok() });
            }
            ToReplica::TakeHistory(history) => {
                env.add("undo", self.stored.take_history(*history, self.interval)?);
                self.describe(env);
            }
            ToReplica::Remove => {
                env.count("stray_removed");
                self.stored.destroy()?;
                if let Some(pool) = env.map().pool(self.stored.id().pg.pool) {
                    self.stored =
                        StoredShard::absent(env.store.clone(), pool, self.stored.id(), env.format());
                }
            }
            ToReplica::Call { id, call: Call::Read(read) } => {
                let returned = self.read(env, read)?;
                self.report(env, ToPrimary::Return { id, returned });
            }
            ToReplica::Start(progress) => {
                self.stored.state.pg_started = self.interval;
                self.advance(env, progress)?;
                self.stored.save()?;
                self.report_when_durable(env, ToPrimary::Started);
            }
            ToReplica::Write(write) => self.write(env, *write)?,
            ToReplica::Commit(progress) => {
                self.advance(env, progress)?;
                self.stored.save()?;
            }
            ToReplica::Lease { asked_at, duration } => {
                let duration = duration.min(env.options.lease);
                self.granted_until = self.granted_until.max(env.now.monotonic + duration);
                if env.known_space.own != FreeSpace::AMPLE {
                    self.report_free_space(env);
                }
                self.report(env, ToPrimary::Leased { until: asked_at.saturating_add(duration) });
                self.ask_for_lease(env);
                // A shard has no timer of its own. Leases come regularly, so they prompt the retries.
                self.stored.retry_lingering()?;
                self.report_stalled(env);
            }
            ToReplica::ShardLease(lease) => self.lease = lease,
            ToReplica::Call { id, call: Call::Push(push) } => {
                let returned = self.stored.handle_push(push)?;
                self.report_when_durable(env, ToPrimary::Return { id, returned });
            }
            ToReplica::Scan { after, limit } => {
                let objects = self.stored.stamps_after(after.as_ref(), limit)?;
                self.report(env, ToPrimary::Scanned { more: objects.len() >= limit, objects });
            }
            ToReplica::Advance { last_backfill, missing } => {
                if last_backfill == LastBackfill::Complete {
                    self.stored.forget_complete_as_of();
                }
                self.stored.state.last_backfill = last_backfill;
                for (object, need) in missing {
                    self.stored.mark_missing(&object, need);
                }
                self.stored.save()?;
                if self.stored.state.last_backfill == LastBackfill::Complete {
                    self.report_when_durable(env, ToPrimary::Backfilled);
                }
            }
            ToReplica::Reserve { attempt, priority, backfill } => {
                if self.slot.is_some_and(|(held, _)| held != attempt) {
                    self.release_slot(env);
                }
                self.slot = Some((attempt, backfill));
                if !self.refuse_if_full(env) {
                    env.reserve(SlotRequest::Want { slot: self.remote_slot(attempt), priority });
                }
            }
            ToReplica::Release => self.release_slot(env),
            ToReplica::List { id, after, limit } => {
                let page = list_page(env, &self.stored, after.as_ref(), limit);
                self.report(env, ToPrimary::Listed { id, page });
            }
            ToReplica::Scrubbed(record) => {
                self.stored.disk.put(Section::Scrub, &[], &*record);
                self.stored.disk.flush()?;
                self.report_when_durable(env, ToPrimary::Noted);
            }
            ToReplica::Repaired => {
                env.repairs.add(&*env.store, self.stored.disk.format, self.stored.id().pg)?;
                self.report_when_durable(env, ToPrimary::Noted);
            }
            ToReplica::DegradedWrites(writes) => {
                env.count("degraded_write_noted");
                self.stored.note_degraded_writes(&writes)?;
                self.report_when_durable(env, ToPrimary::Noted);
            }
        }
        Ok(())
    }

    /// If the disk fails the read, the answer says so, and the primary decodes the bytes from other shards.
    pub fn read(&mut self, env: &mut Env, read: Read) -> Result<Returned, StoreError> {
        if self.role == Role::Reported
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
            History::Replaced { valid, tail, dups } => {
                env.count("backfill_from_scratch");
                self.stored.restart_from(valid, tail, dups)?;
            }
        }
        // `committed_to` can be past the PG's head only if an operator marked the OSDs with those writes as lost.
        if self.stored.state.committed_to > head {
            self.stored.state.committed_to = self.stored.settled();
        }
        env.add("entry_adopted", entries.len() as u64);
        for entry in entries {
            if entry.version.follows(self.stored.log.head()) {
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
        // The store does not record why an entry could not roll forward. After a start, only another try tells a
        // damaged table from a lack of space. The damaged ones are reported with the activation.
        self.stored.retry_lingering()?;
        self.stored.journal.stalled.clear();
        let mut damage = Box::new(self.stored.disk.damage());
        damage.suspects.extend(self.stored.lingering());
        let activated = ToPrimary::Activated {
            missing: self.stored.missing_stamps(),
            damage,
            last_backfill: self.stored.state.last_backfill.clone(),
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

    /// Asks the primary to scrub the objects that these keys of the data column belong to, if they are this shard's.
    pub fn report_suspect_blocks(&self, env: &mut Env, keys: &[Vec<u8>]) {
        let objects = keys.iter().filter_map(|key| self.stored.disk.keys.object_of_block(key));
        for object in std::collections::BTreeSet::from_iter(objects) {
            if matches!(self.role, Role::Member) {
                env.count("suspect_block");
                self.report(env, ToPrimary::Suspect(object));
            }
        }
    }

    fn report_stalled(&mut self, env: &mut Env) {
        std::mem::take(&mut self.stored.disk.paths).into_iter().for_each(|path| env.count(path));
        for object in std::mem::take(&mut self.stored.journal.stalled) {
            env.count("roll_forward_stalled");
            self.report(env, ToPrimary::Suspect(object));
        }
    }

    fn write(
        &mut self,
        env: &mut Env,
        Write { entry, previous, change, progress }: Write,
    ) -> Result<(), StoreError> {
        let (id, head) = (self.stored.id(), self.stored.log.head());
        if previous != head
            || !entry.version.follows(head)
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
        self.report_when_durable(env, ToPrimary::Written { version: entry.version });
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
        self.report(env, ToPrimary::CannotWrite);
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
        self.report(env, ToPrimary::Reservation { attempt, verdict: Verdict::TooFull });
        true
    }

    pub fn handle_slot(&mut self, env: &mut Env, attempt: Attempt, verdict: Verdict) {
        if self.slot.is_some_and(|(held, _)| held == attempt) {
            self.report(env, ToPrimary::Reservation { attempt, verdict });
        }
    }
}
