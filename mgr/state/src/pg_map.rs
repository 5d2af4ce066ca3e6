//! Keeps the OSDs' statistics, and decides which of them are still current.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use spirula_ops::mgr::OsdStats;
use spirula_ops::mon::Run;
use spirula_ops::{IoTotals, PgState, PgStats, Usage};
use spirula_osdmap::{Epoch, Membership, OsdId, OsdMap, PgId};
use spirula_view::{ClusterView, Pg};

use crate::Traffic;

/// The latest statistics of OSDs and PGs, like Ceph's `PGMap`. Every `now` is monotonic time, from any fixed origin.
#[derive(Default)]
pub struct PgMap {
    map: Arc<OsdMap>,
    /// The first epoch that this manager saw. The counters of an interval that began by then may include I/O from
    /// before this manager's start, so their first value is only a baseline.
    first_epoch: Epoch,
    pgs: BTreeMap<PgId, TrackedPg>,
    reports: BTreeMap<OsdId, ReceivedStats>,
    traffic: Traffic,
}

struct ReceivedStats {
    received: Duration,
    stats: Arc<OsdStats>,
}

struct TrackedPg {
    membership: Membership,
    /// The first epoch that we saw of the PG's current interval. A report from an older epoch is about an earlier
    /// interval.
    since: Epoch,
    usage: Usage,
    /// The interval, and its counters, that have already been added to `traffic`.
    counted: Option<(Epoch, IoTotals)>,
}

impl PgMap {
    pub fn traffic(&self) -> &Traffic {
        &self.traffic
    }

    pub fn take_map(&mut self, map: Arc<OsdMap>) {
        // If epochs were skipped, an interval may have begun and ended unseen, so every PG is taken to be in a new one.
        let gap = map.epoch != self.map.epoch.next();
        if gap || map.may_remap(&self.map) {
            let (mut old, placer) = (std::mem::take(&mut self.pgs), map.placer());
            for pg in map.pools.values().flat_map(|pool| pool.pgs()) {
                let Some(membership) = placer.membership(pg) else { continue };
                let tracked = match old.remove(&pg) {
                    Some(same) if !gap && same.membership == membership => same,
                    Some(earlier) => TrackedPg { membership, since: map.epoch, ..earlier },
                    None => {
                        TrackedPg { membership, since: map.epoch, usage: Usage::default(), counted: None }
                    }
                };
                self.pgs.insert(pg, tracked);
            }
        }
        if self.first_epoch == Epoch(0) {
            self.first_epoch = map.epoch;
        }
        self.reports.retain(|osd, _| map.osd(*osd).is_some());
        self.traffic.keep_pools(&map);
        self.map = map;
    }

    pub fn take_report(&mut self, now: Duration, stats: OsdStats) {
        // A report may be ahead of our map, so it is kept unless the map shows a later run.
        if self.map.osd(stats.run.osd).is_none_or(|osd| osd.up_from > stats.run.up_from) {
            return;
        }
        for report in &stats.pgs {
            let Some(tracked) = self.pgs.get_mut(&report.pg) else { continue };
            let before = match tracked.counted {
                Some((interval, _)) if interval > report.interval_start => continue,
                Some((interval, totals)) if interval == report.interval_start => totals,
                None if report.interval_start <= self.first_epoch => report.io,
                _ => IoTotals::default(),
            };
            self.traffic.count(report.pg.pool, &before, &report.io);
            tracked.counted = Some((report.interval_start, report.io));
            tracked.usage = report.usage.unwrap_or(tracked.usage);
        }
        self.reports.insert(stats.run.osd, ReceivedStats { received: now, stats: Arc::new(stats) });
    }

    /// Drops the report of an OSD whose stream has ended. The OSD may be dead, though no map says so yet.
    pub fn forget(&mut self, run: Run) {
        self.reports.retain(|_, report| report.stats.run != run);
    }

    /// Takes a sample for the rates and for the time that recovery has left. Call it every second.
    pub fn sample(&mut self, now: Duration, stale_after: Duration) {
        // A PG that is degraded with nowhere to rebuild is no part of the work that is left.
        let at_work =
            [PgState::RecoveryWait, PgState::Recovering, PgState::BackfillWait, PgState::Backfilling];
        let current = self.fresh(now, stale_after).flat_map(|osd| self.current_pg_stats(osd));
        let recovering = current.filter(|pg| at_work.iter().any(|state| pg.state.contains(state)));
        let backlog = spirula_view::total(recovering.map(|pg| pg.degraded.saturating_add(pg.misplaced)));
        self.traffic.sample(now, backlog);
    }

    /// Returns a view of the map and the statistics. The caller fills in what only the monitors and the configuration
    /// know.
    pub fn view(&self, now: Duration, stale_after: Duration) -> ClusterView {
        let unknown = |tracked: &TrackedPg| Pg {
            mapping: tracked.membership.mapping.clone(),
            stats: None,
            usage: tracked.usage,
        };
        let mut pgs: BTreeMap<_, _> = self.pgs.iter().map(|(id, tracked)| (*id, unknown(tracked))).collect();
        for stats in self.fresh(now, stale_after).flat_map(|osd| self.current_pg_stats(osd)) {
            pgs.entry(stats.pg).and_modify(|pg| pg.stats = Some(stats.clone()));
        }
        ClusterView {
            map: self.map.clone(),
            pgs,
            osds: self.fresh(now, stale_after).map(|osd| (osd.run.osd, osd.clone())).collect(),
            rates: self.traffic.rates(),
            time_left: self.traffic.time_left(),
            ..ClusterView::default()
        }
    }

    fn fresh(&self, now: Duration, stale_after: Duration) -> impl Iterator<Item = &Arc<OsdStats>> {
        let is_up = |run: Run| self.map.osd(run.osd).is_some_and(|osd| osd.up && osd.up_from == run.up_from);
        let is_fresh = move |report: &&ReceivedStats| {
            now.saturating_sub(report.received) <= stale_after && is_up(report.stats.run)
        };
        self.reports.values().filter(is_fresh).map(|report| &report.stats)
    }

    fn current_pg_stats<'a>(&'a self, osd: &'a OsdStats) -> impl Iterator<Item = &'a PgStats> {
        osd.pgs.iter().filter(|stats| {
            self.pgs.get(&stats.pg).is_some_and(|tracked| {
                let mapping = &tracked.membership.mapping;
                stats.epoch >= tracked.since
                    && stats.mapping == *mapping
                    && mapping.primary.is_some_and(|primary| primary.osd == osd.run.osd)
                    && !stats.state.is_empty()
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use spirula_view::example::{change, clean_report, map, set_up};

    use super::*;

    const NOW: Duration = Duration::ZERO;
    const STALE: Duration = Duration::from_secs(5);

    fn clean_pg_map(map: Arc<OsdMap>) -> PgMap {
        let mut pg_map = PgMap::default();
        pg_map.take_map(map.clone());
        (0..6).for_each(|id| pg_map.take_report(Duration::ZERO, clean_report(&map, id)));
        pg_map
    }

    fn count(pg_map: &PgMap, now: Duration, state: PgState) -> usize {
        pg_map.view(now, STALE).pgs.values().filter(|pg| pg.is(state)).count()
    }

    #[test]
    fn silent_primaries_leave_their_pgs_unknown_but_not_empty() {
        let pg_map = clean_pg_map(map());
        assert_eq!(count(&pg_map, STALE, PgState::Clean), 8);
        assert_eq!(count(&pg_map, STALE * 2, PgState::Unknown), 8);
        assert!(pg_map.view(STALE * 2, STALE).pgs.values().all(|pg| pg.usage.objects == 10));
    }

    #[test]
    fn a_report_from_before_a_member_left_and_returned_is_not_believed() {
        let first = map();
        let mut pg_map = clean_pg_map(first.clone());
        let down = change(&first, |map| set_up(map, 0, false));
        let back = change(&down, |map| set_up(map, 0, true));
        pg_map.take_map(down);
        assert_eq!(count(&pg_map, NOW, PgState::Unknown), 8);

        pg_map.take_map(back.clone());
        (0..6).for_each(|osd| pg_map.take_report(NOW, clean_report(&first, osd)));
        assert_eq!(count(&pg_map, NOW, PgState::Unknown), 8);

        (0..6).for_each(|osd| pg_map.take_report(NOW, clean_report(&back, osd)));
        assert_eq!(count(&pg_map, NOW, PgState::Clean), 8);
    }

    #[test]
    fn a_map_that_moves_nothing_leaves_reports_standing() {
        let mut pg_map = clean_pg_map(map());
        pg_map.take_map(change(&map(), |_| {}));
        assert_eq!(count(&pg_map, NOW, PgState::Clean), 8);
    }

    #[test]
    fn a_closed_stream_makes_its_pgs_unknown_at_once() {
        let mut pg_map = clean_pg_map(map());
        let report =
            (0..6).map(|osd| clean_report(&map(), osd)).find(|report| !report.pgs.is_empty()).unwrap();
        pg_map.forget(report.run);
        assert_eq!(count(&pg_map, NOW, PgState::Unknown), report.pgs.len());
    }

    #[test]
    fn the_time_left_counts_only_pgs_that_can_recover() {
        let time_left = |state| {
            let mut pg_map = clean_pg_map(map());
            for (second, degraded) in [(0, 30), (1, 20)] {
                for osd in 0..6 {
                    let mut report = clean_report(&map(), osd);
                    for pg in &mut report.pgs {
                        (pg.state, pg.degraded, pg.io.recovered_objects) = ([state].into(), degraded, second);
                    }
                    pg_map.take_report(Duration::from_secs(second), report);
                }
                pg_map.sample(Duration::from_secs(second), STALE);
            }
            pg_map.traffic().time_left()
        };
        assert_eq!(time_left(PgState::Recovering), Some(Duration::from_secs(2)));
        assert_eq!(time_left(PgState::Undersized), None);
    }

    #[test]
    fn work_done_before_the_manager_started_is_no_traffic() {
        let mut pg_map = PgMap::default();
        pg_map.take_map(map());
        for (second, writes) in [(0, 1_000_000), (2, 1_000_010)] {
            for osd in 0..6 {
                let mut report = clean_report(&map(), osd);
                report.pgs.iter_mut().for_each(|pg| pg.io.writes = writes);
                pg_map.take_report(Duration::from_secs(second), report);
            }
            pg_map.sample(Duration::from_secs(second), STALE);
        }
        assert_eq!(pg_map.traffic().rates().write_op_per_sec, 8 * 10 / 2);
        assert_eq!(pg_map.traffic().pools().values().map(|pool| pool.writes).sum::<u64>(), 80);
    }
}
