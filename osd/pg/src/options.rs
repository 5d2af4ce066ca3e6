//! The limits and timings of PGs. The simulator shrinks them, to make rare paths common.

use std::time::Duration;

#[derive(Clone, Debug, PartialEq)]
pub struct Options {
    /// The entries that a clean PG's log keeps.
    pub min_log_entries: usize,
    /// The entries that it keeps while some shard is away or behind. One that misses more needs backfill.
    pub max_log_entries: usize,
    /// Clients whose unanswered writes are remembered after their entries leave the log.
    pub max_remembered_clients: usize,
    /// How many such writes are remembered for each client.
    pub max_remembered_replies: usize,
    /// Uncommitted entries and suspended jobs in a PG. Further work waits.
    pub max_writes_in_flight: usize,
    /// How long a primary may serve reads without hearing from its shards. Shorter than the heartbeat grace.
    pub lease: Duration,
    /// Objects that a PG rebuilds at once in the background.
    pub recovery_max_active: usize,
    /// Shard bytes, and omap or xattr bytes, in one push.
    pub push_bytes: usize,
    /// Omap keys or xattrs in one push.
    pub push_keys: usize,
    /// Once a copy to an acting shard has taken this long, the shard leaves the acting set if a request waits for it.
    /// For a shorter one, changing the acting set and back would delay clients more.
    pub long_copy: Duration,
    /// Objects that backfill and snapshot trimming look at in one step.
    pub scan_objects: usize,
    /// While clients are busy, the fraction of the time that recovery may run.
    pub recovery_share: f64,
    /// The pause after a full target refused a backfill.
    pub backfill_retry: Duration,
    /// An omap with more keys than this is reported as large.
    pub large_omap_keys: u64,
    /// The least time between scheduled scrubs of a PG, and between deep ones.
    pub scrub_interval: Duration,
    pub deep_scrub_interval: Duration,
    /// Whether every scrub repairs the copies that are certainly wrong.
    pub scrub_auto_repair: bool,
    /// Whether events wait while the driver reads ahead what they need. It pays only when reads go to the disk.
    pub read_ahead: bool,
}

impl Options {
    pub const TICK: Duration = Duration::from_millis(100);
}

impl Default for Options {
    fn default() -> Self {
        Self {
            min_log_entries: 250,
            max_log_entries: 3000,
            max_remembered_clients: 1024,
            max_remembered_replies: 4096,
            max_writes_in_flight: 256,
            lease: Duration::from_secs(4),
            recovery_max_active: 8,
            push_bytes: 1 << 20,
            push_keys: 4096,
            long_copy: Duration::from_millis(150),
            scan_objects: 256,
            recovery_share: 0.25,
            backfill_retry: Duration::from_secs(5),
            large_omap_keys: 200_000,
            scrub_interval: Duration::from_secs(86_400),
            deep_scrub_interval: Duration::from_secs(604_800),
            scrub_auto_repair: true,
            read_ahead: false,
        }
    }
}
