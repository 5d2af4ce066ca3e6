//! The operator's commands: the JSON that tools parse, refusals, health, and the manager's web side.

use std::process::Stdio;

use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::fixture::{TestCluster, eventually, unique};

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

async fn checks(cluster: &TestCluster) -> Vec<String> {
    cluster.json(&["health"]).await["checks"].as_object().unwrap().keys().cloned().collect()
}

async fn fetch(cluster: &TestCluster, service: &str, path: &str) -> String {
    let url = cluster.json(&["mgr", "services"]).await[service].as_str().unwrap().to_owned();
    let address = url.trim_start_matches("http://").trim_end_matches('/');
    let mut stream = tokio::net::TcpStream::connect(address).await.unwrap();
    stream.write_all(format!("GET /{path} HTTP/1.0\r\n\r\n").as_bytes()).await.unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).await.unwrap();
    response
}

#[tokio::test]
async fn queries_have_the_fields_that_tools_parse() {
    let cluster = TestCluster::shared().await;
    for (command, fields) in [
        ("status", "fsid health/status health/checks quorum_names/0 mgrmap/available"),
        ("status", "osdmap/epoch osdmap/num_osds osdmap/num_up_osds osdmap/num_in_osds"),
        ("status", "pgmap/num_pgs pgmap/pgs_by_state/0/state_name pgmap/pgs_by_state/0/count"),
        ("status", "pgmap/data_bytes pgmap/bytes_used pgmap/bytes_avail pgmap/bytes_total"),
        ("df", "stats/total_bytes pools/0/name pools/0/stats/stored pools/0/stats/max_avail"),
        ("osd df", "nodes/5/kb_used nodes/5/utilization nodes/5/pgs summary/total_kb"),
        ("osd dump", "epoch flags crush_node_flags pools/0 pg_temp osds/5/osd osds/5/up osds/5/in"),
        ("osd dump", "osds/5/up_from osds/5/up_thru osds/5/down_at osds/5/lost_at"),
        ("osd tree", "nodes/0/id nodes/0/name nodes/0/type nodes/0/children/5"),
        ("osd tree", "nodes/2/status nodes/2/crush_weight nodes/2/reweight"),
        ("osd map data x", "pgid up/5 acting/5 acting_primary"),
        (
            "pg ls",
            "pg_stats/0/pgid pg_stats/0/state pg_stats/0/up/5 pg_stats/0/acting/5 pg_stats/0/acting_primary",
        ),
        ("pg stat", "pg_summary/num_pgs pg_summary/num_pg_by_state/0/num"),
        ("pg dump", "pg_map/pg_stats/31/stat_sum/num_objects"),
        ("pg 1.0 query", "state explanation acting/5"),
        (
            "tell osd.0 dump_recovery_reservations",
            "local_reservations/max_allowed remote_reservations/queues",
        ),
        ("mgr services", "dashboard prometheus"),
        ("versions", "mon mgr osd overall"),
    ] {
        let answer = cluster.json(&words(command)).await;
        for field in words(fields) {
            assert!(
                answer.pointer(&format!("/{field}")).is_some_and(|value| !value.is_null()),
                "{command}: {field}"
            );
        }
    }
}

#[tokio::test]
async fn queries_read_as_text() {
    let cluster = TestCluster::shared().await;
    for (command, expected) in [
        ("-s", "6 osds: 6 up, 6 in"),
        ("df", "MAX AVAIL"),
        ("osd tree", "host host5"),
        ("osd ls", "0\n1\n2\n3\n4\n5\n"),
        ("osd dump", "osd.5 up   in"),
        ("osd pool ls detail", "'data' erasure profile data size 6 min_size 5 pg_num 32"),
        ("osd pool get data min_size", "min_size: 5\n"),
        ("osd erasure-code-profile get data", "k=4\nm=2\n"),
        ("pg ls-by-pool data", "\n1.1f "),
        ("config get osd.0 osd_max_backfills", "1\n"),
        ("config help osd-max-backfills", "accepts: 1 to"),
    ] {
        let text = cluster.run(&words(command)).await;
        assert!(text.contains(expected), "{command}:\n{text}");
    }
}

#[tokio::test]
async fn bad_input_names_its_cause_and_changes_nothing() {
    let cluster = TestCluster::shared().await;
    let (profile, pool) = (unique("too-wide"), unique("refused"));
    cluster.run(&["osd", "erasure-code-profile", "set", &profile, "k=8", "m=3"]).await;
    for (command, code, cause) in [
        ("osd map nowhere x", 2, "osd pool ls"),
        ("rados -p nowhere ls", 2, "osd pool create"),
        ("pg ls-by-pool nowhere", 2, "osd pool ls"),
        (&format!("osd erasure-code-profile set {pool} k=1 m=2"), 22, "from 2 to 16"),
        (&format!("osd erasure-code-profile set {pool} k=4 m=0"), 22, "from 1 to 4"),
        (&format!("osd pool create {pool} 8 erasure {profile}"), 22, "host"),
        (&format!("osd pool create {pool} 8 erasure nowhere"), 2, "profile"),
        (&format!("osd pool create {pool} 8 erasur"), 22, "PGS erasure"),
        ("osd pool rm data", 1, "--yes-i-really-really-mean-it"),
        ("osd out 0 99", 2, "osd.99"),
        ("tell osd.99 status", 2, "osd ls"),
        ("pg 1.ffff query", 2, "pg ls"),
        ("pg force-recovery 1.0 one", 22, "POOL.SEED"),
        ("pg ls sleepy", 22, "active"),
        ("pg repair 1.0 --distrust 99", 22, "holds no shard"),
        ("osd deep-scrub every", 22, "all"),
        ("config set osd osd_max_backfils 2", 22, "nearest is osd_max_backfills"),
        ("config set osd osd_max_backfills 0", 22, "range"),
        ("status --connect-timeout soon", 22, "soon"),
        ("status -c /nowhere/spirula.conf", 1, "SPIRULA_CONF"),
    ] {
        let (got, message) = cluster.refused(&words(command)).await;
        assert!(got == code && message.contains(cause), "{command}: {got}: {message}");
    }
    let map = cluster.json(&["osd", "dump"]).await;
    assert!(!map.to_string().contains(&pool) && map["osds"][0]["in"] == 1, "{map}");
}

#[tokio::test]
async fn a_flag_beats_the_environment_which_beats_the_file() {
    let cluster = TestCluster::shared().await;
    let monitors = cluster.config().get_text("mon_host").unwrap();
    let run = async |arguments: &[&str]| {
        cluster.command(arguments).env("SPIRULA_MON_HOST", "bad:port").output().await.unwrap()
    };
    assert!(String::from_utf8_lossy(&run(&["fsid"]).await.stderr).contains("\"bad:port\" is not an address"));
    assert!(run(&["fsid", "-m", &monitors]).await.status.success());
}

#[tokio::test]
async fn a_closed_pipe_is_no_panic() {
    let (cluster, (reader, writer)) = (TestCluster::shared().await, std::io::pipe().unwrap());
    drop(reader);
    let child = cluster.command(&["pg", "ls"]).stdout(writer).stderr(Stdio::piped()).spawn().unwrap();
    let output = child.wait_with_output().await.unwrap();
    assert_eq!((output.status.code(), String::from_utf8_lossy(&output.stderr)), (Some(141), "".into()));
}

#[tokio::test]
async fn health_and_metrics_follow_an_osd_that_dies_and_returns() {
    let cluster = TestCluster::start(&["--osds", "3"]).await;
    assert!(cluster.attempt(&words("rados -p data put one -"), &[7; 1000]).await.status.success());
    eventually("the write is counted", async || {
        let metrics = fetch(&cluster, "prometheus", "metrics").await;
        metrics.contains("ceph_pool_stored{pool_id=\"1\"} 1000\n")
            && metrics.contains("ceph_health_status 0\n")
    })
    .await;
    assert!(fetch(&cluster, "dashboard", "").await.contains("<title>Spirula</title>"));

    cluster.kill("osd.1");
    eventually("health names the OSD", async || {
        checks(&cluster).await == ["OSD_DOWN", "OSD_HOST_DOWN", "PG_DEGRADED"]
    })
    .await;
    let detail = cluster.run(&["health", "detail"]).await;
    assert!(
        detail.contains("osd.1 on host1 is down") && detail.contains("spirula cluster start"),
        "{detail}"
    );
    assert!(
        fetch(&cluster, "prometheus", "metrics").await.contains("ceph_osd_up{ceph_daemon=\"osd.1\"} 0\n")
    );

    cluster.launcher(&["start", "osd.1"]).await;
    eventually("health is OK", async || cluster.run(&["health"]).await == "HEALTH_OK\n").await;

    // No map changes while every OSD is frozen and none is left to report another.
    cluster.run(&["osd", "set", "nodown"]).await;
    assert!(checks(&cluster).await.contains(&"OSDMAP_FLAGS".to_owned()));
    ["osd.0", "osd.1", "osd.2"].into_iter().for_each(|osd| cluster.signal(osd, Signal::STOP));
    eventually("every PG is unknown", async || {
        states(&cluster).await == json!([{"state_name": "unknown", "count": 32}])
    })
    .await;
}

async fn states(cluster: &TestCluster) -> Value {
    cluster.json(&["status"]).await["pgmap"]["pgs_by_state"].take()
}

#[tokio::test]
async fn a_standby_takes_over_and_status_outlives_every_manager() {
    let cluster = TestCluster::start(&["--osds", "1", "--mgrs", "2"]).await;
    let active = async || cluster.json(&["mgr", "dump"]).await["active_name"].as_str().unwrap().to_owned();
    let first = active().await;

    cluster.kill(&format!("mgr.{first}"));
    eventually("the standby is active", async || ![&first, ""].contains(&active().await.as_str())).await;
    cluster.wait_until_clean().await;

    cluster.kill(&format!("mgr.{}", active().await));
    assert_eq!(checks(&cluster).await, ["MGR_DOWN"]);
    assert_eq!(states(&cluster).await, json!([{"state_name": "unknown", "count": 32}]));
    assert!(cluster.refused(&["df"]).await.1.contains("cluster start mgr.x"));

    cluster.launcher(&["start", "mgr.x"]).await;
    cluster.wait_until_clean().await;
}
