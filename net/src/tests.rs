//! Connections to a daemon that the test plays.

use std::time::SystemTime;

use futures::StreamExt;
use spirula_osdmap::OsdId;
use spirula_proto::pb::osd::admin_client::AdminClient;
use spirula_proto::pb::osd::admin_server::{Admin, AdminServer};
use spirula_proto::pb::osd::{Answer, CommandRequest};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tonic::service::Routes;
use tonic::{Request, Response};

use super::handshake::{Introduction, Rejection};
use super::*;

const OSD: OsdId = OsdId(0);
const TEST_TIMEOUT: Duration = Duration::from_secs(60);

/// Answers with who called, whether in TLS, and what they sent.
struct Echo;

#[tonic::async_trait]
impl Admin for Echo {
    async fn command(&self, request: Request<CommandRequest>) -> Result<Response<Answer>, Status> {
        let peer = caller(&request)?;
        let message = format!("{} {}", peer.name(), if peer.is_encrypted { "encrypted" } else { "plain" });
        Ok(Response::new(Answer { errno: 0, message, json: request.into_inner().json }))
    }
}

async fn start(daemon: &Net) -> String {
    let (listener, daemon) = (listen("127.0.0.1:0").await.unwrap(), daemon.clone());
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(async move { daemon.serve(listener, Routes::new(AdminServer::new(Echo))).await });
    address
}

async fn ask(channel: &Channel) -> Result<String, Status> {
    let json = "payload ".repeat(100_000);
    let request = CommandRequest { json: json.clone(), ..CommandRequest::default() };
    let answer = AdminClient::new(channel.clone()).command(request).await?.into_inner();
    assert!(answer.json == json);
    Ok(answer.message)
}

async fn ask_once(client: &Net, address: &str) -> Result<String, Status> {
    ask(&client.to_osd(OSD, address).unwrap()).await
}

async fn until_answered(client: &Net, address: &str) {
    let trying = async {
        while ask_once(client, address).await.is_err() {
            sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(TEST_TIMEOUT, trying).await.unwrap();
}

#[tokio::test]
async fn loopback_leaves_tls_only_if_both_ends_are_content_to() {
    for (at_osd, at_client, seen) in [
        ("auto", "auto", "client.a plain"),
        ("always", "never", "client.a encrypted"),
        ("auto", "always", "client.a encrypted"),
    ] {
        let [osd, client] = Net::for_tests(["osd.0", "client.a"]);
        osd.0.config.set("tls", at_osd).unwrap();
        client.0.config.set("tls", at_client).unwrap();
        assert_eq!(ask_once(&client, &start(&osd).await).await.unwrap(), seen);
    }
}

#[test]
fn other_addresses_and_monitors_keep_tls() {
    let [osd, monitor] = Net::for_tests(["osd.0", "mon.a"]);
    let (near, far) = ("127.0.0.1:1".parse().unwrap(), "192.0.2.1:1".parse().unwrap());
    assert!(osd.introduction((near, near)).plain_between.is_some());
    assert!(osd.introduction((far, near)).plain_between.is_none());
    monitor.0.config.set("tls", "never").unwrap();
    assert!(monitor.introduction((near, near)).plain_between.is_none());
}

#[tokio::test]
async fn a_relayed_connection_stays_encrypted() {
    let [osd, client] = Net::for_tests(["osd.0", "client.a"]);
    let (address, relay) = (start(&osd).await, listen("127.0.0.1:0").await.unwrap());
    let relayed = relay.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        let (mut near, mut far) = (relay.accept().await?.0, TcpStream::connect(address).await?);
        tokio::io::copy_bidirectional(&mut near, &mut far).await
    });
    assert_eq!(ask_once(&client, &relayed).await.unwrap(), "client.a encrypted");
}

#[tokio::test]
async fn a_caller_talks_only_to_the_daemon_that_it_means() {
    let [other, client] = Net::for_tests(["osd.1", "client.a"]);
    let address = start(&other).await;
    assert_eq!(describe(&ask_once(&client, &address).await.unwrap_err()), "it is osd.1, not osd.0");
    assert!(is_incompatible(&ask(&client.to_monitor(&address).unwrap()).await.unwrap_err()));

    let [foreign, foreign_monitor] = Net::for_tests(["osd.0", "mon.a"]);
    let refusal = ask_once(&client, &start(&foreign).await).await.unwrap_err();
    assert_eq!(describe(&refusal), "it cannot prove that it is osd.0");
    let refusal = ask(&client.to_monitor(&start(&foreign_monitor).await).unwrap()).await.unwrap_err();
    assert_eq!(describe(&refusal), "it cannot prove that it is mon.a");
}

#[tokio::test]
async fn a_removed_key_loses_its_open_connection() {
    let [osd, client] = Net::for_tests(["osd.0", "client.a"]);
    let channel = client.to_osd(OSD, &start(&osd).await).unwrap();
    ask(&channel).await.unwrap();
    osd.learn(Arc::new(Directory { version: 2, ..Directory::default() }));
    let refusals = futures::stream::repeat(()).then(|()| ask(&channel)).map(Result::unwrap_err);
    assert!(refusals.take(10).any(async |refusal| refusal.code() == Code::Unauthenticated).await);
}

#[tokio::test]
async fn an_expired_certificate_is_refused() {
    let [osd, client] = Net::for_tests(["osd.0", "client.a"]);
    let old = certificate::certify(&client.key(), SystemTime::now() - Duration::from_secs(60)).unwrap();
    let tcp = TcpStream::connect(start(&osd).await).await.unwrap();
    let ends = (tcp.local_addr().unwrap(), tcp.peer_addr().unwrap());
    let mut stream = old.connector.connect(ends.1.ip().into(), tcp).await.unwrap();
    let hello = spirula_proto::packed::pack(&client.introduction(ends));
    stream.write_u16(hello.len() as u16).await.unwrap();
    stream.write_all(&hello).await.unwrap();
    let mut received = Vec::new();
    let _ = stream.read_to_end(&mut received).await;
    assert!(String::from_utf8_lossy(&received).contains("the certificate of client.a has expired"));
}

#[tokio::test]
async fn the_key_exchange_is_x25519_even_with_a_peer_that_prefers_p384() {
    use rustls::crypto::ring::kx_group::{SECP384R1, X25519};

    let [osd, client] = Net::for_tests(["osd.0", "client.a"]);
    let address = start(&osd).await;
    let ours = client.0.credentials.tls(&client.0.config).connector;
    let released =
        rustls::crypto::CryptoProvider { kx_groups: vec![SECP384R1, X25519], ..(**tls::PROVIDER).clone() };
    let released = rustls::ClientConfig::builder_with_provider(Arc::new(released))
        .with_protocol_versions(&[&rustls::version::TLS13])
        .unwrap()
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(tls::KeyOnlyVerifier))
        .with_client_cert_resolver(ours.config().client_auth_cert_resolver.clone());
    for connector in [ours, Arc::new(released).into()] {
        let tcp = TcpStream::connect(&address).await.unwrap();
        let mut stream = connector.connect(tcp.peer_addr().unwrap().ip().into(), tcp).await.unwrap();
        assert!(stream.read_u16().await.unwrap() > 0, "the daemon introduces itself");
        assert_eq!(stream.get_ref().1.negotiated_key_exchange_group().unwrap().name(), X25519.name());
    }
}

#[test]
fn releases_use_the_highest_protocol_that_they_share() {
    let [net] = Net::for_tests(["osd.0"]);
    let end = "127.0.0.1:1".parse().unwrap();
    let speaking = |protocols| Introduction { protocols, ..net.introduction((end, end)) };
    assert!(net.compare(&speaking(1..=3), &speaking(2..=5)).is_ok_and(|claim| claim.protocol == 3));
    assert!(matches!(net.compare(&speaking(1..=3), &speaking(4..=5)), Err(Rejection::Incompatible(_))));
}

#[test]
fn a_peer_of_release_1_is_admitted_with_protocol_1_and_one_of_this_release_with_2() {
    let [net] = Net::for_tests(["osd.0"]);
    let end = "127.0.0.1:1".parse().unwrap();
    let ours = net.introduction((end, end));
    let released = Introduction { protocols: 1..=1, ..net.introduction((end, end)) };
    let agreed = |own, other| net.compare(own, other).ok().map(|claim| claim.protocol);
    assert_eq!(
        [agreed(&ours, &released), agreed(&released, &ours), agreed(&ours, &ours)],
        [1, 1, 2].map(Some)
    );
}

#[test]
fn a_rejection_has_the_name_on_the_wire_that_release_1_knows() {
    let packed = spirula_proto::packed::pack(&Rejection::Incompatible("why".to_owned()));
    assert_eq!(packed, b"\x81\xa8Stranger\xa3why"[..]);
}

#[test]
fn a_call_with_no_rule_is_refused_even_to_a_monitor() {
    let name: Name = "mon.a".parse().unwrap();
    let rights = spirula_auth::Rights::new(name.clone(), &CapTexts::new());
    assert!(rules::check("/spirula.mon.Raft/Vote", &rights, &name).is_ok());
    assert!(rules::check("/spirula.mon.Raft/Veto", &rights, &name).is_err());
}

#[tokio::test]
async fn idle_connections_are_displaced_and_lock_nobody_out() {
    let [osd, client] = Net::for_tests(["osd.0", "client.a"]);
    let (address, mut idle) = (start(&osd).await, Vec::new());

    for _ in 0..=server::MAX_HANDSHAKES {
        idle.push(TcpStream::connect(&address).await.unwrap());
    }
    // The oldest is closed before its handshake could time out, so it was displaced.
    assert_eq!(timeout(HANDSHAKE_TIMEOUT / 2, idle[0].read(&mut [0])).await.unwrap().unwrap(), 0);
    ask_once(&client, &address).await.unwrap();
}

#[tokio::test]
async fn clients_past_the_limit_are_refused_until_one_leaves_and_daemons_are_not() {
    let [osd, client, manager] = Net::for_tests(["osd.0", "client.a", "mgr.x"]);
    osd.0.config.set("max_client_connections", "1").unwrap();
    let address = start(&osd).await;
    let first = client.to_osd(OSD, &address).unwrap();
    ask(&first).await.unwrap();
    assert!(describe(&ask_once(&client, &address).await.unwrap_err()).contains("max_client_connections"));
    ask_once(&manager, &address).await.unwrap();
    drop(first);
    until_answered(&client, &address).await;
}
