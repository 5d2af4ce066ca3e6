//! The library's trials, with the real class, blocklist and pool.

use spirula_fs::catalog;

use super::new_fs;
use super::trials::{Fate, Model, trial};
use crate::fixture::TestCluster;

#[tokio::test]
async fn clients_that_die_at_any_step_leave_the_tree_before_or_after() {
    // Its own, since each fence is a new map for every client.
    let cluster = TestCluster::start(&["--osds", "3"]).await;
    let mut fates = std::collections::BTreeSet::new();
    for seed in 0..std::env::var("SPIRULA_FS_SEEDS").map_or(2, |count| count.parse().unwrap()) {
        let name = new_fs(&cluster).await;
        let connect = async || catalog::find(&cluster.connect().await, None, &name).await.unwrap().backend();
        let (mut model, mut random) = (Model::default(), fastrand::Rng::with_seed(seed));
        for step in 0..20 {
            let action = model.random_action(&mut random);
            let writes = if step < 8 { usize::MAX } else { random.usize(..9) };
            fates.insert(
                trial(&connect, &mut model, &action, (writes, random.usize(..12)), random.u64(..)).await,
            );
        }
    }
    assert_eq!(fates, [Fate::Survived, Fate::Undone, Fate::Finished].into());
}
