//! The cluster of `scripts/compose`, through faults and an update, under a checked load.
//!
//! It needs Docker and the whole machine, so `scripts/test` skips it and `.ci/run` runs it alone.

use std::collections::BTreeMap;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Instant;

use serde_json::{Value, json};
use spirula_client::internal::Internals;
use spirula_client::{Cluster, Config};
use spirula_config::Name;
use spirula_osdmap::{OsdId, PgId, PoolId};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::failures::load::Load;
use crate::fixture::{SPIRULA, eventually, output_of, within};

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/compose");
/// A script that destroys the project once its standard input closes, which happens even if the test is killed.
const WATCHDOG: &str = r#"read -r _; exec "$0" destroy --yes-i-really-mean-it"#;

struct Project {
    name: String,
    watchdog: Child,
    began: Instant,
}

fn in_project(name: &str, program: &str, arguments: &[&str]) -> Command {
    let mut command = Command::new(program);
    command.args(arguments).env("COMPOSE_PROJECT_NAME", name);
    command.env("SPIRULA_BINARIES", Path::new(SPIRULA).parent().unwrap());
    command
}

impl Project {
    fn new() -> Self {
        let name = format!("spirula-test-{:08x}", fastrand::u32(..));
        let watchdog =
            in_project(&name, "sh", &["-c", WATCHDOG, SCRIPT]).process_group(0).stdin(Stdio::piped()).spawn();
        Self { name, watchdog: watchdog.unwrap(), began: Instant::now() }
    }

    fn step(&self, what: &str) {
        println!("[{:3} s] {what}", self.began.elapsed().as_secs());
    }

    async fn run(&self, program: &str, arguments: &[&str]) -> String {
        output_of(&mut in_project(&self.name, program, arguments).into()).await.trim().to_owned()
    }

    /// Of a daemon such as `osd.3`.
    fn container(&self, daemon: &str) -> String {
        format!("{}-{}", self.name, daemon.replace('.', "-"))
    }

    async fn docker(&self, arguments: &[&str], daemon: &str) -> String {
        self.run("docker", &[arguments, &[&self.container(daemon)]].concat()).await
    }

    async fn address(&self, daemon: &str) -> String {
        self.docker(&["inspect", "--format={{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}"], daemon)
            .await
    }

    async fn network(&self, verb: &str, daemon: &str) {
        self.docker(&["network", verb, &format!("{}_cluster", self.name)], daemon).await;
    }

    /// Adds or deletes routes, inside a daemon's container, that drop whatever it sends to these addresses.
    async fn blackhole(&self, verb: &str, daemon: &str, addresses: &str) {
        let (network, image) = (format!("--network=container:{}", self.container(daemon)), self.new_image());
        let script =
            format!("for address in {addresses}; do ip route {verb} blackhole $address || exit; done");
        let arguments =
            ["run", "--rm", "--user=0", "--cap-add=NET_ADMIN", &network, &image, "sh", "-c", &script];
        self.run("docker", &arguments).await;
    }

    fn new_image(&self) -> String {
        format!("{}:new", self.name)
    }

    async fn connect(&self) -> Cluster {
        let exports = self
            .run(
                "bash",
                &["-c", r#"eval "$("$0" env)" && echo "$SPIRULA_MON_HOST $SPIRULA_KEYRING""#, SCRIPT],
            )
            .await;
        let config = Config::new(Name::client("admin"));
        let (monitors, keyring) = exports.split_once(' ').unwrap();
        config.set("mon_host", monitors).unwrap();
        config.set("keyring", keyring).unwrap();
        config.set("client_mount_timeout", "60").unwrap();
        Cluster::connect(&config).await.unwrap()
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _ = in_project(&self.name, SCRIPT, &["logs", "--no-color", "--tail=15"]).status();
        }
        // `wait` first closes the watchdog's input, which makes it destroy the project.
        let _ = self.watchdog.wait();
    }
}

async fn status(client: &Cluster) -> Value {
    client.admin().command(&json!({"prefix": "status"})).await.unwrap().data
}

async fn wait_until_healthy(client: &Cluster, load: &mut Load) {
    eventually("health is OK", async || {
        load.check();
        status(client).await["health"]["status"] == "HEALTH_OK"
    })
    .await;
    load.advance().await;
}

async fn wait_until_marked_down(client: &Cluster, osd: OsdId, since: spirula_osdmap::Epoch) {
    eventually(&format!("{osd} is marked down"), async || client.map().osd(osd).unwrap().down_at > since)
        .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn clients_lose_nothing_through_a_kill_two_partitions_and_a_new_image() {
    let docker = Command::new("docker").arg("version").output();
    assert!(
        docker.as_ref().is_ok_and(|output| output.status.success()),
        "this test needs Docker: {docker:?}"
    );
    let project = Project::new();
    project.run(SCRIPT, &["up"]).await;
    // Health must not depend on how full this machine's disk is.
    for option in ["mon_data_avail_warn", "mon_data_avail_crit"] {
        project.run(SCRIPT, &["spirula", "config", "set", "mon", option, "0"]).await;
    }
    project.run(SCRIPT, &["build", &project.new_image(), "ip"]).await;
    project.run(SCRIPT, &["run", "spirula", "rados", "-p", "data", "put", "shell", "/bin/sh"]).await;
    let client = project.connect().await;
    let mut load = Load::start_with([project.connect().await, project.connect().await], &["data"], 1).await;

    project.step("a container is killed");
    let epoch = client.epoch();
    project.docker(&["kill"], "osd.2").await;
    wait_until_marked_down(&client, OsdId(2), epoch).await;
    load.advance().await;
    project.docker(&["start"], "osd.2").await;
    wait_until_healthy(&client, &mut load).await;

    project.step("the leading monitor is cut off");
    let old = status(&client).await["quorum_leader_name"].as_str().unwrap().to_owned();
    project.network("disconnect", &format!("mon.{old}")).await;
    eventually("another leads", async || status(&client).await["quorum_leader_name"] != old).await;
    load.advance().await;
    project.network("connect", &format!("mon.{old}")).await;
    wait_until_healthy(&client, &mut load).await;

    project.step("a primary is cut off from its peers, but not from clients or monitors");
    let map = client.map();
    let primary = map.mapping(PgId { pool: PoolId(1), seed: 0 }).unwrap().primary.unwrap().osd;
    let peers = map.osds.iter().filter(|(id, _)| **id != primary);
    let peers = Vec::from_iter(peers.filter_map(|(_, osd)| osd.address.split(':').next())).join(" ");
    project.blackhole("add", &primary.to_string(), &peers).await;
    wait_until_marked_down(&client, primary, map.epoch).await;
    load.advance().await;
    project.blackhole("del", &primary.to_string(), &peers).await;
    wait_until_healthy(&client, &mut load).await;

    project.step("every OSD moves to a new image");
    project.run(SCRIPT, &["spirula", "orch", "restart", "osd", "--image", &project.new_image()]).await;
    for osd in map.osds.keys() {
        assert_eq!(
            project.docker(&["inspect", "--format={{.Config.Image}}"], &osd.to_string()).await,
            project.new_image()
        );
    }
    wait_until_healthy(&client, &mut load).await;

    project.step("a monitor, the manager and an OSD change addresses as they run");
    let leader = status(&client).await["quorum_leader_name"].clone();
    let mut moved = BTreeMap::new();
    for daemon in [if leader == "a" { "mon.b" } else { "mon.a" }, "mgr.x", "osd.0"] {
        let address = project.address(daemon).await;
        moved.insert(address.parse::<std::net::IpAddr>().unwrap(), daemon);
        project.network("disconnect", daemon).await;
    }
    // Docker hands out the lowest free address, so in this order each gets another's. A daemon that moved
    // restarts, which frees its address for a moment, so the last to connect can get its own back.
    let (_, last) = moved.pop_first().unwrap();
    for (old, daemon) in moved {
        project.network("connect", daemon).await;
        assert_ne!(project.address(daemon).await, old.to_string());
    }
    project.network("connect", last).await;
    wait_until_healthy(&client, &mut load).await;

    project.step("a gateway is added");
    let url = project.run(SCRIPT, &["s3"]).await;
    let mut gateway = TcpStream::connect(url.rsplit_once("http://").unwrap().1).await.unwrap();
    gateway.write_all(b"GET /absent HTTP/1.1\r\nHost: gateway\r\nConnection: close\r\n\r\n").await.unwrap();
    let mut answer = String::new();
    within("the gateway's answer", gateway.read_to_string(&mut answer)).await.unwrap();
    assert!(answer.contains("NoSuchBucket"), "{answer}");

    project.step("everything is read back");
    load.finish().await;
    assert_eq!(
        client.pool("data").await.unwrap().read_all("shell").await.unwrap(),
        std::fs::read("/bin/sh").unwrap()
    );
}
