//! The links of one run, made when first needed and discarded when the map shows the peer's run over.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use spirula_net::Net;
use spirula_osdmap::{Epoch, OsdId, OsdMap};
use spirula_pg::link::{Frame, Link, Pressure, Run, RunStatus};
use spirula_pg::{Format, PeerMessage};
use spirula_proto::bulk::Incoming;
use spirula_proto::pb::osd::{Envelope, PeerFrame};
use tokio::sync::{Semaphore, oneshot};
use tokio_util::task::AbortOnDropHandle;

use super::connect::Connector;
use super::input::PeerInput;
use super::shared_link::{EncodedMessage, Outgoing, SharedLink, StreamId};
use super::stall::StallTimer;
use crate::clock;
use crate::inbox::Inbox;
use crate::run_state::RunState;

#[derive(Debug, thiserror::Error)]
pub enum BrokenLink {
    #[error("{0} has left too many messages unacknowledged")]
    Overflow(OsdId),
    #[error("{0} sent a message that cannot be decoded ({1}); check that both run compatible releases")]
    Undecodable(OsdId, String),
}

struct Peer {
    connector: Connector,
    task: AbortOnDropHandle<()>,
    is_congested: bool,
    stall: StallTimer,
}

impl Peer {
    fn with_link<T>(&mut self, change: impl FnOnce(&mut Link<EncodedMessage>) -> T) -> (T, Pressure) {
        let (before, result, after, pressure) = self
            .connector
            .link
            .with_link(|link| (link.backlog_bytes(), change(link), link.backlog_bytes(), link.pressure()));
        if after < before {
            self.stall.reset();
        }
        self.is_congested = pressure != Pressure::Normal;
        (result, pressure)
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.connector.link.discard();
    }
}

pub struct Links {
    net: Net,
    state: Arc<RunState>,
    inbox: Inbox<PeerInput>,
    /// The router updates this map before any worker's, so a run that a worker names is either up or over.
    map: Arc<OsdMap>,
    intake: Arc<Semaphore>,
    intake_bytes: usize,
    peers: BTreeMap<Run, Peer>,
    /// The peers that the heartbeats were last told are stalled.
    stalled: BTreeSet<Run>,
    last_tick: Duration,
}

impl Links {
    pub fn new(
        net: Net,
        state: Arc<RunState>,
        map: Arc<OsdMap>,
        intake_bytes: usize,
        inbox: Inbox<PeerInput>,
    ) -> Self {
        Self {
            net,
            state,
            inbox,
            map,
            intake: Arc::new(Semaphore::new(intake_bytes)),
            intake_bytes,
            peers: BTreeMap::new(),
            stalled: BTreeSet::new(),
            last_tick: clock::monotonic(),
        }
    }

    pub fn follow(&mut self, map: Arc<OsdMap>) {
        self.peers.retain(|run, _| run.status(&map) == RunStatus::Up);
        self.map = map;
        self.state.links.change(|links| links.linked = self.peers.keys().copied().collect());
    }

    /// The link to a run, which is made on first use. `None` if the run is over.
    fn peer(&mut self, run: Run) -> Option<&mut Peer> {
        match self.peers.entry(run) {
            Entry::Occupied(entry) => Some(entry.into_mut()),
            Entry::Vacant(_) if run.status(&self.map) != RunStatus::Up => None,
            Entry::Vacant(entry) => {
                let connector = Connector {
                    peer: run,
                    address: self.map.osd(run.osd)?.address.clone(),
                    link: SharedLink::new(),
                    net: self.net.clone(),
                    state: self.state.clone(),
                    inbox: self.inbox.clone(),
                    intake: self.intake.clone(),
                    intake_bytes: self.intake_bytes,
                };
                self.state.links.change(|links| {
                    links.linked.insert(run);
                });
                let task = AbortOnDropHandle::new(tokio::spawn(connector.clone().establish()));
                Some(entry.insert(Peer {
                    connector,
                    task,
                    is_congested: false,
                    stall: StallTimer::default(),
                }))
            }
        }
    }

    pub fn open(&mut self, to: Run) {
        self.peer(to);
    }

    pub fn accept(
        &mut self,
        from: Run,
        protocol: u32,
        frames: Incoming<PeerFrame>,
        answer: oneshot::Sender<Outgoing>,
    ) {
        let Some(peer) = self.peer(from) else { return };
        let (stream, outgoing) = peer.connector.link.attach(from.osd, move || protocol);
        peer.task = AbortOnDropHandle::new(tokio::spawn(peer.connector.clone().adopt(stream, frames)));
        let _ = answer.send(outgoing);
    }

    pub fn send(&mut self, to: OsdId, up_from: Epoch, message: PeerMessage) -> Result<(), BrokenLink> {
        // The peer is up in this map, so it runs the release that the map requires, even if its own map is older.
        // Messages that were queued in an earlier format are sent, and sent again, as they are.
        let format = Format::allowed_by(&self.map);
        let Some(peer) = self.peer(Run { osd: to, up_from }) else { return Ok(()) };
        let (header, payloads) = message.encode(format);
        match peer.with_link(|link| link.send(EncodedMessage(Envelope { header, payloads }))) {
            ((), Pressure::Overflowing) => Err(BrokenLink::Overflow(to)),
            ((), Pressure::Normal | Pressure::Congested) => Ok(()),
        }
    }

    /// Decodes those messages of a frame that have not been received before.
    pub fn receive(
        &mut self,
        from: Run,
        stream: StreamId,
        frame: Frame<EncodedMessage>,
    ) -> impl Iterator<Item = Result<PeerMessage, BrokenLink>> + use<> {
        let epoch = self.map.epoch;
        let messages = self.peers.get_mut(&from).and_then(|peer| {
            let refuse = |peer: &Peer, error: &_| {
                tracing::warn!(peer = %from.osd, up_from = %from.up_from, %epoch, "closing a stream: {error}");
                peer.connector.link.detach(stream);
            };
            let (received, _) = peer.with_link(|link| link.receive(frame));
            received.inspect_err(|error| refuse(peer, error)).ok()
        });
        messages.into_iter().flatten().map(move |EncodedMessage(Envelope { header, payloads })| {
            PeerMessage::decode(&header, payloads)
                .map_err(|error| BrokenLink::Undecodable(from.osd, error.to_string()))
        })
    }

    /// Sends acknowledgements that are owed, and tells the heartbeats which links have stalled.
    pub fn tick(&mut self, grace: Duration) {
        let now = clock::monotonic();
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.last_tick, now));
        // While our own workers are behind, we read no frames, and so see no acknowledgements.
        let is_reading = self.intake.available_permits() > 0;
        for peer in self.peers.values_mut() {
            let (backlog_bytes, _) = peer.with_link(|link| {
                link.tick();
                link.backlog_bytes()
            });
            if is_reading {
                peer.stall.tick(elapsed, backlog_bytes, grace);
            }
        }
        let stalled = self.peers.iter().filter(|(_, peer)| peer.stall.is_stalled()).map(|(run, _)| *run);
        let stalled = BTreeSet::from_iter(stalled);
        if stalled != self.stalled {
            self.state.links.change(|links| links.stalled.clone_from(&stalled));
            self.stalled = stalled;
        }
    }

    pub fn map(&self) -> &Arc<OsdMap> {
        &self.map
    }

    pub fn congested(&self) -> BTreeSet<OsdId> {
        self.peers.iter().filter(|(_, peer)| peer.is_congested).map(|(run, _)| run.osd).collect()
    }
}
