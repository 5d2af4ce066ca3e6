//! The server's answers to what real clients never send.

use tokio::io::AsyncWriteExt;

use super::raw_client::{ACK, BLOCK_STATUS, FLUSH, GO, READ, RawClient, TRIM, WRITE, WRITE_ZEROES, string};
use super::server::Server;
use super::{MIB, rbd, setting};
use crate::fixture::{noise, run_on_shared};

const SIZE: u64 = 64 * MIB;
const EPERM: u32 = 1;
const EINVAL: u32 = 22;
const ENOSPC: u32 = 28;
const ENOTSUP: u32 = 95;
const ERROR: u32 = 1 << 31;

/// It has `vm`, and the empty snapshot `vm@s`.
async fn server() -> Server {
    let (cluster, _, pool) = setting().await;
    cluster.run(&rbd(&pool, "create vm --size 64")).await;
    cluster.run(&rbd(&pool, "snap create vm@s")).await;
    Server::start(cluster, &pool).await
}

#[test]
fn a_bad_option_is_refused_and_negotiation_goes_on() {
    run_on_shared(async {
        let server = server().await;
        let mut client = RawClient::greet(&server, 3).await;
        for export in ["nothing", "", "vm@nothing", "../vm", "vm@"] {
            assert_eq!(client.go(export).await, ERROR | 6, "{export}");
        }
        let select = [string("vm"), vec![0, 0, 0, 1], string("base:allocation")].concat();
        for (option, data, error) in [
            (5, vec![], 1),
            (999, vec![1; 100_000], 1),
            (3, vec![1], 3),
            (GO, vec![0xff; 8], 3),
            (GO, [string("vm"), vec![0, 1]].concat(), 3),
            (GO, vec![0; 100_000], 9),
            (10, select, 3),
        ] {
            assert_eq!(client.option(option, &data).await, ERROR | error, "option {option}");
        }
        assert_eq!(client.option(2, &[]).await, ACK);
        client.assert_closed().await;

        let mut old = RawClient::greet(&server, 1).await;
        old.send_option(1, b"vm").await;
        assert_eq!(old.take(8 + 2 + 124).await[..8], SIZE.to_be_bytes());
        assert_eq!(old.read(0, 3).await, [0; 3]);
        let mut lost = RawClient::greet(&server, 1).await;
        lost.send_option(1, b"nothing").await;
        lost.assert_closed().await;
    });
}

#[test]
fn a_bad_request_gets_the_protocols_error_and_garbage_closes_only_its_connection() {
    run_on_shared(async {
        let server = server().await;
        let mut client = RawClient::open(&server, "vm").await;
        assert_eq!(client.write(SIZE - 3, b"end").await, 0);
        assert_eq!(client.write(SIZE - 3, b"over").await, ENOSPC);
        assert_eq!(client.write(0, &vec![1; 32 * MIB as usize + 1]).await, EINVAL);
        for (command, flags, offset, length, error) in [
            (READ, 0, SIZE, 1, EINVAL),
            (READ, 0, u64::MAX, 2, EINVAL),
            (READ, 0, 0, 32 * MIB as u32 + 1, EINVAL),
            (READ, 1 << 2, 0, 1, EINVAL),
            (READ, 0, 0, 0, 0),
            (WRITE, 0, 0, 0, 0),
            (TRIM, 0, SIZE - 3, 4, EINVAL),
            (WRITE_ZEROES, 0, SIZE - 3, 4, ENOSPC),
            (WRITE_ZEROES, 1 << 1 | 1 << 4, SIZE - 3, 3, ENOTSUP),
            (WRITE_ZEROES, 1 << 1 | 1, SIZE - 1, 1, 0),
            (BLOCK_STATUS, 0, 0, 1, EINVAL),
            (FLUSH, 1 << 9, 0, 0, EINVAL),
            (99, 0, 0, 0, EINVAL),
        ] {
            assert_eq!(
                client.ask(command, flags, offset, length).await,
                error,
                "command {command} at {offset}"
            );
        }

        let mut snapshot = RawClient::open(&server, "vm@s").await;
        assert_eq!(snapshot.write(0, b"no").await, EPERM);
        assert_eq!(snapshot.ask(TRIM, 0, 0, 1).await, EPERM);
        assert_eq!(snapshot.ask(WRITE_ZEROES, 0, 0, 1).await, EPERM);
        assert_eq!(snapshot.read(SIZE - 3, 3).await, [0; 3]);

        RawClient::greet(&server, 4).await.assert_closed().await;
        for mut babbler in [RawClient::greet(&server, 3).await, RawClient::open(&server, "vm").await] {
            babbler.socket.write_all(&noise(1, 100)).await.unwrap();
            babbler.assert_closed().await;
        }
        let mut quitter = RawClient::open(&server, "vm").await;
        quitter.send(WRITE, 0, 0, 100, b"too little").await;
        quitter.socket.shutdown().await.unwrap();
        quitter.assert_closed().await;
        assert_eq!(client.read(SIZE - 3, 3).await, b"en\0");
        assert_eq!(client.read(0, 100).await, [0; 100]);
    });
}

#[test]
fn structured_replies_carry_data_status_and_errors() {
    run_on_shared(async {
        let server = server().await;
        let mut writer = RawClient::open(&server, "vm").await;
        // More than the server takes in at once.
        for index in 0..300 {
            writer.send(WRITE, 0, 8 * MIB + index * 512, 512, &[7; 512]).await;
        }
        for _ in 0..300 {
            assert_eq!(writer.reply().await, Some(0));
        }

        let mut client = RawClient::greet(&server, 3).await;
        assert_eq!(client.option(8, &[]).await, ACK);
        assert_eq!(
            client.option(10, &[string("vm"), vec![0, 0, 0, 1], string("base:allocation")].concat()).await,
            ACK
        );
        assert_eq!(client.go("vm").await, ACK);
        client.send(READ, 1 << 2, 8 * MIB - 1, 2, &[]).await;
        assert_eq!(client.chunk().await, (1, [&(8 * MIB - 1).to_be_bytes()[..], &[0, 7]].concat()));
        client.send(READ, 0, SIZE, 1, &[]).await;
        let (kind, payload) = client.chunk().await;
        assert_eq!((kind, &payload[..4]), (1 << 15 | 1, &EINVAL.to_be_bytes()[..]));

        let words = |words: &[u64]| words.iter().flat_map(|word| (*word as u32).to_be_bytes()).collect();
        client.send(BLOCK_STATUS, 0, 0, SIZE as u32, &[]).await;
        assert_eq!(client.chunk().await, (5, words(&[1, 8 * MIB, 3, 300 * 512, 0, 56 * MIB - 300 * 512, 3])));
        client.send(BLOCK_STATUS, 1 << 3, 8 * MIB, MIB as u32, &[]).await;
        assert_eq!(client.chunk().await, (5, words(&[1, 300 * 512, 0])));
    });
}
