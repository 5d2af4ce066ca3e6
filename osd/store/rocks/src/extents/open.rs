//! Opens the extent database, and makes it agree with the rows in the main one.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;
use rocksdb::ColumnFamilyDescriptor;
use spirula_wal::Log;

use super::files::{FileUse, Files};
use super::staged::{self, Staged};
use super::survey::{MANIFEST_DRAFT, Survey};
use super::{Extents, FileId, Stream, uncached};
use crate::OpenError;
use crate::error::is_exhaustion;
use crate::family::Db;
use crate::folder::Folder;
use crate::tuning::Tuning;

/// Frees the space of files that a crash left half written.
pub fn remove_drafts(folder: &Folder) {
    for stream in Stream::ALL {
        let _ = fs::remove_file(folder.extents().join(stream.draft_name()));
    }
    let _ = fs::remove_dir_all(folder.extents().join(MANIFEST_DRAFT));
}

/// What the main database says of the extents.
pub struct Recorded {
    pub files: BTreeMap<FileId, FileUse>,
    pub last: [FileId; 2],
    pub next_marks: u64,
}

impl Extents {
    /// The survey's last files must be durably recorded, since this removes the files that have no row.
    pub fn open(
        folder: &Folder,
        tuning: &Tuning,
        survey: &Survey,
        accepts_loss: bool,
    ) -> Result<Self, OpenError> {
        let (folder, path) = (folder.path(), folder.extents());
        let (io, rocks) = (OpenError::io(folder), OpenError::rocks(folder));
        // A killed process may have left an ingest's record only in the page cache, and the staged file is about to go.
        let sync = |manifest: &Log| File::open(&manifest.path)?.sync_all();
        survey.manifest.iter().try_for_each(sync).map_err(&io)?;
        // These go before the open, since that may need their space.
        survey
            .leftovers
            .iter()
            .try_for_each(|id| fs::remove_file(staged::path_of(&path, *id)))
            .map_err(&io)?;
        survey.manifest.iter().try_for_each(Log::truncate).map_err(&io)?;

        let (mut options, family_options) =
            (tuning.extent_database().map_err(&rocks)?, tuning.extent_family());
        options.create_if_missing(survey.manifest.is_none());
        let (names, target_bytes) = (&survey.families, tuning.extent_file_bytes());
        let describe = |name| ColumnFamilyDescriptor::new(name, family_options.clone());
        let db = Db::open_cf_descriptors(&options, &path, names.iter().map(describe)).map_err(&rocks)?;
        File::open(folder).and_then(|folder| folder.sync_all()).map_err(&io)?;

        let extents = Self {
            db,
            folder: File::open(&path).map_err(&io)?,
            staged: Staged::default(),
            family_options,
            read_options: uncached(),
            target_bytes,
            has_files: AtomicBool::new(false),
            files: Mutex::new(Files::new(target_bytes / 4)),
            last: Mutex::new(survey.last),
            families: Mutex::new(names.iter().filter_map(|name| name.parse().ok()).collect()),
            readers: Mutex::default(),
            next_marks: AtomicU64::new(survey.next_marks),
        };
        extents.change_files(|files| survey.ingested.iter().for_each(|(id, file)| files.set(*id, *file)));
        // A file with no row was ingested just before a crash, or was about to be dropped.
        extents.drop_files(&survey.unused).map_err(|cause| OpenError::of_system(folder, cause))?;
        for (&id, &file) in &survey.staged {
            extents.change_files(|files| files.set(id, file));
            if fs::metadata(staged::path_of(&path, id)).map_err(&io)?.len() != file.size {
                extents.staged.set_damaged(id, "it has the wrong size");
                continue;
            }
            match extents.ingest_one(id) {
                Err(error) if accepts_loss && !is_exhaustion(error.as_ref()) => {
                    extents.staged.set_damaged(id, error.as_ref());
                }
                ingested => ingested.map_err(&rocks)?,
            }
        }
        Ok(extents)
    }
}
