//! Daemons that are alive and still of little use: slow, behind, half cut off, short of disk, or with a wrong clock.

use std::ffi::OsStr;
use std::time::Duration;

use rustix::process::Signal;
use spirula_client::Op;
use spirula_client::internal::Internals;
use spirula_osdmap::OsdId;

use super::{PATIENT, osd, wait_for_osd};
use crate::fixture::{Layout, TestCluster, eventually, noise, output_of, within};

const SHIM: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cluster/failures/faults.c");

/// Restarts a daemon with one of the faults of `faults.c`.
async fn restart_with(cluster: &TestCluster, daemon: &str, fault: &str, value: impl AsRef<OsStr>) {
    let library = cluster.dir().join(format!("faults-{daemon}.so"));
    let mut compiler = tokio::process::Command::new("cc");
    output_of(compiler.args(["-Wall", "-Werror", "-shared", "-fPIC", SHIM, "-o"]).arg(&library)).await;
    cluster.launcher(&["stop", daemon]).await;
    let mut start = cluster.command(&["cluster", "start", daemon]);
    output_of(start.env("LD_PRELOAD", &library).env(fault, value)).await;
}

async fn wait_for_detail(cluster: &TestCluster, check: &str, words: &[&str]) {
    eventually(&format!("{check} says {words:?}"), async || {
        let detail = cluster.json(&["health", "detail"]).await["checks"][check]["detail"].to_string();
        words.iter().all(|word| detail.contains(word))
    })
    .await;
}

#[tokio::test]
async fn an_osd_whose_data_is_lost_while_its_heartbeats_pass_is_reported() {
    let cluster = TestCluster::start(&["--osds", "3", "--set", "osd_heartbeat_grace=2"]).await;
    let (client, lost) = (cluster.connect().await, cluster.dir().join("lost-ports"));
    restart_with(&cluster, "osd.1", "LOST_PORTS", &lost).await;
    cluster.run(&["osd", "set", "nodown"]).await;
    cluster.wait_until_clean().await;
    let pool = client.pool("data").await.unwrap();
    within("a write", pool.write_full("a", noise(1, 100))).await.unwrap();

    let map = client.latest_map().await.unwrap();
    let ports = Vec::from_iter(map.osds.values().map(|osd| osd.address.rsplit(':').next().unwrap()));
    std::fs::write(&lost, ports.join(" ")).unwrap();
    let reports = ["osd.1 acknowledges no data from osd.0", "osd.1 acknowledges no data from osd.2"];
    wait_for_detail(&cluster, "OSD_SLOW_PING_TIME_BACK", &reports).await;
    let run = osd(&client, 1).await.up_from;
    cluster.run(&["osd", "unset", "nodown"]).await;
    wait_for_osd(&client, 1, "marked down", |osd| osd.down_at > run).await;

    std::fs::remove_file(&lost).unwrap();
    within("a write", pool.write_full("a", noise(2, 100))).await.unwrap();
}

#[tokio::test]
async fn a_congested_peer_holds_up_only_the_pgs_that_it_is_in() {
    let cluster = TestCluster::start(&[&PATIENT[..], &["--osds", "4"]].concat()).await;
    cluster.create_pool("copies", Layout::Replicated, &[]).await;
    cluster.wait_until_clean().await;
    let client = cluster.connect().await;
    let (pool, map) = (client.pool("copies").await.unwrap(), client.latest_map().await.unwrap());
    let acting = |name: &u32| -> Vec<OsdId> {
        let object = pool.request(name.to_string(), [Op::Stat]).unwrap().object;
        map.mapping(map.pools[&pool.id()].pg_of(&object)).unwrap().acting.into_iter().flatten().collect()
    };
    let mut pairs = (0..64).flat_map(|shared| (0..64).map(move |apart| (shared, apart)));
    let (shared, apart, peer) = pairs
        .find_map(|(shared, apart)| {
            let (with, without) = (acting(&shared), acting(&apart));
            let peer = with.iter().find(|osd| !without.contains(osd)).filter(|_| with[0] == without[0])?;
            Some((shared.to_string(), apart.to_string(), peer.to_string()))
        })
        .expect("some two PGs have one primary and differ in a peer");

    let big = noise(1, 40 << 20);
    cluster.signal(&peer, Signal::STOP);
    let others = async {
        // They follow the large write on one stream, so by the end of the first the peer is congested.
        within("a write that avoids the peer", pool.write_full(&apart, noise(2, 100))).await.unwrap();
        let thaw = async {
            within("another", pool.write_full(&apart, noise(3, 100))).await.unwrap();
            cluster.signal(&peer, Signal::CONT);
            pool.append(&shared, &b"2"[..]).await.unwrap();
        };
        tokio::join!(biased; pool.append(&shared, &b"1"[..]), thaw).0.unwrap();
    };
    let all = async { tokio::join!(biased; pool.write_full(&shared, big.clone()), others).0.unwrap() };
    within("the writes that waited", all).await;
    assert!(pool.read_all(&shared).await.unwrap() == [&big[..], b"12"].concat());
}

#[tokio::test]
async fn health_shows_a_slow_osd_wrong_clocks_and_a_monitor_that_is_short_of_disk() {
    let cluster = TestCluster::start(&["--osds", "3", "--mons", "3"]).await;
    cluster.run(&["osd", "set", "nodown"]).await;
    let stutter = async {
        loop {
            cluster.signal("osd.2", Signal::STOP);
            tokio::time::sleep(Duration::from_millis(2450)).await;
            cluster.signal("osd.2", Signal::CONT);
            std::thread::sleep(Duration::from_millis(50));
        }
    };
    tokio::select! {
        () = stutter => {}
        () = wait_for_detail(&cluster, "OSD_SLOW_PING_TIME_BACK", &["from osd.0 to osd.2"]) => {}
    }
    cluster.signal("osd.2", Signal::CONT);

    for (option, check) in [("mon_data_avail_warn", "MON_DISK_LOW"), ("mon_data_avail_crit", "MON_DISK_CRIT")]
    {
        cluster.run(&["config", "set", "mon", option, "100"]).await;
        wait_for_detail(&cluster, check, &["mon.a has", "mon.b has", "mon.c has"]).await;
    }

    restart_with(&cluster, "osd.0", "CLOCK_AHEAD", "-7200").await;
    restart_with(&cluster, "mon.c", "CLOCK_AHEAD", "7200").await;
    // Whichever monitor leads, mon.c is on one side of a comparison.
    wait_for_detail(&cluster, "MON_CLOCK_SKEW", &["mon.c", "the clock of mon.", "the clock of osd.0"]).await;
}
