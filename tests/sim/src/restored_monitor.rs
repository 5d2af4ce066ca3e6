//! A monitor that an operator has restored from a backup, in place of the right one.

use std::sync::Arc;

use serde_json::Value;
use spirula_commands::{OsdSet, OsdUnset};
use spirula_mon_state::{Answer, Leader, Now, Request, State};
use spirula_ops::Errno;
use spirula_osdmap::{Epoch, Flag, OsdId, OsdMap};
use uuid::Uuid;

use crate::Sim;
use crate::cluster::{MonitorBackup, Node, Osd};

/// While it exists, nobody reaches the right monitor.
pub struct RestoredMonitor<'a> {
    pub sim: &'a mut Sim,
    state: State,
    leader: Leader<()>,
    cut_off: Vec<Node>,
}

impl Sim {
    pub fn restore_monitor(&mut self, backup: MonitorBackup) -> RestoredMonitor<'_> {
        let clients = self.clients().map(|(id, _)| Node::Client(id));
        let cut_off: Vec<_> = self.osd_ids().into_iter().map(Node::Osd).chain(clients).collect();
        for node in &cut_off {
            self.world.block(Node::Monitor, *node);
            self.world.block(*node, Node::Monitor);
        }
        RestoredMonitor { sim: self, state: backup.state, leader: Leader::new(backup.options), cut_off }
    }
}

impl RestoredMonitor<'_> {
    pub fn map(&self) -> &Arc<OsdMap> {
        self.state.map()
    }

    pub fn try_order(&mut self, command: Value) -> Answer {
        let id = Uuid::from_u128(self.sim.world.rng.u128(..));
        self.ask(&Request::command(id, &command)?)
    }

    #[track_caller]
    pub fn order(&mut self, command: Value) -> &mut Self {
        self.try_order(command).expect("the restored monitor refused a command");
        self
    }

    /// Sets and clears a flag until its epoch is later than this one.
    pub fn pass_epoch(&mut self, epoch: Epoch) -> &mut Self {
        while self.map().epoch <= epoch {
            self.order(OsdSet { key: Flag::NoOut.into() }.to_json());
            self.order(OsdUnset { key: Flag::NoOut.into() }.to_json());
        }
        self
    }

    /// An OSD that serves renews its subscription here, and any other asks to boot. Returns whether it is admitted,
    /// in which case its store has been given this monitor's maps.
    pub fn meet(&mut self, id: OsdId) -> bool {
        let is_admitted = match self.sim.service(id) {
            Some(service) => {
                let checked = self.state.maps().check(self.sim.world.map(service.epoch()).fingerprint());
                self.sim.with_osd(id, Osd::boot_again);
                checked.inspect_err(|_| self.sim.world.count("sim.history_refused_while_serving")).is_ok()
            }
            None => {
                let boot = self.sim.with_osd(id, |osd, world| osd.boot_request(world));
                let request = Request::Boot { id: Uuid::from_u128(self.sim.world.rng.u128(..)), boot };
                self.ask(&request)
                    .inspect_err(|_| self.sim.world.count("sim.history_refused_at_boot"))
                    .is_ok()
            }
        };
        if is_admitted {
            self.impose_on(id);
        }
        is_admitted
    }

    /// Starts workers on a stopped OSD's store with this monitor's maps, with no check of their history.
    pub fn impose_on(&mut self, id: OsdId) {
        let maps: Vec<_> = self.state.maps().since(Epoch(1)).cloned().collect();
        self.sim.with_osd(id, |osd, world| {
            for index in 0..osd.machine.settings.workers {
                let worker = osd.machine.start_worker(world, index, maps.clone());
                worker.counters().keys().for_each(|name| world.count(name));
            }
        });
    }

    /// The right monitor is back.
    pub fn end(self) {
        for node in self.cut_off {
            self.sim.world.unblock(Node::Monitor, node);
            self.sim.world.unblock(node, Node::Monitor);
        }
    }

    fn ask(&mut self, request: &Request) -> Answer {
        loop {
            if self.leader.backlog() == 0 {
                self.leader.submit((), request.clone());
            }
            let now = Now { monotonic: self.sim.world.now(), wall: self.sim.world.wall() };
            let mut round = self.leader.round(&self.state, now);
            match &round.proposal {
                Some(proposal) => self.state.apply(proposal).expect("the only leader's proposals are valid"),
                None if round.answers.is_empty() => _ = self.sim.run_for(Leader::<()>::TICK),
                None => {}
            }
            match round.answers.pop() {
                Some(((), Err(error))) if error.errno == Errno::EINPROGRESS => {}
                Some(((), answer)) => return answer,
                None => {}
            }
        }
    }
}
