//! Pools that reach their quotas.

use super::*;
use crate::fixture::Layout;

#[tokio::test]
async fn a_pool_at_its_quota_takes_only_deletes_and_others_go_on() {
    let cluster = small_cluster(&[]).await;
    cluster.create_pool("other", Layout::Replicated, &[]).await;
    let client = cluster.connect().await;
    let (pool, other) = (client.pool("data").await.unwrap(), client.pool("other").await.unwrap());
    for (field, limit) in [("max_objects", "2"), ("max_bytes", "2K")] {
        cluster.run(&["osd", "pool", "set-quota", "data", field, limit]).await;
        pool.write_full("a", noise(1, 1024)).await.unwrap();
        pool.write_full("b", noise(2, 1024)).await.unwrap();
        wait_for_check(&cluster, "POOL_FULL", true).await;
        client.refresh().await.unwrap();

        assert_eq!(pool.write_full("c", "x").await.unwrap_err().errno, Errno::EDQUOT);
        assert_eq!(pool.with_full_try().append("a", "x").await.unwrap_err().errno, Errno::EDQUOT);
        pool.with_full_try().set_xattr("a", "state", "going").await.unwrap();
        other.write_full("c", "x").await.unwrap();
        assert_eq!(pool.read_all("b").await.unwrap(), noise(2, 1024));
        assert_eq!(cluster.json(&["osd", "pool", "get-quota", "data"]).await["current_num_bytes"], 2048);

        pool.remove("b").await.unwrap();
        wait_for_check(&cluster, "POOL_FULL", false).await;
        client.refresh().await.unwrap();
        pool.write_full("a", "x").await.unwrap();
        cluster.run(&["osd", "pool", "set-quota", "data", field, "0"]).await;
    }
}
