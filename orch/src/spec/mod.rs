//! The wanted cluster, as `orch apply` takes it.

mod read;

use std::collections::BTreeMap;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spirula_osdmap::{Level, Tree};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Spec {
    pub hosts: Vec<Host>,
    /// Options for every daemon, in canonical form.
    pub config: BTreeMap<String, String>,
    pub image: Option<String>,
    pub policy: Policy,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Host {
    pub name: String,
    pub rack: Option<String>,
    pub zone: Option<String>,
    pub osds: usize,
}

impl Host {
    /// The buckets that the spec puts it in, from the top down to itself.
    pub fn path(&self) -> impl Iterator<Item = (Level, &str)> {
        let levels = [
            (Level::Zone, self.zone.as_ref()),
            (Level::Rack, self.rack.as_ref()),
            (Level::Host, Some(&self.name)),
        ];
        levels.into_iter().filter_map(|(level, name)| Some((level, name?.as_str())))
    }

    /// Why this host and an earlier one cannot be in one tree.
    fn conflict_with(&self, earlier: &[Self]) -> Option<String> {
        if earlier.iter().any(|other| other.name == self.name) {
            return Some(format!("host {} is listed twice; keep one", self.name));
        }
        if let Some(rack) = &self.rack
            && earlier.iter().any(|other| other.rack == self.rack && other.zone != self.zone)
        {
            return Some(format!("rack {rack} is in two zones; give its hosts the same one"));
        }
        let named = earlier.iter().chain([self]).flat_map(Self::path).chain([(Level::Root, Tree::ROOT)]);
        named.into_iter().find_map(|(taken, name)| {
            let (level, _) = self.path().find(|(level, ours)| *ours == name && *level != taken)?;
            Some(format!("{name} names a {taken}, so it cannot name a {level} too"))
        })
    }
}

/// How OSDs are updated. `orch restart osd` follows the policy of the last spec, which is stored as JSON, so the
/// names that serde uses for its fields must not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policy {
    pub skip_checks: bool,
    pub continue_if_unhealthy: bool,
    /// How long the checks must fail before an update goes on regardless, or gives up after a failure.
    #[serde(rename = "patience")]
    pub health_timeout: Duration,
    pub remove_if_safe: bool,
    pub parallelism: Parallelism,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            skip_checks: false,
            continue_if_unhealthy: false,
            health_timeout: Duration::from_secs(600),
            remove_if_safe: false,
            parallelism: Parallelism::Percent(15),
        }
    }
}

/// The most OSDs to update at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Parallelism {
    Count(usize),
    Percent(usize),
}

impl Parallelism {
    pub fn of(self, osds: usize) -> usize {
        match self {
            Self::Count(count) => count,
            Self::Percent(percent) => osds.saturating_mul(percent) / 100,
        }
        .max(1)
    }
}

impl FromStr for Parallelism {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parsed = match text.strip_suffix('%') {
            Some(share) => {
                share.trim().parse().ok().filter(|share| (1..=100).contains(share)).map(Self::Percent)
            }
            None => text.parse().ok().filter(|count| *count > 0).map(Self::Count),
        };
        parsed
            .ok_or_else(|| "use a number of OSDs from 1 up, or a whole percentage from 1% to 100%".to_owned())
    }
}
