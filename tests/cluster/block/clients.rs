//! qemu-img, libnbd's tools and e2fsprogs against the server.

use std::fs;

use rustix::process::Signal;
use serde_json::Value;

use super::raw_client::RawClient;
use super::server::{Server, tool};
use super::{MIB, rbd, setting};
use crate::fixture::{noise, run_on_shared};

#[test]
fn an_ext4_image_goes_in_through_qemu_and_comes_out_whole() {
    run_on_shared(async {
        let (cluster, _, pool) = setting().await;
        let folder = tempfile::tempdir().unwrap();
        let [files, source, copy, exported, socket] = ["files", "source", "copy", "exported", "nbd"]
            .map(|name| format!("{}/{name}", folder.path().display()));
        fs::create_dir(&files).unwrap();
        for (seed, length) in [0, 1, 5000, 300_000, 6_000_000].into_iter().enumerate() {
            fs::write(format!("{files}/{seed}"), noise(seed as u64, length)).unwrap();
        }
        tool("mke2fs", &["-q", "-t", "ext4", "-b", "4096", "-d", &files, &source, "96M"]).await;
        cluster.run(&rbd(&pool, "create vm --size 96M")).await;
        let server = Server::spawn(&mut Server::command(cluster, &pool, &format!("unix:{socket}"))).await;
        let (vm, snapshot) = (server.uri("vm"), server.uri("vm@fresh"));

        // The conversion must also zero what was there before.
        tool("qemu-io", &["-f", "raw", "-c", "write -P 9 70M 1M", &vm]).await;
        tool("qemu-img", &["convert", "-n", "-f", "raw", "-O", "raw", &source, &vm]).await;
        tool("qemu-img", &["compare", "-f", "raw", "-F", "raw", &source, &vm]).await;
        cluster.run(&rbd(&pool, &format!("export vm {exported}"))).await;
        tool("e2fsck", &["-f", "-n", &exported]).await;
        tool("cmp", &[&source, &exported]).await;

        let map: Vec<Value> =
            serde_json::from_str(&tool("nbdinfo", &["--map", "--json", &vm]).await).unwrap();
        let total = |kind: u64| -> u64 {
            map.iter()
                .filter(|extent| extent["type"] == kind)
                .map(|extent| extent["length"].as_u64().unwrap())
                .sum()
        };
        assert_eq!(total(0) + total(3), 96 * MIB);
        assert!(total(0) > 6_000_000 && total(3) > 64 * MIB, "{map:?}");

        cluster.run(&rbd(&pool, "snap create vm@fresh")).await;
        tool("qemu-io", &["-f", "raw", "-c", "discard 0 96M", "-c", "read -P 0 0 8M", &vm]).await;
        tool("nbdcopy", &["--connections=4", &snapshot, &copy]).await;
        tool("cmp", &[&source, &copy]).await;

        let listing: Value =
            serde_json::from_str(&tool("nbdinfo", &["--list", "--json", &server.uri("")]).await).unwrap();
        let [head, frozen] = &listing["exports"].as_array().unwrap()[..] else { panic!("{listing}") };
        assert_eq!([&head["export-name"], &frozen["export-name"]], ["vm", "vm@fresh"]);
        assert_eq!([&head["is_read_only"], &frozen["is_read_only"]], [false, true]);
        for ability in
            ["can_flush", "can_fua", "can_trim", "can_zero", "can_fast_zero", "can_multi_conn", "can_df"]
        {
            assert_eq!(head[ability], true, "{ability}");
        }
        assert!(server.stop(Signal::TERM).await.success());
        assert!(!fs::exists(&socket).unwrap());
    });
}

#[test]
fn a_snapshot_of_a_busy_image_holds_a_prefix_of_its_writes() {
    run_on_shared(async {
        let (cluster, _, pool) = setting().await;
        cluster.run(&rbd(&pool, "create vm --size 16M")).await;
        let server = Server::start(cluster, &pool).await;
        let mut client = RawClient::open(&server, "vm").await;
        // Write number n goes to object n % 4.
        let (acknowledged, is_taken) = (std::cell::Cell::new(0u64), std::cell::Cell::new(false));
        let mut write = async || {
            let number = acknowledged.get() + 1;
            assert_eq!(client.write(number % 4 * 4 * MIB, &number.to_be_bytes()).await, 0);
            acknowledged.set(number);
        };
        for _ in 0..4 {
            write().await;
        }
        let writing = async {
            while !is_taken.get() {
                write().await;
            }
        };
        let taking = async {
            cluster.run(&rbd(&pool, "snap create vm@busy")).await;
            is_taken.set(true);
        };
        tokio::join!(writing, taking);
        let latest = acknowledged.get();
        for _ in 0..4 {
            write().await;
        }

        let mut snapshot = RawClient::open(&server, "vm@busy").await;
        let mut numbers = Vec::new();
        for object in 0..4 {
            numbers.push(u64::from_be_bytes(snapshot.read(object * 4 * MIB, 8).await.try_into().unwrap()));
        }
        numbers.sort();
        assert!(
            numbers[0] > 0 && numbers[3] == numbers[0] + 3 && numbers[3] <= latest,
            "{numbers:?}, {latest}"
        );

        cluster.run(&rbd(&pool, "snap rm vm@busy")).await;
        assert_eq!(
            snapshot.ask(super::raw_client::READ, 0, 0, 8).await,
            5,
            "a removed snapshot is not zeros"
        );
        let (code, message) = cluster.refused(&rbd(&pool, "rm vm")).await;
        assert!(code == 16 && message.contains("open"), "{message}");
        client.disconnect().await;
        cluster.run(&rbd(&pool, "rm vm")).await;
    });
}
