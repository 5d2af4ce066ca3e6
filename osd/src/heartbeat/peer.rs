//! One peer's heartbeats: the stream that carries them, and the reports to the monitors when they fail.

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
use tracing::{Instrument, debug, error_span, info, warn};

use super::history::{PeerHealth, PingHistory};
use crate::clock;
use crate::peers::run_to_wire;

const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// Failure reports are repeated, because a new leading monitor knows of none. The pause grows while the monitors do
/// not act on them.
const FIRST_REPEAT: Duration = Duration::from_secs(1);
const LONGEST_REPEAT: Duration = Duration::from_secs(3);

struct Shared {
    peer: Run,
    address: String,
    history: Mutex<PingHistory>,
    health: watch::Sender<PeerHealth>,
    pings: watch::Sender<()>,
    probes: Notify,
}

pub struct HeartbeatPeer {
    shared: Arc<Shared>,
    _task: AbortOnDropHandle<()>,
}

impl HeartbeatPeer {
    pub fn start(me: Run, peer: Run, address: String, monitors: MonClient) -> Self {
        let span = error_span!("heartbeat", peer = %peer.osd, up_from = %peer.up_from, address);
        let shared = Arc::new(Shared {
            peer,
            address,
            history: Mutex::default(),
            health: watch::Sender::default(),
            pings: watch::Sender::default(),
            probes: Notify::new(),
        });
        let watcher = shared.clone();
        let task = async move {
            tokio::join!(
                watcher.keep_pinging(monitors.net()),
                watcher.probe(monitors.net()),
                watcher.report_changes(me, &monitors)
            );
        };
        Self { shared, _task: AbortOnDropHandle::new(tokio::spawn(task.instrument(span))) }
    }

    /// Sends a ping, and returns what health should show of the peer.
    pub fn ping(&self, interval: Duration, grace: Duration, is_link_stalled: bool) -> Option<PeerTrouble> {
        let slow_ping = self.shared.note(|history| {
            history.is_link_stalled = is_link_stalled;
            history.note_ping(clock::monotonic(), interval, grace);
            history.slow_ping(grace)
        });
        self.shared.pings.send_replace(());
        is_link_stalled.then_some(PeerTrouble::LinkStalled).or(slow_ping.map(PeerTrouble::SlowPings))
    }

    /// Checks at once whether the peer's port is closed, which shows that its process is gone.
    pub fn probe(&self) {
        self.shared.probes.notify_one();
    }
}

impl Shared {
    fn note<T>(&self, change: impl FnOnce(&mut PingHistory) -> T) -> T {
        let mut history = self.history.lock();
        let (result, health) = (change(&mut history), history.health());
        self.health.send_if_modified(|old| std::mem::replace(old, health) != health);
        result
    }

    async fn probe(&self, net: &Net) {
        loop {
            self.probes.notified().await;
            let _ = self.find_heartbeats(net).await;
        }
    }

    /// Asks the peer, at its address in the map, for its heartbeat port. Only a refused connection to that address
    /// shows that the peer is gone, since a firewall may well refuse the heartbeat port of a live OSD.
    async fn find_heartbeats(&self, net: &Net) -> Result<SocketAddr, Status> {
        let bad_address = |_| Status::unavailable(format!("{:?} is not an address", self.address));
        let mut address: SocketAddr = self.address.parse().map_err(bad_address)?;
        let found = PeersClient::new(self.channel(net, address)?).find_heartbeats(Empty {}).await;
        if found.as_ref().is_err_and(net::is_refused) {
            self.note(|history| history.is_refused = true);
        }
        address.set_port(found?.into_inner().port as u16);
        Ok(address)
    }

    fn channel(&self, net: &Net, address: SocketAddr) -> Result<net::Channel, Status> {
        net.to_osd(self.peer.osd, &address.to_string()).map_err(|bad| Status::unavailable(bad.to_string()))
    }

    async fn keep_pinging(&self, net: &Net) {
        let mut pause = FIRST_PAUSE;
        loop {
            if let Err(status) = self.exchange_pings(net, || pause = FIRST_PAUSE).await {
                debug!("no heartbeats: {}", net::describe(&status));
            }
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    async fn exchange_pings(&self, net: &Net, mut on_answer: impl FnMut()) -> Result<(), Status> {
        let mut client = HeartbeatsClient::new(self.channel(net, self.find_heartbeats(net).await?)?);
        // The connection owns the pings, and would go on sending them after this call ends.
        let (_listening, ended) = oneshot::channel::<()>();
        let peer = run_to_wire(self.peer);
        let pings = WatchStream::new(self.pings.subscribe()).map(move |()| peer).take_until(ended);
        let mut answers = client.ping(pings).await?.into_inner();
        while answers.message().await?.is_some() {
            self.note(|history| history.note_answer(clock::monotonic()));
            on_answer();
        }
        Ok(())
    }

    async fn report_changes(&self, me: Run, monitors: &MonClient) {
        let mut changes = self.health.subscribe();
        let _ = changes.wait_for(|health| *health != PeerHealth::Alive).await;
        loop {
            let health = *changes.borrow_and_update();
            // A change of health cancels a call that waits for a monitor, so that no stale report arrives late.
            tokio::select! {
                () = self.report(me, health, monitors) => {}
                _ = changes.changed() => {}
            }
        }
    }

    async fn report(&self, me: Run, health: PeerHealth, monitors: &MonClient) {
        let target = self.peer;
        match health {
            PeerHealth::Alive => info!("{} answers heartbeats again", target.osd),
            PeerHealth::Silent => warn!("{} does not answer heartbeats; reporting it", target.osd),
            PeerHealth::LinkStalled => warn!("{} acknowledges no data; reporting it", target.osd),
            PeerHealth::Refused => warn!("{} refuses connections; reporting it", target.osd),
        }
        if health == PeerHealth::Alive {
            // If this is lost, the monitors drop the failure report once it is no longer repeated.
            let _ = monitors.report(me, &OsdReport::CancelFailure { target }).await;
            return std::future::pending().await;
        }
        let mut pause = FIRST_REPEAT;
        loop {
            let _ = monitors
                .report(me, &OsdReport::Failure { target, refused: health == PeerHealth::Refused })
                .await;
            sleep(pause).await;
            pause = LONGEST_REPEAT.min(pause * 2);
        }
    }
}
