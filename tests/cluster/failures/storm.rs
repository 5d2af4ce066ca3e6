//! Far more daemons than the machine has CPU for. `docs/osd.md` gives the command that runs it.

use std::time::Instant;

use super::runs;
use crate::fixture::TestCluster;

const OSDS: usize = 48;

#[tokio::test]
#[ignore = "it starts 48 OSDs, and takes all of a small machine"]
async fn a_large_new_pool_on_an_overloaded_machine_starts_no_storm_of_failures() {
    let cluster = TestCluster::start(&["--osds", &OSDS.to_string()]).await;
    let markings = || cluster.log("mon.a").matches(" down in epoch ").count();
    let (client, began) = (cluster.connect().await, Instant::now());
    println!("the cluster is up, after {} markings", markings());
    cluster.run(&["osd", "erasure-code-profile", "set", "wide", "k=4", "m=2"]).await;
    cluster.run(&["osd", "pool", "create", "large", "1024", "1024", "erasure", "wide"]).await;
    let watch = async {
        loop {
            tokio::time::sleep(std::time::Duration::from_secs(5)).await;
            println!("{:.0?}: OSDs were marked down {} times", began.elapsed(), markings());
            assert!(markings() < OSDS, "the failures feed themselves");
        }
    };
    tokio::select! {
        () = watch => {}
        () = cluster.wait_until_clean() => {}
    }
    println!("clean after {:.0?}; OSDs were marked down {} times", began.elapsed(), markings());
    crate::fixture::eventually("every OSD is up", async || runs(&client).await.len() == OSDS).await;
}
