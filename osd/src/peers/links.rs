//! The links of one run, made when first needed and discarded when the map shows the peer's run over.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use spirula_net::Net;
use spirula_osdmap::{Epoch, OsdId, OsdMap};
use spirula_pg::PeerMessage;
use spirula_pg::link::{Frame, Link, Pressure, Run, Standing};
use spirula_proto::bulk::Incoming;
use spirula_proto::pb::osd::{Envelope, PeerFrame};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio_util::task::AbortOnDropHandle;

use super::connect::{Connector, INTAKE_BYTES};
use super::stall::StallTimer;
use super::wire::{Outgoing, Parcel, StreamId, Wire};
use crate::clock;
use crate::serving::Serving;

pub enum PeerInput {
    Frame { from: Run, stream: StreamId, frame: Frame<Parcel>, held: OwnedSemaphorePermit },
    Opened { from: Run, frames: Box<Incoming<PeerFrame>>, answer: oneshot::Sender<Outgoing> },
    Knocked(Run),
}

#[derive(Debug, thiserror::Error)]
pub enum BrokenLink {
    #[error("{0} has left too many messages unacknowledged")]
    Overflow(OsdId),
    #[error("{0} sent a message that cannot be decoded ({1}); check that both run compatible releases")]
    Garbled(OsdId, String),
}

struct Peer {
    connector: Connector,
    task: AbortOnDropHandle<()>,
    is_congested: bool,
    stall: StallTimer,
}

impl Peer {
    fn with_link<T>(&mut self, change: impl FnOnce(&mut Link<Parcel>) -> T) -> (T, Pressure) {
        let (before, result, after, pressure) = self
            .connector
            .wire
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
        self.connector.wire.discard();
    }
}

pub struct Links {
    net: Net,
    serving: Arc<Serving>,
    /// No older than any worker's, so a run that a worker names is either up or over.
    map: Arc<OsdMap>,
    intake: Arc<Semaphore>,
    peers: BTreeMap<Run, Peer>,
    /// As last told to the heartbeats.
    stalled: BTreeSet<Run>,
    last_tick: Duration,
}

impl Links {
    pub fn new(net: Net, serving: Arc<Serving>, map: Arc<OsdMap>) -> Self {
        Self {
            net,
            serving,
            map,
            intake: Arc::new(Semaphore::new(INTAKE_BYTES)),
            peers: BTreeMap::new(),
            stalled: BTreeSet::new(),
            last_tick: clock::monotonic(),
        }
    }

    pub fn follow(&mut self, map: Arc<OsdMap>) {
        self.peers.retain(|run, _| run.standing(&map) == Standing::Up);
        self.map = map;
        self.serving.board.contacts.change(|contacts| contacts.linked = self.peers.keys().copied().collect());
    }

    /// `None` if the run is over.
    fn peer(&mut self, run: Run) -> Option<&mut Peer> {
        match self.peers.entry(run) {
            Entry::Occupied(entry) => Some(entry.into_mut()),
            Entry::Vacant(_) if run.standing(&self.map) != Standing::Up => None,
            Entry::Vacant(entry) => {
                let connector = Connector {
                    peer: run,
                    address: self.map.osd(run.osd)?.address.clone(),
                    wire: Wire::new(),
                    net: self.net.clone(),
                    serving: self.serving.clone(),
                    intake: self.intake.clone(),
                };
                self.serving.board.contacts.change(|contacts| {
                    contacts.linked.insert(run);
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

    pub fn accept(&mut self, from: Run, frames: Incoming<PeerFrame>, answer: oneshot::Sender<Outgoing>) {
        let Some(peer) = self.peer(from) else { return };
        let (stream, outgoing) = peer.connector.wire.attach();
        peer.task = AbortOnDropHandle::new(tokio::spawn(peer.connector.clone().adopt(stream, frames)));
        let _ = answer.send(outgoing);
    }

    pub fn send(&mut self, to: OsdId, up_from: Epoch, message: PeerMessage) -> Result<(), BrokenLink> {
        let Some(peer) = self.peer(Run { osd: to, up_from }) else { return Ok(()) };
        let (header, payloads) = message.encode();
        match peer.with_link(|link| link.send(Parcel(Envelope { header, payloads }))) {
            ((), Pressure::Overflowing) => Err(BrokenLink::Overflow(to)),
            _ => Ok(()),
        }
    }

    /// The messages of a frame that are new.
    pub fn receive(
        &mut self,
        from: Run,
        stream: StreamId,
        frame: Frame<Parcel>,
    ) -> impl Iterator<Item = Result<PeerMessage, BrokenLink>> + use<> {
        let parcels = self.peers.get_mut(&from).and_then(|peer| {
            let refuse = |peer: &Peer, error: &_| {
                tracing::warn!("closing the stream from {}: {error}", from.osd);
                peer.connector.wire.detach(stream);
            };
            let (received, _) = peer.with_link(|link| link.receive(frame));
            received.inspect_err(|error| refuse(peer, error)).ok()
        });
        parcels.into_iter().flatten().map(move |Parcel(Envelope { header, payloads })| {
            PeerMessage::decode(&header, payloads)
                .map_err(|error| BrokenLink::Garbled(from.osd, error.to_string()))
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
            self.serving.board.contacts.change(|contacts| contacts.stalled.clone_from(&stalled));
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
