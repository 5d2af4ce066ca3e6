//! Serving while OSDs and servers are killed or frozen.

use rustix::process::Signal;

use super::raw_client::{ACK, FLUSH, RawClient, WRITE};
use super::server::{IMPATIENT, Server, tool};
use super::{MIB, rbd, setting};
use crate::fixture::{Layout, TestCluster, eventually, noise, run_on_shared};

#[tokio::test]
async fn fio_verifies_while_osds_are_killed_and_restarted() {
    let cluster = TestCluster::start(&[]).await;
    cluster.run(&rbd("data", "create vm --size 12M")).await;
    let server = Server::start(&cluster, "data").await;
    let uri = format!("--uri={}", server.uri("vm"));
    let job = "--name=job --ioengine=nbd --rw=randwrite --bsrange=512-64k --iodepth=16 --size=12m \
               --verify=crc32c --verify_fatal=1 --verify_state_save=0";
    let fio = async |seed: u32, extra: &[&str]| {
        let seed = format!("--randseed={seed}");
        let arguments = job.split_whitespace().chain([&*uri, &seed]).chain(extra.iter().copied());
        tool("fio", &arguments.collect::<Vec<_>>()).await;
    };
    let is_over = std::cell::Cell::new(false);
    let writing = async {
        let mut passes = 0;
        while !is_over.get() {
            passes += 1;
            fio(passes, &[]).await;
        }
        passes
    };
    let killing = async {
        let admin = cluster.connect().await;
        let pool = admin.pool("data").await.unwrap();
        let header =
            format!("rbd_header.{}", cluster.json(&rbd("data", "info vm")).await["id"].as_str().unwrap());
        let data = header.replace("header", "data") + ".0000000000000001";
        let written =
            async || pool.operate(&data, [spirula_client::Op::Stat]).await.map_or(0, |reply| reply.version);
        let some_writes = async || {
            let before = written().await;
            eventually("fio writes on", async || written().await > before + 20).await;
        };
        for object in [&data, &header] {
            some_writes().await;
            let primary = &cluster.json(&["osd", "map", "data", object]).await["acting_primary"];
            let victim = format!("osd.{primary}");
            cluster.kill(&victim);
            some_writes().await;
            cluster.launcher(&["start", &victim]).await;
            cluster.wait_until_clean().await;
        }
        is_over.set(true);
    };
    let (passes, ()) = tokio::join!(writing, killing);
    // What recovery rebuilt must be right too.
    cluster.kill("osd.0");
    fio(passes, &["--verify_only"]).await;
}

#[tokio::test]
async fn an_export_works_again_after_its_writes_timed_out() {
    let cluster = TestCluster::start(&["--osds", "3"]).await;
    let mut command = Server::command(&cluster, "data", "127.0.0.1:0");
    let server = Server::spawn(command.env("SPIRULA_RADOS_OSD_OP_TIMEOUT", "2")).await;
    // On a busy machine, any request can time out.
    let write = async |client: &mut RawClient, data: &[u8]| {
        eventually("a write succeeds", async || client.write(0, data).await == 0).await;
    };
    let open = async |export: &str| {
        let mut client = RawClient::greet(&server, 3).await;
        eventually("the export opens", async || client.go(export).await == ACK).await;
        write(&mut client, b"one").await;
        client
    };
    for line in ["create stays --size 4M", "create leaves --size 4M"] {
        cluster.run(&rbd("data", line)).await;
    }
    let (mut stays, mut leaves) = (open("stays").await, open("leaves").await);

    let osds = ["osd.0", "osd.1", "osd.2"];
    osds.iter().for_each(|osd| cluster.signal(osd, Signal::STOP));
    assert_eq!(tokio::join!(stays.write(0, b"bad"), leaves.write(0, b"bad")), (5, 5));
    leaves.disconnect().await;
    osds.iter().for_each(|osd| cluster.signal(osd, Signal::CONT));

    open("leaves").await.disconnect().await;
    write(&mut stays, b"two").await;
    cluster.run(&rbd("data", "snap create stays@s")).await;
    write(&mut stays, b"end").await;
    assert!(server.stop(Signal::TERM).await.success());
    for (image, data) in [("leaves", "one"), ("stays@s", "two"), ("stays", "end")] {
        assert_eq!(&cluster.run(&rbd("data", &format!("export {image} -"))).await[..3], data, "{image}");
    }
}

#[tokio::test]
async fn a_holder_that_cannot_learn_the_fate_of_a_write_is_fenced() {
    let cluster = TestCluster::start(&["--osds", "3"]).await;
    cluster.create_pool("headers", Layout::Replicated, &[]).await;
    cluster.run(&["osd", "pool", "set", "data", "min_size", "3"]).await;
    cluster.run(&rbd("headers", "create vm --size 4M --data-pool data")).await;
    let mut command = Server::command(&cluster, "headers", "127.0.0.1:0");
    let server = Server::spawn(command.env("SPIRULA_RADOS_OSD_OP_TIMEOUT", "2")).await;
    let mut client = RawClient::greet(&server, 3).await;
    eventually("the export opens", async || client.go("vm").await == ACK).await;
    eventually("a write succeeds", async || client.write(0, b"one").await == 0).await;

    cluster.launcher(&["stop", "osd.2"]).await;
    assert_eq!(client.write(0, b"bad").await, 5);
    cluster.run(&rbd("headers", "resize vm --size 8M")).await;
    cluster.launcher(&["start", "osd.2"]).await;
    assert_eq!(&cluster.run(&rbd("headers", "export vm -")).await[..3], "one");
    assert_eq!(cluster.json(&["osd", "blocklist", "ls"]).await.as_array().map(Vec::len), Some(1));
}

#[test]
fn flushed_data_survives_the_death_of_the_server() {
    run_on_shared(async {
        let (cluster, _, pool) = setting().await;
        cluster.run(&rbd(&pool, "create vm --size 16M")).await;
        let (server, data) = (Server::start(cluster, &pool).await, noise(1, 300_000));
        let mut client = RawClient::open(&server, "vm").await;
        assert_eq!(client.write(4 * MIB - 1000, &data).await, 0);
        assert_eq!(client.ask(FLUSH, 0, 0, 0).await, 0);
        let address = server.address.clone();
        server.stop(Signal::KILL).await;

        let server = Server::spawn(Server::command(cluster, &pool, &address).envs([IMPATIENT])).await;
        let mut client = RawClient::open(&server, "vm").await;
        assert!(client.read(4 * MIB - 1000, 300_000).await == data);
        assert_eq!(client.write(0, b"again").await, 0);
    });
}

#[test]
fn a_frozen_server_loses_its_lock_and_writes_nothing_when_it_resumes() {
    run_on_shared(async {
        let (cluster, _, pool) = setting().await;
        cluster.run(&rbd(&pool, "create vm --size 64M")).await;
        let first = Server::start(cluster, &pool).await;
        let second = Server::spawn(Server::command(cluster, &pool, "127.0.0.1:0").envs([IMPATIENT])).await;
        let (mut old, mut new) = (RawClient::open(&first, "vm").await, RawClient::open(&second, "vm").await);
        let offsets = || (0..16).map(|object| object * 4 * MIB);
        for offset in offsets() {
            assert_eq!(old.write(offset, b"one").await, 0);
        }
        first.signal(Signal::STOP);
        for offset in offsets() {
            old.send(WRITE, 0, offset, 3, b"bad").await;
        }
        assert_eq!(new.write(0, b"two").await, 0);

        first.signal(Signal::CONT);
        while let Some(error) = old.reply().await {
            assert_ne!(error, 0);
        }
        assert_eq!(first.exit().await.code(), Some(108));
        for offset in offsets() {
            assert_eq!(new.read(offset, 3).await, if offset == 0 { b"two" } else { b"one" });
        }
    });
}

#[test]
fn two_live_servers_hand_the_lock_back_and_forth() {
    run_on_shared(async {
        let (cluster, _, pool) = setting().await;
        cluster.run(&rbd(&pool, "create vm --size 8M")).await;
        let servers = [Server::start(cluster, &pool).await, Server::start(cluster, &pool).await];
        let mut clients =
            [RawClient::open(&servers[0], "vm").await, RawClient::open(&servers[1], "vm").await];
        for turn in 0..6 {
            assert_eq!(clients[turn % 2].write(0, &[turn as u8]).await, 0);
            assert_eq!(clients[1 - turn % 2].read(0, 1).await, [turn as u8]);
        }
        for server in servers {
            assert!(server.stop(Signal::TERM).await.success());
        }
    });
}
