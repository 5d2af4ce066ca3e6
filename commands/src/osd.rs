//! The commands that an OSD answers. Their handlers are in `osd/src/admin.rs`.
//!
//! Who may run them is decided for the OSD's whole `Admin` service, in `net/src/rules.rs`: a key with `osd 'allow *'`,
//! a manager, or the OSD's own key. So every rule here must be `Admin`.

use spirula_osdmap::PgId;

use crate::Json;

commands! {
    /// A command about the OSD that it is sent to.
    pub enum DaemonCommand, answered by Osd {
        /// Shows the OSD's id, its newest map and how many PGs it holds
        DaemonStatus: Admin, "status", unlisted {}
        /// Shows its version and release
        DaemonVersion: Admin, "version", unlisted {}
        /// Counts how often each rare path has run since it booted
        PerfDump: Admin, "perf dump", unlisted {}
        /// Compacts its store
        Compact: Admin, "compact", unlisted {}
        /// Shows which PGs hold its slots for background work, and which wait
        DumpRecoveryReservations: Admin, "dump_recovery_reservations", unlisted {}
        /// Resets its count of repairs
        ClearShardsRepaired: Admin, "clear_shards_repaired", unlisted {}
    }
}

commands! {
    /// A command about one PG. The client library also takes a list in `pgid`, and sends a command for each.
    pub enum PgCommand, answered by Primary {
        /// Says what a PG is doing or waiting for
        PgQuery: Admin, "pg [pgid] query" { pgid: PgId }
        /// Compares the records and xattrs on a PG's shards
        PgScrub: Admin, "pg scrub <pgid>" { pgid: PgId }
        /// Also compares omaps, and checks parity against data
        PgDeepScrub: Admin, "pg deep-scrub <pgid>" { pgid: PgId }
        /// Deep-scrubs and repairs; `--distrust` names the OSD that loses a tie
        PgRepair: Admin, "pg repair <pgid> --distrust=" { pgid: PgId, distrust: Json<String> }
        /// Lists what the last scrub found wrong
        PgListInconsistentObj: Admin, "pg list-inconsistent-obj <pgid>", unlisted { pgid: PgId }
        /// Recovers these PGs first
        PgForceRecovery: Admin, "pg force-recovery <pgid>..." { pgid: PgId }
        /// Backfills these PGs first
        PgForceBackfill: Admin, "pg force-backfill <pgid>..." { pgid: PgId }
        /// Undoes `force-recovery`
        PgCancelForceRecovery: Admin, "pg cancel-force-recovery <pgid>..." { pgid: PgId }
        /// Undoes `force-backfill`
        PgCancelForceBackfill: Admin, "pg cancel-force-backfill <pgid>..." { pgid: PgId }
        /// Names the objects that cannot be rebuilt
        PgListUnfound: Admin, "pg [pgid] list_unfound" { pgid: PgId }
        /// With `delete`, gives up the objects that cannot be rebuilt
        PgMarkUnfoundLost: Admin, "pg [pgid] mark_unfound_lost <mulcmd>" { pgid: PgId, mulcmd: Json<String> }
        /// Starts an incomplete PG again, and gives up the objects that cannot be rebuilt
        OsdForceCreatePg: Admin, "osd force-create-pg <pgid> --yes-i-really-mean-it" {
            pgid: PgId,
            yes_i_really_mean_it: Json<bool>,
        }
    }
}
