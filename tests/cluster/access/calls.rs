//! Every gRPC call, with every kind of key.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::stream;
use spirula_auth::{Directory, Key};
use spirula_client::Config;
use spirula_client::internal::Internals;
use spirula_mon_client::MonClient;
use spirula_net::{Channel, Net};
use spirula_ops::Errno;
use spirula_ops::mon::{Boot, Mgr, OsdReport, Run};
use spirula_osdmap::OsdId;
use spirula_proto::CALLS;
use spirula_proto::client::{Hello, Session};
use spirula_proto::packed::unpack;
use spirula_proto::pb::mon::monitor_client::MonitorClient;
use spirula_proto::pb::mon::{Empty, SubscribeRequest};
use spirula_proto::pb::osd::peers_client::PeersClient;
use spirula_proto::{bulk, pb};
use tonic::client::{Grpc, GrpcService};
use tonic::{Code, Request};
use tonic_prost::ProstCodec;

use super::config_of;
use crate::fixture::{TestCluster, run_on_shared, unique};

#[derive(Clone, Copy, Debug)]
enum Port {
    Mon,
    Mgr,
    Osd,
    Heartbeat,
}

/// Each call, where it is served, and who may make it. `none` has no capabilities, `user` has mon r and osd rwx,
/// and `osd` is another OSD than the one called.
const TABLE: &[(&str, Port, &str)] = &[
    // Each request on it is checked, which `capabilities` tests.
    ("/spirula.client.Objects/Session", Port::Osd, "none user admin osd mgr mon"),
    ("/spirula.mgr.Manager/Command", Port::Mgr, "user admin osd mgr mon"),
    ("/spirula.mgr.Manager/Report", Port::Mgr, "osd"),
    ("/spirula.mon.Monitor/BootOsd", Port::Mon, "osd"),
    ("/spirula.mon.Monitor/Command", Port::Mon, "user admin osd mgr mon"),
    ("/spirula.mon.Monitor/LatestEpoch", Port::Mon, "user admin osd mgr mon"),
    ("/spirula.mon.Monitor/Probe", Port::Mon, "none user admin osd mgr mon"),
    ("/spirula.mon.Monitor/ReportMgr", Port::Mon, "mgr"),
    ("/spirula.mon.Monitor/ReportOsd", Port::Mon, "osd"),
    ("/spirula.mon.Monitor/Subscribe", Port::Mon, "user admin osd mgr mon"),
    ("/spirula.mon.Raft/Append", Port::Mon, "mon"),
    ("/spirula.mon.Raft/InstallSnapshot", Port::Mon, "mon"),
    ("/spirula.mon.Raft/Vote", Port::Mon, "mon"),
    ("/spirula.osd.Admin/Command", Port::Osd, "admin mgr mon"),
    ("/spirula.osd.Heartbeats/Ping", Port::Heartbeat, "osd"),
    ("/spirula.osd.Links/Exchange", Port::Osd, "osd"),
    ("/spirula.osd.Peers/FindHeartbeats", Port::Osd, "osd"),
    ("/spirula.osd.Peers/Knock", Port::Osd, "osd"),
];

const CALLED: OsdId = OsdId(1);

struct Ports {
    /// By `Port`.
    addresses: [String; 4],
    directory: Arc<Directory>,
}

impl Ports {
    async fn of(cluster: &TestCluster) -> Self {
        let client = cluster.connect().await;
        let (mon, osd) =
            (cluster.config().get_text("mon_host").unwrap(), client.map().osds[&CALLED].address.clone());
        let mgr = client.mgr_map().active.unwrap().address;
        let mut monitor = MonitorClient::new(client.monitors().net().to_monitor(&mon).unwrap());
        let mut news = monitor.subscribe(SubscribeRequest::default()).await.unwrap().into_inner();
        let directory = unpack(&news.message().await.unwrap().unwrap().directory.unwrap()).unwrap();
        let mut ports = Self { addresses: [mon, mgr, osd, String::new()], directory };
        let peer = ports.channel(&ports.net(&config_of(cluster, "osd.0", &[]).await), Port::Osd);
        let port = PeersClient::new(peer).find_heartbeats(pb::osd::Empty {}).await.unwrap().into_inner().port;
        ports.addresses[Port::Heartbeat as usize] = format!("127.0.0.1:{port}");
        ports
    }

    /// It knows the daemons' keys, even if the monitors would not tell it.
    fn net(&self, config: &Config) -> Net {
        let net = Net::from_config(config).unwrap();
        net.learn(self.directory.clone());
        net
    }

    fn channel(&self, net: &Net, port: Port) -> Channel {
        let address = &self.addresses[port as usize];
        match port {
            Port::Mon => net.to_monitor(address),
            Port::Mgr => net.to_manager("x", address),
            Port::Osd | Port::Heartbeat => net.to_osd(CALLED, address),
        }
        .unwrap()
    }
}

/// Sends one empty message, which no handler acts on.
async fn attempt<C>(channel: C, path: &'static str) -> Code
where
    C: GrpcService<tonic::body::Body, ResponseBody = tonic::body::Body>,
{
    let mut grpc = Grpc::new(channel);
    assert!(grpc.ready().await.is_ok());
    let (request, codec) = (Request::new(stream::iter([Empty {}])), ProstCodec::<Empty, Empty>::default());
    grpc.streaming(request, path.parse().unwrap(), codec)
        .await
        .map_or_else(|status| status.code(), |_| Code::Ok)
}

#[test]
fn every_call_of_the_protocol_is_in_the_table() {
    assert_eq!(BTreeSet::from_iter(TABLE.iter().map(|row| row.0)), BTreeSet::from_iter(CALLS.lines()));
}

#[test]
fn every_call_is_refused_with_no_key_a_wrong_key_or_too_weak_a_key() {
    run_on_shared(async {
        let cluster = TestCluster::shared().await;
        let callers = [
            ("none", config_of(cluster, &unique("client.none"), &[]).await),
            (
                "user",
                config_of(cluster, &unique("client.user"), &["mon", "allow r", "osd", "allow rwx"]).await,
            ),
            ("admin", config_of(cluster, "client.admin", &[]).await),
            ("osd", config_of(cluster, "osd.0", &[]).await),
            ("mgr", config_of(cluster, "mgr.x", &[]).await),
            ("mon", Config::load("mon.a".parse().unwrap(), Some(&cluster.conf())).unwrap()),
        ];
        let ports = Ports::of(cluster).await;
        let callers = callers.map(|(kind, config)| (kind, ports.net(&config)));
        // Each is a real key of this cluster, but of another name; the last is of no name.
        let admin = callers[2].1.key();
        let wrong: [(&str, Key); 3] =
            [("osd.0", admin.clone()), ("mgr.x", callers[3].1.key()), ("client.admin", admin.derive("", 0))];
        let wrong = wrong.map(|(name, key)| {
            let config = Config::new(name.parse().unwrap());
            config.set("key", &key.reveal()).unwrap();
            ports.net(&config)
        });

        for &(path, port, allowed) in TABLE {
            let plain =
                tonic::transport::Endpoint::from_shared(format!("http://{}", ports.addresses[port as usize]));
            let keyless = attempt(plain.unwrap().connect_lazy(), path).await;
            assert!(
                matches!(keyless, Code::Unknown | Code::Unavailable | Code::Cancelled | Code::Internal),
                "{path}: {keyless:?}"
            );
            for net in &wrong {
                assert_eq!(attempt(ports.channel(net, port), path).await, Code::Unauthenticated, "{path}");
            }
            for (kind, net) in &callers {
                let code = attempt(ports.channel(net, port), path).await;
                match allowed.split(' ').any(|one| one == *kind) {
                    true => assert!(
                        matches!(code, Code::Ok | Code::InvalidArgument | Code::NotFound | Code::DataLoss),
                        "{path} as {kind}: {code:?}"
                    ),
                    false => assert_eq!(code, Code::PermissionDenied, "{path} as {kind}"),
                }
            }
        }
    });
}

#[test]
fn no_daemon_speaks_for_another_and_no_client_takes_anothers_id() {
    run_on_shared(async {
        let cluster = TestCluster::shared().await;
        let (ports, victim) = (Ports::of(cluster).await, cluster.connect().await);
        let run = |osd| Run::current(&victim.map(), osd).unwrap();
        let (other, called) = (run(OsdId(2)), run(CALLED));
        let monitors = |net: &Net| {
            MonClient::new(net.clone(), [&ports.addresses[0]]).unwrap().with_timeout(Duration::from_secs(60))
        };

        let osd = ports.net(&config_of(cluster, "osd.0", &[]).await);
        assert_eq!(
            monitors(&osd).boot(&Boot { osd: other.osd, ..Boot::default() }).await.unwrap_err().errno,
            Errno::EACCES
        );
        assert_eq!(
            monitors(&osd).report(other, &OsdReport::Stopping).await.unwrap_err().errno,
            Errno::EACCES
        );
        let wire = |run: Run| Some(pb::osd::Run { osd: run.osd.0, up_from: run.up_from.0 });
        let greeting = pb::osd::Greeting { from: wire(other), to: wire(called) };
        let knocked = PeersClient::new(ports.channel(&osd, Port::Osd)).knock(greeting).await;
        assert_eq!(knocked.unwrap_err().message(), "permission denied: osd.0 cannot act as osd.2");

        let mgr = ports.net(&config_of(cluster, "mgr.x", &[]).await);
        let standby = Mgr { name: "y".to_owned(), ..Mgr::default() };
        assert_eq!(monitors(&mgr).mgr_beacon(&standby).await.unwrap_err().errno, Errno::EACCES);

        // Even with the same key.
        let hello = Hello { client: victim.id().0, osd: CALLED.0, attempt: u64::MAX };
        let channel = ports.channel(&ports.net(&cluster.config()), Port::Osd);
        let session = bulk::call::<Session>(channel, stream::iter([hello.into()])).await;
        assert_eq!(session.err().unwrap().code(), Code::PermissionDenied);
    });
}
