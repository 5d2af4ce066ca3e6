//! The file system with no mount and no cluster, on a pool in memory that runs the real class.

mod crashes;
mod damage;
mod data;
mod growth;
mod memory;
mod sharing;
mod trials;

use spirula_fs::{Errno, File, FileSystem, Ino, Kind, Result};

use crate::trials::action::like;

async fn new_file(fs: &FileSystem, name: &str) -> File {
    fs.create(Ino::ROOT, name.as_bytes(), like(Kind::File)).await.unwrap().0
}

async fn open(fs: &FileSystem, name: &str) -> File {
    fs.open(fs.lookup(Ino::ROOT, name.as_bytes()).await.unwrap().0).await.unwrap()
}

async fn read(file: &File, offset: u64, length: u32) -> Vec<u8> {
    file.read(offset, length).await.unwrap().concat()
}

fn errno<T>(outcome: Result<T>) -> Option<Errno> {
    outcome.err().map(|error| error.errno)
}
