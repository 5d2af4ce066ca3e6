//! The rare paths that a set of seeds must reach, so that a passing run means something.

use super::nemesis::FAULTS;
use super::{restores, upgrade};
use crate::cluster::Counters;

/// The PG's counters.
const PG_PATHS: &[&str] = &[
    "backfill_from_scratch",
    "backfill_removed_extra",
    "backfill_skipped_equal",
    "backfill_toofull",
    "backoff",
    "backoff_recalled",
    "cramped",
    "backfilled",
    "block_moved_back",
    "block_taken_from_history",
    "clone_trimmed",
    "copy_caught_up",
    "copy_condemned",
    "copy_rewritten",
    "copy_step_doubled",
    "copy_stepped",
    "deep_scrubbed",
    "degraded_write_noted",
    "down",
    "duplicate_in_log",
    "duplicate_remembered",
    "entry_adopted",
    "get_log",
    "history_given_up",
    "history_pushed",
    "history_repaired",
    "incomplete",
    "job_unwound",
    "late_grant",
    "late_stray",
    "list_error",
    "lost_delete",
    "mend",
    "method_panicked",
    "outcome_unknown",
    "patched",
    "peered_below_min_size",
    "pg_temp",
    "preempted",
    "read_ahead",
    "read_error",
    "rebuilt",
    "rebuilt_outside_acting",
    "record_unreadable",
    "request_waited_for_recovery",
    "roll_forward_stalled",
    "salvage",
    "salvage_deleted",
    "salvage_forced",
    "salvage_undid_write",
    "salvage_unfound",
    "scrubbed",
    "shard_lease_revoked",
    "shard_read_absent",
    "shard_read_blocklisted",
    "shard_read_error",
    "shard_read_hole",
    "shard_read_missing",
    "shard_read_no_lease",
    "shard_read_old_lease",
    "shard_read_uncommitted",
    "snap_index_built",
    "snap_index_pruned",
    "snap_index_visited",
    "stray_removed",
    "stray_rewound",
    "throttled",
    "undo",
    "undo_left_missing",
    "unfound",
    "wait_lease",
    "wait_shard_lease",
    "wait_up_thru",
    "watch_expired",
    "write_failed_on_primary",
    "write_failed_on_replica",
];

/// The objecter's counters.
const CLIENT_PATHS: &[&str] = &[
    "shard_read_across",
    "shard_read_avoided",
    "shard_read_before_write",
    "shard_read_behind_write",
    "shard_read_failed",
    "shard_read_leased",
    "shard_read_overdue",
    "shard_read_stream_broke",
];

const OTHER_PATHS: &[&str] = &[
    "sim.booted_again",
    "sim.disaster",
    "sim.disk_wiped",
    "sim.maps_trimmed",
    "sim.request_resent",
    "sim.scrub_disputed",
    "sim.store_restored",
    "sim.watch_lost",
];

pub fn never_ran(counters: &Counters) -> Vec<&'static str> {
    [FAULTS, PG_PATHS, CLIENT_PATHS, OTHER_PATHS, restores::COUNTERS, upgrade::COUNTERS]
        .concat()
        .into_iter()
        .filter(|name| !counters.contains_key(name))
        .collect()
}
