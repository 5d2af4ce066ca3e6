//! Background recovery and backfill: what to do next, under which slots, and how fast.

use std::collections::BTreeSet;
use std::time::Duration;

use spirula_osdmap::ObjectId;

use super::backfill::Backfill;
use super::members::Members;
use super::reservation::{Purpose, Reservation, Urgency};
use super::scheduler::Scheduler;
use crate::Options;
use crate::context::Context;
use crate::env::Env;
use crate::object_info::ObjectSummary;

const MAX_PAUSE: Duration = Duration::from_secs(1);

/// Keeps background work to a share of the time while clients are busy.
#[derive(Default)]
pub(crate) struct Pace {
    batch_began: Option<Duration>,
    resume_at: Duration,
}

impl Pace {
    /// Call it when no batch is running. Timers fire only each tick, so pauses are owed until they add up to one.
    pub fn allows_batch(&mut self, cx: &Context) -> bool {
        let now = cx.env.now.monotonic;
        if let Some(began) = self.batch_began.take() {
            let cycle = now.saturating_sub(began).div_f64(cx.env.options.recovery_share.clamp(0.01, 1.0));
            self.resume_at = (self.resume_at.max(began) + cycle).min(now + MAX_PAUSE);
        }
        !cx.env.clients_are_busy() || self.resume_at <= now + Options::TICK
    }

    pub fn begin_batch(&mut self, cx: &Context) {
        self.batch_began = Some(cx.env.now.monotonic);
    }
}

#[derive(Default)]
pub(crate) struct Recovery {
    pub reservation: Reservation,
    pub backfill: Backfill,
    pub forced_recovery: bool,
    pub forced_backfill: bool,
    /// Set while a scrub wants the slots, to whether an operator asked for it.
    pub scrub: Option<bool>,
    pace: Pace,
    /// How far [`Self::removals`] has looked.
    looked_at: usize,
}

/// Missing objects that are worth trying now, some perhaps twice.
fn due(scheduler: &Scheduler, acting: bool) -> impl Iterator<Item = &ObjectId> {
    let members = scheduler.members.all.values().filter(move |member| member.acting == acting);
    members.flat_map(|member| member.missing.keys()).filter(|object| !scheduler.unfound.is_resting(object))
}

/// Whether a shard that misses objects has no room for them.
pub(crate) fn is_too_full(env: &Env, members: &Members) -> bool {
    members.acting().any(|(at, member)| !member.missing.is_empty() && env.known_space.is_full(at.osd))
}

impl Recovery {
    pub fn needs_backfill(&self, members: &Members) -> bool {
        members.targets().any(|(at, _)| !self.backfill.done.contains(&at))
    }

    /// Unfound objects are tried again without slots, so that a PG which cannot move holds none.
    pub fn purpose(&self, scheduler: &Scheduler) -> Option<Purpose> {
        if due(scheduler, true).any(|object| !scheduler.unfound.contains(object)) {
            Some(Purpose::Recovery)
        } else {
            self.needs_backfill(&scheduler.members).then_some(Purpose::Backfill)
        }
    }

    pub fn step(&mut self, cx: &mut Context, scheduler: &mut Scheduler) {
        let (purpose, members) = (self.purpose(scheduler), &scheduler.members);
        self.forced_recovery &= purpose == Some(Purpose::Recovery);
        self.forced_backfill &= self.needs_backfill(members);
        // A scrub keeps its slots while the copies that it condemned are rebuilt.
        let only_repairs = self.reservation.holds() == Some(Purpose::Scrub)
            && purpose == Some(Purpose::Recovery)
            && due(scheduler, true).all(|object| scheduler.rebuilding.contains(object));
        let wanted = match purpose.filter(|_| !only_repairs) {
            Some(purpose) => purpose.blocking_flag(cx.env.map()).is_none().then_some(purpose),
            None => self.scrub.map(|_| Purpose::Scrub),
        };
        let too_full = wanted == Some(Purpose::Recovery) && is_too_full(cx.env, members);
        let held = match wanted.filter(|_| !too_full) {
            Some(purpose) => self.reserve(cx, members, purpose).then_some(purpose),
            None => {
                self.reservation.release(cx);
                None
            }
        };
        if !scheduler.rebuilding.is_empty() || self.backfill.is_scanning() || !self.pace.allows_batch(cx) {
            return;
        }
        if too_full {
            return self.removals(cx, scheduler).into_iter().for_each(|object| scheduler.rebuild(object));
        }
        let is_retry = |object: &&ObjectId| scheduler.unfound.contains(object);
        // Looking for retries walks every missing object, so it is skipped when there can be none.
        let all = (!scheduler.unfound.is_empty()).then(|| due(scheduler, true).chain(due(scheduler, false)));
        let retries = all.into_iter().flatten().filter(is_retry);
        let fresh = held
            .into_iter()
            .filter(|purpose| *purpose != Purpose::Scrub)
            .flat_map(|purpose| due(scheduler, purpose == Purpose::Recovery));
        let batch: BTreeSet<ObjectId> =
            fresh.chain(retries).take(cx.env.options.recovery_max_active.max(1)).cloned().collect();
        if !batch.is_empty() {
            self.pace.begin_batch(cx);
            batch.into_iter().for_each(|object| scheduler.rebuild(object));
        } else if held == Some(Purpose::Backfill) {
            self.pace.begin_batch(cx);
            self.backfill.step(cx, &mut scheduler.members);
        }
    }

    /// Some of the missing objects that have been deleted. Recovering those may be all that can free a full OSD.
    fn removals(&mut self, cx: &mut Context, scheduler: &Scheduler) -> Vec<ObjectId> {
        let (mut removals, mut window) = (Vec::new(), 0);
        for object in due(scheduler, true).skip(self.looked_at).take(cx.env.options.scan_objects.max(1)) {
            window += 1;
            if cx.own.stored.summary(object).is_ok_and(|summary| summary == ObjectSummary::default()) {
                removals.push(object.clone());
            }
        }
        self.looked_at = if window == 0 { 0 } else { self.looked_at + window - removals.len() };
        removals
    }

    fn reserve(&mut self, cx: &mut Context, members: &Members, purpose: Purpose) -> bool {
        let urgency = Urgency {
            purpose,
            forced: match purpose {
                Purpose::Recovery => self.forced_recovery,
                Purpose::Backfill => self.forced_backfill,
                Purpose::Scrub => self.scrub == Some(true),
            },
            acting: members.acting().count(),
            size: cx.pool.layout.size(),
            min_size: cx.pool.min_size.into(),
            degraded: members.acting().any(|(_, member)| !member.missing.is_empty()),
            pool_priority: cx.pool.recovery_priority,
        };
        let me = cx.me();
        let pushes_to = members.all.iter().filter(|(at, member)| match purpose {
            Purpose::Recovery => member.acting && **at != me && !member.missing.is_empty(),
            Purpose::Backfill => !member.acting,
            Purpose::Scrub => **at != me,
        });
        self.reservation.want(cx, &urgency, pushes_to.map(|(at, _)| *at))
    }
}
