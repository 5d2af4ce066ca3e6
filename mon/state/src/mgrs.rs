//! Which manager is the active one.

use std::collections::BTreeMap;
use std::time::Duration;

use spirula_ops::Error;
use spirula_ops::mon::{Mgr, MgrMap};
use spirula_osdmap::Release;

use crate::commands::check_name;
use crate::draft::Draft;

const MAX_MGRS: usize = 16;
const MAX_BEACON_BYTES: usize = 4096;

#[derive(Default)]
pub(crate) struct MgrLiveness {
    last_beacon: BTreeMap<String, Duration>,
}

/// Lists the managers, the active one first.
fn active_first(map: &MgrMap) -> Vec<Mgr> {
    map.active.iter().chain(&map.standbys).cloned().collect()
}

fn store(draft: &mut Draft, mgrs: Vec<Mgr>) {
    if mgrs != active_first(&draft.records.mgrs) {
        let epoch = draft.base.mgrs().epoch + 1;
        let records = draft.records_mut();
        records.mgr_releases.retain(|name, _| mgrs.iter().any(|mgr| mgr.name == *name));
        let mut mgrs = mgrs.into_iter();
        records.mgrs = MgrMap { epoch, active: mgrs.next(), standbys: mgrs.collect() };
    }
}

impl MgrLiveness {
    pub fn beacon(
        &mut self,
        draft: &mut Draft,
        mgr: &Mgr,
        release: Release,
        now: Duration,
    ) -> Result<(), Error> {
        check_name("manager", &mgr.name)?;
        let required = draft.map.required_release;
        if release < required {
            refuse!(
                EPERM,
                "mgr.{} runs release {release}, but the cluster requires release {required}; upgrade it",
                mgr.name
            );
        }
        let services = mgr.services.iter().map(|(name, url)| name.len() + url.len() + 1);
        if mgr.address.len() + services.sum::<usize>() > MAX_BEACON_BYTES {
            refuse!(E2BIG, "a manager's address and URLs may take {MAX_BEACON_BYTES} bytes");
        }
        let mut mgrs = active_first(&draft.records.mgrs);
        match mgrs.iter().position(|other| other.name == mgr.name) {
            Some(place) => mgrs[place] = mgr.clone(),
            None if mgrs.len() < MAX_MGRS => mgrs.push(mgr.clone()),
            None => refuse!(ERANGE, "a cluster has at most {MAX_MGRS} managers; stop one"),
        }
        store(draft, mgrs);
        if draft.records.mgr_releases.get(&mgr.name) != Some(&release) {
            draft.records_mut().mgr_releases.insert(mgr.name.clone(), release);
        }
        self.last_beacon.insert(mgr.name.clone(), now);
        Ok(())
    }

    /// Removes the managers that `goes` picks. If the active one is among them, the first standby takes its place.
    pub fn remove(draft: &mut Draft, goes: impl Fn(&Mgr) -> bool) {
        let mut mgrs = active_first(&draft.records.mgrs);
        mgrs.retain(|mgr| !goes(mgr));
        store(draft, mgrs);
    }

    pub fn drop_silent(&mut self, draft: &mut Draft, now: Duration) {
        let last_beacon = |mgr: Mgr| (self.last_beacon.get(&mgr.name).copied().unwrap_or(now), mgr.name);
        self.last_beacon = active_first(&draft.records.mgrs)
            .into_iter()
            .map(last_beacon)
            .map(|(at, name)| (name, at))
            .collect();
        let grace = draft.options.mgr_beacon_grace;
        Self::remove(draft, |mgr| self.last_beacon.get(&mgr.name).is_some_and(|at| now > *at + grace));
    }
}
