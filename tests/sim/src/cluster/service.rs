//! One run of an OSD: its workers, and what the daemon does with their effects.

use std::cmp::Ordering;
use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::time::Duration;

use spirula_ops::mon::{Beacon, OsdReport, PgTemp};
use spirula_ops::{Error, PgStats};
use spirula_osdmap::{ClientId, Epoch, OsdId, PgId};
use spirula_pg::link::{Frame, Link, LinkLimits, Run, RunStatus};
use spirula_pg::reserver::Reservers;
use spirula_pg::{Command, Effect, Event, Format, Options, PeerMessage, Share, SlotNews, Ticket, Worker};
use spirula_store::{StoreError, SyncPoint};

use super::agenda::Delay;
use super::network::{Message, Node, Packet, Stream};
use super::osd::{Alarm, Machine};
use super::world::World;
use crate::check::check_message;

const TICKS_PER_BEACON: u64 = 10;

pub struct Service {
    pub run: Run,
    pub workers: Vec<Worker>,
    pub reservers: Reservers,
    /// A worker met a read error that it could not work around, so the process must end.
    pub has_failed: bool,
    oldest: Epoch,
    epoch: Epoch,
    links: BTreeMap<Run, Link<Message>>,
    /// From runs that this OSD's map does not show yet.
    early_frames: Vec<(Run, Frame<Message>)>,
    streams: BTreeMap<ClientId, Stream>,
    slot_news: VecDeque<SlotNews>,
    /// For each worker, the ticket that waits for the next sync, and those that the running one covers.
    wanted: BTreeMap<usize, Ticket>,
    syncing: Option<(SyncPoint, BTreeMap<usize, Ticket>)>,
    will_collect: bool,
    ticks: u64,
}

impl Service {
    pub fn start(world: &mut World, machine: &Machine, run: Run, epochs: RangeInclusive<Epoch>) -> Self {
        let (oldest, epoch) = epochs.into_inner();
        let settings = &machine.settings;
        machine.note_map(world.map(epoch));
        let maps = &world.maps[oldest.0 as usize - 1..epoch.0 as usize];
        let start = |index| machine.start_worker(world, index, maps.to_vec());
        let mut service = Self {
            run,
            workers: (0..settings.workers).map(start).collect(),
            reservers: Reservers::new(settings.max_backfills),
            has_failed: false,
            oldest,
            epoch,
            links: BTreeMap::new(),
            early_frames: Vec::new(),
            streams: BTreeMap::new(),
            slot_news: VecDeque::new(),
            wanted: BTreeMap::new(),
            syncing: None,
            will_collect: false,
            ticks: 0,
        };
        service.tell_all(world, machine, || Event::BackfillFull(settings.backfill_full));
        service.tell_all(world, machine, || Event::FreeSpace(settings.free_space));
        machine.set_alarm(world, Delay::between(Duration::ZERO, Options::TICK), Alarm::Tick);
        service
    }

    pub fn end(self, world: &mut World) -> Run {
        for (name, count) in self.workers.iter().flat_map(Worker::counters) {
            *world.counters.entry(name).or_default() += count;
        }
        for (client, stream) in self.streams {
            world.send(Node::Osd(self.run.osd), Node::Client(client), Packet::Hangup(stream));
        }
        world.slots.forget(self.run.osd);
        self.run
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub fn stats(&self) -> impl Iterator<Item = PgStats> {
        self.workers.iter().flat_map(Worker::stats)
    }

    pub fn worker_of(&self, pg: PgId) -> &Worker {
        &self.workers[self.index_of(pg)]
    }

    pub fn command(
        &mut self,
        world: &mut World,
        machine: &Machine,
        pg: PgId,
        command: Command,
    ) -> Result<String, Error> {
        self.collect_soon(world, machine);
        let index = self.index_of(pg);
        self.workers[index].command(machine.now(world), pg, command)
    }

    /// The connection to an OSD broke, and a new one is open.
    pub fn reconnect(&mut self, world: &mut World, machine: &Machine, peer: OsdId) {
        self.links.iter_mut().filter(|(run, _)| run.osd == peer).for_each(|(_, link)| link.reconnected());
        self.collect_soon(world, machine);
    }

    /// Stops at a map that shows this run down.
    pub fn follow_maps(
        &mut self,
        world: &mut World,
        machine: &Machine,
        kept: RangeInclusive<Epoch>,
    ) -> RunStatus {
        while self.epoch < *kept.end() {
            self.epoch = self.epoch.next();
            let map = world.map(self.epoch).clone();
            if self.run.status(&map) == RunStatus::Up {
                machine.note_map(&map);
            }
            self.tell_all(world, machine, || Event::Map(map.clone()));
            if self.run.status(&map) == RunStatus::Over {
                return RunStatus::Over;
            }
            self.links.retain(|peer, _| peer.status(&map) != RunStatus::Over);
        }
        if self.oldest < *kept.start() {
            self.oldest = *kept.start();
            self.tell_all(world, machine, || Event::MapsTrimmed(*kept.start()));
        }
        for (from, frame) in std::mem::take(&mut self.early_frames) {
            self.receive_frame(world, machine, from, frame);
        }
        RunStatus::Up
    }

    pub fn receive(&mut self, world: &mut World, machine: &Machine, from: Node, packet: Packet) {
        match (from, packet) {
            (_, Packet::Frame { from, to, frame }) if to == self.run => {
                self.receive_frame(world, machine, from, frame);
            }
            (Node::Client(client), Packet::Request { stream, opens, request }) => {
                if opens && self.streams.insert(client, stream).is_some() {
                    self.tell_all(world, machine, || Event::ClientLeft(client));
                }
                if self.streams.get(&client) == Some(&stream) {
                    self.tell(world, machine, self.index_of(request.pg), Event::Request(*request));
                }
            }
            (Node::Client(client), Packet::Hangup(stream)) if self.streams.get(&client) == Some(&stream) => {
                self.streams.remove(&client);
                self.tell_all(world, machine, || Event::ClientLeft(client));
            }
            // It is for an earlier run or stream.
            _ => {}
        }
    }

    pub fn wake(&mut self, world: &mut World, machine: &Machine, alarm: Alarm) {
        match alarm {
            Alarm::Tick => {
                machine.set_alarm(world, Delay::exactly(Options::TICK), Alarm::Tick);
                self.ticks += 1;
                if self.ticks.is_multiple_of(TICKS_PER_BEACON) {
                    self.links.values_mut().for_each(Link::tick);
                    let last_epoch_clean =
                        self.stats().map(|stats| (stats.pg, stats.last_epoch_clean)).collect();
                    let beacon = Beacon { epoch: self.epoch, last_epoch_clean, ..Beacon::default() };
                    self.report(world, OsdReport::Beacon(beacon));
                }
                if machine.settings.is_crowded {
                    self.tell_all(world, machine, || Event::Crowded);
                }
                self.tell_all(world, machine, || Event::Tick);
            }
            Alarm::Collect => self.collect(world, machine),
            Alarm::Synced => {
                let (point, tickets) = self.syncing.take().expect("the alarm was set with the sync");
                machine.store.finish_sync(point);
                world.steps += 1;
                *world.traffic.entry("fsync").or_default() += 1;
                for (index, ticket) in tickets {
                    self.tell(world, machine, index, Event::Synced(ticket));
                }
                self.begin_sync(world, machine);
            }
            Alarm::ReadAhead { worker, read } => {
                let id = read.id;
                read.run(machine.store.clone());
                self.tell(world, machine, worker, Event::ReadAhead(id));
            }
            Alarm::SlotNews => {
                let news = self.slot_news.pop_front().expect("an alarm was set for each");
                let (SlotNews::Granted(slot) | SlotNews::Preempted(slot)) = news;
                self.tell(world, machine, self.index_of(slot.pg), Event::Slot(news));
            }
            Alarm::Reconfigure => {
                let settings = &machine.settings;
                self.tell_all(world, machine, || Event::Options(settings.options.clone()));
                self.tell_all(world, machine, || Event::BackfillFull(settings.backfill_full));
                self.tell_all(world, machine, || Event::FreeSpace(settings.free_space));
                let news = self.reservers.set_max_backfills(settings.max_backfills);
                self.spread(world, machine, news);
            }
            Alarm::Boot | Alarm::Start => unreachable!("it has booted"),
        }
    }

    fn receive_frame(&mut self, world: &mut World, machine: &Machine, from: Run, frame: Frame<Message>) {
        match from.status(world.map(self.epoch)) {
            RunStatus::NotYet => self.early_frames.push((from, frame)),
            RunStatus::Over => {}
            RunStatus::Up => {
                let messages = self.link(from).receive(frame).expect("a pipe loses only its end");
                for Message(message, format) in messages {
                    match format.cmp(&Format::allowed_by(world.map(self.epoch))) {
                        Ordering::Less => world.count("upgrade.message_older_than_map"),
                        Ordering::Greater => world.count("upgrade.message_newer_than_map"),
                        Ordering::Equal => {}
                    }
                    let index = self.index_of(message.pg());
                    self.tell(world, machine, index, Event::Peer { from: from.osd, message });
                }
            }
        }
    }

    fn collect(&mut self, world: &mut World, machine: &Machine) {
        self.will_collect = false;
        for index in 0..self.workers.len() {
            for effect in self.workers[index].effects() {
                self.carry_out(world, machine, index, effect);
            }
        }
        self.begin_sync(world, machine);
        for (&to, link) in &mut self.links {
            while let Some(frame) = link.next_frame() {
                world.send(
                    Node::Osd(machine.id),
                    Node::Osd(to.osd),
                    Packet::Frame { from: self.run, to, frame },
                );
            }
        }
    }

    fn carry_out(&mut self, world: &mut World, machine: &Machine, worker: usize, effect: Effect) {
        match effect {
            Effect::Peer { to, up_from, mut message } => {
                assert_ne!(to, machine.id, "a worker sent a message to its own OSD");
                *world.traffic.entry(message.kind()).or_default() += 1;
                if message.kind() == "scan" {
                    world.slots.backfills(machine.id, message.pg(), to);
                }
                let (to, map) = (Run { osd: to, up_from }, world.map(self.epoch));
                if to.status(map) == RunStatus::Over {
                    return;
                }
                let format = Format::allowed_by(map);
                if world.encodes {
                    let (header, payloads) = message.encode(format);
                    check_message(world, machine.id, to, &header);
                    message =
                        PeerMessage::decode(&header, payloads).expect("a message decodes as it was encoded");
                }
                self.link(to).send(Message(message, format));
            }
            Effect::Client { to, message } => {
                if let Some(&stream) = self.streams.get(&to) {
                    world.send(Node::Osd(machine.id), Node::Client(to), Packet::Answer { stream, message });
                }
            }
            Effect::HangUp(client) => {
                if let Some(stream) = self.streams.remove(&client) {
                    world.send(Node::Osd(machine.id), Node::Client(client), Packet::Hangup(stream));
                    self.tell_all(world, machine, || Event::ClientLeft(client));
                }
            }
            Effect::Sync(ticket) => drop(self.wanted.insert(worker, ticket)),
            Effect::ReadAhead(read) => {
                machine.set_alarm(world, world.timing.hop, Alarm::ReadAhead { worker, read });
            }
            Effect::Alive(epoch) => self.report(world, OsdReport::Alive(epoch)),
            Effect::PgTemp { pg, acting, epoch } => {
                self.report(world, OsdReport::PgTemp(vec![PgTemp { pg, acting, epoch }]));
            }
            Effect::Slot(request) => {
                tracing::debug!("{request:?}");
                world.slots.request(machine.id, request);
                let news = self.reservers.request(request);
                self.spread(world, machine, news);
            }
        }
    }

    fn spread(&mut self, world: &mut World, machine: &Machine, news: Vec<SlotNews>) {
        world.slots.news(machine.id, &news, self.reservers.dump().local_reservations.max_allowed);
        for news in news {
            self.slot_news.push_back(news);
            machine.set_alarm(world, world.timing.handoff, Alarm::SlotNews);
        }
    }

    fn begin_sync(&mut self, world: &mut World, machine: &Machine) {
        if self.syncing.is_none() && !self.wanted.is_empty() {
            self.syncing = Some((machine.store.begin_sync(), std::mem::take(&mut self.wanted)));
            let time = world.timing.fsync.draw(&mut world.rng) + machine.disk_lag;
            machine.set_alarm(world, Delay::exactly(time), Alarm::Synced);
        }
    }

    fn tell(&mut self, world: &mut World, machine: &Machine, worker: usize, event: Event) {
        if self.has_failed {
            return;
        }
        match self.workers[worker].handle(machine.now(world), event) {
            Ok(()) => {}
            Err(error @ (StoreError::Read(_) | StoreError::Skipped(_))) => {
                let is_fatal = matches!(error, StoreError::Read(_));
                world.count(if is_fatal { "sim.died_of_read_error" } else { "sim.skipped_write" });
                self.has_failed = true;
            }
            Err(error) => panic!("{} stopped on an error: {error}", machine.id),
        }
        self.collect_soon(world, machine);
    }

    fn tell_all(&mut self, world: &mut World, machine: &Machine, event: impl Fn() -> Event) {
        (0..self.workers.len()).for_each(|worker| self.tell(world, machine, worker, event()));
    }

    fn collect_soon(&mut self, world: &mut World, machine: &Machine) {
        if !std::mem::replace(&mut self.will_collect, true) {
            machine.set_alarm(world, world.timing.handoff, Alarm::Collect);
        }
    }

    fn report(&self, world: &mut World, report: OsdReport) {
        world.send(Node::Osd(self.run.osd), Node::Monitor, Packet::Report { run: self.run, report });
    }

    fn link(&mut self, peer: Run) -> &mut Link<Message> {
        self.links.entry(peer).or_insert_with(|| Link::new(LinkLimits::default()))
    }

    fn index_of(&self, pg: PgId) -> usize {
        Share::worker_of(pg, self.workers.len())
    }
}
