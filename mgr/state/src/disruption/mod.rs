//! Who may stop which OSDs. Drains and updates both ask here, so two of them cannot both win.
//!
//! The manager loads [`Disruptions`], takes a view, calls [`Disruptions::observe`] and perhaps
//! [`Disruptions::answer`], and stores the result with a compare-and-swap before it acts or replies.

mod budgets;
mod requests;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spirula_osdmap::{Domain, Epoch, Flag, Level, OsdId, OsdMap, Timestamp};
use spirula_view::ClusterView;

/// A grant expires, so that those of a command that was killed are freed. Stopping an OSD takes far less time than
/// this.
const GRANT_LIFETIME: Duration = Duration::from_secs(120);

/// The cluster and the time at which a decision is made: all that it depends on besides the [`Disruptions`] record.
#[derive(Clone, Copy)]
pub struct Moment<'a> {
    pub view: &'a ClusterView,
    /// Wall-clock time, since the record outlives the manager.
    pub now: Timestamp,
    /// For how long this manager has been deciding, with no jump of its clock.
    pub steady_for: Duration,
    pub maintenance_timeout: Duration,
}

impl Moment<'_> {
    fn is_within_timeout(&self, since: Timestamp) -> bool {
        self.now < since.plus(self.maintenance_timeout)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Disruptions {
    /// Rises each time that the record is stored, so that one which changed and changed back still fails a
    /// compare-and-swap.
    pub version: u64,
    /// Each cordoned host, with the time since which one of its OSDs has been down or has had a grant to stop.
    cordoned: BTreeMap<String, Option<Timestamp>>,
    /// The one failure domain in which more OSDs may be stopped.
    disrupted: Option<Disrupted>,
    grants: BTreeMap<OsdId, Grant>,
    /// The buckets on which the manager has set `noout`, and so may clear it. A flag that an operator set is left
    /// alone.
    flagged: BTreeSet<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Disrupted {
    domain: FailureDomain,
    /// `None` if its OSDs went down with no drain.
    drained_at: Option<Timestamp>,
}

/// Permission to stop one run of an OSD. The OSD counts as stopped from then on, although the map still shows it up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Grant {
    up_from: Epoch,
    expires: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct FailureDomain {
    level: Level,
    name: String,
}

impl fmt::Display for FailureDomain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.level, self.name)
    }
}

/// Groups the OSDs by failure domain, at the lowest level that any pool uses. Hosts are drained whole, so no domain is
/// smaller than a host.
fn domains(map: &OsdMap) -> BTreeMap<FailureDomain, Vec<OsdId>> {
    let lowest = map.pools.values().map(|pool| pool.failure_domain).min();
    let level = lowest.unwrap_or(Level::Host).max(Level::Host);
    let mut domains = BTreeMap::<_, Vec<_>>::new();
    for (id, osd) in &map.osds {
        let domain = match map.failure_domain(*id, level) {
            Some(Domain::Bucket(name)) => FailureDomain { level, name: name.to_owned() },
            _ => FailureDomain { level: Level::Host, name: osd.host.clone() },
        };
        domains.entry(domain).or_default().push(*id);
    }
    domains
}

fn has_noout(map: &OsdMap, bucket: &str) -> bool {
    map.tree.buckets.get(bucket).is_some_and(|bucket| bucket.flags.contains(&Flag::NoOut))
}

impl Disruptions {
    /// The key of this record in the monitors' `config-key` store.
    pub const KEY: &str = "mgr/disruptions";

    pub fn cordoned(&self) -> impl Iterator<Item = &String> {
        self.cordoned.keys()
    }

    /// Updates the record from the cluster's state: it drops grants that are used or expired, and works out which
    /// domain is disrupted and needs `noout`.
    pub fn observe(&mut self, moment: Moment) {
        let map = &moment.view.map;
        self.grants.retain(|id, grant| {
            // The expiry is capped, since it may come from another manager's clock, or from this one's before it was
            // set back.
            grant.expires = grant.expires.min(moment.now.plus(GRANT_LIFETIME));
            (moment.now < grant.expires || moment.steady_for < GRANT_LIFETIME)
                && map.osd(*id).is_some_and(|osd| osd.up && osd.up_from == grant.up_from)
        });
        self.cordoned.retain(|host, _| map.tree.buckets.contains_key(host));
        for (host, since) in &mut self.cordoned {
            let is_away = map.osds_under(host).any(|osd| !map.is_up(osd) || self.grants.contains_key(&osd));
            *since = is_away.then(|| since.unwrap_or(moment.now));
        }
        self.disrupted = self.choose_disrupted(moment);

        let wanted = self.wants_noout(moment).map(str::to_owned);
        self.flagged.retain(|bucket| wanted.as_ref() == Some(bucket) || has_noout(map, bucket));
        self.flagged.extend(wanted.filter(|bucket| !has_noout(map, bucket)));
    }

    fn choose_disrupted(&self, moment: Moment) -> Option<Disrupted> {
        let (map, domains, is_clean) = (&moment.view.map, domains(&moment.view.map), moment.view.is_clean());
        // Clean PGs do not end a drain: the OSDs that have stopped so far may hold none.
        let draining_since = |osds: &[OsdId]| {
            let since = osds.iter().filter_map(|osd| *self.cordoned.get(&map.osds[osd].host)?);
            since.filter(|since| moment.is_within_timeout(*since)).max()
        };
        let is_down_and_in = |osd: &OsdId| !map.is_up(*osd) && map.osds[osd].is_in();

        if let Some(old) = &self.disrupted
            && let Some(osds) = domains.get(&old.domain)
        {
            let since = draining_since(osds);
            let has_moved = osds.iter().all(|osd| map.is_up(*osd)) && map.osds.keys().any(is_down_and_in);
            if since.is_some() || !is_clean && !has_moved {
                return Some(Disrupted { domain: old.domain.clone(), drained_at: since.or(old.drained_at) });
            }
        }
        if let Some((domain, osds)) = domains.iter().find(|(_, osds)| draining_since(osds).is_some()) {
            return Some(Disrupted { domain: domain.clone(), drained_at: draining_since(osds) });
        }
        let down = map.osds.iter().filter(|(_, osd)| !osd.up && !is_clean);
        let (cause, _) = down.max_by_key(|(_, osd)| (osd.is_in(), osd.down_at))?;
        let (domain, _) = domains.into_iter().find(|(_, osds)| osds.contains(cause))?;
        Some(Disrupted { domain, drained_at: None })
    }

    fn wants_noout(&self, moment: Moment) -> Option<&str> {
        let Disrupted { domain, drained_at } = self.disrupted.as_ref()?;
        moment.is_within_timeout((*drained_at)?).then_some(&domain.name)
    }

    /// The buckets whose `noout` must be set, or cleared, for the map to match the record.
    pub fn noout_changes(&self, moment: Moment) -> Vec<(String, bool)> {
        let wanted = self.wants_noout(moment);
        let all = self.flagged.iter().map(|bucket| (bucket.clone(), wanted == Some(bucket.as_str())));
        all.filter(|(bucket, on)| has_noout(&moment.view.map, bucket) != *on).collect()
    }
}
