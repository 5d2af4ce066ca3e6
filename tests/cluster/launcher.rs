//! `spirula cluster`: the life of a local cluster, and the daemons that refuse to start.

use std::fs;
use std::net::TcpListener;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::fixture::{SPIRULA, TestCluster, eventually, output_of};

async fn pids(cluster: &TestCluster) -> Vec<(String, Value)> {
    let daemons: Vec<Value> = serde_json::from_str(&cluster.launcher(&["ls", "-f", "json"]).await).unwrap();
    daemons
        .iter()
        .map(|daemon| (daemon["name"].as_str().unwrap().to_owned(), daemon["pid"].clone()))
        .collect()
}

async fn assert_refused(cluster: &TestCluster, arguments: &[&str], code: i32, cause: &str) -> String {
    let (got, message) = cluster.refused(&[&["cluster"], arguments].concat()).await;
    assert!(got == code && message.contains(cause), "{arguments:?}: {got}: {message}");
    message
}

#[track_caller]
fn assert_clean(status: &Value) {
    assert_eq!(
        status["pgmap"]["pgs_by_state"],
        json!([{"state_name": "active+clean", "count": 32}]),
        "{status}"
    );
}

#[tokio::test]
async fn up_brings_back_a_cluster_that_was_killed_or_stopped() {
    let cluster = TestCluster::start(&["--osds", "3", "--set", "osd max backfills=3"]).await;
    assert_clean(&cluster.json(&["status"]).await);
    assert!(cluster.attempt(&["rados", "-p", "data", "put", "kept", "-"], b"safe").await.status.success());

    let before = pids(&cluster).await;
    cluster.signal("mgr.x", Signal::STOP);
    cluster.launcher(&["up"]).await;
    assert_eq!(pids(&cluster).await, before, "a running daemon was restarted");

    before.iter().for_each(|(name, _)| cluster.kill(name));
    cluster.launcher(&["up"]).await;
    assert_clean(&cluster.json(&["status"]).await);

    cluster.launcher(&["down"]).await;
    assert!(pids(&cluster).await.iter().all(|(_, pid)| pid.is_null()));
    cluster.launcher(&["up"]).await;
    assert_eq!(cluster.run(&["rados", "-p", "data", "get", "kept", "-"]).await, "safe");

    let backfills = async || {
        cluster.json(&["tell", "osd.0", "dump_recovery_reservations"]).await["local_reservations"]["max_allowed"].clone()
    };
    assert_eq!(backfills().await, 3);
    cluster.run(&["config", "set", "osd", "osd_max_backfills", "5"]).await;
    eventually("`config set` overrides `--set`", async || backfills().await == 5).await;

    assert_refused(&cluster, &["destroy"], 1, "--yes-i-really-mean-it").await;
    let running = pids(&cluster).await;
    cluster.launcher(&["destroy", "--yes-i-really-mean-it"]).await;
    assert!(!cluster.dir().exists());
    for (name, pid) in running {
        let arguments = fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
        assert!(
            !String::from_utf8_lossy(&arguments).contains(cluster.dir().to_str().unwrap()),
            "{name} survived"
        );
    }
}

#[tokio::test]
async fn a_cluster_grows_by_an_osd_and_by_monitors() {
    let cluster = TestCluster::start(&["--osds", "2"]).await;
    for host in ["no good", "7", "osd.7"] {
        assert_refused(&cluster, &["add-osd", "--host", host], 22, "cannot name a host").await;
    }
    assert_refused(&cluster, &["start", "osd.2"], 2, "osd.0, osd.1").await;

    assert_eq!(cluster.json(&["cluster", "add-osd", "--host", "annex"]).await["name"], "osd.2");
    assert_eq!(cluster.json(&["osd", "find", "2"]).await["host"], "annex");

    cluster.launcher(&["add-mon"]).await;
    cluster.launcher(&["add-mon"]).await;
    cluster.launcher(&["stop", "mon.a"]).await;
    eventually("the new monitors miss the first", async || {
        let status = cluster.json(&["status"]).await;
        status["quorum_names"] == json!(["b", "c"]) && status["health"]["checks"]["MON_DOWN"].is_object()
    })
    .await;
    cluster.launcher(&["start", "mon.a"]).await;
    cluster.wait_until_clean().await;
}

#[tokio::test]
async fn a_monitor_can_be_added_after_the_first_was_removed() {
    let cluster = TestCluster::start(&["--osds", "1"]).await;
    cluster.launcher(&["add-mon"]).await;
    cluster.run(&["mon", "rm", "a"]).await;
    cluster.launcher(&["stop", "mon.a"]).await;
    let conf = fs::read_to_string(cluster.conf()).unwrap();
    let others = conf.split("\n\n").filter(|section| !section.starts_with("[mon.a]"));
    fs::write(cluster.conf(), Vec::from_iter(others).join("\n\n")).unwrap();

    assert_eq!(cluster.json(&["cluster", "add-mon"]).await["name"], "mon.c");

    assert_eq!(cluster.config().get_text("mon_initial_members").unwrap(), "b,c");
    cluster.launcher(&["down"]).await;
    cluster.launcher(&["up"]).await;
    assert_eq!(cluster.json(&["status"]).await["quorum_names"], json!(["b", "c"]));
}

#[tokio::test]
async fn env_aims_the_launcher_too() {
    let (cluster, elsewhere) = (TestCluster::shared().await, TestCluster::vacant());
    let script = r#"eval "$("$0" cluster env --dir "$1")" && spirula fsid && spirula cluster ls"#;
    let mut shell = tokio::process::Command::new("sh");
    shell.args(["-c", script, SPIRULA]).arg(cluster.dir()).current_dir(elsewhere.dir());
    shell.env_remove("SPIRULA_CLUSTER_DIR").env("SPIRULA_MON_HOST", "bad:port");
    assert!(output_of(&mut shell).await.contains("mon.a    running"));

    assert_refused(&elsewhere, &["ls", "-c", cluster.conf().to_str().unwrap()], 22, "--dir").await;
}

#[tokio::test]
async fn config_set_changes_the_log_level_of_running_daemons() {
    let cluster = TestCluster::start(&["--osds", "1", "--mons", "3", "--set", "log_level=error"]).await;
    cluster.run(&["config", "set", "global", "log_level", "info"]).await;

    eventually("the OSD logs that it boots again", async || {
        cluster.run(&["osd", "down", "0"]).await;
        cluster.log("osd.0").contains("INFO osd{id=0}: ")
    })
    .await;
    // The monitor that founds a cluster leads it, so this one follows.
    for daemon in ["mgr.x", "mon.c"] {
        eventually("it logs that it stops", async || {
            cluster.launcher(&["start", daemon]).await;
            cluster.launcher(&["stop", daemon]).await;
            cluster.log(daemon).contains("INFO")
        })
        .await;
    }
}

#[tokio::test]
async fn a_daemon_that_cannot_start_says_why() {
    let cluster = TestCluster::start(&["--osds", "1"]).await;
    let start_again = async |program: &str, arguments: &[&str]| {
        let mut daemon = tokio::process::Command::new(program);
        let output = daemon.arg("-c").arg(cluster.conf()).args(arguments).kill_on_drop(true).output();
        let output = crate::fixture::within("the daemon gives up", output).await.unwrap();
        assert!(!output.status.success());
        String::from_utf8_lossy(&output.stderr).into_owned()
    };
    let (osd, mon) = (env!("CARGO_BIN_EXE_spirula-osd"), env!("CARGO_BIN_EXE_spirula-mon"));
    assert!(start_again(osd, &["-i", "0"]).await.contains("in use"));
    assert!(start_again(mon, &["-i", "a"]).await.contains("in use"));

    let other = TestCluster::shared().await.config().get_text("mon_host").unwrap();
    cluster.launcher(&["stop", "osd.0"]).await;
    assert!(start_again(osd, &["-i", "0", "-m", &other]).await.contains("another cluster"));
    assert!(
        cluster
            .refused(&["status", "-m", &other, "--connect-timeout", "5"])
            .await
            .1
            .contains("another cluster")
    );

    cluster.launcher(&["down"]).await;
    let address = cluster.config().get_text("mon_host").unwrap();
    let squatter = TcpListener::bind(&address).unwrap();
    let message = assert_refused(&cluster, &["up"], 5, "mon.a did not start").await;
    assert!(message.contains("port is in use"), "{message}");
    let (code, message) = cluster.refused(&["status", "--connect-timeout", "1"]).await;
    assert!(code == 110 && message.contains(&address), "{code}: {message}");

    drop(squatter);
    fs::remove_dir_all(cluster.dir().join("osd.0")).unwrap();
    let message = assert_refused(&cluster, &["up"], 5, "osd lost").await;
    let log = cluster.log("osd.0");
    let reason =
        log.lines().find_map(|line| line.strip_prefix("spirula-osd: ").filter(|it| it.contains("osd lost")));
    assert!(message.contains(&format!("osd.0 did not start: {}\n", reason.unwrap())), "{message}");
}

#[tokio::test]
async fn a_stale_pid_file_leads_to_no_signal() {
    let cluster = TestCluster::start(&["--osds", "1"]).await;
    cluster.launcher(&["stop", "osd.0"]).await;
    let mut bystander = tokio::process::Command::new("sleep").arg("600").kill_on_drop(true).spawn().unwrap();
    fs::write(cluster.dir().join("run/osd.0.pid"), bystander.id().unwrap().to_string()).unwrap();

    cluster.launcher(&["destroy", "--yes-i-really-mean-it"]).await;

    assert!(bystander.try_wait().unwrap().is_none());
}

#[tokio::test]
async fn a_folder_that_is_no_cluster_is_left_alone() {
    let (cluster, dir) = (&TestCluster::vacant(), tempfile::tempdir().unwrap());
    let (path, absent) = (dir.path().to_str().unwrap(), dir.path().join("new"));
    fs::write(dir.path().join("spirula.conf"), "[global]").unwrap();
    for (verb, code) in
        [(&["destroy", "--yes-i-really-mean-it"][..], 2), (&["down"], 2), (&["env"], 2), (&["up"], 17)]
    {
        assert_refused(cluster, &[&["--dir", path], verb].concat(), code, "no cluster").await;
    }
    for bad in [["--mons", "2"], ["--osds", "0"], ["--hosts", "7"], ["--set", "osd_max_backfils=1"]] {
        assert_refused(cluster, &[&["up", "--dir", absent.to_str().unwrap()], &bad[..]].concat(), 22, bad[1])
            .await;
    }
    assert_eq!(fs::read_dir(path).unwrap().count(), 1);
}
