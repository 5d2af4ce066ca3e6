//! Monitors that were restored from a backup meet one that has its own data.

use std::time::Duration;

use serde_json::json;
use spirula_mon_client::MonClient;
use spirula_osdmap::Epoch;

use crate::{Cluster, add_rack, await_quorum, command, leader};

const ALL: [&str; 3] = ["a", "b", "c"];
const RESTORED: [&str; 2] = ["b", "c"];

fn back_up(cluster: &Cluster, name: &str) {
    let (from, to) = (cluster.data(name), cluster.data(&format!("{name}.other")));
    assert!(std::process::Command::new("cp").arg("-a").arg(from).arg(to).status().unwrap().success());
}

/// Exchanges a stopped monitor's folder with its backup.
fn swap(cluster: &Cluster, name: &str) {
    let other = &format!("{name}.other");
    for (from, to) in [(name, "aside"), (other, name), ("aside", other)] {
        std::fs::rename(cluster.data(from), cluster.data(to)).unwrap();
    }
}

fn start(cluster: &mut Cluster, names: &[&str], snapshot_entries: u32) {
    for name in names {
        let config = cluster.config(name);
        config.set("mon_snapshot_entries", &snapshot_entries.to_string()).unwrap();
        cluster.start_with(config);
    }
}

async fn term(client: &MonClient) -> u64 {
    command(client, json!({"prefix": "quorum_status"})).await.data["election_epoch"].as_u64().unwrap()
}

/// Leaves mon.a stopped on its own data, whose epoch it returns. The others run from backups, in a later term.
async fn restore_a_majority(snapshot_entries: u32) -> (Cluster, Epoch) {
    let mut cluster = Cluster::plan(3);
    start(&mut cluster, &ALL, snapshot_entries);
    let client = cluster.client();
    await_quorum(&client, &ALL).await;
    add_rack(&client).await;
    for name in RESTORED {
        cluster.stop(name);
        back_up(&cluster, name);
    }
    // With mon.c stopped, each commit shows that mon.a has the entry, and the next that it knows of the commit.
    start(&mut cluster, &["b"], snapshot_entries);
    add_rack(&client).await;
    add_rack(&client).await;
    let (own, own_term) = (add_rack(&client).await, term(&client).await);
    cluster.stop("a");
    cluster.stop("b");

    RESTORED.iter().for_each(|name| swap(&cluster, name));
    start(&mut cluster, &RESTORED, snapshot_entries);
    while term(&client).await <= own_term {
        let leader = leader(&client).await;
        cluster.stop(&leader);
        start(&mut cluster, &[&leader], snapshot_entries);
    }
    while add_rack(&client).await < Epoch(own.0 + 40) {}
    (cluster, own)
}

#[tokio::test]
async fn a_restored_quorum_cannot_replace_a_monitor_s_own_data_with_its_snapshot() {
    let (mut cluster, own) = restore_a_majority(8).await;
    cluster.start("a");
    let refusal = cluster.failure("a").await.to_string();
    assert!(refusal.starts_with("the leading monitor lacks entries"), "{refusal}");

    // The documented way on: mon.c has its old folder, and the restored folders are never started again.
    RESTORED.iter().for_each(|name| cluster.stop(name));
    swap(&cluster, "c");
    start(&mut cluster, &["a", "c"], 8);
    assert_eq!(add_rack(&cluster.client()).await, own.next());
}

#[tokio::test]
async fn a_restored_quorum_cannot_add_its_entries_to_a_monitor_s_own_log() {
    let (mut cluster, own) = restore_a_majority(1000).await;
    let client = cluster.client();
    let follower = if leader(&client).await == "b" { "c" } else { "b" };
    start(&mut cluster, &["a"], 1000);
    cluster.stop(follower);
    let change = json!({"prefix": "osd set", "key": "noout"});
    assert!(cluster.client().with_timeout(Duration::from_secs(5)).command(&change).await.is_err());

    cluster.stop("a");
    cluster.stop(if follower == "b" { "c" } else { "b" });
    swap(&cluster, "c");
    start(&mut cluster, &["a", "c"], 1000);
    assert_eq!(add_rack(&client).await, own.next());
}

#[tokio::test]
async fn a_restored_leader_does_not_go_on_leading_in_its_old_term() {
    let mut cluster = Cluster::plan(3);
    start(&mut cluster, &ALL, 1000);
    let client = cluster.client();
    await_quorum(&client, &ALL).await;
    let restored = leader(&client).await;
    let followers = Vec::from_iter(ALL.into_iter().filter(|name| *name != restored));
    let frozen = cluster.freeze(&restored);
    back_up(&cluster, &restored);
    drop(frozen);

    // Each follower in turn is needed for a commit, so both have the epoch that is noted.
    cluster.stop(followers[0]);
    add_rack(&client).await;
    let committed = add_rack(&client).await;
    start(&mut cluster, &followers[..1], 1000);
    cluster.stop(followers[1]);
    add_rack(&client).await;
    cluster.stop(followers[0]);
    cluster.stop(&restored);

    swap(&cluster, &restored);
    start(&mut cluster, &ALL, 1000);
    assert!(add_rack(&client).await > committed);
}
