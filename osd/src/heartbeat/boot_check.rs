//! Holds back the boot of an OSD that can reach the monitors but not its peers. If it were up, it would only
//! stall its PGs until it was reported again.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use spirula_net::Net;
use spirula_osdmap::{OsdId, OsdMap};
use spirula_pg::link::Run;
use spirula_proto::pb::osd::Empty;
use spirula_proto::pb::osd::peers_client::PeersClient;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::schedule::watched;

const RETRY_PAUSE: Duration = Duration::from_secs(2);
const FIRST_WARNING: Duration = Duration::from_secs(2);
const WARN_EVERY: Duration = Duration::from_secs(30);
/// The few OSDs that are up may be the ones that are cut off, so the boot does not wait for them for ever.
const LONGEST_WAIT: Duration = Duration::from_secs(300);

/// Returns once a third of the OSD's neighbours that are up have answered, or after [`LONGEST_WAIT`].
pub async fn wait_for_peers(net: Net, me: OsdId, maps: watch::Receiver<Arc<OsdMap>>) {
    let newest = maps.clone();
    let warnings = async {
        sleep(FIRST_WARNING).await;
        loop {
            let epoch = newest.borrow().epoch;
            warn!(%epoch, "{me} reaches too few other OSDs to boot; check the network between them");
            sleep(WARN_EVERY).await;
        }
    };
    tokio::select! {
        _ = timeout(LONGEST_WAIT, ask_neighbours(me, maps, |osd, address| answers(&net, osd, address))) => {}
        () = warnings => {}
    }
}

async fn answers(net: &Net, osd: OsdId, address: String) -> bool {
    let Ok(channel) = net.to_osd(osd, &address) else { return false };
    PeersClient::new(channel).find_heartbeats(Empty {}).await.is_ok()
}

/// No call is abandoned and no answer is forgotten, since on an overloaded cluster a second try is as slow as the
/// first.
async fn ask_neighbours<F: Future<Output = bool>>(
    me: OsdId,
    mut maps: watch::Receiver<Arc<OsdMap>>,
    ask: impl Fn(OsdId, String) -> F,
) {
    let call = |run: Run, address: String| {
        let asking = ask(run.osd, address);
        async move {
            let has_answered = asking.await;
            if !has_answered {
                sleep(RETRY_PAUSE).await;
            }
            (run, has_answered)
        }
    };
    let (mut asked, mut answered, mut calls) = (BTreeSet::new(), BTreeSet::new(), FuturesUnordered::new());
    loop {
        let map = maps.borrow_and_update().clone();
        let neighbours = watched(&map, me, &BTreeSet::new());
        if neighbours.intersection(&answered).count() >= neighbours.len().div_ceil(3) {
            return;
        }
        for run in neighbours.into_iter().filter(|run| asked.insert(*run)) {
            calls.push(call(run, map.osd(run.osd).map(|peer| peer.address.clone()).unwrap_or_default()));
        }
        tokio::select! {
            Ok(()) = maps.changed() => {}
            Some((run, has_answered)) = calls.next() => {
                if has_answered {
                    answered.insert(run);
                } else {
                    asked.remove(&run);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::pin::pin;

    use futures::FutureExt;
    use spirula_osdmap::{Epoch, Osd};
    use tokio::sync::oneshot;

    use super::*;

    /// Of osd.1 to osd.4, those up to this id are up.
    fn map(last_up: u32) -> Arc<OsdMap> {
        let osd = |id| (OsdId(id), Arc::new(Osd { up: id <= last_up, up_from: Epoch(1), ..Osd::default() }));
        Arc::new(OsdMap { epoch: Epoch(1), osds: (1..=4).map(osd).collect(), ..OsdMap::default() })
    }

    #[tokio::test]
    async fn a_closed_port_is_no_answer() {
        let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
        assert!(!answers(&Net::for_tests(["osd.0"])[0], OsdId(1), closed).await);
    }

    #[tokio::test]
    async fn only_peers_that_are_up_must_answer() {
        let maps = watch::Sender::new(map(1));
        let mut waiting = pin!(ask_neighbours(OsdId(0), maps.subscribe(), |_, _| async { false }));
        assert_eq!(waiting.as_mut().now_or_never(), None);
        maps.send_replace(map(0));
        assert_eq!(waiting.now_or_never(), Some(()));
    }

    #[tokio::test]
    async fn slow_answers_add_up_and_nobody_is_asked_twice() {
        let (maps, calls) = (watch::Sender::new(map(4)), RefCell::new(Vec::new()));
        let ask = |_, _| {
            let (call, answer) = oneshot::channel::<()>();
            calls.borrow_mut().push(call);
            answer.map(|answer| answer.is_ok())
        };
        let mut waiting = pin!(ask_neighbours(OsdId(0), maps.subscribe(), ask));
        for unanswered in [4, 3] {
            maps.send_replace(map(4));
            assert_eq!(waiting.as_mut().now_or_never(), None);
            assert_eq!(calls.borrow().len(), unanswered);
            calls.borrow_mut().pop().unwrap().send(()).unwrap();
        }
        assert_eq!(waiting.now_or_never(), Some(()));
    }
}
