//! How a new primary finds the PG's true history, before anything is served.
//!
//! Nothing here is triggered by a particular message. After each event, [`Peering::step`] looks at all that is known,
//! and [`Peering::decide`] goes as far as it can through these steps. The rules themselves are in `decide.rs`.
//!
//! 1. Ask every shard that may hold the PG for its [`Info`].
//! 2. Check that enough shards have answered for every interval that may have taken writes ([`decide::prior_set`]).
//! 3. Choose the shard whose log wins ([`Candidates::authority`]), and cut that log to the last entry that no
//!    candidate lacks ([`Candidates::head`]). If no log will do, salvage the PG.
//! 4. Choose the acting set ([`choose_acting`]), and ask the monitor for it if it is not the present one.
//! 5. Wait for `up_thru`, and for the leases of earlier primaries and of their shards.
//!
//! The result is a [`Plan`], with which `primary.rs` activates the members.

mod decide;
mod incomplete;
mod intervals;
mod salvage;
mod stage;
mod versions;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use spirula_ops::{Errno, Error, PgState};
use spirula_osdmap::{Epoch, ObjectId, OsdId, OsdMap, PgId, PgShard, Pool, Release};

pub(crate) use decide::{Infos, choose_acting, choose_acting_without, common_base, osds_that_may_return};
pub(crate) use intervals::{Interval, MapHistory};

use self::decide::{Candidates, PriorSet};
use self::incomplete::Incomplete;
use self::salvage::{Participants, Salvage};
use self::stage::Stage;
use crate::context::Context;
use crate::driver::Effect;
use crate::holding::Holdings;
use crate::log::Log;
use crate::message::{Info, ToReplica};
use crate::version::Version;

/// What peering found out.
pub(crate) struct Plan {
    /// The authoritative log, cut to the new head.
    pub log: Log,
    pub committed_to: Version,
    /// The interval that the log descends from.
    pub started: Epoch,
    pub pg_started: Epoch,
    pub infos: Infos,
    /// The earlier intervals whose members may still hold objects.
    pub past: Vec<Interval>,
}

pub(crate) struct Peering {
    /// The intervals since the PG was last clean, newest first.
    past: Vec<Interval>,
    /// For each shard that was asked or has answered, the epoch in which its OSD booted. After a restart it is
    /// asked again.
    runs: BTreeMap<PgShard, Epoch>,
    infos: Infos,
    /// When every lease that the shards told of has run out.
    leases_end: Duration,
    began: Duration,
    /// The shards that were asked for their logs, and each log once it has come.
    logs: BTreeMap<PgShard, Option<Log>>,
    salvage: Option<Salvage>,
    /// Where the last salvage of this interval began its history.
    last_salvage: Version,
    /// Whether an operator has given up what a salvage would lose.
    is_forced: bool,
    stage: Stage,
}

impl Peering {
    pub fn new(cx: &Context) -> Self {
        let clean = cx.own.stored.state.clean;
        let past =
            cx.env.maps.intervals(cx.id().pg).skip(1).take_while(|interval| interval.last >= clean).collect();
        let (began, stage) = (cx.env.now.monotonic, Stage::GetInfo { waiting_for: BTreeSet::new() });
        Self {
            past,
            runs: BTreeMap::new(),
            infos: Infos::new(),
            leases_end: began,
            began,
            logs: BTreeMap::new(),
            salvage: None,
            last_salvage: Version::ZERO,
            is_forced: false,
            stage,
        }
    }

    pub fn handle_info(&mut self, cx: &Context, from: PgShard, info: Info) {
        self.leases_end = self.leases_end.max(cx.env.now.monotonic.saturating_add(info.lease));
        self.past.retain(|interval| interval.last >= info.state.clean);
        self.runs.extend(cx.env.run_of(from.osd).map(|run| (from, run)));
        self.infos.insert(from, info);
    }

    pub fn handle_log(&mut self, from: PgShard, log: Log) {
        if let Some(slot) = self.logs.get_mut(&from) {
            *slot = Some(log);
        }
    }

    pub fn handle_holdings(
        &mut self,
        cx: &mut Context,
        from: PgShard,
        asked: (Version, Option<ObjectId>),
        page: Option<Holdings>,
    ) {
        if let Some(salvage) = &mut self.salvage {
            salvage.take_page(cx, from, asked, page);
        }
    }

    /// Allows a salvage that loses objects, for this interval only. If the interval ends before the salvage, the PG is
    /// incomplete again, and nothing more has been lost.
    pub fn force_create(&mut self, cx: &Context) -> Result<String, Error> {
        let pg = cx.id().pg;
        if self.stage == Stage::Incomplete(Incomplete::Lost) {
            self.is_forced = true;
            return Ok(format!("pg {pg} is starting again, with only the objects that can still be read"));
        }
        let errno = if self.stage.is_stuck() { Errno::EBUSY } else { Errno::EAGAIN };
        Err(Error::new(
            errno,
            format!("pg {pg} is left as it is. {}", self.explain(cx.env.map(), cx.pool, pg)),
        ))
    }

    /// Requests to the monitor can be lost, so they are made again when `repeat` is set.
    pub fn step(&mut self, cx: &mut Context, repeat: bool) -> Option<Plan> {
        let stage = match self.decide(cx) {
            Ok(plan) => return Some(plan),
            Err(stage) => stage,
        };
        if stage != self.stage {
            if stage.is_stuck() {
                tracing::info!(pg = %cx.id().pg, interval = %cx.interval.first, ?stage, "peering cannot finish");
            } else {
                tracing::debug!(?stage, "peering");
            }
            if let Some(counter) = stage.counter() {
                cx.env.count(counter);
            }
        }
        if repeat || stage != self.stage {
            match &stage {
                Stage::WaitActingChange { want } => cx.ask_for_acting(want),
                Stage::WaitUpThru => cx.env.effects.push(Effect::Alive(cx.interval.first)),
                Stage::Salvage => self.salvage.iter().for_each(|salvage| salvage.ask_again(cx)),
                Stage::GetInfo { .. }
                | Stage::Down { .. }
                | Stage::Incomplete(_)
                | Stage::GetLog { .. }
                | Stage::WaitLease
                | Stage::WaitShardLease => {}
            }
        }
        self.stage = stage;
        None
    }

    /// Returns the plan, or the first thing that it has to wait for.
    fn decide(&mut self, cx: &mut Context) -> Result<Plan, Stage> {
        let gathered = self.gather_infos(cx);
        if self.salvage.take_if(|salvage| !salvage.goes_on(&self.infos)).is_some() {
            self.logs.clear();
        }
        gathered?;
        if self.salvage.is_some() {
            return Err(Stage::Salvage);
        }
        let (map, interval, layout) = (cx.env.map().clone(), cx.interval, cx.pool.layout);
        let pg_started = self.infos.values().map(|info| info.state.pg_started).max().unwrap_or_default();
        let prior_intervals =
            || self.past.iter().filter(|past| past.last >= pg_started && past.may_have_written());
        let prior_set = decide::prior_set(&map, prior_intervals(), &self.infos);
        if let PriorSet::Blocked { by, epochs } = prior_set {
            return Err(Stage::Down { blocked_by: by, epochs });
        }
        let gave_up = prior_set != PriorSet::Sufficient;

        let candidates = Candidates::among(&map, layout, &self.infos);
        let is_unknown = prior_set == PriorSet::GivenUp && candidates.started == Epoch(0);
        // With fewer than k shards to compare, an entry that all of them have may still be impossible to decode.
        // Committing it would destroy the version before it, so a salvage judges each object by itself.
        let has_uncommitted = self.infos.values().any(|info| info.head() > info.settled());
        let is_risky = gave_up && layout.k() > 1 && has_uncommitted && map.requires(Release::V2);
        let Some(authority) = candidates.authority(cx.me()).filter(|_| !is_unknown && !is_risky) else {
            return Err(self.start_salvage(cx));
        };
        let mut log = log_of(&mut self.logs, cx, authority)?;
        let head = candidates.head(&log);
        while log.pop_after(head).is_some() {}

        let usable = self
            .infos
            .iter()
            .filter(|(at, info)| info.is_complete() && common_base(&log, **at, info).is_some());
        // A shard that is outside the acting set stays there until it has recovered, so that no write waits for it.
        let recovering =
            usable.clone().filter(|(at, info)| info.has_missing && interval.acting().all(|it| it != **at));
        let (usable, recovering) =
            (usable.map(|(at, _)| *at).collect(), recovering.map(|(at, _)| *at).collect());
        let want = choose_acting_without(&map, interval, &usable, recovering);
        if want.iter().flatten().count() < layout.k() {
            return Err(self.start_salvage(cx));
        }
        if want != interval.members.mapping.acting {
            return Err(Stage::WaitActingChange { want });
        }

        if interval.reaches_min_size() {
            if map.osd(cx.env.osd).is_none_or(|me| me.up_thru < interval.first) {
                return Err(Stage::WaitUpThru);
            }
            // The shards that were given up cannot say what leases they granted, so a whole lease is waited out.
            let leases_end =
                self.leases_end.max(if gave_up { self.began + cx.env.options.lease } else { self.began });
            if cx.env.now.monotonic < leases_end
                && prior_intervals().any(|past| {
                    past.members
                        .mapping
                        .primary
                        .is_some_and(|primary| self.may_still_serve(&map, past, primary.osd))
                })
            {
                return Err(Stage::WaitLease);
            }
            if prior_intervals().any(|past| self.shard_may_still_serve(cx, past, leases_end)) {
                return Err(Stage::WaitShardLease);
            }
        }
        cx.env.add("history_given_up", gave_up.into());
        let (committed_to, started) = (candidates.committed_to, candidates.started);
        Ok(Plan {
            log,
            committed_to,
            started,
            pg_started,
            infos: std::mem::take(&mut self.infos),
            past: std::mem::take(&mut self.past),
        })
    }

    /// Returns the stage that the PG is then in, which says why if no salvage can begin yet.
    fn start_salvage(&mut self, cx: &mut Context) -> Stage {
        let (map, layout) = (cx.env.map().clone(), cx.pool.layout);
        let is_forced = match Incomplete::of(&map, cx.interval, &self.past, &self.infos) {
            None => false,
            Some(Incomplete::Lost) if self.is_forced => true,
            Some(incomplete) => return Stage::Incomplete(incomplete),
        };
        // Empty members are backfilled later, unless they are needed to make up k shards.
        let mut infos = self.infos.clone();
        infos.retain(|at, info| info.exists || is_forced && cx.interval.everyone().any(|it| it == *at));
        let capable = infos.iter().filter(|(at, info)| info.exists && layout.is_primary_capable(at.shard));
        let log = match capable.max_by_key(|(_, info)| (info.state.started, info.head())) {
            Some((at, info)) => match log_of(&mut self.logs, cx, *at) {
                Ok(log) => (log, info.state.committed_to),
                Err(stage) => return stage,
            },
            None => Default::default(),
        };
        let restored = infos.iter().filter(|(at, info)| decide::is_restored(&map, **at, info, Epoch(0)));
        let restored = restored.map(|(at, _)| *at).collect();
        let last_written =
            self.past.iter().find(|past| past.may_have_written()).map_or(Epoch(0), |past| past.last);
        let known = infos.values().flat_map(|info| [info.head(), info.state.committed_to]);
        let last = known.chain([self.last_salvage]).max_by_key(|version| version.counter);
        self.last_salvage = last.unwrap_or_default().next(cx.interval.first);
        self.salvage = Some(Salvage::start(
            cx,
            self.last_salvage,
            is_forced,
            Participants { infos, restored, log, last_written },
        ));
        Stage::Salvage
    }

    /// Asks every member that is up, of this interval and of each since the PG was last clean.
    fn gather_infos(&mut self, cx: &mut Context) -> Result<(), Stage> {
        self.runs.retain(|at, run| cx.env.run_of(at.osd) == Some(*run));
        self.infos.retain(|at, _| self.runs.contains_key(at));
        self.logs.retain(|asked, _| self.infos.contains_key(asked));
        let mut waiting_for = BTreeSet::new();
        for at in self.past.iter().chain([cx.interval]).flat_map(Interval::everyone) {
            let Some(run) = cx.env.run_of(at.osd).filter(|_| !self.infos.contains_key(&at)) else { continue };
            waiting_for.insert(at);
            if self.runs.insert(at, run).is_none() {
                cx.send_later(at, ToReplica::Query);
            }
        }
        if waiting_for.is_empty() { Ok(()) } else { Err(Stage::GetInfo { waiting_for }) }
    }

    /// Whether a member of an earlier interval may still be serving reads. It has stopped once it has answered in this
    /// interval, restarted, or been found dead.
    fn may_still_serve(&self, map: &OsdMap, past: &Interval, member: OsdId) -> bool {
        let answered = self.infos.keys().any(|at| at.osd == member);
        // If a new OSD has taken the id, the map says nothing about the process that had it before.
        let same = map.osd(member).filter(|osd| osd.created_at <= past.first);
        !same.is_some_and(|osd| answered || osd.stopped || osd.up_from > past.first)
    }

    /// Whether a data shard of an earlier interval may still hold a lease from its primary, whose own ends by
    /// `leases_end`.
    fn shard_may_still_serve(&self, cx: &Context, past: &Interval, leases_end: Duration) -> bool {
        let (map, primary) = (cx.env.map(), past.members.mapping.primary);
        // A primary that gave the leases itself knows when they end. It gave none once a shard had gone silent, so
        // they have usually ended by the time that shard is marked down.
        let gave_them =
            primary == Some(cx.me()) && cx.env.run_of(cx.env.osd).is_some_and(|run| run <= past.first);
        let end = if gave_them { cx.own.lent_until } else { leases_end };
        let is_holder =
            |at: &PgShard| usize::from(at.shard.0) < past.members.layout.k() && Some(*at) != primary;
        map.requires(Release::V2)
            && cx.env.now.monotonic < end
            && past.acting().filter(is_holder).any(|at| self.may_still_serve(map, past, at.osd))
    }

    pub fn states(&self) -> &'static [PgState] {
        self.stage.states()
    }

    pub fn blocked_by(&self) -> Vec<OsdId> {
        self.stage.blocked_by(self.salvage.as_ref())
    }

    pub fn explain(&self, map: &OsdMap, pool: &Pool, pg: PgId) -> String {
        self.stage.explain(map, pool, pg, &self.past, self.salvage.as_ref())
    }

    pub fn peers(&self) -> Vec<(PgShard, String)> {
        let describe = |info: &Info| match info {
            info if !info.exists => "holds nothing".to_owned(),
            info if !info.is_complete() => "is partly backfilled".to_owned(),
            info => format!(
                "has the log up to {:?}, and last started in epoch {}",
                info.head(),
                info.state.started
            ),
        };
        self.infos.iter().map(|(at, info)| (*at, describe(info))).collect()
    }
}

/// A shard's log, or the stage of waiting for it. The shard is asked only once.
fn log_of(
    logs: &mut BTreeMap<PgShard, Option<Log>>,
    cx: &mut Context,
    authority: PgShard,
) -> Result<Log, Stage> {
    let log = logs.entry(authority).or_insert_with(|| {
        if authority == cx.me() {
            return Some(cx.own.stored.log.clone());
        }
        cx.env.count("get_log");
        cx.send_later(authority, ToReplica::GetLog);
        None
    });
    log.clone().ok_or(Stage::GetLog { authority })
}

pub(crate) fn names(osds: impl IntoIterator<Item = OsdId>) -> String {
    osds.into_iter().map(|osd| osd.to_string()).collect::<Vec<_>>().join(", ")
}
