//! The life of keys and certificates: made, used, renewed and removed.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rustix::process::Signal;

use crate::failures::load::Load;
use crate::fixture::{TestCluster, eventually, run_on_shared, unique};
use spirula_client::internal::Internals;

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}

fn key_in(keyring: &Path) -> String {
    fs::read_to_string(keyring)
        .unwrap()
        .lines()
        .find_map(|line| line.strip_prefix("\tkey = "))
        .unwrap()
        .to_owned()
}

fn holds(folder: &Path, text: &str) -> bool {
    fs::read_dir(folder).unwrap().flatten().map(|entry| entry.path()).any(|path| match fs::read(&path) {
        Ok(bytes) => String::from_utf8_lossy(&bytes).contains(text),
        Err(_) => path.is_dir() && holds(&path, text),
    })
}

#[test]
fn a_key_is_made_used_and_removed_from_the_command_line() {
    run_on_shared(async {
        let (cluster, name, object) = (TestCluster::shared().await, unique("client.web"), unique("object"));
        let file = cluster.dir().join(&name);
        let path = file.to_str().unwrap();
        let create = ["auth", "get-or-create", &name, "mon", "allow r", "osd", "allow rw pool=data"];
        assert_eq!(cluster.run(&[&create[..], &["-o", path]].concat()).await, "");
        assert_eq!((mode(&file), cluster.run(&create).await), (0o600, fs::read_to_string(&file).unwrap()));
        let listed = cluster.run(&["auth", "ls"]).await;
        assert!(listed.contains("allow rw pool=data") && !listed.contains(&key_in(&file)), "{listed}");

        let put = ["rados", "-p", "data", "put", &object, "/dev/null", "-n", &name, "-k", path];
        cluster.run(&put).await;
        for (arguments, code, words) in [
            (&["auth", "get-or-create", &name, "mon", "allow *"][..], 22, "other capabilities"),
            (&["auth", "caps", &name, "osd", "allow rw pol=data"], 22, "nearest is pool"),
            (&["auth", "caps", &name, "osd"], 22, "needs its capabilities"),
            (&["auth", "get-or-create", "mon.z"], 22, "the monitors share"),
            (&["auth", "get", "client.nobody"], 2, "has no key"),
            (&["auth", "init", "-o", path], 17, "only copy"),
            (&["config", "set", "client", "key", "x"], 22, "configuration file"),
            (&["status", "-k", path], 2, &format!("-n {name}")),
            (&["status", "-k", "/dev/null"], 2, "no key for client.admin"),
            (&["status", "-n", "client.nobody"], 2, "cannot read the keyring"),
        ] {
            let refusal = cluster.refused(arguments).await;
            assert!(refusal.0 == code && refusal.1.contains(words), "{arguments:?}: {refusal:?}");
        }

        // Made again under the same name, it is another key.
        cluster.run(&["auth", "rm", &name]).await;
        assert_eq!(cluster.refused(&put).await.0, 13);
        cluster.run(&create).await;
        let (code, message) = cluster.refused(&put).await;
        assert!(code == 13 && !message.contains(&key_in(&file)), "{message}");
    });
}

#[test]
fn librados_takes_a_name_and_a_key_and_fails_as_ceph_does() {
    run_on_shared(async {
        let (cluster, name) = (TestCluster::shared().await, unique("client.python"));
        let keyring = cluster.dir().join(&name).display().to_string();
        cluster
            .run(&["auth", "get-or-create", &name, "mon", "allow r", "osd", "allow r", "-o", &keyring])
            .await;
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cluster/access/with_keys.py");
        cluster
            .run(&["-n", &name, "-k", &keyring, "with-librados", "/usr/bin/python3", script, &name, &keyring])
            .await;
    });
}

#[tokio::test]
async fn the_launcher_keeps_keys_private_and_in_step_with_its_daemons() {
    let cluster = TestCluster::start(&["--osds", "2"]).await;
    let keys = cluster.dir().join("keys");
    assert_eq!(mode(&keys), 0o700);
    for keyring in fs::read_dir(&keys).unwrap().flatten().map(|entry| entry.path()) {
        assert_eq!(mode(&keyring), 0o600);
        assert!(["log", "mon.a"].iter().all(|folder| !holds(&cluster.dir().join(folder), &key_in(&keyring))));
    }

    // An OSD whose key is removed stops, and is started again with a new one.
    let (old, log) = (key_in(&keys.join("osd.1.keyring")), cluster.dir().join("log"));
    cluster.run(&["auth", "rm", "osd.1"]).await;
    eventually("it says why it stops", async || holds(&log, "spirula-osd: permission denied")).await;
    cluster.launcher(&["stop", "osd.1"]).await;
    cluster.launcher(&["start", "osd.1"]).await;
    assert_ne!(key_in(&keys.join("osd.1.keyring")), old);

    cluster.launcher(&["stop", "osd.1"]).await;
    eventually("it is down", async || cluster.json(&["osd", "stat"]).await["num_up_osds"] == 1).await;
    cluster.run(&["osd", "purge", "1", "--yes-i-really-mean-it"]).await;
    assert_eq!(cluster.refused(&["auth", "get", "osd.1"]).await.0, 2);

    cluster.run(&["auth", "rm", "client.admin"]).await;
    assert_eq!(cluster.refused(&["status"]).await.0, 13);
    let path = keys.join("client.admin.keyring");
    let restore = [
        "-n",
        "mon.a",
        "auth",
        "get-or-create",
        "client.admin",
        "mon",
        "allow *",
        "-o",
        path.to_str().unwrap(),
    ];
    cluster.run(&restore).await;
    cluster.run(&["status"]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn certificates_and_keys_are_renewed_under_load_and_no_osd_goes_down() {
    let settings =
        ["--set", "tls=always", "--set", "tls_certificate_lifetime=6", "--set", "osd_heartbeat_grace=60"];
    let cluster = TestCluster::start(&[&["--osds", "3"], &settings[..]].concat()).await;
    let runs = async || {
        let map = cluster.connect().await.map();
        Vec::from_iter(map.osds.values().map(|osd| (osd.up, osd.up_from)))
    };
    let (before, mut load) = (runs().await, Load::start(&cluster, &["data"], 1).await);

    // Three renewals take longer than the first certificate lasts. Each `tell` is a new connection.
    let renewals = || {
        fs::read_to_string(cluster.dir().join("log/osd.0.log"))
            .unwrap()
            .matches("renewed its certificate")
            .count()
    };
    eventually("osd.0 has outlived a certificate", async || {
        load.advance().await;
        cluster.run(&["tell", "osd.0", "version"]).await;
        renewals() >= 3
    })
    .await;

    for name in ["osd.0", "osd.1", "osd.2", "mgr.x", "client.admin"] {
        let keyring = cluster.dir().join(format!("keys/{name}.keyring"));
        let old = cluster.dir().join("old");
        fs::copy(&keyring, &old).unwrap();
        let with_old_key = ["-n", name, "-k", old.to_str().unwrap(), "fsid"];
        cluster.run(&["auth", "rotate", name, "--keep-old", "-o", keyring.to_str().unwrap()]).await;
        cluster.run(&with_old_key).await;
        cluster.run(&["auth", "drop-old", name]).await;
        assert_eq!(cluster.refused(&with_old_key).await.0, 13);
        load.advance().await;
    }
    cluster.wait_until_clean().await;
    assert_eq!(runs().await, before);

    // With no monitor, a client that has the maps still opens connections to OSDs.
    let pool = cluster.connect().await.pool("data").await.unwrap();
    cluster.signal("mon.a", Signal::STOP);
    crate::fixture::within("a write with no monitor", pool.write_full("alone", "text")).await.unwrap();
    load.advance().await;
    cluster.signal("mon.a", Signal::CONT);
    load.finish().await;
}
