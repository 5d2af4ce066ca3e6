//! A store on a file system whose last bytes another program takes.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use spirula_rocks::RocksStore;
use spirula_store::{Change, Column, Store};
use tempfile::{TempDir, tempdir};

use crate::open;

const MOUNT: &str = r#"mount -t tmpfs -o size=32M tmpfs "$0" && echo mounted && read -r _"#;

/// A tmpfs in a mount namespace of its own, which goes however the test process ends.
struct SmallDisk {
    holder: Child,
    folder: PathBuf,
    _point: TempDir,
}

impl SmallDisk {
    fn new() -> Self {
        let disk = ["-m", "-rm"].into_iter().find_map(Self::mount);
        disk.expect("this test needs to mount a tmpfs under `unshare -m` or `unshare -rm`")
    }

    fn mount(flags: &str) -> Option<Self> {
        let (point, mut unshare) = (tempdir().unwrap(), Command::new("unshare"));
        unshare.args([flags, "sh", "-c", MOUNT]).arg(point.path());
        let holder =
            unshare.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().ok()?;
        let folder = format!("/proc/{}/root{}/osd", holder.id(), point.path().display()).into();
        let mut disk = Self { holder, folder, _point: point };
        BufReader::new(disk.holder.stdout.take()?).lines().next().map(|_| disk)
    }

    /// Opens a store whose reserve file is already used up.
    fn store(&self) -> RocksStore {
        let store = open(&self.folder).unwrap();
        fs::remove_file(self.folder.join("reserve")).unwrap();
        store
    }

    fn leave_free(&self, bytes: u64) {
        let mut filler = File::options().append(true).create(true).open(self.filler()).unwrap();
        io::copy(&mut io::repeat(0).take(64 << 20), &mut filler).unwrap_err();
        filler.set_len(filler.metadata().unwrap().len() - bytes).unwrap();
    }

    fn filler(&self) -> PathBuf {
        self.folder.with_file_name("filler")
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        // `wait` first closes the holder's input, which makes it exit and so unmounts the disk.
        let _ = self.holder.wait();
    }
}

fn put(store: &RocksStore, key: u8, len: usize) {
    store.write(vec![(Column::Tables, Change::Put(vec![key], vec![key; len].into()))]).unwrap();
}

/// Fails some flushes while a write is in the log's buffer, and then syncs it on a disk that has room again.
fn assert_kept_or_not_acknowledged(disk: &SmallDisk, store: RocksStore, flushes: usize) {
    put(&store, 200, 100 << 10);
    disk.leave_free(0);
    for _ in 0..flushes {
        let _ = store.compact();
    }
    fs::remove_file(disk.filler()).unwrap();
    let synced = store.sync();
    assert!(synced.is_ok() || store.is_cured_by_restart(), "{synced:?}");
    drop(store);
    let kept = open(&disk.folder).unwrap().get(Column::Tables, &[200]).unwrap();
    assert!(kept.is_some() || synced.is_err());
}

#[test]
fn a_sync_knows_that_a_flush_found_no_space_for_the_log() {
    let disk = SmallDisk::new();
    assert_kept_or_not_acknowledged(&disk, disk.store(), 1);
}

#[test]
fn a_write_that_the_log_dropped_while_a_compaction_waited_for_space_is_not_acknowledged() {
    let disk = SmallDisk::new();
    let store = disk.store();
    (0..60).for_each(|key| put(&store, key, 10 << 10));
    store.compact().unwrap();
    [0, 59].into_iter().for_each(|key| put(&store, key, 1));
    store.sync().unwrap();
    disk.leave_free(200 << 10);
    store.compact().unwrap();
    assert_kept_or_not_acknowledged(&disk, store, 2);
}
