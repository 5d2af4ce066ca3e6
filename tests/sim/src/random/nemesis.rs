//! Causes faults, and later ends them. It never destroys more than the pool's redundancy can make up for.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;
use spirula_commands::{OsdCrushReweight, OsdDown, OsdReweight};
use spirula_ops::PgState;
use spirula_osdmap::{ClientId, Layout, OsdId, PgId, Release, Weight};
use spirula_pg::link::Run;
use spirula_pg::{Command, Scrub};
use spirula_store::{Column, MemoryStore};

use super::mix::Mix;
use super::plan::shrink;
use crate::Sim;
use crate::cluster::{Agenda, Node, Osd};

const MAX_ADDED_OSDS: usize = 3;

macro_rules! faults {
    ($($fault:ident $name:literal $weight:literal,)*) => {
        #[derive(Clone, Copy, Debug)]
        enum Fault { $($fault,)* }

        const USUAL: &[(Fault, u32)] = &[$((Fault::$fault, $weight),)*];
        /// The counter of each kind of fault.
        pub const FAULTS: &[&str] = &[$(concat!("fault.", $name),)*];
    };
}

faults! {
    Crash "crash" 16,
    PowerCut "power_cut" 3,
    Stop "stop" 3,
    Pause "pause" 4,
    Partition "partition" 6,
    Depose "depose" 5,
    BreakConnections "broken_connections" 8,
    SlowDisk "slow_disk" 4,
    Wipe "wipe" 4,
    Backup "backup" 6,
    ReadErrors "read_errors" 3,
    FalseDown "false_down" 4,
    Out "out" 8,
    Reweight "reweight" 3,
    AddOsd "add_osd" 2,
    Flag "flag" 2,
    MinSize "min_size" 3,
    Size "size" 2,
    Full "backfill_full" 2,
    Force "force" 2,
    Options "options" 2,
    Election "election" 2,
    Scrub "scrub" 8,
}

#[derive(Debug)]
enum Sequel {
    /// Another fault, aimed at the peering that the first one caused.
    Aftershock,
    MarkDown {
        run: Run,
        stopped: bool,
    },
    Restart(OsdId),
    Resume(OsdId),
    Unblock(Vec<(Node, Node)>),
    MendDisk(OsdId),
    NewDisk(OsdId),
    /// The OSD dies, if it has booted again since its backup and can be spared.
    LoseRecentWrites(OsdId),
    OldDisk(OsdId),
    MarkIn(OsdId),
    Unset(&'static str),
    MakeRoom(OsdId),
}

pub struct Nemesis {
    rng: Rng,
    faults: Mix<Fault>,
    sequels: Agenda<Sequel>,
    unit: u32,
    /// Dead, and waiting for a new disk or an old backup.
    wiped: BTreeSet<OsdId>,
    /// With the run that each was taken in.
    backups: BTreeMap<OsdId, (Run, MemoryStore)>,
    /// Their reads fail.
    failing: BTreeSet<OsdId>,
    max_osds: usize,
}

impl Nemesis {
    pub fn new(mut rng: Rng, sim: &Sim, unit: u32) -> Self {
        let (faults, max_osds) = (Mix::skewed(&mut rng, USUAL), sim.osd_ids().len() + MAX_ADDED_OSDS);
        Self {
            rng,
            faults,
            sequels: Agenda::default(),
            unit,
            wiped: BTreeSet::new(),
            backups: BTreeMap::new(),
            failing: BTreeSet::new(),
            max_osds,
        }
    }

    /// Lets time pass, in which earlier faults go on or end.
    pub fn run_for(&mut self, sim: &mut Sim, clients: &[ClientId], time: Duration) {
        let limit = sim.world.now() + time;
        while let Some(sequel) = self.sequels.next_by(limit) {
            sim.run_for(self.sequels.now().saturating_sub(sim.world.now()));
            match sequel {
                Sequel::Aftershock => self.strike(sim, clients),
                sequel => self.conclude(sim, sequel),
            }
        }
        sim.run_for(limit - sim.world.now());
    }

    /// Ends every fault.
    pub fn relent(mut self, sim: &mut Sim) {
        while let Some(sequel) = self.sequels.next_by(Duration::MAX) {
            self.conclude(sim, sequel);
        }
    }

    pub fn strike(&mut self, sim: &mut Sim, clients: &[ClientId]) {
        let fault = self.faults.draw(&mut self.rng);
        let pg = PgId { pool: sim.pool, seed: self.rng.u32(..sim.pool().pg_num) };
        let primary = sim.map().mapping(pg).and_then(|mapping| mapping.primary).map(|primary| primary.osd);
        let aim_at_primary = matches!(fault, Fault::Depose) || self.rng.u8(..5) < 2;
        let osd = primary.filter(|_| aim_at_primary).unwrap_or_else(|| self.any_osd(sim));
        if self.wiped.contains(&osd) || sim.map().osd(osd).is_none() {
            return;
        }
        tracing::info!("{:.6?} fault: {fault:?}, aimed at {osd} or {pg}", sim.world.now());
        sim.world.count(FAULTS[fault as usize]);
        match fault {
            Fault::Crash => self.crash(sim, osd),
            Fault::PowerCut => {
                let spared_share = if self.rng.bool() { 0.0 } else { 0.5 };
                for osd in sim.osd_ids() {
                    if self.rng.f64() >= spared_share {
                        self.crash(sim, osd);
                    }
                }
            }
            Fault::Stop => {
                sim.with_osd(osd, Osd::stop);
                self.later(sim, Sequel::Restart(osd));
            }
            Fault::Pause => {
                sim.with_osd(osd, |osd, _| osd.pause());
                self.suspect(sim, osd);
                self.later(sim, Sequel::Resume(osd));
            }
            Fault::Partition => self.partition(sim, clients, osd),
            Fault::Depose => self.depose(sim, clients, osd),
            Fault::BreakConnections => {
                let clients = clients.iter().copied().map(Node::Client);
                for node in
                    sim.osd_ids().into_iter().filter(|other| *other != osd).map(Node::Osd).chain(clients)
                {
                    if self.rng.bool() {
                        sim.break_connection(node, osd);
                    }
                }
            }
            Fault::SlowDisk => {
                sim.with_osd(osd, |osd, _| {
                    osd.machine.disk_lag = Duration::from_millis(self.rng.u64(10..800))
                });
                self.later(sim, Sequel::MendDisk(osd));
            }
            Fault::Wipe => self.wipe(sim, osd),
            Fault::Backup if self.backups.contains_key(&osd) => self.lose_recent_writes(sim, osd),
            Fault::Backup => {
                if let Some(run) = sim.run_of(osd) {
                    self.backups.insert(osd, (run, sim.with_osd(osd, |osd, _| osd.copy_store())));
                    sim.mark_down(run, false);
                    self.later(sim, Sequel::LoseRecentWrites(osd));
                }
            }
            Fault::ReadErrors => self.fail_reads(sim, osd),
            Fault::FalseDown => sim.run_of(osd).into_iter().for_each(|run| _ = sim.mark_down(run, false)),
            Fault::Out => {
                sim.mark_out(osd);
                if in_osds(sim) < sim.pool().layout.size().max(3) || self.rng.bool() {
                    self.later(sim, Sequel::MarkIn(osd));
                }
            }
            Fault::Reweight => {
                let weight = f64::from(self.rng.u8(1..=10)) / 10.0;
                sim.order(match self.rng.bool() {
                    true => OsdReweight { id: osd.into(), weight: weight.into() }.to_json(),
                    false => {
                        let weight = Weight::from_f64(4.0 * weight).expect("it is at most 4").into();
                        OsdCrushReweight { name: osd.to_string(), weight }.to_json()
                    }
                });
            }
            Fault::AddOsd if sim.osd_ids().len() < self.max_osds => drop(sim.add_osd()),
            Fault::AddOsd => {}
            Fault::Flag => {
                let flag = ["nobackfill", "norecover", "noout", "nodown"][self.rng.usize(..4)];
                sim.set_flag(flag, true);
                self.later(sim, Sequel::Unset(flag));
            }
            Fault::MinSize => {
                let layout = sim.pool().layout;
                sim.set_pool("min_size", self.rng.usize(layout.k()..=layout.size()));
            }
            Fault::Size => {
                if let Layout::Replicated { .. } = sim.pool().layout {
                    sim.set_pool("size", self.rng.usize(1..=in_osds(sim).clamp(1, 3)));
                }
            }
            Fault::Full => {
                sim.with_osd(osd, |osd, world| {
                    osd.reconfigure(world, |settings| settings.backfill_full = true)
                });
                self.later(sim, Sequel::MakeRoom(osd));
            }
            Fault::Election => drop(sim.restart_monitor()),
            Fault::Scrub => {
                sim.instruct(pg, Command::Scrub(Scrub { deep: self.rng.u8(..4) > 0, ..Scrub::default() }));
            }
            Fault::Force => {
                let kind = if self.rng.bool() { Command::ForceRecovery } else { Command::ForceBackfill };
                sim.instruct(pg, kind(self.rng.u8(..4) > 0));
            }
            Fault::Options => {
                let (rng, unit, max_backfills) = (self.rng.fork(), self.unit, self.rng.usize(1..=3));
                sim.reconfigure(|settings| {
                    settings.max_backfills = max_backfills;
                    shrink(&mut settings.options, &mut rng.clone(), unit);
                });
            }
        }
        if self.rng.u8(..3) == 0 {
            self.soon(sim, Sequel::Aftershock);
        }
    }

    fn conclude(&mut self, sim: &mut Sim, sequel: Sequel) {
        tracing::info!("{:.6?} sequel: {sequel:?}", sim.world.now());
        match sequel {
            Sequel::Aftershock => {}
            Sequel::MarkDown { run, stopped } => drop(sim.mark_down(run, stopped)),
            Sequel::Restart(osd) if self.wiped.contains(&osd) => {}
            Sequel::Restart(osd) => sim.with_osd(osd, Osd::start),
            Sequel::Resume(osd) => sim.with_osd(osd, Osd::resume),
            Sequel::Unblock(pipes) => pipes.into_iter().for_each(|(from, to)| sim.world.unblock(from, to)),
            Sequel::MendDisk(osd) => sim.with_osd(osd, |osd, _| {
                osd.machine.disk_lag = Duration::ZERO;
                osd.machine.store.heal();
                self.failing.remove(&osd.machine.id);
            }),
            Sequel::NewDisk(osd) => {
                sim.order(OsdDown { ids: [osd].into() }.to_json()).mark_lost(osd);
                sim.with_osd(osd, Osd::wipe);
                sim.with_osd(osd, Osd::start);
                self.wiped.remove(&osd);
                self.backups.remove(&osd);
            }
            Sequel::LoseRecentWrites(osd) => self.lose_recent_writes(sim, osd),
            Sequel::OldDisk(osd) => {
                let (_, backup) = self.backups.remove(&osd).expect("it died with a backup");
                sim.order(OsdDown { ids: [osd].into() }.to_json());
                sim.with_osd(osd, |osd, _| osd.put_back(backup));
                sim.with_osd(osd, Osd::start);
                self.wiped.remove(&osd);
            }
            Sequel::MarkIn(osd) => drop(sim.mark_in(osd)),
            Sequel::Unset(flag) => drop(sim.set_flag(flag, false)),
            Sequel::MakeRoom(osd) => {
                sim.with_osd(osd, |osd, world| {
                    osd.reconfigure(world, |settings| settings.backfill_full = false)
                });
            }
        }
    }

    fn crash(&mut self, sim: &mut Sim, osd: OsdId) {
        let share_kept = if self.rng.bool() { 0.0 } else { self.rng.f64() };
        if let Some(run) = sim.with_osd(osd, |osd, world| osd.crash(world, share_kept)) {
            // If the whole host died, nothing refuses connections.
            let stopped = self.rng.u8(..3) > 0;
            self.soon(sim, Sequel::MarkDown { run, stopped });
        }
        self.later(sim, Sequel::Restart(osd));
    }

    fn partition(&mut self, sim: &mut Sim, clients: &[ClientId], osd: OsdId) {
        let osds = sim.osd_ids().into_iter().filter(|other| *other != osd).map(Node::Osd);
        let others = osds.chain(clients.iter().copied().map(Node::Client)).chain([Node::Monitor]);
        let (share, directions) = (self.rng.f64() + 0.2, self.rng.u8(..3));
        let mut pipes = Vec::new();
        for other in others.filter(|_| self.rng.f64() < share) {
            pipes.extend((directions != 0).then_some((Node::Osd(osd), other)));
            pipes.extend((directions != 1).then_some((other, Node::Osd(osd))));
        }
        self.block(sim, pipes);
        self.suspect(sim, osd);
    }

    /// The OSD and some clients stay on an old map, in which it is still a primary.
    fn depose(&mut self, sim: &mut Sim, clients: &[ClientId], osd: OsdId) {
        let left_behind = clients[..self.rng.usize(1..clients.len())].iter().copied().map(Node::Client);
        self.block(sim, left_behind.chain([Node::Osd(osd)]).map(|node| (Node::Monitor, node)).collect());
        match sim.run_of(osd) {
            Some(run) if self.rng.u8(..4) > 0 => drop(sim.mark_down(run, false)),
            _ => {
                sim.mark_out(osd);
                self.later(sim, Sequel::MarkIn(osd));
            }
        }
    }

    /// Whether every PG would keep k whole shards if this disk lost its data, as the other bad ones may.
    fn can_spare(&self, sim: &Sim, osd: OsdId) -> bool {
        let is_sound =
            |other: OsdId| other != osd && !self.wiped.contains(&other) && !self.failing.contains(&other);
        sim.pool().pgs().all(|pg| {
            let stats = sim.stats(pg).filter(|stats| stats.state.contains(&PgState::Active));
            let whole = stats.iter().flat_map(|stats| &stats.whole).filter(|member| is_sound(member.osd));
            whole.count() >= sim.pool().layout.k()
        })
    }

    fn wipe(&mut self, sim: &mut Sim, osd: OsdId) {
        // The old store of one that is booting could still come up after it was declared lost.
        if sim.service(osd).is_some() && self.can_spare(sim, osd) {
            sim.world.count("sim.disk_wiped");
            self.wiped.insert(osd);
            self.crash(sim, osd);
            self.later(sim, Sequel::NewDisk(osd));
        }
    }

    /// Only its peers can tell that a backup from the OSD's last run is old, and they may be down. So it is from an
    /// earlier one.
    fn lose_recent_writes(&mut self, sim: &mut Sim, osd: OsdId) {
        let is_old = self.backups.get(&osd).zip(sim.run_of(osd)).is_some_and(|((then, _), now)| *then != now);
        // Until release 2 is required, nothing notices a store that comes from a backup.
        if is_old && sim.map().requires(Release::V2) && self.can_spare(sim, osd) {
            sim.world.count("sim.store_restored");
            if self.rng.bool() {
                // The old store may then be the first to return, with no peer to show that it is old.
                for other in sim.osd_ids().into_iter().filter(|other| *other != osd) {
                    self.crash(sim, other);
                }
            }
            self.wiped.insert(osd);
            self.crash(sim, osd);
            self.later(sim, Sequel::OldDisk(osd));
        }
    }

    fn fail_reads(&mut self, sim: &mut Sim, osd: OsdId) {
        if !self.can_spare(sim, osd) {
            return;
        }
        self.failing.insert(osd);
        let store = sim.store(osd);
        match self
            .rng
            .choice([None, Some(Column::Data), Some(Column::Objects), Some(Column::Tables)])
            .flatten()
        {
            None => store.fail_data_reads(self.rng.usize(1..6)),
            Some(column) => {
                store.keys(column).iter().filter(|_| self.rng.bool()).for_each(|key| store.spoil(column, key))
            }
        }
        self.later(sim, Sequel::MendDisk(osd));
    }

    fn block(&mut self, sim: &mut Sim, pipes: Vec<(Node, Node)>) {
        pipes.iter().for_each(|(from, to)| sim.world.block(*from, *to));
        self.later(sim, Sequel::Unblock(pipes));
    }

    /// Its peers may notice that it is silent.
    fn suspect(&mut self, sim: &Sim, osd: OsdId) {
        if let Some(run) = sim.run_of(osd).filter(|_| self.rng.u8(..3) > 0) {
            self.soon(sim, Sequel::MarkDown { run, stopped: false });
        }
    }

    fn any_osd(&mut self, sim: &Sim) -> OsdId {
        self.rng.choice(sim.osd_ids()).expect("there are OSDs")
    }

    /// About as long as peering takes.
    fn soon(&mut self, sim: &Sim, sequel: Sequel) {
        let timing = sim.world.timing;
        let span = (timing.proposal.most + 4 * timing.hop.most + timing.fsync.most) * (1 << self.rng.u8(..3));
        self.sequels.add(sim.world.now() + span.mul_f64(self.rng.f64()), sequel);
    }

    fn later(&mut self, sim: &Sim, sequel: Sequel) {
        let longest = [50, 500, 2000, 5000][self.rng.usize(..4)];
        self.sequels.add(sim.world.now() + Duration::from_millis(self.rng.u64(..longest)), sequel);
    }
}

fn in_osds(sim: &Sim) -> usize {
    sim.map().osds.values().filter(|osd| osd.is_in()).count()
}
