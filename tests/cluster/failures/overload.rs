//! Clients that go around the library: they ask for far more than they read, or for more than the limits allow.

use bytes::Bytes;
use futures::{StreamExt, stream};
use rustix::process::{Pid, Resource, Rlimit, prlimit};
use spirula_client::internal::Internals;
use spirula_client::{Errno, Op, Tid};
use spirula_ops::limits::{MAX_KEYS, MAX_OBJECT_SIZE, MAX_OPS};
use spirula_ops::{FirstSent, ObjectRequest, Request, RequestId, Target, ToClient};
use spirula_osdmap::ClientId;
use spirula_proto::MAX_MESSAGE;
use spirula_proto::bulk::{self, Incoming};
use spirula_proto::client::{Hello, ReplyFrame, RequestFrame, Session};

use super::PATIENT;
use crate::fixture::{TestCluster, eventually, noise, within};

const OBJECT: &str = "big";
const OBJECT_BYTES: usize = 4 << 20;

/// A cluster whose OSDs die if they take half a gibibyte more than they have at rest.
async fn capped_cluster() -> TestCluster {
    let settings = ["--osds", "3", "--set", "osd_client_read_timeout=3"];
    let cluster = TestCluster::start(&[&PATIENT[..], &settings].concat()).await;
    cluster
        .connect()
        .await
        .pool("data")
        .await
        .unwrap()
        .write_full(OBJECT, noise(1, OBJECT_BYTES))
        .await
        .unwrap();
    for osd in 0..3 {
        let pid = std::fs::read_to_string(cluster.dir().join(format!("run/osd.{osd}.pid"))).unwrap();
        let status = std::fs::read_to_string(format!("/proc/{}/status", pid.trim())).unwrap();
        let data = status.lines().find_map(|line| line.strip_prefix("VmData:")).unwrap();
        let cap = Some((data.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10) + (512 << 20));
        prlimit(
            Pid::from_raw(pid.trim().parse().unwrap()),
            Resource::Data,
            Rlimit { current: cap, maximum: cap },
        )
        .unwrap();
    }
    cluster
}

/// A stream to the object's primary that has sent these requests, unchecked.
struct Raw {
    client: ClientId,
    primary: String,
    replies: Incoming<ReplyFrame>,
}

impl Raw {
    async fn send(cluster: &TestCluster, requests: Vec<Vec<Op>>) -> Self {
        let connection = cluster.connect().await;
        let pool = connection.pool("data").await.unwrap();
        let (map, client, stat) =
            (connection.map(), connection.id(), pool.request(OBJECT, [Op::Stat]).unwrap());
        let pg = map.pools[&pool.id()].pg_of(&stat.object);
        let primary = map.mapping(pg).unwrap().primary.unwrap().osd;
        let frame = |(ops, tid): (Vec<Op>, u64)| {
            let request = Request {
                id: RequestId { client, tid: Tid(tid) },
                lowest_unanswered: Tid(1),
                epoch: map.epoch,
                first_sent: FirstSent::default(),
                is_resend: false,
                pg,
                target: Target::Object(ObjectRequest::new(stat.object.clone(), stat.mtime, ops)),
            };
            RequestFrame::gather(request, || None)
        };
        let hello = RequestFrame::from(Hello { client: client.0, osd: primary.0, attempt: 1 });
        let frames = Vec::from_iter([hello].into_iter().chain(requests.into_iter().zip(1..).map(frame)));
        let channel =
            connection.monitors().net().to_osd(primary, &map.osd(primary).unwrap().address).unwrap();
        let replies =
            bulk::call::<Session>(channel, stream::iter(frames).chain(stream::pending())).await.unwrap();
        Self { client, primary: primary.to_string(), replies }
    }
}

async fn assert_still_serves(cluster: &TestCluster) {
    let client = cluster.connect().await;
    assert!(client.pool("data").await.unwrap().read_all(OBJECT).await.unwrap() == noise(1, OBJECT_BYTES));
    assert!(client.latest_map().await.unwrap().osds.values().all(|osd| osd.up));
}

#[tokio::test]
async fn a_client_that_never_reads_is_slowed_and_then_dropped_while_others_are_served() {
    let cluster = capped_cluster().await;
    let deaf = Raw::send(&cluster, vec![vec![Op::Read { offset: 0, length: 0 }]; 1000]).await;
    eventually("the OSD drops the client", async || {
        assert_still_serves(&cluster).await;
        cluster.log(&deaf.primary).contains(&format!("disconnecting {}", deaf.client))
    })
    .await;
}

#[tokio::test]
async fn requests_past_the_limits_are_refused_by_the_osd_itself() {
    let cluster = capped_cluster().await;
    let fill = |length| Op::WriteSame { offset: 0, length, data: "x".into() };
    let (requests, refusals): (Vec<_>, Vec<_>) = [
        (vec![Op::Stat; MAX_OPS + 1], Errno::E2BIG),
        (vec![Op::OmapRemoveKeys { keys: vec![Bytes::new(); MAX_KEYS + 1] }], Errno::E2BIG),
        (vec![fill(MAX_OBJECT_SIZE); MAX_OPS], Errno::E2BIG),
        (vec![fill(u64::MAX)], Errno::EFBIG),
        (vec![Op::Write { offset: u64::MAX, data: "xx".into() }], Errno::EFBIG),
        (vec![Op::Truncate { size: u64::MAX }], Errno::EFBIG),
        (vec![Op::Read { offset: u64::MAX, length: u64::MAX }], Errno::EINVAL),
        (vec![Op::Read { offset: 0, length: 0 }; MAX_OPS], Errno::E2BIG),
    ]
    .into_iter()
    .unzip();
    let (mut raw, mut errors) = (Raw::send(&cluster, requests).await, Vec::new());
    while errors.len() < refusals.len() {
        for message in within("a refusal", raw.replies.message()).await.unwrap().unwrap().into_messages() {
            let ToClient::Reply { reply, .. } = message else { panic!("{message:?}") };
            errors.push(reply.error.unwrap().errno);
        }
    }
    assert_eq!(errors, refusals);

    let mut raw = Raw::send(&cluster, vec![vec![Op::Append { data: vec![0; MAX_MESSAGE].into() }]]).await;
    let refusal = within("the end of the stream", raw.replies.message()).await.unwrap_err();
    assert!(refusal.message().contains("the limit is"), "{refusal}");
    assert_still_serves(&cluster).await;
}
