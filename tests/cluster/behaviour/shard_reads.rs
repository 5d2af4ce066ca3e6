//! Reads that go straight to the shards. The simulator has their races, and these show that the daemons take part.

use spirula_client::internal::Internals;
use spirula_client::{Errno, Op, Output, Pool};

use super::assert_fails;
use crate::fixture::{Layout, eventually, noise, run_on_shared, shared_pool};

const CHUNK: usize = 16 << 10;

fn count(pool: &Pool, path: &str) -> u64 {
    pool.cluster().read_counters().get(path).copied().unwrap_or(0)
}

on_every_layout! { shared_pool: a_balanced_read_is_answered_by_one_shard_and_is_never_stale, }

async fn a_balanced_read_is_answered_by_one_shard_and_is_never_stale(pool: Pool) {
    let (pool, offset) = (pool.with_balanced_reads(), CHUNK as u64 + 100);
    assert_fails(pool.read("a", offset, 10).await, Errno::ENOENT);
    pool.write_full("a", noise(0, 5 * CHUNK)).await.unwrap();
    for round in 1..=3 {
        let (data, before) = (noise(round, 4096), count(&pool, "shard_read_leased"));
        let write = pool.write("a", offset, data.clone());
        // The first reads follow the write too closely for its shard to know of the commit.
        eventually("a shard answers alone", async || {
            assert_eq!(pool.read("a", offset, 4096).await.unwrap(), data);
            count(&pool, "shard_read_leased") > before
        })
        .await;
        write.await.unwrap();
    }
    pool.truncate("a", offset + 10).await.unwrap();
    assert_eq!(pool.read("a", offset, 4096).await.unwrap(), noise(3, 4096)[..10]);
}

#[test]
fn a_large_read_is_put_together_from_the_shards_with_its_holes_and_its_version() {
    run_on_shared(async {
        let pool = shared_pool(Layout::Erasure(4, 2)).await;
        let mut whole = noise(1, 65 * CHUNK + 7).to_vec();
        pool.write_full("a", whole.clone()).await.unwrap();
        whole.resize(whole.len() + 6 * CHUNK, 0);
        let version = pool.operate("a", [Op::Truncate { size: whole.len() as u64 }]).await.unwrap().version;
        for (offset, length) in
            [(0, 4 << 20), (CHUNK + 1, 2 * CHUNK), (64 * CHUNK - 5, 4 * CHUNK), (4 << 20, 1 << 20)]
        {
            let wanted = &whole[offset.min(whole.len())..(offset + length).min(whole.len())];
            let before = count(&pool, "shard_read_across");
            eventually("the shards answer", async || {
                let read = Op::Read { offset: offset as u64, length: length as u64 };
                let reply = pool.operate("a", [read]).await.unwrap();
                assert!(
                    reply.outputs == [Output::Data(wanted.to_vec().into())],
                    "{length} bytes at {offset}"
                );
                assert_eq!(reply.version, version);
                count(&pool, "shard_read_across") > before
            })
            .await;
        }
        assert_fails(pool.read("absent", 0, 4 << 20).await, Errno::ENOENT);
    });
}
