//! What the monitors agree on, and the proposals that change it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spirula_ops::mon::{CentralConfig, MgrMap, Reply};
use spirula_osdmap::{
    BadMap, Bucket, Epoch, Fullness, Incremental, Layout, Level, OsdId, OsdMap, PoolId, Ratio, Release,
    Timestamp, Tree, Weight,
};
use uuid::Uuid;

use crate::{Entities, History};

/// How long the answer to a request is kept. Clients retry for a minute or so. The minimum count below keeps recent
/// answers even if the wall clock jumps.
const COMPLETED_LIFETIME: Duration = Duration::from_secs(600);
const MIN_COMPLETED: usize = 256;
const MAX_COMPLETED: usize = 65_536;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    /// Counts the proposals applied.
    version: u64,
    maps: History,
    pub(crate) records: Arc<Records>,
    pub(crate) keys: BTreeMap<String, Arc<str>>,
    /// The recent requests that were applied, oldest first.
    #[serde(rename = "receipts")]
    completed_requests: VecDeque<Arc<CompletedRequest>>,
}

/// The small and seldom changed state that is not in the OSD map, because only monitors need it or it has no epochs.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Records {
    pub last_pool: PoolId,
    pub last_bucket: i32,
    pub profiles: BTreeMap<String, Profile>,
    pub config: CentralConfig,
    pub mgrs: MgrMap,
    pub mgr_releases: BTreeMap<String, Release>,
    /// OSDs that the timer marked out, and the reweight that each gets back when it boots.
    pub auto_out: BTreeMap<OsdId, Weight>,
    /// Stores that were purged or replaced. What they hold has been given up, so they never boot again.
    pub retired: BTreeSet<Uuid>,
    /// The ratios that a command has set, which override the options.
    pub full_ratios: BTreeMap<Fullness, Ratio>,
    pub entities: Arc<Entities>,
    /// For each OSD that an operator put under another host, the host that it boots on.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub overridden_hosts: BTreeMap<OsdId, String>,
    /// A recent time by the clock to which the blocklist's expiry times refer, while it has entries. A new leader
    /// compares it with its own clock.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub blocklist_checked: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Profile {
    pub k: u8,
    pub m: u8,
    pub stripe_unit: u32,
    pub failure_domain: Level,
}

impl Profile {
    pub const DEFAULT: Self =
        Self { k: 2, m: 2, stripe_unit: Layout::DEFAULT_STRIPE_UNIT, failure_domain: Level::Host };
}

/// A request that was applied, and its answer. A retry gets this answer, and is not applied again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct CompletedRequest {
    pub id: Uuid,
    pub at: Timestamp,
    pub reply: Reply,
    /// Whether the answer is held back until no OSD can serve from an older map.
    pub fences: bool,
}

/// Everything that changed in one round. It makes at most one epoch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proposal {
    /// The version of the state that it was worked out from.
    pub(crate) base: u64,
    /// Replaces the map of epoch 1, in the first proposal of a cluster that starts at release 2 or later.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) first_map: Option<Arc<OsdMap>>,
    pub(crate) map: Option<Incremental>,
    pub(crate) trim_to: Option<Epoch>,
    pub(crate) records: Option<Arc<Records>>,
    pub(crate) keys: BTreeMap<String, Option<Arc<str>>>,
    #[serde(rename = "receipts")]
    pub(crate) completed_requests: Vec<Arc<CompletedRequest>>,
}

impl Proposal {
    /// The oldest release whose monitors may store and apply this proposal.
    pub fn required_release(&self) -> Release {
        let of_first = self.first_map.as_ref().map(|map| map.required_release);
        of_first.or(self.map.as_ref().map(|step| step.required_release)).unwrap_or_default()
    }
}

/// Why a proposal changed nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejected {
    #[error("another leader's proposal came first")]
    Overtaken,
    #[error(transparent)]
    BadMap(#[from] BadMap),
}

impl State {
    /// The state before any proposal. The logs of all releases are replayed on it, so it must never change.
    pub fn new(fsid: Uuid) -> Self {
        let root = Bucket { id: -1, level: Level::Root, parent: None, flags: BTreeSet::new() };
        let profiles = [("default".to_owned(), Profile::DEFAULT)].into();
        let records = Records { last_bucket: root.id, profiles, ..Records::default() };
        let tree = Tree { buckets: [(Tree::ROOT.to_owned(), root)].into() };
        let map = OsdMap { fsid, epoch: Epoch(1), tree: Arc::new(tree), ..OsdMap::default() };
        Self {
            version: 0,
            maps: History::new(Arc::new(map)),
            records: Arc::new(records),
            keys: BTreeMap::new(),
            completed_requests: VecDeque::new(),
        }
    }

    /// The proposal that starts a new cluster at this release. Nothing is answered before it, so nobody has seen
    /// the map that it replaces.
    pub(crate) fn found(&self, release: Release, now: Timestamp) -> Option<Proposal> {
        (self.version == 0 && release >= Release::V2).then(|| {
            let mut map = OsdMap { required_release: release, ..OsdMap::clone(self.map()) };
            map.chain_to(self.map(), now);
            Proposal { first_map: Some(Arc::new(map)), ..Proposal::default() }
        })
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn map(&self) -> &Arc<OsdMap> {
        self.maps.newest()
    }

    pub fn maps(&self) -> &History {
        &self.maps
    }

    pub fn config(&self) -> &CentralConfig {
        &self.records.config
    }

    pub fn entities(&self) -> &Arc<Entities> {
        &self.records.entities
    }

    pub fn mgrs(&self) -> &MgrMap {
        &self.records.mgrs
    }

    pub(crate) fn completed(&self, id: Uuid) -> Option<&CompletedRequest> {
        self.completed_requests.iter().rev().find(|completed| completed.id == id).map(Arc::as_ref)
    }

    pub(crate) fn newest_completed(&self) -> Option<&CompletedRequest> {
        self.completed_requests.back().map(Arc::as_ref)
    }

    pub fn apply(&mut self, proposal: &Proposal) -> Result<(), Rejected> {
        if proposal.base != self.version {
            return Err(Rejected::Overtaken);
        }
        if let Some(map) = &proposal.first_map {
            map.validate()?;
            self.maps = History::new(map.clone());
        }
        if let Some(incremental) = &proposal.map {
            self.maps.push(incremental)?;
        }
        if let Some(epoch) = proposal.trim_to {
            self.maps.drop_before(epoch);
        }
        if let Some(records) = &proposal.records {
            self.records = records.clone();
        }
        for (key, value) in &proposal.keys {
            match value {
                Some(value) => self.keys.insert(key.clone(), value.clone()),
                None => self.keys.remove(key),
            };
        }
        for completed in &proposal.completed_requests {
            self.completed_requests.push_back(completed.clone());
            while self.completed_requests.len() > MAX_COMPLETED
                || self.completed_requests.len() > MIN_COMPLETED
                    && self.completed_requests[0].at.plus(COMPLETED_LIFETIME) < completed.at
            {
                self.completed_requests.pop_front();
            }
        }
        self.version += 1;
        Ok(())
    }
}
