//! A monitor that is restored from a backup which lacks a pool, and then the right one again.

use serde_json::Value;

use super::PATIENT;
use crate::fixture::{TestCluster, eventually, output_of, within};

async fn epoch(cluster: &TestCluster) -> u64 {
    cluster.json(&["osd", "dump"]).await["epoch"].as_u64().unwrap()
}

/// Starts the monitor on the folder `other`, which then holds the one that it had.
async fn swap_monitor(cluster: &TestCluster) {
    cluster.launcher(&["stop", "mon.a"]).await;
    for (from, to) in [("mon.a", "aside"), ("other", "mon.a"), ("aside", "other")] {
        std::fs::rename(cluster.dir().join(from), cluster.dir().join(to)).unwrap();
    }
    cluster.launcher(&["start", "mon.a"]).await;
}

async fn checks(cluster: &TestCluster) -> Value {
    cluster.json(&["health"]).await["checks"].take()
}

#[tokio::test]
async fn osds_refuse_a_restored_monitor_and_are_whole_once_the_right_one_is_back() {
    meet_a_restored_monitor(TestCluster::start(&[&["--osds", "3"], &PATIENT[..]].concat()).await).await;
}

#[tokio::test]
async fn so_do_those_of_a_cluster_that_was_upgraded() {
    let cluster =
        TestCluster::start(&[&["--osds", "3", "--set", "mon_initial_release=1"], &PATIENT[..]].concat())
            .await;
    let format = || std::fs::read_to_string(cluster.dir().join("osd.0/format")).unwrap();
    assert!(checks(&cluster).await["OSD_UPGRADE_FINISHED"].is_object());
    assert_eq!(format(), "spirula-osd 1\n");
    cluster.run(&["osd", "require-osd-release", "latest", "--yes-i-really-mean-it"]).await;
    assert!(checks(&cluster).await["OSD_UPGRADE_FINISHED"].is_null());
    eventually("the OSD's folder has the new format", async || format() == "spirula-osd 2\n").await;
    meet_a_restored_monitor(cluster).await;
}

async fn meet_a_restored_monitor(cluster: TestCluster) {
    cluster.launcher(&["stop", "mon.a"]).await;
    output_of(tokio::process::Command::new("cp").args(["-a", "mon.a", "other"]).current_dir(cluster.dir()))
        .await;
    cluster.launcher(&["start", "mon.a"]).await;
    cluster.run(&["osd", "pool", "create", "late", "2"]).await;
    let pool = cluster.connect().await.pool("late").await.unwrap();
    within("the write", pool.write_full("a", "only copy")).await.unwrap();
    cluster.launcher(&["stop", "osd.0"]).await;
    let latest = epoch(&cluster).await;

    swap_monitor(&cluster).await;
    cluster.run(&["osd", "pool", "create", "same-id", "2"]).await;
    cluster.run(&["osd", "pool", "rm", "same-id", "same-id", "--yes-i-really-really-mean-it"]).await;
    while epoch(&cluster).await <= latest {
        cluster.run(&["osd", "set", "noout"]).await;
        cluster.run(&["osd", "unset", "noout"]).await;
    }
    let (_, refusal) = cluster.refused(&["cluster", "start", "osd.0"]).await;
    assert!(refusal.contains("another history"), "{refusal}");
    for osd in ["osd.1", "osd.2"] {
        eventually("it stops serving", async || {
            cluster.log(osd).contains("until the right monitors are back")
        })
        .await;
    }

    swap_monitor(&cluster).await;
    cluster.launcher(&["start", "osd.0"]).await;
    assert_eq!(within("the read", pool.read("a", 0, 100)).await.unwrap(), "only copy");
    cluster.wait_until_clean().await;
}
