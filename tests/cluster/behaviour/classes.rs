//! Class methods, locks among them.

use std::time::Duration;

use futures::future::try_join_all;
use sha2::{Digest, Sha256};
use spirula_client::lock::{Acquire, Holder, Kind};
use spirula_client::wire::Wire;
use spirula_client::{Bytes, Errno, Op, Output, Pool};

use super::{assert_fails, pairs};
use crate::fixture::{TestCluster, eventually, noise};

pub fn sha256(data: &[u8]) -> String {
    Sha256::digest(data).iter().map(|byte| format!("{byte:02x}")).collect()
}

fn call(class: &str, method: &str) -> Op {
    Op::Call { class: class.into(), method: method.into(), input: Bytes::new() }
}

fn acquire(kind: Kind) -> Acquire {
    Acquire { name: "lock".into(), kind, cookie: "cookie".into(), ..Acquire::default() }
}

on_every_layout! {
    shared_pool:
    hello_reads_and_writes,
    a_method_reads_an_object_from_every_shard,
    a_method_sees_the_earlier_ops_of_its_request,
    calls_in_flight_together_each_apply_once,
    a_method_that_oversteps_changes_nothing,
    a_lock_keeps_others_out_until_it_is_broken_or_expires,
}

async fn hello_reads_and_writes(pool: Pool) {
    assert_fails(pool.call("a", "hello", "say_hello", "").await, Errno::ENOENT);
    pool.call("a", "hello", "record_hello", "you").await.unwrap();
    assert_fails(pool.call("a", "hello", "record_hello", "").await, Errno::EEXIST);
    pool.call("a", "hello", "turn_it_to_11", "").await.unwrap();
    assert_eq!(pool.call("a", "hello", "replay", "").await.unwrap(), "HELLO, YOU!");
    assert_fails(pool.call("a", "hello", "nonsense", "").await, Errno::EOPNOTSUPP);
}

async fn a_method_reads_an_object_from_every_shard(pool: Pool) {
    let data = noise(1, (5 << 20) + 3);
    pool.write_full("a", data.clone()).await.unwrap();
    assert_eq!(pool.call("a", "digest", "sha256", "").await.unwrap(), sha256(&data));
    pool.call("a", "digest", "store", "").await.unwrap();
    assert_eq!(pool.omap_get("a", ["sha256"]).await.unwrap().entries[0].1, sha256(&data));
}

async fn a_method_sees_the_earlier_ops_of_its_request(pool: Pool) {
    let data = noise(2, 200_000);
    pool.write_full("a", data.clone()).await.unwrap();
    let ops = [Op::Write { offset: 50_000, data: "new".into() }, call("digest", "sha256")];
    let expected = sha256(&[&data[..50_000], b"new", &data[50_003..]].concat());
    assert_eq!(pool.operate("a", ops).await.unwrap().outputs[1], Output::Data(expected.into()));
}

async fn calls_in_flight_together_each_apply_once(pool: Pool) {
    let input = ("sum".to_owned(), "1.5".to_owned()).encode();
    try_join_all((0..100).map(|_| pool.call("a", "numops", "add", input.clone()))).await.unwrap();
    assert_eq!(pool.omap_get("a", ["sum"]).await.unwrap().entries, pairs([("sum", "150")]));
}

async fn a_method_that_oversteps_changes_nothing(pool: Pool) {
    pool.write_full("a", "old").await.unwrap();
    let before = pool.read_contents("a").await.unwrap();
    for (method, errno) in [("write_too_much_return_data", Errno::EOVERFLOW), ("bad_writer", Errno::EIO)] {
        assert_fails(
            pool.operate("a", [Op::Append { data: "!".into() }, call("hello", method)]).await,
            errno,
        );
        assert_eq!(pool.read_contents("a").await.unwrap(), before);
    }
}

async fn a_lock_keeps_others_out_until_it_is_broken_or_expires(pool: Pool) {
    let rival = TestCluster::shared().await.connect().await.pool_by_id(pool.id()).await.unwrap();
    let rival = rival.with_namespace(pool.namespace.clone());
    pool.lock("a", &acquire(Kind::Exclusive)).await.unwrap();
    assert_fails(pool.lock("a", &acquire(Kind::Exclusive)).await, Errno::EEXIST);
    assert_fails(rival.lock("a", &acquire(Kind::Shared)).await, Errno::EBUSY);
    assert_fails(rival.unlock("a", "lock", "cookie").await, Errno::ENOENT);

    let holder = Holder { client: pool.cluster().id(), cookie: "cookie".into() };
    assert!(rival.lock_info("a", "lock").await.unwrap().holders.keys().eq([&holder]));
    rival.break_lock("a", "lock", holder).await.unwrap();
    rival
        .lock("a", &Acquire { duration: Duration::from_millis(300), ..acquire(Kind::Exclusive) })
        .await
        .unwrap();
    eventually("the lock expires", async || pool.lock("a", &acquire(Kind::Shared)).await.is_ok()).await;
    rival.lock("a", &acquire(Kind::Shared)).await.unwrap();
    assert_eq!(pool.list_locks("a").await.unwrap().names, ["lock"]);
}
