//! What a stored cluster holds: something of every kind. Archives are never made again, so a check stays as it is.

use futures::TryStreamExt;
use spirula_client::{Bytes, Errno, Pool};
use spirula_fs::{FileSystem, Ino, Inode, Kind, Settings, catalog};

use crate::fixture::{Layout, TestCluster};

const POOLS: [&str; 2] = ["objects", "copies"];
const MIB: usize = 1 << 20;
/// Several stripes, and a part of one.
const OBJECT: usize = 100_000;

/// It compresses well, and its period divides no block or stripe.
fn pattern(seed: u8, length: usize) -> Bytes {
    (0..length).map(|at| (at % 251) as u8 ^ seed).collect()
}

async fn run(cluster: &TestCluster, line: &str) -> String {
    cluster.run(&Vec::from_iter(line.split(' '))).await
}

async fn pool(cluster: &TestCluster, name: &str) -> Pool {
    cluster.connect().await.pool(name).await.unwrap()
}

pub async fn store(cluster: &TestCluster) {
    cluster.create_pool("objects", Layout::Erasure(2, 1), &[]).await;
    cluster.create_pool("copies", Layout::Replicated, &[]).await;
    run(cluster, "config set osd osd_max_backfills 3").await;
    run(cluster, "config-key set note kept").await;
    let keyring = cluster.dir().join("keys/client.reader.keyring");
    let caps = ["mon", "allow r", "osd", "allow r pool=copies", "-o", keyring.to_str().unwrap()];
    cluster.run(&[&["auth", "get-or-create", "client.reader"], &caps[..]].concat()).await;
    for name in POOLS {
        store_objects(pool(cluster, name).await).await;
    }
    store_images(cluster).await;
    // So there are table and blob files, as well as write-ahead logs.
    run(cluster, "tell osd.* compact").await;
    crate::s3::run(cluster, "data", "stored.py", &["store"]).await;
    store_files(cluster).await;
}

pub async fn check(cluster: &TestCluster) {
    assert_eq!(run(cluster, "config get osd osd_max_backfills").await.trim(), "3");
    assert_eq!(run(cluster, "config-key get note").await.trim(), "kept");
    assert_eq!(run(cluster, "-n client.reader rados -p copies getxattr plain colour").await.trim(), "blue");
    cluster.refused(&["-n", "client.reader", "rados", "-p", "copies", "rm", "plain"]).await;
    for name in POOLS {
        check_objects(pool(cluster, name).await).await;
    }
    check_images(cluster).await;
    crate::s3::run(cluster, "data", "stored.py", &["check"]).await;
    check_files(cluster).await;
}

async fn store_objects(pool: Pool) {
    pool.write_full("plain", pattern(1, OBJECT)).await.unwrap();
    pool.set_xattr("plain", "colour", "blue").await.unwrap();
    pool.omap_set("plain", [("a", "old"), ("b", "old")]).await.unwrap();
    pool.omap_set_header("plain", "header").await.unwrap();
    pool.write_full("removed", "only in the snapshot").await.unwrap();
    pool.with_namespace("space").with_locator("near").write("sparse", MIB as u64, "end").await.unwrap();

    pool.create_snap("before").await.unwrap();
    pool.write("plain", 20_000, pattern(2, 4096)).await.unwrap();
    pool.omap_set("plain", [("b", "new")]).await.unwrap();
    pool.remove("removed").await.unwrap();
    pool.call("plain", "digest", "store", "").await.unwrap();
}

async fn check_objects(pool: Pool) {
    let omap = async |pool: &Pool| pool.omap_entries("plain", "", "").try_collect::<Vec<_>>().await.unwrap();
    let pairs = |b: &'static str| [("a".into(), "old".into()), ("b".into(), b.into())];
    let mut data = pattern(1, OBJECT).to_vec();

    let before = pool.at_snap(pool.snap_named("before").await.unwrap());
    assert!(before.read_all("plain").await.unwrap() == data);
    assert_eq!(omap(&before).await, pairs("old"));
    assert_eq!(before.read_all("removed").await.unwrap(), "only in the snapshot");

    data[20_000..][..4096].copy_from_slice(&pattern(2, 4096));
    assert!(pool.read_all("plain").await.unwrap() == data);
    let digest = pool.call("plain", "digest", "sha256", "").await.unwrap();
    assert_eq!(omap(&pool).await, [&pairs("new")[..], &[("sha256".into(), digest)]].concat());
    assert_eq!(pool.get_xattr("plain", "colour").await.unwrap(), "blue");
    assert_eq!(pool.omap_header("plain").await.unwrap(), "header");
    assert_eq!(pool.stat("removed").await.unwrap_err().errno, Errno::ENOENT);
    let sparse = pool.with_namespace("space").with_locator("near").read_all("sparse").await.unwrap();
    assert!(sparse == [&[0; MIB][..], b"end"].concat());
}

/// Two objects, and a hole between their data.
fn disk() -> Vec<u8> {
    [&pattern(3, 2 * OBJECT)[..], &vec![0; 5 * MIB - 3 * OBJECT], &pattern(4, OBJECT)].concat()
}

async fn store_images(cluster: &TestCluster) {
    assert!(cluster.attempt(&["rbd", "import", "-", "data/disk"], &disk()).await.status.success());
    run(cluster, "rbd snap create data/disk@whole").await;
    run(cluster, "rbd clone data/disk@whole data/child").await;
    run(cluster, "rbd resize data/disk --size 128K --allow-shrink").await;
}

async fn check_images(cluster: &TestCluster) {
    let disk = disk();
    for (image, bytes) in
        [("data/disk", &disk[..128 << 10]), ("data/disk@whole", &disk), ("data/child", &disk)]
    {
        assert!(cluster.attempt(&["rbd", "export", image, "-"], b"").await.stdout == bytes, "{image}");
    }
    assert_eq!(run(cluster, "rbd children data/disk@whole").await.trim(), "data/child");
}

async fn mount(cluster: &TestCluster) -> FileSystem {
    let listed = catalog::find(&cluster.connect().await, None, "home").await.unwrap();
    FileSystem::start(listed.backend(), Settings::default()).await.unwrap()
}

/// Across the end of a file's first object.
const WRITTEN_AT: u64 = (4 << 20) - 1000;

async fn store_files(cluster: &TestCluster) {
    run(cluster, "fs new home data").await;
    let fs = mount(cluster).await;
    let like = |kind| Inode { kind, mode: 0o640, uid: 7, gid: 8, ..Inode::default() };
    let (folder, _) = fs.make(Ino::ROOT, b"folder", like(Kind::Directory)).await.unwrap();
    let (file, _) = fs.create(folder, b"\xff", like(Kind::File)).await.unwrap();
    file.write(WRITTEN_AT, &pattern(5, OBJECT)).await.unwrap();
    file.sync().await.unwrap();
    fs.set_xattr(file.ino(), b"user.colour", b"blue", None).await.unwrap();
    fs.link(file.ino(), Ino::ROOT, b"hard").await.unwrap();
    fs.make(Ino::ROOT, b"soft", Inode { target: "hard".into(), ..like(Kind::Symlink) }).await.unwrap();
    drop(file);
    fs.close().await.unwrap();
}

async fn check_files(cluster: &TestCluster) {
    assert_eq!(cluster.json(&["fs", "check", "home"]).await["clean"], true);
    let fs = mount(cluster).await;
    let (folder, _) = fs.lookup(Ino::ROOT, b"folder").await.unwrap();
    let (ino, inode) = fs.lookup(folder, b"\xff").await.unwrap();
    assert_eq!((inode.mode, inode.uid, inode.gid, inode.links), (0o640, 7, 8, 2));
    assert_eq!(fs.lookup(Ino::ROOT, b"hard").await.unwrap().0, ino);
    assert_eq!(fs.lookup(Ino::ROOT, b"soft").await.unwrap().1.target, "hard");
    assert_eq!(fs.xattr(ino, b"user.colour").await.unwrap(), "blue");
    let bytes = fs.open(ino).await.unwrap().read(WRITTEN_AT - 10, MIB as u32).await.unwrap().concat();
    assert!(bytes == [&[0; 10][..], &pattern(5, OBJECT)].concat());
    fs.close().await.unwrap();
}
