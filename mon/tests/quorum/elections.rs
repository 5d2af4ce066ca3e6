//! Clients see a pause and nothing else when a minority of monitors stops or freezes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use serde_json::json;
use spirula_mon_client::{Start, Update};
use spirula_ops::Errno;
use spirula_osdmap::Epoch;

use crate::{Cluster, NAMES, add_rack, await_quorum, command, leader, next_epoch, until};

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn commands_apply_once_and_subscribers_miss_nothing_while_leaders_stop_and_freeze() {
    let mut cluster = Cluster::new(3);
    let client = cluster.client();
    let mut subscription = client.subscribe(Start::Oldest);
    let (count, done) = (Arc::new(AtomicU32::new(0)), Arc::new(AtomicBool::new(false)));
    let (writer, written, finished) = (client.clone(), count.clone(), done.clone());
    let load = tokio::spawn(async move {
        let mut old = None;
        while !finished.load(Ordering::SeqCst) {
            let new = written.load(Ordering::SeqCst) + 1;
            // A swap that ran twice would fail the second time.
            assert!(writer.swap_key("count", old.as_deref(), Some(&new.to_string())).await.unwrap());
            assert_eq!(add_rack(&writer).await, Epoch(new + 1));
            old = Some(new.to_string());
            written.store(new, Ordering::SeqCst);
        }
    });
    let progress = async || {
        let goal = count.load(Ordering::SeqCst) + 12;
        until(async || count.load(Ordering::SeqCst) >= goal || load.is_finished()).await;
    };

    for _ in 0..2 {
        let name = leader(&client).await;
        cluster.stop(&name);
        progress().await;
        cluster.start(&name);
        await_quorum(&client, &NAMES[..3]).await;

        let frozen = cluster.freeze(&leader(&client).await);
        progress().await;
        drop(frozen);
        await_quorum(&client, &NAMES[..3]).await;
    }
    done.store(true, Ordering::SeqCst);
    load.await.unwrap();
    for epoch in 1..=count.load(Ordering::SeqCst) + 1 {
        assert_eq!(next_epoch(&mut subscription).await, Epoch(epoch));
    }
}

#[tokio::test]
async fn monitors_that_seldom_get_the_cpu_keep_their_leader() {
    let cluster = Cluster::new(3);
    let client = cluster.client();
    await_quorum(&client, &NAMES[..3]).await;
    let term =
        async || command(&client, json!({"prefix": "quorum_status"})).await.data["election_epoch"].take();
    let starve = async |names: &[&str], millis| {
        let frozen = Vec::from_iter(names.iter().map(|name| cluster.freeze(name)));
        tokio::time::sleep(Duration::from_millis(millis)).await;
        for thawed in frozen {
            drop(thawed);
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        add_rack(&client).await;
    };
    // After this every monitor has seen that the machine is slow, so its other load cannot cause an election either.
    starve(&NAMES[..3], 3000).await;
    let (before, name) = (term().await, leader(&client).await);
    let mut order = NAMES[..3].to_vec();
    order.sort_by_key(|other| *other == name);
    for starved in [&order[..], &order[2..]] {
        starve(starved, 3000).await;
    }
    assert_eq!(term().await, before);
}

#[tokio::test]
async fn a_leader_that_was_frozen_never_answers_from_its_old_state() {
    let cluster = Cluster::new(3);
    let (early, late) = (cluster.client(), cluster.client());
    let frozen = cluster.freeze(&leader(&early).await);
    let epoch = add_rack(&late).await;
    let (answer, ()) = tokio::join!(early.latest_epoch(), async move {
        tokio::task::yield_now().await;
        drop(frozen);
    });
    assert_eq!(answer.unwrap(), epoch);
}

#[tokio::test]
async fn a_leader_without_a_quorum_serves_nothing_and_says_why() {
    let mut cluster = Cluster::new(3);
    let client = cluster.client();
    let (epoch, name) = (add_rack(&client).await, leader(&client).await);
    let hasty = client.clone().with_timeout(Duration::from_secs(2));
    let mut subscription = hasty.subscribe(Start::Current);
    until(async || matches!(subscription.next().await, Ok(Update::Map(_)))).await;

    let others: Vec<_> = NAMES[..3].iter().filter(|other| **other != name).collect();
    others.iter().for_each(|other| cluster.stop(other));
    assert_eq!(hasty.latest_epoch().await.unwrap_err().errno, Errno::ETIMEDOUT);
    until(async || subscription.next().await.is_err_and(|error| error.message.contains("no quorum"))).await;

    cluster.start(others[0]);
    assert_eq!(add_rack(&client).await, epoch.next());
    until(async || matches!(subscription.next().await, Ok(Update::Map(map)) if map.epoch == epoch.next()))
        .await;
}

#[tokio::test]
async fn everything_comes_back_when_all_monitors_restart() {
    for count in [1, 5] {
        let mut cluster = Cluster::new(count);
        let client = cluster.client_of(NAMES[count - 1]);
        // This makes enough epochs for some to be in a snapshot, and some only in the log.
        for _ in 0..21 {
            add_rack(&client).await;
        }
        let large = "x".repeat(1 << 20);
        assert!(client.swap_key("k", None, Some(&large)).await.unwrap());
        let before = client.latest_map().await.unwrap();
        NAMES[..count].iter().for_each(|name| cluster.stop(name));
        NAMES[..count / 2 + 1].iter().for_each(|name| cluster.start(name));
        assert_eq!(client.latest_map().await.unwrap(), before);
        assert_eq!(client.get_key("k").await.unwrap(), Some(large));
    }
}
