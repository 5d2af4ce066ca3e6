//! Extents: blocks that were written once, in files that a second RocksDB has ingested.
//!
//! An extent's key is its file's id and its index there. Files overlap nothing, so RocksDB never compacts them.

mod files;
mod open;
pub mod rows;
mod staged;
mod survey;
mod table;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use rocksdb::{BoundColumnFamily, DBRawIteratorWithThreadMode, Options, ReadOptions};
use spirula_store::StoreError;

pub use self::files::{FileUse, Files};
pub use self::open::{Recorded, remove_drafts};
use self::staged::Staged;
pub use self::survey::Survey;
use self::table::TableWriter;
use crate::error::read_error;
use crate::family::Db;
pub use crate::pointer::{FileId, Pointer};

/// A smaller block stays in the main database, where it costs less than its pointer and its rows would save.
pub const MIN_EXTENT: usize = 2 << 10;
/// An ingest takes longer as its column family gains files, so a stream goes on in a new one at this many.
const FAMILY_FILES: usize = if cfg!(test) { 3 } else { 2000 };

/// Each stream has its own column families, the even ones or the odd ones, and one file in the making at a time. The
/// families of small new files can then be emptied and dropped, while those of merged files stay full.
#[derive(Clone, Copy)]
pub enum Stream {
    Fresh,
    Copied,
}

impl Stream {
    pub const ALL: [Self; 2] = [Self::Fresh, Self::Copied];

    fn draft_name(self) -> &'static str {
        match self {
            Self::Fresh => "fresh.draft",
            Self::Copied => "copied.draft",
        }
    }
}

pub struct Extents {
    db: Db,
    folder: File,
    pub staged: Staged,
    family_options: Options,
    read_options: ReadOptions,
    /// The size that copies are gathered to.
    pub target_bytes: u64,
    pub files: Mutex<Files>,
    has_files: AtomicBool,
    /// The last file that each stream has begun.
    last: Mutex<[FileId; 2]>,
    /// The numbers of the column families that exist.
    families: Mutex<Vec<u32>>,
    /// Each read holds a clone of the current one.
    readers: Mutex<Arc<()>>,
    pub next_marks: AtomicU64,
}

fn uncached() -> ReadOptions {
    // The kernel caches extents. In RocksDB's cache they would push out the records and pointers that lead to them.
    let mut options = ReadOptions::default();
    options.fill_cache(false);
    options
}

impl Extents {
    pub fn has_files(&self) -> bool {
        self.has_files.load(Relaxed)
    }

    pub fn disk_bytes(&self) -> u64 {
        self.files.lock().total().size
    }

    pub fn halt(&self) {
        self.db.cancel_all_background_work(true);
    }

    fn handle(&self, family: u32) -> Option<Arc<BoundColumnFamily<'_>>> {
        self.db.cf_handle(&family.to_string())
    }

    pub fn change_files(&self, change: impl FnOnce(&mut Files)) {
        let mut files = self.files.lock();
        change(&mut files);
        self.has_files.store(files.len() > 0, Relaxed);
    }

    pub fn begin(&self, stream: Stream) -> Result<Draft, String> {
        let id = {
            let last = &mut self.last.lock()[stream as usize];
            let is_full =
                self.files.lock().in_family(last.family()) >= FAMILY_FILES || last.0 as u32 == u32::MAX;
            *last = if is_full { FileId::first_in(last.family() + 2) } else { FileId(last.0 + 1) };
            *last
        };
        let path = self.db.path().join(stream.draft_name());
        let _ = fs::remove_file(&path);
        let file =
            File::create_new(&path).map_err(|error| format!("cannot create {}: {error}", path.display()))?;
        Ok(Draft { id, stream, path, table: TableWriter::new(file), count: 0, owners: BTreeMap::new() })
    }

    /// Removes files whose rows are durably gone, and then the families that they leave empty. The ids must rise, and
    /// none may be waiting for its ingest.
    pub fn drop_files(&self, ids: &[FileId]) -> Result<(), String> {
        let describe = |error| format!("cannot drop an extent file: {error}");
        self.drop_damaged(ids)?;
        // Each call syncs the manifest, so neighbours go together.
        for run in ids.chunk_by(|first, second| self.files.lock().are_neighbours(*first, *second)) {
            let (first, last) = (run[0], run[run.len() - 1]);
            if let Some(handle) = self.handle(first.family()) {
                self.db
                    .delete_file_in_range_cf(&handle, first.key(0), last.key(u32::MAX))
                    .map_err(describe)?;
            }
            self.change_files(|files| run.iter().for_each(|id| files.remove(*id)));
        }
        let receiving = self.last.lock().map(FileId::family);
        // A stream's family only rises, so one that it has passed gets no more files.
        let is_unused = |family: &mut u32| {
            *family < receiving[*family as usize % 2] && self.files.lock().in_family(*family) == 0
        };
        let unused = Vec::from_iter(self.families.lock().extract_if(.., is_unused));
        unused.into_iter().try_for_each(|family| self.db.drop_cf(&family.to_string())).map_err(describe)
    }

    /// The files that any pointer names from now on can be read for as long as the reader lives.
    pub fn reader(&self) -> ExtentReader<'_> {
        ExtentReader { extents: self, _pin: self.readers.lock().clone(), last: None, cursor: None }
    }

    /// Waits until the readers that exist now have ended.
    pub fn wait_for_readers(&self) {
        let earlier = std::mem::take(&mut *self.readers.lock());
        while Arc::strong_count(&earlier) > 1 {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

/// A file that is being written.
pub struct Draft {
    pub id: FileId,
    stream: Stream,
    path: PathBuf,
    table: TableWriter,
    count: u32,
    /// The bytes of each owner's extents.
    owners: BTreeMap<Vec<u8>, u64>,
}

impl Draft {
    /// `key` is the block's, and has an owner.
    pub fn add(&mut self, key: &[u8], bytes: Bytes) -> Result<Pointer, String> {
        let owner = rows::owner_of(key).expect("only a block with an owner gets an extent");
        let pointer = Pointer { file: self.id, index: self.count, len: bytes.len() as u32 };
        self.table.add(self.id.key(self.count), bytes).map_err(|error| self.describe(error))?;
        self.count += 1;
        match self.owners.get_mut(owner) {
            Some(bytes) => *bytes += u64::from(pointer.len),
            None => drop(self.owners.insert(owner.to_vec(), pointer.len.into())),
        }
        Ok(pointer)
    }

    pub fn finish(&mut self) -> Result<(), String> {
        self.table.finish().map_err(|error| self.describe(error))
    }

    fn describe(&self, error: std::io::Error) -> String {
        format!("cannot write {}: {error}", self.path.display())
    }

    fn usage(&self) -> FileUse {
        let extents = self.owners.values().sum();
        FileUse { size: self.table.len(), extents, live: extents }
    }

    pub fn owners(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.owners.keys()
    }

    /// The rows that record the file with every extent live. No pointer to it may be in an earlier batch than they are.
    pub fn rows(&self) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
        let of_file = [
            (rows::file_key(self.id), self.usage().encode()),
            (rows::last_key(self.stream).into(), self.id.0.to_be_bytes().into()),
        ];
        of_file.into_iter().chain(self.owners.iter().flat_map(|(owner, bytes)| {
            [
                (rows::holds_key(self.id, owner), Vec::new()),
                (rows::live_key(owner, self.id), bytes.to_be_bytes().into()),
            ]
        }))
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

pub struct ExtentReader<'a> {
    extents: &'a Extents,
    last: Option<Pointer>,
    /// Where it exists, it is at the last extent that was read.
    cursor: Option<DBRawIteratorWithThreadMode<'a, Db>>,
    _pin: Arc<()>,
}

impl ExtentReader<'_> {
    pub fn read<T>(&mut self, pointer: Pointer, visit: impl FnOnce(&[u8]) -> T) -> Result<T, StoreError> {
        let Pointer { file, index, len } = pointer;
        if let Some(staged) = self.extents.staged.get(file) {
            (self.last, self.cursor) = (None, None);
            return staged.read(index, len).map(|bytes| visit(&bytes));
        }
        let missing = || StoreError::Damaged(format!("the extent {index} of file {:x} is missing", file.0));
        let show =
            |bytes: Option<&[u8]>| bytes.filter(|it| it.len() == len as usize).map(visit).ok_or_else(missing);
        let (Extents { db, read_options, .. }, key) = (self.extents, file.key(index));
        let handle = || self.extents.handle(file.family()).ok_or_else(missing);
        // A run of neighbours is read with an iterator, which saves a search and a copy for each.
        let last = self.last.replace(pointer);
        let follows = last.is_some_and(|last| last.file == file && last.index.checked_add(1) == Some(index));
        let cursor = match self.cursor.take().filter(|cursor| cursor.valid()) {
            _ if !follows => {
                return show(
                    db.get_pinned_cf_opt(&handle()?, key, read_options).map_err(read_error)?.as_deref(),
                );
            }
            Some(mut cursor) => {
                cursor.next();
                cursor
            }
            None => {
                let mut cursor = db.raw_iterator_cf_opt(&handle()?, uncached());
                cursor.seek(key);
                cursor
            }
        };
        let cursor = self.cursor.insert(cursor);
        cursor.status().map_err(read_error)?;
        show(cursor.item().filter(|(found, _)| **found == key).map(|(_, bytes)| bytes))
    }
}
