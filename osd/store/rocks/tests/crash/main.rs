//! The real store after crashes and damage, while its values look like its own files. Every seed is fixed.
//!
//! Whatever was done to its files, the store either refuses to open, or holds a prefix of its batches that includes
//! every synced one. A read may fail, but never gives a wrong value or a key that nobody wrote.

mod blobs;
mod extents;
mod faults;
mod full;
mod history;
mod hostile;
mod model;
mod padding;
mod recycled;
mod steps;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use spirula_rocks::{Budget, OpenError, RocksStore};
use tempfile::{TempDir, tempdir};

fn open(folder: &Path) -> Result<RocksStore, OpenError> {
    RocksStore::open(folder, Budget { memory: 8 << 20, capacity: None })
}

/// Every file under a folder, sorted.
fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut files =
        Vec::from_iter(paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }));
    files.sort();
    files
}

fn files_named(folder: &Path, part: &str) -> Vec<PathBuf> {
    let is_named = |file: &PathBuf| file.file_name().unwrap().to_str().unwrap().contains(part);
    files(folder).into_iter().filter(is_named).collect()
}

fn bytes_in(folder: &Path, part: &str) -> usize {
    let files = if folder.exists() { files_named(folder, part) } else { Vec::new() };
    files.iter().filter_map(|file| file.metadata().ok()).map(|file| file.len() as usize).sum()
}

fn try_copy(folder: &Path) -> std::io::Result<TempDir> {
    let copy = tempdir()?;
    for file in files(folder) {
        let target = copy.path().join(file.strip_prefix(folder).unwrap());
        fs::create_dir_all(target.parent().unwrap())?;
        fs::copy(file, target)?;
    }
    Ok(copy)
}

/// Copies a store's folder. For an idle store that is open, the copy is what a kill would leave.
fn copy(folder: &Path) -> TempDir {
    try_copy(folder).unwrap()
}

/// The same for a store whose threads are at work. It tries again until no file has changed during the copy.
fn copy_at_one_moment(folder: &Path) -> TempDir {
    let sizes =
        || Vec::from_iter(files(folder).into_iter().map(|it| (it.metadata().map(|it| it.len()).ok(), it)));
    let attempt = |_| {
        let before = sizes();
        try_copy(folder).ok().filter(|_| sizes() == before)
    };
    (0..1000).find_map(attempt).expect("the folder never stays the same")
}

fn wait_for(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !holds() {
        assert!(Instant::now() < deadline, "it never came true that {what}");
        std::thread::sleep(Duration::from_millis(100));
    }
}

fn edit(file: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(file).unwrap();
    change(&mut bytes);
    fs::write(file, bytes).unwrap();
}
