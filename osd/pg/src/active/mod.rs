//! A primary whose members agree on the log: it serves clients, and brings every shard up to date.

mod answers;
mod backfill;
mod degraded_writes;
mod errands;
mod examiner;
mod jobs;
mod lease;
mod listing;
mod members;
mod pipeline;
mod queues;
mod recovery;
mod relay;
mod reservation;
mod scheduler;
mod scrubber;
mod service;
mod status;
mod trimmer;
mod unfound;
mod watches;

use std::collections::BTreeSet;
use std::time::Duration;

use spirula_ops::{Errno, Error, Request, RequestId};
use spirula_osdmap::{ClientId, Epoch, OsdId, OsdMap, PgShard};
use spirula_store::StoreError;

pub(crate) use listing::survey;
pub(crate) use members::Members;

use self::queues::Work;
use self::recovery::Recovery;
use self::reservation::Purpose;
use self::scheduler::Scheduler;
use self::scrubber::Scrubber;
use self::service::Service;
use self::trimmer::Trimmer;
use crate::context::Context;
use crate::driver::{Attempt, Command};
use crate::message::{SurveyId, ToPrimary, ToReplica, Verdict};
use crate::peering::{Interval, choose_acting, may_return, names};
use crate::shard::{Damage, LastBackfill};

pub(crate) struct Active {
    scheduler: Scheduler,
    recovery: Recovery,
    trimmer: Trimmer,
    scrubber: Scrubber,
    past: Vec<Interval>,
    /// The acting set that was asked of the monitor.
    wanted: Option<Vec<Option<OsdId>>>,
    /// A member that takes no more writes in this interval.
    failed: Option<PgShard>,
    last_clean: Epoch,
}

/// Any other acting set ends the interval, for this PG alone. The next primary asks for the right one back.
fn acting_to_peer_again(cx: &Context, failed: PgShard) -> Vec<Option<OsdId>> {
    let alone = if cx.interval.acting().count() > 1 { cx.me() } else { failed };
    choose_acting(cx.env.map(), cx.pool.layout, &cx.interval.members.mapping, &BTreeSet::from([alone]))
}

impl Active {
    pub fn start(
        cx: &mut Context,
        members: Members,
        past: Vec<Interval>,
        damage: Vec<Damage>,
    ) -> Result<Self, StoreError> {
        let service = if cx.interval.reaches_min_size() { Some(Service::start(cx, &members)?) } else { None };
        cx.env.add("peered_below_min_size", service.is_none().into());
        let mut recovery = Recovery::default();
        recovery.backfill.done = members
            .targets()
            .filter(|(_, member)| member.last_backfill == LastBackfill::Complete)
            .map(|(at, _)| at)
            .collect();
        let mut scheduler = Scheduler::new(cx, members, service);
        damage.iter().flat_map(|damage| &damage.suspects).for_each(|object| scheduler.suspect(object));
        let scrubber = Scrubber::start(cx, damage.into_iter().map(|damage| damage.record).collect());
        Ok(Self {
            scheduler,
            scrubber,
            recovery,
            trimmer: Trimmer::default(),
            past,
            wanted: None,
            failed: None,
            last_clean: Epoch(0),
        })
    }

    pub fn is_serving(&self) -> bool {
        self.scheduler.service.is_some()
    }

    pub fn request(
        &mut self,
        cx: &mut Context,
        request: Request,
        arrived: Duration,
    ) -> Result<(), StoreError> {
        self.scheduler.request(cx, request, arrived)?;
        self.scheduler.run(cx)
    }

    pub fn client_left(&mut self, cx: &mut Context, client: ClientId) {
        self.scheduler.client_left(cx, client);
    }

    pub fn back_off(&mut self, cx: &mut Context) {
        self.scheduler.back_off(cx);
    }

    pub fn handle_from_replica(
        &mut self,
        cx: &mut Context,
        from: PgShard,
        report: ToPrimary,
    ) -> Result<(), StoreError> {
        let Scheduler { members, service, .. } = &mut self.scheduler;
        match (report, service) {
            (ToPrimary::Written { version }, Some(service)) => {
                service.pipeline.written(from, version);
                return self.scheduler.run(cx);
            }
            (ToPrimary::Leased { until }, Some(service)) => {
                service.lease.granted(from, until);
                return self.scheduler.run(cx);
            }
            (ToPrimary::Return { id, returned }, _) => {
                let batches = |it: &Scheduler| [it.rebuilding.is_empty(), it.examiner.scrubbing.is_empty()];
                let before = batches(&self.scheduler);
                self.scheduler.returned(cx, from, id, returned)?;
                if batches(&self.scheduler) == before {
                    return self.scheduler.run(cx);
                }
            }
            (ToPrimary::Surveyed { id: SurveyId::Scrub(id), survey }, _) => {
                self.scrubber.surveyed(from, id, survey)
            }
            (ToPrimary::Surveyed { id: SurveyId::Listing(id), survey }, Some(service)) => {
                service.relayed(cx, id, survey)
            }
            (ToPrimary::Suspect(object), _) => self.scheduler.suspect(&object),
            (ToPrimary::CannotWrite, _) => {
                cx.env.count("write_failed_on_replica");
                self.failed = Some(from);
            }
            (ToPrimary::Started, Some(service)) => drop(service.unstarted.remove(&from)),
            (ToPrimary::Info(info), _) => {
                cx.env.count("late_stray");
                members.handle_stray_info(cx, from, info);
                self.scheduler.forget_unfound();
            }
            (ToPrimary::Scanned { objects, more }, _) => {
                self.recovery.backfill.scanned(cx, members, from, objects, more)?
            }
            (ToPrimary::Backfilled, _) if members.targets().any(|(at, _)| at == from) => {
                cx.env.count("backfilled");
                self.recovery.backfill.done.insert(from);
            }
            (ToPrimary::Reservation { attempt, verdict }, _) => {
                self.recovery.reservation.handle_verdict(cx, Some(from), attempt, verdict)
            }
            _ => {}
        }
        self.tend(cx)
    }

    pub fn handle_local_slot(
        &mut self,
        cx: &mut Context,
        attempt: Attempt,
        verdict: Verdict,
    ) -> Result<(), StoreError> {
        self.recovery.reservation.handle_verdict(cx, None, attempt, verdict);
        self.tend(cx)
    }

    pub fn new_map(&mut self, cx: &mut Context) -> Result<(), StoreError> {
        for gone in self.scheduler.members.drop_gone_strays(cx) {
            self.scheduler.fail_calls_to(cx, gone)?;
        }
        self.tend(cx)
    }

    pub fn tick(&mut self, cx: &mut Context) -> Result<(), StoreError> {
        let Scheduler { backoff, unfound, .. } = &mut self.scheduler;
        backoff.recall(cx.env, |object| !unfound.contains(object));
        if self.scheduler.unfound.is_due(cx.env.now.monotonic) {
            self.scheduler.retry_unfound();
        }
        if let Some(service) = &mut self.scheduler.service {
            service.lease.renew(cx)?;
            service.pipeline.tick(cx, service.clean)?;
            service.relay.tick(cx, &self.scheduler.members);
            service.watches.finish_notifies(cx.env);
            for (object, watcher) in service.watches.expired(cx.env) {
                if !self
                    .scheduler
                    .has_queued(&object, |work| matches!(work, Work::Expire(queued) if *queued == watcher))
                {
                    self.scheduler.enqueue(object, Work::Expire(watcher));
                }
            }
        }
        // The monitor may have missed the request.
        self.wanted = None;
        self.tend(cx)
    }

    /// Moves background work on. A client's I/O needs only the scheduler to run.
    pub fn tend(&mut self, cx: &mut Context) -> Result<(), StoreError> {
        self.scheduler.run(cx)?;
        self.recovery.scrub = self.scrubber.plan(cx, &mut self.scheduler).map(|pass| pass.is_requested);
        self.recovery.step(cx, &mut self.scheduler);
        if self.recovery.reservation.holds() == Some(Purpose::Scrub) {
            self.scrubber.step(cx, &mut self.scheduler);
        }
        self.scrubber.save(cx, &self.scheduler.members);
        self.trimmer.step(cx, &mut self.scheduler)?;
        self.scheduler.mend_from_strays();
        self.scheduler.run(cx)?;

        let members = &self.scheduler.members;
        let backfilled = if self.recovery.needs_backfill(members) {
            &BTreeSet::new()
        } else {
            &self.recovery.backfill.done
        };
        let wanted = match self.failed {
            Some(failed) => Some(acting_to_peer_again(cx, failed)),
            None => members.better_acting(cx, backfilled),
        };
        if let Some(acting) = wanted.as_ref().filter(|_| wanted != self.wanted) {
            cx.ask_for_acting(acting);
        }
        self.wanted = wanted;

        let clean = self.is_clean(cx.interval);
        if let Some(service) = &mut self.scheduler.service {
            service.clean = clean;
        }
        if clean {
            self.last_clean = cx.env.map().epoch;
            self.past.clear();
        }
        if clean && self.scheduler.members.has_strays() && !self.scheduler.may_need_strays() {
            for stray in self.scheduler.members.take_strays() {
                cx.send_later(stray, ToReplica::Remove);
                self.scheduler.fail_calls_to(cx, stray)?;
            }
        }
        Ok(())
    }

    fn is_clean(&self, interval: &Interval) -> bool {
        let (Scheduler { members, service, unfound, .. }, mapping) =
            (&self.scheduler, &interval.members.mapping);
        service.as_ref().is_some_and(|service| service.unstarted.is_empty())
            && mapping.acting == mapping.up
            && members.all.len() == interval.members.layout.size()
            && members.all.values().all(|member| member.missing.is_empty())
            && unfound.is_empty()
    }

    /// The OSDs that are down and may have what no member has.
    fn might_have_unfound(&self, map: &OsdMap) -> BTreeSet<OsdId> {
        let down = |past: &Interval| {
            past.everyone().map(|at| at.osd).filter(|osd| may_return(map, *osd, past)).collect::<Vec<_>>()
        };
        self.past.iter().flat_map(down).collect()
    }

    pub fn command(&mut self, cx: &mut Context, command: Command) -> Result<String, Error> {
        let pg = cx.id().pg;
        let (forced, on, needed, work) = match command {
            Command::DeleteUnfound => return self.delete_unfound(cx),
            Command::ForceCreate => {
                let message =
                    format!("pg {pg} is not incomplete, so it is left as it is; see `spirula pg {pg} query`");
                return Err(Error::new(Errno::EINVAL, message));
            }
            Command::Scrub(scrub) => {
                if let Some(osd) =
                    scrub.distrust.filter(|osd| cx.interval.everyone().all(|at| at.osd != *osd))
                {
                    let message =
                        format!("{osd} holds no shard of pg {pg}; `spirula pg map {pg}` lists those that do");
                    return Err(Error::new(Errno::EINVAL, message));
                }
                self.scrubber.request(scrub);
                let what = if scrub.repair {
                    "repair"
                } else if scrub.deep {
                    "deep-scrub"
                } else {
                    "scrub"
                };
                let when =
                    if self.is_clean(cx.interval) { "" } else { ", once it has recovered all its shards" };
                return Ok(format!("instructing pg {pg} on {} to {what}{when}", cx.env.osd));
            }
            Command::ForceRecovery(on) => {
                let needed = self.recovery.purpose(&self.scheduler) == Some(Purpose::Recovery);
                (&mut self.recovery.forced_recovery, on, needed, "recovery")
            }
            Command::ForceBackfill(on) => {
                let needed = self.recovery.needs_backfill(&self.scheduler.members);
                (&mut self.recovery.forced_backfill, on, needed, "backfill")
            }
        };
        *forced = on && needed;
        Ok(match (on, needed) {
            (true, true) => format!("pg {pg} now has the highest {work} priority"),
            (true, false) => format!("pg {pg} needs no {work}"),
            (false, _) => format!("pg {pg} has its usual {work} priority"),
        })
    }

    fn delete_unfound(&mut self, cx: &mut Context) -> Result<String, Error> {
        let (pg, hopes) = (cx.id().pg, self.might_have_unfound(cx.env.map()));
        if self.scheduler.unfound.is_empty() {
            return Ok(format!("pg {pg} has no unfound objects"));
        }
        if !hopes.is_empty() {
            let message = format!(
                "{} may still have the unfound objects of pg {pg}; start them, or mark them with `spirula osd lost`",
                names(hopes)
            );
            return Err(Error::new(Errno::EINVAL, message));
        }
        if !self.is_serving() {
            return Err(Error::new(
                Errno::EAGAIN,
                format!("pg {pg} is below min_size, so it can log no delete; bring more OSDs up"),
            ));
        }
        Ok(format!("pg {pg} is deleting {} unfound objects", self.scheduler.give_up_unfound()))
    }

    /// Ends the interval, and returns the requests that their clients will resend.
    pub fn stop(mut self, cx: &mut Context) -> Vec<RequestId> {
        self.recovery.reservation.abandon(cx);
        cx.env.add("job_unwound", self.scheduler.suspended_jobs() as u64);
        let notifies = self.scheduler.service.iter().flat_map(|service| service.watches.requests());
        self.scheduler.requests().map(|(id, _)| id).chain(notifies).collect()
    }
}
