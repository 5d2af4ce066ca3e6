//! Clients that pipeline random requests over a few objects, take snapshots, and get fenced.

use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use spirula_objecter::{Limits, Submission};
use spirula_ops::{ObjectRequest, Op, SnapContext, Step};
use spirula_osdmap::{ClientId, ObjectId, SnapId, SnapMode, Timestamp};

use super::mix::Mix;
use super::ops::OpSource;
use crate::Sim;
use crate::check::LASTING_WATCH;
use crate::cluster::plain_request;

const NAMESPACES: [&str; 2] = ["", "other"];
/// Each snapshot that races with a write can double the states that the checker must consider.
const MAX_SNAPSHOTS: u64 = 10;

#[derive(Clone, Copy, Debug)]
enum Action {
    Write,
    Read,
    /// One that may go to the shards.
    PlainRead,
    List,
    ListSnaps,
    Snapshot,
    RemoveSnapshot,
    Watch,
    Notify,
    Fence,
}

#[derive(Clone, Copy, Debug)]
enum Ingredient {
    Data,
    Omap,
    Xattr,
    Lifecycle,
    Call,
    Rollback,
    Guard,
    Read,
}

pub struct Workload {
    ops: OpSource,
    actions: Mix<Action>,
    ingredients: Mix<Ingredient>,
    objects: Vec<ObjectId>,
    /// The object of the last turn.
    focus: ObjectId,
    /// The first only reads. A deposed primary holds writes for ever, so no writer would keep reading from it.
    clients: Vec<ClientId>,
    /// How many requests a client may have unanswered.
    depth: usize,
    /// They keep trying to write.
    fenced: Vec<ClientId>,
    snap_mode: SnapMode,
    /// The snap context after each change of the pool's snapshots.
    contexts: Vec<SnapContext>,
    watches: Vec<(ClientId, ObjectId, u64)>,
    serial: u64,
}

impl Workload {
    pub fn new(mut rng: Rng, sim: &mut Sim, unit: u64) -> Self {
        let actions = [
            (Action::Write, 200),
            (Action::Read, 30),
            (Action::PlainRead, 30),
            (Action::List, 4),
            (Action::ListSnaps, 3),
            (Action::Snapshot, 6),
            (Action::RemoveSnapshot, 3),
            (Action::Watch, 6),
            (Action::Notify, 4),
            (Action::Fence, 1),
        ];
        let ingredients = [
            (Ingredient::Data, 20),
            (Ingredient::Omap, 7),
            (Ingredient::Xattr, 2),
            (Ingredient::Lifecycle, 2),
            (Ingredient::Call, 2),
            (Ingredient::Rollback, 1),
            (Ingredient::Guard, 1),
            (Ingredient::Read, 2),
        ];
        let object = |index: usize| {
            let namespace = NAMESPACES[usize::from(index % 5 == 4)];
            ObjectId::new(namespace.as_bytes(), format!("o{index}").as_bytes()).expect("the name is valid")
        };
        let usual = Limits { min_shard_read: [0, 0, unit][rng.usize(..3)], ..Limits::default() };
        let limits = if rng.u8(..8) == 0 { Limits { requests: 2, ..usual } } else { usual };
        let clients: Vec<ClientId> = (0..rng.u8(2..=5)).map(|_| sim.connect(limits)).collect();
        Self {
            ops: OpSource::new(rng.fork(), sim.pool().layout.k() as u64, unit),
            actions: Mix::skewed(&mut rng, &actions),
            ingredients: Mix::skewed(&mut rng, &ingredients),
            objects: (0..[1, 2, 4, 6, 10, 24][rng.usize(..6)]).map(object).collect(),
            focus: object(0),
            clients,
            fenced: Vec::new(),
            depth: rng.usize(2..=6),
            snap_mode: if rng.bool() { SnapMode::Pool } else { SnapMode::SelfManaged },
            contexts: vec![SnapContext::default()],
            watches: Vec::new(),
            serial: 0,
        }
    }

    pub fn clients(&self) -> &[ClientId] {
        &self.clients
    }

    /// Has a client do one thing, or a few to one object. Returns false if every writer is waiting.
    pub fn take_turn(&mut self, sim: &mut Sim) -> bool {
        if self.ops.rng.bool() {
            self.focus = self.ops.pick(&self.objects);
        }
        let mut room = |client: ClientId| {
            sim.client(client).replies.clear();
            Some((client, self.depth.checked_sub(sim.client(client).unanswered().len() + 1)? + 1))
        };
        let writers: Vec<_> = self.clients[1..].iter().copied().filter_map(&mut room).collect();
        let onlookers: Vec<_> = self.fenced.iter().copied().filter_map(&mut room).collect();
        let reader = room(self.clients[0]).filter(|_| self.ops.rng.bool());
        let fenced = self.ops.rng.choice(onlookers).filter(|_| self.ops.rng.u8(..8) == 0);
        let writer = self.ops.rng.choice(writers);

        let object = self.focus.clone();
        if let Some((client, room)) = writer {
            for _ in 0..if self.ops.rng.u8(..4) == 0 { room } else { 1 } {
                self.run_errand(sim, client, &object);
            }
        }
        for (client, _) in reader.into_iter().chain(fenced) {
            self.run_errand(sim, client, &object);
        }
        writer.is_some()
    }

    fn run_errand(&mut self, sim: &mut Sim, client: ClientId, object: &ObjectId) {
        self.serial += 1;
        let mut request = plain_request(object, []);
        request.mtime = Timestamp(self.serial);
        request.snap_context = self.snap_context();
        let only_reads = client == self.clients[0];
        let action = match only_reads {
            true => self.ops.pick(&[Action::Read, Action::PlainRead]),
            false => self.actions.draw(&mut self.ops.rng),
        };
        match action {
            Action::Write => self.fill_write(sim, &mut request),
            Action::Read => self.fill_read(&mut request),
            Action::PlainRead => {
                request.at_snap = self.snap().filter(|_| self.ops.rng.u8(..4) == 0);
                request.balance_reads = self.ops.rng.u8(..3) > 0;
                request.steps.push(self.ops.plain_read().into());
            }
            Action::ListSnaps => request.steps.push(Op::ListSnaps.into()),
            Action::List => return self.list(sim, client),
            Action::Snapshot => return self.snapshot(sim),
            Action::RemoveSnapshot => return self.remove_snapshot(sim),
            Action::Fence => return self.fence(sim, client),
            Action::Watch => self.fill_watch(client, &mut request),
            Action::Notify => {
                let timeout = Duration::from_millis(self.ops.pick(&[50, 500, 2000]));
                request.steps.push(Op::Notify { id: self.serial, payload: "news".into(), timeout }.into());
            }
        }
        sim.send(client, request);
    }

    fn fill_write(&mut self, sim: &Sim, request: &mut ObjectRequest) {
        if self.ops.rng.u8(..20) == 0 {
            let version = sim.world.history.last_version(sim.pool().id, &request.object);
            request.steps.push(Op::AssertVersion { version }.into());
        }
        for _ in 0..self.ops.pick(&[1, 1, 1, 2, 2, 3, 5]) {
            let op = match self.ingredients.draw(&mut self.ops.rng) {
                Ingredient::Data => self.ops.data_write(),
                Ingredient::Omap => self.ops.omap_write(),
                Ingredient::Xattr => self.ops.xattr_write(),
                Ingredient::Lifecycle => self.ops.lifecycle(),
                Ingredient::Call => self.ops.call(),
                Ingredient::Rollback => self.snap().map_or(Op::Stat, |snap| Op::Rollback { snap }),
                Ingredient::Guard => self.ops.guard(),
                Ingredient::Read => self.ops.read(true),
            };
            request.steps.push(Step { op, may_fail: self.ops.rng.u8(..6) == 0 });
        }
    }

    fn fill_read(&mut self, request: &mut ObjectRequest) {
        request.at_snap = self.snap().filter(|_| self.ops.rng.u8(..3) == 0);
        for _ in 0..self.ops.rng.u8(1..4) {
            let op = if self.ops.rng.u8(..12) == 0 { self.ops.guard() } else { self.ops.read(false) };
            request.steps.push(Step { op, may_fail: self.ops.rng.u8(..6) == 0 });
        }
    }

    fn fill_watch(&mut self, client: ClientId, request: &mut ObjectRequest) {
        let own = self.watches.iter().position(|(watcher, ..)| *watcher == client);
        let op = match (self.ops.rng.u8(..6), own) {
            (0, _) => Op::ListWatchers,
            (1, Some(index)) => {
                request.object = self.watches[index].1.clone();
                Op::WatchPing { cookie: self.watches[index].2 }
            }
            (2..4, Some(index)) => {
                let (_, object, cookie) = self.watches.remove(index);
                request.object = object;
                Op::Unwatch { cookie }
            }
            _ if self.watches.len() >= 4 => Op::ListWatchers,
            _ => {
                self.watches.push((client, request.object.clone(), self.serial));
                let timeout = self.ops.pick(&[LASTING_WATCH, LASTING_WATCH, Duration::from_secs(1)]);
                Op::Watch { cookie: self.serial, timeout }
            }
        };
        request.steps.push(op.into());
    }

    fn list(&mut self, sim: &mut Sim, client: ClientId) {
        let start = self.ops.pick(&self.objects);
        let pg = sim.pool().pg_of(&start);
        let namespace = self.ops.rng.bool().then(|| Bytes::from(self.ops.pick(&NAMESPACES)));
        let after = Some(start).filter(|_| self.ops.rng.bool());
        sim.submit(client, Submission::List { pg, namespace, after, limit: self.ops.pick(&[1, 2, 100]) });
    }

    fn snapshot(&mut self, sim: &mut Sim) {
        if sim.pool().snaps.seq.0 < MAX_SNAPSHOTS {
            sim.take_snapshot(self.snap_mode);
            self.contexts.push(sim.snap_context());
        }
    }

    fn remove_snapshot(&mut self, sim: &mut Sim) {
        if let Some(snap) = self.ops.rng.choice(sim.snap_context().snaps) {
            sim.remove_snapshot(snap);
            self.contexts.push(sim.snap_context());
        }
    }

    fn fence(&mut self, sim: &mut Sim, client: ClientId) {
        let Some(place) = self.clients.iter().position(|other| *other == client) else { return };
        sim.fence(client);
        self.clients[place] = sim.connect(Limits { min_shard_read: 0, ..Limits::default() });
        self.watches.retain(|(watcher, ..)| *watcher != client);
        self.fenced.push(client);
    }

    /// Mostly the newest, but a client can be behind.
    fn snap_context(&mut self) -> SnapContext {
        let behind = if self.ops.rng.u8(..10) == 0 { self.ops.rng.usize(..self.contexts.len()) } else { 0 };
        self.contexts[self.contexts.len() - 1 - behind].clone()
    }

    /// Mostly a live one.
    fn snap(&mut self) -> Option<SnapId> {
        let context = self.snap_context();
        self.ops.rng.choice(context.snaps)
    }
}
