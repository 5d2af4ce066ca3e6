//! Commands about the monitors and managers themselves, and the releases that daemons run.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use spirula_commands::{MgrFail, MonDump};
use spirula_ops::Error;
use spirula_ops::mon::MonCondition;
use spirula_osdmap::{Release, Timestamp};

use super::{Done, View};
use crate::draft::Draft;
use crate::mgrs::MgrLiveness;

/// What the leader knows about the monitors.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Quorum {
    pub term: u64,
    /// Grows whenever the members change.
    pub epoch: u64,
    pub leader: String,
    /// The voters, in the order of their names.
    pub members: Vec<Member>,
    /// The condition of each monitor in the quorum, by name.
    pub conditions: BTreeMap<String, MonCondition>,
    /// The leader's wall clock.
    pub clock: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub name: String,
    pub address: String,
    /// `None` if the monitor is out of the quorum.
    pub release: Option<Release>,
}

fn version(release: Release) -> String {
    format!("spirula release {release}")
}

pub(super) fn own_version() -> Value {
    json!({"version": version(Release::CURRENT), "release": Release::CURRENT})
}

pub(super) fn versions(view: &View) -> Value {
    let mons: Vec<_> = view.quorum.members.iter().filter_map(|member| member.release).collect();
    let mgrs: Vec<_> = view.state.records.mgr_releases.values().copied().collect();
    let osds: Vec<_> = view.state.map().osds.values().filter(|osd| osd.up).map(|osd| osd.release).collect();
    let count = |releases: &[Release]| {
        let mut counts = BTreeMap::<_, u32>::new();
        releases.iter().for_each(|release| *counts.entry(version(*release)).or_default() += 1);
        counts
    };
    let overall = count(&[&mons[..], &mgrs, &osds].concat());
    json!({"mon": count(&mons), "mgr": count(&mgrs), "osd": count(&osds), "overall": overall})
}

fn monmap(view: &View) -> Value {
    let mons = view.quorum.members.iter().enumerate().map(|(rank, Member { name, address, .. })| {
        json!({"rank": rank, "name": name, "addr": address, "public_addr": address})
    });
    json!({"epoch": view.quorum.epoch, "fsid": view.state.map().fsid, "mons": Value::from_iter(mons)})
}

pub(super) fn dump_monmap(view: &View, args: &MonDump) -> Result<Value, Error> {
    let epoch = view.quorum.epoch;
    if args.epoch.as_ref().is_some_and(|wanted| wanted.as_str() != epoch.to_string()) {
        refuse!(ENOENT, "only the present monitor map is kept, and its epoch is {epoch}");
    }
    Ok(monmap(view))
}

pub(super) fn quorum_status(view: &View) -> Value {
    let present = view.quorum.members.iter().enumerate().filter(|(_, member)| member.release.is_some());
    let (ranks, names): (Vec<_>, Vec<_>) = present.map(|(rank, member)| (rank, &member.name)).unzip();
    json!({
        "election_epoch": view.quorum.term,
        "quorum": ranks,
        "quorum_names": names,
        "quorum_leader_name": view.quorum.leader,
        "monmap": monmap(view),
        "conditions": view.quorum.conditions,
        "leader_clock_ns": view.quorum.clock,
    })
}

pub(super) fn mgrmap(view: &View) -> Value {
    let mgrs = view.state.mgrs();
    let active = mgrs.active.clone().unwrap_or_default();
    json!({
        "epoch": mgrs.epoch,
        "available": mgrs.active.is_some(),
        "active_name": active.name,
        "active_addr": active.address,
        "num_standby": mgrs.standbys.len(),
        "standbys": Value::from_iter(mgrs.standbys.iter().map(|mgr| json!({"name": mgr.name}))),
        "services": active.services,
    })
}

/// Drops a manager from the map. If it is alive, its next beacon makes it a standby.
pub(super) fn fail_mgr(draft: &mut Draft, args: &MgrFail) -> Result<Done, Error> {
    let active = draft.records.mgrs.active.as_ref().map(|mgr| mgr.name.clone());
    let named = args.who.as_ref().map(|who| who.trim_start_matches("mgr.").to_owned());
    let Some(name) = named.or(active).filter(|name| draft.records.mgr_releases.contains_key(name)) else {
        refuse!(ENOENT, "no such manager is running; see `spirula mgr dump`");
    };
    MgrLiveness::remove(draft, |mgr| mgr.name == name);
    Ok(Done::saying(format!("failed mgr.{name}")))
}
