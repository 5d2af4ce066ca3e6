//! Clusters that earlier releases stored must open whole. `docs/formats.md` says when to add an archive.

mod contents;

use std::ops::ControlFlow;
use std::path::Path;

use spirula_rocks::{Budget, RocksStore};
use spirula_store::{Column, Store};
use tokio::process::Command;

use crate::fixture::{TestCluster, eventually, free_address, output_of};

const ARCHIVES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cluster/formats");
const OSDS: [&str; 3] = ["osd.0", "osd.1", "osd.2"];
/// Found nowhere else in a store.
const LATE_VALUE: &str = "only in the log";

/// Whether no stopped OSD has stored the late update in its omap yet. Opening a store changes it, hence the copy.
async fn is_only_in_the_log(cluster: &TestCluster) -> bool {
    let (copies, mut is_stored) = (tempfile::tempdir().unwrap(), false);
    output_of(Command::new("cp").arg("-r").args(OSDS).arg(copies.path()).current_dir(cluster.dir())).await;
    for osd in OSDS {
        let store = RocksStore::open(&copies.path().join(osd), Budget { memory: 32 << 20, capacity: None });
        let mut look = |_: &[u8], value: &[u8]| {
            is_stored |= value == LATE_VALUE.as_bytes();
            ControlFlow::Continue(())
        };
        store.unwrap().scan(Column::Tables, &[][..]..&[u8::MAX; 8][..], &mut look).unwrap();
    }
    !is_stored
}

/// Kills the OSDs between an omap write's answer and its roll-forward. If that came first, it tries again.
async fn stop_with_an_update_in_the_log(cluster: &TestCluster) {
    eventually("the OSDs die in time", async || {
        cluster.launcher(&["up"]).await;
        let pool = cluster.connect().await.pool("objects").await.unwrap();
        // Storing this, which the next write hastens, undoes an earlier try.
        pool.omap_set("late", [("key", "")]).await.unwrap();
        pool.omap_set("late", [("key", LATE_VALUE)]).await.unwrap();
        OSDS.iter().for_each(|osd| cluster.kill(osd));
        cluster.launcher(&["down"]).await;
        is_only_in_the_log(cluster).await
    })
    .await;
}

async fn write_archive(archive: &Path) {
    let cluster = TestCluster::start(&["--osds", "3", "--set", "mon_snapshot_entries=16"]).await;
    contents::store(&cluster).await;
    stop_with_an_update_in_the_log(&cluster).await;
    // The launcher writes this path again, for wherever the folder is then.
    let conf = std::fs::read_to_string(cluster.conf()).unwrap();
    let portable = conf.lines().filter(|line| !line.contains(cluster.dir().to_str().unwrap()));
    std::fs::write(cluster.conf(), portable.flat_map(|line| [line, "\n"]).collect::<String>()).unwrap();

    let mut tar = Command::new("tar");
    tar.args(["--create", "--xz", "--owner=0", "--group=0", "--numeric-owner", "--sort=name"]);
    tar.args(["--exclude=./log/*", "--exclude=./run/*", "--exclude=LOG", "--exclude=LOG.old.*", "--file"]);
    output_of(tar.arg(archive).arg(".").current_dir(cluster.dir()).env("XZ_OPT", "-3")).await;
}

async fn check_archive(archive: &Path) {
    let cluster = TestCluster::vacant();
    let mut tar = Command::new("tar");
    output_of(tar.args(["--extract", "--no-same-owner", "--file"]).arg(archive).current_dir(cluster.dir()))
        .await;
    let conf = std::fs::read_to_string(cluster.conf()).unwrap();
    let address = conf.lines().find_map(|line| line.strip_prefix("mon_host = ")).unwrap();
    std::fs::write(cluster.conf(), conf.replace(address, &free_address())).unwrap();
    assert!(is_only_in_the_log(&cluster).await);

    cluster.launcher(&["up"]).await;
    contents::check(&cluster).await;
    let late = cluster.run(&["rados", "-p", "objects", "getomapval", "late", "key", "-"]).await;
    assert_eq!(late, LATE_VALUE);
    cluster.launcher(&["down"]).await;
    assert!(!is_only_in_the_log(&cluster).await);
}

#[tokio::test]
async fn every_stored_cluster_opens_whole() {
    if let Some(name) = std::env::var_os("SPIRULA_NEW_ARCHIVE") {
        let archive = Path::new(ARCHIVES).join(name).with_added_extension("tar.xz");
        assert!(!archive.exists(), "an archive is never replaced");
        write_archive(&archive).await;
    }
    let files = std::fs::read_dir(ARCHIVES).unwrap().map(|entry| entry.unwrap().path());
    let archives = Vec::from_iter(files.filter(|path| path.extension().is_some_and(|it| it == "xz")));
    assert!(!archives.is_empty());
    for archive in archives {
        check_archive(&archive).await;
    }
}
