//! Files that are durable, and that RocksDB has not ingested yet.
//!
//! An ingest syncs the manifest twice, however many files it takes. So a write waits only for its own file, and the
//! files of a second are ingested together. Until then they are read directly, and a start ingests those that it finds.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use rocksdb::IngestExternalFileOptions;

use super::table::TableReader;
use super::{Draft, Extents, FileId};

pub const EXTENSION: &str = "staged";
/// Each staged file stays open. A writer that finds this many ingests them itself.
const MAX_STAGED: usize = 32;

#[derive(Default)]
pub struct Staged {
    files: RwLock<BTreeMap<FileId, Arc<TableReader>>>,
    ingesting: Mutex<()>,
}

impl Staged {
    pub fn get(&self, id: FileId) -> Option<Arc<TableReader>> {
        self.files.read().get(&id).cloned()
    }

    pub fn is_full(&self) -> bool {
        self.files.read().len() >= MAX_STAGED
    }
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
        let ids = Vec::from_iter(self.staged.files.read().keys().copied());
        for ids in ids.chunk_by(|first, second| first.family() == second.family()) {
            self.ingest(ids).map_err(|error| format!("cannot ingest an extent file: {error}"))?;
            self.staged.files.write().retain(|id, _| !ids.contains(id));
        }
        Ok(!ids.is_empty())
    }

    /// The files are of one family, and there is at least one.
    pub(super) fn ingest(&self, ids: &[FileId]) -> Result<(), rocksdb::Error> {
        let family = ids[0].family();
        if self.handle(family).is_none() {
            self.db.create_cf(family.to_string(), &self.family_options)?;
            self.families.lock().push(family);
        }
        let handle = self.handle(family).expect("a family with files is not dropped");
        let mut options = IngestExternalFileOptions::default();
        options.set_move_files(true);
        let paths = ids.iter().map(|id| path_of(self.db.path(), *id)).collect();
        self.db.ingest_external_file_cf_opts(&handle, &options, paths)
    }
}
