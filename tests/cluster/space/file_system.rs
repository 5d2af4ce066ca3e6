//! OSDs on a small file system that really fills.

use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use rustix::process::Signal;
use spirula_client::internal::Internals;
use spirula_osdmap::OsdId;

use super::*;

const MOUNT: &str = r#"mount -t tmpfs -o "size=$1" tmpfs "$0" && echo mounted && read -r _"#;

/// A tmpfs in a mount namespace of its own. That needs no root, and it goes however the test process ends.
struct SmallDisk {
    holder: Child,
    path: PathBuf,
}

impl SmallDisk {
    /// Moves OSDs to it. `None`, with a notice, where the system allows no such mount.
    async fn under(cluster: &TestCluster, size: &str, osds: &[&str]) -> Option<Self> {
        let point = cluster.dir().join("small");
        std::fs::create_dir(&point).unwrap();
        let Some(disk) = ["-m", "-rm"].into_iter().find_map(|flags| Self::mount(flags, &point, size)) else {
            // `eprintln!` would be captured, and shown only for a test that fails.
            let _ = writeln!(std::io::stderr(), "SKIPPED a test of a full file system: cannot mount a tmpfs");
            return None;
        };
        for osd in osds {
            cluster.launcher(&["stop", osd]).await;
            let folder = cluster.dir().join(osd);
            assert!(Command::new("mv").arg(&folder).arg(&disk.path).status().unwrap().success());
            std::os::unix::fs::symlink(disk.path.join(osd), folder).unwrap();
            cluster.launcher(&["start", osd]).await;
        }
        cluster.wait_until_clean().await;
        Some(disk)
    }

    fn mount(flags: &str, point: &std::path::Path, size: &str) -> Option<Self> {
        let mut unshare = Command::new("unshare");
        unshare.args([flags, "sh", "-c", MOUNT]).arg(point).arg(size);
        let holder =
            unshare.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().ok()?;
        let mut disk = Self { path: format!("/proc/{}/root{}", holder.id(), point.display()).into(), holder };
        BufReader::new(disk.holder.stdout.take()?).lines().next().map(|_| disk)
    }

    fn fullness(&self) -> f64 {
        let disk = rustix::fs::statvfs(&self.path).unwrap();
        1.0 - disk.f_bavail as f64 / disk.f_blocks as f64
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        // This closes its input first.
        let _ = self.holder.wait();
    }
}

#[tokio::test]
async fn osds_that_share_a_small_file_system_fill_it_and_live() {
    let cluster = small_cluster(&[]).await;
    let Some(disk) = SmallDisk::under(&cluster, "128M", &["osd.0", "osd.1", "osd.2"]).await else { return };
    let pool = cluster.connect().await.pool("data").await.unwrap();
    let stored = fill(&pool, 0..200).await;
    assert!(disk.fullness() > 0.55, "writes stopped at {}", disk.fullness());
    wait_for_check(&cluster, "OSD_FULL", true).await;

    cluster.kill("osd.1");
    cluster.launcher(&["start", "osd.1"]).await;
    assert_intact(&pool, &stored).await;
    assert_deleting_makes_room(&pool, &stored).await;
    assert_no_osd_stopped(&cluster).await;
}

#[tokio::test]
async fn a_replica_that_fills_stops_writes_with_no_help_from_the_monitors() {
    let cluster = small_cluster(&[]).await;
    let Some(_disk) = SmallDisk::under(&cluster, "48M", &["osd.2"]).await else { return };
    let client = cluster.connect().await;
    let pool = client.pool("data").await.unwrap();
    let map = client.latest_map().await.unwrap();
    let is_led_elsewhere = |seed: &u64| {
        let object = spirula_client::ObjectId::new(b"", seed.to_string().as_bytes()).unwrap();
        map.mapping(map.pools[&pool.id()].pg_of(&object)).unwrap().primary.unwrap().osd != OsdId(2)
    };

    cluster.signal("mon.a", Signal::STOP);
    let stored = fill(&pool, (0..400).filter(is_led_elsewhere)).await;
    cluster.signal("mon.a", Signal::CONT);
    assert!(stored.len() > 48, "only {} MiB were stored", stored.len());
    assert_deleting_makes_room(&pool, &stored).await;
    assert_no_osd_stopped(&cluster).await;
}
