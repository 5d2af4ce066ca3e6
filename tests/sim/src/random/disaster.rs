//! An operator stops OSDs one after another, loses more disks than the pool can then spare, and puts the
//! cluster back together in any order. An object of whose last version k shards are left must come back.
//! Any other must not be served as it was earlier, if a shard is left that can know better.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use spirula_commands::OsdDown;
use spirula_ops::{Errno, Op, Output, PgState, Reply, RequestId};
use spirula_osdmap::{Layout, OsdId, PgId, SnapMode};
use spirula_pg::Command;
use spirula_store::Store;

use crate::cluster::Osd;
use crate::{Sim, object};

/// Longer than any request takes that is not stuck, and than the news of its commit.
const QUIET: Duration = Duration::from_secs(3);

/// An object's last acknowledged version.
#[derive(Default)]
struct Acknowledged {
    /// The acting OSDs when it was written.
    holders: BTreeSet<OsdId>,
    /// Unknown while a later write has no answer.
    contents: Option<Contents>,
}

type Contents = Result<Vec<Output>, Errno>;

fn contents(reply: Reply) -> Contents {
    reply.error.map_or(Ok(reply.outputs), |error| Err(error.errno))
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Start(OsdId),
    MarkLost(OsdId),
    NewDisk(OsdId),
}

struct Disaster<'a> {
    sim: &'a mut Sim,
    rng: &'a mut Rng,
    unit: usize,
    objects: BTreeMap<String, Acknowledged>,
    forced: BTreeSet<PgId>,
}

/// The cluster is at rest and has no pool. This leaves one, in which every check must pass.
pub fn lose_disks(sim: &mut Sim, rng: &mut Rng, layout: Layout, unit: u32) {
    let spare = layout.size() - layout.k();
    sim.world.count("sim.disaster");
    // The answers to resent writes can go with the lost disks.
    sim.may_forget_replies = true;
    sim.pool = sim.create_pool("again", layout, rng.u32(1..=2));
    if rng.u8(..4) > 0 {
        sim.set_pool("min_size", layout.k());
    }
    sim.settle();
    while sim.client(Sim::CLIENT).epoch() < sim.map().epoch {
        sim.run_for(QUIET);
    }
    let mut osds = Vec::from_iter((0..layout.size()).map(|position| sim.holder(position)));
    rng.shuffle(&mut osds);
    let is_beyond_parity = spare == 0 || rng.u8(..6) == 0;
    let wiped = if is_beyond_parity { rng.usize(spare + 1..=osds.len()) } else { rng.usize(1..=spare) };
    let stopped = if is_beyond_parity { 0 } else { rng.usize(1..=spare.min(osds.len() - wiped)) };
    let (wiped, stopped) = (&osds[..wiped], &osds[wiped..][..stopped]);
    let returns_early = rng.u8(..4) == 0;

    let objects = (0..rng.usize(2..10)).map(|index| (format!("d{index}"), Acknowledged::default())).collect();
    let mut disaster = Disaster { sim, rng, unit: unit as usize, objects, forced: BTreeSet::new() };
    disaster.write_some(1.0);
    let snapshot = disaster.rng.bool().then(|| disaster.sim.take_snapshot(SnapMode::Pool));
    disaster.write_some(0.5);
    for osd in stopped {
        // A write whose commit no shard has stored cannot be told from one that was never acknowledged.
        disaster.sim.run_for(QUIET).store(*osd).sync().expect("memory cannot fail to sync");
        disaster.take_down(*osd);
        let share = disaster.rng.choice([0.0, 0.3, 0.6]).expect("there is a choice");
        (0..disaster.rng.u8(1..4)).for_each(|_| disaster.write_some(share));
    }
    if returns_early {
        disaster.sim.set_flag("norecover", true).set_flag("nobackfill", true);
        stopped.iter().for_each(|osd| _ = disaster.sim.restart(*osd));
    }
    disaster.sim.run_for(QUIET);
    let in_flight = disaster.write_while_frozen(wiped);
    wiped.iter().for_each(|osd| disaster.take_down(*osd));
    disaster.sim.set_flag("norecover", false).set_flag("nobackfill", false);
    disaster.bring_back(stopped, wiped);
    assert!(
        disaster.forced.is_empty() || is_beyond_parity || returns_early,
        "lost object: {:?} had to be forced, though k whole shards were left",
        disaster.forced
    );

    let lost = disaster.check_losses(wiped);
    in_flight.into_iter().for_each(|id| give_up_until_answered(sim, id));
    snapshot.into_iter().for_each(|snap| _ = sim.remove_snapshot(snap));
    for name in lost {
        let remove = sim.request(&name, [Op::Remove]).id;
        give_up_until_answered(sim, remove);
        sim.world.history.objects.remove(&(sim.pool, object(&name)));
    }
}

/// An object that can be read may still turn out to be unfound, once recovery comes to its clones.
fn give_up_until_answered(sim: &mut Sim, id: RequestId) {
    for _ in 0..10 {
        if sim.is_answered(id) {
            break;
        }
        sim.pool().pgs().for_each(|pg| _ = sim.instruct(pg, Command::DeleteUnfound));
        let limit = sim.world.now() + QUIET;
        while !sim.is_answered(id) && sim.step_by(limit) {}
    }
    sim.answer(id);
}

impl Disaster<'_> {
    fn pg_of(&self, name: &str) -> PgId {
        self.sim.pool().pg_of(&object(name))
    }

    fn any_write(&mut self) -> Op {
        let most =
            self.unit * self.rng.choice([1, 2 * self.sim.pool().layout.k()]).expect("there is a choice");
        let data = Bytes::from_iter((0..self.rng.usize(1..=most)).map(|_| self.rng.u8(1..)));
        match self.rng.u8(..10) {
            0 => Op::Remove,
            1..3 => Op::OmapSet { entries: vec![("key".into(), data.slice(..1))] },
            3..6 => Op::Write { offset: self.rng.u64(..most as u64), data },
            _ => Op::WriteFull { data },
        }
    }

    fn read(&mut self, name: &str) -> RequestId {
        let omap = Op::OmapGetValues { after: Bytes::new(), prefix: Bytes::new(), limit: 10 };
        self.sim.request(name, [Op::Read { offset: 0, length: 0 }, omap]).id
    }

    fn acting(&self, name: &str) -> BTreeSet<OsdId> {
        let mapping = self.sim.map().mapping(self.pg_of(name)).expect("the PG exists");
        mapping.acting.into_iter().flatten().collect()
    }

    fn write_some(&mut self, share: f64) {
        for name in Vec::from_iter(self.objects.keys().cloned()) {
            let mut holders = self.acting(&name);
            if self.rng.f64() >= share || holders.len() < self.sim.pool().min_size.into() {
                continue;
            }
            let (write, before) = (self.any_write(), &self.objects[&name].holders);
            let reply = self.sim.request(&name, [write]).answer();
            if reply.error.is_some() && !before.is_empty() {
                holders.retain(|osd| before.contains(osd));
            }
            let read = self.read(&name);
            let contents = Some(contents(self.sim.answer(read)));
            self.objects.insert(name, Acknowledged { holders, contents });
        }
    }

    /// Leaves writes on some shards that the others never get. Returns those that have no answer.
    fn write_while_frozen(&mut self, osds: &[OsdId]) -> Vec<RequestId> {
        osds.iter().for_each(|osd| self.sim.with_osd(*osd, |osd, _| osd.pause()));
        let mut sent = Vec::new();
        for name in Vec::from_iter(self.objects.keys().cloned()) {
            while self.rng.u8(..4) == 0 {
                let write = self.any_write();
                sent.push((name.clone(), self.sim.request(&name, [write]).id));
            }
        }
        self.sim.run_for(QUIET);
        for (name, id) in &sent {
            let (acting, is_answered) = (self.acting(name), self.sim.is_answered(*id));
            let last = self.objects.get_mut(name).expect("it was written");
            last.contents = None;
            last.holders.retain(|osd| !is_answered || acting.contains(osd));
        }
        sent.into_iter().map(|(_, id)| id).collect()
    }

    fn take_down(&mut self, osd: OsdId) {
        let share_kept = self.rng.f64();
        match self.rng.bool() {
            true => self.sim.with_osd(osd, Osd::stop),
            false => drop(self.sim.with_osd(osd, |osd, world| osd.crash(world, share_kept))),
        }
        self.sim.order(OsdDown { ids: [osd].into() }.to_json());
    }

    fn bring_back(&mut self, stopped: &[OsdId], wiped: &[OsdId]) {
        let mut steps = Vec::from_iter(stopped.iter().copied().map(Step::Start));
        steps.extend(wiped.iter().copied().map(Step::MarkLost));
        while !steps.is_empty() {
            let step = steps.swap_remove(self.rng.usize(..steps.len()));
            tracing::info!("{:.6?} operator: {step:?}", self.sim.world.now());
            match step {
                Step::Start(osd) => self.sim.with_osd(osd, Osd::start),
                Step::MarkLost(osd) => {
                    self.sim.mark_lost(osd).with_osd(osd, Osd::wipe);
                    steps.push(Step::NewDisk(osd));
                }
                Step::NewDisk(osd) => self.sim.with_osd(osd, Osd::start),
            }
            self.wait_and_perhaps_crash();
        }
        let pgs = Vec::from_iter(self.sim.pool().pgs());
        let needs_force =
            |sim: &Sim, pg: PgId| sim.query(pg).is_some_and(|it| it.explanation.contains("force-create-pg"));
        loop {
            self.sim.run_until("every OSD is back", |sim| sim.services().count() == sim.osd_ids().len());
            self.sim.run_for(QUIET).run_until("every PG serves, or names the command that it needs", |sim| {
                pgs.iter().all(|pg| sim.is(*pg, PgState::Active) || needs_force(sim, *pg))
            });
            let Some(pg) = pgs.iter().copied().find(|pg| needs_force(self.sim, *pg)) else { return };
            self.sim
                .instruct(pg, Command::ForceCreate)
                .expect("it has a primary")
                .expect("it asked for this");
            self.forced.insert(pg);
            self.wait_and_perhaps_crash();
        }
    }

    /// The crash is aimed at a salvage, where there is one.
    fn wait_and_perhaps_crash(&mut self) {
        let limit = self.sim.world.now() + QUIET.mul_f64(self.rng.f64());
        let salvages = |sim: &Sim| sim.world.traffic.get("take_history").copied();
        let before = salvages(self.sim);
        while salvages(self.sim) == before && self.sim.step_by(limit) {}
        let timing = self.sim.world.timing;
        self.sim.run_for((timing.hop.most + timing.fsync.most).mul_f64(self.rng.f64()));
        for osd in self.sim.osd_ids() {
            if self.sim.service(osd).is_some() && self.rng.u8(..6) == 0 {
                self.take_down(osd);
                self.sim.with_osd(osd, Osd::start);
            }
        }
    }

    /// Gives up the unfound objects, and returns all of which too few shards were left. The history keeps the
    /// others, so the usual checks hold them to their last versions.
    fn check_losses(&mut self, wiped: &[OsdId]) -> Vec<String> {
        let (mut lost, mut unfound) = (Vec::new(), Vec::new());
        for (name, last) in std::mem::take(&mut self.objects) {
            let left = last.holders.iter().filter(|osd| !wiped.contains(osd)).count();
            let (read, pg) = (self.read(&name), self.pg_of(&name));
            let is_unfound = |sim: &Sim| sim.query(pg).is_some_and(|it| it.unfound.contains(&name));
            self.sim
                .run_until("an object is read or unfound", |sim| sim.is_answered(read) || is_unfound(sim));
            if left >= self.sim.pool().layout.k() {
                assert!(
                    !is_unfound(self.sim),
                    "lost object: {name} is unfound, though {left} of its shards are left"
                );
                continue;
            }
            if !self.sim.is_answered(read) {
                unfound.push(read);
            } else if let Some(expected) = last.contents.filter(|_| left > 0) {
                let got = contents(self.sim.answer(read));
                let was_given_up = self.forced.contains(&pg) && got == Err(Errno::ENOENT);
                assert!(
                    got == expected || was_given_up,
                    "lost object: {name} is {got:?}, and not {expected:?}"
                );
            }
            lost.push(name);
        }
        unfound.into_iter().for_each(|read| give_up_until_answered(self.sim, read));
        lost
    }
}
