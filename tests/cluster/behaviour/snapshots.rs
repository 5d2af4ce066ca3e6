//! Snapshots of both kinds: clones, rollback and trimming.

use serde_json::Value;
use spirula_client::{Errno, Op, Pool, SnapContext};

use super::{assert_fails, holds, sample, store};
use crate::fixture::{TestCluster, eventually};

/// The pool's clones and stored bytes, as its primaries count them.
async fn usage(pool: &Pool) -> [Value; 2] {
    let df = TestCluster::shared().await.json(&["rados", "df", "-p", &pool.info().unwrap().name]).await;
    ["num_object_clones", "stored_bytes"].map(|key| df["pools"][0][key].clone())
}

on_every_layout! {
    own_pool:
    a_pool_snapshot_keeps_everything_and_its_removal_frees_the_space,
    self_managed_snapshots_hold_the_updates_that_were_in_flight,
}

async fn a_pool_snapshot_keeps_everything_and_its_removal_frees_the_space(pool: Pool) {
    let (old, new) = (sample(1, 200_000, 5), sample(2, 1000, 5));
    for name in ["changed", "removed"] {
        store(&pool, name, &old).await;
    }
    let snap = pool.create_snap("then").await.unwrap();
    assert_fails(pool.create_snap("then").await, Errno::EEXIST);
    assert_fails(pool.create_self_managed_snap().await, Errno::EINVAL);
    pool.operate("changed", [Op::Replace(new.clone().into())]).await.unwrap();
    pool.remove("removed").await.unwrap();
    pool.write_full("later", "x").await.unwrap();

    let then = pool.at_snap(snap);
    assert!(holds(&then, "changed", &old).await && holds(&then, "removed", &old).await);
    assert!(holds(&pool, "changed", &new).await);
    assert_fails(then.stat("later").await, Errno::ENOENT);
    assert_fails(then.remove("changed").await, Errno::EROFS);
    assert_fails(then.call("changed", "digest", "store", "").await, Errno::EROFS);
    let clones = pool.list_snaps("changed").await.unwrap();
    let shape: Vec<_> = clones.into_iter().map(|clone| (clone.snaps, clone.size)).collect();
    assert_eq!(shape, [(vec![snap], 200_000), (vec![], 1000)]);
    eventually("the clones are counted", async || usage(&pool).await == [2, 401_001]).await;

    pool.rollback("later", snap).await.unwrap();
    assert_fails(pool.stat("later").await, Errno::ENOENT);
    pool.rollback("removed", snap).await.unwrap();
    pool.remove_snap("then").await.unwrap();
    assert_fails(then.stat("changed").await, Errno::ENOENT);
    eventually("the clones are trimmed", async || usage(&pool).await == [0, 201_000]).await;
    assert!(holds(&pool, "removed", &old).await && holds(&pool, "changed", &new).await);
}

async fn self_managed_snapshots_hold_the_updates_that_were_in_flight(pool: Pool) {
    let first = pool.create_self_managed_snap().await.unwrap();
    let second = pool.create_self_managed_snap().await.unwrap();
    let after_first = pool.with_snap_context(SnapContext { seq: first, snaps: vec![first] });
    let after_both = pool.with_snap_context(SnapContext { seq: second, snaps: vec![second, first] });

    let oldest = sample(1, 100_000, 5);
    let mut middle = oldest.clone();
    middle.data = [&oldest.data[..20_000], b"new", &oldest.data[20_003..]].concat().into();
    middle.omap.push(("z".into(), "1".into()));
    let stored = store(&pool, "a", &oldest);
    let changes = [
        after_first.write("a", 20_000, "new"),
        after_first.omap_set("a", [("z", "1")]),
        after_both.omap_clear("a"),
        after_both.rollback("a", first),
    ];
    futures::future::try_join_all(changes).await.unwrap();
    stored.await;
    assert!(holds(&pool.at_snap(first), "a", &oldest).await);
    assert!(holds(&pool.at_snap(second), "a", &middle).await);
    assert!(holds(&pool, "a", &oldest).await);

    pool.remove_self_managed_snap(first).await.unwrap();
    eventually("one clone is trimmed", async || usage(&pool).await == [1, 200_000]).await;
    assert!(holds(&pool.at_snap(second), "a", &middle).await && holds(&pool, "a", &oldest).await);
}
