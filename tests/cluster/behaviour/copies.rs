//! `copy_from`.

use spirula_client::{Errno, Op, Pool};

use super::{assert_fails, holds, sample, store};
use crate::fixture::{Layout, shared_pool};

on_every_layout! {
    shared_pool:
    a_copy_replaces_everything_even_updates_in_flight,
    a_copy_crosses_pools,
    a_copy_of_a_changing_object_is_of_one_version,
}

async fn a_copy_replaces_everything_even_updates_in_flight(pool: Pool) {
    let source = sample(1, (4 << 20) + 1000, 2100);
    store(&pool, "source", &source).await;
    let earlier = store(&pool, "target", &sample(2, 5 << 20, 10));
    pool.copy_from("target", &pool, "source").await.unwrap();
    earlier.await;
    assert!(holds(&pool, "target", &source).await);

    assert_fails(pool.copy_from("target", &pool, "absent").await, Errno::ENOENT);
    assert!(holds(&pool, "target", &source).await);
}

async fn a_copy_crosses_pools(pool: Pool) {
    let mut source = sample(3, 100_000, 10);
    source.omap.insert(0, ("".into(), "under the empty key".into()));
    store(&pool, "a", &source).await;
    for layout in [Layout::Replicated, Layout::Erasure(4, 2)] {
        let other = shared_pool(layout).await;
        other.copy_from("b", &pool, "a").await.unwrap();
        assert!(holds(&other, "b", &source).await);
    }
}

async fn a_copy_of_a_changing_object_is_of_one_version(pool: Pool) {
    let versions = [sample(4, 1000, 1100), sample(5, 2000, 1200)];
    store(&pool, "source", &versions[0]).await;
    for round in 1..=4 {
        // The copy's first page is read before the write, and its second after.
        let change =
            async { pool.operate("source", [Op::Replace(versions[round % 2].clone().into())]).await };
        tokio::try_join!(biased; pool.copy_from("target", &pool, "source"), change).unwrap();
        assert!(versions.contains(&pool.read_contents("target").await.unwrap().0));
    }
}
