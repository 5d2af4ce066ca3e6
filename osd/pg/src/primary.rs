//! A primary's life within one interval: peering, activating, and then active.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use spirula_ops::{Errno, Error, PgQuery, PgState, PgStats, Request};
use spirula_osdmap::{ClientId, PgShard, Pool};
use spirula_store::StoreError;

use crate::active::{Active, Members};
use crate::backoff::Backoff;
use crate::context::Context;
use crate::driver::{Attempt, Command};
use crate::env::Env;
use crate::message::{ToPrimary, Verdict};
use crate::peering::{Interval, Peering, names};
use crate::shard::{Damage, StoredShard};

/// Peering usually takes less than this. The requests of a PG that takes longer may be dropped to free memory.
const STUCK_AFTER: Duration = Duration::from_secs(1);

/// Members are storing the log, and with it their own `last_epoch_started`.
struct Activating {
    members: Members,
    waiting_for: BTreeSet<PgShard>,
    damage: Vec<Damage>,
    past: Vec<Interval>,
}

enum Phase {
    Peering(Box<Peering>),
    Activating(Activating),
    Active(Box<Active>),
    /// Only while the PG goes from activating to active, or after the store has failed in that step.
    Stopped,
}

pub(crate) struct Primary {
    phase: Phase,
    /// Requests that wait for the PG to serve, with when each came.
    held: VecDeque<(Request, Duration)>,
    backoff: Backoff<()>,
    began: Duration,
}

impl Primary {
    pub fn start(cx: &mut Context) -> Result<Self, StoreError> {
        let mut primary = Self {
            phase: Phase::Peering(Box::new(Peering::new(cx))),
            held: VecDeque::new(),
            backoff: Backoff::default(),
            began: cx.env.now.monotonic,
        };
        primary.peer(cx, false)?;
        Ok(primary)
    }

    /// Moves peering on, and begins to activate if it has finished.
    fn peer(&mut self, cx: &mut Context, repeat: bool) -> Result<(), StoreError> {
        if let Phase::Peering(peering) = &mut self.phase
            && let Some(plan) = peering.step(cx, repeat)
        {
            tracing::debug!(head = ?plan.log.head(), acting = ?cx.interval.members.mapping.acting, "activating");
            let members = Members::activate(cx, &plan)?;
            self.phase = Phase::Activating(Activating {
                waiting_for: members.shards().collect(),
                members,
                damage: Vec::new(),
                past: plan.past,
            });
        }
        Ok(())
    }

    fn activate(&mut self, cx: &mut Context) -> Result<(), StoreError> {
        let Phase::Activating(Activating { members, past, damage, .. }) =
            std::mem::replace(&mut self.phase, Phase::Stopped)
        else {
            return Ok(());
        };
        let mut active = Active::start(cx, members, past, damage)?;
        while let Some((request, arrived)) = self.held.pop_front_if(|_| active.is_serving()) {
            active.request(cx, request, arrived)?;
        }
        self.backoff.unblock(cx.env, |()| active.is_serving());
        active.run_background(cx)?;
        self.phase = Phase::Active(Box::new(active));
        Ok(())
    }

    pub fn request(&mut self, cx: &mut Context, request: Request) -> Result<(), StoreError> {
        match &mut self.phase {
            _ if self.backoff.refuses(cx.env, &(), request.id) => {}
            Phase::Active(active) if active.is_serving() => {
                return active.request(cx, request, cx.env.now.monotonic);
            }
            Phase::Peering(_) | Phase::Activating(_) | Phase::Active(_) | Phase::Stopped => {
                self.held.push_back((request, cx.env.now.monotonic))
            }
        }
        Ok(())
    }

    /// `None` unless the PG serves, and its lease holds.
    pub fn serving_reads(&self, now: Duration) -> Option<&Active> {
        let Phase::Active(active) = &self.phase else { return None };
        active.holds_lease(now).then_some(active)
    }

    /// Drops the requests that wait for this PG to serve, or for an unfound object.
    pub fn back_off(&mut self, cx: &mut Context) {
        if cx.env.now.monotonic >= self.began + STUCK_AFTER {
            self.held.drain(..).for_each(|(request, _)| self.backoff.block(cx.env, (), request.id));
        }
        if let Phase::Active(active) = &mut self.phase {
            active.back_off(cx);
        }
    }

    /// Drops a client's requests that have not started, since it sends them all again on its next stream.
    pub fn client_left(&mut self, cx: &mut Context, client: ClientId) {
        self.backoff.client_left(client);
        self.held.retain(|(request, _)| {
            if request.id.client == client {
                cx.env.drop_request(request.id);
            }
            request.id.client != client
        });
        if let Phase::Active(active) = &mut self.phase {
            active.client_left(cx, client);
        }
    }

    pub fn handle_from_replica(
        &mut self,
        cx: &mut Context,
        from: PgShard,
        message: ToPrimary,
    ) -> Result<(), StoreError> {
        match (&mut self.phase, message) {
            (Phase::Active(active), message) => return active.handle_from_replica(cx, from, message),
            (Phase::Peering(peering), ToPrimary::Info(info)) => peering.handle_info(cx, from, info),
            (Phase::Peering(peering), ToPrimary::Log(log)) => peering.handle_log(from, log.into_log()),
            (Phase::Peering(peering), ToPrimary::Holdings { salvage, after, page }) => {
                peering.handle_holdings(cx, from, (salvage, after), page)
            }
            (Phase::Activating(activating), ToPrimary::Info(info)) => {
                activating.members.handle_stray_info(cx, from, info)
            }
            (Phase::Activating(activating), ToPrimary::Activated { missing, last_backfill, damage }) => {
                if activating.waiting_for.remove(&from) {
                    activating.members.handle_activated(from, missing, last_backfill);
                    activating.damage.push(*damage);
                }
                if activating.waiting_for.is_empty() {
                    return self.activate(cx);
                }
            }
            // These answer a question of another phase.
            (Phase::Peering(_), ToPrimary::Activated { .. })
            | (Phase::Activating(_), ToPrimary::Log(_) | ToPrimary::Holdings { .. })
            | (Phase::Stopped, _) => {}
            // Only an active PG has a use for these.
            (
                Phase::Peering(_) | Phase::Activating(_),
                ToPrimary::Started
                | ToPrimary::Written { .. }
                | ToPrimary::Leased { .. }
                | ToPrimary::WantLease { .. }
                | ToPrimary::Return { .. }
                | ToPrimary::Scanned { .. }
                | ToPrimary::Backfilled
                | ToPrimary::FreeSpace(_)
                | ToPrimary::Reservation { .. }
                | ToPrimary::Listed { .. }
                | ToPrimary::Suspect(_)
                | ToPrimary::Noted
                | ToPrimary::CannotWrite,
            ) => {}
        }
        self.peer(cx, false)
    }

    pub fn new_map(&mut self, cx: &mut Context) -> Result<(), StoreError> {
        match &mut self.phase {
            Phase::Active(active) => return active.new_map(cx),
            Phase::Activating(activating) => drop(activating.members.drop_gone_strays(cx)),
            Phase::Peering(_) | Phase::Stopped => {}
        }
        self.peer(cx, false)
    }

    pub fn tick(&mut self, cx: &mut Context) -> Result<(), StoreError> {
        match &mut self.phase {
            Phase::Active(active) => active.tick(cx),
            Phase::Peering(_) | Phase::Activating(_) | Phase::Stopped => self.peer(cx, true),
        }
    }

    pub fn handle_local_slot(
        &mut self,
        cx: &mut Context,
        attempt: Attempt,
        verdict: Verdict,
    ) -> Result<(), StoreError> {
        match &mut self.phase {
            Phase::Active(active) => active.handle_local_slot(cx, attempt, verdict),
            Phase::Peering(_) | Phase::Activating(_) | Phase::Stopped => Ok(()),
        }
    }

    /// A command takes effect by the next tick.
    pub fn command(&mut self, cx: &mut Context, command: Command) -> Result<String, Error> {
        match &mut self.phase {
            Phase::Active(active) => active.command(cx, command),
            Phase::Peering(peering) if command == Command::ForceCreate => peering.force_create(cx),
            Phase::Peering(_) | Phase::Activating(_) | Phase::Stopped => Err(Error::new(
                Errno::EAGAIN,
                format!("pg {0} has not peered; `spirula pg {0} query` says why", cx.id().pg),
            )),
        }
    }

    pub fn stop(self, cx: &mut Context) {
        let running = if let Phase::Active(active) = self.phase { active.stop(cx) } else { Vec::new() };
        for id in running.into_iter().chain(self.held.iter().map(|(request, _)| request.id)) {
            cx.env.drop_request(id);
        }
    }

    pub fn stats(&self, env: &Env, own: &StoredShard, pool: &Pool, interval: &Interval) -> PgStats {
        let mapping = &interval.members.mapping;
        let mut stats = PgStats {
            pg: own.id().pg,
            epoch: env.map().epoch,
            interval_start: interval.first,
            mapping: mapping.clone(),
            last_epoch_started: own.state.pg_started,
            log_entries: own.log.len() as u64,
            oldest_request: self
                .held
                .front()
                .map(|(_, arrived)| env.now.monotonic.saturating_sub(*arrived))
                .unwrap_or_default(),
            ..PgStats::default()
        };
        stats.state.extend((mapping.acting != mapping.up).then_some(PgState::Remapped));
        match &self.phase {
            Phase::Peering(peering) => {
                stats.state.extend(peering.states());
                stats.blocked_by = peering.blocked_by();
            }
            Phase::Activating(activating) => {
                stats.state.insert(PgState::Activating);
                stats.blocked_by = activating.waiting_for.iter().map(|at| at.osd).collect();
            }
            Phase::Active(active) => active.fill_stats(env, own, pool, interval, &mut stats),
            Phase::Stopped => {}
        }
        stats
    }

    pub fn query(&self, env: &Env, pool: &Pool, stats: PgStats) -> PgQuery {
        let mut query = PgQuery { stats, ..PgQuery::default() };
        match &self.phase {
            Phase::Peering(peering) => {
                (query.explanation, query.peers) =
                    (peering.explain(env.map(), pool, query.stats.pg), peering.peers())
            }
            Phase::Active(active) => active.fill_query(env, pool, &mut query),
            Phase::Activating(_) | Phase::Stopped => {
                query.explanation = format!(
                    "It is waiting for {} to store the log.",
                    names(query.stats.blocked_by.iter().copied())
                )
            }
        }
        query
    }
}
