//! What a connected guest sees when its image is rolled back or shrunk, or its pool is replaced.

use rustix::process::Signal;
use spirula_client::Pool;
use spirula_client::wire::Wire;

use super::raw_client::{ACK, FLUSH, READ, RawClient, TRIM};
use super::server::{IMPATIENT, Server, tool};
use super::{MIB, rbd, setting};
use crate::fixture::{Layout, TestCluster, eventually, output_of, run_on_shared, within};

const EIO: u32 = 5;

/// Makes the image `vm`, which starts with "new" and has the snapshot `s` with "old". Returns its header's name.
async fn prepare(cluster: &TestCluster, pool: &Pool) -> String {
    let images = spirula_rbd::Images::new(pool.clone()).unwrap();
    images.create("vm", 8 * MIB, None).await.unwrap();
    let image = images.open("vm", None).await.unwrap();
    image.write(0, "old".into()).await.unwrap();
    image.create_snapshot("s").await.unwrap();
    image.write(0, "new".into()).await.unwrap();
    image.close().await;
    let info = cluster.json(&rbd(&pool.info().unwrap().name, "info vm")).await;
    format!("rbd_header.{}", info["id"].as_str().unwrap())
}

/// Serves the image of [`prepare`] from a new pool, to a guest that has written "one". Returns the pool's name too.
async fn guest_that_has_written() -> (&'static TestCluster, String, Server, RawClient) {
    let (cluster, pool, name) = setting().await;
    prepare(cluster, &pool).await;
    let server = Server::start(cluster, &name).await;
    let mut guest = RawClient::open(&server, "vm").await;
    assert_eq!(guest.write(0, b"one").await, 0);
    (cluster, name, server, guest)
}

async fn assert_fenced(guest: &mut RawClient) {
    assert_eq!(guest.ask(READ, 0, 0, 3).await, EIO);
    assert_eq!(guest.write(0, b"bad").await, EIO);
    assert_eq!(guest.ask(TRIM, 0, 0, 3).await, EIO);
    assert_eq!(guest.ask(FLUSH, 0, 0, 0).await, EIO);
}

#[test]
fn a_rollback_or_a_shrink_fences_the_guests_of_that_image_alone() {
    run_on_shared(async {
        let (cluster, pool, name) = setting().await;
        prepare(cluster, &pool).await;
        cluster.run(&rbd(&name, "create other --size 4M")).await;
        let servers = [Server::start(cluster, &name).await, Server::start(cluster, &name).await];
        let mut other = RawClient::open(&servers[0], "other").await;
        let mut snapshot = RawClient::open(&servers[0], "vm@s").await;
        // They stay connected, so that a new connection finds their handles open.
        let mut fenced = Vec::new();
        for (line, left) in [
            ("snap rollback vm@s", b"old"),
            ("snap rollback vm@s", b"old"),
            ("resize vm --size 4M --allow-shrink", b"one"),
        ] {
            let mut writer = RawClient::open(&servers[0], "vm").await;
            let mut idle = RawClient::open(&servers[1], "vm").await;
            cluster.run(&rbd(&name, "resize vm --size 12M")).await;
            cluster.refused(&rbd(&name, "resize vm --size 4M")).await;
            assert_eq!(writer.write(0, b"one").await, 0);
            assert_eq!(idle.read(0, 3).await, b"one");

            cluster.run(&rbd(&name, line)).await;
            assert_fenced(&mut idle).await;
            assert_fenced(&mut writer).await;
            assert_eq!(RawClient::open(&servers[0], "vm").await.read(0, 3).await, left, "{line}");
            fenced.extend([writer, idle]);
        }
        assert_eq!(other.write(0, b"own").await, 0);
        assert_eq!(snapshot.read(0, 3).await, b"old");
    });
}

#[test]
fn a_guest_that_keeps_writing_leaves_nothing_in_the_rolled_back_image() {
    run_on_shared(async {
        let (cluster, name, server, mut guest) = guest_that_has_written().await;
        let writing = async { while guest.write(0, b"two").await == 0 {} };
        let rollback = rbd(&name, "snap rollback vm@s");
        tokio::join!(within("the guest's first error", writing), cluster.run(&rollback));
        assert_fenced(&mut guest).await;
        assert_eq!(RawClient::open(&server, "vm").await.read(0, 3).await, b"old");
    });
}

#[test]
fn a_watch_timeout_of_zero_stands_for_the_usual_one() {
    run_on_shared(async {
        let (cluster, pool, name) = setting().await;
        let header = prepare(cluster, &pool).await;
        let mut command = Server::command(cluster, &name, "127.0.0.1:0");
        let server = Server::spawn(command.env("SPIRULA_OSD_CLIENT_WATCH_TIMEOUT", "0")).await;
        let mut guest = RawClient::open(&server, "vm").await;
        assert_eq!(guest.write(0, b"one").await, 0);
        let watchers = pool.list_watchers(&header).await.unwrap();
        assert_eq!(Vec::from_iter(watchers.iter().map(|watcher| watcher.timeout.as_secs())), [30]);
    });
}

#[test]
fn a_frozen_server_is_blocklisted_before_a_rollback_though_it_holds_no_lock() {
    run_on_shared(async {
        let (cluster, pool, name) = setting().await;
        prepare(cluster, &pool).await;
        let mut command = Server::command(cluster, &name, "127.0.0.1:0");
        let server = Server::spawn(command.env("SPIRULA_OSD_CLIENT_WATCH_TIMEOUT", "600")).await;
        let mut guest = RawClient::open(&server, "vm").await;
        server.signal(Signal::STOP);
        output_of(cluster.command(&rbd(&name, "snap rollback vm@s")).envs([IMPATIENT])).await;
        guest.send(READ, 0, 0, 3, &[]).await;
        server.signal(Signal::CONT);
        assert_eq!(guest.reply().await, Some(EIO));
        assert_eq!(server.exit().await.code(), Some(108));
    });
}

#[test]
fn a_server_that_was_frozen_until_its_watch_lapsed_finds_the_rollback_in_the_header() {
    run_on_shared(async {
        let (cluster, pool, name) = setting().await;
        let header = prepare(cluster, &pool).await;
        // The second rollback then leaves the size and the snapshot in the header as they were.
        cluster.run(&rbd(&name, "snap rollback vm@s")).await;
        let mut command = Server::command(cluster, &name, "127.0.0.1:0");
        let server = Server::spawn(command.env("SPIRULA_OSD_CLIENT_WATCH_TIMEOUT", "2")).await;
        let mut guest = RawClient::open(&server, "vm").await;
        assert_eq!(guest.read(0, 3).await, b"old");
        server.signal(Signal::STOP);
        eventually("the watch lapses", async || pool.list_watchers(&header).await.unwrap().is_empty()).await;
        cluster.run(&rbd(&name, "snap rollback vm@s")).await;
        guest.send(READ, 0, 0, 3, &[]).await;
        server.signal(Signal::CONT);
        assert_eq!(guest.reply().await, Some(EIO));
        assert_fenced(&mut guest).await;
        assert_eq!(RawClient::open(&server, "vm").await.write(0, b"two").await, 0);
    });
}

#[test]
fn a_rollback_or_a_shrink_is_refused_while_a_server_of_release_1_has_the_image_open() {
    run_on_shared(async {
        let (cluster, pool, name) = setting().await;
        let header = prepare(cluster, &pool).await;
        let server = Server::start(cluster, &name).await;
        let mut guest = RawClient::open(&server, "vm").await;
        // Such a server answers every notice with its cookie alone.
        let watch = pool.watch(&header, None).await.unwrap();
        let answering = async {
            while let Ok(notification) = watch.next().await {
                watch.ack(&notification, 0u64.encode()).await.unwrap();
            }
        };
        let refusals = async {
            for line in ["snap rollback vm@s", "resize vm --size 4M --allow-shrink"] {
                let (code, message) = cluster.refused(&rbd(&name, line)).await;
                assert!(code == 16 && message.contains("stop the guest"), "{message}");
            }
            cluster.run(&rbd(&name, "resize vm --size 12M")).await;
            watch.unwatch().await.unwrap();
        };
        tokio::join!(answering, refusals);
        assert_eq!(guest.read(0, 3).await, b"new");
        assert_eq!(guest.write(0, b"one").await, 0);
    });
}

#[test]
fn a_server_follows_a_pool_that_is_made_again_and_its_guests_do_not() {
    run_on_shared(async {
        let (cluster, name, server, mut guest) = guest_that_has_written().await;
        cluster.run(&["osd", "pool", "rm", &name, &name, "--yes-i-really-really-mean-it"]).await;
        eventually("the image is gone", async || RawClient::greet(&server, 3).await.go("vm").await != ACK)
            .await;

        cluster.create_pool(&name, Layout::Erasure(4, 2), &[]).await;
        cluster.run(&rbd(&name, "create vm --size 8M")).await;
        assert!(tool("nbdinfo", &["--list", &server.uri("")]).await.contains("export=\"vm\""));
        let mut next = RawClient::open(&server, "vm").await;
        assert_eq!(next.write(0, b"two").await, 0);
        assert_eq!((guest.ask(READ, 0, 0, 3).await, guest.write(0, b"bad").await), (EIO, EIO));
        assert_eq!(next.read(0, 3).await, b"two");
        assert!(server.stop(Signal::TERM).await.success());
    });
}
