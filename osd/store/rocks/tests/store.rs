//! The store on a real disk: its contract, crashes, damage, and the return of space.

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufRead, BufReader};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use bytes::Bytes;
use spirula_osdmap::OsdId;
use spirula_rocks::{Budget, OpenError, RocksStore};
use spirula_store::{Change, Column, Store};
use tempfile::tempdir;
use uuid::Uuid;

const MIB: u64 = 1 << 20;

fn open(folder: &Path) -> Result<RocksStore, OpenError> {
    RocksStore::open(folder, Budget { memory: 8 * MIB, capacity: None })
}

fn key(number: u32) -> Vec<u8> {
    number.to_be_bytes().into()
}

fn block(number: u32) -> Bytes {
    key(number).repeat(4096).into()
}

fn put_block(store: &RocksStore, number: u32) {
    store.write(vec![(Column::Data, Change::Put(key(number), block(number)))]).unwrap();
}

fn scan(store: &RocksStore, column: Column, from: u32, to: u32) -> Vec<(Vec<u8>, Bytes)> {
    let mut found = Vec::new();
    let mut visit = |key: &[u8], value: &[u8]| {
        found.push((key.to_vec(), Bytes::copy_from_slice(value)));
        ControlFlow::Continue(())
    };
    store.scan(column, &key(from)..&key(to), &mut visit).unwrap();
    found
}

fn wait_until_used_is_below(store: &RocksStore, bytes: u64) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while store.usage().unwrap().used >= bytes {
        assert!(Instant::now() < deadline, "still {:?}", store.usage());
        std::thread::sleep(Duration::from_millis(100));
    }
}

#[test]
fn random_batches_match_a_plain_map_across_restarts_and_compactions() {
    let folder = tempdir().unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let mut model = BTreeMap::new();
    for round in 0..4 {
        let store = open(folder.path()).unwrap();
        for _ in 0..300 {
            let mut batch = Vec::new();
            for _ in 0..random.usize(..5) {
                let (column, at, to) = (Column::ALL[random.usize(..4)], random.u32(..60), random.u32(..60));
                let change = match random.u8(..20) {
                    0 => {
                        model.retain(|(of, key), _| *of != column || !(at..to).contains(key));
                        Change::DeleteRange(key(at)..key(to))
                    }
                    1..5 => {
                        model.remove(&(column, at));
                        Change::Delete(key(at))
                    }
                    _ => {
                        let value = block(random.u32(..)).slice(..random.usize(..6000));
                        model.insert((column, at), value.clone());
                        Change::Put(key(at), value)
                    }
                };
                batch.push((column, change));
            }
            store.write(batch).unwrap();
            let (column, from, to) = (Column::ALL[random.usize(..4)], random.u32(..60), random.u32(..60));
            let expected = (from..to).filter_map(|at| Some((key(at), model.get(&(column, at))?.clone())));
            assert_eq!(scan(&store, column, from, to), Vec::from_iter(expected));
            assert_eq!(store.get(column, &key(from)).unwrap().as_ref(), model.get(&(column, from)));
        }
        if round == 1 {
            store.compact().unwrap();
        }
        store.sync().unwrap();
    }
}

/// The test runs itself as the writer, since only another process can be killed.
#[test]
fn a_killed_writer_leaves_a_prefix_that_holds_every_synced_batch() {
    const WRITER: &str = "SPIRULA_TEST_WRITER_FOLDER";
    let count = |store: &RocksStore| scan(store, Column::Log, 0, u32::MAX).len() as u32;
    if let Some(folder) = std::env::var_os(WRITER) {
        let store = open(Path::new(&folder)).unwrap();
        let first = count(&store);
        for number in first..first + 10_000 {
            let entry = (Column::Log, Change::Put(key(number), Bytes::new()));
            store.write(vec![(Column::Data, Change::Put(key(number), block(number))), entry]).unwrap();
            if number % 7 == 0 {
                store.sync().unwrap();
                println!("\nsynced {number}");
            }
        }
        return;
    }
    let folder = tempdir().unwrap();
    for syncs in [1, 18, 19, 37, 60, 73, 92] {
        let mut writer = Command::new(std::env::current_exe().unwrap());
        writer.args(["a_killed_writer", "--nocapture"]).env(WRITER, folder.path());
        let mut writer = writer.stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(writer.stdout.take().unwrap()).lines();
        let mut synced = lines.filter_map(|line| line.ok()?.strip_prefix("synced ")?.parse::<u32>().ok());
        let seen = synced.nth(syncs).unwrap();
        writer.kill().unwrap();
        writer.wait().unwrap();
        let store = open(folder.path()).unwrap();
        let kept = count(&store);
        assert!(kept > synced.last().unwrap_or(seen));
        let expected = Vec::from_iter((0..kept).map(|number| (key(number), block(number))));
        assert!(scan(&store, Column::Data, 0, u32::MAX) == expected);
    }
}

/// Leaves 20 synced blocks and then 20 unsynced ones in one write-ahead log, and returns that.
fn fill_log(folder: &Path) -> PathBuf {
    let store = open(folder).unwrap();
    (0..20).for_each(|number| put_block(&store, number));
    store.sync().unwrap();
    (20..40).for_each(|number| put_block(&store, number));
    drop(store);
    fs::read_dir(folder.join("wal")).unwrap().map(|entry| entry.unwrap().path()).max().unwrap()
}

fn flip(file: &Path, offset: usize) {
    let mut bytes = fs::read(file).unwrap();
    bytes[offset] ^= 1;
    fs::write(file, bytes).unwrap();
}

#[test]
fn a_torn_unsynced_tail_is_dropped() {
    let folder = tempdir().unwrap();
    flip(&fill_log(folder.path()), (30 << 14) + 8000);
    assert_eq!(scan(&open(folder.path()).unwrap(), Column::Data, 0, 40).len(), 30);
}

#[test]
fn losing_synced_writes_is_refused_at_every_start() {
    let damages: [fn(&Path); 3] = [
        |log| flip(log, 10 << 14),
        |log| fs::write(log, &fs::read(log).unwrap()[..10 << 14]).unwrap(),
        |log| fs::remove_file(log).unwrap(),
    ];
    for damage in damages {
        let folder = tempdir().unwrap();
        damage(&fill_log(folder.path()));
        for _ in 0..2 {
            let refusal = open(folder.path()).err().unwrap();
            assert!(matches!(refusal, OpenError::RolledBack { .. } | OpenError::Damaged { .. }), "{refusal}");
        }
    }
}

#[test]
fn damage_to_the_watermark_hides_no_lost_write() {
    let folder = tempdir().unwrap();
    let (log, note) = (fill_log(folder.path()), folder.path().join("durable"));
    flip(&log, 10 << 14);
    flip(&note, 0);
    assert!(matches!(open(folder.path()), Err(OpenError::RolledBack { .. })));
    fs::remove_file(&note).unwrap();
    for _ in 0..2 {
        assert!(matches!(open(folder.path()), Err(OpenError::Unverifiable { .. })));
    }
    fs::write(note, "unchecked\n").unwrap();
    assert!(scan(&open(folder.path()).unwrap(), Column::Data, 0, 40).len() < 20);
}

#[test]
fn a_compaction_that_meets_a_damaged_table_fails_the_check() {
    let folder = tempdir().unwrap();
    fill_log(folder.path());
    drop(open(folder.path()).unwrap());
    let files = fs::read_dir(folder.path().join("db")).unwrap().map(|entry| entry.unwrap().path());
    files.filter(|file| file.extension().is_some_and(|it| it == "sst")).for_each(|file| flip(&file, 20));
    let store = open(folder.path()).unwrap();
    put_block(&store, 5);
    let _ = store.compact();
    assert!(store.check().unwrap_err().to_string().contains("Corruption"));
}

#[test]
fn a_folder_serves_one_process_one_osd_and_one_cluster() {
    let folder = tempdir().unwrap();
    let fsid = Uuid::new_v4();
    let store = open(folder.path()).unwrap();
    let identity = store.claim(fsid, OsdId(3)).unwrap();
    assert!(matches!(open(folder.path()), Err(OpenError::InUse(_))));
    assert_eq!(store.claim(fsid, OsdId(3)).unwrap(), identity);
    assert!(matches!(store.claim(fsid, OsdId(4)), Err(OpenError::OtherOsd { .. })));
    assert!(matches!(store.claim(Uuid::new_v4(), OsdId(3)), Err(OpenError::OtherCluster { .. })));

    let emptied = tempdir().unwrap();
    assert_ne!(open(emptied.path()).unwrap().claim(fsid, OsdId(3)).unwrap().uuid, identity.uuid);
}

#[test]
fn a_folder_that_is_not_a_whole_store_of_this_format_is_refused() {
    let refusal = |name: &str, text: &str| {
        let folder = tempdir().unwrap();
        fs::write(folder.path().join(name), text).unwrap();
        open(folder.path()).err().unwrap()
    };
    assert!(matches!(refusal("thesis.tex", ""), OpenError::Foreign { .. }));
    assert!(matches!(refusal("format", "spirula-osd 99\n"), OpenError::UnknownFormat { .. }));
    assert!(matches!(refusal("format", "spirula-osd 1\n"), OpenError::Damaged { .. }));
}

#[test]
fn an_idle_store_gives_back_the_space_of_deleted_data() {
    let folder = tempdir().unwrap();
    let store = open(folder.path()).unwrap();
    (0..2048).for_each(|number| put_block(&store, number));
    store.sync().unwrap();
    assert!(store.usage().unwrap().used > 30 * MIB);

    // Every file keeps some live data, so none can simply be dropped.
    let most = (0..2048).filter(|number| number % 4 != 0);
    store.write(most.map(|number| (Column::Data, Change::Delete(key(number)))).collect()).unwrap();
    wait_until_used_is_below(&store, 18 * MIB);
    assert_eq!(store.get(Column::Data, &key(4)).unwrap(), Some(block(4)));

    store.write(vec![(Column::Data, Change::DeleteRange(key(0)..key(2048)))]).unwrap();
    store.sync().unwrap();
    drop(store);
    let store = open(folder.path()).unwrap();
    wait_until_used_is_below(&store, MIB);
}

#[test]
fn compacting_leaves_little_but_live_data() {
    let folder = tempdir().unwrap();
    let store = open(folder.path()).unwrap();
    (0..512).chain((0..512).step_by(3)).for_each(|number| put_block(&store, number));
    store.compact().unwrap();
    wait_until_used_is_below(&store, 8 * MIB + MIB / 4);
}
