//! Monitors join, leave, move and lose their data.

use std::time::Duration;

use serde_json::json;
use spirula_mon::MonError;
use spirula_ops::Errno;

use crate::{Cluster, NAMES, add_rack, await_quorum, command, leader, until};

#[tokio::test]
async fn one_monitor_grows_to_three_and_the_founder_leaves() {
    let mut cluster = Cluster::new(1);
    let client = cluster.client();
    // This many epochs make the log be purged, so that the new monitors need a snapshot.
    for _ in 0..40 {
        add_rack(&client).await;
    }
    let remove_a = json!({"prefix": "mon rm", "name": "a"});
    assert!(client.command(&remove_a).await.unwrap_err().message.contains("the last monitor"));
    let add_b = json!({"prefix": "mon add", "name": "b", "addr": cluster.address("b")});
    assert!(client.command(&add_b).await.unwrap_err().message.contains("start it first"));

    cluster.start("b");
    cluster.start("c");
    await_quorum(&client, &["a", "b", "c"]).await;
    command(&client, add_b).await;
    let client = cluster.client_of("b");
    let before = client.latest_map().await.unwrap();
    let was_leading = leader(&client).await == "a";
    command(&client, remove_a).await;
    await_quorum(&client, &["b", "c"]).await;
    assert_eq!(client.latest_map().await.unwrap(), before);
    if was_leading {
        assert!(matches!(cluster.failure("a").await, MonError::Removed));
        cluster.start("a");
        assert!(matches!(cluster.failure("a").await, MonError::Removed));
    }
}

#[tokio::test]
async fn a_wiped_monitor_has_no_vote_until_a_quorum_takes_it_back() {
    let mut cluster = Cluster::new(3);
    let client = cluster.client();
    await_quorum(&client, &NAMES[..3]).await;
    cluster.stop("c");
    let epoch = add_rack(&client).await;
    until(async || {
        command(&client, json!({"prefix": "quorum_status"})).await.data["quorum"] == json!([0, 1])
    })
    .await;
    let refusal = client.command(&json!({"prefix": "mon rm", "name": "a"})).await.unwrap_err();
    assert_eq!(refusal.errno, Errno::EBUSY);

    // Only b has the last epoch now. If a and c could form a quorum, it would be lost.
    cluster.stop("a");
    cluster.stop("b");
    std::fs::remove_dir_all(cluster.data("a")).unwrap();
    cluster.start("a");
    cluster.start("c");
    let hasty = cluster.client().with_timeout(Duration::from_secs(2));
    assert_eq!(hasty.latest_epoch().await.unwrap_err().errno, Errno::ETIMEDOUT);

    cluster.start("b");
    await_quorum(&client, &NAMES[..3]).await;
    cluster.stop("b");
    assert_eq!(client.latest_epoch().await.unwrap(), epoch);
}

#[tokio::test]
async fn a_monitor_that_comes_back_at_another_address_is_followed_there() {
    let mut cluster = Cluster::new(3);
    let client = cluster.client();
    await_quorum(&client, &NAMES[..3]).await;
    cluster.stop("c");
    let config = cluster.config("c");
    config.set("public_addr", &cluster.address("e")).unwrap();
    cluster.start_with(config);
    let moved = json!(cluster.address("e"));
    until(async || command(&client, json!({"prefix": "mon dump"})).await.data["mons"][2]["addr"] == moved)
        .await;
    cluster.stop("a");
    assert_eq!(add_rack(&client).await.0, 2);
}

#[tokio::test]
async fn a_follower_that_is_restored_from_a_backup_catches_up() {
    let mut cluster = Cluster::new(3);
    let (client, backup) = (cluster.client(), cluster.folder.path().join("backup"));
    await_quorum(&client, &["a", "b", "c"]).await;
    let leader = leader(&client).await;
    let followers = Vec::from_iter(["a", "b", "c"].into_iter().filter(|name| *name != leader));
    let (restored, other) = (followers[0], followers[1]);
    cluster.stop(restored);
    let copied = std::process::Command::new("cp").arg("-a").arg(cluster.data(restored)).arg(&backup).status();
    assert!(copied.unwrap().success());
    cluster.start(restored);

    // With the third monitor stopped, each commit shows that this one has all the entries before it.
    cluster.stop(other);
    add_rack(&client).await;
    let last = add_rack(&client).await;
    cluster.start(other);
    await_quorum(&client, &["a", "b", "c"]).await;
    add_rack(&client).await;

    cluster.stop(restored);
    std::fs::remove_dir_all(cluster.data(restored)).unwrap();
    std::fs::rename(&backup, cluster.data(restored)).unwrap();
    cluster.start(restored);
    cluster.stop(other);
    assert_eq!(add_rack(&client).await, last.next().next());
}
