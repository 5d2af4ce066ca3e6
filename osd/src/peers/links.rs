//! The links of one run, made when first needed and discarded when the map shows the peer's run over.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use spirula_osdmap::{Epoch, OsdId, OsdMap};
use spirula_pg::PeerMessage;
use spirula_pg::link::{Frame, Link, Pressure, Run, Standing};
use spirula_proto::bulk::Incoming;
use spirula_proto::net::Net;
use spirula_proto::pb::osd::{Envelope, PeerFrame};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio_util::task::AbortOnDropHandle;

use super::connect::{Connector, INTAKE_BYTES};
use super::wire::{Outgoing, Parcel, StreamId, Wire};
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
}

impl Peer {
    fn with_link<T>(&mut self, change: impl FnOnce(&mut Link<Parcel>) -> T) -> (T, Pressure) {
        let (result, pressure) = self.connector.wire.with_link(|link| (change(link), link.pressure()));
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
}

impl Links {
    pub fn new(net: Net, serving: Arc<Serving>, map: Arc<OsdMap>) -> Self {
        Self { net, serving, map, intake: Arc::new(Semaphore::new(INTAKE_BYTES)), peers: BTreeMap::new() }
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
                Some(entry.insert(Peer { connector, task, is_congested: false }))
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

    pub fn tick(&mut self) {
        for peer in self.peers.values_mut() {
            peer.with_link(Link::tick);
        }
    }

    pub fn is_congested(&self) -> bool {
        self.peers.values().any(|peer| peer.is_congested)
    }
}
