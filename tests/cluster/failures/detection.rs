//! How the cluster finds out that an OSD is gone, and what it does then.

use rustix::process::Signal;

use super::load::Load;
use super::{PATIENT, osd, runs, wait_for_osd, wait_until_clean_with};
use crate::fixture::{TestCluster, eventually};

#[tokio::test]
async fn a_killed_osd_is_found_by_its_closed_port_and_a_stopped_one_says_so() {
    let cluster = TestCluster::start(&PATIENT).await;
    let client = cluster.connect().await;
    let mut load = Load::start(&cluster, &["data"], 1).await;

    cluster.kill("osd.2");
    wait_for_osd(&client, 2, "known to have stopped", |osd| !osd.up && osd.stopped).await;
    assert_eq!(osd(&client, 2).await.last_clean, Default::default());
    load.advance().await;
    cluster.launcher(&["start", "osd.2"]).await;
    wait_until_clean_with(&cluster, 2, true).await;

    cluster.launcher(&["stop", "osd.4"]).await;
    wait_for_osd(&client, 4, "known to have stopped", |osd| !osd.up && osd.stopped).await;
    let stopped = osd(&client, 4).await;
    assert_eq!(stopped.last_clean.0, stopped.up_from);
    load.advance().await;
    load.finish().await;
}

#[tokio::test]
async fn a_frozen_osd_is_marked_down_and_accuses_nobody_when_it_wakes() {
    let cluster = TestCluster::start(&[]).await;
    let client = cluster.connect().await;
    let mut load = Load::start(&cluster, &["data"], 2).await;

    cluster.signal("osd.1", Signal::STOP);
    wait_for_osd(&client, 1, "down", |osd| !osd.up).await;
    assert!(!osd(&client, 1).await.stopped, "it may yet wake, so its leases count");
    load.advance().await;
    cluster.signal("osd.1", Signal::CONT);
    wait_for_osd(&client, 1, "up again", |osd| osd.up).await;
    wait_until_clean_with(&cluster, 1, true).await;
    load.finish().await;
    assert!(!cluster.log("osd.1").contains("does not answer"));
}

#[tokio::test]
async fn a_live_osd_that_is_marked_down_boots_again() {
    let cluster = TestCluster::start(&[]).await;
    let client = cluster.connect().await;
    let mut load = Load::start(&cluster, &["data"], 3).await;
    for workers in ["3", "1"] {
        cluster.run(&["config", "set", "osd.3", "osd_workers", workers]).await;
        let before = osd(&client, 3).await.up_from;
        cluster.run(&["osd", "down", "3"]).await;
        wait_for_osd(&client, 3, "up again", |osd| osd.up && osd.up_from > before).await;
        assert_eq!(cluster.json(&["tell", "osd.3", "status"]).await["workers"].to_string(), workers);
        load.advance().await;
    }
    cluster.wait_until_clean().await;
    load.finish().await;
}

#[tokio::test]
async fn nodown_keeps_an_osd_up_and_its_reports_are_withdrawn_when_it_answers() {
    let cluster = TestCluster::start(&[]).await;
    let client = cluster.connect().await;
    cluster.run(&["osd", "set", "nodown"]).await;
    let before = runs(&client).await;
    let all_say = |text: &str| (1..6).all(|peer| cluster.log(&format!("osd.{peer}")).contains(text));

    cluster.signal("osd.0", Signal::STOP);
    eventually("its peers report osd.0", async || all_say("osd.0 does not answer")).await;
    cluster.signal("osd.0", Signal::CONT);
    eventually("its peers withdraw their reports", async || all_say("osd.0 answers heartbeats again")).await;
    cluster.run(&["osd", "unset", "nodown"]).await;
    Load::start(&cluster, &["data"], 4).await.finish().await;
    assert_eq!(runs(&client).await, before);
}

#[tokio::test]
async fn down_becomes_out_unless_noout_covers_the_osd() {
    let cluster = TestCluster::start(&["--osds", "8", "--set", "mon_osd_down_out_interval=1"]).await;
    let client = cluster.connect().await;
    let written = Load::start(&cluster, &["data"], 5).await.stop().await;

    cluster.run(&["osd", "set-group", "noout", "osd.6"]).await;
    cluster.kill("osd.6");
    wait_for_osd(&client, 6, "down", |osd| !osd.up).await;
    cluster.kill("osd.7");
    wait_for_osd(&client, 7, "out", |osd| !osd.is_in()).await;
    assert!(osd(&client, 6).await.is_in(), "it has been down for longer, but noout covers it");

    cluster.run(&["osd", "unset-group", "noout", "osd.6"]).await;
    wait_until_clean_with(&cluster, 6, false).await;
    written.verify().await;
    cluster.launcher(&["start", "osd.7"]).await;
    assert!(osd(&client, 7).await.is_in(), "an OSD that timed out comes back in by itself");
    wait_until_clean_with(&cluster, 7, true).await;
    written.verify().await;
}
