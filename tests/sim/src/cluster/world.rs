//! What every node shares: time, chance, the network, the committed maps and the observers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use spirula_osdmap::{ClientId, Epoch, OsdId, OsdMap, Timestamp};

use super::agenda::{Agenda, Delay};
use super::network::{Node, Packet, Pipes};
use super::osd::Alarm;
use crate::check::{History, SlotWatch};

/// The wall clock when a simulation begins: a day in 2023.
const FIRST_MOMENT: Timestamp = Timestamp(1_700_000_000_000_000_000);

#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub hop: Delay,
    pub fsync: Delay,
    /// From a change's reaching the monitor to its commit. Changes that arrive meanwhile share its epoch.
    pub proposal: Delay,
    /// From a worker's event to the collection of its effects, and from a reserver to a worker.
    pub handoff: Delay,
}

impl Timing {
    pub const HOP: Duration = Duration::from_millis(1);
    pub const FSYNC: Duration = Duration::from_micros(10);

    /// No delay varies, so a request's latency tells how many hops and fsyncs it waited for.
    pub const STEADY: Self = Self {
        hop: Delay::exactly(Self::HOP),
        fsync: Delay::exactly(Self::FSYNC),
        proposal: Delay::exactly(Duration::from_millis(10)),
        handoff: Delay::exactly(Duration::ZERO),
    };
}

#[derive(Debug)]
pub enum Happening {
    Arrival {
        from: Node,
        to: Node,
    },
    /// For one life of an OSD, and void in any later one.
    Alarm {
        osd: OsdId,
        life: u64,
        alarm: Alarm,
    },
    Proposal,
    MonitorTick,
}

/// How often each named thing happened.
pub type Counters = BTreeMap<&'static str, u64>;

pub struct World {
    pub rng: Rng,
    pub timing: Timing,
    pub agenda: Agenda<Happening>,
    /// Every map ever committed, from epoch 1.
    pub maps: Vec<Arc<OsdMap>>,
    /// Clients whose fence the monitor has acknowledged, and the epoch that added it.
    pub fences: BTreeMap<ClientId, Epoch>,
    pub history: History,
    pub slots: SlotWatch,
    /// How many packets have arrived and fsyncs have ended.
    pub steps: u64,
    pub max_steps: u64,
    /// Messages between OSDs by kind, and fsyncs.
    pub traffic: Counters,
    /// Faults, and the rare paths of workers that have ended.
    pub counters: Counters,
    /// Whether messages between OSDs are encoded and decoded on the way, which takes time.
    pub encodes: bool,
    pipes: Pipes,
}

impl World {
    pub fn new(seed: u64, timing: Timing, encodes: bool) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            timing,
            agenda: Agenda::default(),
            maps: Vec::new(),
            fences: BTreeMap::new(),
            history: History::default(),
            slots: SlotWatch::default(),
            steps: 0,
            max_steps: u64::MAX,
            traffic: Counters::new(),
            counters: Counters::new(),
            encodes,
            pipes: Pipes::new(),
        }
    }

    pub fn now(&self) -> Duration {
        self.agenda.now()
    }

    pub fn wall(&self) -> Timestamp {
        FIRST_MOMENT.plus(self.now())
    }

    pub fn map(&self, epoch: Epoch) -> &Arc<OsdMap> {
        &self.maps[epoch.0 as usize - 1]
    }

    pub fn latest(&self) -> &Arc<OsdMap> {
        self.maps.last().expect("the monitor begins with a map")
    }

    pub fn count(&mut self, name: &'static str) {
        *self.counters.entry(name).or_default() += 1;
    }

    /// Returns when it is due.
    pub fn after(&mut self, delay: Delay, happening: Happening) -> Duration {
        let due = self.now() + delay.draw(&mut self.rng);
        self.agenda.add(due, happening);
        due
    }

    pub fn send(&mut self, from: Node, to: Node, packet: Packet) {
        self.send_slowly(from, to, packet, Duration::ZERO);
    }

    pub fn send_slowly(&mut self, from: Node, to: Node, packet: Packet, extra: Duration) {
        let not_before = self.now() + extra + self.timing.hop.draw(&mut self.rng);
        let due = self.pipes.entry((from, to)).or_default().push(not_before, packet);
        self.agenda.add(due, Happening::Arrival { from, to });
    }

    pub fn take(&mut self, from: Node, to: Node) -> Option<Packet> {
        let packet = self.pipes.get_mut(&(from, to))?.take(self.agenda.now())?;
        self.steps += 1;
        assert!(self.steps < self.max_steps, "progress: the nodes never stop talking");
        Some(packet)
    }

    pub fn block(&mut self, from: Node, to: Node) {
        self.pipes.entry((from, to)).or_default().block();
    }

    /// Undoes one [`Self::block`].
    pub fn unblock(&mut self, from: Node, to: Node) {
        for due in self.pipes.entry((from, to)).or_default().unblock() {
            self.agenda.add(due, Happening::Arrival { from, to });
        }
    }

    pub fn unblock_all(&mut self) {
        while let Some((&(from, to), _)) = self.pipes.iter().find(|(_, pipe)| pipe.is_blocked()) {
            self.unblock(from, to);
        }
    }

    /// Loses the later packets of each pipe that is chosen by its two ends.
    pub fn cut(&mut self, chosen: impl Fn(Node, Node) -> bool) {
        for (_, pipe) in self.pipes.iter_mut().filter(|((from, to), _)| chosen(*from, *to)) {
            pipe.cut(self.rng.f64());
        }
    }
}
