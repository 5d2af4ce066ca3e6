//! What monitors store and accept before and after the cluster requires release 2.

use serde_json::json;
use spirula_mon_client::{Start, Update};
use spirula_ops::Errno;
use spirula_osdmap::Epoch;
use spirula_proto::pb::mon::monitor_client::MonitorClient;
use spirula_proto::pb::mon::raft_client::RaftClient;
use spirula_proto::pb::mon::{Empty, RaftMessage};
use tokio::time::timeout;
use tonic::Code;

use crate::{Cluster, DEADLINE, add_rack, await_quorum, command, next_epoch};

fn start_at_release_1(cluster: &mut Cluster, name: &str) {
    let config = cluster.config(name);
    config.set("mon_initial_release", "1").unwrap();
    cluster.start_with(config);
}

fn stored_format(cluster: &Cluster, name: &str) -> Vec<u8> {
    let database = rocksdb::DB::open_for_read_only(&Default::default(), cluster.data(name).join("db"), false);
    database.unwrap().get("format").unwrap().unwrap()
}

/// How a monitor answers an empty request from one of release 1.
async fn answer_to_release_1(cluster: &Cluster, name: &str) -> Code {
    let channel = cluster.net(None).to_monitor(&cluster.address(name)).unwrap();
    let target = MonitorClient::new(channel.clone()).probe(Empty {}).await.unwrap().into_inner().store;
    let request = RaftMessage { target, release: 1, ..RaftMessage::default() };
    RaftClient::new(channel).vote(request).await.unwrap_err().code()
}

#[tokio::test]
async fn raising_the_release_changes_the_format_and_shuts_older_monitors_out() {
    let mut cluster = Cluster::plan(1);
    start_at_release_1(&mut cluster, "a");
    let client = cluster.client();
    add_rack(&client).await;
    cluster.stop("a");
    assert_eq!(stored_format(&cluster, "a"), b"1");

    cluster.start("a");
    add_rack(&client).await;
    assert_eq!(answer_to_release_1(&cluster, "a").await, Code::InvalidArgument);
    let raise = json!({"prefix": "osd require-osd-release", "release": 2, "yes_i_really_mean_it": true});
    command(&client, raise).await;
    assert_eq!(answer_to_release_1(&cluster, "a").await, Code::FailedPrecondition);

    // The new monitor gets a snapshot, and must then tell the same history.
    let mut maps = client.subscribe(Start::Current);
    next_epoch(&mut maps).await;
    while add_rack(&client).await < Epoch(30) {}
    cluster.start("b");
    await_quorum(&client, &["a", "b"]).await;
    command(&client, json!({"prefix": "mon rm", "name": "a"})).await;
    cluster.failure("a").await;
    let last = add_rack(&client).await;
    while next_epoch(&mut maps).await < last {}
    cluster.stop("b");
    assert_eq!([stored_format(&cluster, "a"), stored_format(&cluster, "b")], [b"2", b"2"]);
}

#[tokio::test]
async fn a_subscriber_takes_nothing_from_monitors_with_another_history_and_goes_on_with_the_right_ones() {
    let mut cluster = Cluster::new(1);
    let (client, aside) = (cluster.client(), cluster.folder.path().join("aside"));
    let followed = add_rack(&client).await;
    let mut maps = client.subscribe(Start::Current);
    assert_eq!(next_epoch(&mut maps).await, followed);

    cluster.stop("a");
    std::fs::rename(cluster.data("a"), &aside).unwrap();
    cluster.start("a");
    while add_rack(&client).await <= followed {}
    loop {
        let error = timeout(DEADLINE, maps.next()).await.unwrap().unwrap_err();
        assert_eq!(error.errno, Errno::ESTALE);
        if error.message.contains("another history") {
            break;
        }
    }

    cluster.stop("a");
    std::fs::remove_dir_all(cluster.data("a")).unwrap();
    std::fs::rename(&aside, cluster.data("a")).unwrap();
    cluster.start("a");
    let first = loop {
        if let Ok(update) = timeout(DEADLINE, maps.next()).await.unwrap() {
            break update;
        }
    };
    assert!(matches!(first, Update::Config(_)), "{first:?}");
    assert_eq!(add_rack(&client).await, next_epoch(&mut maps).await);
}
