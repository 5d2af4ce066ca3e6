//! Clients beside each other: floods, and the limits of pools and keys.

use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::{join_all, try_join_all};
use spirula_client::{Cluster, Pool};
use spirula_config::{Config, Name};

use crate::fixture::{Layout, TestCluster, noise, own_pool, run_on_shared, shared_pool, unique, within};

/// Returns once every OSD that the pool's PGs have as primary has the newest map, since it answers only then.
async fn catch_up(pool: &Pool) {
    pool.cluster().refresh().await.unwrap();
    try_join_all((0..50).map(|name| pool.write_full(format!("other {name}"), ""))).await.unwrap();
}

#[test]
fn a_pool_keeps_to_its_limit_on_operations_and_on_bytes_written_and_read() {
    run_on_shared(async {
        let (cluster, pool) = (TestCluster::shared().await, own_pool(Layout::Replicated).await);
        let name = pool.info().unwrap().name;
        let set = async |var, value| {
            cluster.run(&["osd", "pool", "set", &name, var, value]).await;
            catch_up(&pool).await;
            Instant::now()
        };
        // One object has one primary, which allows a sixth of the limit, and a second's worth at once.
        let began = set("qos_iops_limit", "120").await;
        try_join_all((0..61).map(|_| pool.append("log", "x"))).await.unwrap();
        assert!(began.elapsed() >= Duration::from_secs(2));
        assert_eq!(pool.stat("log").await.unwrap().size, 61);

        set("qos_iops_limit", "0").await;
        let began = set("qos_bps_limit", "6M").await;
        try_join_all((0..4).map(|_| pool.write_full("large", noise(1, 1 << 20)))).await.unwrap();
        assert!(began.elapsed() >= Duration::from_secs(2));
        for _ in 0..3 {
            assert!(pool.read_all("large").await.unwrap() == noise(1, 1 << 20));
        }
        assert!(began.elapsed() >= Duration::from_secs(5));
    });
}

#[tokio::test]
async fn a_key_that_waits_for_its_limit_holds_up_nobody_and_goes_on_when_that_is_lifted() {
    let short = ["--set", "osd_client_read_timeout=1", "--set", "osd_op_complaint_time=1"];
    let cluster = TestCluster::start(&[&["--osds", "3"][..], &short].concat()).await;
    let caps = ["mon", "allow r", "osd", "allow rw"];
    let key = cluster.run(&[&["auth", "get-or-create-key", "client.slow"][..], &caps].concat()).await;
    cluster.run(&["auth", "set-qos", "client.slow", "qos_bps_limit", "1K"]).await;
    assert_eq!(cluster.json(&["auth", "get-qos", "client.slow"]).await["qos_bps_limit"], 1024);
    let config = Config::load(Name::client("slow"), Some(&cluster.conf())).unwrap();
    config.set("key", key.trim()).unwrap();
    let connect = async |_| Cluster::connect(&config).await.unwrap().pool("data").await.unwrap();
    let (slow, other) =
        (join_all((0..4).map(connect)).await, cluster.connect().await.pool("data").await.unwrap());
    catch_up(&slow[0]).await;

    let data = noise(1, 4 << 20);
    let writes = slow.iter().flat_map(|pool| [(); 3].map(|()| pool.write_full("a", data.clone())));
    let mut writes = Box::pin(try_join_all(writes));
    assert!(tokio::time::timeout(Duration::from_secs(3), &mut writes).await.is_err());
    for _ in 0..3 {
        within("another key's write", other.write_full("a", data.clone())).await.unwrap();
    }
    assert!((&mut writes).now_or_never().is_none());
    cluster.run(&["auth", "set-qos", "client.slow", "qos_bps_limit", "0"]).await;
    within("the limited writes", writes).await.unwrap();
    assert!((0..3).all(|osd| !cluster.log(&format!("osd.{osd}")).contains("disconnecting")));
}

#[test]
fn many_clients_that_flood_one_osd_with_mixed_sizes_are_all_served_in_order() {
    run_on_shared(async {
        let pools = join_all((0..24).map(|_| shared_pool(Layout::Erasure(4, 2)))).await;
        let (locator, namespace) = (unique("together"), unique("flood"));
        let flood = async |(index, pool): (usize, &Pool)| {
            let (pool, name) =
                (pool.with_namespace(namespace.clone()).with_locator(locator.clone()), index.to_string());
            let parts = [10, 1 << 20, 5000, 300 << 10, 70 << 10, 1].map(|size| noise(index as u64, size));
            try_join_all(parts.iter().map(|part| pool.append(&name, part.clone()))).await.unwrap();
            assert!(pool.read_all(&name).await.unwrap() == parts.concat());
        };
        join_all(pools.iter().enumerate().map(flood)).await;
    });
}
