//! OSDs on a small file system that really fills.

use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::process::Signal;
use spirula_client::internal::Internals;
use spirula_client::{Error, Op};
use spirula_osdmap::OsdId;

use super::*;

const MOUNT: &str = r#"mount -t tmpfs -o "size=$1" tmpfs "$0" && echo mounted && read -r _"#;

/// A tmpfs in a mount namespace of its own. That needs no root, and it goes however the test process ends.
struct SmallDisk {
    holder: Child,
    path: PathBuf,
}

impl SmallDisk {
    /// Mounts a new disk, and moves the data folders of these OSDs to it.
    async fn under(cluster: &TestCluster, size: &str, osds: &[&str]) -> Self {
        let point = cluster.dir().join(format!("disk-of-{}", osds[0]));
        std::fs::create_dir(&point).unwrap();
        let disk = ["-m", "-rm"].into_iter().find_map(|flags| Self::mount(flags, &point, size));
        let disk = disk.expect("this test needs to mount a tmpfs under `unshare -m` or `unshare -rm`");
        for osd in osds {
            cluster.launcher(&["stop", osd]).await;
            let folder = cluster.dir().join(osd);
            assert!(Command::new("mv").arg(&folder).arg(&disk.path).status().unwrap().success());
            std::os::unix::fs::symlink(disk.path.join(osd), folder).unwrap();
            cluster.launcher(&["start", osd]).await;
        }
        cluster.wait_until_clean().await;
        disk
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
        // `wait` first closes the holder's input, which makes it exit and so unmounts the disk.
        let _ = self.holder.wait();
    }
}

#[tokio::test]
async fn osds_that_share_a_small_file_system_fill_it_and_live() {
    let cluster = small_cluster(&[]).await;
    let disk = SmallDisk::under(&cluster, "128M", &["osd.0", "osd.1", "osd.2"]).await;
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

async fn set_keys(pool: &Pool, object: u64, seed: u64) -> Result<(), Error> {
    let entry = |index| (noise(seed * 100 + index, 16), noise(index, 10_000));
    let set = Op::OmapSet { entries: (0..25).map(entry).collect() };
    within("an omap write", pool.operate(format!("omap{object}"), [set])).await.map(drop)
}

fn is_stored(outcome: Result<(), Error>) -> bool {
    outcome.inspect_err(|error| assert_eq!(error.errno, Errno::ENOSPC, "{error}")).is_ok()
}

/// Every shard of a replicated pool holds the omap, so the one small disk has all of it.
async fn replicated_on_small_disk(size: &str) -> (TestCluster, SmallDisk, Pool) {
    let cluster = small_cluster(&[]).await;
    cluster.run(&["osd", "pool", "create", "copies", "4", "replicated"]).await;
    let disk = SmallDisk::under(&cluster, size, &["osd.2"]).await;
    let pool = cluster.connect().await.pool("copies").await.unwrap();
    (cluster, disk, pool)
}

#[tokio::test]
async fn omaps_that_a_snapshot_shares_are_copied_only_while_the_disk_has_space() {
    let (cluster, _disk, pool) = replicated_on_small_disk("64M").await;
    for seed in 0..8 {
        // The journal's copies of the updates can fill the disk for a moment.
        let set = async |object| {
            eventually("it has space", async || is_stored(set_keys(&pool, object, seed).await)).await
        };
        join_all((0..16).map(set)).await;
    }
    cluster.run(&["tell", "osd.2", "compact"]).await;
    eventually("it has space", async || is_stored(set_keys(&pool, 0, 0).await)).await;
    let stored = fill(&pool, 0..200).await;
    pool.create_snap("full").await.unwrap();
    let is_stored_in_all = async |op: Op| {
        let apply = |object| within("a removal", pool.operate(format!("omap{object}"), [op.clone()]));
        join_all((0..16).map(apply)).await.into_iter().all(|outcome| is_stored(outcome.map(drop)))
    };
    assert!(is_stored_in_all(Op::OmapRemoveKeys { keys: vec![noise(0, 16)] }).await);
    assert!(!is_stored_in_all(Op::OmapRemoveRange { start: "".into(), end: vec![255; 17].into() }).await);

    pool.remove_snap("full").await.unwrap();
    for object in 0..16 {
        within("a removal", pool.remove(format!("omap{object}"))).await.unwrap();
    }
    assert_deleting_makes_room(&pool, &stored).await;
    assert_no_osd_stopped(&cluster).await;
}

#[tokio::test]
async fn omap_writes_fill_a_disk_and_its_compactions_still_fit() {
    let (cluster, disk, pool) = replicated_on_small_disk("64M").await;
    // Each round uses the space that the journal's copies of the updates took in the one before.
    for round in 0..3 {
        let writer = async |object| {
            let mut seed = 1000 * round;
            while is_stored(set_keys(&pool, object, seed).await) {
                seed += 1;
            }
        };
        join_all((0..4).map(writer)).await;
        cluster.run(&["tell", "osd.2", "compact"]).await;
        let _ =
            tokio::time::timeout(Duration::from_secs(3), wait_for_check(&cluster, "OSD_FULL", false)).await;
    }
    assert!(disk.fullness() > 0.5, "writes stopped at {}", disk.fullness());
    for object in ["omap0", "omap1"] {
        within("a removal", pool.remove(object)).await.unwrap();
    }
    eventually("writes resume", async || is_stored(set_keys(&pool, 0, 0).await)).await;
    assert!(!std::fs::read_to_string(disk.path.join("osd.2/db/LOG")).unwrap().contains("No space"));
    assert_no_osd_stopped(&cluster).await;
}

#[tokio::test]
async fn an_osd_whose_file_system_another_program_fills_starts_again_and_allows_deletes() {
    let (cluster, disk, pool) = replicated_on_small_disk("64M").await;
    let seeds = Vec::from_iter(0..36);
    for seed in &seeds {
        pool.write_full(seed.to_string(), noise(*seed, OBJECT_BYTES)).await.unwrap();
    }
    let mut filler = std::fs::File::create(disk.path.join("filler")).unwrap();
    cluster.run(&["tell", "osd.2", "compact"]).await;
    cluster.signal("osd.2", Signal::STOP);
    while filler.write_all(&[0; 4096]).is_ok() {}
    let write = pool.write_full("last", noise(0, OBJECT_BYTES));
    cluster.signal("osd.2", Signal::CONT);
    is_stored(within("a write", write).await);
    eventually("the OSD has started again", async || {
        // Even a removal that finds nothing is logged.
        let _ = pool.remove("absent").await;
        let log = cluster.log("osd.2");
        log.split_once("starts again by itself").is_some_and(|(_, after)| after.contains("is up at"))
    })
    .await;
    assert!(!cluster.log("osd.2").contains("osd lost"));
    for seed in &seeds[..28] {
        within("a removal", pool.remove(seed.to_string())).await.unwrap();
    }
    assert_deleting_makes_room(&pool, &seeds[28..]).await;
    cluster.wait_until_clean().await;
    assert_eq!(cluster.log("osd.2").matches("spirula-osd:").count(), 1);
}

#[tokio::test]
async fn a_replica_that_fills_stops_writes_with_no_help_from_the_monitors() {
    let cluster = small_cluster(&[]).await;
    let _disk = SmallDisk::under(&cluster, "48M", &["osd.2"]).await;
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
