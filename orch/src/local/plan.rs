//! The shape of a new cluster, and of its first pool.

use serde_json::Value;
use spirula_commands::{OsdPoolCreate, OsdProfileSet};
use spirula_osdmap::{Level, OsdMap};

use crate::Error;
use crate::names::{IDENTITY, bucket_name};

pub const MAX_OSDS: u32 = 128;
const POOL: &str = "data";
const PGS: u32 = 32;

/// Only `settings` matters to a cluster that already exists.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    pub osds: u32,
    /// `None` gives each OSD a host of its own.
    pub hosts: Option<u32>,
    pub mons: u32,
    pub mgrs: u32,
    /// Options for every daemon, which `config set` can change later.
    pub settings: Vec<(String, String)>,
}

impl Default for Plan {
    fn default() -> Self {
        Self { osds: 6, hosts: None, mons: 1, mgrs: 1, settings: Vec::new() }
    }
}

impl Plan {
    /// Returns the settings in canonical form.
    pub(super) fn check(&self) -> Result<Vec<(String, String)>, Error> {
        let refuse = |why: String| Err(Error::BadPlan(why));
        if !(1..=MAX_OSDS).contains(&self.osds) {
            return refuse(format!("a local cluster has from 1 to {MAX_OSDS} OSDs, not {}", self.osds));
        }
        if let Some(hosts) = self.hosts.filter(|hosts| !(1..=self.osds).contains(hosts)) {
            return refuse(format!("{0} OSDs can be dealt over 1 to {0} hosts, not {hosts}", self.osds));
        }
        if ![1, 3, 5].contains(&self.mons) {
            return refuse(format!("a cluster starts with 1, 3 or 5 monitors, not {}", self.mons));
        }
        if !(1..=3).contains(&self.mgrs) {
            return refuse(format!("a local cluster has from 1 to 3 managers, not {}", self.mgrs));
        }
        let canonical = |(name, value): &(String, String)| match spirula_config::validate(name, value)? {
            (name, _) if IDENTITY.contains(&name) => {
                Err(Error::BadPlan(format!("the launcher chooses {name} itself; leave it out of --set")))
            }
            (name, value) => Ok((name.to_owned(), value)),
        };
        self.settings.iter().map(canonical).collect()
    }
}

/// Refuses what the monitors would, before an OSD is made that could never boot.
pub fn check_host(map: &OsdMap, host: &str) -> Result<(), Error> {
    bucket_name(host).map_err(|why| Error::BadPlan(format!("{host:?} cannot name a host: {why}")))?;
    match map.tree.buckets.get(host).filter(|bucket| bucket.level != Level::Host) {
        Some(bucket) => {
            Err(Error::BadPlan(format!("{host} is a {}, not a host; choose another name", bucket.level)))
        }
        None => Ok(()),
    }
}

/// The commands that make the widest pool that the topology can place. Repeating them does no harm.
pub fn first_pool(osds: usize, hosts: usize) -> Vec<Value> {
    let (level, domains) = if hosts >= 3 { (Level::Host, hosts) } else { (Level::Osd, osds) };
    let mut create = OsdPoolCreate { pool: POOL.to_owned(), pg_num: Some(PGS.into()), ..Default::default() };
    let (k, m) = match domains {
        6.. => (4, 2),
        4 | 5 => (2, 2),
        3 => (2, 1),
        _ => {
            create.pool_type = Some("replicated".to_owned());
            create.size = Some((domains as u8).into());
            create.crush_failure_domain = Some(level.into());
            return vec![create.to_json()];
        }
    };
    let profile = vec![format!("k={k}"), format!("m={m}"), format!("crush-failure-domain={level}")];
    create.pool_type = Some("erasure".to_owned());
    create.erasure_code_profile = Some(POOL.to_owned());
    vec![OsdProfileSet { name: POOL.to_owned(), profile, ..Default::default() }.to_json(), create.to_json()]
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_first_pool_is_as_wide_as_the_topology_allows() {
        for (osds, hosts, k, m, level) in [
            (12, 6, 4, 2, "host"),
            (10, 5, 2, 2, "host"),
            (8, 4, 2, 2, "host"),
            (6, 3, 2, 1, "host"),
            (6, 2, 4, 2, "osd"),
            (4, 1, 2, 2, "osd"),
            (3, 2, 2, 1, "osd"),
        ] {
            let expected =
                json!([format!("k={k}"), format!("m={m}"), format!("crush-failure-domain={level}")]);
            assert_eq!(first_pool(osds, hosts)[0]["profile"], expected);
        }
        assert_eq!(first_pool(2, 1)[0]["size"], "2");
    }

    #[test]
    fn impossible_plans_are_refused() {
        let setting = |name: &str, value: &str| vec![(name.to_owned(), value.to_owned())];
        for plan in [
            Plan { osds: 0, ..Plan::default() },
            Plan { hosts: Some(0), ..Plan::default() },
            Plan { hosts: Some(7), ..Plan::default() },
            Plan { mons: 2, ..Plan::default() },
            Plan { settings: setting("osd data", "/"), ..Plan::default() },
            Plan { settings: setting("osd_max_backfills", "many"), ..Plan::default() },
        ] {
            assert!(plan.check().is_err(), "{plan:?}");
        }
    }
}
