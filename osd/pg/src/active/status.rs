//! How an active PG describes itself.

use spirula_ops::{PgQuery, PgState, PgStats};
use spirula_osdmap::{Flag, OsdMap, Pool};

use super::Active;
use super::recovery::is_too_full;
use super::reservation::Purpose;
use crate::env::Env;
use crate::log::Totals;
use crate::peering::{Interval, names};
use crate::shard::{LastBackfill, StoredShard};

/// With names of the greatest length, this many still fit an answer.
const UNFOUND_NAMED: usize = 500;

impl Active {
    pub fn fill_stats(
        &self,
        env: &Env,
        own: &StoredShard,
        pool: &Pool,
        interval: &Interval,
        stats: &mut PgStats,
    ) {
        let (members, Totals { usage, large_omaps }) = (&self.scheduler.members, own.log.totals());
        let holes = (pool.layout.size() - members.acting().count()) as u64;
        (stats.usage, stats.large_omap_objects) = (Some(usage), large_omaps);
        stats.last_epoch_clean = self.last_clean;
        stats.unfound = self.scheduler.unfound.len() as u64;
        stats.whole =
            members.acting().filter(|(_, member)| member.missing.is_empty()).map(|(at, _)| at).collect();
        stats.degraded = holes * usage.objects
            + members.acting().map(|(_, member)| member.missing.len() as u64).sum::<u64>();
        let mut unfilled_holes = holes;
        for (at, target) in members.targets() {
            let copied = ((usage.objects as f64 * scanned(pool, own, &target.last_backfill)) as u64)
                .saturating_sub(target.missing.len() as u64);
            if unfilled_holes > 0
                && !(pool.layout.is_erasure() && members.acting().any(|(acting, _)| acting.shard == at.shard))
            {
                unfilled_holes -= 1;
                stats.degraded = stats.degraded.saturating_sub(copied);
            } else {
                stats.misplaced += usage.objects.saturating_sub(copied);
            }
        }
        if let Some(service) = &self.scheduler.service {
            stats.io = service.io;
        }
        (stats.io.recovered_objects, stats.io.recovered_bytes) = self.scheduler.rebuilt;
        let oldest =
            self.scheduler.requests().map(|(_, arrived)| env.now.monotonic.saturating_sub(arrived)).max();
        stats.oldest_request = stats.oldest_request.max(oldest.unwrap_or_default());

        let (purpose, reservation) = (self.recovery.purpose(&self.scheduler), &self.recovery.reservation);
        let (held, needs_backfill) = (reservation.holds(), self.recovery.needs_backfill(members));
        let too_full = purpose == Some(Purpose::Recovery) && is_too_full(env, members);
        let states = [
            (if self.is_serving() { PgState::Active } else { PgState::Peered }, true),
            (PgState::Clean, self.is_clean(interval)),
            (PgState::Undersized, holes > 0),
            (PgState::Degraded, stats.whole.len() < pool.layout.size()),
            (PgState::Recovering, held == Some(Purpose::Recovery)),
            (PgState::RecoveryWait, purpose == Some(Purpose::Recovery) && held != purpose && !too_full),
            (PgState::RecoveryToofull, too_full),
            (PgState::RecoveryUnfound, stats.unfound > 0),
            (PgState::ForcedRecovery, self.recovery.forced_recovery),
            (PgState::Backfilling, held == Some(Purpose::Backfill)),
            (
                PgState::BackfillWait,
                needs_backfill && held != Some(Purpose::Backfill) && !reservation.is_too_full(),
            ),
            (PgState::BackfillToofull, needs_backfill && reservation.is_too_full()),
            (PgState::ForcedBackfill, self.recovery.forced_backfill),
            (PgState::Snaptrim, self.is_serving() && self.trimmer.is_trimming(pool.snaps.removed_count())),
            (
                PgState::Laggy,
                self.scheduler.service.as_ref().is_some_and(|service| service.answers.wait_for_lease()),
            ),
        ];
        stats.scrub = self.scrubber.stats();
        let states = states.into_iter().chain(self.scrubber.states(held == Some(Purpose::Scrub)));
        stats.state.extend(states.filter(|(_, holds)| *holds).map(|(state, _)| state));
    }

    pub fn fill_query(&self, env: &Env, pool: &Pool, query: &mut PgQuery) {
        query.inconsistent = self.scrubber.findings();
        query.peers = self.scheduler.members.describe();
        query.unfound = self.scheduler.unfound.iter().take(UNFOUND_NAMED).map(ToString::to_string).collect();
        let (stats, acting) = (&query.stats, self.scheduler.members.acting().count());
        let mut lines = Vec::new();
        match &self.scheduler.service {
            None => lines.push(format!(
                "It serves nothing, because it has {acting} shards and the pool's min_size is {}. Start or add OSDs, and run \
                 `spirula osd out ID` for each dead one. `spirula osd pool set POOL min_size {acting}` makes it serve \
                 now, with less protection for new writes.",
                pool.min_size
            )),
            Some(_) if stats.state.contains(&PgState::Clean) => lines.push("It is serving, and every shard is whole.".to_owned()),
            Some(_) => lines.push(format!("It is serving with {acting} of its {} shards.", pool.layout.size())),
        }
        if let Some(service) = &self.scheduler.service {
            if service.answers.wait_for_lease() {
                let osds = service.lease.withheld_by(env.now.monotonic).map(|at| at.osd);
                lines.push(format!("Reads are waiting for {} to renew its lease.", names(osds)));
            }
            if service.pipeline.len() > 0 {
                lines.push(format!(
                    "Writes are waiting for {}.",
                    names(service.pipeline.waiting_for().map(|at| at.osd))
                ));
            }
        }
        lines.extend(self.explain_unfound(env.map(), stats));
        lines.extend(self.explain_recovery(env));
        lines.extend(self.explain_scrub(env, stats));
        query.explanation = lines.join(" ");
    }

    fn explain_unfound(&self, map: &OsdMap, stats: &PgStats) -> Option<String> {
        let (unfound, hopes) = (stats.unfound, self.might_have_unfound(map));
        let cure = match hopes.is_empty() {
            true => format!("`spirula pg {} mark_unfound_lost delete` gives them up.", stats.pg),
            false => format!(
                "Start {}, which may have them. If their disks are gone for good, run `spirula osd lost ID \
                 --yes-i-really-mean-it`, and then `spirula pg {} mark_unfound_lost delete` gives the objects up.",
                names(hopes),
                stats.pg
            ),
        };
        (unfound > 0)
            .then(|| format!("{unfound} objects are unfound: too few of their shards can be read. {cure}"))
    }

    fn explain_scrub(&self, env: &Env, stats: &PgStats) -> impl Iterator<Item = String> {
        let progress = match self.recovery.reservation.waiting_for(env.osd) {
            _ if !stats.scrub.is_pending => None,
            _ if stats.state.contains(&PgState::Scrubbing) => Some("A scrub is running.".to_owned()),
            Some(osd) => Some(format!("A scrub is waiting for a slot on {osd}.")),
            None => Some("A scrub is waiting until the PG has all its shards.".to_owned()),
        };
        let (errors, pg) = (stats.scrub.errors, stats.pg);
        progress.into_iter().chain((errors > 0).then(|| {
            format!(
                "{errors} objects are inconsistent; `spirula rados list-inconsistent-obj {pg}` shows how."
            )
        }))
    }

    fn explain_recovery(&self, env: &Env) -> Option<String> {
        let (purpose, reservation) = (self.recovery.purpose(&self.scheduler)?, &self.recovery.reservation);
        let work = if purpose == Purpose::Recovery { "Recovery" } else { "Backfill" };
        Some(match (purpose.blocking_flag(env.map()), reservation.waiting_for(env.osd)) {
            (Some(flag), _) => {
                let flag = if flag == Flag::NoRecover { "norecover" } else { "nobackfill" };
                format!("{work} is held back by a flag; `spirula osd unset {flag}` lifts it.")
            }
            _ if purpose == Purpose::Backfill && reservation.is_too_full() => {
                "Backfill is waiting, because a target's disk is too full. Free some space or add OSDs."
                    .to_owned()
            }
            _ if purpose == Purpose::Recovery && is_too_full(env, &self.scheduler.members) => {
                "Recovery is waiting, because an OSD that misses objects is full. Free some space.".to_owned()
            }
            (None, Some(osd)) => {
                format!("{work} is waiting for a slot on {osd}, which osd_max_backfills limits.")
            }
            (None, None) => format!("{work} is running."),
        })
    }
}

/// The fraction of the PG's objects that a cursor has passed. Hashes are spread evenly, so this is close.
fn scanned(pool: &Pool, own: &StoredShard, last_backfill: &LastBackfill) -> f64 {
    let span = pool.span_of(own.id().pg);
    match last_backfill {
        LastBackfill::UpTo(None) => 0.0,
        LastBackfill::UpTo(Some(cursor)) => {
            f64::from(cursor.hash().reverse_bits().saturating_sub(*span.start()))
                / (f64::from(span.end() - span.start()) + 1.0)
        }
        LastBackfill::Scanned | LastBackfill::Complete => 1.0,
    }
}
