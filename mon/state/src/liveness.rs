//! Which OSDs are alive: failure reports, beacons, flapping, the timer from down to out, and fences.
//!
//! None of this is stored. A new leader starts every clock afresh, so an election marks nobody down.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use spirula_ops::Error;
use spirula_ops::mon::{Beacon, Run};
use spirula_osdmap::{Epoch, Flag, OsdId, OsdMap, Ratio, Weight};
use tracing::info;

use crate::Options;
use crate::commands::list;
use crate::draft::Draft;
use crate::false_alarms::{self, FalseAlarms};

/// A failure report that is not repeated lapses, in case its cancel was lost.
const REPORT_LIFETIME: Duration = Duration::from_secs(10);
/// An OSD that was reported down this often, each time within the window of the last, is flapping.
const FREE_FLAPS: u32 = 2;
const FLAP_WINDOW: Duration = Duration::from_secs(300);

#[derive(Default)]
pub(crate) struct Liveness {
    observed: Epoch,
    up: BTreeMap<Run, UpOsd>,
    /// When each OSD that is down went down, or was marked in again if that is later. The timer from down to out starts
    /// there.
    down_since: BTreeMap<OsdId, Duration>,
    /// Until when a run that was marked down, but may be alive, can hold leases.
    lease_ends: BTreeMap<OsdId, Duration>,
    flaps: BTreeMap<OsdId, Flaps>,
    false_alarms: FalseAlarms,
}

#[derive(Default)]
struct UpOsd {
    /// The time from which its silence is counted: its last message, or when this leader began to expect one.
    silent_since: Duration,
    /// When the OSD last sent this leader anything.
    last_message: Option<Duration>,
    /// The newest epoch that the OSD has reported having.
    epoch: Epoch,
    /// The used and total bytes of its disk.
    disk: Option<(u64, u64)>,
    reporters: BTreeMap<Run, FailureReport>,
}

/// When a failure report was made, and when it was last repeated.
struct FailureReport {
    first: Duration,
    last: Duration,
}

struct Flaps {
    count: u32,
    last: Duration,
    boots_at: Duration,
}

fn is_running(map: &OsdMap, run: Run) -> bool {
    map.osd(run.osd).is_some_and(|osd| osd.up && osd.up_from == run.up_from)
}

/// Whether the reporters are on enough hosts to mark `target` down. One host with a bad network must not be able to
/// take the others down.
fn are_enough<'a>(draft: &Draft, target: Run, reporters: impl Iterator<Item = &'a Run>) -> bool {
    let host_of = |run: &Run| draft.map.osd(run.osd).map(|osd| &osd.host);
    let reporting_hosts: BTreeSet<_> = reporters.filter_map(host_of).collect();
    if reporting_hosts.is_empty() {
        return false;
    }
    let mut others: BTreeSet<_> = draft.map.osds.values().filter(|osd| osd.up).map(|osd| &osd.host).collect();
    others.retain(|host| Some(*host) != host_of(&target));
    reporting_hosts.len() >= draft.options.min_down_reporters.min(others.len())
}

/// Whether another OSD may be marked out. When many OSDs are down, the cause is seldom their disks, and rebuilding them
/// all would fill the rest.
fn has_enough_in(draft: &Draft) -> bool {
    let within = draft.map.osds.values().filter(|osd| osd.is_in()).count();
    Ratio::from_f64(within as f64 / draft.map.osds.len() as f64) >= draft.options.min_in_ratio
}

impl Liveness {
    /// Updates the timers and reports to match the committed map.
    pub fn observe(&mut self, map: &OsdMap, now: Duration, options: &Options) {
        if std::mem::replace(&mut self.observed, map.epoch) == map.epoch {
            return;
        }
        self.up.retain(|run, _| is_running(map, *run));
        self.down_since.retain(|id, _| map.osd(*id).is_some_and(|osd| !osd.up));
        self.flaps.retain(|id, _| map.osd(*id).is_some());
        self.lease_ends.retain(|_, end| *end > now);
        for (id, osd) in &map.osds {
            if osd.up {
                let run = Run { osd: *id, up_from: osd.up_from };
                let was_just_marked =
                    self.flaps.get(id).is_some_and(|it| now < it.last + false_alarms::WINDOW);
                if was_just_marked && !self.up.contains_key(&run) {
                    self.false_alarms.note(*id, now);
                }
                self.up.entry(run).or_insert_with(|| UpOsd {
                    silent_since: now,
                    epoch: osd.up_from,
                    ..UpOsd::default()
                });
            } else if !self.down_since.contains_key(id) {
                self.down_since.insert(*id, now);
                self.lease_ends.insert(*id, now + options.lease);
            }
            // An OSD that stopped, or booted again with the same store, no longer holds the leases of its last run. If
            // it booted with a new store, the old process may still be running.
            if osd.stopped || osd.up && osd.created_at != osd.up_from {
                self.lease_ends.remove(id);
            }
        }
    }

    pub fn restart_silence_timers(&mut self, now: Duration) {
        self.up.values_mut().for_each(|up| up.silent_since = now);
    }

    /// Records that an OSD has sent a message, and returns whether that run is up. Reports from other runs are ignored.
    pub fn note_message(&mut self, draft: &Draft, from: Run, now: Duration) -> bool {
        let up = self.up.get_mut(&from).filter(|_| is_running(&draft.map, from));
        up.map(|up| (up.silent_since, up.last_message) = (now, Some(now))).is_some()
    }

    pub fn beacon(&mut self, from: Run, beacon: &Beacon) {
        if let Some(up) = self.up.get_mut(&from) {
            up.epoch = up.epoch.max(beacon.epoch.min(self.observed));
            up.disk = Some((beacon.used_bytes, beacon.total_bytes));
        }
    }

    /// The used and total bytes of an OSD's disk, as last reported.
    pub fn disk(&self, run: Run) -> Option<(u64, u64)> {
        self.up.get(&run)?.disk
    }

    /// The oldest map that an OSD which is up may still be at.
    pub fn slowest_epoch(&self) -> Option<Epoch> {
        self.up.values().map(|up| up.epoch).min()
    }

    pub fn stopping(draft: &mut Draft, run: Run) {
        if is_running(&draft.map, run) && !draft.map.flag_covers(Flag::NoDown, run.osd) {
            draft.osd_mut(run.osd).last_clean = (run.up_from, draft.base.map().epoch);
        }
        Self::mark_stopped(draft, run, "it is stopping");
    }

    /// Marks down a run whose process is known to have ended. That is recorded even if it is down already, since new
    /// primaries then need not wait for its leases.
    pub fn mark_stopped(draft: &mut Draft, run: Run, why: &str) {
        let Some(osd) = draft.map.osd(run.osd).filter(|osd| osd.up_from == run.up_from) else { return };
        if !(osd.stopped || osd.up && draft.map.flag_covers(Flag::NoDown, run.osd)) {
            draft.mark_down(run.osd, why);
            draft.osd_mut(run.osd).stopped = true;
        }
    }

    pub fn report_failure(&mut self, draft: &mut Draft, reporter: Run, target: Run, now: Duration) {
        if let Some(up) = self.up.get_mut(&target).filter(|_| reporter != target) {
            up.reporters.entry(reporter).or_insert(FailureReport { first: now, last: now }).last = now;
            self.check_failure(draft, target, now);
        }
    }

    pub fn cancel_failure(&mut self, draft: &Draft, reporter: Run, target: Run, now: Duration) {
        let Some(up) = self.up.get_mut(&target) else { return };
        let had_enough = are_enough(draft, target, up.reporters.keys());
        if up.reporters.remove(&reporter).is_some() && had_enough {
            self.false_alarms.note(target.osd, now);
        }
    }

    fn check_failure(&mut self, draft: &mut Draft, target: Run, now: Duration) {
        let wait = self.extra_wait(draft, target.osd, now);
        let (map, Some(up)) = (&draft.map, self.up.get_mut(&target)) else { return };
        up.reporters
            .retain(|reporter, report| is_running(map, *reporter) && now < report.last + REPORT_LIFETIME);
        if !is_running(map, target) || map.flag_covers(Flag::NoDown, target.osd) {
            return;
        }
        let old_enough =
            up.reporters.iter().filter(|(_, report)| now >= report.first + wait).map(|(run, _)| run);
        if are_enough(draft, target, old_enough.clone()) {
            let why = format!("it does not answer {}", list(old_enough.map(|reporter| reporter.osd)));
            draft.mark_down(target.osd, &why);
            // The OSD sent us a message within the last lease period. That is shorter than the heartbeat grace, so it
            // was alive after its peers last heard from it.
            if up.last_message.is_some_and(|last_message| now < last_message + draft.options.lease) {
                self.false_alarms.note(target.osd, now);
            }
            self.count_flap(target.osd, now, draft.options);
        }
    }

    /// How often the OSD has lately been marked down for silence.
    fn recent_flaps(&self, id: OsdId, now: Duration) -> u32 {
        self.flaps.get(&id).filter(|flaps| now < flaps.last + FLAP_WINDOW).map_or(0, |flaps| flaps.count)
    }

    fn extra_wait(&self, draft: &Draft, id: OsdId, now: Duration) -> Duration {
        self.false_alarms.wait(&draft.map, self.recent_flaps(id, now), draft.options.false_alarm_wait)
    }

    /// Whether OSDs in several places have gone quiet while others still speak. Those others would report dead ones, so
    /// the likely cause is overload, which marking them all down would make worse.
    fn are_many_quiet(&self, draft: &Draft, now: Duration) -> bool {
        let is_quiet = |up: &UpOsd| now > up.silent_since + draft.options.report_timeout / 2;
        let quiet = self.up.iter().filter(|(_, up)| is_quiet(up)).map(|(run, _)| run.osd);
        !draft.options.false_alarm_wait.is_zero()
            && self.up.values().any(|up| !is_quiet(up) && up.last_message.is_some())
            && false_alarms::places(&draft.map, quiet) >= false_alarms::FEWEST_PLACES
    }

    /// The OSDs that have sent nothing for too long. One that goes quiet alone gets more time only if it has had a
    /// false alarm itself, so the timeout bounds the time to find any other that dies.
    fn overdue(&self, draft: &Draft, now: Duration) -> Vec<OsdId> {
        let timeout = draft.options.report_timeout;
        let mut late = Vec::from_iter(self.up.iter().filter(|(run, up)| {
            now > up.silent_since + timeout
                && is_running(&draft.map, **run)
                && !draft.map.flag_covers(Flag::NoDown, run.osd)
        }));
        let are_many_quiet = !late.is_empty() && self.are_many_quiet(draft, now);
        late.retain(|(run, up)| {
            let wait = if are_many_quiet && up.reporters.is_empty() {
                false_alarms::LONGEST_WAIT
            } else if are_many_quiet || self.recent_flaps(run.osd, now) > 0 {
                self.extra_wait(draft, run.osd, now)
            } else {
                Duration::ZERO
            };
            now > up.silent_since + timeout + wait
        });
        late.into_iter().map(|(run, _)| run.osd).collect()
    }

    fn count_flap(&mut self, id: OsdId, now: Duration, options: &Options) {
        let count = self.recent_flaps(id, now).saturating_add(1);
        let seconds = if count > FREE_FLAPS { 1 << (count - FREE_FLAPS).min(16) } else { 0 };
        let boots_at = now + Duration::from_secs(seconds).min(options.max_flap_delay);
        self.flaps.insert(id, Flaps { count, last: now, boots_at });
    }

    pub fn boot_delay(&self, id: OsdId, now: Duration) -> Duration {
        self.flaps.get(&id).map_or(Duration::ZERO, |flaps| flaps.boots_at.saturating_sub(now))
    }

    pub fn run_timers(&mut self, draft: &mut Draft, now: Duration) {
        self.false_alarms.forget_old(now);
        let reported = self.up.iter().filter(|(_, up)| !up.reporters.is_empty()).map(|(run, _)| *run);
        for target in reported.collect::<Vec<_>>() {
            self.check_failure(draft, target, now);
        }
        for id in self.overdue(draft, now) {
            draft.mark_down(id, "it sends no beacons");
            self.count_flap(id, now, draft.options);
        }
        let interval = draft.options.down_out_interval;
        for (id, since) in &mut self.down_since {
            if !draft.map.osd(*id).is_some_and(|osd| osd.is_in()) {
                // The timer does not run while the OSD is out. Otherwise it would undo an operator's `osd in` at once.
                *since = now;
            } else if !interval.is_zero()
                && now >= *since + interval
                && !draft.map.flag_covers(Flag::NoOut, *id)
                && has_enough_in(draft)
            {
                info!("marking {id} out in epoch {}: it has been down for {interval:?}", draft.epoch());
                let reweight = std::mem::replace(&mut draft.osd_mut(*id).reweight, Weight::ZERO);
                draft.records_mut().auto_out.insert(*id, reweight);
            }
        }
    }

    /// Succeeds once no OSD can serve from a map older than `epoch`.
    pub fn check_fence(&self, map: &OsdMap, epoch: Epoch, now: Duration) -> Result<(), Error> {
        // A primary that is down but alive may have missed the epoch. Its shards stop it once they know that it is
        // down, so they must have that epoch too.
        let maybe_alive = map.osds.values().filter(|osd| !osd.up && !osd.stopped);
        let needed = maybe_alive.map(|osd| osd.down_at).fold(epoch, Epoch::max);
        let behind = self.up.iter().filter(|(_, up)| up.epoch < needed).map(|(run, _)| run.osd);
        let leased = self.lease_ends.iter().filter(|(_, end)| now < **end).map(|(id, _)| *id);
        let awaited: BTreeSet<_> = behind.chain(leased).collect();
        if !awaited.is_empty() {
            refuse!(
                EINPROGRESS,
                "the change is in epoch {epoch}, but {} may not know it yet; \
                 if they are dead, unset nodown or run `spirula osd down`, and try again",
                list(awaited)
            );
        }
        Ok(())
    }
}
