//! `spirula rados`, as a user runs it.

use std::fs;
use std::process::Stdio;

use serde_json::json;
use spirula_client::limits::MAX_OBJECT_SIZE;
use tokio::io::{AsyncBufReadExt, BufReader};

use super::classes::sha256;
use crate::fixture::{Layout, TestCluster, eventually, noise, run_on_shared, unique};

/// `spirula rados` in one namespace of one pool.
struct Rados<'a> {
    cluster: &'a TestCluster,
    pool: String,
    namespace: String,
}

impl<'a> Rados<'a> {
    fn new(cluster: &'a TestCluster) -> Self {
        Self { cluster, pool: "data".to_owned(), namespace: unique("test") }
    }

    fn line<'b>(&'b self, arguments: &[&'b str]) -> Vec<&'b str> {
        [&["rados", "-p", &self.pool, "-N", &self.namespace], arguments].concat()
    }

    async fn run(&self, arguments: &[&str]) -> String {
        self.cluster.run(&self.line(arguments)).await
    }

    async fn json(&self, arguments: &[&str]) -> serde_json::Value {
        self.cluster.json(&self.line(arguments)).await
    }

    async fn exit_code(&self, arguments: &[&str]) -> i32 {
        self.cluster.refused(&self.line(arguments)).await.0
    }

    async fn pipe(&self, arguments: &[&str], input: &[u8]) -> Option<Vec<u8>> {
        let output = self.cluster.attempt(&self.line(arguments), input).await;
        output.status.success().then_some(output.stdout)
    }
}

#[tokio::test]
async fn files_come_back_unchanged_after_every_daemon_is_killed() {
    let cluster = TestCluster::start(&[]).await;
    let (rados, folder) = (Rados::new(&cluster), tempfile::tempdir().unwrap());
    let path = |name: &str| folder.path().join(name).to_str().unwrap().to_owned();
    let files =
        [0, 1, 70_001, 4 << 20, 100_000_000].map(|size| (format!("crème brûlée {size}"), noise(7, size)));
    for (name, data) in &files {
        fs::write(path(name), data).unwrap();
        rados.run(&["put", name, &path(name)]).await;
        rados.run(&["setxattr", name, "à qui", name]).await;
        rados.run(&["setomapval", name, "clé", name]).await;
        rados.run(&["setomapheader", name, name]).await;
    }

    for file in fs::read_dir(cluster.dir().join("run")).unwrap() {
        file.unwrap()
            .file_name()
            .to_str()
            .unwrap()
            .strip_suffix(".pid")
            .inspect(|daemon| cluster.kill(daemon));
    }
    cluster.launcher(&["up"]).await;

    assert_eq!(rados.run(&["ls"]).await.lines().count(), files.len());
    for (name, data) in &files {
        rados.run(&["get", name, &path("back")]).await;
        assert!(fs::read(path("back")).unwrap() == *data, "{name}");
        assert_eq!(rados.run(&["exec", name, "digest", "sha256"]).await, sha256(data));
        assert_eq!(rados.run(&["getxattr", name, "à qui"]).await, *name);
        assert_eq!(rados.run(&["getomapval", name, "clé", "-"]).await, *name);
        assert_eq!(rados.run(&["getomapheader", name, "-"]).await, *name);
    }
}

#[test]
fn a_transfer_that_fails_damages_nothing() {
    run_on_shared(async {
        let (rados, file) =
            (Rados::new(TestCluster::shared().await), tempfile::NamedTempFile::new().unwrap());
        let (path, data) = (file.path().to_str().unwrap(), noise(1, 9 << 20));
        for data in [&noise(2, 10 << 20), &data] {
            rados.pipe(&["put", "a", "-"], data).await.unwrap();
        }

        file.as_file().set_len(MAX_OBJECT_SIZE + 1).unwrap();
        assert_eq!(rados.exit_code(&["put", "a", path]).await, 27);
        for unreadable in ["/", "/no/such/file"] {
            rados.exit_code(&["put", "a", unreadable]).await;
        }
        for object in ["a", "new"] {
            assert_eq!(rados.pipe(&["put", object, "-"], &vec![0; MAX_OBJECT_SIZE as usize + 1]).await, None);
        }
        assert!(rados.pipe(&["get", "a", "-"], b"").await.unwrap() == data);

        assert_eq!(rados.exit_code(&["get", "new", path]).await, 2);
        assert_eq!(fs::metadata(path).unwrap().len(), MAX_OBJECT_SIZE + 1);
    });
}

#[test]
fn objects_and_their_attributes_are_edited_and_copied() {
    run_on_shared(async {
        let rados = Rados::new(TestCluster::shared().await);
        rados.pipe(&["put", "a", "-"], b"hello").await.unwrap();
        rados.pipe(&["append", "a", "-"], b" world").await.unwrap();
        rados.pipe(&["put", "a", "-", "--offset", "1"], b"a").await.unwrap();
        rados.run(&["truncate", "a", "7"]).await;
        rados.pipe(&["setomapval", "a", "binary"], b"\xff").await.unwrap();
        for change in
            [["setomapval", "a", "k", "-1"], ["setxattr", "a", "x", "1"], ["setxattr", "a", "y", "2"]]
        {
            rados.run(&change).await;
        }
        rados.run(&["rmxattr", "a", "y"]).await;
        rados.run(&["cp", "a", "b"]).await;
        assert_eq!(rados.exit_code(&["rm", "absent", "a"]).await, 2);

        assert_eq!(rados.json(&["ls"]).await, json!([{"namespace": rados.namespace, "name": "b"}]));
        assert!(rados.run(&["ls", "--all"]).await.contains(&format!("{}\tb\n", rados.namespace)));
        assert_eq!(rados.run(&["get", "b", "-"]).await, "hallo w");
        assert!(rados.run(&["stat", "b"]).await.ends_with(", size 7\n"));
        assert_eq!(rados.run(&["listxattr", "b"]).await, "x\n");
        let values = json!([{"key": "binary", "value": {"hex": "ff"}}, {"key": "k", "value": "-1"}]);
        assert_eq!(rados.json(&["listomapvals", "b"]).await, values);
        assert_eq!(rados.run(&["listomapkeys", "b", "-f", "yaml"]).await, "- binary\n- k\n");
        rados.run(&["rmomapkey", "b", "binary"]).await;
        assert_eq!(rados.run(&["listomapkeys", "b"]).await, "k\n");
        rados.run(&["clearomap", "b"]).await;
        assert_eq!(rados.exit_code(&["getomapval", "b", "k"]).await, 2);

        let (code, message) = rados.cluster.refused(&["rados", "-p", "absent", "ls"]).await;
        assert!(code == 2 && message.contains("osd pool ls"), "{message}");
        assert!(rados.run(&["lspools"]).await.lines().any(|pool| pool == "data"));
    });
}

#[test]
fn a_snapshot_is_taken_read_and_rolled_back_to() {
    run_on_shared(async {
        let rados = Rados { pool: unique("pool"), ..Rados::new(TestCluster::shared().await) };
        rados.cluster.create_pool(&rados.pool, Layout::Erasure(4, 2), &[]).await;
        rados.pipe(&["put", "a", "-"], b"old").await.unwrap();
        rados.run(&["mksnap", "monday"]).await;
        rados.pipe(&["put", "a", "-"], b"newer").await.unwrap();
        assert_eq!(rados.run(&["-s", "monday", "get", "a", "-"]).await, "old");
        assert_eq!(rados.json(&["listsnaps", "a"]).await["clones"][0]["snapshots"][0]["name"], "monday");
        rados.run(&["rollback", "a", "monday"]).await;
        rados.run(&["rmsnap", "monday"]).await;
        assert_eq!(rados.run(&["lssnap"]).await, "0 snaps\n");
        assert_eq!(rados.run(&["get", "a", "-"]).await, "old");
    });
}

#[test]
fn a_lock_is_broken_and_a_watcher_notified() {
    run_on_shared(async {
        let rados = Rados::new(TestCluster::shared().await);
        rados.run(&["lock", "get", "a", "door"]).await;
        assert_eq!(rados.exit_code(&["lock", "get", "a", "door"]).await, 16);
        let info = rados.json(&["lock", "info", "a", "door"]).await;
        rados.run(&["lock", "break", "a", "door", info["lockers"][0]["name"].as_str().unwrap()]).await;
        rados.run(&["lock", "get", "a", "door"]).await;

        let mut watcher = rados.cluster.command(&rados.line(&["watch", "a"]));
        let mut watcher =
            watcher.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        eventually("it watches", async || !rados.run(&["listwatchers", "a"]).await.is_empty()).await;
        assert!(rados.run(&["notify", "a", "knock", "--timeout", "120"]).await.starts_with("reply client."));
        let line = BufReader::new(watcher.stdout.take().unwrap()).lines().next_line().await.unwrap();
        assert!(line.unwrap().ends_with(": knock"));
        assert!(watcher.wait().await.unwrap().success());
    });
}

#[test]
fn a_benchmark_reads_what_it_wrote_and_cleans_up_only_that() {
    run_on_shared(async {
        let rados = Rados::new(TestCluster::shared().await);
        rados.run(&["create", "benchmark_data_of_mine"]).await;
        assert_eq!(rados.exit_code(&["bench", "120", "seq"]).await, 2);
        let write = ["bench", "120", "write", "-b", "4K", "-t", "4", "--max-objects", "20", "--no-cleanup"];
        for _ in 0..2 {
            assert_eq!(rados.json(&write).await["total_writes_made"], 20);
        }
        rados.run(&write[..9]).await;
        assert_eq!(rados.json(&["bench", "120", "seq"]).await["total_reads_made"], 20);
        assert!(rados.run(&["bench", "0.2", "rand"]).await.contains("Average IOPS"));
        assert_eq!(rados.json(&["cleanup"]).await["removed"], 40);
        assert_eq!(rados.run(&["ls"]).await, "benchmark_data_of_mine\n");
    });
}
