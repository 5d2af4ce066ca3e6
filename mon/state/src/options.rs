//! The limits and timings that a leader works with.

use std::time::Duration;

use spirula_config::options::{mon, osd};
use spirula_config::{Config, Name, Role, Section};
use spirula_ops::mon::CentralConfig;
use spirula_osdmap::{FullRatios, Ratio, Release};

/// Most fields are read from options, which `spirula-config` documents.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Options {
    pub down_out_interval: Duration,
    pub min_in_ratio: Ratio,
    pub full_ratios: FullRatios,
    pub report_timeout: Duration,
    pub min_down_reporters: usize,
    pub max_flap_delay: Duration,
    /// The shortest extra wait for reports while there are false alarms. Zero turns that off.
    pub false_alarm_wait: Duration,
    pub mgr_beacon_grace: Duration,
    pub min_epochs: usize,
    pub max_pg_per_osd: u64,
    pub allow_pool_delete: bool,
    pub initial_release: Release,
    pub default_size: u8,
    pub default_pg_num: u32,
    /// The PGs' read lease.
    pub lease: Duration,
    /// What a stripe unit must be a multiple of. The simulator lowers it.
    pub stripe_alignment: u32,
}

fn lease(config: &Config) -> Duration {
    config.get(&osd::OSD_HEARTBEAT_GRACE).mul_f64(config.get(&osd::OSD_READ_LEASE_RATIO))
}

fn missed_beacons(config: &Config) -> Duration {
    config.get(&osd::OSD_BEACON_REPORT_INTERVAL) * 3
}

impl Options {
    /// Lengthens the lease and the beacon timeout to suit every OSD, since `config set` may have given some of them
    /// longer timings than this monitor's own options imply.
    pub fn allow_for(&mut self, central: &CentralConfig) {
        for section in central.sections.keys() {
            let name = match Section::parse(section) {
                Ok(Section::Role(Role::Osd)) => Name::new(Role::Osd, u32::MAX),
                Ok(Section::Name(name)) if name.role == Role::Osd => name,
                _ => continue,
            };
            let config = Config::new(name);
            config.set_central(central.entries());
            self.lease = self.lease.max(lease(&config));
            self.report_timeout = self.report_timeout.max(missed_beacons(&config));
        }
    }
}

impl From<&Config> for Options {
    fn from(config: &Config) -> Self {
        let ratio = |option| Ratio::from_f64(config.get(option));
        Self {
            down_out_interval: config.get(&mon::MON_OSD_DOWN_OUT_INTERVAL),
            min_in_ratio: ratio(&mon::MON_OSD_MIN_IN_RATIO),
            full_ratios: FullRatios {
                nearfull: ratio(&mon::MON_OSD_NEARFULL_RATIO),
                backfillfull: ratio(&mon::MON_OSD_BACKFILLFULL_RATIO),
                full: ratio(&mon::MON_OSD_FULL_RATIO),
            },
            report_timeout: config.get(&mon::MON_OSD_REPORT_TIMEOUT).max(missed_beacons(config)),
            min_down_reporters: config.get(&mon::MON_OSD_MIN_DOWN_REPORTERS) as usize,
            max_flap_delay: config.get(&mon::MON_OSD_MAX_FLAP_DELAY),
            false_alarm_wait: if config.get(&mon::MON_OSD_ADJUST_HEARTBEAT_GRACE) {
                config.get(&osd::OSD_HEARTBEAT_GRACE)
            } else {
                Duration::ZERO
            },
            mgr_beacon_grace: config.get(&mon::MON_MGR_BEACON_GRACE),
            min_epochs: config.get(&mon::MON_MIN_OSDMAP_EPOCHS) as usize,
            max_pg_per_osd: config.get(&mon::MON_MAX_PG_PER_OSD),
            allow_pool_delete: config.get(&mon::MON_ALLOW_POOL_DELETE),
            initial_release: Release::CURRENT.min(Release(config.get(&mon::MON_INITIAL_RELEASE) as u16)),
            default_size: config.get(&mon::OSD_POOL_DEFAULT_SIZE) as u8,
            default_pg_num: config.get(&mon::OSD_POOL_DEFAULT_PG_NUM) as u32,
            lease: lease(config),
            stripe_alignment: 4096,
        }
    }
}

impl Default for Options {
    fn default() -> Self {
        Self::from(&Config::new(Name::new(Role::Mon, "a")))
    }
}
