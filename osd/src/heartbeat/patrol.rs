//! Chooses the peers to watch, and beats time for all of them at once.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use spirula_mon_client::MonClient;
use spirula_osdmap::{OsdId, OsdMap};
use spirula_pg::link::{Run, Standing};
use tokio::time::{Instant, sleep_until};

use super::vigil::Vigil;
use crate::serving::{Osd, Serving};

/// Besides the OSDs that it shares PGs with, each watches this many that follow it by id.
const NEIGHBOURS: usize = 10;
const LONGEST_INTERVAL: Duration = Duration::from_secs(1);
const BEATS_PER_GRACE: u32 = 5;

/// Runs until it is dropped, with the run.
pub async fn patrol(osd: Arc<Osd>, serving: Arc<Serving>, monitors: MonClient) {
    let mut maps = serving.map.subscribe();
    maps.mark_changed();
    let mut vigils: BTreeMap<Run, Vigil> = BTreeMap::new();
    let (mut linked, mut stalled) = (BTreeSet::new(), BTreeSet::new());
    let mut next_beat = Instant::now();
    loop {
        let mut suspects = BTreeSet::new();
        tokio::select! {
            () = sleep_until(next_beat) => {
                let grace = osd.settings().grace;
                let interval = LONGEST_INTERVAL.min(grace / BEATS_PER_GRACE);
                // Silence is counted in beats, and those that we missed are not made up for.
                // So an OSD that was frozen itself accuses nobody when it wakes.
                next_beat = Instant::now() + interval;
                let troubles = vigils.iter().filter_map(|(run, vigil)| {
                    Some((run.osd, vigil.beat(interval, grace, stalled.contains(run))?))
                });
                *serving.board.slow_peers.lock() = troubles.collect();
                continue;
            }
            _ = maps.changed() => {}
            () = serving.board.contacts.take(|contacts| {
                linked.clone_from(&contacts.linked);
                stalled.clone_from(&contacts.stalled);
                suspects = std::mem::take(&mut contacts.suspects);
            }) => {}
        }
        let map = maps.borrow_and_update().clone();
        let watched = watched(&map, osd.id, &linked);
        vigils.retain(|run, _| watched.contains(run));
        suspects.iter().filter_map(|run| vigils.get(run)).for_each(Vigil::probe);
        for run in watched {
            let address = || map.osd(run.osd).map(|peer| peer.address.clone()).unwrap_or_default();
            vigils.entry(run).or_insert_with(|| Vigil::start(serving.run, run, address(), monitors.clone()));
        }
    }
}

pub fn watched(map: &OsdMap, me: OsdId, linked: &BTreeSet<Run>) -> BTreeSet<Run> {
    let ring = map.osds.range(me..).chain(map.osds.range(..me)).filter(|(id, _)| **id != me);
    let neighbours = ring.filter_map(|(id, _)| Run::current(map, *id)).take(NEIGHBOURS);
    neighbours.chain(linked.iter().copied().filter(|run| run.standing(map) == Standing::Up)).collect()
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
