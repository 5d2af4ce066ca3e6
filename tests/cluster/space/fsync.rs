//! A disk that fails one sync.

use std::process::Command;

use spirula_client::internal::Internals;
use spirula_osdmap::OsdId;

use super::*;

const SHIM: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cluster/space/fail_sync.c");

#[tokio::test]
async fn a_failed_fsync_stops_the_osd_and_is_neither_acknowledged_nor_retried() {
    let cluster = small_cluster(&[]).await;
    let (library, tally) = (cluster.dir().join("fail_sync.so"), cluster.dir().join("syncs"));
    let mut compiler = Command::new("cc");
    compiler.args(["-Wall", "-Werror", "-shared", "-fPIC", SHIM, "-o"]).arg(&library);
    assert!(compiler.status().unwrap().success());
    cluster.launcher(&["stop", "osd.1"]).await;
    let mut start = cluster.command(&["cluster", "start", "osd.1"]);
    assert!(
        start.env("LD_PRELOAD", &library).env("FAIL_SYNC", &tally).output().await.unwrap().status.success()
    );
    cluster.wait_until_clean().await;
    let client = cluster.connect().await;
    let pool = client.pool("data").await.unwrap();
    pool.write_full("1", noise(1, OBJECT_BYTES)).await.unwrap();

    std::fs::write(&tally, "").unwrap();
    within("the write", pool.write_full("2", noise(2, OBJECT_BYTES))).await.unwrap();
    assert!(!client.map().is_up(OsdId(1)), "the write was acknowledged with osd.1 still acting");
    eventually("the OSD says why it stopped", async || {
        let log = cluster.log("osd.1");
        log.lines().any(|line| line.starts_with("spirula-osd:") && line.contains("Input/output error"))
    })
    .await;
    assert_eq!(std::fs::read_to_string(&tally).unwrap(), ".", "it synced the log again");

    cluster.launcher(&["stop", "osd.1"]).await;
    cluster.launcher(&["start", "osd.1"]).await;
    cluster.wait_until_clean().await;
    cluster.launcher(&["stop", "osd.0"]).await;
    assert_intact(&pool, &[1, 2]).await;
}
