//! Chooses the peers to watch, and pings all of them on one timer.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use spirula_mon_client::MonClient;
use spirula_osdmap::{OsdId, OsdMap};
use spirula_pg::link::{Run, RunStatus};
use tokio::time::{Instant, sleep_until};

use super::peer::HeartbeatPeer;
use crate::osd::Osd;
use crate::run_state::RunState;

/// Besides the OSDs that it shares PGs with, each OSD watches this many that follow it by id.
const NEIGHBOURS: usize = 10;
const LONGEST_INTERVAL: Duration = Duration::from_secs(1);
const PINGS_PER_GRACE: u32 = 5;

/// Never returns. It is dropped when the run ends.
pub async fn ping_peers(osd: Arc<Osd>, state: Arc<RunState>, monitors: MonClient) {
    let mut maps = state.maps.subscribe();
    maps.mark_changed();
    let mut peers: BTreeMap<Run, HeartbeatPeer> = BTreeMap::new();
    let (mut linked, mut stalled) = (BTreeSet::new(), BTreeSet::new());
    let mut next_ping = Instant::now();
    loop {
        let mut broken = BTreeSet::new();
        tokio::select! {
            () = sleep_until(next_ping) => {
                let grace = osd.settings().grace;
                let interval = LONGEST_INTERVAL.min(grace / PINGS_PER_GRACE);
                // Silence is counted in pings, and pings that this OSD failed to send in time are not made up for.
                // So an OSD that was frozen itself reports no peer when it wakes.
                next_ping = Instant::now() + interval;
                let troubles = peers.iter().filter_map(|(run, peer)| {
                    Some((run.osd, peer.ping(interval, grace, stalled.contains(run))?))
                });
                *state.slow_peers.lock() = troubles.collect();
                continue;
            }
            _ = maps.changed() => {}
            () = state.links.take(|links| {
                linked.clone_from(&links.linked);
                stalled.clone_from(&links.stalled);
                broken = std::mem::take(&mut links.broken);
            }) => {}
        }
        let map = maps.borrow_and_update().clone();
        let watched = watched(&map, osd.id, &linked);
        peers.retain(|run, _| watched.contains(run));
        broken.iter().filter_map(|run| peers.get(run)).for_each(HeartbeatPeer::probe);
        for run in watched {
            let address = || map.osd(run.osd).map(|peer| peer.address.clone()).unwrap_or_default();
            peers
                .entry(run)
                .or_insert_with(|| HeartbeatPeer::start(state.run, run, address(), monitors.clone()));
        }
    }
}

pub fn watched(map: &OsdMap, me: OsdId, linked: &BTreeSet<Run>) -> BTreeSet<Run> {
    let ring = map.osds.range(me..).chain(map.osds.range(..me)).filter(|(id, _)| **id != me);
    let neighbours = ring.filter_map(|(id, _)| Run::current(map, *id)).take(NEIGHBOURS);
    neighbours.chain(linked.iter().copied().filter(|run| run.status(map) == RunStatus::Up)).collect()
}

#[cfg(test)]
mod tests {
    use spirula_osdmap::{Epoch, Osd};

    use super::*;

    #[test]
    fn an_osd_watches_those_it_talks_to_and_the_next_ten_that_are_up() {
        let osd = |id| (OsdId(id), Arc::new(Osd { up: id % 2 == 0, up_from: Epoch(1), ..Osd::default() }));
        let map = OsdMap { epoch: Epoch(1), osds: (0..40).map(osd).collect(), ..OsdMap::default() };
        let linked = [20, 21].map(|id| Run { osd: OsdId(id), up_from: Epoch(1) }).into();
        let ids = Vec::from_iter(watched(&map, OsdId(34), &linked).iter().map(|run| run.osd.0));
        assert_eq!(ids, [0, 2, 4, 6, 8, 10, 12, 14, 20, 36, 38]);
    }
}
