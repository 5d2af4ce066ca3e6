//! Updates and drains on real daemons. Each test has a cluster of its own.

use std::collections::BTreeMap;
use std::process::Stdio;

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStderr};

use crate::failures::PATIENT;
use crate::failures::load::Load;
use crate::fixture::{TestCluster, eventually, within};

const THREE_HOSTS: &str = "hosts: [{name: host0}, {name: host1}, {name: host2}]";

/// On three hosts, so the pool `data` is 2+1.
async fn start(osds: &str) -> TestCluster {
    TestCluster::start(&[&["--osds", osds, "--hosts", "3"], &PATIENT[..]].concat()).await
}

fn write_spec(cluster: &TestCluster, text: &str) -> String {
    let path = cluster.dir().join("spec.yaml");
    std::fs::write(&path, text).unwrap();
    path.to_str().unwrap().to_owned()
}

async fn apply(cluster: &TestCluster, spec: &str) -> Value {
    cluster.json(&["orch", "apply", "-i", &write_spec(cluster, spec)]).await
}

/// When each OSD that is up booted.
async fn boots(cluster: &TestCluster) -> BTreeMap<u64, u64> {
    let dump = cluster.json(&["osd", "dump"]).await;
    let up = dump["osds"].as_array().unwrap().iter().filter(|osd| osd["up"] == 1);
    up.map(|osd| (osd["osd"].as_u64().unwrap(), osd["up_from"].as_u64().unwrap())).collect()
}

async fn budgets(cluster: &TestCluster) -> String {
    let list = cluster.json(&["node", "budgets"]).await;
    let line =
        |it: &Value| format!("{}={}", it["metadata"]["name"].as_str().unwrap(), it["spec"]["maxUnavailable"]);
    Vec::from_iter(list["items"].as_array().unwrap().iter().map(line)).join(" ")
}

async fn noout(cluster: &TestCluster) -> Value {
    cluster.json(&["osd", "dump"]).await["crush_node_flags"].take()
}

/// A command in the background.
struct Running(Child, Lines<BufReader<ChildStderr>>);

impl Running {
    fn start(cluster: &TestCluster, arguments: &[&str]) -> Self {
        let mut child =
            cluster.command(arguments).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stderr.take().unwrap()).lines();
        Self(child, lines)
    }

    /// Whether it says this before it ends.
    async fn says(&mut self, words: &str) -> bool {
        while let Some(line) = within(words, self.1.next_line()).await.unwrap() {
            println!("{line}");
            if line.contains(words) {
                return true;
            }
        }
        false
    }

    async fn exit_code(mut self) -> i32 {
        within("the command's end", self.0.wait()).await.unwrap().code().unwrap()
    }
}

#[tokio::test]
async fn of_two_zones_drained_at_once_one_waits_its_turn_and_clients_never_notice() {
    let cluster = start("6").await;
    cluster.run(&["osd", "pool", "rm", "data", "data", "--yes-i-really-really-mean-it"]).await;
    let hosts = "hosts: [{name: host0, zone: x, osds: 2}, {name: host1, zone: y, osds: 2}, {name: host2, zone: z, osds: 2}]";
    assert_eq!(apply(&cluster, hosts).await["batches"], json!([]));
    cluster.run(&["osd", "pool", "create", "copies", "8", "replicated", "--crush-failure-domain=zone"]).await;
    cluster.wait_until_clean().await;
    let at_rest = "spirula-osd=1 spirula-mon=0 spirula-mgr=1";
    assert_eq!(budgets(&cluster).await, at_rest);
    let mut load = Load::start(&cluster, &["copies"], 1).await;

    let mut drains = ["host0", "host1"].map(|host| Running::start(&cluster, &["node", "drain", host]));
    let waits = [drains[0].says("allows no disruption").await, drains[1].says("allows no disruption").await];
    assert_ne!(waits[0], waits[1]);
    let (winner, loser) = if waits[0] { (1, 0) } else { (0, 1) };
    let ([won, lost], zones) = ([winner, loser].map(|host| format!("host{host}")), ["x", "y"]);
    assert_eq!(boots(&cluster).await.len(), 4);
    // The decision outlives the manager that made it.
    cluster.launcher(&["stop", "mgr.x"]).await;
    cluster.launcher(&["start", "mgr.x"]).await;
    let blocking =
        format!("spirula-osd-zone-{}=0 spirula-osd-zone-z=0 spirula-mon=0 spirula-mgr=1", zones[loser]);
    assert_eq!(budgets(&cluster).await, blocking);
    assert_eq!(noout(&cluster).await, json!({zones[winner]: ["noout"]}));
    load.advance().await;

    cluster.run(&["node", "uncordon", &won]).await;
    for drain in drains {
        assert_eq!(drain.exit_code().await, 0);
    }
    assert_eq!(noout(&cluster).await, json!({zones[loser]: ["noout"]}));
    load.advance().await;
    cluster.run(&["node", "uncordon", &lost]).await;
    eventually("the default budget is back", async || budgets(&cluster).await == at_rest).await;
    assert_eq!(noout(&cluster).await, json!({}));
    load.finish().await;
}

#[tokio::test]
async fn a_restart_under_load_goes_host_by_host_and_resumes_after_a_kill() {
    let cluster = start("6").await;
    let report = cluster.json(&["osd", "ok-to-stop", "3", "--max", "4"]).await;
    assert_eq!((&report["ok_to_stop"], &report["osds"]), (&json!(true), &json!([0, 3])));
    let refused = cluster.attempt(&["osd", "ok-to-stop", "0", "1"], b"").await;
    assert_eq!(refused.status.code(), Some(16));
    assert_eq!(serde_json::from_slice::<Value>(&refused.stdout).unwrap()["ok_to_stop"], false);
    assert_eq!(cluster.refused(&["osd", "ok-to-stop", "six"]).await.0, 22);

    cluster.run(&["osd", "pool", "set", "data", "min_size", "3"]).await;
    for command in [&["orch", "restart", "osd"][..], &["node", "drain", "host0"]] {
        let (code, message) = cluster.refused(command).await;
        assert!(code == 16 && message.contains("pool data"), "{message}");
    }
    cluster.run(&["osd", "pool", "set", "data", "min_size", "2"]).await;
    cluster.wait_until_clean().await;

    let (load, before) = (Load::start(&cluster, &["data"], 2).await, boots(&cluster).await);
    let mut restart = Running::start(&cluster, &["orch", "restart", "osd", "--max", "4"]);
    assert!(restart.says("restarting osd.0, osd.3").await);
    // Which OSDs are safe next depends on which PGs have recovered by then.
    assert!(restart.says("(2 of 6 done)").await);
    restart.0.kill().await.unwrap();
    let halfway = boots(&cluster).await;
    cluster.run(&["orch", "restart", "osd", "--max", "4"]).await;
    let after = boots(&cluster).await;
    assert!(before.iter().all(|(osd, boot)| after[osd] > *boot), "{before:?} {after:?}");
    assert_eq!([after[&0], after[&3]], [halfway[&0], halfway[&3]]);
    load.finish().await;

    cluster.launcher(&["stop", "mgr.x"]).await;
    assert_eq!(cluster.refused(&["osd", "ok-to-stop", "0"]).await.0, 11);
}

#[tokio::test]
async fn an_osd_that_never_comes_back_holds_up_the_update_but_not_growth() {
    let cluster = start("3").await;
    let (format, before) = (cluster.dir().join("osd.0/format"), boots(&cluster).await);
    let readable = std::fs::read(&format).unwrap();
    std::fs::write(&format, "from the future").unwrap();
    let spec = format!("{THREE_HOSTS}\nconfig: {{osd_max_backfills: 2}}");
    let mut stuck = Running::start(&cluster, &["orch", "apply", "-i", &write_spec(&cluster, &spec)]);
    assert!(stuck.says("osd.0 failed").await && stuck.says("osd.0 must be back first").await);

    let grown = write_spec(&cluster, &spec.replace("host1", "host1, osds: 2"));
    let (code, message) = cluster.refused(&["orch", "apply", "-i", &grown, "--timeout", "1"]).await;
    assert!(code == 16 && message.contains("osd.0 failed"), "{message}");
    assert!(stuck.says("has taken over").await);
    assert_eq!(stuck.exit_code().await, 125);
    let now = boots(&cluster).await;
    assert_eq!((now[&1], now[&2], now.contains_key(&3)), (before[&1], before[&2], true));

    std::fs::write(&format, readable).unwrap();
    assert_eq!(cluster.json(&["orch", "apply", "-i", &grown]).await["batches"].as_array().unwrap().len(), 3);
    assert_eq!(cluster.json(&["orch", "apply", "-i", &grown]).await["batches"], json!([]));
    let reservations = cluster.json(&["tell", "osd.3", "dump_recovery_reservations"]).await;
    assert_eq!(reservations["local_reservations"]["max_allowed"], 2);
}

#[tokio::test]
async fn a_spec_that_names_a_key_is_refused_before_any_of_it_is_applied() {
    let cluster = TestCluster::start(&["--osds", "1"]).await;
    let before = cluster.json(&["config", "dump"]).await;
    for option in ["key", "keyfile", "keyring"] {
        let config = format!("{{client_notify_timeout: 7, {option}: hush}}");
        let spec = format!("hosts: [{{name: new}}]\nskipUpgradeChecks: true\nconfig: {config}");
        let (code, message) = cluster.refused(&["orch", "apply", "-i", &write_spec(&cluster, &spec)]).await;
        assert!(code == 22 && message.contains("line 3") && !message.contains("hush"), "{message}");
    }
    assert_eq!(cluster.json(&["config", "dump"]).await, before);
    assert_eq!(cluster.refused(&["config-key", "get", "orch/agenda"]).await.0, 2);
}

#[tokio::test]
async fn a_dead_disk_is_replaced_once_it_is_safe_to_destroy() {
    let cluster = start("4").await;
    let load = Load::start(&cluster, &["data"], 3).await.stop().await;
    assert_eq!(cluster.refused(&["osd", "safe-to-destroy", "3"]).await.0, 16);
    cluster.kill("osd.3");
    eventually("the others are blocked", async || budgets(&cluster).await.contains("host-host1=0")).await;
    assert_eq!(cluster.refused(&["osd", "safe-to-destroy", "3"]).await.0, 11);
    assert_eq!(noout(&cluster).await, json!({}));

    cluster.run(&["osd", "out", "3"]).await;
    eventually("the budget is 2", async || budgets(&cluster).await.starts_with("spirula-osd=2 ")).await;
    cluster.run(&["osd", "safe-to-destroy", "3"]).await;
    let spec = "hosts: [{name: host0, osds: 2}]\nupdatePolicy: {osds: {removeIfOutAndSafeToDestroy: true}}";
    let plan = cluster.run(&["orch", "apply", "-i", &write_spec(&cluster, spec), "--dry-run"]).await;
    assert!(plan.contains("Would purge osd.3") && cluster.dir().join("osd.3").exists(), "{plan}");
    let outcome = apply(&cluster, spec).await;
    assert_eq!((&outcome["purged"], &outcome["created"]), (&json!([3]), &json!([4])));
    assert_eq!(cluster.json(&["osd", "ls"]).await, json!([0, 1, 2, 4]));
    assert!(!cluster.dir().join("osd.3").exists());
    load.verify().await;
}

#[tokio::test]
async fn a_host_that_was_given_another_hosts_disk_is_not_drained_while_it_has_two_shards_of_a_pg() {
    let cluster = TestCluster::start(&[&["--osds", "4"], &PATIENT[..]].concat()).await;
    cluster.run(&["osd", "pool", "rm", "data", "data", "--yes-i-really-really-mean-it"]).await;
    cluster.run(&["osd", "erasure-code-profile", "set", "narrow", "k=2", "m=1"]).await;
    cluster.run(&["osd", "pool", "create", "data", "8", "erasure", "narrow"]).await;
    let pool = cluster.connect().await.pool("data").await.unwrap();
    for number in 0..32 {
        pool.write_full(format!("o{number}"), "kept").await.unwrap();
    }
    for flag in ["nobackfill", "norecover"] {
        cluster.run(&["osd", "set", flag]).await;
    }
    cluster.launcher(&["stop", "osd.3"]).await;
    let conf = std::fs::read_to_string(cluster.conf()).unwrap();
    std::fs::write(cluster.conf(), conf.replace("host3", "host0")).unwrap();
    cluster.launcher(&["start", "osd.3"]).await;
    assert_eq!(cluster.json(&["osd", "find", "3"]).await["host"], "host0");

    let verdict = async || cluster.attempt(&["osd", "ok-to-stop", "0", "3"], b"").await;
    eventually("the PGs serve, and need one of the two", async || {
        String::from_utf8_lossy(&verdict().await.stderr).contains("would fall below min_size")
    })
    .await;
    assert_eq!(cluster.refused(&["node", "drain", "host0", "--timeout", "1"]).await.0, 16);
    assert_eq!(boots(&cluster).await.len(), 4);

    for flag in ["nobackfill", "norecover"] {
        cluster.run(&["osd", "unset", flag]).await;
    }
    cluster.run(&["node", "drain", "host0"]).await;
    assert!(boots(&cluster).await.keys().eq(&[1, 2]));
    for number in 0..32 {
        assert_eq!(pool.read(format!("o{number}"), 0, 4).await.unwrap(), "kept");
    }
}

#[tokio::test]
async fn ok_to_stop_refuses_once_another_host_has_been_allowed_to_stop() {
    let cluster = start("3").await;
    cluster.wait_until_clean().await;
    cluster.run(&["osd", "ok-to-stop", "1"]).await;
    let claim = json!({"prefix": "osd claim", "ids": [0]});
    assert_eq!(cluster.connect().await.command(&claim).await.unwrap().data, json!([0]));
    let (code, why) = cluster.refused(&["osd", "ok-to-stop", "1"]).await;
    assert!(code == 16 && why.contains("osd.0 must be back first"), "{code}: {why}");
}

#[tokio::test]
async fn no_pool_is_deleted_while_mon_allow_pool_delete_is_false() {
    let cluster = TestCluster::start(&["--osds", "1"]).await;
    let remove = ["osd", "pool", "rm", "data", "data", "--yes-i-really-really-mean-it"];
    cluster.run(&["config", "set", "mon", "mon_allow_pool_delete", "false"]).await;
    let (code, message) = cluster.refused(&remove).await;
    assert!(code == 1 && message.contains("mon_allow_pool_delete"), "{message}");
    assert!(cluster.run(&["osd", "pool", "ls"]).await.contains("data"));

    cluster.run(&["config", "rm", "mon", "mon_allow_pool_delete"]).await;
    cluster.run(&remove).await;
    assert!(!cluster.run(&["osd", "pool", "ls"]).await.contains("data"));
}

#[tokio::test]
async fn a_central_osd_crush_update_on_start_holds_from_an_osds_first_boot() {
    let cluster = TestCluster::start(&["--osds", "1"]).await;
    let conf = std::fs::read_to_string(cluster.conf()).unwrap();
    std::fs::write(cluster.conf(), conf.replace("host0", "other")).unwrap();
    for (updates, host) in [("false", "host0"), ("true", "other")] {
        cluster.run(&["config", "set", "osd", "osd_crush_update_on_start", updates]).await;
        cluster.launcher(&["stop", "osd.0"]).await;
        cluster.launcher(&["start", "osd.0"]).await;
        assert_eq!(cluster.json(&["osd", "find", "0"]).await["host"], host);
    }
}
