//! Scenarios for the monitors' state machine, in virtual time, and the harness that they share.

mod boots;
mod clocks;
mod commands;
mod failures;
mod false_alarms;
mod formats;
mod histories;
mod locations;
mod peering;
mod pools;
mod qos;
mod releases;
mod solo;
mod space;

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::{Value, json};
use spirula_mon_state::{Answer, Now, Options, Request};
use spirula_ops::mon::{Beacon, Boot, OsdReport, Reply, Run};
use spirula_ops::{Errno, Error};
use spirula_osdmap::{Epoch, Osd, OsdId, Release, Weight};
use uuid::Uuid;

use crate::solo::Solo;

const FSID: Uuid = Uuid::from_u128(0xf51d);
const TICK: Duration = Duration::from_millis(250);

struct Cluster {
    mon: Solo<u32>,
    now: Now,
    tickets: u32,
    /// OSDs that send no beacons as time passes.
    silent: BTreeSet<u32>,
}

fn boot_of(id: u32, host: u32) -> Boot {
    Boot {
        osd: OsdId(id),
        fsid: FSID,
        uuid: Uuid::from_u128(u128::from(id) + 1),
        address: format!("host{host}:{}", 6800 + id),
        release: Release::CURRENT,
        host: format!("host{host}"),
        crush_weight: Weight::ONE,
        ..Boot::default()
    }
}

#[track_caller]
fn command_request(command: &Value) -> Request {
    Request::command(Uuid::new_v4(), command).unwrap()
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T, Error>, errno: Errno, words: &str) {
    let error = result.unwrap_err();
    assert!(
        error.errno == errno && error.message.contains(words),
        "{error:?} is not {errno:?} with {words:?}"
    );
}

impl Cluster {
    fn new(osds: u32, hosts: u32) -> Self {
        Self::at_release(Release::CURRENT, osds, hosts)
    }

    fn at_release(initial_release: Release, osds: u32, hosts: u32) -> Self {
        let mon = Solo::new(FSID, Options { initial_release, ..Options::default() });
        let mut cluster = Self { mon, now: Now::default(), tickets: 0, silent: BTreeSet::new() };
        for id in 0..osds {
            cluster.submit(Request::Boot { id: Uuid::new_v4(), boot: boot_of(id, id % hosts) });
        }
        assert!(cluster.mon.run(cluster.now).iter().all(|(_, answer)| answer.is_ok()));
        cluster
    }

    fn epoch(&self) -> Epoch {
        self.mon.map().epoch
    }

    fn osd(&self, id: u32) -> &Osd {
        self.mon.map().osd(OsdId(id)).unwrap()
    }

    fn run_of(&self, id: u32) -> Run {
        Run { osd: OsdId(id), up_from: self.osd(id).up_from }
    }

    fn submit(&mut self, request: Request) -> u32 {
        self.tickets += 1;
        self.mon.submit(self.tickets, request);
        self.tickets
    }

    fn tick(&mut self) -> Vec<(u32, Answer)> {
        self.now = Now { monotonic: self.now.monotonic + TICK, wall: self.now.wall.plus(TICK) };
        let up = self.mon.map().osds.iter().filter(|(id, osd)| osd.up && !self.silent.contains(&id.0));
        for from in up.map(|(id, _)| self.run_of(id.0)).collect::<Vec<_>>() {
            let report = OsdReport::Beacon(Beacon { epoch: self.epoch(), ..Beacon::default() });
            self.submit(Request::Osd { from, report });
        }
        self.mon.run(self.now)
    }

    fn pass(&mut self, seconds: u32) {
        (0..seconds * 4).for_each(|_| drop(self.tick()));
    }

    /// Lets time pass until the request is answered, if only with `EINPROGRESS`.
    fn ask_once(&mut self, request: Request) -> Answer {
        let ticket = self.submit(request);
        let mut answers = self.mon.run(self.now);
        loop {
            match answers.into_iter().find(|(answered, _)| *answered == ticket) {
                Some((_, answer)) => return answer,
                None => answers = self.tick(),
            }
        }
    }

    /// Asks as a client does, for up to a minute.
    fn ask(&mut self, request: Request) -> Answer {
        let deadline = self.now.monotonic + Duration::from_secs(60);
        loop {
            match self.ask_once(request.clone()) {
                Err(error) if error.errno == Errno::EINPROGRESS && self.now.monotonic < deadline => {}
                answer => return answer,
            }
        }
    }

    fn timed<T>(&mut self, action: impl FnOnce(&mut Self) -> T) -> (T, f64) {
        let began = self.now.monotonic;
        (action(self), (self.now.monotonic - began).as_secs_f64())
    }

    fn boot(&mut self, boot: Boot) -> Result<Epoch, Error> {
        self.ask(Request::Boot { id: Uuid::new_v4(), boot }).map(|reply| reply.epoch)
    }

    fn report_as(&mut self, from: Run, report: OsdReport) {
        self.ask(Request::Osd { from, report }).unwrap();
    }

    fn report(&mut self, from: u32, report: OsdReport) {
        self.report_as(self.run_of(from), report);
    }

    fn report_failure(&mut self, from: u32, target: u32) {
        self.report(from, OsdReport::Failure { target: self.run_of(target), refused: false });
    }

    fn try_command(&mut self, prefix: &str, mut command: Value) -> Answer {
        command["prefix"] = json!(prefix);
        self.ask(Request::command(Uuid::new_v4(), &command)?)
    }

    #[track_caller]
    fn command(&mut self, prefix: &str, args: Value) -> Reply {
        self.try_command(prefix, args).unwrap()
    }

    /// Checks too that the refusal changed nothing.
    #[track_caller]
    fn refuses(&mut self, prefix: &str, args: Value, errno: Errno, words: &str) {
        let before = self.mon.state().clone();
        assert_refused(self.try_command(prefix, args), errno, words);
        assert_eq!(*self.mon.state(), before);
    }

    /// Creates the 2+1 pool `data`.
    fn with_pool(mut self, pg_num: u32) -> Self {
        self.command("osd erasure-code-profile set", json!({"name": "p", "profile": ["k=2", "m=1"]}));
        let pool =
            json!({"pool": "data", "pg_num": pg_num, "pool_type": "erasure", "erasure_code_profile": "p"});
        self.command("osd pool create", pool);
        self
    }
}
