//! The monitors' real state machine, as a quorum whose commits take time.

use std::time::Duration;

use serde_json::Value;
use spirula_commands::{MonChange, OsdBlocklistAdd};
use spirula_mon_state::{Answer, Leader, Now, Options, Request, State};
use spirula_ops::Errno;
use spirula_ops::mon::OsdReport;
use spirula_osdmap::{ClientId, Epoch, OsdId, Release};
use spirula_pg::link::Run;
use uuid::Uuid;

use super::agenda::Delay;
use super::network::{Node, Packet};
use super::world::{Happening, World};

/// Who waits for an answer.
enum Ticket {
    Nobody,
    Operator,
    Boot { osd: OsdId, attempt: u64 },
    Fence(ClientId),
}

pub struct Monitor {
    state: State,
    leader: Leader<Ticket>,
    /// What has arrived for the proposal that is under way.
    inbox: Vec<(Ticket, Request)>,
    subscribers: Vec<Node>,
    oldest: Epoch,
}

#[derive(Clone)]
pub struct MonitorBackup {
    pub state: State,
    pub options: Options,
}

impl Monitor {
    pub fn new(world: &mut World, lease: Duration, initial_release: Release) -> Self {
        let options = Options {
            lease,
            initial_release,
            min_epochs: 2,
            stripe_alignment: 1,
            allow_pool_delete: true,
            max_flap_delay: Duration::from_millis(500),
            // Nothing goes down or out unless the test says so.
            report_timeout: Duration::from_secs(1 << 30),
            down_out_interval: Duration::ZERO,
            // A test reports a failure once, and expects it to count.
            false_alarm_wait: Duration::ZERO,
            ..Options::default()
        };
        let (mut state, mut leader) = (State::new(Uuid::from_u128(1)), Leader::new(options));
        if let Some(founding) =
            leader.round(&state, Now { monotonic: world.now(), wall: world.wall() }).proposal
        {
            state.apply(&founding).expect("the only leader's proposals are valid");
        }
        world.maps.push(state.map().clone());
        let oldest = state.map().epoch;
        let mut monitor = Self { state, leader, inbox: Vec::new(), subscribers: Vec::new(), oldest };
        monitor.tick(world);
        monitor
    }

    pub fn back_up(&self) -> MonitorBackup {
        MonitorBackup { state: self.state.clone(), options: self.leader.options.clone() }
    }

    pub fn subscribe(&mut self, node: Node) {
        self.subscribers.push(node);
    }

    pub fn receive(&mut self, world: &mut World, packet: Packet) {
        match packet {
            Packet::Boot { attempt, boot } => {
                let id = Uuid::from_u64_pair(1 << 32 | u64::from(boot.osd.0), attempt);
                self.queue(world, Ticket::Boot { osd: boot.osd, attempt }, Request::Boot { id, boot: *boot });
            }
            // It leads to no proposal, and so waits for none.
            Packet::Report { run, report: report @ OsdReport::Beacon(_) } => {
                self.leader.submit(Ticket::Nobody, Request::Osd { from: run, report });
            }
            Packet::Report { run, report } => {
                self.queue(world, Ticket::Nobody, Request::Osd { from: run, report });
            }
            other => unreachable!("the monitor got {other}"),
        }
    }

    /// Reports a run's failure in the name of every OSD that is up.
    pub fn mark_down(&mut self, world: &mut World, target: Run, refused: bool) {
        let map = self.state.map().clone();
        for reporter in map.osds.keys().filter_map(|osd| Run::current(&map, *osd)) {
            let report = OsdReport::Failure { target, refused };
            self.queue(world, Ticket::Nobody, Request::Osd { from: reporter, report });
        }
    }

    /// Commits a command at once, ahead of whatever is waiting.
    pub fn command(&mut self, world: &mut World, command: &Value) -> Answer {
        let id = Uuid::from_u128(world.rng.u128(..));
        self.leader.submit(Ticket::Operator, Request::command(id, command)?);
        self.run(world).expect("only a fence takes more than a round")
    }

    /// The next map shows it. The acknowledgement, which takes longer, goes into [`World::fences`].
    pub fn fence(&mut self, world: &mut World, client: ClientId) {
        self.submit_fence(client);
        self.run(world);
    }

    /// Forgets all that a leader holds in memory, reports that were waiting included.
    pub fn restart(&mut self) {
        self.inbox.retain(|(ticket, _)| !matches!(ticket, Ticket::Nobody));
        // The real senders of what the leader holds would time out and ask again.
        if self.leader.backlog() == 0 {
            self.leader = Leader::new(self.leader.options.clone());
        }
    }

    pub fn commit(&mut self, world: &mut World) {
        for (ticket, request) in std::mem::take(&mut self.inbox) {
            self.leader.submit(ticket, request);
        }
        self.run(world);
    }

    pub fn tick(&mut self, world: &mut World) {
        world.after(Delay::exactly(Leader::<Ticket>::TICK), Happening::MonitorTick);
        self.run(world);
    }

    fn submit_fence(&mut self, client: ClientId) {
        let change =
            Box::new(MonChange::OsdBlocklistAdd(OsdBlocklistAdd { addr: client.to_string(), expire: None }));
        let id = Uuid::from_u64_pair(2 << 32, client.0);
        self.leader.submit(Ticket::Fence(client), Request::Change { id, change });
    }

    fn queue(&mut self, world: &mut World, ticket: Ticket, request: Request) {
        if self.inbox.is_empty() {
            world.after(world.timing.proposal, Happening::Proposal);
        }
        self.inbox.push((ticket, request));
    }

    /// Runs rounds until one changes nothing. Returns the answer to the operator's command, if there is one.
    fn run(&mut self, world: &mut World) -> Option<Answer> {
        let mut answers = Vec::new();
        loop {
            let round = self.leader.round(&self.state, Now { monotonic: world.now(), wall: world.wall() });
            answers.extend(round.answers);
            let Some(proposal) = round.proposal else { break };
            self.state.apply(&proposal).expect("the only leader's proposals are valid");
            self.publish(world);
        }
        let mut for_operator = None;
        for (ticket, answer) in answers {
            match (ticket, answer) {
                (Ticket::Nobody, _) => {}
                (Ticket::Operator, answer) => for_operator = Some(answer),
                (Ticket::Boot { osd, attempt }, answer) => {
                    let up_from =
                        answer.inspect_err(|error| tracing::debug!("{error}")).ok().map(|it| it.epoch);
                    world.send(Node::Monitor, Node::Osd(osd), Packet::Booted { attempt, up_from });
                }
                (Ticket::Fence(client), Ok(reply)) => drop(world.fences.insert(client, reply.epoch)),
                (Ticket::Fence(client), Err(error)) => {
                    assert_eq!(
                        error.errno,
                        Errno::EINPROGRESS,
                        "the monitor would not fence {client}: {error}"
                    );
                    self.submit_fence(client);
                }
            }
        }
        for_operator
    }

    fn publish(&mut self, world: &mut World) {
        let (map, oldest) = (self.state.map(), self.state.maps().oldest().epoch);
        let is_new = map.epoch > world.latest().epoch;
        let is_trimmed = std::mem::replace(&mut self.oldest, oldest) < oldest;
        if is_new {
            tracing::info!("{:.6?} {}", world.now(), crate::trace::Short(&**map));
            world.maps.push(map.clone());
        }
        if is_trimmed {
            world.count("sim.maps_trimmed");
        }
        for &node in self.subscribers.iter().filter(|_| is_new || is_trimmed) {
            world.send(Node::Monitor, node, Packet::Maps { oldest, epoch: map.epoch });
        }
    }
}
