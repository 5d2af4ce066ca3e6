//! More disks are stale or gone than the pool can spare.

use std::collections::BTreeSet;

use spirula_client::{Bytes, Errno, Pool};

use super::{PATIENT, has_state, is_acting, pgs, wait_until_clean_with};
use crate::fixture::{TestCluster, eventually, noise, within};

const OBJECTS: u64 = 48;

/// Every other object fits one chunk.
fn contents(index: u64, round: u64) -> Bytes {
    noise(index + 1000 * round, if index.is_multiple_of(2) { 100 } else { 100_000 })
}

/// Three OSDs, with the objects `0`, `1` and so on in a 2+1 pool.
async fn filled() -> (TestCluster, Pool) {
    // An OSD with a new store waits out the leases of its old one, so these must be short.
    let leases = ["--set", "osd_heartbeat_grace=40", "--set", "osd_pool_default_read_lease_ratio=0.3"];
    let cluster = TestCluster::start(&[&PATIENT[2..], &leases, &["--osds", "3"]].concat()).await;
    let pool = cluster.connect().await.pool("data").await.unwrap();
    for index in 0..OBJECTS {
        pool.write_full(index.to_string(), contents(index, 0)).await.unwrap();
    }
    (cluster, pool)
}

async fn for_the_first_two(cluster: &TestCluster, verb: &str) {
    for osd in ["osd.0", "osd.1"] {
        cluster.launcher(&[verb, osd]).await;
    }
}

async fn replace_disk(cluster: &TestCluster, osd: u32) {
    let name = format!("osd.{osd}");
    cluster.launcher(&["stop", &name]).await;
    std::fs::remove_dir_all(cluster.dir().join(&name)).unwrap();
    cluster.run(&["osd", "down", &name]).await;
    cluster.run(&["osd", "lost", &name, "--yes-i-really-mean-it"]).await;
}

#[tokio::test]
async fn a_stale_shard_and_a_current_one_bring_back_all_but_the_objects_that_they_name() {
    let (cluster, pool) = filled().await;
    cluster.launcher(&["stop", "osd.0"]).await;
    let serve_without_it =
        async || pgs(&cluster).await.iter().all(|pg| has_state(pg, "active") && !is_acting(pg, 0));
    eventually("the PGs are active without osd.0", serve_without_it).await;
    let rewritten = 0..16;
    for index in rewritten.clone() {
        pool.write_full(index.to_string(), contents(index, 1)).await.unwrap();
    }
    replace_disk(&cluster, 1).await;
    for_the_first_two(&cluster, "start").await;

    let is_recovered = |pg: &_| {
        has_state(pg, "active")
            && is_acting(pg, 0)
            && is_acting(pg, 1)
            && !has_state(pg, "recovering")
            && !has_state(pg, "recovery_wait")
    };
    eventually("the PGs have recovered what they can", async || pgs(&cluster).await.iter().all(is_recovered))
        .await;
    let (mut unfound, mut damaged) = (BTreeSet::new(), Vec::new());
    for pg in pgs(&cluster).await {
        let id = pg["pgid"].as_str().unwrap().to_owned();
        let listed = cluster.json(&["pg", &id, "list_unfound"]).await;
        let names = listed["objects"].as_array().unwrap().iter().map(|it| it["oid"]["oid"].as_str().unwrap());
        unfound.extend(names.filter_map(|name| name.parse::<u64>().ok()));
        damaged.extend((listed["num_unfound"] != 0).then_some(id));
    }
    assert!(unfound.iter().all(|index| rewritten.contains(index)), "{unfound:?}");
    assert!(rewritten.clone().all(|index| index % 2 == 0 || unfound.contains(&index)), "{unfound:?}");
    for index in (0..OBJECTS).filter(|index| !unfound.contains(index)) {
        let read = within("a read", pool.read(index.to_string(), 0, 0)).await.unwrap();
        assert!(read == contents(index, rewritten.contains(&index).into()), "object {index} is wrong");
    }
    for pg in damaged {
        cluster.run(&["pg", &pg, "mark_unfound_lost", "delete"]).await;
    }
    cluster.wait_until_clean().await;
}

#[tokio::test]
async fn force_create_pg_ends_a_loss_of_more_disks_than_parity_covers() {
    let (cluster, pool) = filled().await;
    let force = async |pg: &str| {
        cluster.attempt(&["osd", "force-create-pg", pg, "--yes-i-really-mean-it"], b"").await
    };
    assert!(!force("1.0").await.status.success(), "it was not incomplete");
    for_the_first_two(&cluster, "stop").await;
    for osd in 0..2 {
        replace_disk(&cluster, osd).await;
    }
    for_the_first_two(&cluster, "start").await;
    // A PG that is known to have been empty starts by itself.
    let has_peered = |pg: &_| {
        (has_state(pg, "incomplete") || has_state(pg, "clean")) && is_acting(pg, 0) && is_acting(pg, 1)
    };
    eventually("the PGs have peered", async || pgs(&cluster).await.iter().all(has_peered)).await;
    for pg in pgs(&cluster).await.iter().filter(|pg| has_state(pg, "incomplete")) {
        let id = pg["pgid"].as_str().unwrap();
        let advice = cluster.json(&["pg", id, "query"]).await["explanation"].to_string();
        assert!(advice.contains(&format!("osd force-create-pg {id} --yes-i-really-mean-it")), "{advice}");
        let (_, refusal) = cluster.refused(&["osd", "force-create-pg", id]).await;
        assert!(refusal.contains("--yes-i-really-mean-it"), "{refusal}");
        let output = force(id).await;
        assert!(output.status.success(), "{output:?}");
    }
    wait_until_clean_with(&cluster, 1, true).await;
    let listed = cluster.run(&["rados", "-p", "data", "ls"]).await;
    let kept = BTreeSet::from_iter(listed.lines().map(|name| name.parse::<u64>().unwrap()));
    assert!(!kept.is_empty() && kept.iter().all(|index| index % 2 == 0), "{kept:?}");
    for index in 0..OBJECTS {
        let read = pool.read(index.to_string(), 0, 0).await.map_err(|error| error.errno);
        assert!(read == if kept.contains(&index) { Ok(contents(index, 0)) } else { Err(Errno::ENOENT) });
    }
    pool.write_full("new", contents(1, 0)).await.unwrap();
}
