//! The watch over one peer: its heartbeat stream, the verdict on it, and the reports to the monitors.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use parking_lot::Mutex;
use spirula_ops::mon::OsdReport;
use spirula_pg::link::Run;
use spirula_proto::MonClient;
use spirula_proto::net::{self, Net};
use spirula_proto::pb::osd::Empty;
use spirula_proto::pb::osd::heartbeats_client::HeartbeatsClient;
use spirula_proto::pb::osd::peers_client::PeersClient;
use tokio::sync::{Notify, oneshot, watch};
use tokio::time::sleep;
use tokio_stream::wrappers::WatchStream;
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;
use tracing::{debug, info, warn};

use crate::peers::run_to_wire;

const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// A new leader knows of no report, so they are repeated.
const REPEAT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Verdict {
    #[default]
    Alive,
    Silent,
    /// Nothing listens on the address in the map, so its process is gone.
    Refused,
}

/// What has been seen of the peer since it last answered.
#[derive(Debug, Default)]
struct Evidence {
    /// The age of the oldest unanswered ping, counted in our own beats.
    unanswered: Option<Duration>,
    is_refused: bool,
}

impl Evidence {
    fn beat(&mut self, interval: Duration) {
        self.unanswered = Some(self.unanswered.map_or(Duration::ZERO, |age| age + interval));
    }

    fn verdict(&self, grace: Duration) -> Verdict {
        match self.unanswered {
            _ if self.is_refused => Verdict::Refused,
            Some(age) if age >= grace => Verdict::Silent,
            _ => Verdict::Alive,
        }
    }
}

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

    pub fn beat(&self, interval: Duration, grace: Duration) {
        let mut evidence = self.shared.evidence.lock();
        evidence.beat(interval);
        self.shared.judge(evidence.verdict(grace));
        self.shared.pings.send_replace(());
    }

    /// Finds out now whether its port is closed.
    pub fn probe(&self) {
        self.shared.probes.notify_one();
    }
}

impl Shared {
    fn judge(&self, verdict: Verdict) {
        self.verdict.send_if_modified(|old| std::mem::replace(old, verdict) != verdict);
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
            self.evidence.lock().is_refused = true;
            self.judge(Verdict::Refused);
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
            *self.evidence.lock() = Evidence::default();
            self.judge(Verdict::Alive);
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
            Verdict::Refused => warn!("{} refuses connections; reporting it", target.osd),
        }
        if verdict == Verdict::Alive {
            // If this is lost, the report lapses.
            let _ = monitors.report(me, &OsdReport::CancelFailure { target }).await;
            return std::future::pending().await;
        }
        loop {
            let _ = monitors
                .report(me, &OsdReport::Failure { target, refused: verdict == Verdict::Refused })
                .await;
            sleep(REPEAT).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_is_silent_once_a_ping_has_waited_out_the_grace() {
        let mut evidence = Evidence::default();
        let verdicts = [(); 6].map(|()| {
            evidence.beat(Duration::from_secs(1));
            evidence.verdict(Duration::from_secs(5))
        });
        assert_eq!(verdicts[..5], [Verdict::Alive; 5]);
        assert_eq!(verdicts[5], Verdict::Silent);
    }
}
