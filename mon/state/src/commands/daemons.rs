//! Commands about the monitors and managers themselves, and the releases that daemons run.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use spirula_ops::Error;
use spirula_ops::mon::MonCondition;
use spirula_osdmap::{Release, Timestamp};

use super::Command::{Change, Query};
use super::{Args, Done, Table, View};
use crate::draft::Draft;
use crate::mgrs::MgrLiveness;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Quorum {
    pub term: u64,
    /// Grows whenever the members change.
    pub epoch: u64,
    pub leader: String,
    /// The voters, in the order of their names.
    pub members: Vec<Member>,
    /// Of those in the quorum, by name.
    pub conditions: BTreeMap<String, MonCondition>,
    /// The leader's wall clock.
    pub clock: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub name: String,
    pub address: String,
    /// `None` unless the leader has just heard from it.
    pub release: Option<Release>,
}

pub(super) const COMMANDS: Table = &[
    ("fsid", Query(|view, _| Ok(json!({"fsid": view.state.map().fsid})))),
    ("version", Query(|_, _| Ok(json!({"version": version(Release::CURRENT), "release": Release::CURRENT})))),
    ("versions", Query(versions)),
    ("quorum_status", Query(quorum_status)),
    ("mon stat", Query(quorum_status)),
    ("mon dump", Query(dump_monmap)),
    ("mgr dump", Query(mgrmap)),
    ("mgr stat", Query(mgrmap)),
    ("mgr services", Query(|view, args| Ok(mgrmap(view, args)?["services"].take()))),
    ("mgr fail", Change(fail_mgr)),
];

fn version(release: Release) -> String {
    format!("spirula release {release}")
}

fn versions(view: &View, _: &Args) -> Result<Value, Error> {
    let mons: Vec<_> = view.quorum.members.iter().filter_map(|member| member.release).collect();
    let mgrs: Vec<_> = view.state.records.mgr_releases.values().copied().collect();
    let osds: Vec<_> = view.state.map().osds.values().filter(|osd| osd.up).map(|osd| osd.release).collect();
    let count = |releases: &[Release]| {
        let mut counts = BTreeMap::<_, u32>::new();
        releases.iter().for_each(|release| *counts.entry(version(*release)).or_default() += 1);
        counts
    };
    let overall = count(&[&mons[..], &mgrs, &osds].concat());
    Ok(json!({"mon": count(&mons), "mgr": count(&mgrs), "osd": count(&osds), "overall": overall}))
}

fn monmap(view: &View) -> Value {
    let mons = view.quorum.members.iter().enumerate().map(|(rank, Member { name, address, .. })| {
        json!({"rank": rank, "name": name, "addr": address, "public_addr": address})
    });
    json!({"epoch": view.quorum.epoch, "fsid": view.state.map().fsid, "mons": Value::from_iter(mons)})
}

fn dump_monmap(view: &View, args: &Args) -> Result<Value, Error> {
    let epoch = view.quorum.epoch;
    if args.optional("epoch")?.is_some_and(|wanted| wanted != epoch.to_string()) {
        refuse!(ENOENT, "only the present monitor map is kept, and its epoch is {epoch}");
    }
    Ok(monmap(view))
}

fn quorum_status(view: &View, _: &Args) -> Result<Value, Error> {
    let present = view.quorum.members.iter().enumerate().filter(|(_, member)| member.release.is_some());
    let (ranks, names): (Vec<_>, Vec<_>) = present.map(|(rank, member)| (rank, &member.name)).unzip();
    Ok(json!({
        "election_epoch": view.quorum.term,
        "quorum": ranks,
        "quorum_names": names,
        "quorum_leader_name": view.quorum.leader,
        "monmap": monmap(view),
        "conditions": view.quorum.conditions,
        "leader_clock_ns": view.quorum.clock,
    }))
}

fn mgrmap(view: &View, _: &Args) -> Result<Value, Error> {
    let mgrs = view.state.mgrs();
    let active = mgrs.active.clone().unwrap_or_default();
    Ok(json!({
        "epoch": mgrs.epoch,
        "available": mgrs.active.is_some(),
        "active_name": active.name,
        "active_addr": active.address,
        "num_standby": mgrs.standbys.len(),
        "standbys": Value::from_iter(mgrs.standbys.iter().map(|mgr| json!({"name": mgr.name}))),
        "services": active.services,
    }))
}

/// One that is alive comes back as a standby.
fn fail_mgr(draft: &mut Draft, args: &Args) -> Result<Done, Error> {
    let active = draft.records.mgrs.active.as_ref().map(|mgr| mgr.name.clone());
    let named = args.optional("who")?.map(|who| who.trim_start_matches("mgr.").to_owned());
    let Some(name) = named.or(active).filter(|name| draft.records.mgr_releases.contains_key(name)) else {
        refuse!(ENOENT, "no such manager is running; see `spirula mgr dump`");
    };
    MgrLiveness::remove(draft, |mgr| mgr.name == name);
    Ok(Done::saying(format!("failed mgr.{name}")))
}
