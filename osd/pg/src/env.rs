//! What all of a worker's PGs share: the time, the maps, and the effects that they have produced.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use spirula_cls::Registry;
use spirula_ops::{Reply, RequestId, ToClient};
use spirula_osdmap::{ClientId, Epoch, OsdId, OsdMap, PgShard, ShardId};
use spirula_store::Store;

use crate::Options;
use crate::driver::{Effect, Now, Setup, SlotRequest, Ticket};
use crate::exec::Stacks;
use crate::format::Format;
use crate::free_space::{FreeSpace, KnownSpace};
use crate::gauge::Gauge;
use crate::message::{Content, PeerMessage, ToPrimary};
use crate::peering::MapHistory;
use crate::repairs::Repairs;

pub(crate) struct Env {
    pub osd: OsdId,
    pub store: Arc<dyn Store>,
    pub classes: Arc<Registry>,
    pub options: Options,
    pub now: Now,
    pub maps: MapHistory,
    pub backfill_full: bool,
    pub known_space: KnownSpace,
    /// When a client last sent a request. Background work yields while that is recent.
    pub last_request: Option<Duration>,
    pub is_background_held: bool,
    pub repairs: Repairs,
    pub stacks: Stacks,
    /// The bytes that running jobs may be reading.
    pub reading: Gauge,
    pub counters: BTreeMap<&'static str, u64>,
    pub effects: Vec<Effect>,
    /// Messages between shards on this OSD.
    pub loopback: VecDeque<PeerMessage>,
    /// Messages that may leave only once earlier writes are durable, each with the ticket of the sync that it awaits.
    unsynced: VecDeque<(Ticket, OsdId, Epoch, PeerMessage)>,
    next_ticket: Ticket,
}

impl Env {
    pub fn new(setup: Setup, maps: MapHistory, now: Now) -> Self {
        Self {
            osd: setup.osd,
            store: setup.store,
            classes: setup.classes,
            options: setup.options,
            now,
            known_space: KnownSpace::new(maps.current()),
            maps,
            backfill_full: false,
            last_request: None,
            is_background_held: false,
            repairs: Repairs::default(),
            stacks: Stacks::default(),
            reading: Gauge::default(),
            counters: BTreeMap::new(),
            effects: Vec::new(),
            loopback: VecDeque::new(),
            unsynced: VecDeque::new(),
            next_ticket: Ticket(1),
        }
    }

    pub fn map(&self) -> &Arc<OsdMap> {
        self.maps.current()
    }

    /// The version in which records are written now.
    pub fn format(&self) -> Format {
        Format::allowed_by(self.map())
    }

    /// The epoch in which an OSD's present run booted, if it is up.
    pub fn run_of(&self, osd: OsdId) -> Option<Epoch> {
        self.map().osd(osd).filter(|osd| osd.up).map(|osd| osd.up_from)
    }

    pub fn clients_are_busy(&self) -> bool {
        self.last_request.is_some_and(|at| self.now.monotonic < at + Duration::from_secs(1))
    }

    pub fn count(&mut self, path: &'static str) {
        self.add(path, 1);
    }

    pub fn add(&mut self, path: &'static str, times: u64) {
        if times > 0 {
            *self.counters.entry(path).or_default() += times;
        }
    }

    fn message(&self, from: ShardId, to: PgShard, content: Content) -> PeerMessage {
        PeerMessage { pg: from.pg, epoch: self.map().epoch, from: from.shard, to: to.shard, content }
    }

    fn deliver(&mut self, to: OsdId, up_from: Epoch, message: PeerMessage) {
        if to == self.osd {
            self.loopback.push_back(message);
        } else {
            self.effects.push(Effect::Peer { to, up_from, message });
        }
    }

    pub fn send(&mut self, from: ShardId, to: PgShard, content: Content) {
        if let Some(run) = self.run_of(to.osd) {
            self.deliver(to.osd, run, self.message(from, to, content));
        }
    }

    /// Sends once everything written so far is durable.
    pub fn send_when_durable(&mut self, from: ShardId, to: PgShard, content: Content) {
        if let Some(run) = self.run_of(to.osd) {
            self.unsynced.push_back((self.next_ticket, to.osd, run, self.message(from, to, content)));
        }
    }

    /// Sends the messages that waited for a sync. An OSD that is short of space puts its free space ahead of them,
    /// so that a primary knows of it before it sends more writes.
    pub fn synced(&mut self, ticket: Ticket) {
        let mut warned = None;
        while let Some((_, to, run, message)) =
            self.unsynced.pop_front_if(|(waits_for, ..)| *waits_for <= ticket)
        {
            if self.known_space.own != FreeSpace::AMPLE && warned.replace(to) != Some(to) {
                self.deliver(
                    to,
                    run,
                    PeerMessage { content: ToPrimary::FreeSpace(self.known_space.own).into(), ..message },
                );
            }
            self.deliver(to, run, message);
        }
    }

    pub fn take_effects(&mut self) -> Vec<Effect> {
        if self.unsynced.back().is_some_and(|(ticket, ..)| *ticket == self.next_ticket) {
            self.effects.push(Effect::Sync(self.next_ticket));
            self.next_ticket.0 += 1;
        }
        std::mem::take(&mut self.effects)
    }

    pub fn tell(&mut self, to: ClientId, message: ToClient) {
        self.effects.push(Effect::Client { to, message });
    }

    pub fn reply(&mut self, id: RequestId, reply: Reply) {
        self.tell(id.client, ToClient::Reply { tid: id.tid, reply });
    }

    /// Ends a request that its client will send again.
    pub fn drop_request(&mut self, id: RequestId) {
        self.tell(id.client, ToClient::Dropped { tid: id.tid, epoch: self.map().epoch });
    }

    pub fn reserve(&mut self, request: SlotRequest) {
        self.effects.push(Effect::Slot(request));
    }
}
