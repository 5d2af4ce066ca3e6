//! Random faults on real processes under a checked load. `scripts/thrash` runs it for any length of time.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use fastrand::Rng;
use rustix::process::Signal;

use super::load::Load;
use super::wait_until_no_slot_is_taken;
use crate::fixture::{Layout, TestCluster};

const OSDS: u32 = 8;
const MONITORS: [&str; 3] = ["mon.a", "mon.b", "mon.c"];
/// Of OSDs that are dead or frozen, and apart from that of OSDs that are out.
const MAX_FAULTS: usize = 2;
/// Short timers and logs, so that a minute sees OSDs marked down, backfill, scrubs and trimmed maps.
const SETTINGS: [&str; 8] = [
    "osd_heartbeat_grace=3",
    "mon_osd_max_flap_delay=1",
    "mon_min_osdmap_epochs=20",
    "osd_min_pg_log_entries=5",
    "osd_max_pg_log_entries=20",
    "osd_max_backfills=4",
    "osd_scrub_min_interval=5",
    "osd_deep_scrub_interval=10",
];

/// Something that the thrasher did, and must undo.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    Killed(u32),
    Stopped(u32),
    Frozen(u32),
    Out(u32),
    MonitorKilled(&'static str),
}

struct Thrasher<'a> {
    cluster: &'a TestCluster,
    random: Rng,
    faults: BTreeSet<Fault>,
}

impl Thrasher<'_> {
    fn away(&self) -> Vec<u32> {
        let osd = |fault: &Fault| match fault {
            Fault::Killed(osd) | Fault::Stopped(osd) | Fault::Frozen(osd) => Some(*osd),
            Fault::Out(_) | Fault::MonitorKilled(_) => None,
        };
        self.faults.iter().filter_map(osd).collect()
    }

    fn allows(&self, fault: Fault) -> bool {
        let count = |kind: fn(&Fault) -> bool| self.faults.iter().filter(|fault| kind(fault)).count();
        match fault {
            Fault::Killed(osd) | Fault::Stopped(osd) | Fault::Frozen(osd) => {
                self.away().len() < MAX_FAULTS && !self.away().contains(&osd)
            }
            Fault::Out(_) => count(|fault| matches!(fault, Fault::Out(_))) < MAX_FAULTS,
            Fault::MonitorKilled(_) => count(|fault| matches!(fault, Fault::MonitorKilled(_))) == 0,
        }
    }

    async fn step(&mut self) {
        let osd = self.random.u32(..OSDS);
        let fault = match self.random.u8(..16) {
            0..3 => Some(Fault::Killed(osd)),
            3 => Some(Fault::Stopped(osd)),
            4..6 => Some(Fault::Frozen(osd)),
            6..8 => Some(Fault::Out(osd)),
            8 => self.random.choice(MONITORS).map(Fault::MonitorKilled),
            9..11 => {
                println!("marking osd.{osd} down");
                self.cluster.run(&["osd", "down", &osd.to_string()]).await;
                return;
            }
            _ => None,
        };
        if let Some(fault) = fault.filter(|fault| self.allows(*fault)) {
            self.inflict(fault).await;
        } else if let Some(fault) = self.random.choice(self.faults.iter()).copied() {
            self.mend(fault).await;
        }
    }

    async fn inflict(&mut self, fault: Fault) {
        println!("inflicting {fault:?}");
        self.faults.insert(fault);
        match fault {
            Fault::Killed(osd) => self.cluster.kill(&format!("osd.{osd}")),
            Fault::Stopped(osd) => drop(self.cluster.launcher(&["stop", &format!("osd.{osd}")]).await),
            Fault::Frozen(osd) => self.cluster.signal(&format!("osd.{osd}"), Signal::STOP),
            Fault::Out(osd) => drop(self.cluster.run(&["osd", "out", &osd.to_string()]).await),
            Fault::MonitorKilled(name) => self.cluster.kill(name),
        }
    }

    async fn mend(&mut self, fault: Fault) {
        println!("mending {fault:?}");
        self.faults.remove(&fault);
        match fault {
            Fault::Killed(osd) | Fault::Stopped(osd) => {
                self.cluster.launcher(&["start", &format!("osd.{osd}")]).await;
            }
            Fault::Frozen(osd) => self.cluster.signal(&format!("osd.{osd}"), Signal::CONT),
            Fault::Out(osd) => drop(self.cluster.run(&["osd", "in", &osd.to_string()]).await),
            Fault::MonitorKilled(name) => drop(self.cluster.launcher(&["start", name]).await),
        }
    }

    /// A daemon that fails writes a last line that starts with its program's name. Nothing is damaged,
    /// so whatever a scrub reports is false.
    fn check_logs(&self) {
        for daemon in (0..OSDS).map(|osd| format!("osd.{osd}")).chain(MONITORS.map(String::from)) {
            let is_alarm = |line: &&str| {
                ["panicked", "damaged", "shards disagree"].iter().any(|word| line.contains(word))
                    || line.starts_with("spirula-")
            };
            assert_eq!(self.cluster.log(&daemon).lines().find(is_alarm), None, "in the log of {daemon}");
        }
    }
}

fn number_from_environment(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} is no number")))
}

#[tokio::test]
async fn no_answer_is_wrong_whatever_happens_to_the_daemons() {
    let length = Duration::from_secs(number_from_environment("SPIRULA_THRASH_SECONDS", 60));
    let seed = number_from_environment("SPIRULA_THRASH_SEED", 1);
    let osds = OSDS.to_string();
    let settings = SETTINGS.iter().flat_map(|setting| ["--set", setting]);
    let cluster = TestCluster::start(&Vec::from_iter(settings.chain(["--osds", &osds, "--mons", "3"]))).await;
    println!("thrashing {} for {length:?} with seed {seed}", cluster.dir().display());
    cluster.create_pool("narrow", Layout::Erasure(2, 1), &[]).await;
    cluster.create_pool("replicated", Layout::Replicated, &[]).await;
    for osd in ["0", "1"] {
        cluster.run(&["config", "set", &format!("osd.{osd}"), "osd_workers", "2"]).await;
        cluster.run(&["osd", "down", osd]).await;
    }

    let mut load = Load::start(&cluster, &["data", "narrow", "replicated"], seed).await;
    let mut thrasher = Thrasher { cluster: &cluster, random: Rng::with_seed(seed), faults: BTreeSet::new() };
    let began = Instant::now();
    while began.elapsed() < length {
        for _ in (0..15).take_while(|_| began.elapsed() < length) {
            thrasher.step().await;
            // Short pauses land the next fault in the middle of peering, and long ones let the grace run out.
            let longest = if thrasher.random.u8(..4) == 0 { 5000 } else { 600 };
            tokio::time::sleep(Duration::from_millis(thrasher.random.u64(..longest))).await;
            load.check();
            thrasher.check_logs();
        }
        // A stuck PG would otherwise go unnoticed until the end, and a later fault might free it.
        for fault in thrasher.faults.clone().into_iter().rev() {
            thrasher.mend(fault).await;
        }
        load.advance().await;
    }

    let scrubs = |osd| cluster.log(&format!("osd.{osd}")).matches("scrubbed").count();
    let scrubs: usize = (0..OSDS).map(scrubs).sum();
    println!("{scrubs} scrubs ended under the faults");
    for flag in ["noscrub", "nodeep-scrub"] {
        cluster.run(&["osd", "set", flag]).await;
    }
    cluster.wait_until_clean().await;
    super::damage::scrub(&cluster, &["osd", "deep-scrub", "all"]).await;
    wait_until_no_slot_is_taken(&cluster, OSDS).await;
    let written = load.stop().await;
    written.verify().await;
    // Reads with an OSD away are decoded, which shows whether parity agrees with the data.
    for osd in [thrasher.random.u32(..OSDS / 2), thrasher.random.u32(OSDS / 2..OSDS)] {
        cluster.wait_until_clean().await;
        thrasher.inflict(Fault::Stopped(osd)).await;
        written.verify().await;
        thrasher.mend(Fault::Stopped(osd)).await;
    }
    thrasher.check_logs();
}
