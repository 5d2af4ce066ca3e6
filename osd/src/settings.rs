//! The options that a running OSD uses, read together and typed.

use std::time::Duration;

use spirula_config::Config;
use spirula_config::options::mgr::OSD_OP_COMPLAINT_TIME;
use spirula_config::options::osd::*;
use spirula_osdmap::{Ratio, Release};
use spirula_rocks::Budget;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub pg: spirula_pg::Options,
    pub budget: Budget,
    pub workers: usize,
    pub max_backfills: usize,
    pub failsafe_full_ratio: Ratio,
    pub grace: Duration,
    pub hang_timeout: Duration,
    pub beacon_interval: Duration,
    pub memory: Memory,
    pub light_client_share: f64,
    pub client_read_timeout: Duration,
    pub complaint_time: Duration,
    pub release: Release,
}

/// The parts of `osd_memory_target` that the network can fill, in bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Memory {
    /// Clients' requests, from their admission until their replies are written.
    pub requests: u64,
    /// Clients' frames that are arriving, or whose requests wait for admission.
    pub frames: u64,
    /// What clients may send before the OSD asks for it.
    pub credit: u64,
    /// The same for all peers. Little of it is ever used, since a peer's stream is read at once.
    peer_windows: u64,
    /// Peers' frames that are read and not yet handled.
    pub peer_frames: u64,
}

impl Memory {
    /// A new cluster makes its first connections before the map lists all OSDs, so this many are assumed.
    const FEWEST_PEERS: u64 = 5;
    const LEAST_PEER_WINDOW: u64 = 512 << 10;

    fn within(target: u64, requests: Option<u64>) -> Self {
        let requests = requests.unwrap_or(target / 5).clamp(1 << 20, 2 << 30);
        Self {
            requests,
            frames: requests / 3,
            credit: target / 12,
            peer_windows: target / 5,
            peer_frames: (target / 10).min(1 << 30),
        }
    }

    pub fn peer_window(self, osds: usize) -> u64 {
        let peers = (osds as u64).saturating_sub(1).max(Self::FEWEST_PEERS);
        (self.peer_windows / peers).max(Self::LEAST_PEER_WINDOW)
    }
}

impl Settings {
    pub fn read(config: &Config) -> Self {
        let count = |option| config.get::<u64>(option) as usize;
        let unless_zero = |option| Some(config.get::<u64>(option)).filter(|value| *value > 0);
        let (memory, grace) = (config.get(&OSD_MEMORY_TARGET), config.get(&OSD_HEARTBEAT_GRACE));
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        let pg = spirula_pg::Options {
            min_log_entries: count(&OSD_MIN_PG_LOG_ENTRIES).min(count(&OSD_MAX_PG_LOG_ENTRIES)),
            max_log_entries: count(&OSD_MAX_PG_LOG_ENTRIES),
            max_remembered_clients: count(&OSD_PG_REMEMBERED_CLIENTS),
            max_remembered_replies: count(&OSD_PG_REMEMBERED_REPLIES),
            max_writes_in_flight: count(&OSD_PG_MAX_WRITES_IN_FLIGHT),
            lease: grace.mul_f64(config.get(&OSD_READ_LEASE_RATIO)),
            recovery_max_active: count(&OSD_RECOVERY_MAX_ACTIVE),
            push_bytes: count(&OSD_RECOVERY_MAX_CHUNK),
            push_keys: count(&OSD_RECOVERY_MAX_OMAP_ENTRIES),
            long_copy: spirula_pg::Options::default().long_copy,
            scan_objects: count(&OSD_BACKFILL_SCAN_MAX),
            recovery_share: config.get(&OSD_RECOVERY_SHARE),
            backfill_retry: config.get(&OSD_BACKFILL_RETRY_INTERVAL),
            large_omap_keys: config.get(&OSD_LARGE_OMAP_KEYS),
            scrub_interval: config.get(&OSD_SCRUB_MIN_INTERVAL),
            deep_scrub_interval: config.get(&OSD_DEEP_SCRUB_INTERVAL),
            scrub_auto_repair: config.get(&OSD_SCRUB_AUTO_REPAIR),
            // Each worker decides this for itself.
            read_ahead: false,
        };
        Self {
            pg,
            // The other half is for `Memory`, PG logs and the program.
            budget: Budget { memory: memory / 2, capacity: unless_zero(&OSD_CAPACITY) },
            workers: unless_zero(&OSD_WORKERS).map_or_else(|| (cores() / 8).clamp(1, 8), |set| set as usize),
            max_backfills: count(&OSD_MAX_BACKFILLS),
            failsafe_full_ratio: Ratio::from_f64(config.get(&OSD_FAILSAFE_FULL_RATIO)),
            grace,
            hang_timeout: config.get(&OSD_OP_THREAD_TIMEOUT),
            beacon_interval: config.get(&OSD_BEACON_REPORT_INTERVAL),
            memory: Memory::within(memory, unless_zero(&OSD_CLIENT_MESSAGE_SIZE_CAP)),
            light_client_share: config.get(&OSD_LIGHT_CLIENT_SHARE),
            client_read_timeout: config.get(&OSD_CLIENT_READ_TIMEOUT),
            complaint_time: config.get(&OSD_OP_COMPLAINT_TIME),
            release: Release::CURRENT.min(Release(count(&OSD_DEBUG_RELEASE) as u16)),
        }
    }
}

#[cfg(test)]
mod tests {
    use spirula_config::{Name, Role};

    use super::*;

    fn config() -> Config {
        Config::new(Name::new(Role::Osd, 0))
    }

    #[test]
    fn the_defaults_are_those_that_the_pg_is_tested_with() {
        assert_eq!(Settings::read(&config()).pg, spirula_pg::Options::default());
    }

    #[test]
    fn the_lease_is_always_shorter_than_the_grace() {
        let config = config();
        assert!(config.set("osd_pool_default_read_lease_ratio", "1").is_err());
        config.set("osd_heartbeat_grace", "2.5").unwrap();
        assert_eq!(Settings::read(&config).pg.lease, Duration::from_secs(2));
    }
}
