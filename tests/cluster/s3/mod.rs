//! The S3 gateway, as its real clients see it. The Python programs in this folder start their own gateways.

use std::process::Stdio;

use rustix::process::Signal;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use crate::fixture::{
    Layout, PATIENCE, SPIRULA, TestCluster, eventually, own_pool, run_on_shared, send_signal, within,
};

pub async fn run(cluster: &TestCluster, pool: &str, program: &str, arguments: &[&str]) {
    let mut command = Command::new("/usr/bin/python3");
    command
        .arg("-B")
        .arg(format!("{}/tests/cluster/s3/{program}", env!("CARGO_MANIFEST_DIR")))
        .args(arguments);
    command.env("SPIRULA", SPIRULA).env("SPIRULA_CONF", cluster.conf()).env("POOL", pool);
    let output = tokio::time::timeout(4 * PATIENCE, command.stdin(Stdio::null()).kill_on_drop(true).output());
    let output = output.await.expect("the program hangs").unwrap();
    assert!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
}

fn run_in_own_pool(program: &str) {
    run_on_shared(async {
        let pool = own_pool(Layout::Erasure(4, 2)).await.info().unwrap();
        run(TestCluster::shared().await, &pool.name, program, &[]).await;
    });
}

#[test]
fn boto3_gets_what_s3_promises() {
    run_in_own_pool("features.py");
}

#[test]
fn bad_requests_are_refused_and_store_nothing() {
    run_in_own_pool("refusals.py");
}

#[test]
fn a_signed_request_does_only_what_was_signed() {
    run_in_own_pool("signatures.py");
}

#[test]
fn forms_are_held_to_their_policy() {
    run_in_own_pool("forms.py");
}

#[test]
fn http_and_xml_are_spoken_as_s3_speaks_them() {
    run_in_own_pool("protocol.py");
}

#[test]
fn inline_bodies_count_in_the_pools_usage() {
    run_in_own_pool("space.py");
}

#[test]
fn a_gateway_exits_when_its_pool_is_deleted() {
    run_on_shared(async {
        let (cluster, pool) = (TestCluster::shared().await, own_pool(Layout::Erasure(2, 1)).await);
        let name = pool.info().unwrap().name;
        let mut serve = cluster.command(&["s3", "serve", &name, "--listen", "127.0.0.1:0"]);
        let mut gateway = serve.stderr(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
        let mut log = BufReader::new(gateway.stderr.take().unwrap()).lines();
        let mut said =
            async |words: &str| while !log.next_line().await.unwrap().expect(words).contains(words) {};
        within("the gateway starts", said("Serving")).await;
        cluster.run(&["osd", "pool", "delete", &name, &name, "--yes-i-really-really-mean-it"]).await;
        within("the gateway names the cause", said("has been deleted; start the gateway again")).await;
        assert!(!within("the gateway exits", gateway.wait()).await.unwrap().success());
    });
}

#[test]
fn gateways_that_race_and_die_keep_the_pool_consistent() {
    run_in_own_pool("races.py");
}

#[tokio::test]
async fn the_aws_cli_rclone_and_restic_work_also_with_an_osd_down() {
    let cluster = TestCluster::start(&[]).await;
    run(&cluster, "data", "tools.py", &[]).await;
}

#[tokio::test]
async fn gateways_show_in_status_and_get_a_budget_until_they_stop() {
    let cluster = TestCluster::start(&["--osds", "3"]).await;
    let serve = ["s3", "serve", "data", "--listen", "127.0.0.1:0"];
    let mut gateways = [(); 2].map(|()| cluster.command(&serve).stderr(Stdio::null()).spawn().unwrap());
    let listed = async || cluster.run(&["status"]).await.matches("on pool data").count();
    let budget = async || {
        let budgets = cluster.json(&["node", "budgets"]).await;
        budgets["items"].as_array().unwrap().iter().find(|it| it["metadata"]["name"] == "spirula-s3").cloned()
    };
    eventually("both are listed", async || listed().await == 2).await;
    let status = budget().await.unwrap()["status"].take();
    assert_eq!([&status["expectedPods"], &status["disruptionsAllowed"]], [2, 1]);

    send_signal(gateways[0].id().unwrap(), Signal::TERM);
    assert!(gateways[0].wait().await.unwrap().success());
    gateways[1].kill().await.unwrap();
    eventually("neither is listed", async || listed().await == 0).await;
    assert_eq!(budget().await, None);
}
