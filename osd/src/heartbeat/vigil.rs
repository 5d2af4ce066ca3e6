//! The watch over one peer: its heartbeat stream, the verdict on it, and the reports to the monitors.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use parking_lot::Mutex;
use spirula_mon_client::MonClient;
use spirula_net::{self as net, Net};
use spirula_ops::mgr::PeerTrouble;
use spirula_ops::mon::OsdReport;
use spirula_pg::link::Run;
use spirula_proto::pb::osd::Empty;
use spirula_proto::pb::osd::heartbeats_client::HeartbeatsClient;
use spirula_proto::pb::osd::peers_client::PeersClient;
use tokio::sync::{Notify, oneshot, watch};
use tokio::time::sleep;
use tokio_stream::wrappers::WatchStream;
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;
use tracing::{debug, info, warn};

use super::evidence::{Evidence, Verdict};
use crate::clock;
use crate::peers::run_to_wire;

const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// A new leader knows of no report, so they are repeated, and less often when the monitors do not act on them.
const FIRST_REPEAT: Duration = Duration::from_secs(1);
const LONGEST_REPEAT: Duration = Duration::from_secs(3);

struct Shared {
    peer: Run,
    address: String,
    evidence: Mutex<Evidence>,
    verdict: watch::Sender<Verdict>,
    pings: watch::Sender<()>,
    probes: Notify,
}

pub struct Vigil {
    shared: Arc<Shared>,
    _task: AbortOnDropHandle<()>,
}

impl Vigil {
    pub fn start(me: Run, peer: Run, address: String, monitors: MonClient) -> Self {
        let shared = Arc::new(Shared {
            peer,
            address,
            evidence: Mutex::default(),
            verdict: watch::Sender::default(),
            pings: watch::Sender::default(),
            probes: Notify::new(),
        });
        let watcher = shared.clone();
        let task = tokio::spawn(async move {
            tokio::join!(
                watcher.listen(monitors.net()),
                watcher.probe(monitors.net()),
                watcher.testify(me, &monitors)
            );
        });
        Self { shared, _task: AbortOnDropHandle::new(task) }
    }

    /// Sends a ping, and returns what health should show of the peer.
    pub fn beat(&self, interval: Duration, grace: Duration, is_link_stalled: bool) -> Option<PeerTrouble> {
        let slow_ping = self.shared.note(|evidence| {
            evidence.is_link_stalled = is_link_stalled;
            evidence.beat(clock::monotonic(), interval, grace);
            evidence.slow_ping(grace)
        });
        self.shared.pings.send_replace(());
        is_link_stalled.then_some(PeerTrouble::LinkStalled).or(slow_ping.map(PeerTrouble::SlowPings))
    }

    /// Finds out now whether its port is closed.
    pub fn probe(&self) {
        self.shared.probes.notify_one();
    }
}

impl Shared {
    fn note<T>(&self, change: impl FnOnce(&mut Evidence) -> T) -> T {
        let mut evidence = self.evidence.lock();
        let (result, verdict) = (change(&mut evidence), evidence.verdict());
        self.verdict.send_if_modified(|old| std::mem::replace(old, verdict) != verdict);
        result
    }

    async fn probe(&self, net: &Net) {
        loop {
            self.probes.notified().await;
            let _ = self.find_heartbeats(net).await;
        }
    }

    /// Only this call's refusal counts. A firewall may well refuse the heartbeat port of a live OSD.
    async fn find_heartbeats(&self, net: &Net) -> Result<SocketAddr, Status> {
        let bad_address = |_| Status::unavailable(format!("{:?} is not an address", self.address));
        let mut address: SocketAddr = self.address.parse().map_err(bad_address)?;
        let found = PeersClient::new(self.channel(net, address)?).find_heartbeats(Empty {}).await;
        if found.as_ref().is_err_and(net::is_refused) {
            self.note(|evidence| evidence.is_refused = true);
        }
        address.set_port(found?.into_inner().port as u16);
        Ok(address)
    }

    fn channel(&self, net: &Net, address: SocketAddr) -> Result<net::Channel, Status> {
        net.to_osd(self.peer.osd, &address.to_string()).map_err(|bad| Status::unavailable(bad.to_string()))
    }

    async fn listen(&self, net: &Net) {
        let mut pause = FIRST_PAUSE;
        loop {
            if let Err(status) = self.hear_answers(net, || pause = FIRST_PAUSE).await {
                debug!("no heartbeats from {}: {}", self.peer.osd, net::describe(&status));
            }
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    async fn hear_answers(&self, net: &Net, mut on_answer: impl FnMut()) -> Result<(), Status> {
        let mut client = HeartbeatsClient::new(self.channel(net, self.find_heartbeats(net).await?)?);
        // The connection owns the pings, and would go on sending them after this call ends.
        let (_listening, ended) = oneshot::channel::<()>();
        let peer = run_to_wire(self.peer);
        let pings = WatchStream::new(self.pings.subscribe()).map(move |()| peer).take_until(ended);
        let mut answers = client.ping(pings).await?.into_inner();
        while answers.message().await?.is_some() {
            self.note(|evidence| evidence.answer(clock::monotonic()));
            on_answer();
        }
        Ok(())
    }

    async fn testify(&self, me: Run, monitors: &MonClient) {
        let mut verdicts = self.verdict.subscribe();
        let _ = verdicts.wait_for(|verdict| *verdict != Verdict::Alive).await;
        loop {
            let verdict = *verdicts.borrow_and_update();
            // A new verdict cancels a call that waits for a monitor, so that no stale report arrives late.
            tokio::select! {
                () = self.report(me, verdict, monitors) => {}
                _ = verdicts.changed() => {}
            }
        }
    }

    async fn report(&self, me: Run, verdict: Verdict, monitors: &MonClient) {
        let target = self.peer;
        match verdict {
            Verdict::Alive => info!("{} answers heartbeats again", target.osd),
            Verdict::Silent => warn!("{} does not answer heartbeats; reporting it", target.osd),
            Verdict::LinkStalled => warn!("{} acknowledges no data; reporting it", target.osd),
            Verdict::Refused => warn!("{} refuses connections; reporting it", target.osd),
        }
        if verdict == Verdict::Alive {
            // If this is lost, the report lapses.
            let _ = monitors.report(me, &OsdReport::CancelFailure { target }).await;
            return std::future::pending().await;
        }
        let mut pause = FIRST_REPEAT;
        loop {
            let _ = monitors
                .report(me, &OsdReport::Failure { target, refused: verdict == Verdict::Refused })
                .await;
            sleep(pause).await;
            pause = LONGEST_REPEAT.min(pause * 2);
        }
    }
}
