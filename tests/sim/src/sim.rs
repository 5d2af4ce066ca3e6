//! The event loop, and the faults that need more than one node's part.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use spirula_objecter::{Limits, Submission};
use spirula_ops::mon::Reply as Answer;
use spirula_ops::{Error, PgQuery, PgStats, Reply, RequestId};
use spirula_osdmap::{ClientId, OsdId, OsdMap, PgId, Pool, PoolId, Release};
use spirula_pg::link::Run;
use spirula_pg::{Command, Format};
use spirula_store::{Column, MemoryStore, Store};

use crate::Shape;
use crate::check::unrest;
use crate::cluster::{
    Client, Counters, Happening, Input, Monitor, MonitorBackup, Node, Osd, Service, Settings, World,
};

/// How long anything that must happen may take, in virtual time.
const PATIENCE: Duration = Duration::from_secs(300);
const POLL: Duration = Duration::from_millis(50);

pub struct Sim {
    pub world: World,
    /// Whether the limits on remembered replies are so small that "outcome unknown" is a fair answer.
    pub may_forget_replies: bool,
    /// The pool that requests go to unless they name another.
    pub pool: PoolId,
    settings: Settings,
    monitor: Monitor,
    osds: Vec<Osd>,
    clients: BTreeMap<ClientId, Client>,
}

impl Sim {
    /// The client that exists from the start.
    pub const CLIENT: ClientId = ClientId(1);

    /// Returns once the OSDs are up and the pool exists, which is before it has peered.
    pub fn boot(shape: Shape) -> Self {
        let mut world = World::new(shape.seed, shape.timing, shape.encodes);
        let monitor = Monitor::new(&mut world, shape.settings.options.lease, shape.release);
        let (settings, osds, clients) = (shape.settings, Vec::new(), BTreeMap::new());
        let mut sim =
            Self { world, may_forget_replies: false, pool: PoolId(0), settings, monitor, osds, clients };
        for _ in 0..shape.osds {
            sim.add_osd();
        }
        sim.run_until("every OSD boots", |sim| sim.services().count() == shape.osds as usize);
        sim.pool = sim.create_pool("data", shape.layout, shape.pgs);
        sim.connect(Limits::default());
        sim
    }

    /// Lets the next thing happen. Returns false if there is none by `limit`.
    pub fn step_by(&mut self, limit: Duration) -> bool {
        let world = &mut self.world;
        let Some(happening) = world.agenda.next_by(limit) else { return false };
        let at = world.now();
        match happening {
            Happening::Proposal => self.monitor.commit(world),
            Happening::MonitorTick => self.monitor.tick(world),
            Happening::Alarm { osd, life, alarm } => {
                let _span = tracing::error_span!("", "{at:.6?} {osd}").entered();
                self.osds[osd.0 as usize].handle(world, Input::Alarm { life, alarm });
            }
            Happening::Arrival { from, to } => {
                let Some(packet) = world.take(from, to) else { return true };
                let _span = tracing::error_span!("", "{at:.6?} {to}").entered();
                tracing::debug!("from {from}: {packet}");
                match to {
                    Node::Monitor => self.monitor.receive(world, packet),
                    Node::Osd(osd) => self.osds[osd.0 as usize].handle(world, Input::Packet(from, packet)),
                    Node::Client(id) => {
                        self.clients.get_mut(&id).expect("clients stay").receive(world, from, packet);
                    }
                }
            }
        }
        true
    }

    pub fn run_for(&mut self, time: Duration) -> &mut Self {
        let limit = self.world.now() + time;
        while self.step_by(limit) {}
        self
    }

    /// Stops at the very step that makes the condition true.
    #[track_caller]
    pub fn run_until(&mut self, what: &str, condition: impl Fn(&Self) -> bool) -> &mut Self {
        let limit = self.world.now() + PATIENCE;
        while !condition(self) {
            assert!(self.step_by(limit), "progress: gave up waiting until {what}; {:?}", unrest(self));
        }
        self
    }

    /// Runs until the cluster is at rest, as [`unrest`] defines it.
    #[track_caller]
    pub fn settle(&mut self) -> &mut Self {
        let limit = self.world.now() + PATIENCE;
        while let Some(reason) = unrest(self) {
            assert!(self.world.now() < limit, "progress: the cluster does not come to rest: {reason}");
            self.run_for(POLL);
        }
        self
    }

    pub fn connect(&mut self, limits: Limits) -> ClientId {
        let id = ClientId(self.clients.len() as u64 + 1);
        self.clients.insert(id, Client::new(&self.world, id, limits));
        self.monitor.subscribe(Node::Client(id));
        id
    }

    pub fn client(&mut self, id: ClientId) -> &mut Client {
        self.clients.get_mut(&id).expect("the client has connected")
    }

    pub fn clients(&self) -> impl Iterator<Item = (ClientId, &Client)> {
        self.clients.iter().map(|(id, client)| (*id, client))
    }

    pub fn submit(&mut self, client: ClientId, submission: Submission) -> RequestId {
        let sender = self.clients.get_mut(&client).expect("the client has connected");
        RequestId { client, tid: sender.submit(&mut self.world, submission) }
    }

    pub fn is_answered(&self, id: RequestId) -> bool {
        self.clients[&id.client].replies.contains_key(&id.tid)
    }

    /// Runs until a request has its answer.
    #[track_caller]
    pub fn answer(&mut self, id: RequestId) -> Reply {
        self.run_until("a request is answered", |sim| sim.is_answered(id));
        self.client(id.client).replies.remove(&id.tid).expect("it is answered")
    }

    /// Gives the monitor a command, and commits it at once.
    pub fn try_order(&mut self, command: serde_json::Value) -> Result<Answer, Error> {
        tracing::info!("{:.6?} order: {command}", self.world.now());
        self.monitor.command(&mut self.world, &command)
    }

    /// The run's peers report it, as refusing connections if it is `stopped` and else as silent.
    pub fn mark_down(&mut self, run: Run, stopped: bool) -> &mut Self {
        assert!(!stopped || self.run_of(run.osd) != Some(run), "a run that serves has not stopped");
        self.monitor.mark_down(&mut self.world, run, stopped);
        self
    }

    pub fn restart_monitor(&mut self) -> &mut Self {
        self.monitor.restart();
        self
    }

    pub fn back_up_monitor(&self) -> MonitorBackup {
        self.monitor.back_up()
    }

    pub fn fence(&mut self, client: ClientId) -> &mut Self {
        self.monitor.fence(&mut self.world, client);
        self
    }

    /// Gives a command to a PG's primary.
    pub fn instruct(&mut self, pg: PgId, command: Command) -> Option<Result<String, Error>> {
        let osd = &mut self.osds[self.world.latest().mapping(pg)?.primary?.osd.0 as usize];
        let is_paused = osd.is_paused();
        let (service, machine) = osd.service_mut().filter(|_| !is_paused)?;
        Some(service.command(&mut self.world, machine, pg, command))
    }

    pub fn clear_repairs(&mut self) {
        for (service, _) in self.osds.iter_mut().filter_map(Osd::service_mut) {
            service.workers.iter_mut().for_each(|worker| worker.clear_repairs().expect("memory cannot fail"));
        }
    }

    pub fn add_osd(&mut self) -> OsdId {
        let id = OsdId(self.osds.len() as u32);
        self.osds.push(Osd::new(&mut self.world, id, self.settings.clone()));
        self.monitor.subscribe(Node::Osd(id));
        self.with_osd(id, Osd::start);
        id
    }

    pub fn release_of(&self, osd: OsdId) -> Release {
        self.osds[osd.0 as usize].machine.settings.release
    }

    /// Gives an OSD the programs of a release, and restarts it if it runs. OSDs that are added later get them too.
    pub fn install(&mut self, osd: OsdId, release: Release) -> &mut Self {
        tracing::info!("{:.6?} {osd} gets release {release}", self.world.now());
        self.settings.release = release;
        self.with_osd(osd, |osd, world| osd.install(world, release));
        self
    }

    /// The versions in which an OSD stores the records of objects, as far as those can be read.
    pub fn stored_formats(&self, osd: OsdId) -> BTreeSet<Format> {
        let store = self.store(osd);
        let format_of = |key: &Vec<u8>| Format::of(&store.get(Column::Objects, key).ok()??).ok();
        store.keys(Column::Objects).iter().filter_map(format_of).collect()
    }

    pub fn osd_ids(&self) -> Vec<OsdId> {
        (0..self.osds.len() as u32).map(OsdId).collect()
    }

    pub fn with_osd<T>(&mut self, id: OsdId, act: impl FnOnce(&mut Osd, &mut World) -> T) -> T {
        let _span = tracing::error_span!("", "{:.6?} {id}", self.world.now()).entered();
        act(&mut self.osds[id.0 as usize], &mut self.world)
    }

    /// Changes the settings of every OSD, and of those yet to be added.
    pub fn reconfigure(&mut self, change: impl Fn(&mut Settings)) {
        change(&mut self.settings);
        self.osds.iter_mut().for_each(|osd| osd.reconfigure(&mut self.world, &change));
    }

    /// Loses some of what is under way between a node and an OSD. Both ends then connect again.
    pub fn break_connection(&mut self, node: Node, osd: OsdId) {
        let world = &mut self.world;
        world.cut(|from, to| [(node, Node::Osd(osd)), (Node::Osd(osd), node)].contains(&(from, to)));
        match node {
            Node::Client(id) => self.clients.get_mut(&id).expect("clients stay").lose_stream(world, osd),
            Node::Osd(peer) => {
                for (near, far) in [(osd, peer), (peer, osd)] {
                    if let Some((service, machine)) = self.osds[near.0 as usize].service_mut() {
                        service.reconnect(world, machine, far);
                    }
                }
            }
            Node::Monitor => unreachable!("a subscription resumes where it broke, which is only a delay"),
        }
    }

    pub fn map(&self) -> &Arc<OsdMap> {
        self.world.latest()
    }

    pub fn pool(&self) -> &Pool {
        self.map().pool(self.pool).expect("the pool has not been deleted")
    }

    pub fn store(&self, osd: OsdId) -> &Arc<MemoryStore> {
        &self.osds[osd.0 as usize].machine.store
    }

    pub fn is_off(&self, osd: OsdId) -> bool {
        self.osds[osd.0 as usize].is_off()
    }

    pub fn service(&self, osd: OsdId) -> Option<&Service> {
        self.osds[osd.0 as usize].service()
    }

    pub fn services(&self) -> impl Iterator<Item = &Service> {
        self.osds.iter().filter_map(Osd::service)
    }

    pub fn run_of(&self, osd: OsdId) -> Option<Run> {
        Some(self.service(osd)?.run)
    }

    /// `None` unless the PG has a primary that has the latest map.
    pub fn query(&self, pg: PgId) -> Option<PgQuery> {
        let service = self.service(self.map().mapping(pg)?.primary?.osd)?;
        (service.epoch() == self.map().epoch).then(|| service.worker_of(pg).query(pg))?
    }

    pub fn stats(&self, pg: PgId) -> Option<PgStats> {
        Some(self.query(pg)?.stats)
    }

    /// How often each fault and each rare path has run, in any OSD or client.
    pub fn counters(&self) -> Counters {
        let mut counters = self.world.counters.clone();
        let of_workers = self.services().flat_map(|service| &service.workers).flat_map(|it| it.counters());
        for (name, count) in of_workers.chain(self.clients.values().flat_map(Client::counters)) {
            *counters.entry(name).or_default() += count;
        }
        counters
    }
}
