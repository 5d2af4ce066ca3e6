//! An OSD that may open few files, among more connections than that.

use rustix::process::{Pid, Resource, Rlimit, prlimit};
use spirula_client::internal::Internals;
use spirula_osdmap::OsdId;
use tokio::net::TcpStream;

use super::*;

#[tokio::test]
async fn connections_leave_the_store_the_files_that_it_needs() {
    // With this capacity the writes below need several new files.
    let cluster = small_cluster(&["--set", "osd_capacity=48M"]).await;
    let client = cluster.connect().await;
    let (pool, seeds) = (client.pool("data").await.unwrap(), Vec::from_iter(0..12));
    let write_all = async || {
        for seed in &seeds {
            within("a write", pool.write_full(seed.to_string(), noise(*seed, OBJECT_BYTES))).await.unwrap();
        }
    };
    write_all().await;
    let pid = std::fs::read_to_string(cluster.dir().join("run/osd.1.pid")).unwrap();
    let limit = Rlimit { current: Some(160), maximum: Some(160) };
    prlimit(Pid::from_raw(pid.trim().parse().unwrap()), Resource::Nofile, limit).unwrap();

    let address = client.map().osd(OsdId(1)).unwrap().address.clone();
    let mut idle = Vec::new();
    for _ in 0..200 {
        idle.push(TcpStream::connect(&address).await.unwrap());
    }
    write_all().await;
    assert_intact(&pool, &seeds).await;
    assert_no_osd_stopped(&cluster).await;
}
