//! Stores that rot: flipped bytes in their files, and wrong copies planted while their OSDs are stopped.

use std::collections::BTreeSet;
use std::fs;
use std::ops::ControlFlow;
use std::path::PathBuf;

use serde_json::{Value, json};
use spirula_client::{Bytes, Op, Pool};
use spirula_rocks::{Budget, RocksStore};
use spirula_store::{Change, Column, Store};

use super::{PATIENT, pgs};
use crate::fixture::{Layout, TestCluster, eventually, noise};

const OBJECTS: u64 = 48;
const SIZE: usize = 200_000;

type Rows = Vec<(Column, Vec<u8>, Bytes)>;

async fn put(pool: &Pool, name: &str, seed: u64) {
    let entries = vec![("key".into(), noise(seed, 100))];
    let ops = [Op::WriteFull { data: noise(seed, SIZE) }, Op::OmapSet { entries }];
    pool.operate(name, ops).await.unwrap();
}

async fn assert_holds(pool: &Pool, name: &str, seed: u64) {
    assert!(pool.read_all(name).await.unwrap() == noise(seed, SIZE), "{name} reads wrong");
    assert_eq!(pool.omap_get(name, ["key"]).await.unwrap().entries, [(Bytes::from("key"), noise(seed, 100))]);
}

async fn assert_all_read_right(pool: &Pool) {
    for seed in 0..OBJECTS {
        assert_holds(pool, &format!("object{seed}"), seed).await;
    }
}

/// Waits until exactly these checks are raised, and returns them.
async fn wait_for_checks(cluster: &TestCluster, wanted: &[&str]) -> Value {
    let mut checks = Value::Null;
    eventually(&format!("health has {wanted:?}"), async || {
        checks = cluster.json(&["health", "detail"]).await["checks"].take();
        let raised = BTreeSet::from_iter(checks.as_object().unwrap().keys().map(String::as_str));
        raised == wanted.iter().copied().collect()
    })
    .await;
    checks
}

/// Gives an order such as `osd deep-scrub all`, and waits until no PG has a scrub left to do.
pub async fn scrub(cluster: &TestCluster, order: &[&str]) {
    cluster.run(order).await;
    for pg in pgs(cluster).await {
        let query = ["pg", pg["pgid"].as_str().unwrap(), "query"];
        eventually("the scrub is over", async || {
            cluster.json(&query).await["info"]["scrub_pending"] == false
        })
        .await;
    }
}

/// The files of a stopped OSD with this ending, which hold something.
fn files(cluster: &TestCluster, osd: u32, folder: &str, ending: &str) -> Vec<PathBuf> {
    let all = fs::read_dir(cluster.dir().join(format!("osd.{osd}/{folder}"))).unwrap();
    let mut files = Vec::from_iter(all.map(|entry| entry.unwrap().path()));
    files
        .retain(|file| file.extension().is_some_and(|it| it == ending) && file.metadata().unwrap().len() > 0);
    assert!(!files.is_empty(), "osd.{osd} has no .{ending} file");
    files
}

/// Spares the ends, where a file's header and index are.
fn flip_bytes(files: Vec<PathBuf>) {
    for file in files {
        let mut bytes = fs::read(&file).unwrap();
        // A log may end in padding, where damage loses nothing.
        let len = bytes.iter().rposition(|byte| *byte != 0).map_or(bytes.len(), |last| last + 1);
        (1..16).for_each(|step| bytes[len * step / 20] ^= 0x10);
        fs::write(file, bytes).unwrap();
    }
}

async fn replace(cluster: &TestCluster, osd: u32) {
    let name = format!("osd.{osd}");
    cluster.launcher(&["stop", &name]).await;
    cluster.run(&["osd", "lost", &osd.to_string(), "--yes-i-really-mean-it"]).await;
    for entry in fs::read_dir(cluster.dir().join(&name)).unwrap().map(Result::unwrap) {
        if entry.file_name() != "keyring" {
            fs::remove_dir_all(entry.path()).or_else(|_| fs::remove_file(entry.path())).unwrap();
        }
    }
    cluster.launcher(&["start", &name]).await;
}

#[tokio::test]
async fn flipped_bytes_on_two_osds_never_reach_a_client_and_each_cure_ends_clean() {
    // An OSD with a new store waits out the leases of its old one, so these cannot be patient ones.
    let leases = ["--set", "osd_heartbeat_grace=40", "--set", "osd_pool_default_read_lease_ratio=0.3"];
    let cluster = TestCluster::start(&[&PATIENT[2..], &leases, &["--osds", "8"]].concat()).await;
    let pool = cluster.connect().await.pool("data").await.unwrap();
    let write_all = async || {
        for seed in 0..OBJECTS {
            put(&pool, &format!("object{seed}"), seed).await;
        }
    };
    write_all().await;

    // Damaged data is written again, and the OSDs stay.
    for osd in [1, 2] {
        cluster.run(&["tell", &format!("osd.{osd}"), "compact"]).await;
        cluster.launcher(&["stop", &format!("osd.{osd}")]).await;
        flip_bytes(files(&cluster, osd, "extents", "sst"));
        cluster.launcher(&["start", &format!("osd.{osd}")]).await;
    }
    let before = super::runs(pool.cluster()).await;
    for seed in 0..OBJECTS / 2 {
        let same = Op::Write { offset: 20_000, data: noise(seed, SIZE).slice(20_000..24_096) };
        pool.operate(format!("object{seed}"), [same]).await.unwrap();
    }
    assert_all_read_right(&pool).await;
    assert_eq!(super::runs(pool.cluster()).await, before, "an OSD booted again");
    scrub(&cluster, &["osd", "deep-scrub", "all"]).await;
    eventually("health names both OSDs", async || {
        let detail =
            wait_for_checks(&cluster, &["OSD_TOO_MANY_REPAIRS"]).await["OSD_TOO_MANY_REPAIRS"].take();
        let lines = detail["detail"].as_array().unwrap().iter();
        lines.map(|line| &line["message"].as_str().unwrap()[..5]).eq(["osd.1", "osd.2"])
    })
    .await;
    cluster.run(&["tell", "osd.*", "clear_shards_repaired"]).await;
    scrub(&cluster, &["osd", "deep-scrub", "all"]).await;
    wait_for_checks(&cluster, &[]).await;

    // A damaged write-ahead log keeps its OSD from starting, and a damaged table stops its compaction.
    cluster.run(&["tell", "osd.3", "compact"]).await;
    write_all().await;
    cluster.kill("osd.3");
    for osd in ["osd.3", "osd.4"] {
        cluster.launcher(&["stop", osd]).await;
    }
    flip_bytes(files(&cluster, 3, "wal", "log"));
    drop(open_store(&cluster, 4));
    flip_bytes(files(&cluster, 4, "db", "sst"));
    let (_, refusal) = cluster.refused(&["cluster", "start", "osd.3"]).await;
    assert!(refusal.contains("damaged") && refusal.contains("osd lost"), "{refusal}");
    cluster.attempt(&["cluster", "start", "osd.4"], b"").await;
    cluster.attempt(&["tell", "osd.4", "compact"], b"").await;
    eventually("health names both stores", async || {
        cluster.json(&["health"]).await["checks"]["OSD_STORE_FAILED"]["summary"]["count"] == 2
    })
    .await;
    assert!(cluster.log("osd.4").contains("Corruption") && cluster.log("osd.4").contains("osd lost"));
    // With two shards away a PG is below min_size, so its reads wait for the first cure.
    replace(&cluster, 3).await;
    assert_all_read_right(&pool).await;
    replace(&cluster, 4).await;
    cluster.wait_until_clean().await;
    scrub(&cluster, &["osd", "deep-scrub", "all"]).await;
    wait_for_checks(&cluster, &[]).await;
    assert_all_read_right(&pool).await;
}

#[tokio::test]
async fn damage_that_only_garbage_collection_meets_is_repaired_and_the_space_comes_back() {
    let cluster = TestCluster::start(&[&PATIENT[..], &["--osds", "3"]].concat()).await;
    let pool = cluster.connect().await.pool("data").await.unwrap();
    for seed in 0..OBJECTS {
        put(&pool, &format!("object{seed}"), seed).await;
    }
    cluster.run(&["tell", "osd.1", "compact"]).await;
    cluster.launcher(&["stop", "osd.1"]).await;
    let damaged = files(&cluster, 1, "extents", "sst");
    flip_bytes(damaged.clone());
    cluster.launcher(&["start", "osd.1"]).await;
    cluster.wait_until_clean().await;

    for seed in OBJECTS / 2..OBJECTS {
        pool.remove(format!("object{seed}")).await.unwrap();
    }
    eventually("the damaged files are gone", async || {
        assert!(!cluster.log("osd.1").contains("spirula-osd:"), "{}", cluster.log("osd.1"));
        damaged.iter().all(|file| !file.exists())
    })
    .await;
    wait_for_checks(&cluster, &["OSD_TOO_MANY_REPAIRS"]).await;
    cluster.launcher(&["stop", "osd.0"]).await;
    for seed in 0..OBJECTS / 2 {
        assert_holds(&pool, &format!("object{seed}"), seed).await;
    }
}

#[tokio::test]
async fn an_osd_with_a_damaged_table_goes_on_serving_and_health_says_to_replace_it() {
    let cluster = TestCluster::start(&[&PATIENT[..], &["--osds", "3"]].concat()).await;
    let pool = cluster.connect().await.pool("data").await.unwrap();
    let value = noise(1, 100_000);
    let set = async |seed| {
        let entries = vec![("key".into(), value.clone())];
        pool.operate(format!("object{seed}"), [Op::OmapSet { entries }]).await.unwrap()
    };
    futures::future::join_all((0..OBJECTS).map(set)).await;
    // The second round finds the updates moved from the PGs' logs to the table of omaps.
    futures::future::join_all((0..OBJECTS).map(set)).await;
    cluster.launcher(&["stop", "osd.1"]).await;
    let store = open_store(&cluster, 1);
    store.compact().unwrap();
    let mut first = Vec::new();
    let mut note = |key: &[u8], _: &[u8]| {
        first = key.to_vec();
        ControlFlow::Break(())
    };
    store.scan(Column::Tables, &[0][..]..&[0xff][..], &mut note).unwrap();
    drop(store);
    let mut tables = files(&cluster, 1, "db", "sst");
    tables.retain(|file| fs::read(file).unwrap().windows(first.len()).take(16).any(|bytes| bytes == first));
    assert_eq!(tables.len(), 1);
    flip_bytes(tables);
    cluster.launcher(&["start", "osd.1"]).await;

    cluster.attempt(&["tell", "osd.1", "compact"], b"").await;
    eventually("health names the store", async || {
        cluster.json(&["health"]).await["checks"].get("OSD_STORE_DAMAGED").is_some()
    })
    .await;
    assert!(cluster.refused(&["tell", "osd.1", "compact"]).await.1.contains("Corruption"));
    put(&pool, "later", 1).await;
    assert_holds(&pool, "later", 1).await;
    assert_eq!(cluster.log("osd.1").matches("spirula-osd:").count(), 1);
}

fn open_store(cluster: &TestCluster, osd: u64) -> RocksStore {
    RocksStore::open(&cluster.dir().join(format!("osd.{osd}")), Budget { memory: 32 << 20, capacity: None })
        .unwrap()
}

/// Stops an OSD, replaces what it stores of an object, and starts it. Returns what it stored before.
async fn tamper(cluster: &TestCluster, osd: u64, name: &str, edit: impl FnOnce(&mut Rows)) -> Rows {
    cluster.launcher(&["stop", &format!("osd.{osd}")]).await;
    let (store, mut old) = (open_store(cluster, osd), Rows::new());
    for column in [Column::Objects, Column::Data, Column::Tables] {
        let mut collect = |key: &[u8], value: &[u8]| {
            if key.windows(name.len()).any(|part| part == name.as_bytes()) {
                old.push((column, key.to_vec(), Bytes::copy_from_slice(value)));
            }
            ControlFlow::Continue(())
        };
        store.scan(column, &[0][..]..&[0xff][..], &mut collect).unwrap();
    }
    let mut new = old.clone();
    edit(&mut new);
    let deletes = old.iter().map(|(column, key, _)| (*column, Change::Delete(key.clone())));
    let puts = new.into_iter().map(|(column, key, value)| (column, Change::Put(key, value)));
    store.write(deletes.chain(puts).collect()).and_then(|()| store.sync()).unwrap();
    drop(store);
    cluster.launcher(&["start", &format!("osd.{osd}")]).await;
    cluster.wait_until_clean().await;
    old
}

fn flip_first(wanted: Column) -> impl FnOnce(&mut Rows) {
    move |rows| {
        let (_, _, value) = rows.iter_mut().find(|(column, ..)| *column == wanted).unwrap();
        let mut bytes = value.to_vec();
        bytes[0] ^= 1;
        *value = bytes.into();
    }
}

/// The object's PG, and the OSD at a position of it.
async fn place(cluster: &TestCluster, pool: &str, name: &str, position: usize) -> (String, u64) {
    let map = cluster.json(&["osd", "map", pool, name]).await;
    (map["pgid"].as_str().unwrap().to_owned(), map["up"][position].as_u64().unwrap())
}

async fn finding(cluster: &TestCluster, pg: &str, name: &str) -> Value {
    let all = cluster.json(&["rados", "list-inconsistent-obj", pg]).await;
    let found = all["inconsistents"].as_array().unwrap().iter().find(|it| it["object"]["name"] == name);
    found.unwrap_or_else(|| panic!("{name} is not in {all}")).clone()
}

#[tokio::test]
async fn planted_copies_are_found_and_repaired_and_a_tie_is_left_to_the_operator() {
    let cluster =
        TestCluster::start(&[&PATIENT[..], &["--set", "osd_scrub_auto_repair=false"]].concat()).await;
    cluster.create_pool("narrow", Layout::Erasure(2, 1), &[]).await;
    let client = cluster.connect().await;
    let (pool, narrow) = (client.pool("data").await.unwrap(), client.pool("narrow").await.unwrap());
    let planted = [("data_digest_mismatch", 5), ("stale", 2), ("missing", 0), ("omap_digest_mismatch", 4)];
    for (name, _) in planted {
        put(&pool, name, 1).await;
    }
    put(&narrow, "disputed", 1).await;

    for (name, position) in planted {
        let (_, osd) = place(&cluster, "data", name, position).await;
        match name {
            "data_digest_mismatch" => tamper(&cluster, osd, name, flip_first(Column::Data)).await,
            "omap_digest_mismatch" => tamper(&cluster, osd, name, flip_first(Column::Tables)).await,
            "missing" => tamper(&cluster, osd, name, Rows::clear).await,
            _ => {
                let old = tamper(&cluster, osd, name, |_| {}).await;
                put(&pool, name, 1).await;
                tamper(&cluster, osd, name, |rows| *rows = old).await
            }
        };
    }
    let (tied, culprit) = place(&cluster, "narrow", "disputed", 2).await;
    tamper(&cluster, culprit, "disputed", flip_first(Column::Data)).await;

    scrub(&cluster, &["osd", "deep-scrub", "all"]).await;
    eventually("health counts all five", async || {
        let checks = wait_for_checks(&cluster, &["OSD_SCRUB_ERRORS", "PG_DAMAGED"]).await;
        checks["OSD_SCRUB_ERRORS"]["summary"]["message"] == "5 scrub errors"
    })
    .await;
    assert_eq!(cluster.json(&["rados", "list-inconsistent-pg", "narrow"]).await, json!([tied]));
    for (name, position) in planted {
        let (pg, osd) = place(&cluster, "data", name, position).await;
        for shard in finding(&cluster, &pg, name).await["shards"].as_array().unwrap() {
            assert_eq!(shard["errors"], json!(Vec::from_iter((shard["osd"] == osd).then_some(name))));
        }
    }

    scrub(&cluster, &["osd", "repair", "all"]).await;
    let left = finding(&cluster, &tied, "disputed").await;
    assert_eq!(
        [&left["errors"], &left["union_shard_errors"]],
        [&json!(["data_digest_mismatch"]), &json!([])]
    );
    scrub(&cluster, &["pg", "repair", &tied, "--distrust", &culprit.to_string()]).await;
    wait_for_checks(&cluster, &["OSD_TOO_MANY_REPAIRS"]).await;
    cluster.run(&["tell", "osd.*", "clear_shards_repaired"]).await;
    scrub(&cluster, &["osd", "deep-scrub", "all"]).await;
    wait_for_checks(&cluster, &[]).await;
    for (name, _) in planted {
        assert_holds(&pool, name, 1).await;
    }
    assert_holds(&narrow, "disputed", 1).await;
}
