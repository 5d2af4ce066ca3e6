//! The leading monitor's work: it folds all the requests that are waiting, and what is due, into one proposal.

use std::time::Duration;

use serde_json::Value;
use spirula_commands::{MonChange, MonCommand, MonQuery};
use spirula_ops::mon::{Boot, Mgr, OsdReport, Reply, Run};
use spirula_ops::{Errno, Error};
use spirula_osdmap::{Release, Timestamp};
use uuid::Uuid;

use crate::clock::Clock;
use crate::commands::{self, Done, Quorum, View};
use crate::draft::Draft;
use crate::liveness::Liveness;
use crate::mgrs::MgrLiveness;
use crate::retention::Retention;
use crate::space::SpaceTracker;
use crate::state::CompletedRequest;
use crate::{Options, Proposal, State, boot, peering};

/// A request that cannot finish is answered `EINPROGRESS` after this long, so that its client knows that the leader is
/// alive.
const HOLD: Duration = Duration::from_millis(500);
/// Timers are looked at no more often than this.
const TIMER_STEP: Duration = Duration::from_millis(100);
/// A gap this long between rounds means that this monitor was stalled, so the silence of other daemons is not held
/// against them.
const STALL: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Now {
    pub monotonic: Duration,
    pub wall: Timestamp,
}

/// A request with an `id` is applied once, however often it comes. The others are harmless to repeat.
#[derive(Clone, Debug)]
pub enum Request {
    LatestEpoch,
    Query(MonQuery),
    Change {
        id: Uuid,
        change: Box<MonChange>,
    },
    /// The reply's epoch is the new run's `up_from`.
    Boot {
        id: Uuid,
        boot: Boot,
    },
    Osd {
        from: Run,
        report: OsdReport,
    },
    Mgr {
        mgr: Mgr,
        release: Release,
        stopping: bool,
    },
}

impl Request {
    /// The request for a command in JSON form, for a driver that has no callers to check and no Raft members to change.
    pub fn command(id: Uuid, json: &Value) -> Result<Self, Error> {
        match MonCommand::receive(json)?.into_command()? {
            MonCommand::Query(query) => Ok(Self::Query(query)),
            MonCommand::Change(change) => Ok(Self::Change { id, change }),
            MonCommand::Members(_) => {
                refuse!(EINVAL, "the state machine does not change who the monitors are")
            }
        }
    }
}

/// `EINPROGRESS` asks the client to send the same request again.
pub type Answer = Result<Reply, Error>;

pub struct Round<T> {
    pub proposal: Option<Proposal>,
    /// To be sent only once the proposal is applied or, with none, a quorum has confirmed that we still lead.
    pub answers: Vec<(T, Answer)>,
}

/// The leading monitor's memory, none of which is stored. Make a new one for each term, and after any proposal that
/// failed.
///
/// `T` is whatever the driver needs to send an answer.
pub struct Leader<T> {
    pub options: Options,
    /// What the driver knows of the other monitors, for the commands that show it.
    pub quorum: Quorum,
    waiting: Vec<Waiting<T>>,
    trackers: Trackers,
    last_round: Option<Duration>,
    timers_due: Duration,
}

struct Waiting<T> {
    reply_to: T,
    request: Request,
    since: Option<Duration>,
}

/// What the leader keeps track of from one round to the next, mostly from daemons' reports.
#[derive(Default)]
struct Trackers {
    osds: Liveness,
    mgrs: MgrLiveness,
    retention: Retention,
    space: SpaceTracker,
    clock: Clock,
}

/// A request's result. A settled one has its epoch. A drafted one gets it when the round ends, since only then is it
/// known whether the round makes a new epoch.
enum Outcome {
    Settled(Reply),
    Drafted(Done),
}

impl<T> Leader<T> {
    /// The longest that a driver may leave between rounds.
    pub const TICK: Duration = Duration::from_millis(250);

    pub fn new(options: Options) -> Self {
        let (quorum, trackers) = Default::default();
        Self { options, quorum, waiting: Vec::new(), trackers, last_round: None, timers_due: Duration::ZERO }
    }

    pub fn submit(&mut self, reply_to: T, request: Request) {
        self.waiting.push(Waiting { reply_to, request, since: None });
    }

    /// The requests that have no answer yet.
    pub fn backlog(&self) -> usize {
        self.waiting.len()
    }

    /// The release that a new cluster starts at. It is no later than that of any founding monitor, which would
    /// otherwise be refused.
    fn initial_release(&self) -> Release {
        self.quorum
            .members
            .iter()
            .filter_map(|member| member.release)
            .fold(self.options.initial_release, Ord::min)
    }

    /// Call it after submitting, right after applying a proposal, and every [`Self::TICK`].
    /// `state` must have every earlier proposal in it.
    pub fn round(&mut self, state: &State, now: Now) -> Round<T> {
        if let Some(proposal) = state.found(self.initial_release(), now.wall) {
            return Round { proposal: Some(proposal), answers: Vec::new() };
        }
        let mut draft = Draft::new(state, &self.options, &self.quorum, now.wall);
        let now = now.monotonic;
        if self.last_round.replace(now).is_some_and(|last| now > last + STALL) {
            self.trackers.osds.restart_silence_timers(now);
            self.trackers.mgrs = MgrLiveness::default();
        }
        self.trackers.clock.follow_jump(&mut draft, now);
        self.trackers.osds.observe(state.map(), now, &self.options);
        if now >= self.timers_due {
            self.timers_due = now + TIMER_STEP;
            self.trackers.osds.run_timers(&mut draft, now);
            self.trackers.mgrs.drop_silent(&mut draft, now);
            self.trackers.retention.trim(&mut draft, self.trackers.osds.slowest_epoch());
            commands::expire_blocklist(&mut draft);
        }

        let mut requests = std::mem::take(&mut self.waiting);
        requests.sort_by_key(|waiting| match waiting.request {
            // OSDs' reports go first, since a command that fences may be waiting for the epochs in their beacons.
            Request::Osd { .. } => 0,
            // Boots go last, so that nothing marks a run down in the very epoch that marks it up.
            Request::Boot { .. } => 2,
            _ => 1,
        });
        let mut builder = RoundBuilder {
            draft,
            completed_requests: Vec::new(),
            trackers: &mut self.trackers,
            quorum: &self.quorum,
            now,
        };
        let mut outcomes = Vec::new();
        for mut waiting in requests {
            let since = *waiting.since.get_or_insert(now);
            match builder.handle(&waiting.request) {
                Err(error) if error.errno == Errno::EINPROGRESS && now < since + HOLD => {
                    self.waiting.push(waiting)
                }
                outcome => outcomes.push((waiting.reply_to, outcome)),
            }
        }

        builder.trackers.space.settle(&mut builder.draft);
        Clock::checkpoint(&mut builder.draft);
        let (proposal, epoch) = builder.draft.finish(builder.completed_requests);
        let reply = |outcome| match outcome {
            Outcome::Settled(reply) => reply,
            Outcome::Drafted(Done { data, message, .. }) => Reply { data, message, epoch },
        };
        Round {
            proposal,
            answers: outcomes.into_iter().map(|(reply_to, it)| (reply_to, it.map(reply))).collect(),
        }
    }
}

struct RoundBuilder<'a> {
    draft: Draft<'a>,
    completed_requests: Vec<CompletedRequest>,
    trackers: &'a mut Trackers,
    quorum: &'a Quorum,
    now: Duration,
}

impl RoundBuilder<'_> {
    fn handle(&mut self, request: &Request) -> Result<Outcome, Error> {
        match request {
            Request::LatestEpoch => Ok(Outcome::Drafted(Done::default())),
            Request::Query(query) => self.query(query),
            Request::Change { id, change } => self.change(*id, change),
            Request::Boot { id, boot } => self.once(*id, |builder| {
                boot::admit(&mut builder.draft, boot, builder.trackers.osds.boot_delay(boot.osd, builder.now))
            }),
            Request::Osd { from, report } => {
                self.report(*from, report);
                Ok(Outcome::Drafted(Done::default()))
            }
            Request::Mgr { mgr, release, stopping } => {
                if *stopping {
                    MgrLiveness::remove(&mut self.draft, |other| {
                        other.instance == mgr.instance && other.name == mgr.name
                    });
                } else {
                    self.trackers.mgrs.beacon(&mut self.draft, mgr, *release, self.now)?;
                }
                Ok(Outcome::Drafted(Done::showing(serde_json::json!(self.draft.records.mgrs))))
            }
        }
    }

    fn query(&self, query: &MonQuery) -> Result<Outcome, Error> {
        let (state, Trackers { osds, space, .. }) = (self.draft.base, &*self.trackers);
        let data = commands::answer(&View { state, quorum: self.quorum, osds, space }, query)?;
        Ok(Outcome::Settled(Reply { data, message: String::new(), epoch: state.map().epoch }))
    }

    fn change(&mut self, id: Uuid, change: &MonChange) -> Result<Outcome, Error> {
        self.once(id, |builder| {
            // The handler works on a copy, so that a command which fails halfway changes nothing.
            let mut attempt = builder.draft.clone();
            let done = commands::apply(&mut attempt, change)?;
            builder.draft = attempt;
            tracing::info!("{}: {}", change.spec().prefix(), done.message.escape_debug());
            Ok(done)
        })
    }

    fn once(
        &mut self,
        id: Uuid,
        apply: impl FnOnce(&mut Self) -> Result<Done, Error>,
    ) -> Result<Outcome, Error> {
        if let Some(completed) = self.draft.base.completed(id) {
            if completed.fences {
                self.trackers.osds.check_fence(self.draft.base.map(), completed.reply.epoch, self.now)?;
                crate::cut_off::check_fence(self.draft.base.maps(), completed.reply.epoch)?;
            }
            return Ok(Outcome::Settled(completed.reply.clone()));
        }
        if self.completed_requests.iter().all(|completed| completed.id != id) {
            let done = apply(self)?;
            let reply = Reply { data: done.data.clone(), message: done.message.clone(), ..Reply::default() };
            let at = self.trackers.clock.completion_time(&self.draft, self.now);
            self.completed_requests.push(CompletedRequest { id, at, reply, fences: done.fences });
            if !done.fences {
                return Ok(Outcome::Drafted(done));
            }
        }
        refuse!(EINPROGRESS, "the monitors are committing the change")
    }

    fn report(&mut self, from: Run, report: &OsdReport) {
        let (draft, osds) = (&mut self.draft, &mut self.trackers.osds);
        if *report == OsdReport::Stopping {
            return Liveness::stopping(draft, from);
        }
        if let OsdReport::StoreFailed(cause) = report {
            return boot::note_failure(draft, from, cause);
        }
        if !osds.note_message(draft, from, self.now) {
            return;
        }
        match report {
            OsdReport::Alive(epoch) => peering::raise_up_thru(draft, from.osd, *epoch),
            OsdReport::PgTemp(wanted) => peering::set_pg_temp(draft, from, wanted),
            OsdReport::Failure { target, refused: true } => {
                Liveness::mark_stopped(draft, *target, "its port refuses connections")
            }
            OsdReport::Failure { target, refused: false } => {
                osds.report_failure(draft, from, *target, self.now)
            }
            OsdReport::CancelFailure { target } => osds.cancel_failure(draft, from, *target, self.now),
            OsdReport::Beacon(beacon) => {
                osds.beacon(from, beacon);
                self.trackers.space.note_beacon(draft, from.osd, beacon);
                self.trackers.retention.note(draft.base.map(), &beacon.last_epoch_clean);
            }
            OsdReport::Stopping | OsdReport::StoreFailed(_) => {}
        }
    }
}
