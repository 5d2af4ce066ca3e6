//! Opens the extent database, and makes it agree with the rows in the main one.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;
use rocksdb::{ColumnFamilyDescriptor, DEFAULT_COLUMN_FAMILY_NAME};
use spirula_wal::{check_logs, check_manifest, numbered_files};

use super::files::{FileUse, Files};
use super::staged::{self, Staged};
use super::{Extents, FileId, Stream, rows, uncached};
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
}

/// What the main database says of the extents.
pub struct Recorded {
    pub files: BTreeMap<FileId, FileUse>,
    pub last: [FileId; 2],
    pub next_marks: u64,
}

impl Extents {
    /// With `accepts_loss`, it returns the files that are gone instead of failing.
    pub fn open(
        folder: &Folder,
        tuning: &Tuning,
        recorded: Recorded,
        may_create: bool,
        accepts_loss: bool,
    ) -> Result<(Self, Vec<FileId>), OpenError> {
        let (folder, path) = (folder.path(), folder.extents());
        let damaged = |cause| OpenError::Damaged { folder: folder.into(), cause };
        let (io, rocks) = (OpenError::io(folder), OpenError::rocks(folder));
        if let Some(cause) = check_manifest(&path).map_err(&io)?.and_then(|manifest| manifest.damage()) {
            return Err(damaged(cause));
        }
        check_logs(&path).and_then(|logs| logs.iter().try_for_each(|log| log.truncate())).map_err(&io)?;

        let (mut options, family_options) =
            (tuning.extent_database().map_err(&rocks)?, tuning.extent_family());
        let target_bytes = tuning.extent_file_bytes();
        let names = match path.join("CURRENT").try_exists().map_err(&io)? {
            true => Db::list_cf(&options, &path).map_err(&rocks)?,
            false if may_create && recorded.files.is_empty() => {
                options.create_if_missing(true);
                vec![DEFAULT_COLUMN_FAMILY_NAME.into()]
            }
            false => return Err(damaged(format!("{} holds no database", path.display()))),
        };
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
            last: Mutex::new(recorded.last),
            families: Mutex::new(names.iter().filter_map(|name| name.parse().ok()).collect()),
            readers: Mutex::default(),
            next_marks: AtomicU64::new(recorded.next_marks),
        };
        let on_disk =
            BTreeSet::from_iter(numbered_files(&path, "sst").map_err(&io)?.into_iter().map(|it| it.0));
        let (mut unused, mut lost) = (Vec::new(), recorded.files);
        for table in extents.db.live_files().map_err(&rocks)? {
            let id = table.start_key.as_deref().and_then(|key| rows::number_in(key.get(..8)?)).map(FileId);
            let id = id.ok_or_else(|| damaged(format!("{} is no extent file", table.name)))?;
            let number = table.name.trim_matches(|it: char| !it.is_ascii_digit()).parse();
            let is_there = number.is_ok_and(|number| on_disk.contains(&number));
            match lost.get(&id).copied().filter(|file| is_there && file.size == table.size as u64) {
                Some(file) => {
                    lost.remove(&id);
                    extents.change_files(|files| files.set(id, file));
                }
                None => unused.push(id),
            }
        }
        for (number, path) in numbered_files(&path, staged::EXTENSION).map_err(&io)? {
            // A staged file that is not missed either has no row, or was ingested just before a crash.
            let id = FileId(number);
            match lost
                .get(&id)
                .copied()
                .filter(|_| !unused.contains(&id))
                .map(|file| (file, extents.ingest(&[id])))
            {
                Some((file, Ok(()))) => {
                    lost.remove(&id);
                    extents.change_files(|files| files.set(id, file));
                }
                Some((_, Err(error))) if !accepts_loss || is_exhaustion(error.as_ref()) => {
                    return Err(rocks(error));
                }
                Some((_, Err(_))) | None => fs::remove_file(path).map_err(&io)?,
            }
        }
        if !lost.is_empty() {
            let cause = format!("{} has lost {} of its files", path.display(), lost.len());
            if !accepts_loss {
                return Err(damaged(cause));
            }
            tracing::warn!("{cause}");
        }

        // A file with no row was ingested just before a crash, or was about to be dropped.
        unused.sort();
        extents.drop_files(&unused).map_err(|cause| OpenError::of_system(folder, cause))?;
        Ok((extents, lost.into_keys().collect()))
    }
}
