//! Failures of the monitors and the manager, and of everything at once.

use rustix::process::Signal;
use serde_json::json;
use spirula_client::internal::Internals;
use spirula_mon_client::{Start, Update};

use super::load::Load;
use super::{PATIENT, runs, wait_for_osd, wait_until_clean_with};
use crate::fixture::{TestCluster, eventually};

#[tokio::test]
async fn restarting_the_monitor_or_the_manager_marks_nobody_down() {
    let cluster = TestCluster::start(&[]).await;
    let client = cluster.connect().await;
    let mut load = Load::start(&cluster, &["data"], 1).await;
    let before = runs(&client).await;
    for daemon in ["mon.a", "mgr.x"] {
        cluster.kill(daemon);
        load.advance().await;
        cluster.launcher(&["start", daemon]).await;
        cluster.wait_until_clean().await;
    }
    load.finish().await;
    assert_eq!(runs(&client).await, before);
}

#[tokio::test]
async fn osds_follow_monitors_that_were_added_once_the_first_is_removed() {
    let cluster = TestCluster::start(&PATIENT).await;
    let client = cluster.connect().await;
    let mut load = Load::start(&cluster, &["data"], 2).await;
    cluster.launcher(&["add-mon"]).await;
    cluster.launcher(&["add-mon"]).await;
    cluster.run(&["mon", "rm", "a"]).await;
    cluster.launcher(&["stop", "mon.a"]).await;
    let quorum = async || cluster.json(&["quorum_status"]).await["quorum_names"] == json!(["b", "c"]);
    eventually("the new monitors are the quorum", quorum).await;

    cluster.kill("osd.0");
    wait_for_osd(&client, 0, "down", |osd| !osd.up).await;
    load.advance().await;
    load.finish().await;
}

#[tokio::test]
async fn every_acknowledged_write_outlives_the_death_of_every_daemon() {
    let cluster = TestCluster::start(&[]).await;
    let mut load = Load::start(&cluster, &["data"], 3).await;
    for _ in 0..2 {
        for daemon in ["osd.0", "osd.1", "osd.2", "osd.3", "osd.4", "osd.5", "mon.a", "mgr.x"] {
            cluster.kill(daemon);
        }
        cluster.launcher(&["up"]).await;
        load.advance().await;
    }
    load.finish().await;
}

#[tokio::test]
async fn an_osd_that_slept_through_maps_that_are_gone_starts_afresh() {
    let cluster = TestCluster::start(&["--osds", "7", "--set", "mon_min_osdmap_epochs=2"]).await;
    let client = cluster.connect().await;
    let mut load = Load::start(&cluster, &["data"], 4).await;

    cluster.signal("osd.6", Signal::STOP);
    wait_for_osd(&client, 6, "down", |osd| !osd.up).await;
    let asleep_since = client.epoch();
    cluster.run(&["osd", "out", "6"]).await;
    eventually("the monitors have dropped those maps", async || {
        cluster.run(&["osd", "set", "noout"]).await;
        cluster.run(&["osd", "unset", "noout"]).await;
        let mut updates = client.monitors().subscribe(Start::Oldest);
        loop {
            if let Ok(Update::Map(oldest)) = updates.next().await {
                return oldest.epoch > asleep_since.next();
            }
        }
    })
    .await;
    cluster.signal("osd.6", Signal::CONT);
    cluster.run(&["osd", "in", "6"]).await;
    wait_until_clean_with(&cluster, 6, true).await;
    load.advance().await;
    load.finish().await;
}

#[tokio::test]
async fn an_osd_that_may_not_boot_says_why_and_exits() {
    let cluster = TestCluster::start(&["--osds", "3"]).await;
    let start = ["cluster", "start", "osd.0"];
    cluster.launcher(&["stop", "osd.0"]).await;
    cluster.run(&["config", "set", "osd.0", "osd_debug_release", "0"]).await;
    let (_, refusal) = cluster.refused(&start).await;
    assert!(refusal.contains("runs release 0"), "{refusal}");

    cluster.run(&["config", "rm", "osd.0", "osd_debug_release"]).await;
    std::fs::write(cluster.dir().join("osd.0/format"), "spirula-osd 99\n").unwrap();
    let (_, refusal) = cluster.refused(&start).await;
    assert!(refusal.contains("Run the release that wrote it"), "{refusal}");
}
