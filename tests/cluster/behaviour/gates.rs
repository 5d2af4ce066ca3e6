//! A pool's flags, and the release that omap needs.

use std::cell::Cell;

use spirula_client::{Errno, Pool};

use super::{assert_fails, holds, sample, store};
use crate::fixture::{Layout, TestCluster, noise, run_on_shared, unique, within};

const FLAGS: [&str; 3] = ["allow_ec_overwrites", "allow_ec_optimizations", "supports_omap"];
/// A whole number of stripes at 2+1 and at 4+2.
const PIECE: usize = 64 << 10;

async fn append_only_pool(cluster: &TestCluster, layout: Layout) -> (String, Pool) {
    let name = unique("append-only");
    cluster.create_pool(&name, layout, &["--append-only"]).await;
    let pool = cluster.connect().await.pool(&name).await.unwrap();
    (name, pool)
}

async fn an_append_only_pool_is_upgraded_under_load(layout: Layout) {
    let cluster = TestCluster::shared().await;
    let (name, pool) = append_only_pool(cluster, layout).await;
    pool.write_full("a", noise(0, PIECE)).await.unwrap();
    assert_fails(pool.write("a", 1, "x").await, Errno::EOPNOTSUPP);
    assert_fails(pool.omap_set("a", [("k", "v")]).await, Errno::EOPNOTSUPP);
    assert_fails(pool.call("a", "digest", "store", "").await, Errno::EOPNOTSUPP);
    pool.copy_from("copy", &pool, "a").await.unwrap();
    let (_, refusal) = cluster.refused(&["osd", "pool", "set", &name, "supports_omap", "true"]).await;
    assert!(refusal.contains(FLAGS[0]), "{refusal}");

    let upgraded = Cell::new(false);
    let upgrade = async {
        for flag in FLAGS {
            cluster.run(&["osd", "pool", "set", &name, flag, "true"]).await;
        }
        upgraded.set(true);
    };
    let load = async {
        for piece in (1..).take_while(|_| !upgraded.get()) {
            let object = format!("load {}", piece % 16);
            pool.append(&object, noise(piece, PIECE)).await.unwrap();
            assert!(
                pool.read(&object, (piece - 1) / 16 * PIECE as u64, 0).await.unwrap() == noise(piece, PIECE)
            );
            assert!(pool.read_all("copy").await.unwrap() == noise(0, PIECE));
        }
    };
    tokio::join!(upgrade, load);

    pool.cluster().refresh().await.unwrap();
    pool.write("copy", 1, "x").await.unwrap();
    assert!(
        pool.read_all("copy").await.unwrap() == [&noise(0, 8)[..1], b"x", &noise(0, PIECE)[2..]].concat()
    );
    let contents = sample(1, 100, 3);
    store(&pool, "a", &contents).await;
    assert!(holds(&pool, "a", &contents).await);
    cluster.refused(&["osd", "pool", "set", &name, "supports_omap", "false"]).await;
}

#[test]
fn an_append_only_2_1_pool_is_upgraded_under_load() {
    run_on_shared(an_append_only_pool_is_upgraded_under_load(Layout::Erasure(2, 1)));
}

#[test]
fn an_append_only_4_2_pool_is_upgraded_under_load() {
    run_on_shared(an_append_only_pool_is_upgraded_under_load(Layout::Erasure(4, 2)));
}

#[test]
fn a_profile_in_use_cannot_change() {
    run_on_shared(async {
        let change = ["osd", "erasure-code-profile", "set", "for-narrow", "k=3", "m=1", "--force"];
        let (_, refusal) = TestCluster::shared().await.refused(&change).await;
        assert!(refusal.contains("narrow"), "{refusal}");
    });
}

#[tokio::test]
async fn omap_waits_for_every_osd_to_have_its_release() {
    // So few OSDs get a replicated pool, which needs no release.
    let cluster = TestCluster::start(&["--osds", "2", "--set", "mon_initial_release=1"]).await;
    let as_old_release = async |verb: &[&str]| {
        let mut command = cluster.command(&[&["cluster"], verb].concat());
        within("the launcher", command.env("SPIRULA_OSD_DEBUG_RELEASE", "0").output()).await.unwrap()
    };
    assert!(as_old_release(&["add-osd"]).await.status.success());
    let (name, pool) = append_only_pool(&cluster, Layout::Erasure(2, 1)).await;
    let turn_on = |flag| ["osd", "pool", "set", &name, flag, "true"];
    for flag in &FLAGS[..2] {
        cluster.run(&turn_on(flag)).await;
    }
    let (_, refusal) = cluster.refused(&turn_on(FLAGS[2])).await;
    assert!(refusal.contains("osd.2") && !refusal.contains("osd.1"), "{refusal}");

    cluster.launcher(&["stop", "osd.2"]).await;
    cluster.launcher(&["start", "osd.2"]).await;
    cluster.run(&turn_on(FLAGS[2])).await;
    cluster.wait_until_clean().await;
    pool.cluster().refresh().await.unwrap();
    within("the write", pool.omap_set("a", [("k", "v")])).await.unwrap();

    cluster.launcher(&["stop", "osd.2"]).await;
    let too_old = as_old_release(&["start", "osd.2"]).await;
    let refusal = String::from_utf8_lossy(&too_old.stderr);
    assert!(!too_old.status.success() && refusal.contains("release 0"), "{refusal}");
}
