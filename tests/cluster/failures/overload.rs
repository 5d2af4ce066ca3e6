//! A client that asks for far more than it reads.

use futures::{StreamExt, stream};
use spirula_client::{Op, Tid};
use spirula_ops::{FirstSent, Request, RequestId, Target};
use spirula_osdmap::ClientId;
use spirula_proto::client::objects_client::ObjectsClient;
use spirula_proto::client::{Hello, RequestFrame};

use super::{PATIENT, log};
use crate::fixture::{TestCluster, eventually, noise};

const OBJECT_BYTES: usize = 4 << 20;
const READS: u64 = 1000;

fn peak_memory(cluster: &TestCluster, daemon: &str) -> u64 {
    let pid = std::fs::read_to_string(cluster.dir().join(format!("run/{daemon}.pid"))).unwrap();
    let status = std::fs::read_to_string(format!("/proc/{}/status", pid.trim())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    peak.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
}

#[tokio::test]
async fn a_client_that_never_reads_is_slowed_and_then_dropped_while_others_are_served() {
    let cluster = TestCluster::start(&[&PATIENT[..], &["--set", "osd_client_read_timeout=3"]].concat()).await;
    let client = cluster.connect().await;
    let pool = client.pool("data").await.unwrap();
    let data = noise(1, OBJECT_BYTES);
    pool.write_full("big", data.clone()).await.unwrap();

    let read = pool.request("big", [Op::Read { offset: 0, length: 0 }]).unwrap();
    let (map, deaf) = (client.map(), ClientId(u64::MAX));
    let pg = pool.info().unwrap().pg_of(&read.object);
    let primary = map.mapping(pg).unwrap().primary.unwrap().osd;
    let frame = |tid| {
        let request = Request {
            id: RequestId { client: deaf, tid: Tid(tid) },
            lowest_unanswered: Tid(1),
            epoch: map.epoch,
            first_sent: FirstSent::default(),
            is_resend: false,
            pg,
            target: Target::Object(read.clone()),
        };
        RequestFrame::gather(request, || None)
    };
    let hello = RequestFrame::from(Hello { client: deaf.0, osd: primary.0, attempt: 1 });
    let frames = Vec::from_iter(std::iter::once(hello).chain((1..=READS).map(frame)));
    let channel = client.monitors().net().channel(&map.osd(primary).unwrap().address).unwrap();
    let mut stub = ObjectsClient::new(channel);
    let _unread = stub.session(stream::iter(frames).chain(stream::pending())).await.unwrap();

    let daemon = primary.to_string();
    eventually("the OSD drops the client", async || {
        assert!(pool.read_all("big").await.unwrap() == data);
        log(&cluster, &daemon).contains(&format!("disconnecting {deaf}"))
    })
    .await;
    let peak = peak_memory(&cluster, &daemon);
    assert!(peak < 300 << 20, "asked for 4,000 MiB, it used {} MiB", peak >> 20);
}
