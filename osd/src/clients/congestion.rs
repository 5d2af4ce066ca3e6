//! Holds back the requests of PGs that have a congested peer, and lets all others pass.
//!
//! A stream is read in order, so a request that waits holds up those behind it. It therefore waits only briefly, and
//! is then given back, as are all later ones on its PG, which would overtake it. When the PG can take requests again,
//! the OSD closes the stream, and the client resends them in order.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use spirula_osdmap::{Epoch, OsdId, OsdMap, PgId};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

/// A peer that is only busy catches up within this, and then waiting is cheaper than resending.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

#[derive(Default)]
struct State {
    /// The map is kept up to date only while some peer is congested, since nothing reads it otherwise.
    map: Arc<OsdMap>,
    /// When each congested peer became so.
    peers: BTreeMap<OsdId, Instant>,
}

/// The peers that have left too many bytes of our messages unacknowledged.
#[derive(Default)]
pub struct Congestion(watch::Sender<State>);

impl Congestion {
    pub fn update(&self, map: &Arc<OsdMap>, peers: &BTreeSet<OsdId>) {
        self.0.send_if_modified(|state| {
            if state.peers.keys().eq(peers) && (peers.is_empty() || state.map.epoch == map.epoch) {
                return false;
            }
            let since = |peer: &OsdId| (*peer, state.peers.get(peer).copied().unwrap_or_else(Instant::now));
            *state = State { map: map.clone(), peers: peers.iter().map(since).collect() };
            true
        });
    }

    pub fn admission(&self) -> Admission {
        Admission { state: self.0.subscribe(), given_back: Mutex::default(), placements: Mutex::default() }
    }
}

/// Decides which requests of one stream may go on to their PGs.
pub struct Admission {
    state: watch::Receiver<State>,
    given_back: Mutex<BTreeSet<PgId>>,
    /// The up and acting OSDs of the PGs that were asked about in this epoch.
    placements: Mutex<(Epoch, BTreeMap<PgId, Vec<OsdId>>)>,
}

impl Admission {
    /// Says whether a request on this PG may go on. If not, it must be dropped.
    pub async fn admits(&self, pg: PgId) -> bool {
        if self.given_back.lock().contains(&pg) {
            return false;
        }
        let Some(since) = self.congested_since(&self.state.borrow(), pg) else { return true };
        let mut states = self.state.clone();
        let relief = states.wait_for(|state| self.congested_since(state, pg).is_none());
        let is_relieved = timeout_at(since + LONGEST_WAIT, relief).await.is_ok();
        if !is_relieved {
            self.given_back.lock().insert(pg);
        }
        is_relieved
    }

    /// Returns once a PG whose requests were given back can take them. Poll it in the task that calls `admits`, since
    /// nothing else wakes it when a PG is added to those.
    pub async fn resend_is_due(&self) {
        let is_due = |state: &State| {
            self.given_back.lock().iter().any(|pg| self.congested_since(state, *pg).is_none())
        };
        let _ = self.state.clone().wait_for(is_due).await;
    }

    fn congested_since(&self, state: &State, pg: PgId) -> Option<Instant> {
        if state.peers.is_empty() {
            return None;
        }
        let (epoch, placements) = &mut *self.placements.lock();
        if std::mem::replace(epoch, state.map.epoch) != state.map.epoch {
            placements.clear();
        }
        let osds = match placements.entry(pg) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => {
                let mapping = state.map.mapping(pg)?;
                unknown.insert(mapping.up.into_iter().chain(mapping.acting).flatten().collect())
            }
        };
        osds.iter().filter_map(|osd| state.peers.get(osd)).min().copied()
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use spirula_osdmap::{Layout, Osd, Pool, PoolId};

    use super::*;

    const SHARED: PgId = PgId { pool: PoolId(1), seed: 0 };
    const APART: PgId = PgId { pool: PoolId(1), seed: 1 };

    /// osd.0 shares one PG with `peer`, and the other with osd.2.
    fn map(epoch: u32, peer: u32) -> Arc<OsdMap> {
        let pool = Pool::new(PoolId(1), "data", Epoch(1), Layout::Replicated { size: 2 }, 2);
        let acting = |peer| vec![Some(OsdId(0)), Some(OsdId(peer))];
        Arc::new(OsdMap {
            epoch: Epoch(epoch),
            osds: (0..3).map(|id| (OsdId(id), Arc::new(Osd { up: true, ..Osd::default() }))).collect(),
            pools: [(pool.id, Arc::new(pool))].into(),
            pg_temp: Arc::new([(SHARED, acting(peer)), (APART, acting(2))].into()),
            ..OsdMap::default()
        })
    }

    fn congested() -> Congestion {
        let congestion = Congestion::default();
        congestion.update(&map(1, 1), &[OsdId(1)].into());
        congestion
    }

    #[tokio::test]
    async fn a_request_waits_for_a_peer_that_is_briefly_behind() {
        let congestion = congested();
        let admission = congestion.admission();
        // The wait ends at a fixed time, which a slow machine must not reach first.
        congestion
            .0
            .send_modify(|state| state.peers.values_mut().for_each(|since| *since += LONGEST_WAIT * 3600));
        let mut waiting = Box::pin(admission.admits(SHARED));
        assert_eq!((&mut waiting).now_or_never(), None);
        congestion.update(&map(1, 1), &BTreeSet::new());
        assert!(waiting.await);
        assert_eq!(admission.resend_is_due().now_or_never(), None);
    }

    #[tokio::test]
    async fn a_congested_peer_stops_only_its_own_pgs_and_their_order_is_kept() {
        for (relief, peers) in [(map(1, 1), BTreeSet::new()), (map(2, 2), [OsdId(1)].into())] {
            let congestion = congested();
            let admission = congestion.admission();
            assert!(!admission.admits(SHARED).await);
            assert_eq!(admission.admits(APART).now_or_never(), Some(true));
            assert_eq!(admission.resend_is_due().now_or_never(), None);

            congestion.update(&relief, &peers);
            assert!(!admission.admits(SHARED).await, "it would overtake the one that was given back");
            assert_eq!(admission.resend_is_due().now_or_never(), Some(()));
            assert_eq!(congestion.admission().admits(SHARED).now_or_never(), Some(true));
        }
    }
}
