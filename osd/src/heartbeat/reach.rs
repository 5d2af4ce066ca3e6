//! Holds back the boot of an OSD that can reach the monitors but not its peers. Up, it would only stall its PGs
//! until it was reported again.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use spirula_osdmap::{OsdId, OsdMap};
use spirula_proto::net::Net;
use spirula_proto::pb::osd::Empty;
use spirula_proto::pb::osd::peers_client::PeersClient;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout};
use tracing::warn;

use super::patrol::watched;

const ROUND: Duration = Duration::from_secs(2);
/// A round that runs out of time abandons its handshakes, so the next gets twice as long, up to this.
const LONGEST_ROUND: Duration = Duration::from_secs(16);
/// The few OSDs that are up may be the ones that are cut off, so it does not wait for them for ever.
const LONGEST_WAIT: Duration = Duration::from_secs(300);

/// Returns once a third of its neighbours that are up answer.
pub async fn wait_for_peers(net: Net, me: OsdId, maps: watch::Receiver<Arc<OsdMap>>) {
    let rounds = async {
        let mut allowed = ROUND;
        for round in 0u32.. {
            let (began, map) = (Instant::now(), maps.borrow().clone());
            match timeout(allowed, reaches_enough(&net, me, &map)).await {
                Ok(true) => return,
                Ok(false) => {}
                Err(_) => allowed = LONGEST_ROUND.min(allowed * 2),
            }
            if round % 15 == 0 {
                warn!("{me} reaches too few other OSDs to boot; check the network between them");
            }
            sleep_until(began + ROUND).await;
        }
    };
    let _ = timeout(LONGEST_WAIT, rounds).await;
}

async fn reaches_enough(net: &Net, me: OsdId, map: &OsdMap) -> bool {
    let answers = async |osd: OsdId| match map.osd(osd).map(|peer| net.to_osd(osd, &peer.address)) {
        Some(Ok(channel)) => PeersClient::new(channel).find_heartbeats(Empty {}).await.is_ok(),
        _ => false,
    };
    let calls: FuturesUnordered<_> =
        watched(map, me, &BTreeSet::new()).iter().map(|run| answers(run.osd)).collect();
    let needed = calls.len().div_ceil(3);
    calls.filter(|answered| std::future::ready(*answered)).take(needed).count().await == needed
}

#[cfg(test)]
mod tests {
    use spirula_osdmap::{Epoch, Osd};

    use super::*;

    #[tokio::test]
    async fn only_peers_that_are_up_must_answer() {
        let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
        for up in [false, true] {
            let peer = Arc::new(Osd { up, up_from: Epoch(1), address: closed.clone(), ..Osd::default() });
            let map = OsdMap { epoch: Epoch(1), osds: [(OsdId(1), peer)].into(), ..OsdMap::default() };
            assert_eq!(reaches_enough(&Net::acquainted(["osd.0"])[0], OsdId(0), &map).await, !up);
        }
    }
}
