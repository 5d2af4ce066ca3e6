//! How an active PG describes itself: its statistics and states, and the sentences of `pg query`.

use std::collections::BTreeSet;

use spirula_ops::{PgQuery, PgState, PgStats};
use spirula_osdmap::{Flag, OsdId, Pool};

use super::client_io::ClientIo;
use super::members::Members;
use super::parts::Parts;
use super::recovery::{Purpose, is_too_full};
use crate::env::Env;
use crate::log::Totals;
use crate::peering::{Interval, names};
use crate::shard::{LastBackfill, StoredShard};

/// A query names at most this many unfound objects, which fit in a reply even with names of the greatest length.
const UNFOUND_NAMED: usize = 500;

pub(super) fn fill_stats(
    parts: &Parts,
    env: &Env,
    own: &StoredShard,
    pool: &Pool,
    interval: &Interval,
    stats: &mut PgStats,
) {
    let Parts { members, client_io, recovery, scrubber, snap_trimmer } = parts;
    let Totals { usage, large_omaps } = own.log.totals();
    (stats.usage, stats.large_omap_objects) = (Some(usage), large_omaps);
    stats.unfound = recovery.unfound().len() as u64;
    stats.whole =
        members.acting().filter(|(_, member)| member.missing.is_empty()).map(|(at, _)| at).collect();
    (stats.degraded, stats.misplaced) = degraded_and_misplaced(members, own, pool, usage.objects);
    stats.io = client_io.as_ref().map(ClientIo::totals).unwrap_or_default();
    (stats.io.recovered_objects, stats.io.recovered_bytes) = recovery.totals();
    stats.scrub = scrubber.stats();

    let (needed, reservation) = (recovery.needs(members), recovery.reservation());
    let (held, needs_backfill) = (reservation.holds(), recovery.needs_backfill(members));
    let too_full = needed == Some(Purpose::Recovery) && is_too_full(env, members);
    let states = [
        (if client_io.is_some() { PgState::Active } else { PgState::Peered }, true),
        (PgState::Clean, parts.is_clean(interval)),
        (PgState::Undersized, members.acting().count() < pool.layout.size()),
        (PgState::Degraded, stats.whole.len() < pool.layout.size()),
        (PgState::Recovering, held == Some(Purpose::Recovery)),
        (PgState::RecoveryWait, needed == Some(Purpose::Recovery) && held != needed && !too_full),
        (PgState::RecoveryToofull, too_full),
        (PgState::RecoveryUnfound, stats.unfound > 0),
        (PgState::ForcedRecovery, recovery.is_recovery_forced()),
        (PgState::Backfilling, held == Some(Purpose::Backfill)),
        (
            PgState::BackfillWait,
            needs_backfill && held != Some(Purpose::Backfill) && !reservation.is_too_full(),
        ),
        (PgState::BackfillToofull, needs_backfill && reservation.is_too_full()),
        (PgState::ForcedBackfill, recovery.is_backfill_forced()),
        (PgState::Snaptrim, client_io.is_some() && snap_trimmer.is_trimming(pool)),
        (PgState::Laggy, client_io.as_ref().is_some_and(ClientIo::is_laggy)),
    ];
    let states = states.into_iter().chain(scrubber.states(held == Some(Purpose::Scrub)));
    stats.state.extend(states.filter(|(_, holds)| *holds).map(|(state, _)| state));
}

/// Counts the copies that do not exist, and those that exist but have yet to move. What a backfill target lacks is
/// degraded if the target fills a hole in the acting set, and misplaced if it replaces an acting shard.
fn degraded_and_misplaced(members: &Members, own: &StoredShard, pool: &Pool, objects: u64) -> (u64, u64) {
    let mut holes = (pool.layout.size() - members.acting().count()) as u64;
    let missing = members.acting().map(|(_, member)| member.missing.len() as u64).sum::<u64>();
    let (mut degraded, mut misplaced) = (holes * objects + missing, 0);
    for (at, target) in members.targets() {
        let scanned = (objects as f64 * scanned_fraction(pool, own, &target.last_backfill)) as u64;
        let copied = scanned.saturating_sub(target.missing.len() as u64);
        let replaces =
            pool.layout.is_erasure() && members.acting().any(|(acting, _)| acting.shard == at.shard);
        if holes > 0 && !replaces {
            holes -= 1;
            degraded = degraded.saturating_sub(copied);
        } else {
            misplaced += objects.saturating_sub(copied);
        }
    }
    (degraded, misplaced)
}

/// The fraction of the PG's objects that a cursor has passed. Hashes are spread evenly, so this is close.
fn scanned_fraction(pool: &Pool, own: &StoredShard, last_backfill: &LastBackfill) -> f64 {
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

/// `might_have_unfound` are the OSDs that are down and may have what no member has.
pub(super) fn fill_query(
    parts: &Parts,
    env: &Env,
    pool: &Pool,
    might_have_unfound: BTreeSet<OsdId>,
    query: &mut PgQuery,
) {
    query.inconsistent = parts.scrubber.inconsistencies();
    query.peers = parts.members.describe();
    query.unfound = parts.recovery.unfound().iter().take(UNFOUND_NAMED).map(ToString::to_string).collect();
    let mut sentences = explain_client_io(parts, env, pool, &query.stats);
    sentences.extend(explain_unfound(might_have_unfound, &query.stats));
    sentences.extend(explain_recovery(parts, env));
    sentences.extend(explain_scrub(parts, env, &query.stats));
    query.explanation = sentences.join(" ");
}

fn explain_client_io(parts: &Parts, env: &Env, pool: &Pool, stats: &PgStats) -> Vec<String> {
    let acting = parts.members.acting().count();
    let Some(client_io) = &parts.client_io else {
        return vec![format!(
            "It serves nothing, because it has {acting} shards and the pool's min_size is {}. Start or add OSDs, and \
             run `spirula osd out ID` for each dead one. `spirula osd pool set POOL min_size {acting}` makes it serve \
             now, with less protection for new writes.",
            pool.min_size
        )];
    };
    let mut sentences = vec![match stats.state.contains(&PgState::Clean) {
        true => "It is serving, and every shard is whole.".to_owned(),
        false => format!("It is serving with {acting} of its {} shards.", pool.layout.size()),
    }];
    if client_io.is_laggy() {
        let osds = names(client_io.lease_waits_for(env.now.monotonic).map(|at| at.osd));
        sentences.push(format!("Reads are waiting for {osds} to renew its lease."));
    }
    if client_io.uncommitted() > 0 {
        let osds = names(client_io.writes_wait_for().map(|at| at.osd));
        sentences.push(format!("Writes are waiting for {osds}."));
    }
    sentences
}

fn explain_unfound(might_have: BTreeSet<OsdId>, PgStats { pg, unfound, .. }: &PgStats) -> Option<String> {
    let remedy = match might_have.is_empty() {
        true => format!("`spirula pg {pg} mark_unfound_lost delete` gives them up."),
        false => format!(
            "Start {}, which may have them. If their disks are gone for good, run `spirula osd lost ID \
             --yes-i-really-mean-it`, and then `spirula pg {pg} mark_unfound_lost delete` gives the objects up.",
            names(might_have)
        ),
    };
    (*unfound > 0)
        .then(|| format!("{unfound} objects are unfound: too few of their shards can be read. {remedy}"))
}

fn explain_recovery(Parts { members, recovery, .. }: &Parts, env: &Env) -> Option<String> {
    let (purpose, reservation) = (recovery.needs(members)?, recovery.reservation());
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
        _ if purpose == Purpose::Recovery && is_too_full(env, members) => {
            "Recovery is waiting, because an OSD that misses objects is full. Free some space.".to_owned()
        }
        (None, Some(osd)) => {
            format!("{work} is waiting for a slot on {osd}, which osd_max_backfills limits.")
        }
        (None, None) => format!("{work} is running."),
    })
}

fn explain_scrub(parts: &Parts, env: &Env, stats: &PgStats) -> impl Iterator<Item = String> {
    let progress = match parts.recovery.reservation().waiting_for(env.osd) {
        _ if !stats.scrub.is_pending => None,
        _ if stats.state.contains(&PgState::Scrubbing) => Some("A scrub is running.".to_owned()),
        Some(osd) => Some(format!("A scrub is waiting for a slot on {osd}.")),
        None => Some("A scrub is waiting until the PG has all its shards.".to_owned()),
    };
    let (errors, pg) = (stats.scrub.errors, stats.pg);
    progress.into_iter().chain((errors > 0).then(|| {
        format!("{errors} objects are inconsistent; `spirula rados list-inconsistent-obj {pg}` shows how.")
    }))
}
