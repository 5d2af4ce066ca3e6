//! Disks that fill up or fail to sync, and pools that reach their quotas. Each test has a cluster of its own.

mod capacity;
mod file_system;
mod fsync;
mod open_files;
mod quotas;

use futures::future::join_all;
use spirula_client::{Errno, Pool};

use crate::failures::PATIENT;
use crate::fixture::{TestCluster, eventually, noise, within};

const OBJECT_BYTES: usize = 1 << 20;
const WRITERS: u64 = 8;

/// Three OSDs at 2+1, so each holds half a byte for every byte written.
async fn small_cluster(arguments: &[&str]) -> TestCluster {
    TestCluster::start(&[&PATIENT[..], &["--osds", "3"], arguments].concat()).await
}

/// Writes objects named by their seeds, several at once, until there is no space. Returns those that were stored.
async fn fill(pool: &Pool, seeds: impl Iterator<Item = u64> + Clone) -> Vec<u64> {
    let writer = async |first| {
        let mut stored = Vec::new();
        for seed in seeds.clone().skip(first as usize).step_by(WRITERS as usize) {
            match within("a write", pool.write_full(seed.to_string(), noise(seed, OBJECT_BYTES))).await {
                Ok(()) => stored.push(seed),
                Err(error) if error.errno == Errno::ENOSPC => return stored,
                Err(error) => panic!("{error}"),
            }
        }
        panic!("the pool never fills");
    };
    join_all((0..WRITERS).map(writer)).await.concat()
}

async fn assert_intact(pool: &Pool, seeds: &[u64]) {
    for seed in seeds {
        assert!(
            within("a read", pool.read_all(seed.to_string())).await.unwrap() == noise(*seed, OBJECT_BYTES)
        );
    }
}

/// Removes half of the objects, waits until writes work, and checks the other half.
async fn assert_deleting_makes_room(pool: &Pool, seeds: &[u64]) {
    let (removed, kept) = seeds.split_at(seeds.len() / 2);
    for seed in removed {
        within("a removal", pool.remove(seed.to_string())).await.unwrap();
    }
    eventually("writes resume", async || pool.write_full("again", noise(0, OBJECT_BYTES)).await.is_ok())
        .await;
    assert_intact(pool, kept).await;
}

async fn wait_for_check(cluster: &TestCluster, name: &str, is_raised: bool) {
    eventually(&format!("{name} being raised is {is_raised}"), async || {
        cluster.json(&["health"]).await["checks"].get(name).is_some() == is_raised
    })
    .await;
}

async fn assert_no_osd_stopped(cluster: &TestCluster) {
    let dump = cluster.json(&["osd", "dump"]).await;
    assert!(dump["osds"].as_array().unwrap().iter().all(|osd| osd["up"] == 1), "{}", dump["osds"]);
    for log in (0..3).map(|osd| cluster.log(&format!("osd.{osd}"))) {
        assert!(!log.contains("spirula-osd:"), "{log}");
    }
}
