//! The real store after crashes and damage, while its values look like its own files. Every seed is fixed.
//!
//! Whatever was done to its files, the store either refuses to open, or holds a prefix of its batches that includes
//! every synced one. A read may fail, but never gives a wrong value or a key that nobody wrote.

mod blobs;
mod faults;
mod full;
mod history;
mod hostile;
mod recycled;

use std::fs;
use std::path::{Path, PathBuf};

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

/// Copies a store's folder. For an idle store that is open, the copy is what a kill would leave.
fn copy(folder: &Path) -> TempDir {
    let copy = tempdir().unwrap();
    for file in files(folder) {
        let target = copy.path().join(file.strip_prefix(folder).unwrap());
        fs::create_dir_all(target.parent().unwrap()).unwrap();
        fs::copy(file, target).unwrap();
    }
    copy
}

fn edit(file: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(file).unwrap();
    change(&mut bytes);
    fs::write(file, bytes).unwrap();
}
