//! Checks of daemons, their disks and their flags.

use std::collections::BTreeMap;

use spirula_osdmap::{Level, OsdId, Release};

use super::{Check, counted, listed};
use crate::ClusterView;
use crate::view::total;

const START_OSD: &str = "read the OSD's log, then start it (`spirula cluster start osd.N`); \
    if its disk is dead, `spirula osd out N` rebuilds its data elsewhere";

pub(super) fn checks(view: &ClusterView) -> Vec<Option<Check>> {
    vec![
        monitors_down(view),
        mgr_down(view),
        osds_down(view),
        buckets_down(view, Level::Host, "OSD_HOST_DOWN"),
        buckets_down(view, Level::Rack, "OSD_RACK_DOWN"),
        buckets_down(view, Level::Zone, "OSD_ZONE_DOWN"),
        cluster_flags(view),
        narrower_flags(view),
        slow_requests(view),
        mixed_versions(view),
        upgrade_finished(view),
    ]
}

fn monitors_down(view: &ClusterView) -> Option<Check> {
    let (all, quorum) = (&view.monitors.addresses, &view.monitors.quorum);
    let down = all.iter().filter(|(name, _)| !quorum.contains(name));
    Check::warning(
        "MON_DOWN",
        down.map(|(name, address)| format!("mon.{name} at {address} is out of quorum")),
        |count| format!("{count}/{} mons down, quorum {}", all.len(), listed(quorum)),
        "start the monitor (`spirula cluster start mon.NAME`), or drop it with `spirula mon rm NAME`",
    )
}

fn mgr_down(view: &ClusterView) -> Option<Check> {
    Check::warning(
        "MGR_DOWN",
        view.mgrs
            .active
            .is_none()
            .then(|| "clients are served as before, but no PG's state is known".to_owned()),
        |_| "no active mgr".to_owned(),
        "start a manager (`spirula cluster start mgr.x`)",
    )
}

/// Whether an OSD is down and in. One that is down and out holds nothing that the cluster expects back.
fn is_down_and_in(view: &ClusterView, id: OsdId) -> bool {
    view.map.osd(id).is_some_and(|osd| !osd.up && osd.is_in())
}

fn osds_down(view: &ClusterView) -> Option<Check> {
    let down = view.map.osds.iter().filter(|(id, _)| is_down_and_in(view, **id));
    Check::warning(
        "OSD_DOWN",
        down.map(|(id, osd)| format!("{id} on {} is down since epoch {}", osd.host, osd.down_at)),
        |count| format!("{} down", counted(count, "osd")),
        START_OSD,
    )
}

fn buckets_down(view: &ClusterView, level: Level, name: &'static str) -> Option<Check> {
    let buckets = view.map.tree.buckets.iter().filter(|(_, bucket)| bucket.level == level);
    let down = buckets.filter_map(|(name, _)| {
        let osds: Vec<_> = view.map.osds_under(name).collect();
        let is_down =
            osds.iter().any(|id| is_down_and_in(view, *id)) && !osds.iter().any(|id| view.map.is_up(*id));
        is_down.then(|| format!("{level} {name} ({}) is down", counted(osds.len(), "osd")))
    });
    Check::warning(
        name,
        down,
        |count| format!("{} down", counted(count, &level.to_string())),
        "check its power and network, then start its OSDs; `spirula osd tree` names them",
    )
}

fn cluster_flags(view: &ClusterView) -> Option<Check> {
    let flags = &view.map.flags;
    let unset: Vec<_> = flags.iter().map(|flag| format!("`spirula osd unset {flag}`")).collect();
    Check::warning(
        "OSDMAP_FLAGS",
        flags.iter().map(|flag| format!("{flag} is set on the whole cluster")),
        |_| format!("{} flag(s) set", listed(flags)),
        format!("when the maintenance is over, {}", unset.join(" and ")),
    )
}

fn narrower_flags(view: &ClusterView) -> Option<Check> {
    let osds = view.map.osds.iter().map(|(id, osd)| (id.to_string(), &osd.flags));
    let buckets = view
        .map
        .tree
        .buckets
        .iter()
        .map(|(name, bucket)| (format!("{} {name}", bucket.level), &bucket.flags));
    let flagged = osds.chain(buckets).filter(|(_, flags)| !flags.is_empty());
    Check::warning(
        "OSD_FLAGS",
        flagged.map(|(who, flags)| format!("{who} has flags {}", listed(flags))),
        |count| format!("{count} OSDs or buckets have flags set"),
        "when the maintenance is over, `spirula osd unset-group FLAGS WHO`",
    )
}

fn slow_requests(view: &ClusterView) -> Option<Check> {
    let slow = || view.osds.iter().filter(|(_, osd)| osd.slow_requests > 0);
    let detail = slow().map(|(id, osd)| {
        let oldest =
            osd.pgs.iter().max_by_key(|pg| pg.oldest_request).filter(|pg| !pg.oldest_request.is_zero());
        let oldest = oldest
            .map(|pg| format!("; the oldest has waited {} s in pg {}", pg.oldest_request.as_secs(), pg.pg));
        format!("{id} has {}{}", counted(osd.slow_requests, "slow op"), oldest.unwrap_or_default())
    });
    let requests = total(slow().map(|(_, osd)| osd.slow_requests));
    Check::warning(
        "SLOW_OPS",
        detail,
        |count| format!("{} on {}", counted(requests, "slow op"), counted(count, "osd")),
        "`spirula pg PGID query` says what the PG waits for; if nothing, check the disks and network of its OSDs",
    )
}

fn mixed_versions(view: &ClusterView) -> Option<Check> {
    let mut versions = BTreeMap::<_, Vec<_>>::new();
    for (id, stats) in &view.osds {
        let release = view.map.osd(*id).map(|osd| osd.release).unwrap_or_default();
        versions.entry(format!("version {} (release {release})", stats.version)).or_default().push(id);
    }
    let detail = versions.iter().map(|(version, osds)| format!("{version} runs on {}", listed(osds)));
    Check::warning(
        "DAEMON_OLD_VERSION",
        detail.filter(|_| versions.len() > 1),
        |count| format!("the OSDs run {count} different versions"),
        "install the newest version everywhere and restart the older OSDs (`spirula cluster stop|start osd.N`), one at a time",
    )
}

fn upgrade_finished(view: &ClusterView) -> Option<Check> {
    let oldest = view.map.osds.values().filter(|osd| osd.up).map(|osd| osd.release).min()?;
    let message =
        format!("all OSDs that are up run release {oldest} or later, but the cluster does not require it");
    Check::warning(
        "OSD_UPGRADE_FINISHED",
        (oldest >= Release::V2 && !view.map.requires(oldest)).then(|| message.clone()),
        |_| message,
        format!(
            "once the monitors and managers are upgraded too, and no daemon will be taken back, \
             `spirula osd require-osd-release {oldest} --yes-i-really-mean-it`"
        ),
    )
}
