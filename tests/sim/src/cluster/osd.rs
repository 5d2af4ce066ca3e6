//! An OSD's machine and process: booting, crashing, pausing, and the disk that outlives them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use spirula_ops::mon::{Boot, OsdReport};
use spirula_osdmap::{Epoch, OsdId, OsdMap, Release, Weight};
use spirula_pg::link::{Run, RunStatus};
use spirula_pg::{Options, ReadAhead, Setup, Share, Worker, followed};
use spirula_store::{MemoryStore, Store};
use uuid::Uuid;

use super::agenda::Delay;
use super::network::{Node, Packet};
use super::service::Service;
use super::world::{Happening, World};
use crate::check::FormatFile;

/// How long a refused connection, a refused boot or a fatal error holds up the next try.
const RETRY: Duration = Duration::from_millis(200);

#[derive(Debug)]
pub enum Alarm {
    Start,
    Boot,
    Tick,
    Collect,
    Synced,
    ReadAhead { worker: usize, read: Box<ReadAhead> },
    SlotNews,
    Reconfigure,
}

#[derive(Debug)]
pub enum Input {
    Packet(Node, Packet),
    Alarm { life: u64, alarm: Alarm },
}

/// What an operator, or the disk's fullness, has set.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The release of its programs. It changes only while the OSD is off.
    pub release: Release,
    pub workers: usize,
    pub options: Options,
    pub max_backfills: usize,
    pub backfill_full: bool,
    pub free_space: spirula_pg::FreeSpace,
    /// Whether it gives back the requests that are stuck.
    pub is_crowded: bool,
}

/// What the running service is given, and what survives it.
pub struct Machine {
    pub id: OsdId,
    pub store: Arc<MemoryStore>,
    format_file: FormatFile,
    pub settings: Settings,
    /// Added to each fsync.
    pub disk_lag: Duration,
    /// When the process started, and what its monotonic clock read then.
    started: Duration,
    clock_at_start: Duration,
    wall_skew: Duration,
    /// Grows at each boot and each crash.
    life: u64,
}

enum Stage {
    Off,
    /// It has asked to boot, and may have been told the epoch that will show it up.
    Booting {
        up_from: Option<Epoch>,
    },
    Serving(Box<Service>),
}

pub struct Osd {
    pub machine: Machine,
    uuid: Uuid,
    stage: Stage,
    /// The maps that the process knows the monitor to have.
    oldest: Epoch,
    epoch: Epoch,
    is_paused: bool,
    /// What came while it was paused or booting.
    backlog: VecDeque<Input>,
}

impl Osd {
    /// One with an empty disk, not yet started.
    pub fn new(world: &mut World, id: OsdId, settings: Settings) -> Self {
        let machine = Machine {
            id,
            store: Arc::default(),
            format_file: FormatFile::default(),
            settings,
            disk_lag: Duration::ZERO,
            started: Duration::ZERO,
            clock_at_start: Duration::ZERO,
            wall_skew: Duration::from_millis(world.rng.u64(..5000)),
            life: 0,
        };
        let (uuid, backlog) = (Uuid::from_u128(world.rng.u128(1..)), VecDeque::new());
        Self {
            machine,
            uuid,
            stage: Stage::Off,
            oldest: Epoch(0),
            epoch: Epoch(0),
            is_paused: false,
            backlog,
        }
    }

    pub fn is_off(&self) -> bool {
        matches!(self.stage, Stage::Off)
    }

    pub fn is_paused(&self) -> bool {
        self.is_paused
    }

    pub fn service(&self) -> Option<&Service> {
        if let Stage::Serving(service) = &self.stage { Some(service) } else { None }
    }

    pub fn service_mut(&mut self) -> Option<(&mut Service, &Machine)> {
        if let Stage::Serving(service) = &mut self.stage { Some((service, &self.machine)) } else { None }
    }

    pub fn start(&mut self, world: &mut World) {
        if self.is_off() {
            // The clock reads zero just now, or it began at any earlier time.
            let age = if world.rng.bool() { 0 } else { world.rng.u64(..1_000_000_000) };
            self.machine.started = world.now();
            self.machine.clock_at_start = Duration::from_millis(age);
            self.boot(world);
        }
    }

    /// Keeps this share of the batches that were not synced. Returns the run that it ended.
    pub fn crash(&mut self, world: &mut World, share_kept: f64) -> Option<Run> {
        let node = Node::Osd(self.machine.id);
        world.cut(|from, _| from == node);
        let run = self.end_service(world);
        let store = &self.machine.store;
        store.crash((share_kept * (store.unsynced_batches() + 1) as f64) as usize);
        self.is_paused = false;
        self.backlog.retain(|input| matches!(input, Input::Packet(_, Packet::Request { .. })));
        self.catch_up(world);
        run
    }

    /// As on SIGTERM.
    pub fn stop(&mut self, world: &mut World) {
        self.machine.store.sync().expect("memory cannot fail to sync");
        if let Some(run) = self.crash(world, 1.0) {
            let report = Packet::Report { run, report: OsdReport::Stopping };
            world.send(Node::Osd(run.osd), Node::Monitor, report);
        }
    }

    /// Gives a stopped OSD a new disk.
    pub fn wipe(&mut self, world: &mut World) {
        assert!(self.is_off(), "only a stopped OSD's disk can be changed");
        self.machine.store = Arc::default();
        self.machine.format_file = FormatFile::default();
        self.uuid = Uuid::from_u128(world.rng.u128(1..));
    }

    /// A backup of its disk, as a snapshot of the file system would be.
    pub fn copy_store(&self) -> MemoryStore {
        self.machine.store.snapshot()
    }

    pub fn put_back(&mut self, backup: MemoryStore) {
        assert!(self.is_off(), "only a stopped OSD's disk can be changed");
        self.machine.store = Arc::new(backup);
    }

    /// Installs the programs of a release. An OSD that was running is stopped first, and then started again.
    pub fn install(&mut self, world: &mut World, release: Release) {
        let was_running = !self.is_off();
        if was_running {
            self.stop(world);
        }
        self.machine.settings.release = release;
        if was_running {
            self.start(world);
        }
    }

    pub fn pause(&mut self) {
        self.is_paused = !self.is_off();
    }

    pub fn resume(&mut self, world: &mut World) {
        self.is_paused = false;
        self.catch_up(world);
    }

    pub fn reconfigure(&mut self, world: &mut World, change: impl FnOnce(&mut Settings)) {
        change(&mut self.machine.settings);
        self.machine.set_alarm(world, Delay::exactly(Duration::ZERO), Alarm::Reconfigure);
    }

    pub fn handle(&mut self, world: &mut World, input: Input) {
        match (input, &mut self.stage) {
            (Input::Alarm { life, .. }, _) if life != self.machine.life => {}
            (input, _) if self.is_paused => self.backlog.push_back(input),
            (Input::Packet(client, Packet::Request { stream, opens: true, .. }), Stage::Off) => {
                world.send_slowly(Node::Osd(self.machine.id), client, Packet::Hangup(stream), RETRY);
            }
            (Input::Alarm { alarm: Alarm::Start, .. }, _) => self.start(world),
            (_, Stage::Off) => {}
            (Input::Packet(_, Packet::Maps { oldest, epoch }), _) => {
                (self.oldest, self.epoch) = (self.oldest.max(oldest), self.epoch.max(epoch));
                self.follow_maps(world);
            }
            (Input::Packet(_, Packet::Booted { attempt, .. }), _) if attempt != self.machine.life => {}
            (Input::Packet(_, Packet::Booted { up_from: None, .. }), _) => {
                self.machine.set_alarm(world, Delay::exactly(RETRY), Alarm::Boot);
            }
            (Input::Packet(_, Packet::Booted { up_from, .. }), _) => {
                self.stage = Stage::Booting { up_from };
                self.follow_maps(world);
            }
            (Input::Alarm { alarm: Alarm::Boot, .. }, _) => self.ask_to_boot(world),
            (input, Stage::Booting { .. }) => self.backlog.push_back(input),
            (Input::Packet(from, packet), Stage::Serving(service)) => {
                service.receive(world, &self.machine, from, packet);
            }
            (Input::Alarm { alarm, .. }, Stage::Serving(service)) => {
                service.wake(world, &self.machine, alarm)
            }
        }
        if self.service().is_some_and(|service| service.has_failed) {
            self.crash(world, 1.0);
            self.machine.set_alarm(world, Delay::exactly(RETRY), Alarm::Start);
        }
    }

    fn boot(&mut self, world: &mut World) {
        self.machine.life += 1;
        self.stage = Stage::Booting { up_from: None };
        self.ask_to_boot(world);
    }

    /// It stops serving, and asks to boot again.
    pub fn boot_again(&mut self, world: &mut World) {
        self.end_service(world);
        self.machine.store.sync().expect("memory cannot fail to sync");
        self.boot(world);
    }

    pub fn boot_request(&self, world: &World) -> Boot {
        let (osd, store) = (self.machine.id, &*self.machine.store);
        let followed = followed::last_map(store).expect("the log column is never spoiled");
        let release = self.machine.settings.release;
        let boot = Boot {
            osd,
            fsid: world.latest().fsid,
            uuid: self.uuid,
            seen: followed.map_or(Epoch(0), |followed| followed.epoch),
            followed,
            pools: followed::pools(store).expect("the log column is never spoiled"),
            address: format!("host{}:6800", osd.0),
            release,
            host: format!("host{}", osd.0),
            crush_weight: Weight::ONE,
            ..Boot::default()
        };
        // Release 1 says nothing of the history that its store has followed.
        if release < Release::V2 { Boot { followed: None, pools: Vec::new(), ..boot } } else { boot }
    }

    fn ask_to_boot(&self, world: &mut World) {
        let boot = Box::new(self.boot_request(world));
        world.send(
            Node::Osd(self.machine.id),
            Node::Monitor,
            Packet::Boot { attempt: self.machine.life, boot },
        );
    }

    fn follow_maps(&mut self, world: &mut World) {
        match &mut self.stage {
            Stage::Booting { up_from: Some(up_from) } if *up_from <= self.epoch => {
                let run = Run { osd: self.machine.id, up_from: *up_from };
                if run.status(world.map(self.epoch)) == RunStatus::Over {
                    return self.boot(world);
                }
                let service = Service::start(world, &self.machine, run, self.oldest..=self.epoch);
                self.stage = Stage::Serving(Box::new(service));
                self.catch_up(world);
            }
            Stage::Serving(service) => {
                let status = service.follow_maps(world, &self.machine, self.oldest..=self.epoch);
                if status == RunStatus::Over {
                    world.count("sim.booted_again");
                    self.boot_again(world);
                }
            }
            _ => {}
        }
    }

    fn end_service(&mut self, world: &mut World) -> Option<Run> {
        self.machine.life += 1;
        let Stage::Serving(service) = std::mem::replace(&mut self.stage, Stage::Off) else { return None };
        Some(service.end(world))
    }

    fn catch_up(&mut self, world: &mut World) {
        for input in std::mem::take(&mut self.backlog) {
            self.handle(world, input);
        }
    }
}

impl Machine {
    pub fn now(&self, world: &World) -> spirula_pg::Now {
        let monotonic = self.clock_at_start + (world.now() - self.started);
        spirula_pg::Now { monotonic, wall: world.wall().plus(self.wall_skew) }
    }

    /// Call it before a worker is given the map.
    pub fn note_map(&self, map: &OsdMap) {
        self.format_file.follow(map);
        followed::note(&*self.store, map).expect("memory cannot fail");
    }

    pub fn start_worker(&self, world: &World, index: usize, maps: Vec<Arc<OsdMap>>) -> Worker {
        let setup = Setup {
            osd: self.id,
            share: Share { index, workers: self.settings.workers },
            store: self.format_file.guard(self.id, self.store.clone()),
            classes: crate::classes::registry(),
            options: self.settings.options.clone(),
        };
        Worker::start(setup, maps, self.now(world))
            .unwrap_or_else(|error| panic!("{} cannot start: {error}", self.id))
    }

    pub fn set_alarm(&self, world: &mut World, delay: Delay, alarm: Alarm) {
        world.after(delay, Happening::Alarm { osd: self.id, life: self.life, alarm });
    }
}
