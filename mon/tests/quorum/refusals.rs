//! What is said to those who call the wrong address, or send the wrong thing.

use std::time::Duration;

use serde_json::json;

use spirula_mon_client::MonClient;
use spirula_net as net;
use spirula_ops::Errno;
use spirula_proto::pb::mon::monitor_client::MonitorClient;
use spirula_proto::pb::mon::{BootRequest, Empty};
use uuid::Uuid;

use crate::{Cluster, DEADLINE, until};

#[tokio::test]
async fn a_closed_port_is_told_from_other_failures() {
    let cluster = Cluster::plan(1);
    let mut stub = MonitorClient::new(cluster.net(None).to_monitor(&cluster.address("a")).unwrap());
    assert!(net::is_refused(&stub.probe(Empty {}).await.unwrap_err()));
    let error = cluster.client().with_timeout(Duration::from_secs(1)).latest_epoch().await.unwrap_err();
    assert_eq!(error.errno, Errno::ETIMEDOUT);
    assert!(error.message.contains(&cluster.address("a")) && error.message.contains("mon_host"), "{error}");

    let listener = net::listen(&cluster.address("a")).await.unwrap();
    tokio::spawn(async move { while listener.accept().await.is_ok() {} });
    assert!(!net::is_refused(&stub.probe(Empty {}).await.unwrap_err()));
}

#[tokio::test]
async fn another_cluster_is_named_as_such() {
    let mut cluster = Cluster::new(1);
    let adopting = cluster.client_of("a");
    adopting.latest_epoch().await.unwrap();
    assert_eq!(adopting.net().fsid(), Some(cluster.fsid));

    let stranger = MonClient::new(cluster.net(Some(Uuid::max())), [cluster.address("a")])
        .unwrap()
        .with_timeout(DEADLINE);
    let error = stranger.command(&json!({"prefix": "osd set", "key": "noout"})).await.unwrap_err();
    assert!(
        error.errno == Errno::EPERM && error.message.contains(&format!("another cluster, {}", cluster.fsid)),
        "{error}"
    );

    let config = cluster.config("b");
    config.set("fsid", &Uuid::max().to_string()).unwrap();
    cluster.start_with(config);
    assert!(cluster.failure("b").await.to_string().contains("another cluster"));
}

#[tokio::test]
async fn a_monitor_that_cannot_start_says_why() {
    let mut cluster = Cluster::new(1);
    cluster.client().latest_epoch().await.unwrap();
    for (option, value, words) in [
        ("public_addr", cluster.address("a"), "the port is in use"),
        ("mon_data", cluster.data("a").display().to_string(), "stop the monitor that has it"),
        ("public_addr", "0.0.0.0:3300".to_owned(), "set public_addr"),
        ("fsid", String::new(), "the cluster's UUID"),
        ("mon_host", "127.0.0.1:port".to_owned(), "HOST:PORT"),
    ] {
        let config = cluster.config("b");
        config.set(option, &value).unwrap();
        cluster.start_with(config);
        let error = cluster.failure("b").await.to_string();
        assert!(error.contains(words), "{error}");
    }
}

#[tokio::test]
async fn malformed_requests_are_refused_and_the_monitor_goes_on() {
    let cluster = Cluster::new(1);
    let client = cluster.client();
    for command in
        [json!(3), json!({"prefix": "osd dumb"}), json!({"prefix": "osd set", "key": "x".repeat(9 << 20)})]
    {
        assert_eq!(client.command(&command).await.unwrap_err().errno, Errno::EINVAL);
    }
    let mut stub =
        MonitorClient::new(cluster.client_as("osd.0").await.net().to_monitor(&cluster.address("a")).unwrap());
    // A field that holds lists nested 100,000 deep.
    let nested = [&[0x81, 0xa1, b'x'][..], &[0x91; 100_000]].concat();
    for boot in [vec![], vec![0xdd, 0xff, 0xff, 0xff, 0xff], nested] {
        let request = BootRequest { id: vec![0; 16].into(), boot: boot.into() };
        assert_eq!(stub.boot_osd(request).await.unwrap_err().code(), tonic::Code::InvalidArgument);
    }
    until(async || client.latest_epoch().await.unwrap().0 == 1).await;
}
