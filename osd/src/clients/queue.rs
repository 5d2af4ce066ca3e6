//! Decides whose request an OSD takes next. It reads no clock and wakes nobody.
//!
//! A client with little in flight is *light*, and its requests pass at once. *Heavy* clients share a backlog that is
//! bounded by time, and take turns for it by deficit round robin. Memory bounds both kinds. A stream is read in order,
//! so each client has at most one request waiting here.

use std::collections::VecDeque;
use std::time::Duration;

use slab::Slab;
use spirula_osdmap::ClientId;

use super::backlog::{Backlog, Entry};
use super::cost::Cost;
use super::light::LightClients;

/// The most work that a light client has in flight.
pub const LIGHT_WORK: u64 = 256 << 10;
/// The backlog is what gets done in this time, and at least what one client may have in memory.
const BACKLOG_TIME: Duration = Duration::from_millis(250);
/// The same while light clients are active. One more request is admitted for as long as the backlog is below the bound,
/// so this floor lets in two of 4 MiB: one keeps the disk busy while the other is on its way.
const SHORT_BACKLOG_TIME: Duration = Duration::from_millis(20);
const SHORT_BACKLOG_FLOOR: u64 = 6 << 20;
/// A client's next request is read only after the last was admitted, so its turn is kept for it this long.
const TURN_KEPT: Duration = Duration::from_millis(2);
/// The memory that each client may have even when others have taken all that is shared. Once such reserves add an eighth
/// to that, a client has only the smaller one.
const RESERVE: u64 = 64 << 10;
const LAST_RESERVE: u64 = 16 << 10;

/// A client's place in the queue's table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClientIndex(usize);

/// A request that may go on. It must be given back to [`Queue::release`].
#[derive(Debug)]
pub struct Admitted {
    index: ClientIndex,
    cost: Cost,
    /// A heavy client's request has this until it is answered.
    entry: Option<Entry>,
}

impl Admitted {
    pub fn index(&self) -> ClientIndex {
        self.index
    }

    pub fn is_in_backlog(&self) -> bool {
        self.entry.is_some()
    }
}

struct Client {
    id: ClientId,
    in_flight: Cost,
    /// The work that is left of its last turn.
    deficit: u64,
    waiting: Option<Cost>,
    /// A client that waits is in the round, unless it waits for its own requests to free memory.
    is_in_round: bool,
}

impl Client {
    fn is_light_with(&self, cost: Cost) -> bool {
        cost.work == 0 || self.in_flight.work + cost.work <= LIGHT_WORK
    }
}

pub struct Queue {
    pub light: LightClients,
    backlog: Backlog,
    clients: Slab<Client>,
    round: VecDeque<ClientIndex>,
    /// The client that has more of its turn to spend, and until when that is kept.
    turn: Option<(ClientIndex, Duration)>,
    memory: u64,
    /// The most memory for all clients, and for one.
    shared_limit: u64,
    own_limit: u64,
}

impl Queue {
    pub fn new(memory: u64) -> Self {
        let (light, backlog, clients, round) = Default::default();
        Self {
            light,
            backlog,
            clients,
            round,
            turn: None,
            memory: 0,
            shared_limit: memory,
            own_limit: memory / 2,
        }
    }

    /// Takes what connections need for themselves out of the shared memory, up to a third of it.
    pub fn set_overhead(&mut self, bytes: u64) {
        let whole = self.own_limit * 2;
        self.shared_limit = whole - bytes.min(whole / 3);
    }

    pub fn join(&mut self, id: ClientId) -> ClientIndex {
        let client = Client { id, in_flight: Cost::default(), deficit: 0, waiting: None, is_in_round: false };
        ClientIndex(self.clients.insert(client))
    }

    /// The client must have nothing waiting or in flight.
    pub fn leave(&mut self, index: ClientIndex) {
        self.turn.take_if(|(holder, _)| *holder == index);
        let client = self.clients.remove(index.0);
        debug_assert!(client.waiting.is_none() && client.in_flight == Cost::default());
    }

    /// Admits a request, or else keeps it waiting until [`Self::next`] returns it.
    pub fn offer(&mut self, index: ClientIndex, cost: Cost, now: Duration) -> Option<Admitted> {
        // If a huge request needed a whole budget, it would wait for the slowest request in flight, such as a
        // notify or one to a PG that is down, and all that came later would wait behind it.
        let most = self.own_limit / 4 * 3;
        let cost = Cost { memory: cost.memory.min(most), work: cost.work.min(most) };
        let client = &self.clients[index.0];
        let is_light = client.is_light_with(cost);
        if cost.work > 0 {
            self.light.note(client.id, is_light, now);
        }
        if !is_light {
            self.backlog.advance(now);
        }
        if self.may_pass(index, cost, now) {
            return Some(self.admit(index, cost, now));
        }
        self.turn.take_if(|(holder, _)| *holder == index);
        self.clients[index.0].waiting = Some(cost);
        self.join_round(index);
        None
    }

    fn may_pass(&self, index: ClientIndex, cost: Cost, now: Duration) -> bool {
        let client = &self.clients[index.0];
        let own = client.in_flight.memory + cost.memory;
        // Memory that the next in the round waits for is not there for others, or a large request could starve.
        let has_memory = own <= self.own_limit && self.has_memory_for(cost) && !self.waits_for_memory();
        if client.is_light_with(cost) {
            let has_reserves = self.memory < self.shared_limit + self.shared_limit / 8;
            return has_memory || own <= if has_reserves { RESERVE } else { LAST_RESERVE };
        }
        if !has_memory || self.light.hold_back(self.backlog.latency(), now) {
            return false;
        }
        // A turn that has begun may pass the bound, as one large request would.
        (self.holder(now) == Some(index) && cost.work <= client.deficit)
            || (self.round.is_empty() && self.backlog.bytes() < self.bound(now))
    }

    /// Admits a waiting request, if one may go on now. Call it until it returns `None`, after every other change and
    /// as time passes.
    pub fn next(&mut self, now: Duration) -> Option<Admitted> {
        let index = *self.round.front()?;
        self.backlog.advance(now);
        let client = &self.clients[index.0];
        let cost = client.waiting.expect("only clients that wait are in the round");
        // A turn is not kept at the risk of an idle disk.
        let bound = self.bound(now) / if self.holder(now).is_some() { 2 } else { 1 };
        let has_room = client.is_light_with(cost)
            || (self.backlog.bytes() < bound && !self.light.hold_back(self.backlog.latency(), now));
        if !has_room || !self.has_memory_for(cost) {
            return None;
        }
        self.withdraw(index);
        let client = &mut self.clients[index.0];
        if client.deficit < cost.work {
            // A turn is worth the largest request around, so that every turn admits one.
            client.deficit += self.backlog.largest_request().max(cost.work);
        }
        if cost.work > 0 && client.deficit >= 2 * cost.work {
            self.turn = Some((index, now + TURN_KEPT));
        }
        Some(self.admit(index, cost, now))
    }

    /// Forgets a client's waiting request.
    pub fn withdraw(&mut self, index: ClientIndex) {
        let client = &mut self.clients[index.0];
        client.waiting = None;
        if std::mem::take(&mut client.is_in_round) {
            self.round.iter().position(|other| *other == index).and_then(|place| self.round.remove(place));
        }
    }

    /// Takes a request out of the backlog. Its reply still holds memory.
    pub fn answer(&mut self, request: &mut Admitted, now: Duration) {
        if let Some(entry) = request.entry.take() {
            self.backlog.remove(entry, now);
        }
    }

    /// Frees the memory of a request that has been through [`Self::answer`], or was never in the backlog.
    ///
    /// It returns the same client's waiting request, if that now fits in the client's reserve. That one must not stay
    /// behind others in the round, since it may be the acknowledgement that frees the memory which they wait for.
    #[must_use]
    pub fn release(
        &mut self,
        Admitted { index, cost, entry }: Admitted,
        now: impl Fn() -> Duration,
    ) -> Option<Admitted> {
        debug_assert!(entry.is_none());
        let in_flight = &mut self.clients[index.0].in_flight;
        in_flight.memory -= cost.memory;
        in_flight.work -= cost.work;
        self.memory -= cost.memory;
        self.join_round(index);
        let client = &self.clients[index.0];
        let next = client
            .waiting
            .filter(|next| client.is_light_with(*next) && self.may_pass(index, *next, now()))?;
        self.withdraw(index);
        Some(self.admit(index, next, now()))
    }

    pub fn has_round(&self) -> bool {
        !self.round.is_empty()
    }

    pub fn is_idle(&self, index: ClientIndex) -> bool {
        self.clients[index.0].in_flight.memory == 0
    }

    /// Whether some request waits for memory, and not merely for its turn.
    pub fn is_crowded(&self) -> bool {
        self.waits_for_memory()
            || self.clients.iter().any(|(_, client)| client.waiting.is_some() && !client.is_in_round)
    }

    fn join_round(&mut self, index: ClientIndex) {
        let client = &mut self.clients[index.0];
        let Some(cost) = client.waiting.filter(|_| !client.is_in_round) else { return };
        client.is_in_round = client.in_flight.memory + cost.memory <= self.own_limit;
        match client.is_in_round {
            true if (1..=client.deficit).contains(&cost.work) => self.round.push_front(index),
            true => self.round.push_back(index),
            false => {}
        }
    }

    fn admit(&mut self, index: ClientIndex, cost: Cost, now: Duration) -> Admitted {
        let client = &mut self.clients[index.0];
        let entry = (!client.is_light_with(cost)).then(|| self.backlog.add(cost.work, now));
        client.deficit = client.deficit.saturating_sub(cost.work);
        client.in_flight.memory += cost.memory;
        client.in_flight.work += cost.work;
        self.memory += cost.memory;
        Admitted { index, cost, entry }
    }

    fn holder(&self, now: Duration) -> Option<ClientIndex> {
        self.turn.filter(|(_, until)| now < *until).map(|(index, _)| index)
    }

    fn bound(&self, now: Duration) -> u64 {
        match self.light.are_active(now) {
            true => self.backlog.done_in(SHORT_BACKLOG_TIME).max(SHORT_BACKLOG_FLOOR.min(self.own_limit)),
            false => self.backlog.done_in(BACKLOG_TIME).max(self.own_limit),
        }
    }

    fn has_memory_for(&self, cost: Cost) -> bool {
        self.memory + cost.memory <= self.shared_limit
    }

    fn waits_for_memory(&self) -> bool {
        let next = self.round.front().and_then(|index| self.clients[index.0].waiting);
        next.is_some_and(|cost| !self.has_memory_for(cost))
    }
}

#[cfg(test)]
mod tests;
