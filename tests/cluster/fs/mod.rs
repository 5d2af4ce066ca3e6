//! File systems on real daemons: the commands, the library under crashes, and mounts.

mod commands;
mod crashes;
mod mount;
mod mounts;
#[path = "../../../services/fs/tests/library/trials/mod.rs"]
mod trials;

use crate::fixture::{TestCluster, unique};

/// A new file system in the pool `data`, by name.
async fn new_fs(cluster: &TestCluster) -> String {
    let name = unique("fs");
    cluster.run(&["fs", "new", &name, "data"]).await;
    name
}

async fn assert_clean(cluster: &TestCluster, name: &str) {
    let report = cluster.json(&["fs", "check", name]).await;
    assert!(report["clean"] == true && report["intents"] == 0, "{report}");
}
