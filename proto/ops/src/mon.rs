//! What daemons tell the monitors, and what the monitors publish besides the OSDMap.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use spirula_osdmap::{Epoch, Fingerprint, Fullness, OsdId, PgId, PoolId, Release, Timestamp, Weight};
use uuid::Uuid;

pub use crate::Run;
use crate::Usage;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Boot {
    pub osd: OsdId,
    /// The cluster that the store was made for.
    pub fsid: Uuid,
    /// Chosen at random when the store was made.
    pub uuid: Uuid,
    /// The newest epoch that the store is known to have seen, or zero. Monitors that are behind it refuse.
    pub seen: Epoch,
    /// The newest map that the store has served under. Monitors with another history refuse. Release 1 keeps none.
    #[serde(default)]
    pub followed: Option<Fingerprint>,
    /// The pools that the store has shards of.
    #[serde(default)]
    pub pools: Vec<PoolId>,
    /// `HOST:PORT`.
    pub address: String,
    pub release: Release,
    pub host: String,
    /// Whether an OSD that the tree has under another host moves to this one.
    #[serde(default)]
    pub update_location: bool,
    /// Where a new host goes. One that exists stays where the operator put it.
    pub rack: Option<String>,
    pub zone: Option<String>,
    /// Used at the store's first boot only.
    pub crush_weight: Weight,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PgTemp {
    pub pg: PgId,
    /// Empty asks for the up set.
    pub acting: Vec<Option<OsdId>>,
    /// The sender's map.
    pub epoch: Epoch,
}

/// An OSD sends this every `osd_beacon_report_interval`, and at once when its fullness or the blocklist changes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Beacon {
    /// The newest map that *every* worker of the OSD has taken in.
    pub epoch: Epoch,
    /// For each PG that the OSD is the primary of.
    pub last_epoch_clean: Vec<(PgId, Epoch)>,
    /// For each of those PGs that has peered.
    pub usage: Vec<(PgId, Usage)>,
    pub fullness: Fullness,
    pub used_bytes: u64,
    pub total_bytes: u64,
}

/// What an OSD that has booted tells the monitors.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum OsdReport {
    /// Raise my `up_thru` to this epoch.
    Alive(Epoch),
    PgTemp(Vec<PgTemp>),
    /// The target has been silent for the heartbeat grace, or its port refused a connection.
    /// Repeat it every second or so: a new leader knows of no report, and old ones lapse.
    Failure {
        target: Run,
        refused: bool,
    },
    CancelFailure {
        target: Run,
    },
    /// Send it only *after* ceasing to serve: new primaries will not wait for this run's leases.
    Stopping,
    Beacon(Beacon),
    /// Why its store cannot go on. One that cannot even be opened sends this in the name of its last run.
    StoreFailed(String),
}

/// A manager, as it describes itself to the monitors every second. A new instance replaces the one of its name at once.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mgr {
    /// `x` for `mgr.x`.
    pub name: String,
    /// Chosen at random by each process.
    pub instance: u64,
    pub address: String,
    /// URLs by name, such as `dashboard`.
    pub services: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MgrMap {
    pub epoch: u64,
    pub active: Option<Mgr>,
    pub standbys: Vec<Mgr>,
}

/// The addresses of the voting monitors, by name: `a` for `mon.a`.
pub type MonMap = BTreeMap<String, String>;

/// A monitor's disk and clock, as the leader judges them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct MonCondition {
    /// Of the file system that holds its store.
    pub avail_percent: Option<u32>,
    pub disk: DiskLevel,
    /// The seconds by which its clock is ahead of the leader's.
    pub clock_skew: f64,
    pub is_skewed: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DiskLevel {
    #[default]
    Ok,
    Low,
    Critical,
}

/// The seconds by which another clock is surely ahead of ours, if it read `theirs` at some time between two of our
/// readings. A slow answer therefore never looks like skew.
pub fn clock_skew(theirs: Timestamp, asked: Timestamp, answered: Timestamp) -> f64 {
    let nearest = theirs.max(asked).min(answered);
    (i128::from(theirs.0) - i128::from(nearest.0)) as f64 / 1e9
}

/// What `config set` has set: values by section (`global`, `osd`, `osd.3`) and option.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CentralConfig {
    pub sections: BTreeMap<String, BTreeMap<String, String>>,
}

impl CentralConfig {
    /// Each section, option and value.
    pub fn entries(&self) -> impl Iterator<Item = (&String, &String, &String)> {
        self.sections
            .iter()
            .flat_map(|(who, values)| values.iter().map(move |(name, value)| (who, name, value)))
    }

    /// The values for a name such as `osd.3`. The most specific section wins.
    pub fn values_for(&self, name: &str) -> BTreeMap<String, String> {
        let kind = name.split('.').next().unwrap_or(name);
        let sections = ["global", kind, name].into_iter().filter_map(|section| self.sections.get(section));
        sections.flatten().map(|(option, value)| (option.clone(), value.clone())).collect()
    }
}

/// The answer to a command that succeeded.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reply {
    /// What `-f json` prints. Null if there is nothing to show.
    pub data: serde_json::Value,
    /// A sentence for the operator. It may be empty.
    pub message: String,
    /// A map in which the command has taken effect.
    pub epoch: Epoch,
}
