//! How a new primary finds the PG's true history, before anything is served.
//!
//! Nothing here is triggered by a particular message. After each event, [`Peering::step`] looks at all that
//! is known and goes as far as it can.

mod decide;
mod intervals;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use spirula_ops::PgState;
use spirula_osdmap::{Epoch, OsdId, OsdMap, PgShard};

pub(crate) use decide::{Infos, choose_acting, common_base, may_return};
pub(crate) use intervals::{Interval, MapHistory};

use self::decide::{Candidates, Testimony};
use crate::context::Context;
use crate::driver::Effect;
use crate::log::Log;
use crate::message::{Info, Order};
use crate::version::Version;

#[derive(Clone, Debug, PartialEq)]
enum Stage {
    GetInfo {
        waiting_for: BTreeSet<PgShard>,
    },
    Down {
        blocked_by: BTreeSet<OsdId>,
        epochs: (Epoch, Epoch),
    },
    Incomplete {
        reason: String,
    },
    GetLog {
        authority: PgShard,
    },
    WaitActingChange {
        want: Vec<Option<OsdId>>,
    },
    /// The map must record that we were alive in this interval before we accept a write.
    /// Otherwise a later primary would conclude that the interval is safe to skip.
    WaitUpThru,
    /// An earlier primary may not know that it was replaced, and may still be serving reads.
    WaitLease,
}

/// What peering found out.
pub(crate) struct Plan {
    /// Cut to the new head.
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
    /// Newest first.
    past: Vec<Interval>,
    /// The run of each OSD that was asked, or that answered.
    runs: BTreeMap<PgShard, Epoch>,
    infos: Infos,
    /// When every lease that the shards told of has run out.
    leases_end: Duration,
    began: Duration,
    /// The shard that was asked for its log, and the log once it has come.
    log: Option<(PgShard, Option<Log>)>,
    stage: Stage,
}

impl Peering {
    pub fn new(cx: &Context) -> Self {
        let clean = cx.own.stored.state.clean;
        let past =
            cx.env.maps.intervals(cx.id().pg).skip(1).take_while(|interval| interval.last >= clean).collect();
        let (began, stage) = (cx.env.now.monotonic, Stage::GetInfo { waiting_for: BTreeSet::new() });
        Self { past, runs: BTreeMap::new(), infos: Infos::new(), leases_end: began, began, log: None, stage }
    }

    pub fn hear_info(&mut self, cx: &Context, from: PgShard, info: Info) {
        self.leases_end = self.leases_end.max(cx.env.now.monotonic.saturating_add(info.lease));
        self.past.retain(|interval| interval.last >= info.state.clean);
        self.runs.extend(cx.env.run_of(from.osd).map(|run| (from, run)));
        self.infos.insert(from, info);
    }

    pub fn hear_log(&mut self, from: PgShard, log: Log) {
        if let Some((_, slot)) = self.log.as_mut().filter(|(asked, _)| *asked == from) {
            *slot = Some(log);
        }
    }

    /// Requests to the monitor can be lost, so they are made again when `repeat` is set.
    pub fn step(&mut self, cx: &mut Context, repeat: bool) -> Option<Plan> {
        let stage = match self.decide(cx) {
            Ok(plan) => return Some(plan),
            Err(stage) => stage,
        };
        if stage != self.stage {
            tracing::debug!(pg = %cx.id().pg, ?stage, "peering");
            match stage {
                Stage::Down { .. } => cx.env.count("down"),
                Stage::Incomplete { .. } => cx.env.count("incomplete"),
                Stage::WaitActingChange { .. } => cx.env.count("pg_temp"),
                Stage::WaitUpThru => cx.env.count("wait_up_thru"),
                Stage::WaitLease => cx.env.count("wait_lease"),
                Stage::GetLog { .. } | Stage::GetInfo { .. } => {}
            }
        }
        if repeat || stage != self.stage {
            match &stage {
                Stage::WaitActingChange { want } => cx.ask_for_acting(want),
                Stage::WaitUpThru => cx.env.effects.push(Effect::Alive(cx.interval.first)),
                _ => {}
            }
        }
        self.stage = stage;
        None
    }

    fn decide(&mut self, cx: &mut Context) -> Result<Plan, Stage> {
        self.gather_infos(cx)?;
        let (map, interval, layout) = (cx.env.map().clone(), cx.interval, cx.pool.layout);
        let pg_started = self.infos.values().map(|info| info.state.pg_started).max().unwrap_or_default();
        let doubtful = || self.past.iter().filter(|past| past.last >= pg_started && past.may_have_written());
        let gave_up = match decide::testimony(&map, doubtful(), &self.infos) {
            Testimony::Blocked { by, epochs } => return Err(Stage::Down { blocked_by: by, epochs }),
            testimony => testimony == Testimony::GivenUp,
        };

        let candidates = Candidates::among(layout, &self.infos);
        let authority = candidates.authority(cx.me()).filter(|_| !gave_up || candidates.started > Epoch(0));
        let Some(authority) = authority else {
            let reason = "no shard that holds the log and the omap has the PG's latest history".to_owned();
            return Err(Stage::Incomplete { reason });
        };
        if self.log.as_ref().is_none_or(|(asked, _)| *asked != authority) {
            self.log = Some((authority, (authority == cx.me()).then(|| cx.own.stored.log.clone())));
            if authority != cx.me() {
                cx.env.count("get_log");
                cx.send_later(authority, Order::GetLog);
            }
        }
        let Some((_, Some(log))) = &self.log else { return Err(Stage::GetLog { authority }) };
        let (head, mut log) = (candidates.head(log), log.clone());
        while log.pop_after(head).is_some() {}

        let usable = self
            .infos
            .iter()
            .filter(|(at, info)| info.is_complete() && common_base(&log, **at, info).is_some());
        let want = choose_acting(layout, &interval.members.mapping, &usable.map(|(at, _)| *at).collect());
        let have = want.iter().flatten().count();
        if have < layout.k() {
            return Err(Stage::Incomplete {
                reason: format!("only {have} of the {} shards that it needs are usable", layout.k()),
            });
        }
        if want != interval.members.mapping.acting {
            return Err(Stage::WaitActingChange { want });
        }

        if interval.reaches_min_size() {
            if map.osd(cx.env.osd).is_none_or(|me| me.up_thru < interval.first) {
                return Err(Stage::WaitUpThru);
            }
            // Where no shard could testify, none could tell of its leases either.
            let leases_end =
                self.leases_end.max(if gave_up { self.began + cx.env.options.lease } else { self.began });
            if cx.env.now.monotonic < leases_end && doubtful().any(|past| self.may_still_serve(&map, past)) {
                return Err(Stage::WaitLease);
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

    /// Asks every member that is up, of this interval and of each since the PG was last clean.
    fn gather_infos(&mut self, cx: &mut Context) -> Result<(), Stage> {
        self.runs.retain(|at, run| cx.env.run_of(at.osd) == Some(*run));
        self.infos.retain(|at, _| self.runs.contains_key(at));
        self.log.take_if(|(asked, _)| !self.infos.contains_key(asked));
        let mut waiting_for = BTreeSet::new();
        for at in self.past.iter().chain([cx.interval]).flat_map(Interval::everyone) {
            let Some(run) = cx.env.run_of(at.osd).filter(|_| !self.infos.contains_key(&at)) else { continue };
            waiting_for.insert(at);
            if self.runs.insert(at, run).is_none() {
                cx.send_later(at, Order::Query);
            }
        }
        if waiting_for.is_empty() { Ok(()) } else { Err(Stage::GetInfo { waiting_for }) }
    }

    /// A primary has stopped once it has answered in this interval, restarted, or been found dead.
    fn may_still_serve(&self, map: &OsdMap, past: &Interval) -> bool {
        past.members.mapping.primary.is_some_and(|primary| {
            let answered = self.infos.keys().any(|at| at.osd == primary.osd);
            // Another store that took its id says nothing about the process that had it.
            let same = map.osd(primary.osd).filter(|osd| osd.created_at <= past.first);
            !same.is_some_and(|osd| answered || osd.stopped || osd.up_from > past.first)
        })
    }

    pub fn states(&self) -> &'static [PgState] {
        match self.stage {
            Stage::Down { .. } => &[PgState::Down],
            Stage::Incomplete { .. } => &[PgState::Incomplete],
            Stage::WaitLease => &[PgState::Peering, PgState::Wait],
            _ => &[PgState::Peering],
        }
    }

    pub fn blocked_by(&self) -> Vec<OsdId> {
        match &self.stage {
            Stage::GetInfo { waiting_for } => {
                waiting_for.iter().map(|at| at.osd).collect::<BTreeSet<_>>().into_iter().collect()
            }
            Stage::Down { blocked_by, .. } => blocked_by.iter().copied().collect(),
            Stage::GetLog { authority } => vec![authority.osd],
            _ => Vec::new(),
        }
    }

    pub fn explain(&self, map: &OsdMap) -> String {
        let osds = names(self.blocked_by());
        match &self.stage {
            Stage::GetInfo { .. } => format!("It is waiting to hear from {osds}."),
            Stage::Down { epochs: (first, last), .. } => format!(
                "It may have taken writes in epochs {first} to {last}, and too few of the OSDs that held it then are up. \
                 It is waiting for {osds}. Start them. If their disks are gone for good, `spirula osd lost ID \
                 --yes-i-really-mean-it` gives up the writes that only they had."
            ),
            Stage::Incomplete { reason } => {
                let earlier = self.past.iter().flat_map(Interval::everyone).map(|at| at.osd);
                let down: BTreeSet<OsdId> = earlier.filter(|osd| !map.is_up(*osd)).collect();
                match down.is_empty() {
                    true => format!("It cannot start: {reason}. Start or add the OSDs that it needs."),
                    false => {
                        format!("It cannot start: {reason}. Start {}, which held it before.", names(down))
                    }
                }
            }
            Stage::GetLog { .. } => format!("It is waiting for the log of {osds}."),
            Stage::WaitActingChange { want } => {
                format!(
                    "It is waiting for the monitors to make {} its acting set.",
                    names(want.iter().flatten().copied())
                )
            }
            Stage::WaitUpThru => {
                "It is waiting for the monitors to record that its primary is alive (up_thru).".to_owned()
            }
            Stage::WaitLease => {
                "It is waiting for the read lease of an earlier primary to run out.".to_owned()
            }
        }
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

pub(crate) fn names(osds: impl IntoIterator<Item = OsdId>) -> String {
    osds.into_iter().map(|osd| osd.to_string()).collect::<Vec<_>>().join(", ")
}
