//! OSDs that reach `osd_capacity`, and the ratios that say when.

use spirula_client::Errno;
use spirula_fs::{FileSystem, Ino, Inode, Kind, Replace, Settings, catalog};

use super::*;

#[tokio::test]
async fn at_capacity_writes_fail_and_deletes_let_them_resume() {
    let cluster = small_cluster(&["--set", "osd_capacity=48M"]).await;
    let pool = cluster.connect().await.pool("data").await.unwrap();
    let stored = fill(&pool, 0..200).await;
    assert!((72..=96).contains(&stored.len()), "96 MiB of room took {} MiB", stored.len());

    wait_for_check(&cluster, "OSD_FULL", true).await;
    assert_eq!(cluster.json(&["health"]).await["status"], "HEALTH_ERR");
    assert_eq!(pool.stat("199").await.unwrap_err().errno, Errno::ENOENT);
    assert_intact(&pool, &stored).await;
    for osd in cluster.json(&["osd", "df"]).await["nodes"].as_array().unwrap() {
        assert!(osd["kb_used"].as_u64() <= osd["kb"].as_u64(), "{osd}");
    }
    let (code, message) = cluster.refused(&["rados", "-p", "data", "put", "a", "/etc/passwd"]).await;
    assert!(code == 28 && message.contains("is full"), "{message}");

    assert_deleting_makes_room(&pool, &stored).await;
    wait_for_check(&cluster, "OSD_FULL", false).await;
    assert_no_osd_stopped(&cluster).await;
}

#[tokio::test]
async fn each_ratio_raises_its_check_and_a_full_pool_lets_images_go() {
    let cluster = small_cluster(&[]).await;
    let image = cluster.attempt(&["rbd", "import", "-", "data/vm"], &noise(1, 5 << 20)).await;
    assert!(image.status.success());
    cluster.run(&["rbd", "snap", "create", "data/vm@then"]).await;
    cluster.run(&["rbd", "clone", "data/vm@then", "data/twin"]).await;
    for (level, check) in
        [("nearfull", "OSD_NEARFULL"), ("backfillfull", "OSD_BACKFILLFULL"), ("full", "OSD_FULL")]
    {
        cluster.run(&["osd", &format!("set-{level}-ratio"), "0"]).await;
        wait_for_check(&cluster, check, true).await;
    }

    assert_eq!(cluster.refused(&["rbd", "create", "data/new", "--size", "1G"]).await.0, 28);
    cluster.run(&["rbd", "rm", "data/twin"]).await;
    cluster.run(&["rbd", "snap", "rm", "data/vm@then"]).await;
    cluster.run(&["rbd", "resize", "data/vm", "--size", "1M", "--allow-shrink"]).await;
    cluster.run(&["rbd", "rm", "data/vm"]).await;
    assert!(!cluster.run(&["rados", "-p", "data", "ls"]).await.contains("rbd_data"));

    cluster.run(&["osd", "set-full-ratio", "0.97"]).await;
    wait_for_check(&cluster, "OSD_FULL", false).await;
    let pool = cluster.connect().await.pool("data").await.unwrap();
    eventually("writes resume", async || pool.write_full("a", "x").await.is_ok()).await;
}

#[tokio::test]
async fn a_full_pool_lets_files_and_file_systems_go() {
    let cluster = small_cluster(&[]).await;
    cluster.run(&["fs", "new", "home", "data"]).await;
    let mount = async || {
        let listed = catalog::find(&cluster.connect().await, None, "home").await.unwrap();
        FileSystem::join(listed.backend(), Settings::default()).await.unwrap()
    };
    let (fs, like) = (mount().await, Inode { kind: Kind::File, ..Inode::default() });
    let (file, _) = fs.create(Ino::ROOT, b"a", like.clone()).await.unwrap();
    file.write(0, &noise(1, 5 << 20)).await.unwrap();
    drop(file);
    fs.close().await.unwrap();
    cluster.run(&["osd", "set-full-ratio", "0"]).await;
    wait_for_check(&cluster, "OSD_FULL", true).await;

    let fs = mount().await;
    assert_eq!(fs.make(Ino::ROOT, b"new", like).await.unwrap_err().errno, Errno::ENOSPC);
    fs.rename((Ino::ROOT, b"a"), (Ino::ROOT, b"b"), Replace::Allowed).await.unwrap();
    fs.unlink(Ino::ROOT, b"b").await.unwrap();
    fs.close().await.unwrap();
    assert_eq!(cluster.json(&["fs", "check", "home"]).await["files"], 0);
    cluster.run(&["fs", "rm", "home", "--yes-i-really-mean-it"]).await;
}
