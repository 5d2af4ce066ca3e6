//! Checks of what daemons run on: the monitors' disks, every clock, and the network between OSDs.

use spirula_ops::mgr::PeerTrouble;
use spirula_ops::mon::DiskLevel;

use super::{Check, counted};
use crate::ClusterView;

/// The seconds by which an OSD's or the manager's clock may differ. The limit is wide because these clocks are compared
/// through reports, which a busy machine delays.
const SKEW_OF_OTHER_DAEMONS: f64 = 60.0;

pub(super) fn checks(view: &ClusterView) -> Vec<Option<Check>> {
    vec![
        monitor_disks(view, DiskLevel::Low, "MON_DISK_LOW", "low"),
        monitor_disks(view, DiskLevel::Critical, "MON_DISK_CRIT", "very low").map(Check::into_error),
        clocks(view),
        slow_peers(view),
    ]
}

fn monitor_disks(view: &ClusterView, level: DiskLevel, name: &'static str, how: &str) -> Option<Check> {
    let short = view.monitors.conditions.iter().filter(|(_, condition)| condition.disk == level);
    Check::warning(
        name,
        short.map(|(name, it)| format!("mon.{name} has {}% avail", it.avail_percent.unwrap_or_default())),
        |count| format!("{} {how} on available space", counted(count, "mon")),
        "free space on the file system of mon_data, since a monitor stops when it cannot write; \
         or start a monitor on another disk, and then `spirula mon rm NAME`",
    )
}

fn clocks(view: &ClusterView) -> Option<Check> {
    let skewed = view.monitors.conditions.iter().filter(|(_, condition)| condition.is_skewed);
    let monitors = skewed.map(|(name, condition)| (format!("mon.{name}"), condition.clock_skew));
    let manager = view.mgrs.active.iter().map(|mgr| (format!("mgr.{}", mgr.name), view.manager_skew));
    let osds = view.osd_skews.iter().map(|(id, skew)| (id.to_string(), skew + view.manager_skew));
    let others = manager.chain(osds).filter(|(_, skew)| skew.abs() > SKEW_OF_OTHER_DAEMONS);
    let line = |(daemon, skew): (String, f64)| {
        let side = if skew > 0.0 { "ahead of" } else { "behind" };
        format!("the clock of {daemon} is {:.1} s {side} that of mon.{}", skew.abs(), view.monitors.leader)
    };
    Check::warning(
        "MON_CLOCK_SKEW",
        monitors.chain(others).map(line),
        |count| format!("clock skew detected on {}", counted(count, "daemon")),
        "run NTP on every host; if `spirula health detail` names most daemons, the leading monitor's clock is wrong",
    )
}

fn slow_peers(view: &ClusterView) -> Option<Check> {
    let pairs = view.osds.iter().flat_map(|(id, osd)| osd.slow_peers.iter().map(move |slow| (id, slow)));
    let detail =
        pairs.filter(|(_, (peer, _))| view.map.is_up(*peer)).map(|(id, (peer, trouble))| match trouble {
            PeerTrouble::SlowPings(delay) => {
                format!("heartbeats from {id} to {peer} take {} ms", delay.as_millis())
            }
            PeerTrouble::LinkStalled => {
                format!("{peer} acknowledges no data from {id}, so the PGs that they share wait")
            }
        });
    Check::warning(
        "OSD_SLOW_PING_TIME_BACK",
        detail,
        |count| format!("slow heartbeats or stalled links between {} of OSDs", counted(count, "pair")),
        "check the CPU, swap and network of the OSD that is named most; \
         until that is cured, stop it if `spirula osd ok-to-stop N` agrees, or `spirula osd out N`",
    )
}
