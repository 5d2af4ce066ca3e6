//! Budgets, evictions, the batches of updates, and `noout`.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use spirula_commands::{MgrCommand, MgrQuery};
use spirula_mgr_state::{Disruptions, Moment};
use spirula_ops::{Errno, Error};
use spirula_osdmap::{Flag, Level, OsdId, Timestamp, Weight};

use crate::cluster::Cluster;
use crate::{COPIES, six_hosts};

const MINUTE: Duration = Duration::from_secs(60);

/// Keeps the record only as text, so every request is as if to a manager that has just taken over.
struct Manager {
    cluster: Cluster,
    stored: String,
    now: Timestamp,
    steady_for: Duration,
}

impl Manager {
    fn of(cluster: Cluster) -> Self {
        Self {
            cluster,
            stored: json!(Disruptions::default()).to_string(),
            now: Timestamp(1),
            steady_for: Duration::MAX,
        }
    }

    fn ask(&mut self, command: Value) -> Result<Value, Error> {
        let (view, mut record) =
            (self.cluster.view(), serde_json::from_str::<Disruptions>(&self.stored).unwrap());
        let moment = Moment {
            view: &view,
            now: self.now,
            steady_for: self.steady_for,
            maintenance_timeout: MINUTE * 30,
        };
        record.observe(moment);
        let answer = match MgrCommand::receive(&command).into_command()? {
            MgrCommand::Disruption(request) => record.answer(moment, &request),
            MgrCommand::Query(MgrQuery::OsdOkToStop(args)) => record.ok_to_stop(&view, &args),
            other => panic!("{other:?} is not about disruptions"),
        };
        for (bucket, on) in record.noout_changes(moment) {
            self.set_noout(&bucket, on);
        }
        self.stored = json!(record).to_string();
        answer
    }

    fn set_noout(&mut self, bucket: &str, on: bool) {
        let bucket = Arc::make_mut(&mut self.cluster.map.tree).buckets.get_mut(bucket).unwrap();
        bucket.flags = on.then_some(Flag::NoOut).into_iter().collect();
    }

    fn node(&mut self, verb: &str, host: &str) -> Result<Value, Error> {
        self.ask(json!({"prefix": format!("node {verb}"), "host": host, "cordon": true}))
    }

    fn drain(&mut self, host: &str) {
        let osds: Vec<u32> = serde_json::from_value(self.node("evict", host).unwrap()).unwrap();
        self.cluster.set_up(&osds, false);
    }

    fn claim(&mut self, queue: impl IntoIterator<Item = u32>) -> Result<Value, Error> {
        self.ask(json!({"prefix": "osd claim", "ids": Vec::from_iter(queue), "max": 4}))
    }

    /// The OSDs' budgets as `NAME=MAX`, and then the buckets that have `noout`.
    fn state(&mut self) -> String {
        let list = self.ask(json!({"prefix": "node budgets"})).unwrap();
        let budgets = list["items"].as_array().unwrap().iter().filter_map(|budget| {
            let name = budget["metadata"]["name"].as_str()?.strip_prefix("spirula-osd")?;
            Some(format!("osd{name}={}", budget["spec"]["maxUnavailable"]))
        });
        let flagged = self.cluster.map.tree.buckets.iter().filter(|(_, bucket)| !bucket.flags.is_empty());
        Vec::from_iter(budgets.chain(flagged.map(|(name, _)| format!("noout:{name}")))).join(" ")
    }
}

fn three_zones() -> Manager {
    Manager::of(Cluster::new(&["x", "y", "z"], 1, 2).with_pool("copies", COPIES, Level::Zone, 32))
}

const X_BLOCKS: &str = "osd-zone-y=0 osd-zone-z=0";
const X_DRAINS: &str = "osd-zone-y=0 osd-zone-z=0 noout:x";

#[track_caller]
fn assert_waits(answer: Result<Value, Error>, why: &str) {
    let refusal = answer.unwrap_err();
    assert!(refusal.errno == Errno::EAGAIN && refusal.message.contains(why), "{refusal:?}");
}

#[test]
fn three_zones_step_by_step() {
    let mut mgr = three_zones();
    assert_eq!(mgr.state(), "osd=1");
    mgr.node("cordon", "host0").unwrap();
    assert_eq!(mgr.state(), "osd=1");

    mgr.cluster.set_up(&[0], false);
    assert_eq!(mgr.state(), X_DRAINS);
    assert_eq!(mgr.node("evict", "host0"), Ok(json!([1])));
    mgr.cluster.set_up(&[1], false);
    assert_eq!(mgr.state(), X_DRAINS);

    mgr.node("uncordon", "host0").unwrap();
    mgr.cluster.set_up(&[0, 1], true);
    mgr.cluster.recovering = [OsdId(1)].into();
    assert_eq!(mgr.state(), X_DRAINS);
    mgr.cluster.recovering.clear();
    assert_eq!(mgr.state(), "osd=1");
}

#[test]
fn a_host_is_draining_even_if_its_first_osd_held_no_pg() {
    let mut mgr = three_zones();
    mgr.cluster.osd(0).crush_weight = Weight::ZERO;
    mgr.node("cordon", "host0").unwrap();
    mgr.cluster.set_up(&[0], false);
    assert!(mgr.cluster.view().is_clean());
    assert_eq!(mgr.state(), X_DRAINS);
    assert_waits(mgr.node("evict", "host1"), "zone x is drained");
}

#[test]
fn of_two_drains_at_once_one_wins_before_anything_has_stopped() {
    let mut mgr = three_zones();
    assert_eq!(mgr.node("evict", "host0"), Ok(json!([0, 1])));
    assert_waits(
        mgr.node("evict", "host1"),
        "spirula-osd-zone-y allows no disruption, because zone x is drained",
    );
    assert_eq!(mgr.node("evict", "host0"), Ok(json!([0, 1])));
}

#[test]
fn three_cordoned_hosts_take_turns() {
    let mut mgr = three_zones();
    let hosts = ["host0", "host1", "host2"];
    hosts.iter().for_each(|host| drop(mgr.node("cordon", host).unwrap()));
    for (turn, host) in hosts.iter().enumerate() {
        mgr.drain(host);
        hosts[turn + 1..].iter().for_each(|later| assert_waits(mgr.node("evict", later), "is drained"));
        mgr.node("uncordon", host).unwrap();
        mgr.cluster.set_up(&[turn as u32 * 2, turn as u32 * 2 + 1], true);
    }
    assert_eq!(mgr.state(), "osd=1");
}

#[test]
fn hosts_of_one_domain_drain_together_at_the_lowest_level_of_any_pool() {
    let zones = || Cluster::new(&["x", "y", "z"], 2, 1).with_pool("by-zone", COPIES, Level::Zone, 32);
    let mut mgr = Manager::of(zones());
    mgr.drain("host0");
    mgr.drain("host1");
    assert_eq!(mgr.state(), X_DRAINS);

    let mut mgr = Manager::of(zones().with_pool("by-host", COPIES, Level::Host, 32));
    mgr.drain("host0");
    assert_waits(mgr.node("evict", "host1"), "spirula-osd-host-host1");
    assert!(mgr.state().ends_with("osd-host-host5=0 noout:host0"));
}

#[test]
fn a_pool_with_no_shard_to_spare_refuses_updates_and_drains_by_name() {
    let mut mgr = three_zones();
    mgr.cluster.set_min_size(3);
    let before = mgr.stored.clone();
    for refusal in [mgr.node("evict", "host0").unwrap_err(), mgr.claim(0..6).unwrap_err()] {
        assert!(refusal.errno == Errno::EBUSY && refusal.message.contains("pool copies"), "{refusal:?}");
    }
    assert_eq!(mgr.stored, before);
}

#[test]
fn nothing_is_granted_while_some_pgs_are_unknown() {
    let mut mgr = three_zones();
    mgr.cluster.silent = [OsdId(5)].into();
    assert_waits(mgr.node("evict", "host0"), "unknown");
    assert_waits(mgr.claim(0..6), "unknown");
}

#[test]
fn an_update_during_recovery_waits_until_stopping_is_safe() {
    let mut mgr = Manager::of(six_hosts());
    mgr.cluster.recovering = [OsdId(0), OsdId(1)].into();
    assert_waits(mgr.claim(2..12), "recovery must get further");
    mgr.cluster.recovering.clear();
    assert_eq!(mgr.claim(3..12), Ok(json!([3])));
}

#[test]
fn no_batch_follows_an_osd_that_never_came_back() {
    let mut mgr = Manager::of(six_hosts());
    assert_eq!(mgr.claim(0..12), Ok(json!([0, 1])));
    mgr.cluster.set_up(&[0, 1], false);
    mgr.cluster.set_up(&[1], true);
    assert_waits(mgr.claim(2..12), "osd.0 must be back first");
}

#[test]
fn an_update_and_a_drain_cannot_both_win_but_a_grant_that_nobody_uses_lapses() {
    let mut mgr = Manager::of(six_hosts());
    assert_eq!(mgr.claim(0..12), Ok(json!([0, 1])));
    assert_waits(mgr.node("evict", "host3"), "osd.0, osd.1 must be back first");
    mgr.now = mgr.now.plus(MINUTE * 3);
    assert_eq!(mgr.node("evict", "host3"), Ok(json!([6, 7])));
    assert_waits(mgr.claim(0..6), "osd.6, osd.7 must be back first");
}

#[test]
fn ok_to_stop_counts_the_stops_that_are_granted_and_grants_none() {
    let mut mgr = Manager::of(six_hosts());
    let ok_to_stop = |mgr: &mut Manager, id: u32| mgr.ask(json!({"prefix": "osd ok-to-stop", "ids": [id]}));
    assert!(ok_to_stop(&mut mgr, 6).is_ok());
    assert_eq!(mgr.node("evict", "host0"), Ok(json!([0, 1])));
    let refusal = ok_to_stop(&mut mgr, 6).unwrap_err();
    assert!(
        refusal.errno == Errno::EBUSY && refusal.message.contains("osd.0, osd.1 must be back"),
        "{refusal:?}"
    );
    assert!(ok_to_stop(&mut mgr, 1).is_ok());
}

#[test]
fn a_clock_that_jumps_neither_ends_a_grant_nor_keeps_it_for_hours() {
    for (granted, later) in [(0, 120), (120, 0)] {
        let mut mgr = Manager::of(six_hosts());
        mgr.now = Timestamp(1).plus(MINUTE * granted);
        assert_eq!(mgr.claim(0..12), Ok(json!([0, 1])));
        (mgr.now, mgr.steady_for) = (Timestamp(1).plus(MINUTE * later), Duration::ZERO);
        assert_waits(mgr.claim(6..12), "osd.0, osd.1 must be back first");
        (mgr.now, mgr.steady_for) = (mgr.now.plus(MINUTE * 2), MINUTE * 2);
        assert_eq!(mgr.claim(6..12), Ok(json!([6, 7])));
    }
}

#[test]
fn a_dead_disk_sets_no_noout_and_once_clean_the_budget_is_two() {
    let mut mgr = three_zones();
    mgr.cluster.set_up(&[0], false);
    assert_eq!(mgr.state(), X_BLOCKS);
    assert_waits(mgr.node("evict", "host1"), "zone x has osd.0 down");
    mgr.node("uncordon", "host1").unwrap();
    mgr.cluster.mark_out(&[0]);
    assert_eq!(mgr.state(), "osd=2");
    assert_eq!(mgr.node("evict", "host1"), Ok(json!([2, 3])));
}

#[test]
fn noout_ends_with_the_maintenance_timeout_and_the_drain_once_pgs_are_clean_without_it() {
    let mut mgr =
        Manager::of(Cluster::new(&["x", "y", "z"], 2, 1).with_pool("copies", COPIES, Level::Zone, 32));
    mgr.drain("host0");
    mgr.now = mgr.now.plus(MINUTE * 29);
    assert_eq!(mgr.state(), X_DRAINS);
    mgr.now = mgr.now.plus(MINUTE);
    assert_eq!(mgr.state(), X_BLOCKS);
    mgr.cluster.mark_out(&[0]);
    assert_eq!([mgr.state(), mgr.state()], ["osd=2", "osd=2"]);
}

#[test]
fn an_operators_own_noout_outlives_a_drain() {
    let mut mgr = three_zones();
    mgr.set_noout("x", true);
    mgr.drain("host0");
    mgr.node("uncordon", "host0").unwrap();
    mgr.cluster.set_up(&[0, 1], true);
    assert_eq!(mgr.state(), "osd=1 noout:x");
}

#[test]
fn only_a_host_can_be_drained_and_only_while_it_is_cordoned() {
    let mut mgr = three_zones();
    assert_eq!(mgr.node("evict", "x").unwrap_err().errno, Errno::EINVAL);
    assert_eq!(mgr.node("cordon", "host9").unwrap_err().errno, Errno::ENOENT);
    assert_eq!(
        mgr.ask(json!({"prefix": "node evict", "host": "host0"})).unwrap_err().errno,
        Errno::ECANCELED
    );
}

#[test]
fn a_majority_of_monitors_must_stay() {
    for (monitors, max_unavailable) in [(1, 0), (3, 1), (4, 1), (5, 2)] {
        let mut view = six_hosts().view();
        view.monitors.addresses = (0..monitors).map(|id: u8| (id.to_string(), String::new())).collect();
        let budget = &Disruptions::default().budgets(&view)["items"][1];
        assert_eq!(budget["metadata"]["name"], "spirula-mon");
        assert_eq!(budget["spec"]["maxUnavailable"], max_unavailable);
    }
}
