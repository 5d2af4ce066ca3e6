//! `spirula rbd`, as its users type it.

use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Stdio;

use rustix::process::Signal;
use serde_json::{Value, json};
use spirula_client::{Errno, SnapId};
use spirula_rbd::Images;
use tokio::io::AsyncWriteExt;

use super::server::IMPATIENT;
use super::{MIB, assert_nothing_is_left, object_names, rbd, setting};
use crate::fixture::{Layout, eventually, noise, run_on_shared, send_signal, unique, within};

#[test]
fn an_image_lives_from_import_through_clone_to_removal() {
    run_on_shared(async {
        let (cluster, handle, pool) = setting().await;
        let (_, data_handle, data_pool) = setting().await;
        let run = async |line: &str| cluster.run(&rbd(&pool, line)).await;
        let json = async |line: &str| cluster.json(&rbd(&pool, line)).await;
        let code = async |line: &str| cluster.refused(&rbd(&pool, line)).await.0;
        let raw = [&noise(1, 5000)[..], &vec![0; 9 * MIB as usize], &noise(2, 777), &[0; 9000]].concat();
        assert!(cluster.attempt(&rbd(&pool, "import - bäse"), &raw).await.status.success());
        run("snap create bäse@v1").await;
        run("snap protect bäse@v1").await;
        run(&format!("clone bäse@v1 vm --data-pool {data_pool}")).await;
        run("rename bäse golden").await;
        run("snap rename golden@v1 golden@v2").await;

        assert_eq!(run("ls").await, "golden\nvm\n");
        assert!(run("ls -l").await.contains(&format!("{pool}/golden@v2")));
        assert_eq!(run("children golden@v2").await, format!("{pool}/vm\n"));
        assert_eq!(json("snap ls golden").await[0]["protected"], "true");
        let info = json("info vm").await;
        assert_eq!((&info["size"], &info["data_pool"]), (&json!(raw.len()), &json!(data_pool)));
        assert_eq!((&info["parent"]["image"], &info["parent"]["overlap"]), (&json!("golden"), &info["size"]));
        let used = |du: Value| -> Vec<_> {
            du["images"].as_array().unwrap().iter().map(|row| row["used_size"].clone()).collect()
        };
        assert_eq!(used(json("du").await), [8192 + MIB + 8192, 0, 0]);

        for (line, errno) in [("snap unprotect golden@v2", 16), ("snap rm golden@v2", 16), ("rm golden", 39)]
        {
            assert_eq!(code(line).await, errno, "{line}");
        }
        run("flatten vm").await;
        assert_eq!(object_names(&data_handle).await.len(), 2);
        assert_eq!(code("snap purge golden").await, 16);
        for line in ["snap unprotect golden@v2", "snap purge golden", "rm golden"] {
            run(line).await;
        }
        assert!(cluster.attempt(&rbd(&pool, "export vm -"), b"").await.stdout == raw);
        run("rm vm").await;
        assert_nothing_is_left(&handle).await;
        assert_eq!(object_names(&data_handle).await, [""; 0]);
    });
}

#[test]
fn bad_input_names_its_cure_and_changes_nothing() {
    run_on_shared(async {
        let (cluster, _, pool) = setting().await;
        let plain = unique("append-only");
        cluster.create_pool(&plain, Layout::Erasure(2, 1), &["--append-only"]).await;
        cluster.run(&rbd(&pool, "create vm --size 10g")).await;
        cluster.run(&rbd(&pool, "snap create vm@s")).await;
        let before = cluster.json(&rbd(&pool, "ls -l")).await;
        for (line, errno, words) in [
            ("create vm --size 1", 17, "already exists"),
            ("create new --size ten", 22, "10GiB"),
            ("create new --size 2P", 27, "1 PiB"),
            ("create new@s --size 1", 22, "not a snapshot"),
            ("create nowhere/new --size 1", 2, "no pool"),
            (&format!("create {pool}/a/b --size 1"), 22, "'/'"),
            (&format!("create {plain}/new --size 1"), 95, "allow_ec_overwrites"),
            ("resize vm --size 1G", 22, "--allow-shrink"),
            ("rm vm@s", 22, "rbd snap"),
            ("info nothing", 2, "rbd ls"),
            ("snap create vm@s", 17, "already exists"),
            ("snap rollback vm@t", 2, "snap ls"),
            ("clone vm new", 22, "IMAGE@SNAP"),
            ("flatten vm", 22, "no parent"),
            ("import / new", 21, "directory"),
            ("export vm /", 17, "exists"),
            ("serve --listen 0.0.0.0:0", 1, "--allow-remote"),
        ] {
            let (code, message) = cluster.refused(&rbd(&pool, line)).await;
            assert!(code == errno && message.contains(words), "{line}: {code}: {message}");
        }
        assert_eq!(cluster.json(&rbd(&pool, "ls -l")).await, before);
        assert_eq!(cluster.run(&rbd(&pool, "ls")).await, "vm\n");
    });
}

/// At one request for each possible object, any of these commands would outlast the test's deadline.
#[test]
fn the_cost_of_a_huge_image_follows_what_was_written() {
    run_on_shared(async {
        let (cluster, handle, pool) = setting().await;
        let folder = tempfile::tempdir().unwrap();
        let [source, copy] = ["source", "copy"].map(|name| format!("{}/{name}", folder.path().display()));
        let file = std::fs::File::create(&source).unwrap();
        file.write_all_at(b"far", 1 << 39).unwrap();
        file.set_len(1 << 40).unwrap();
        for line in [
            "create empty --size 16T",
            "rm empty",
            &format!("import {source}"),
            "resize source --size 16T",
            "snap create source@s",
            "snap rollback source@s",
            "clone source@s twin",
            "flatten twin",
            "resize twin --size 1T --allow-shrink",
            "du",
            &format!("export twin {copy}"),
            "snap purge source",
            "rm source",
            "rm twin",
        ] {
            cluster.run(&rbd(&pool, line)).await;
        }
        let (copy, mut far) = (std::fs::File::open(copy).unwrap(), [0; 3]);
        copy.read_exact_at(&mut far, 1 << 39).unwrap();
        let found = copy.metadata().unwrap();
        assert_eq!((&far, found.len(), found.blocks() < 2048), (b"far", 1 << 40, true));
        assert_nothing_is_left(&handle).await;
    });
}

#[test]
fn discarding_and_removing_give_the_space_back() {
    run_on_shared(async {
        let (cluster, handle, pool) = setting().await;
        let becomes = async |mebibytes: u64| {
            eventually(&format!("the pool stores {mebibytes} MiB"), async || {
                let df = cluster.json(&["df"]).await;
                let row = df["pools"].as_array().unwrap().iter().find(|row| row["name"] == pool);
                row.is_some_and(|row| row["stats"]["stored"] == mebibytes * MIB)
            })
            .await;
        };
        let images = Images::new(handle.clone()).unwrap();
        images.create("vm", 1 << 40, None).await.unwrap();
        let image = images.open("vm", None).await.unwrap();
        image.write(0, noise(1, 12 * MIB as usize)).await.unwrap();
        becomes(12).await;
        image.discard(7 * MIB, (1 << 40) - 7 * MIB).await.unwrap();
        becomes(7).await;
        image.create_snapshot("s").await.unwrap();
        image.discard(0, 4 * MIB).await.unwrap();
        images.remove_snapshot("vm", "s").await.unwrap();
        becomes(3).await;
        image.close().await;
        images.remove("vm").await.unwrap();
        becomes(0).await;
        assert_nothing_is_left(&handle).await;
    });
}

#[test]
fn an_interrupted_command_leaves_no_lock_to_break() {
    run_on_shared(async {
        let (cluster, handle, pool) = setting().await;
        let mut import = cluster.command(&rbd(&pool, "import - vm")).stdin(Stdio::piped()).spawn().unwrap();
        let mut input = import.stdin.take().unwrap();
        input.write_all(&noise(1, 9 * MIB as usize)).await.unwrap();
        let has_data = async || object_names(&handle).await.iter().any(|name| name.starts_with("rbd_data"));
        eventually("it has written", has_data).await;
        send_signal(import.id().unwrap(), Signal::INT);
        assert_eq!(within("its exit", import.wait()).await.unwrap().code(), Some(Errno::ECANCELED.0));

        let removal = cluster.command(&rbd(&pool, "rm vm")).envs([IMPATIENT]).output().await.unwrap();
        let warnings = String::from_utf8_lossy(&removal.stderr);
        assert!(removal.status.success() && !warnings.contains("blocklisting"), "{warnings}");
        assert_nothing_is_left(&handle).await;
    });
}

#[test]
fn a_snapshot_that_was_removed_from_its_pool_gives_errors_and_not_zeros() {
    run_on_shared(async {
        let (cluster, handle, pool) = setting().await;
        let images = Images::new(handle.clone()).unwrap();
        images.create("base", 8 * MIB, None).await.unwrap();
        let base = images.open("base", None).await.unwrap();
        base.write(0, "old".into()).await.unwrap();
        base.create_snapshot("s").await.unwrap();
        base.write(0, "new".into()).await.unwrap();
        let target = images.find("base", Some("s")).await.unwrap();
        images.clone_from(&images, &target, "vm", None).await.unwrap();
        let (snapshot, clone) =
            (images.open_target(&target).await.unwrap(), images.open("vm", None).await.unwrap());
        clone.write(4 * MIB, "own".into()).await.unwrap();

        handle.remove_self_managed_snap(target.snap.unwrap()).await.unwrap();
        for image in [&snapshot, &clone] {
            assert_eq!(image.read(0, 3).await.unwrap_err().errno, Errno::EIO);
            assert_eq!(image.allocation(0, MIB, 1).await.unwrap_err().errno, Errno::EIO);
        }
        assert_eq!(clone.write(1, "x".into()).await.unwrap_err().errno, Errno::EIO);
        for line in
            ["export base@s -", "export vm -", "flatten vm", "clone base@s new", "snap rollback base@s"]
        {
            let (code, message) = cluster.refused(&rbd(&pool, line)).await;
            assert!(code == 5 && message.contains("removed from its pool"), "{line}: {code}: {message}");
        }
        assert_eq!(base.read(0, 3).await.unwrap(), "new");
        assert_eq!(clone.read(4 * MIB, 3).await.unwrap(), "own");

        drop((base, clone));
        images.until_closed().await;
        for line in ["rm vm", "snap rm base@s", "rm base"] {
            cluster.run(&rbd(&pool, line)).await;
        }
        assert_nothing_is_left(&handle).await;
    });
}

#[test]
fn a_pool_handle_with_settings_of_its_own_is_refused() {
    run_on_shared(async {
        let (_, handle, _) = setting().await;
        let images = Images::new(handle.clone()).unwrap();
        for odd in [handle.with_namespace("n"), handle.with_locator("l"), handle.at_snap(SnapId(1))] {
            assert_eq!(images.create("vm", MIB, Some(&odd)).await.unwrap_err().errno, Errno::EINVAL);
            assert_eq!(Images::new(odd).err().map(|error| error.errno), Some(Errno::EINVAL));
        }
        assert_eq!(object_names(&handle).await, [""; 0]);
    });
}

#[test]
fn image_snapshots_work_again_once_the_pools_snapshot_is_removed() {
    run_on_shared(async {
        let (cluster, pool, name) = setting().await;
        let images = spirula_rbd::Images::new(pool.clone()).unwrap();
        images.create("vm", 4 * MIB, None).await.unwrap();
        let (image, id) = (images.open("vm", None).await.unwrap(), images.info("vm").await.unwrap().id);
        image.write(0, "one".into()).await.unwrap();
        let taken = cluster.attempt(&["rados", "-p", &name, "mksnap", "whole"], b"").await;
        assert!(taken.status.success() && String::from_utf8_lossy(&taken.stderr).contains("rbd snap create"));
        let whole = pool.snap_named("whole").await.unwrap();
        image.write(0, "two".into()).await.unwrap();
        assert!(cluster.refused(&rbd(&name, "snap create vm@s")).await.1.contains("lssnap"));

        cluster.run(&["osd", "pool", "rmsnap", &name, "whole"]).await;
        cluster.run(&rbd(&name, "snap create vm@s")).await;
        image.write(0, "end".into()).await.unwrap();
        image.close().await;
        let (snap, object) =
            (images.find("vm", Some("s")).await.unwrap().snap, format!("rbd_data.{id}.{:016x}", 0));
        assert!(snap > Some(whole));
        let clones = pool.list_snaps(&object).await.unwrap();
        assert_eq!(Vec::from_iter(clones.iter().flat_map(|clone| clone.snaps.clone())), [snap.unwrap()]);
        for (export, data) in [("export vm@s -", "two"), ("export vm -", "end")] {
            assert_eq!(&cluster.run(&rbd(&name, export)).await[..3], data);
        }
    });
}
