//! Requests at and past their limits, and clients whose requests cannot be served.

use futures::future::try_join_all;
use rustix::process::Signal;
use spirula_client::limits::{MAX_NAME, MAX_OBJECT_SIZE, MAX_XATTR_BYTES};
use spirula_client::{Cluster, Errno, Op, Pool};

use super::assert_fails;
use crate::fixture::{Layout, TestCluster, own_pool, run_on_shared, unique, within};

on_every_layout! {
    shared_pool:
    an_object_reaches_its_largest_size_and_no_further,
    names_and_xattrs_have_limits,
}

async fn an_object_reaches_its_largest_size_and_no_further(pool: Pool) {
    pool.write("a", MAX_OBJECT_SIZE - 1, "z").await.unwrap();
    assert_fails(pool.append("a", "!").await, Errno::EFBIG);
    assert_fails(pool.write("a", u64::MAX, "!").await, Errno::EFBIG);
    assert_eq!(pool.read("a", MAX_OBJECT_SIZE - 2, u64::MAX / 2).await.unwrap(), "\0z");
    assert_eq!(pool.read("a", u64::MAX - 1, 1).await.unwrap(), "");
    assert_fails(pool.operate("a", vec![Op::Read { offset: 0, length: 0 }; 2]).await.map(drop), Errno::E2BIG);
    pool.remove("a").await.unwrap();
}

async fn names_and_xattrs_have_limits(pool: Pool) {
    let longest = "n".repeat(MAX_NAME);
    let half = vec![1; MAX_XATTR_BYTES as usize / 2];
    pool.set_xattr(&longest, "first", half.clone()).await.unwrap();
    assert_fails(pool.set_xattr(&longest, "second", half).await, Errno::EFBIG);
    assert_eq!(pool.get_xattrs(&longest).await.unwrap().len(), 1);
    assert_fails(pool.create(longest + "n", false).await, Errno::ENAMETOOLONG);
    assert_fails(pool.create("", false).await, Errno::EINVAL);
}

#[test]
fn a_narrow_window_holds_requests_back_and_keeps_their_order() {
    run_on_shared(async {
        let config = TestCluster::shared().await.config();
        config.set("objecter_inflight_ops", "2").unwrap();
        let cluster = Cluster::connect(&config).await.unwrap();
        let pool = cluster.pool("data").await.unwrap().with_namespace(unique("test"));
        let appends: Vec<_> = (0..20).map(|n| pool.append("a", vec![n])).collect();
        assert!(futures::FutureExt::now_or_never(cluster.room()).is_none());
        cluster.room().await;
        try_join_all(appends).await.unwrap();
        assert_eq!(pool.read_all("a").await.unwrap(), Vec::from_iter(0..20));
    });
}

#[test]
fn a_pool_is_found_as_soon_as_it_exists_and_fails_its_requests_once_deleted() {
    run_on_shared(async {
        let shared = TestCluster::shared().await;
        let early = shared.connect().await;
        assert_fails(early.pool("absent").await.map(drop), Errno::ENOENT);
        let name = own_pool(Layout::Replicated).await.info().unwrap().name;
        let pool = early.pool(&name).await.unwrap();
        pool.create("a", true).await.unwrap();

        let _watch = pool.watch("a", None).await.unwrap();
        let unanswered = pool.notify("a", "", Some(std::time::Duration::from_secs(3600)));
        shared.run(&["osd", "pool", "rm", &name, &name, "--yes-i-really-really-mean-it"]).await;
        assert_fails(unanswered.await, Errno::ENOENT);
        assert_fails(pool.create("b", true).await, Errno::ENOENT);
    });
}

#[tokio::test]
async fn a_request_waits_for_a_frozen_osd_unless_it_has_a_timeout() {
    let cluster = TestCluster::start(&["--osds", "3"]).await;
    let patient = cluster.connect().await.pool("data").await.unwrap();
    let config = cluster.config();
    config.set("rados_osd_op_timeout", "0.5").unwrap();
    let hasty = Cluster::connect(&config).await.unwrap().pool("data").await.unwrap();

    let osds = ["osd.0", "osd.1", "osd.2"];
    osds.iter().for_each(|osd| cluster.signal(osd, Signal::STOP));
    let waiting = patient.write_full("a", "late");
    assert_fails(within("the timeout", hasty.stat("b")).await, Errno::ETIMEDOUT);
    osds.iter().for_each(|osd| cluster.signal(osd, Signal::CONT));
    within("the write", waiting).await.unwrap();
    assert_eq!(patient.read_all("a").await.unwrap(), "late");
}
