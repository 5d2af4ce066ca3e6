//! Files that are durable, and that RocksDB has not ingested yet.
//!
//! An ingest syncs the manifest twice, however many files it takes. So a write waits only for its own file, and the
//! files of a second are ingested together. Until then they are read directly, and a start ingests those that it finds.
//!
//! A file that RocksDB cannot parse stays staged until nothing points to it, so it costs only its own blocks.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use rocksdb::{ErrorKind, IngestExternalFileOptions};

use super::table::TableReader;
use super::{Draft, Extents, FileId};

pub const EXTENSION: &str = "staged";
/// Each staged file stays open. A writer that finds this many ingests them itself.
const MAX_STAGED: usize = 32;
/// The store fails at this many damaged files that are open, since its disk then cannot be trusted with new writes.
const MAX_DAMAGED: usize = MAX_STAGED / 2;

#[derive(Default)]
pub struct Staged {
    files: RwLock<BTreeMap<FileId, Arc<TableReader>>>,
    /// Those that RocksDB cannot take. One from before the start is not in `files`, so all its blocks read as damaged.
    damaged: Mutex<BTreeSet<FileId>>,
    ingesting: Mutex<()>,
}

impl Staged {
    pub fn get(&self, id: FileId) -> Option<Arc<TableReader>> {
        self.files.read().get(&id).cloned()
    }

    pub fn is_full(&self) -> bool {
        self.files.read().len() >= MAX_STAGED
    }

    pub fn damaged(&self) -> BTreeSet<FileId> {
        self.damaged.lock().clone()
    }

    pub(super) fn set_damaged(&self, id: FileId, cause: &str) {
        tracing::warn!(
            "the extent file {}.{EXTENSION} is damaged, and its blocks will be moved or repaired: {cause}",
            id.0
        );
        self.damaged.lock().insert(id);
    }
}

fn is_unparsable(error: &rocksdb::Error) -> bool {
    matches!(error.kind(), ErrorKind::Corruption | ErrorKind::NotSupported | ErrorKind::InvalidArgument)
}

pub fn path_of(folder: &Path, id: FileId) -> PathBuf {
    folder.join(format!("{}.{EXTENSION}", id.0))
}

impl Extents {
    /// Makes a finished draft durable and readable. Until its rows are durable too, the next start removes the file.
    pub fn stage(&self, draft: &mut Draft) -> Result<(), String> {
        let mut stage = || {
            fs::rename(&draft.path, path_of(self.db.path(), draft.id))?;
            let reader = draft.table.sync()?;
            self.folder.sync_all().map(|()| reader)
        };
        let reader = stage().map_err(|error| draft.describe(error))?;
        self.staged.files.write().insert(draft.id, Arc::new(reader));
        self.change_files(|files| files.set(draft.id, draft.usage()));
        Ok(())
    }

    /// Ingests every file that was staged before the call. Returns whether there was any.
    pub fn ingest_staged(&self) -> Result<bool, String> {
        let _ingesting = self.staged.ingesting.lock();
        let damaged = self.staged.damaged();
        let mut ids = Vec::from_iter(self.staged.files.read().keys().copied());
        if ids.extract_if(.., |id| damaged.contains(id)).count() >= MAX_DAMAGED {
            return Err(format!("{MAX_DAMAGED} new extent files are damaged"));
        }
        for ids in ids.chunk_by(|first, second| first.family() == second.family()) {
            let ingested = match self.ingest(ids) {
                // RocksDB parses all the files before it takes any.
                Err(error) if is_unparsable(&error) => ids.iter().try_for_each(|id| self.ingest_one(*id)),
                ingested => ingested,
            };
            ingested.map_err(|error| format!("cannot ingest an extent file: {error}"))?;
        }
        Ok(!ids.is_empty())
    }

    /// Ingests a file, or notes that it is damaged.
    pub(super) fn ingest_one(&self, id: FileId) -> Result<(), rocksdb::Error> {
        match self.ingest(&[id]) {
            Err(error) if is_unparsable(&error) => self.staged.set_damaged(id, error.as_ref()),
            ingested => ingested?,
        }
        Ok(())
    }

    /// Removes those of some files that could not be ingested.
    pub(super) fn drop_damaged(&self, ids: &[FileId]) -> Result<(), String> {
        let _ingesting = self.staged.ingesting.lock();
        for id in ids.iter().filter(|id| self.staged.damaged.lock().remove(id)) {
            self.staged.files.write().remove(id);
            let path = path_of(self.db.path(), *id);
            fs::remove_file(&path).map_err(|error| format!("cannot remove {}: {error}", path.display()))?;
        }
        Ok(())
    }

    /// The files are of one family, and there is at least one.
    fn ingest(&self, ids: &[FileId]) -> Result<(), rocksdb::Error> {
        let family = ids[0].family();
        if self.handle(family).is_none() {
            self.db.create_cf(family.to_string(), &self.family_options)?;
            self.families.lock().push(family);
        }
        let handle = self.handle(family).expect("a family with files is not dropped");
        let mut options = IngestExternalFileOptions::default();
        options.set_move_files(true);
        let paths = ids.iter().map(|id| path_of(self.db.path(), *id)).collect();
        self.db.ingest_external_file_cf_opts(&handle, &options, paths)?;
        self.staged.files.write().retain(|id, _| !ids.contains(id));
        Ok(())
    }
}
